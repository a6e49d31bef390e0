"""Settled, moving or oscillating, and why."""

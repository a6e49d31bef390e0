"""Measure, judge and store a run."""

"""What one plant does to a feeder, and what some mitigations do about it."""

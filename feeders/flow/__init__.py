"""The linear and AC grid models."""

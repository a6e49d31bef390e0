"""The scenario file: its keys, and reading and changing it."""

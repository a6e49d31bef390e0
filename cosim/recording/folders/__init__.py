"""The folders that commands write, and how they are read back."""

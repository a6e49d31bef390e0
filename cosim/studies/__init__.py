"""Answer a question with many runs or solves."""

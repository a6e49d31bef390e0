"""Running a study in time."""

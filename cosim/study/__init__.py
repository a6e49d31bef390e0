"""A scenario resolved against its feeder: the fleet, and what each event does."""

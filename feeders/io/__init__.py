"""Reading feeders, and the care that every input file gets."""

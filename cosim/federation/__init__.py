"""A run as one federate of a HELICS co-simulation."""

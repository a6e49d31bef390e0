"""Design volt-var curves and response times for one feeder."""

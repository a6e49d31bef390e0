"""Time series that drive the sun, the loads and the source."""

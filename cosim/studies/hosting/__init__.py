"""Hosting capacity: how much PV fits at each bus, or spread over the loads."""

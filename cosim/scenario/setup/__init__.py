"""Check a scenario against its feeder, and resolve it into inverters, devices and stages."""

"""Run an OpenDSS model through time here and in OpenDSS, and compare."""

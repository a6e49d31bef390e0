"""Read a pandapower net as a single-phase equivalent. pandapower itself is never imported."""

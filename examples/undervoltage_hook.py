"""Close a tie when a growing load pulls some node of the IEEE 123 below 0.95 pu."""

import cosim

growth = {"values": [1.0, 1.8], "step": 200}
changes = {"events": [], "feeder.load_profile": growth, "run.duration": 200}
simulation = cosim.Simulation(cosim.load_scenario("reconfiguration", changes))
simulation.when(lambda sim: sim.voltages.min() < 0.95, lambda sim: sim.apply(close="151-300"))
result = simulation.run()
closed_at = result.events["time_s"].iloc[0]
before, after = result.trace["voltage_min"].sel(time=[closed_at - 1, closed_at]).values
print(
    f"Closed 151-300 at {closed_at:g} s: the lowest node went from {before:.4f} to {after:.4f} pu"
)

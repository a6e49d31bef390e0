"""Rank every exchange of a tie for a switch on the IEEE 123, each from the same running state."""

from itertools import product

import pandas as pd

import cosim

TIES = ("151-300", "54-94")
SWITCHES = ("13-152", "18-135", "60-160", "97-197")

base = cosim.Simulation(cosim.load_scenario("reconfiguration", {"events": [], "grid.model": "ac"}))
base.step(50)
rows = {}
for tie, switch in [(None, None), *product(TIES, [None, *SWITCHES])]:
    branch = base.fork()
    if tie:
        branch.apply(close=tie, open=switch)
    try:
        summary = branch.run().summary
    except cosim.RunError as error:
        print(f"Closing {tie} and opening {switch} fails {error}")
        continue
    voltages = branch.voltages
    rows[tie or "-", switch or "-"] = {
        "dead nodes": (voltages == 0).sum(),
        "worst deviation": (voltages[voltages > 0] - 1).abs().max(),
        "losses_kwh": summary["losses_kwh"],
    }
table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["close", "open"])
print(table.sort_values(["dead nodes", "worst deviation"]).round(4))

"""Which step survives a delay, whichever way the IEEE 123 is switched? Usage: FOLDER"""

import sys

import cosim

table = cosim.sweep(
    "reconfiguration",
    {"inverters.step": [0.1, 0.3, 0.6, 1.0], "inverters.delay": [0, 1, 2]},
    variants={"as built": {"events": []}, "switched": {"events.1.at": 0}},
    changes={"inverters.rule": "pgd", "inverters.cost": 0, "run.duration": 600},
    out=sys.argv[1],
)
print(table.pivot(index=["variant", "inverters.delay"], columns="inverters.step", values="verdict"))

"""Which step survives a delay, whichever way the IEEE 123 is switched? Usage: FOLDER"""

import sys

import cosim

table = cosim.sweep(
    "asynchrony",
    {"inverters.step": [0.3, 0.5, 0.8, 1.2], "inverters.delay": [0, 1, 2]},
    variants={
        "as built": {},
        "switched": {"events": [{"at": 0, "open": "97-197", "close": "151-300"}]},
    },
    changes={"inverters.rule": "pgd", "inverters.kva": 200, "run.duration": 1000},
    out=sys.argv[1],
)
print(table.pivot(index=["variant", "inverters.delay"], columns="inverters.step", values="verdict"))

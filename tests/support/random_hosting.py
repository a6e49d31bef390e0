"""Random feeders with regulators and random limits, whose capacities are put to ordinary runs.

python -m tests.support.random_hosting FIRST COUNT prints how they fare.
"""

import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import tomli_w

import cosim
from tests.support.feeders import buses_of, random_feeder
from tests.support.runs import scenario
from tests.support.whole_scenarios import some


def random_study(seed, save):
    rng = np.random.default_rng([seed, 27])
    table = random_feeder(seed, single_phase=False, plain=True)
    buses, table["format"], table["source"] = buses_of(table), 2, {"bus": "s", "kv": 4.16}
    control = {
        "set_volts": rng.uniform(120.5, 123.5),
        "band_volts": rng.uniform(1.5, 3),
        "pt_ratio": 20,
    }
    control |= some(rng, 0.4, {"logic": "opendss", "r_volts": 1.5, "ganged": True, "delay_s": 30})
    table["regulators"].append({"name": "reg", "from": "s", "to": "0", "control": control})
    for line in table["lines"]:
        line |= some(rng, 0.3, {"amps": rng.uniform(150, 500)})
    plant = {"name": "candidate", "buses": rng.choice(buses, 2, replace=False).tolist()}
    plant |= {
        "kw": 100,
        "kva": 110,
        "rule": str(rng.choice(["none", "none", "volt_var", "volt_var_watt"])),
    }
    plant |= some(rng, 0.7, {"profile": {"values": rng.uniform(0.1, 1, 7).tolist(), "step": 100}})
    feeder = some(
        rng, 0.4, {"load_profile": {"values": rng.uniform(0.6, 1, 4).tolist(), "step": 200}}
    )
    case = scenario(
        save(table), plant, model="ac", duration=600, regulators="auto", load_scale=0.4, **feeder
    )
    case["run"] |= {"start": "rest", "engine": "compiled"}
    limits = {"voltage": [0.93, rng.uniform(1.05, 1.08)], "voltage_duration": rng.uniform(10, 120)}
    limits |= {"voltage_averaging": 60, "voltage_change_percent": rng.uniform(2, 6)}
    limits |= {"unbalance_percent": rng.uniform(1, 3), "tap_operations": int(rng.integers(1, 8))}
    limits |= {"loading_percent": rng.uniform(70, 120), "curtailment_percent": rng.uniform(0.5, 10)}
    return case | {"limits": some(rng, 0.35, limits)}


def passes(case, bus, kw):
    changes = {"inverters.buses": [bus], "inverters.kw": kw, "inverters.kva": 1.1 * kw or 1e-6}
    try:
        return cosim.run(cosim.load_scenario(case, changes)).summary["passed"]
    except cosim.RunError:
        return False


def outcomes(seed, save):
    """For each bus: its limit, and "fails above", "explained", "no room" or what is wrong."""
    case = random_study(seed, save)
    for row in cosim.hosting(case, jobs=1).itertuples():
        if not passes(case, row.bus, row.kw):
            is_told = "without the plant" in row.remark and not passes(case, row.bus, 0.0)
            yield row.limit, "no room" if is_told else "WRONG: its capacity fails"
        elif not passes(case, row.bus, 1.03 * row.kw + 0.01):
            yield row.limit, "fails above"
        else:
            yield row.limit, "explained" if row.remark else "WRONG: more passes"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, count, found = *map(int, sys.argv[1:]), Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            (path := Path(folder, f"{seed}.toml")).touch()
            own = [
                *outcomes(seed, lambda table, x=path: x.write_text(tomli_w.dumps(table)) and str(x))
            ]
            found.update(own)
            print(*[f"{seed}: {own}\n"] * ("WRONG" in str(own)), end="", flush=True)
    print(*(f"{n:4} {limit}: {what}" for (limit, what), n in sorted(found.items())), sep="\n")

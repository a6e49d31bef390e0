"""Random scenarios over feeders, rules, clocks and delays."""

import numpy as np

import cosim
from tests.support.feeders import buses_of, random_feeder
from tests.support.runs import scenario


def random_timing(rng):
    options = {
        "period": lambda: float(rng.choice([0.3, 0.5, 2.0])),
        "offset": lambda: "random",
        "update_probability": lambda: rng.uniform(0.3, 1),
        "loss_probability": lambda: rng.uniform(0, 0.3),
        "delay": lambda: [float(rng.integers(1, 4)), {"uniform": [0, 2.5]}][rng.integers(2)],
        "delay_spread": lambda: rng.uniform(0, 2),
        "actuation_delay": lambda: float(rng.choice([0.4, 1.0])),
    }
    timing = {key: draw() for key, draw in options.items() if rng.random() < 0.3}
    kind = rng.random()
    if kind < 0.1:
        timing |= {"clock": "round_robin", "offset": 0.0, "period": 0.25}
    elif kind < 0.2:
        timing["clock"] = "poisson"
    elif kind < 0.45:
        timing["jitter"] = rng.uniform(0, 0.6)
    return timing


def random_case(seed, save, rules=("pgd", "dpgd", "droop", "apgd"), duration=400):
    """One or two groups at step 1, and often a line that closes a loop partway."""
    rng = np.random.default_rng([seed, 1])
    single_phase = bool(rng.random() < 0.7)
    table = random_feeder(seed, single_phase=single_phase, loops=int(rng.integers(3)))
    ties = [row for row in table["lines"] if "name" in row]
    events = []
    if ties and rng.random() < 0.6:
        ties[0]["closed"] = bool(rng.integers(2))
        events = [{"at": 30, "open" if ties[0]["closed"] else "close": ties[0]["name"]}]
    buses = [str(bus) for bus in rng.permutation(buses_of(table))]
    plain = rng.random() < 0.25
    groups = [
        {"buses": part, "kva": float(rng.choice([60, 300, 1500])), "kw": 30, "step": 1.0}
        | {"rule": str(rng.choice(rules)), "cost": float(rng.choice([0, 0.002, 0.01]))}
        | {"v_ref": float(rng.choice([1.0, 0.99]))}
        | ({} if plain else random_timing(rng))
        for part in ([buses] if rng.random() < 0.6 else [buses[::2], buses[1::2]])
    ]
    grid = {"update": "on_change" if rng.random() < 0.25 else "periodic"}
    return scenario(save(table), *groups, events=events, duration=duration, grid=grid, seed=seed)


def at_step(case, step):
    return case | {"inverters": [group | {"step": step} for group in case["inverters"]]}


def guaranteed_case(seed, save):
    """A random case at 70% to 99% of its guaranteed step, or None if it has no guarantee."""
    case = random_case(seed, save)
    rows = [row for stage in cosim.analyze(case)["stages"] for row in stage["groups"]]
    steps = [row["guaranteed_step"] for row in rows]
    if not steps or None in steps:
        return None
    return at_step(case, min(steps) * np.random.default_rng([seed, 2]).uniform(0.7, 0.99))

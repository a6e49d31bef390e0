"""Feeders for tests, as the tables of a feeder file."""

import numpy as np


def two_bus(r_ohm=1.0, x_ohm=2.0, kw=0.0, kvar=0.0, **more):
    """At 10 kV, X = 2·x/(1000·kV²), which is 4e-5 pu² per kvar by default."""
    return {
        "format": 1,
        "single_phase": True,
        "source": {"bus": "s", "kv": 10.0},
        "lines": [{"from": "s", "to": "a", "r_ohm": r_ohm, "x_ohm": x_ohm}],
        "loads": [{"bus": "a", "kw": kw, "kvar": kvar}],
        **more,
    }


def two_bus_voltage(r, x, p, q):
    """The high root of v² − (1 − 2(rp + xq))·v + |z|²|s|² = 0."""
    b = 1 - 2 * (r * p + x * q)
    return np.sqrt((b + np.sqrt(b**2 - 4 * (r**2 + x**2) * (p**2 + q**2))) / 2)


def random_feeder(seed, *, single_phase=None, loops=0, plain=False):
    """A tree with missing phases and coupling, and `loops` closed ties.

    A `plain` feeder has only what the paper's model has: series lines and constant wye loads.
    """
    rng = np.random.default_rng(seed)
    single_phase = bool(rng.integers(2)) if single_phase is None else single_phase
    phases = {"0": [1] if single_phase else [1, 2, 3]}
    table = {"format": 1, "single_phase": single_phase, "source": {"bus": "0", "kv": 4.16}}
    table |= {key: [] for key in ("lines", "switches", "regulators", "loads", "capacitors")}

    def line(a, b, on):
        size = len(on)
        mutual = np.triu(rng.uniform(0.25, 0.45, (size, size)), 1)
        shape = np.diag(rng.uniform(0.9, 1.1, size)) + mutual + mutual.T
        row = {"from": a, "to": b, "phases": on}
        row["r_ohm"] = (rng.uniform(0.03, 0.2) * shape).tolist()
        row["x_ohm"] = (rng.uniform(0.05, 0.35) * shape).tolist()
        return row if plain else row | {"b_us": rng.uniform(0, 30)}

    for number in range(1, rng.integers(4, 13)):
        bus, parent = str(number), str(rng.integers(max(number - 3, 0), number))
        on = phases[parent]
        if number > 2 and rng.random() < 0.3:
            on = sorted(rng.choice(on, rng.integers(1, len(on) + 1), replace=False).tolist())
        phases[bus] = on
        kind = 1 if plain or number < 3 else rng.random()
        if kind < 0.1:
            table["switches"].append({"from": parent, "to": bus, "phases": on})
        elif kind < 0.2:
            taps = rng.integers(-4, 5, len(on)).tolist()
            table["regulators"].append({"from": parent, "to": bus, "phases": on, "taps": taps})
        else:
            table["lines"].append(line(parent, bus, on))
        for phase in on:
            kw = rng.uniform(5, 60) * (3 if single_phase else 1)
            load = {"bus": f"{bus}.{phase}", "kw": kw, "kvar": kw * rng.uniform(0, 0.6)}
            if not plain:
                load["model"] = str(rng.choice(["power", "current", "impedance"]))
                if len(on) > 1 and rng.random() < 0.3:
                    load |= {"bus": bus, "connection": "delta"}
            table["loads"].append(load)
        if not plain and rng.random() < 0.2:
            table["capacitors"].append({"bus": bus, "kvar": rng.uniform(10, 80)})

    for number in range(loops):
        a, b = (str(bus) for bus in rng.choice(list(phases), 2, replace=False))
        if common := sorted(set(phases[a]) & set(phases[b])):
            table["lines"].append(line(a, b, common) | {"name": f"tie{number}"})
    return table


def buses_of(table):
    """Every bus but the source."""
    branches = (row for key in ("lines", "switches", "regulators") for row in table.get(key, ()))
    names = {row[end] for row in branches for end in ("from", "to")}
    return sorted(names - {table["source"]["bus"]})

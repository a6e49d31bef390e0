"""Every five minutes, the largest equal export limit that a low-voltage feeder can carry.

python examples/operating_envelopes.py european_lv/Master.dss

Each home has more power than it may export, so the limit holds even if all of them use it.
"""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd

import cosim

HOME_KW, STEP_KW, INTERVAL_S = 16.0, 0.1, 300
MOST_PU = 253 / (416 / 3**0.5)
TRANSFORMER = "transformer.tr1"


def scenario(model: str, hours: float) -> dict:
    return {
        "feeder": {"source": model, "source_pu": 1.0, "load_profile": {"shape": "yearly"}},
        "grid": {"period": INTERVAL_S, "update": "rest"},
        "run": {"start_time": "00:00", "duration": 3600 * hours},
        "inverters": [{"buses": "loads", "kw": HOME_KW, "kva": HOME_KW, "rule": "external"}],
    }


def envelope(simulation: cosim.Simulation) -> tuple[float, np.ndarray]:
    """The limit, and the kW that each inverter may give under it."""
    state = simulation.snapshot()
    load_kw = (simulation.p_kw - simulation.net_kw).to_numpy()
    low, high, allowed_kw = 0, round(HOME_KW / STEP_KW), load_kw
    while high - low > 1:
        middle = (low + high) // 2
        for _ in range(2):  # the loads follow the voltage, so ask again with what they then take
            rest = simulation.rest_under(p_kw=middle * STEP_KW + load_kw, state=state)
            load_kw = (rest.p_kw - rest.net_kw).to_numpy()
        if rest.voltages.max() <= MOST_PU and rest.loading_percent[TRANSFORMER] <= 100:
            low, allowed_kw = middle, rest.p_kw.to_numpy()
        else:
            high = middle
    return low * STEP_KW, allowed_kw


def envelopes(model: str, hours: float = 24) -> Iterator[tuple[float, float]]:
    """Each time in seconds, with its limit in kW."""
    simulation = cosim.Simulation(scenario(model, hours))
    simulation.command(p_kw=np.zeros(len(simulation.external)))
    for _ in range(round(3600 * hours / INTERVAL_S)):
        simulation.step()
        limit_kw, allowed_kw = envelope(simulation)
        simulation.command(p_kw=allowed_kw)
        yield simulation.time, limit_kw


if __name__ == "__main__":
    limits = pd.Series(dict(envelopes(sys.argv[1])))
    print(limits.groupby((limits.index // 3600).astype(int).rename("hour")).agg(["min", "max"]))

"""How much sooner `apgd_damped` settles at its defaults than `pgd` at its best step."""

from typing import Any

import numpy as np

import cosim

BUSES = {
    "ieee123": ["13", "35", "47", "52", "65", "76", "83", "101", "300"],
    "ieee13": ["632", "634", "645", "646", "671", "675", "652", "611"],
}
TIMINGS = {"no delay": {}, "0 to 3 s, in frames": {"delay": {"uniform": [0, 3]}, "clock": "framed"}}
_BAND_PU = 1e-4


def case(feeder: str, duration: float = 20_000, **group: Any) -> dict[str, Any]:
    """The linear three-phase model at its own load, with no cost, and no limit within reach."""
    return {
        "feeder": {"source": feeder},
        "grid": {"model": "linear"},
        "run": {"duration": duration, "engine": "compiled"},
        "record": {"nodes": "inverters"},
        "inverters": [{"buses": BUSES[feeder], "kva": 1e6} | group],
    }


def settling_s(scenario: dict[str, Any]) -> float:
    """Until every inverter's voltage stays near its rest, which with no cost or limit is 1 pu."""
    voltage = cosim.run(scenario).trace["voltage"].to_pandas()
    away = voltage.index[(abs(voltage - 1) > _BAND_PU).any(axis=1)]
    return np.inf if away[-1] == voltage.index[-1] else float(away[-1] + 1)


def main() -> None:
    print("| Feeder | Delays | `pgd`, s | `apgd_damped`, s | Times as soon | Step, momentum |")
    print("|---" * 6 + "|")
    for feeder in BUSES:
        for name, timing in TIMINGS.items():
            margin = cosim.analyze(case(feeder, **timing))["groups"][0]["margin_step"]
            steps = margin * np.arange(0.8, 1, 0.005)
            plain = min(settling_s(case(feeder, step=x, **timing)) for x in steps.tolist())
            damped = case(feeder, rule="apgd_damped", **timing)
            own = settling_s(damped)
            group: Any = cosim.run(damped | {"run": {"duration": 1}}).scenario.inverters[0]
            figures = f"{plain:,.0f} | {own:,.0f} | {plain / own:.1f}"
            print(f"| {feeder} | {name} | {figures} | {group.step}, {group.momentum} |")

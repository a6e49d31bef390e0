"""A Vsource as a row of a feeder file."""

from typing import Any

import numpy as np

from feeders.errors import InputError
from feeders.opendss.engine import Row, ports_of, terminals, y_prim

_WIDEST_RATIO = 1e8
"""Of its sequence impedances. Beyond this, rounding would lose the smaller one."""


def off_frequency(dss: Any) -> bool:
    """The engine shorts the active source if its frequency is not the solution's."""
    return bool(abs(float(dss.Properties.Value("frequency")) - dss.Solution.Frequency()) > 1e-3)


def source_row(dss: Any) -> Row:
    name, count = dss.CktElement.Name().lower(), dss.CktElement.NumPhases()
    (bus, nodes), (other_bus, returns) = terminals(dss)
    if other_bus != bus and any(returns):
        raise InputError(
            f"{name} is in series between two buses, which is not modelled; "
            "connect its bus2 to ground, or put a transformer in its place"
        )
    if off_frequency(dss):
        raise InputError(
            f"{name} is at {float(dss.Properties.Value('frequency')):g} Hz and the circuit is "
            f"solved at {dss.Solution.Frequency():g} Hz, so it gives no voltage; have one "
            "`Set DefaultBaseFrequency` before `New Circuit`, and set no other frequency"
        )
    get = dss.Properties.Value
    # The engine's basekv is across a single phase, and otherwise between adjacent ones.
    kv = float(get("basekv")) / (2 * np.sin(np.pi / count) if count > 1 else 1) * np.sqrt(3)
    turn = {"p": -1, "z": 0, "n": 1}[get("sequence").lower()[0]] * 360 / count
    angles = float(get("angle")) + turn * np.arange(count) + 180 * (np.array(nodes) == 0)
    y = y_prim(dss)[:count, :count]
    if np.linalg.cond(y) > _WIDEST_RATIO:  # a huge X0 stands for a source that is not grounded
        y = y + np.eye(count) * y[0, 0] / _WIDEST_RATIO
    z = np.linalg.inv(y)
    return {
        "bus": bus,
        "kv": kv,
        "pu": float(get("pu")),
        "angle_deg": angles.tolist(),
        "between": ports_of(zip(nodes, returns, strict=True)),
        "r_ohm": z.real.tolist(),
        "x_ohm": z.imag.tolist(),
    }

"""A Vsource as a row of a feeder file."""

from typing import Any

import numpy as np

from feeders.errors import InputError
from feeders.opendss.engine import Row, ports_of, terminals, y_prim


def source_row(dss: Any) -> Row:
    name, count = dss.CktElement.Name().lower(), dss.CktElement.NumPhases()
    (bus, nodes), (other_bus, returns) = terminals(dss)
    if other_bus != bus and any(returns):
        raise InputError(f"{name} is in series between two buses, which is not modelled")
    get = dss.Properties.Value
    # The engine's basekv is across a single phase, and otherwise between adjacent ones.
    kv = float(get("basekv")) / (2 * np.sin(np.pi / count) if count > 1 else 1) * np.sqrt(3)
    turn = {"p": -1, "z": 0, "n": 1}[get("sequence").lower()[0]] * 360 / count
    angles = float(get("angle")) + turn * np.arange(count) + 180 * (np.array(nodes) == 0)
    z = np.linalg.inv(y_prim(dss)[:count, :count])
    return {
        "bus": bus,
        "kv": kv,
        "pu": float(get("pu")),
        "angle_deg": angles.tolist(),
        "between": ports_of(zip(nodes, returns, strict=True)),
        "r_ohm": z.real.tolist(),
        "x_ohm": z.imag.tolist(),
    }

"""An induction machine is a balanced power, and beside it a low impedance to unbalance."""

from typing import Any

import numpy as np

from feeders.opendss.engine import complexes, each

_POSITIVE = np.exp(-2j * np.pi / 3 * np.arange(3))


def connect_in_delta(dss: Any) -> None:
    """The engine's machine has no neutral, so its currents are the same in either connection."""
    for name in each(dss, "indmach012"):
        if dss.CktElement.NumPhases() == 3 and dss.Properties.Value("conn").lower() != "delta":
            dss.Text.Command(f'edit "{name}" conn=delta')


def unbalance_siemens(dss: Any) -> np.ndarray | None:
    """The admittance of the active, solved machine to negative-sequence voltage, by phases."""
    element = dss.CktElement
    if element.NumPhases() != 3 or element.IsOpen(1, 0):
        return None
    slip, kv, kva, *per_unit = (
        float(dss.Properties.Value(key))
        for key in ("slip", "kv", "kva", "purs", "puxs", "purr", "puxr", "puxm")
    )
    rs, xs, rr, xr, xm = 1000 * kv**2 / kva * np.array(per_unit)
    rotor = rr / (2 - slip) + 1j * xr
    negative = 1 / (rs + 1j * xs + 1 / (1 / rotor + 1 / (1j * xm)))
    # The machine's power is read whole, so the part that unbalance draws is given back here.
    volts = complexes(element.Voltages())[:3]
    v1, v2 = abs(volts @ _POSITIVE.conj()), abs(volts @ _POSITIVE)
    positive = -negative * (v2 / v1) ** 2 if v1 > 10 * v2 else 0
    projection = np.outer(_POSITIVE, _POSITIVE.conj()) / 3
    return np.asarray(positive * projection + negative * projection.conj())

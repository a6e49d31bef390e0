"""Lines, and impedances in per unit."""

import math
from collections.abc import Sequence

import numpy as np

from feeders.errors import InputError
from feeders.pandapower.draft import Draft, element, in_siemens
from feeders.pandapower.switches import Switches
from feeders.pandapower.tables import Row

_ENDS = ("from_bus", "to_bus")
_ALPHA = 0.004  # per kelvin, where the table has no such column


def add_line(draft: Draft, switches: Switches, line: Row) -> None:
    buses = tuple(draft.bus(line, column) for column in _ENDS)
    if not any(buses):
        return
    km, parallel = line.number("length_km", least=0), line.positive("parallel", 1)
    r_ohm = line.number("r_ohm_per_km") * _warming(draft, line)
    ohm = complex(r_ohm, line.number("x_ohm_per_km")) * km / parallel
    b_us = 2e-3 * math.pi * draft.net.settings.positive("f_hz", 50) * line.number("c_nf_per_km")
    shunt_us = complex(line.optional("g_us_per_km"), b_us) * km * parallel
    amps = 1000 * line.optional("max_i_ka") * line.optional("df", 1) * parallel
    kv = [draft.kv(line, column) for column in _ENDS]

    is_plain = not shunt_us.real and ohm.real >= 0 and kv[0] == kv[1] and buses[0] != buses[1]
    row = draft.identity(line) | {"closed": line.in_service, "amps": amps if amps > 0 else None}
    if is_plain and line.in_service and ohm:
        row |= switches.build_in(line)
    a, b = (str(switches.end(line, column)) for column in _ENDS)
    switches.join(row, buses, (a, b))
    if is_plain:
        impedances = {"r_ohm": ohm.real, "x_ohm": ohm.imag, "b_us": shunt_us.imag}
        draft.lists["lines"].append(row | {"from": a, "to": b, "length_km": km} | impedances)
        return
    if kv[0] != kv[1]:
        draft.net.note(
            "the ends of {} differ in vn_kv; as in runpp, it also transforms by that ratio",
            line.label,
        )
    half = 0.5e-6 * shunt_us
    mva = _pi_section((ohm, ohm), (half, half)) * kv[0] ** 2
    draft.lists["elements"].append(row | element((a, b), in_siemens(mva, kv)))


def _warming(draft: Draft, line: Row) -> float:
    if not draft.net.options.flag("consider_line_temperature", False):
        return 1.0
    alpha = line.optional("alpha") if "alpha" in line.cells else _ALPHA
    return 1 + alpha * (line.number("temperature_degree_celsius") - 20)


def add_impedance(draft: Draft, switches: Switches, row: Row) -> None:
    a, b = (draft.bus(row, column) for column in _ENDS)
    if a is None or b is None:
        return
    series = [complex(row.number(f"r{way}_pu"), row.number(f"x{way}_pu")) for way in ("ft", "tf")]
    shunts = [complex(row.optional(f"g{end}_pu"), row.optional(f"b{end}_pu")) for end in "ft"]
    mva = _pi_section(series, shunts) * row.positive("sn_mva")
    siemens = in_siemens(mva, [draft.kv(row, column) for column in _ENDS])
    made = draft.identity(row) | {"closed": row.in_service} | element((a, b), siemens)
    switches.join(made, (a, b), (a, b))
    draft.lists["elements"].append(made)


def _pi_section(series: Sequence[complex], shunts: Sequence[complex]) -> np.ndarray:
    """The series impedance can differ with the end from which it is seen."""
    if min(map(abs, series)) < 1e-15:
        raise InputError("its impedance is zero; correct it, or use a switch")
    forward, back = 1 / series[0], 1 / series[1]
    return np.array([[forward + shunts[0], -forward], [-back, back + shunts[1]]])

"""All that a scenario sets on a designed inverter, and what an export has made of it.

A writer takes from the account each key that it writes. Whatever is left is named to the user,
so a new key of a group is warned of until a writer learns it.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agents.parts.power_stage import REQUIRED_SHARE
from agents.rules import OWN_KEYS
from agents.standard import ABSORB_SHARES, Curve
from cosim.scenario.inverter_keys import Group
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from feeders.errors import some

CANNOT_MATTER = {
    *("name", "buses", "sample"),  # they only choose the inverters
    *("penetration", "oversize", "grid_code", "voltage_unit"),  # they only fill in other keys
    *("parameters", "step", "step_over", "mu", "cost"),
    *(*OWN_KEYS, "v_range", "watt_var", "power_factor", "constant_q"),  # other rules use these
}
TRIP_KEYS = ("trips", "trip_category", "trip_levels", "return_range", "return_delay", "return_ramp")


class Account:
    """Of the phases that act as one inverter. An export writes the first one's settings."""

    def __init__(self, setup: Setup, units: Sequence[Unit]) -> None:
        self.units, self.unit = units, units[0]
        self.group = setup.scenario.inverters[self.unit.group]
        first, *others = (_settings(unit, self.group) for unit in units)
        self.left = dict.fromkeys(first, "")
        """Each key that is not written, with a reason unless the format simply lacks it."""
        self.uneven = {
            key: "it differs between the phases of one inverter, and the first is written"
            for other in others
            for key in first | other
            if first.get(key) != other.get(key)
        }

    def take(self, *keys: str) -> None:
        for key in keys:
            self.left.pop(key, None)


def _settings(unit: Unit, group: Group) -> dict[str, object]:
    """Those that are in force, whether they come from the group, its grid code or a default."""
    given = {k: x for k, x in group if x != Group.model_fields[k].default}
    own = vars(unit.settings) | (vars(unit.battery) if unit.battery else {})
    own |= {key: getattr(unit, key) for key in ("kva", "kw", "rated_power", "v_ref")}
    idle = [key for key, value in own.items() if not value]
    idle += [] if unit.settings.trips else [*TRIP_KEYS, "ten_minute_trip"]
    idle += [] if unit.settings.volt_watt else ["watt_response_time"]
    return {k: x for k, x in (given | own).items() if k not in {*CANNOT_MATTER, *idle}}


class Omission(NamedTuple):
    export: str
    inverters: tuple[str, ...]
    keys: list[str]
    why: str

    def __str__(self) -> str:
        where, why = some(self.inverters, 3), f" ({self.why})" * bool(self.why)
        return f"left out of {self.export}, for {where}: {', '.join(self.keys)}{why}"


def omissions(export: str, accounts: Iterable[Account]) -> list[Omission]:
    """One for each reason and set of inverters."""
    names, keys = defaultdict(list), defaultdict(list)
    for account in accounts:
        for omission in (account.uneven | account.left).items():
            names[omission].append(account.unit.name)
    for (key, why), inverters in names.items():
        keys[tuple(inverters), why].append(key)
    return [Omission(export, inverters, found, why) for (inverters, why), found in keys.items()]


def _most_kvar(unit: Unit) -> tuple[float, float]:
    """What its curve can make it inject and absorb, per unit of its rating."""
    shares = [q for _, q in unit.settings.volt_var or ()]
    return max(*shares, 0), -min(*shares, 0)


def puts_vars_first(unit: Unit) -> bool:
    """Whether its priority comes to the same as "reactive", on its own curve."""
    own, (inject, absorb) = unit.settings, _most_kvar(unit)
    spare = (1 - unit.rated_power**2) ** 0.5
    if own.priority == "minimum":
        least_absorbed = ABSORB_SHARES[own.category or "b"]
        return inject <= max(spare, REQUIRED_SHARE) and absorb <= max(spare, least_absorbed)
    return own.priority == "reactive" or max(inject, absorb) <= spare


def clipped(curve: Curve, low: float, high: float) -> list[tuple[float, float]]:
    """Held between two values, with points only where it bends. It is flat beyond its ends."""
    knees = [
        (a + (b - a) * (edge - p) / (q - p), edge)
        for (a, p), (b, q) in pairwise(curve)
        for edge in (low, high)
        if (p - edge) * (q - edge) < 0
    ]
    points = sorted(dict([*((v, min(max(p, low), high)) for v, p in curve), *knees]).items())
    slopes = [0.0, *((q - p) / (b - a) for (a, p), (b, q) in pairwise(points)), 0.0]
    bends = ~np.isclose(slopes[:-1], slopes[1:], rtol=1e-9, atol=1e-9)
    return [x for x, on in zip(points, bends, strict=True) if on] or [points[0], points[-1]]

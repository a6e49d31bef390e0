"""What one per unit is in volts at an inverter, and whether its settings in volts suit that."""

import math
from collections.abc import Iterator
from statistics import median
from typing import Any, NamedTuple

from agents.grid_codes import GridCode
from agents.rules import Rule
from agents.standard import Standard
from agents.volts import VOLTAGE_KEYS, is_in_volts, to_pu, voltages
from feeders.flow.admittance import nominal_kv
from feeders.model import Feeder, Port

_SAME_LEVEL = 0.07  # takes in 220 and 240 V beside 230, but neither 208 nor 277
_HIGHEST_UNDERVOLTAGE = 0.92  # IEEE 1547 trips at 0.88 pu at most


class Level(NamedTuple):
    """The nominal voltage at an inverter."""

    phase_volts: float
    """To neutral; on a split-phase service, across its terminals."""
    terminal_volts: float

    def suiting(self, code: GridCode | None) -> float | None:
        """The one that a code's volts refer to, or None if the code is for another level."""
        if not (code and code.nominal_volts):
            return self.phase_volts
        return next((v for v in self if abs(v / code.nominal_volts - 1) <= _SAME_LEVEL), None)

    def base_volts(self, code: GridCode | None) -> float:
        """At another level, the inverter stands behind an ideal transformer to the code's."""
        return self.suiting(code) or (code and code.nominal_volts) or self.phase_volts


def level_at(feeder: Feeder, port: Port) -> Level:
    bus, across = feeder.buses[port.bus], 1000 * nominal_kv(feeder, port)
    between_phases = len(bus.without_neutrals(port.phases)) == 2
    if feeder.single_phase or (between_phases and not (bus.split_phase or bus.phase_pu)):
        return Level(across / math.sqrt(3), across)
    return Level(across, across)


def misfits(given: dict[str, Any], base_volts: float) -> Iterator[tuple[str, str]]:
    """The keys whose volts are those of another voltage level."""
    for key in VOLTAGE_KEYS:
        value = given.get(key)
        if is_in_volts(key, value) and (why := _misfit(key, to_pu(key, value, base_volts))):
            nominal = f"a nominal voltage of {base_volts:.0f} V"
            yield key, f"does not suit {nominal}: {why}; give volts for that, or per unit"


def _misfit(key: str, value: Any) -> str | None:
    """Why a setting, now in per unit, cannot have been meant for this level."""
    shares = voltages(key, value)
    if key == "trip_levels":
        if any(_HIGHEST_UNDERVOLTAGE < share <= 1 for share in shares):
            return "a level just below that would trip on undervoltage"
        return None if 0.7 <= max(shares) <= 1.5 else "it is far from that"
    if not 0.8 <= median(shares) <= 1.25:
        return "it is far from that"
    if key == "volt_var":
        least = min(abs(q) for _, q in value)
        shares = [share for share, q in value if abs(q) == least]
    if key in ("volt_var", "v_ref"):
        return None if min(shares) <= 1.1 and max(shares) >= 0.9 else "its centre is over 10% away"
    if max(shares) < 1:
        return "it lies wholly below that"
    return "it lies wholly above that" if key == "return_range" and min(shares) > 1 else None


def moves_fixed_curve(rule: Rule, as_given: Standard, v_ref: float) -> bool:
    """A reference moves a curve by its distance from 1 pu, which would depend on the base."""
    is_fixed = rule.uses("volt_var") and is_in_volts("volt_var", as_given.volt_var)
    return is_fixed and bool(v_ref != 1 or as_given.v_ref_time)

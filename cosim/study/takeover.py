"""What a PV system of the feeder brings along when a group takes it over."""

import math
from typing import Any, NamedTuple

from agents.state import MOST_POINTS
from cosim.scenario.schema import Group
from cosim.study.sites import Entry
from feeders.errors import InputError


class OwnControl(NamedTuple):
    rule: str
    three_phase: bool
    settings: dict[str, Any]
    """Defaults for `Standard`, which the group's own keys replace."""


def own_control(group: Group, entry: Entry) -> OwnControl:
    """A system's curves count unless the group names a rule that has no use for them."""
    pv, system = entry.pv, entry.replaces
    if not (pv and system and (pv.volt_var or pv.volt_watt)):
        return OwnControl(group.rule or "pgd", bool(group.three_phase), {})
    own_rule = "volt_watt" if not pv.volt_var else "volt_var_watt" if pv.volt_watt else "volt_var"
    rule = group.rule or own_rule
    settings: dict[str, Any] = {}
    limits = {
        "inject_limit": pv.inject_limit,
        "absorb_limit": pv.absorb_limit,
        "low_power_limit": False,
    }
    # The engine's curves are against the system's rated voltage, and its rated power.
    if pv.volt_var and rule in ("volt_var", "volt_var_watt") and not group.volt_var:
        curve = tuple((v * system.rated_pu, q) for v, q in pv.volt_var)
        settings |= {"volt_var": curve, "vars_available": pv.vars_available}
        settings |= limits
    if pv.volt_watt and rule in ("volt_watt", "volt_var_watt") and not group.volt_watt:
        share = (pv.rated_kw or pv.kva) / pv.kva
        settings["volt_watt"] = tuple((v * system.rated_pu, p * share) for v, p in pv.volt_watt)
    if not (group.rule or pv.volt_var) and abs(system.kvar) > 1e-6 * abs(system.kw) > 0:
        # Volt-watt leaves the system at the power factor that it has in the model.
        rule, angle = "constant_pf", math.atan(system.kvar / system.kw)
        settings |= limits | {"power_factor": math.copysign(math.cos(angle), angle)}
    if any(len(settings.get(key, ())) > MOST_POINTS for key in ("volt_var", "volt_watt")):
        raise InputError(
            f"{system.name} has a curve of over {MOST_POINTS} points; give a shorter one"
        )
    settings |= {"priority": pv.priority} if settings else {}
    three_phase = bool(settings) if group.three_phase is None else group.three_phase
    return OwnControl(rule, three_phase, settings)

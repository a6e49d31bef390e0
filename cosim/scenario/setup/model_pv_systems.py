"""What a PV system of the feeder brings along when a group takes it over."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from agents.control import Nameplate
from agents.grid_codes import GRID_CODES
from agents.parts.curves import MOST_POINTS
from agents.parts.power_stage import SET_POINT, WATT_PF, WATT_VAR
from agents.rules import RULES, declared
from agents.standard import Curve, Standard
from cosim.scenario.inverter_keys import DEFAULT_RULE, MODEL, Group
from cosim.scenario.setup.connections import Entry
from feeders.converters import Converter, PvRating
from feeders.errors import InputError
from feeders.model import Load

_CURVES = ("volt_var", "volt_watt", "watt_var")


class OwnControl(NamedTuple):
    rule: str
    three_phase: bool
    settings: dict[str, Any]
    """Defaults for `Standard`, which the group's own keys replace."""
    nameplate: Nameplate = Nameplate()
    reads_as_modelled: bool = False
    """Whether it senses what its model's control monitors."""


def follows_model(group: Group) -> bool:
    """A user's own rule of that name comes first."""
    return group.rule == MODEL and MODEL not in RULES


def own_control(group: Group, entry: Entry) -> OwnControl:
    """A system's curves count unless the group names a rule that has no use for them."""
    pv, system, is_model = entry.pv, entry.replaces, follows_model(group)
    if not (pv and system):
        # With no system to follow, "model" is a fault, which the checks report.
        rule = "none" if is_model else group.chosen_rule or DEFAULT_RULE
        return OwnControl(rule, bool(group.three_phase), {})
    if is_model and not pv.controller_on:
        pv = pv.model_copy(update=dict.fromkeys((*_CURVES, "watt_pf")))
    if is_model or (pv.has_curves and not group.chosen_rule):
        own = _as_modelled(system, pv, group)
        own.settings.update({"trips": False} if is_model else {})
    else:
        own = _under_rule(system, pv, group)
    plate = _checked(system, own).nameplate
    if group.low_power_limit is False:
        plate = replace(plate, no_vars_below=0.0, full_vars_from=0.0, vars_when_off=True)
    if group.priority:
        plate = replace(plate, keeps_power_factor=False)
    is_sized = group.kw is not None or group.penetration is not None
    if is_sized or (group.profile and group.profile.in_kw):
        plate = replace(plate, most=math.inf)
    else:
        plate = replace(plate, has_panels=pv.irradiance is not None)
    three_phase = own.three_phase if group.three_phase is None else group.three_phase
    return own._replace(nameplate=plate, three_phase=three_phase)


def by_itself(system: Load) -> OwnControl:
    """For a PV system or a storage unit that no group has: all but what reads the voltage."""
    converter = system.pv or system.storage
    assert converter is not None
    if system.pv and system.pv.controller_on and system.pv.volt_var:
        converter = converter.model_copy(update={"power_factor": None, "kvar": -system.kvar})
    elif system.pv and system.pv.controller_on and (own := _on_power_curve(system.pv)):
        return _checked(system, own)
    return _on_set_point(system, converter)


def _checked(system: Load, own: OwnControl) -> OwnControl:
    if any(len(own.settings.get(key, ())) > MOST_POINTS for key in _CURVES):
        raise InputError(f"{system.name} has a curve of over {MOST_POINTS} points; shorten it")
    return own


def _nameplate(converter: Converter) -> Nameplate:
    kva = converter.kva
    return Nameplate(
        panels=(getattr(converter, "rated_kw", None) or kva) / kva,
        most=math.inf if converter.most_kw is None else converter.most_kw / kva,
        no_vars_below=converter.no_vars_below_kw / kva,
        full_vars_from=converter.full_vars_from_kw / kva,
        vars_when_off=converter.vars_when_off,
    )


def _limits(converter: Converter) -> dict[str, Any]:
    return {
        "inject_limit": converter.inject_limit,
        "absorb_limit": converter.absorb_limit,
        "low_power_limit": False,
        "priority": "active" if converter.priority == "active" else "reactive",
    }


def _without_lag(converter: Converter, rule: str, source: int, **settings: Any) -> OwnControl:
    keeps = converter.priority == "power_factor"
    plate = replace(_nameplate(converter), vars_from=source, keeps_power_factor=keeps)
    return OwnControl(rule, True, _limits(converter) | settings, plate)


def _on_set_point(system: Load, converter: Converter) -> OwnControl:
    factor, kvar = converter.power_factor, converter.kvar
    if factor is None and kvar is None and abs(system.kvar) > 1e-6 * abs(system.kw) > 0:
        angle = math.atan(system.kvar / system.kw)
        factor = math.copysign(math.cos(angle), angle)
    if factor is None and kvar:
        return _without_lag(converter, "constant_q", SET_POINT, constant_q=kvar / converter.kva)
    return _without_lag(converter, "constant_pf", SET_POINT, power_factor=factor or 1.0)


def _on_power_curve(pv: PvRating) -> OwnControl | None:
    if pv.watt_pf:
        return _without_lag(pv, "constant_pf", WATT_PF, watt_var=pv.watt_pf, power_factor=1.0)
    settings = {"watt_var": pv.watt_var, "vars_available": pv.vars_available}
    return _without_lag(pv, "watt_var", WATT_VAR, **settings) if pv.watt_var else None


def _as_modelled(system: Load, pv: PvRating, group: Group) -> OwnControl:
    if pv.volt_var:
        rule = "volt_var_watt" if pv.volt_watt else "volt_var"
        return _under_rule(system, pv, group.model_copy(update={"rule": rule}))
    if pv.watt_var and group.watt_var:
        return OwnControl("watt_var", True, _limits(pv), _nameplate(pv))
    own = _on_power_curve(pv) or _on_set_point(system, pv)
    if not pv.volt_watt:
        return own
    settings = own.settings | {"volt_watt": _volt_watt(system, pv)}
    plate = replace(own.nameplate, watts_available=pv.watts_available and not group.volt_watt)
    rule = "volt_watt" if settings.get("power_factor") == 1 and not pv.watt_pf else own.rule
    return OwnControl(rule, True, settings, plate, reads_as_modelled=True)


def _under_rule(system: Load, pv: PvRating, group: Group) -> OwnControl:
    """The model's curves are against the system's rated voltage, and its rated power."""
    name, plate = group.chosen_rule or DEFAULT_RULE, _nameplate(pv)
    rule = declared(name)
    settings: dict[str, Any] = {}
    if group.grid_code:
        code = GRID_CODES[group.grid_code].for_size(pv.kva)
        defaults = Standard(group.category).for_rule(rule, code)
        return OwnControl(name, False, tighter_limits(pv, defaults), plate)
    if pv.volt_var and rule.uses("volt_var") and not group.volt_var:
        curve = tuple((v * system.rated_pu, q) for v, q in pv.volt_var)
        settings |= {"volt_var": curve, "vars_available": pv.vars_available} | _limits(pv)
    if pv.volt_watt and rule.uses("volt_watt") and not group.volt_watt:
        settings |= {"volt_watt": _volt_watt(system, pv), "priority": _limits(pv)["priority"]}
        plate = replace(plate, watts_available=pv.watts_available)
    uses_curves = bool(settings)
    settings |= tighter_limits(pv, Standard(group.category).for_rule(rule))
    if pv.priority == "active" and rule.is_standard:
        settings["priority"] = "active"
    return OwnControl(name, uses_curves, settings, plate, reads_as_modelled=uses_curves)


def tighter_limits(pv: PvRating, defaults: Standard) -> dict[str, Any]:
    """No rule or grid code gives a system more reactive power than it has."""
    limits = {key: getattr(pv, key) for key in ("inject_limit", "absorb_limit")}
    return {key: own for key, own in limits.items() if own < (getattr(defaults, key) or 1)}


def _volt_watt(system: Load, pv: PvRating) -> Curve:
    share = 1.0 if pv.watts_available else (pv.rated_kw or pv.kva) / pv.kva
    return tuple((v * system.rated_pu, p * share) for v, p in pv.volt_watt or ())

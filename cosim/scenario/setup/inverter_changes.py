"""What an event's `set` does to inverters."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from agents.control import Export, Nameplate
from agents.parts.power_stage import BY_RULE
from agents.rules import OWN_KEYS, RULES, declared
from agents.standard import Standard
from agents.ticks import to_ticks
from agents.volts import to_pu
from cosim.scenario.inverter_keys import HARDWARE_KEYS, InverterChange
from cosim.scenario.setup.agents import parameter_faults
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.hardware import refitted
from cosim.scenario.setup.model_pv_systems import tighter_limits
from feeders.errors import InputError, some
from feeders.io.writer import toml_value

_STANDARD_KEYS = {field.name for field in fields(Standard)}
_KEPT_BY_A_CODE = ("reaction_time", "watt_var", "power_factor", "constant_q")
NEEDS_A_PROFILE = "is what a battery's profile multiplies, and it has none; remove kw or add one"
NEVER_CURTAILED = "cannot apply to a battery, since primal_dual sets only its kvar; make it 0"
_CLOCKS_WITH = {
    "period": ("periodic", "poisson"),
    "offset": ("periodic", "poisson"),
    "jitter": ("periodic",),
}


def change_settings(
    units: list[Unit], chosen: Sequence[int], change: InverterChange, is_alone: bool
) -> str:
    """Returns the change in words. `is_alone`: the event names one inverter, and no entry."""
    given = change.model_dump(exclude_none=True)
    changed = [_changed(units[i], given, is_alone) for i in chosen]
    for i, unit in zip(chosen, changed, strict=True):
        units[i] = unit
    return in_keys(given)


def in_keys(given: dict[str, Any]) -> str:
    words = {key: v if isinstance(v, str) else toml_value(v) for key, v in given.items()}
    return ", ".join(f"{key} = {value}" for key, value in words.items())


def check_sizes(changed: Sequence[Unit]) -> None:
    """After all the events of an instant."""
    if above := [unit.name for unit in changed if unit.kw > unit.kva and not unit.has_profile]:
        raise InputError(f"puts kw above kva at {some(above)}; lower kw or raise kva")


def _changed(unit: Unit, given: dict[str, Any], is_alone: bool) -> Unit:
    elsewhere = {"voltage_unit", *_STANDARD_KEYS, *HARDWARE_KEYS, *OWN_KEYS}
    values = {key: value for key, value in given.items() if key not in elsewhere}
    reaction = to_ticks(unit.standard.reaction_time or 0)
    if "grid_code" in given:
        values = {"rule": unit.rule} | values if unit.declaration.agent else values
        unit = _under_code(replace(unit, grid_code=given["grid_code"]))
    for key in given.keys() & {"kw", "kva"}:
        values[key] *= 1 if is_alone else unit.share
    if "export_limit_kw" in given:
        values["export"] = Export(values.pop("export_limit_kw"), False, unit.export.self_consumes)
    if given.keys() & {"step", "mu"}:
        values = {"step": None, "mu": None} | values
    if isinstance(given.get("parameters"), dict):
        named = dict(unit.named_parameters) | values.pop("parameters")
        values["named_parameters"] = tuple(named.items())
    if "rule" in given and given["rule"] != unit.rule:
        for rule in (unit.declaration, declared(given["rule"])):
            if rule.agent:
                raise InputError(
                    f"the agent {rule.name!r} lives for the whole run, so an event cannot start or "
                    "end it; change its `parameters` instead"
                )
    if keys := {key: given[key] for key in given.keys() & OWN_KEYS.keys()}:
        values["keys"] = tuple(sorted((dict(unit.keys) | keys).items()))
    if "v_ref" in given:
        values["v_ref"] = to_pu("v_ref", given["v_ref"], unit.base_volts)
    if standard := {key: given[key] for key in given.keys() & _STANDARD_KEYS}:
        levels: dict[str, Any] = {"trip_levels": None} if "trip_category" in given else {}
        values["standard"] = replace(unit.standard, **levels | standard)
    if given.keys() & {"reaction_time", *HARDWARE_KEYS}:
        values["hardware"] = refitted(unit.hardware, given, reaction)
    unit = replace(unit, **values, nameplate=_nameplate(unit, given | values))
    _check(unit, given)
    return unit


def _under_code(unit: Unit) -> Unit:
    """A new code replaces all that a code can set."""
    code, pv = unit.code, unit.entry.pv
    assert code is not None
    defaults = Standard().for_rule(RULES[code.rule], code.for_size(unit.kva / unit.share))
    kept = {key: getattr(unit.standard, key) for key in _KEPT_BY_A_CODE}
    limits = tighter_limits(pv, defaults) if pv else {}
    return replace(unit, rule=code.rule, standard=Standard(**kept | limits), v_ref=1.0)


def _nameplate(unit: Unit, values: dict[str, Any]) -> Nameplate:
    """A new size replaces a PV system's own panels, and a new rule its own setting of Q."""
    plate = unit.nameplate
    if "kw" in values:
        plate = replace(plate, has_panels=False, most=math.inf)
    if "kva" in values:  # the panels stay as they are
        ratio = unit.kva / values["kva"]
        plate = replace(plate, panels=plate.panels * ratio, most=plate.most * ratio)
    if values.keys() & {"rule", "grid_code"}:
        plate = replace(plate, vars_from=BY_RULE)
    if values.keys() & {"rule", "grid_code", "priority"}:
        plate = replace(plate, keeps_power_factor=False)
    if values.keys() & {"volt_watt", "grid_code"}:
        plate = replace(plate, watts_available=False)
    if values.get("low_power_limit") is False:
        plate = replace(plate, no_vars_below=0.0, full_vars_from=0.0, vars_when_off=True)
    return plate


def _check(unit: Unit, given: dict[str, Any]) -> None:
    for message in parameter_faults(unit.declaration, given.get("parameters"), is_single=True):
        raise InputError(f"parameters: {message}")
    if unit.battery and given.get("kw") and not unit.has_profile:
        raise InputError(f"at {unit.name}, kw {NEEDS_A_PROFILE}")
    if unit.battery and given.get("curtailment_weight"):
        raise InputError(f"at {unit.name}, curtailment_weight {NEVER_CURTAILED}")
    for needed in unit.declaration.needs if "rule" in given else ():
        if getattr(unit.standard, needed) is None:
            raise InputError(f'rule = "{unit.rule}" needs {needed}; add it')
    for key in sorted(given.keys() & _CLOCKS_WITH.keys()):
        if unit.clock not in _CLOCKS_WITH[key]:
            raise InputError(
                f'{key} cannot change under clock = "{unit.clock}", which {unit.name} has; '
                'use clock = "periodic", or leave it out with `inverters`'
            )
    for key, message in unit.voltage_faults(given.get("v_ref")):
        raise InputError(f"at {unit.name}, {key} {message}")

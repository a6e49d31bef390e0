"""Faults that involve several keys of a scenario, but not its feeder."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

from agents.rules import BUILT_IN, RULES, declared
from agents.rules.ieee1547 import VOLT_WATT
from agents.ticks import to_ticks
from agents.volts import MOST_PU, VOLTAGE_KEYS, voltages
from cosim.errors import warn
from cosim.scenario.inverter_keys import BATTERY_KEYS, FRAMED, MODEL, NUMERIC_KEYS, Group
from cosim.scenario.schema import Event, Scenario
from cosim.scenario.settings import numbers_in
from cosim.scenario.setup.connections import takes_over
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.inverter_changes import NEEDS_A_PROFILE, NEVER_CURTAILED
from cosim.scenario.setup.model_pv_systems import follows_model
from cosim.scenario.setup.resolved import Setup
from feeders.errors import InputError, some
from feeders.io.document import Document
from feeders.limits import MOST_ACTIONS, MOST_SOLVES

Faults = Iterator[tuple[str, str]]

_RULE_KEYS = {
    key: users
    for key in Group.model_fields
    if (users := [rule for rule in BUILT_IN.values() if rule.uses(key)]) and key not in VOLT_WATT
}
"""The keys that only some rules use. Volt-watt can accompany any."""
_TRIP_KEYS = (
    *("trip_category", "trip_levels", "ten_minute_trip"),
    *("return_range", "return_delay", "return_ramp"),
)


def check_consistency(document: Document, scenario: Scenario) -> None:
    # A faulty key was left out of the scenario, and its absence is not a second fault.
    spoilt = {place[:3] for place, _ in document.faults}
    duration = None if ("run", "duration") in spoilt else scenario.run.duration
    if scenario.run.duration / scenario.grid.period > MOST_SOLVES:
        message = f"needs over {MOST_SOLVES:,} solves; shorten it, or lengthen grid.period"
        document.fault(("run", "duration"), message)
    names = [group.name for group in scenario.inverters]
    for i, group in enumerate(scenario.inverters):
        lost = {place[2] for place in spoilt if place[:2] == ("inverters", i) and len(place) > 2}
        if ("inverters", i) in spoilt:
            continue
        for key, message in (
            *_size_faults(group),
            *_battery_faults(group, lost),
            *_standard_faults(group),
            *_clock_faults(group, duration),
        ):
            if key not in lost and not (
                key in ("kva", "kw") and lost & {"penetration", "kw", "profile"}
            ):
                document.fault(("inverters", i, key), message)
        if group.name and (group.name in names[:i] or group.name == "all"):
            document.fault(("inverters", i, "name"), f"{group.name!r} is taken; choose another")
    for i, event in enumerate(scenario.events):
        whole = not any(place[:2] == ("events", i) for place in spoilt)
        for key, message in event_faults(event, duration, whole):
            document.fault(("events", i, *key.split(".")) if key else ("events", i), message)


def check_size(document: Document, scenario: Scenario, units: Sequence[Unit]) -> None:
    duration = to_ticks(scenario.run.duration)
    actions = sum(duration / unit.hardware.clock.period for unit in units)
    most = MOST_SOLVES if scenario.grid.update == "on_change" else MOST_ACTIONS
    if actions > most:
        message = f"needs over {most:,} inverter actions; shorten it, or lengthen their period"
        document.fault(("run", "duration"), message)
    for i, event in enumerate(scenario.events):
        period = event.set and event.set.period
        if period and len(units) * (scenario.run.duration - event.at) / period > most:
            message = f"could need over {most:,} inverter actions; lengthen it"
            document.fault(("events", i, "set", "period"), message)


def unused_keys(setup: Setup) -> Iterator[str]:
    """Notes, and not faults, so that one scenario can be run under several rules."""
    members = defaultdict(list)
    for stage in setup.stages.values():
        for unit in stage.units:
            members[unit.group].append(unit)
    for number, units in members.items():
        yield from _unused(setup.group_label(number), setup.scenario.inverters[number], units)
    for number, event in enumerate(setup.scenario.events, 1):
        if event.set and (event.inverters or not event.coordinators):
            later = [stage for tick, stage in setup.stages.items() if tick >= to_ticks(event.at)]
            with suppress(InputError):  # an unknown name is a fault already
                yield from _unused(f"event {number}", event.set, _named(setup, event, later))
    yield from _other_levels(chain(*members.values()))


def _named(setup: Setup, event: Event, stages: Sequence[Stage]) -> list[Unit]:
    chosen = [i for name in event.inverters or ["all"] for i in setup.names.inverters(name)]
    return [stage.units[i] for stage in stages for i in chosen]


def _unused(label: str, given: Group, units: Sequence[Unit]) -> Iterator[str]:
    """`given` may also be an event's `set`, and `units` are those that it holds for."""
    rules = {unit.declaration for unit in units}
    needs = {}
    for key, users in _RULE_KEYS.items():
        # A user's own rule may be measured against those that talk.
        is_shared = users[0].talks and not all(rule.is_built_in for rule in rules)
        if not (is_shared or any(rule.is_built_in and rule.uses(key) for rule in rules)):
            needs[key] = "rule = " + " or ".join(f'"{rule.name}"' for rule in users)
    if all(rule.is_built_in for rule in rules):
        needs["parameters"] = "a rule of your own"
    if not any(rule.is_standard for rule in rules):
        needs["response_time"] = "a rule of IEEE 1547"
    elif not any(rule.takes_step for rule in rules):
        needs |= dict.fromkeys(("step", "mu", "cost"), "a rule that takes a step, such as pgd")
    if all(rule.talks for rule in rules):
        needs["v_ref"] = "a local rule; those that talk hold v_range"
    if given.trips is not False and not any(unit.settings.trips for unit in units):
        needs |= dict.fromkeys(_TRIP_KEYS, "trips = true")
    for key, need in needs.items():
        if getattr(given, key) not in (None, (), Group.model_fields[key].default):
            yield f"{label}: {key} has no effect without {need}"
    if given.export_limit_kw is not None and all(u.export.self_consumes for u in units):
        yield f"{label}: export_limit_kw curtails only its own group; give it to the PV as well"
    has_no_other = (
        u.battery and not (u.has_profile or u.declaration.agent or u.export.self_consumes)
        for u in units
    )
    if given.volt_watt and all(has_no_other) and not any(u.settings.charges for u in units):
        yield f"{label}: volt_watt never goes below zero, so it is only a limit: the battery idles"
    has_curves = any(rule.uses("volt_var") or rule.uses("volt_watt") for rule in rules)
    if given.grid_code and given.rule and not has_curves:
        yield (
            f'{label}: rule = "{given.rule}" replaces the curves of {given.grid_code}, '
            "whose limits and trips remain"
        )


def _other_levels(units: Iterable[Unit]) -> Iterator[str]:
    found = defaultdict(list)
    for unit in units:
        if unit.grid_code and not unit.level.suiting(unit.code):
            found[unit.grid_code, unit.base_volts].append(unit.name)
    for (code, volts), names in found.items():
        yield (
            f"{code} is for {volts:g} V, which is not the nominal voltage at {some(names, 3)}; "
            f"there 1 pu counts as {volts:g} V, as behind an ideal transformer"
        )


def _size_faults(group: Group) -> Faults:
    if not group.buses:
        yield "buses", 'is empty; list some buses, or write "loads"'
    if group.kva is None and group.penetration is None and not takes_over(group):
        yield "kva", "is missing; give the rating, or size the group with `penetration`"
    for first, second in (("penetration", "kw"), ("kva", "oversize"), ("step", "mu")):
        if getattr(group, first) is not None and getattr(group, second) is not None:
            yield second, f"cannot be given beside {first}; keep one of the two"
    sized = isinstance(group.kw, float) and isinstance(group.kva, float)
    if sized and group.kw > group.kva and not group.profile:
        yield "kw", f"{group.kw:g} is above kva = {group.kva:g}; lower kw or raise kva"
    named = group.parameters.values() if isinstance(group.parameters, dict) else ()
    for key, value in (*group, *(("parameters", each) for each in named)):
        if isinstance(value, list) and group.buses:
            if isinstance(group.buses, str):
                yield key, 'a list needs a list of buses; write { "bus" = value, "*" = others }'
            elif len(value) != len(group.buses):
                yield key, f"has {len(value)} values for {len(group.buses)} buses; give one each"


def _battery_faults(group: Group, lost: Collection[object]) -> Faults:
    if group.kwh is None:
        for key in (*BATTERY_KEYS, *["self_consumption"] * bool(group.self_consumption)):
            if getattr(group, key) is not None and "kwh" not in lost:
                yield key, "is a battery's; add kwh, or remove it"
        return
    apart = "a battery has no panels, so give it a group of its own beside the PV"
    if group.self_consumption and (group.profile or declared(group.rule or "").agent):
        rival = "profile" if group.profile else "agent"
        yield "self_consumption", f"sets the battery's power, and so does its {rival}; keep one"
    elif takes_over(group):
        yield "kwh", f"cannot be given to the feeder's own PV systems; {apart}"
    elif group.profile and group.profile.synthetic:
        yield "profile", f"is a day of sunshine; {apart}"
    elif group.profile and group.penetration is None and not any(numbers_in(group.kw)):
        yield "kw", "is missing or 0; give the power that the battery's profile multiplies"
    elif not group.profile and any(numbers_in(group.kw)):
        yield "kw", f"{NEEDS_A_PROFILE}; {apart}"
    if any(numbers_in(dict(group)["curtailment_weight"])):
        yield "curtailment_weight", NEVER_CURTAILED


def _standard_faults(group: Group) -> Faults:
    if follows_model(group) and group.buses and not takes_over(group):
        yield "rule", '"model" is for the feeder\'s own PV systems; set buses = "pvsystems"'
    if follows_model(group) and group.grid_code:
        yield "grid_code", 'cannot be given beside rule = "model"; keep one of the two'
    for key in declared(group.rule).needs if group.rule else ():
        if getattr(group, key) is None:
            yield key, f'is missing; rule = "{group.rule}" needs it'
    yield from _unit_faults(dict(group))


def _unit_faults(given: dict[str, Any]) -> Faults:
    """Of a group's keys, or of those that an event sets."""
    if isinstance(given["volt_var"], dict):
        each = (_unit_faults(given | {"volt_var": curve}) for curve in given["volt_var"].values())
        yield from dict.fromkeys(fault for faults in each for fault in faults)
        return
    for key in ("volt_var", "volt_watt", "watt_var"):
        most_x = MOST_PU if key == "watt_var" else math.inf
        if any(not (0 <= x <= most_x and abs(y) <= 2) for x, y in given[key] or ()):
            yield key, "must have its powers in per unit, such as [[1.02, 0], [1.08, -0.44]]"
    for key in VOLTAGE_KEYS:
        value = numbers_in(given[key]) if key in NUMERIC_KEYS else given[key]
        are_volts = {voltage > MOST_PU for voltage in voltages(key, value) if voltage}
        if any(are_volts) and given["voltage_unit"] != "volts":
            yield key, 'looks like volts; add voltage_unit = "volts", or give it in per unit'
        elif len(are_volts) > 1:
            yield key, "mixes volts and per unit; keep to one of them"
    if given["return_range"] and not given["return_range"][0] < given["return_range"][1]:
        yield "return_range", "must be the lowest and then the highest voltage"
    if any(0 < level <= 1 for level in numbers_in(given["ten_minute_trip"])):
        yield "ten_minute_trip", "must be an overvoltage, such as 1.1, or 0 for none"


def _clock_faults(group: Group, duration: float | None) -> Faults:
    if group.clock == "times" and not group.times:
        yield "times", 'is missing; clock = "times" needs a list of seconds'
    if group.times is not None:
        if group.clock != "times":
            yield "times", 'is used only by clock = "times"; add that, or remove the list'
        if len(set(map(to_ticks, group.times))) < len(group.times):
            yield "times", "lists one time twice; keep one"
        if duration is not None and max(group.times, default=0) > duration:
            yield "times", _after_the_end(max(group.times), duration)
    if group.clock != "periodic" and group.jitter != 0:
        yield "jitter", 'is used only by clock = "periodic"; remove it'
    if group.clock_error is not None and not group.is_framed:
        if group.clock == FRAMED:
            yield "clock_error", 'is for the built-in "framed", which your own hides; rename yours'
        elif any(numbers_in(group.clock_error)):
            yield "clock_error", 'is used only by clock = "framed"; add that, or remove it'
    if group.clock == "round_robin":
        for key in ("period", "offset"):
            if not isinstance(getattr(group, key), float | None):
                yield key, "must be one number for a round-robin group"


def event_faults(event: Event, duration: float | None, whole: bool = True) -> Faults:
    """`whole` is false for an event that has lost a faulty key."""
    if duration is not None and to_ticks(event.at) > to_ticks(duration):
        yield "at", _after_the_end(event.at, duration)
    if event.set and event.set.step is not None and event.set.mu is not None:
        yield "set", "mu cannot be given beside step; keep one of the two"
    if event.set and event.set.rule == MODEL and MODEL not in RULES:
        yield "set", 'rule = "model" can only be set from the start; name another rule here'
    if event.set:
        yield from ((f"set.{key}", message) for key, message in _unit_faults(dict(event.set)))
    if not whole:
        return
    given = event.model_dump(exclude_none=True, exclude={"at": True, "set": {"voltage_unit"}})
    if all(value in ((), {}) for value in given.values()):
        yield "", "does nothing; add a change, such as open or source_pu"
    for scope, change in (("loads", "load_scale"), ("inverters", "set"), ("coordinators", "set")):
        if scope in given and change not in given:
            yield scope, f"only says where `{change}` applies; add `{change}`"


def _after_the_end(time: float, duration: float) -> str:
    return (
        f"{time:g} s is after the end of the run ({duration:g} s); move it, or raise run.duration"
    )


def checked_event(
    setup: Setup,
    keys: dict[str, Any],
    label: str,
    is_whole: bool = True,
    stage: Stage | None = None,
) -> Event:
    """An event given from Python, or `InputError`. `stage` is the one that it will change."""
    document, edit = Document(label, keys), setup.edit(stage or setup.initial)
    event = document.validate(Event)
    if event is not None:
        faults = [*event_faults(event, setup.scenario.run.duration, is_whole)]
        if event.set and event.set.export_limit_kw is not None and not setup.reads_meters:
            faults.append(
                ("set", "no meter is read in this run; give a group export_limit_kw at the start")
            )
        faults += edit.add(event) if is_whole else []
        if not faults and event.set and event.set.rule and declared(event.set.rule).is_external:
            known = {setup.units[i].name for i in setup.external}
            if any(unit.name not in known for unit in _named(setup, event, [edit.finish()])):
                faults.append(("set", "only the scenario itself can make an inverter external"))
        for key, message in faults:
            document.fault(tuple(key.split(".")) if key else (), message)
    document.raise_faults()
    assert event is not None
    if event.set and (event.inverters or not event.coordinators):
        with suppress(InputError):  # sizes are judged once the instant's changes are all in
            units = _named(setup, event, [edit.finish()])
            elsewhere = _other_levels(units if event.set.grid_code else ())
            warn([*_unused(label, event.set, units), *elsewhere])
    return event

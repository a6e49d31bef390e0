"""The group named `candidate`, and whether a scenario suits a search for its capacity."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from agents.rules import Feedback
from cosim.recording.limits import LIMITS, Limit
from cosim.scenario.inverter_keys import Group
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.connections import takes_over
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.traits import REST, refusals
from feeders.errors import InputError, some

NAME = "candidate"
AT_REST = [limit for limit in LIMITS.values() if type(limit).gauge is not Limit.gauge]
AT_REST.sort(key=lambda limit: limit.kind != "voltage")  # of two that bind, it is the one named


def candidate_of(scenario: Scenario) -> Group:
    for group in (group for group in scenario.inverters if group.name == NAME):
        return group
    raise InputError(
        f'the scenario has no group with name = "{NAME}"; give the plant that name, or add a '
        "group with its rule, its kw and kva, and its buses"
    )


def as_searched(scenario: Scenario) -> tuple[dict[str, Any], list[str]]:
    """The scenario with the candidate as its last group, on AC and at real speed; and notes."""
    data, notes = scenario.model_dump(exclude_none=True), []
    candidate_of(scenario)
    data["inverters"] = sorted(data["inverters"], key=lambda group: group.get("name") == NAME)
    grid = data["grid"]
    if grid["model"] != "ac":
        grid["model"] = "ac"
        notes.append('capacities are found on the AC model, although grid.model = "linear"')
    if grid["period"] > 1 or grid["update"] == "rest":
        grid["period"] = min(grid["period"], 1.0)
        grid["update"] = "periodic" if grid["update"] == "rest" else grid["update"]
        notes.append(f"oscillation is judged with a solve every {grid['period']:g} s")
    return data, notes


def plants(setup: Setup) -> list[list[int]]:
    """The inverters of each of the candidate's entries."""
    number = [group.name for group in setup.scenario.inverters].index(NAME)
    own = (i for i, unit in enumerate(setup.units) if unit.group == number)
    return [list(each) for _, each in groupby(own, lambda i: id(setup.units[i].entry))]


def sized(unit: Unit, template: Unit, plant_kw: float) -> Unit:
    kw = plant_kw * template.share
    return replace(unit, kw=kw, kva=kw * template.kva / template.kw)


def resized(setup: Setup, sizes: Sequence[float]) -> Setup:
    """With each plant of so many kW."""
    kw = {i: size for plant, size in zip(plants(setup), sizes, strict=True) for i in plant}

    def changed(stage: Stage) -> Stage:
        units = (
            sized(x, setup.units[i], kw[i]) if i in kw else x for i, x in enumerate(stage.units)
        )
        return replace(stage, units=tuple(units))

    stages = {tick: changed(stage) for tick, stage in setup.stages.items()}
    return replace(setup, initial=changed(setup.initial), stages=stages)


def takes_steps(setup: Setup) -> bool:
    """Then each inverter's μ depends on which others there are."""
    return any(unit.declaration.takes_step and unit.mu is None for unit in setup.all_units)


def is_passive(setup: Setup) -> bool:
    """Whether nothing at all answers the voltage."""
    return not setup.devices and has_passive_inverters(setup)


def has_passive_inverters(setup: Setup) -> bool:
    return all(
        u.declaration.feedback is Feedback.OFF and not (u.moves_power or u.settings.trips)
        for u in setup.all_units
    )


def check(setup: Setup) -> list[str]:
    """Raises `InputError`, or returns notes."""
    if faults := list(_faults(setup)):
        raise InputError(*faults)
    stores = [setup.units[i].name for i in setup.batteries]
    stores += [load.name for load in setup.feeder.loads if load.storage]
    return [f"at every moment, {some(stores, 3)} have the charge of the start"] if stores else []


def _faults(setup: Setup) -> Iterator[str]:
    group, own = setup.scenario.inverters[-1], {i for plant in plants(setup) for i in plant}
    if takes_over(group):
        yield f"the group {NAME} is of the feeder's own PV systems; give it buses for a new plant"
    if group.kwh is not None:
        yield f"the group {NAME} has `kwh`, and must be plain PV; remove it"
    if not own:
        yield f"the group {NAME} has an empty sample; raise `sample`"
    if group.profile and (group.profile.in_kw or group.profile.match in ("order", "cycle")):
        yield (
            f"the profile of {NAME} must suit a plant of any size at any bus; "
            'use scale = "peak" in place of in_kw, and match by name or not at all'
        )
    if idle := [setup.units[i].name for i in sorted(own) if not setup.units[i].kw]:
        yield f"the group {NAME} has no kw at {some(idle, 3)}; give it kw, for its ratio to kva"
    rules = dict.fromkeys(unit.declaration for unit in setup.all_units)
    yield from refusals(rules, REST, "use a local rule that has one")
    sizes = {
        (i, x.units[i].kw, x.units[i].kva)
        for x in (setup.initial, *setup.stages.values())
        for i in own
    }
    if len(sizes) > len(own):
        yield f"an event sets the size of {NAME}, which the search chooses; name other groups in it"
    for number, event in enumerate(setup.scenario.events, 1):
        for name in (*(event.inverters or ()), *(event.trip or ()), *(event.reconnect or ())):
            if name not in ("all", NAME) and own.intersection(setup.names.inverters(name)):
                yield f"event {number} names {name!r}, where {NAME} is also tried; name a group"

"""The scenario with every default written out, as a run saves it."""

from collections.abc import Sequence
from typing import Any

from agents.parts.battery import Capacity
from agents.rules import declared
from agents.standard import Standard
from agents.ticks import to_seconds
from cosim.scenario.inverter_keys import DEFAULT_RULE, Group
from cosim.scenario.schema import Event, Scenario
from cosim.scenario.setup.connections import takes_over
from cosim.scenario.setup.fleet import DEFAULT_OVERSIZE
from cosim.scenario.setup.frames import is_framed
from cosim.scenario.setup.model_pv_systems import follows_model
from cosim.scenario.setup.resolved import Setup


def with_defaults(
    setup: Setup, step: float, momentum: float, more_events: Sequence[Event] = ()
) -> Scenario:
    scenario = setup.scenario.model_copy(update={"events": (*setup.scenario.events, *more_events)})
    data = scenario.model_dump(exclude_none=True)
    data["feeder"]["source_pu"] = setup.initial.feeder.source_pu
    # Some defaults depend on other keys, and must go on doing so if an event changes those.
    changed = {key for e in scenario.events for key, value in e.set or () if value is not None}
    rules_change = bool(changed & {"rule", "grid_code"})
    defaults_change = rules_change or changed & {"category", "trip_category", "trips"}
    later_rules = [declared(e.set.rule) for e in scenario.events if e.set and e.set.rule]
    frames = (unit.hardware.clock.period for unit in setup.units if is_framed(unit.hardware))
    frame_s = next(map(to_seconds, frames), None)
    for group, given in zip(data["inverters"], scenario.inverters, strict=True):
        rule = declared(given.chosen_rule or DEFAULT_RULE)
        defaults: dict[str, Any] = {"period": scenario.grid.period}
        if given.is_framed:
            defaults = {"period": frame_s, "clock_error": 0.0}
        if not takes_over(given):  # otherwise these are each PV system's own
            defaults |= {"three_phase": False, "rated_power": 1.0}
            if not isinstance(given.buses, str):
                defaults["connection"] = "wye"
            if given.penetration is None:
                defaults["kw"] = 0.0
            if not given.grid_code:
                defaults["rule"] = DEFAULT_RULE
            if not (defaults_change or given.grid_code):
                defaults |= _of_the_standard(given)
        if given.kwh is not None:
            defaults |= vars(Capacity(0.0)) | {"low_power_limit": False}
        if given.kva is None and given.penetration is not None:
            defaults["oversize"] = DEFAULT_OVERSIZE
        has_no_step = (rule.is_standard and not rule.takes_step) or follows_model(given)
        if given.mu is None and (rules_change or not has_no_step):
            defaults["step"] = step
        if any(each.uses("momentum") for each in (rule, *later_rules)):
            defaults["momentum"] = momentum
        group.update(defaults | group)
    return Scenario.model_validate(data)


def _of_the_standard(group: Group) -> dict[str, Any]:
    standard = Standard(group.category, trips=group.trips, trip_category=group.trip_category)
    filled = vars(standard.for_rule(declared(group.chosen_rule or DEFAULT_RULE)))
    return {key: value for key, value in filled.items() if value is not None}


def as_at_the_start(scenario: Scenario) -> Scenario:
    """To compare saved ones, since which defaults they have written out depends on the events."""
    later_rules = [declared(e.set.rule) for e in scenario.events if e.set and e.set.rule]

    def filled(group: Group) -> Group:
        keys = {} if takes_over(group) or group.grid_code else _of_the_standard(group)
        keys = {key: value for key, value in keys.items() if getattr(group, key) is None}
        rules = (declared(group.chosen_rule or DEFAULT_RULE), *later_rules)
        if all(rule.is_standard and not rule.takes_step for rule in rules):
            keys["step"] = None
        return group.model_copy(update=keys)

    return scenario.model_copy(update={"inverters": tuple(map(filled, scenario.inverters))})

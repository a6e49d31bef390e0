"""Check users' agents and coordinators, and what a scenario asks of them."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from numbers import Real
from typing import Any

from agents.agent import Agent, Coordinator
from agents.rules import Feedback, Rule, declared
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.equipment_names import Names
from cosim.scenario.setup.fleet import Unit
from feeders.errors import InputError, unknown
from feeders.io.document import Document

# A signal becomes a variable of the trace, and a file of an export.
_TAKEN = re.compile(
    r"time|node|inverter|branch(_.*)?|agent|battery|voltage(_m(in|ax))?|q_kvar|p_kw|stored_kwh"
    r"|summary|events|actions|extremes|inverters|devices|branches|links"
)
_NUMBER = "a number"


def agent_class(rule: Rule) -> type[Coordinator] | None:
    return rule.agent


def parameter_faults(rule: Rule, given: Any, is_single: bool = False) -> Iterator[str]:
    """`is_single`: each parameter must have one value."""
    kind = agent_class(rule)
    if kind and isinstance(given, tuple):
        yield f"an agent's are given by name, such as {{ {next(iter(kind.defaults), 'gain')} = 1 }}"
    elif isinstance(given, dict) and not kind:
        yield f"must be a list of numbers, since the rule {rule.name!r} is not an agent"
    elif isinstance(given, dict) and kind:
        for key, value in given.items():
            if key not in kind.defaults:
                yield f"{unknown('parameter', key, kind.defaults)} (see {kind.__name__}.defaults)"
            elif is_single and isinstance(value, list | dict):
                yield f"{key} must be one value here"
            elif (wanted := _sort_of(kind.defaults[key])) not in (None, _sort_of(value) or _NUMBER):
                yield f"{key} must be {wanted}, like its default, and not {value!r}"


def _sort_of(value: Any) -> str | None:
    sorts = ((bool, "true or false"), (str, "text"), (Real, _NUMBER))
    return next((words for kind, words in sorts if isinstance(value, kind)), None)


def _class_faults(rule: Rule, scenario: Scenario) -> Iterator[str]:
    if not (kind := agent_class(rule)):
        return
    if scenario.run.engine == "compiled":
        yield f'{rule.name!r} is a SimPy process, which cannot be compiled; use engine = "simpy"'
    if kind.on_turn is Coordinator.on_turn and kind.live is Coordinator.live:
        yield f"{kind.__name__} would do nothing; give it a method called on_turn, or live"
    if not isinstance(kind.signals, tuple | list):
        yield f'{kind.__name__}.signals must be a tuple of names, such as ("price",)'
        return
    for signal in kind.signals:
        if not re.fullmatch(r"[a-z]\w*", str(signal), re.ASCII) or _TAKEN.fullmatch(signal):
            yield f"{signal!r} cannot name a signal; choose a plain word that results do not use"


def check_agents(
    document: Document, scenario: Scenario, units: Iterable[Unit], names: Names
) -> None:
    for i, group in enumerate(scenario.inverters):
        if any(place == ("inverters", i, "rule") for place, _ in document.faults):
            continue
        rule = declared(group.chosen_rule or "pgd")
        for message in parameter_faults(rule, group.parameters):
            document.fault(("inverters", i, "parameters"), message)
        for message in _class_faults(rule, scenario):
            document.fault(("inverters", i, "rule"), message)
        if rule.agent and not issubclass(rule.agent, Agent):
            message = f"{rule.name!r} has no terminal; list it under [[coordinators]]"
            document.fault(("inverters", i, "rule"), message)
    if scenario.grid.update == "rest":
        rules = {unit.declaration for unit in units}
        rules |= {declared(each.rule) for each in scenario.coordinators or ()}
        for name in sorted(rule.name for rule in rules if rule.has_links):
            message = f'"rest" has no time for the messages of {name!r}; use "periodic"'
            document.fault(("grid", "update"), message)
    _check_coordinators(document, scenario, names)


def _check_coordinators(document: Document, scenario: Scenario, names: Names) -> None:
    seen: list[object] = []
    for i, each in enumerate(scenario.coordinators or ()):
        rule, faults = declared(each.rule), []
        is_taken = each.name in seen
        with suppress(InputError):
            is_taken = is_taken or bool(names.inverters(each.name))
        if is_taken:
            faults.append(("name", f"{each.name!r} is taken; choose another"))
        if rule.feedback is Feedback.PRIMAL_DUAL and rule in seen:
            faults.append(("rule", "one coordinator serves all of primal_dual; remove the other"))
        elif rule.feedback is not Feedback.PRIMAL_DUAL and (
            not rule.agent or issubclass(rule.agent, Agent)
        ):
            faults.append(("rule", 'must be "primal_dual", or a class derived from Coordinator'))
        faults += [("rule", message) for message in _class_faults(rule, scenario)]
        faults += [("parameters", text) for text in parameter_faults(rule, each.parameters, True)]
        seen += [each.name, rule]
        if not any(place[:2] == ("coordinators", i) for place, _ in document.faults):
            for key, message in faults:
                document.fault(("coordinators", i, key), message)

"""Check users' agents and coordinators, and what a scenario asks of them."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

from agents.agent import Agent, Coordinator, signal_lengths
from agents.rules import Feedback, Rule, declared
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.equipment_names import Names
from cosim.scenario.traits import COMPILED, REST, refusals
from feeders.errors import InputError, unknown
from feeders.io.document import Document

# A signal becomes a variable of the trace, and a file of an export.
_TAKEN = re.compile(
    r"time|node|inverter|branch(_.*)?|agent|battery|voltage(_m(in|ax))?|q_kvar|p_kw|stored_kwh"
    r"|summary|events|actions|extremes|inverters|devices|branches|links"
)
_NUMBER = "a number"


def parameter_faults(rule: Rule, given: Any, is_single: bool = False) -> Iterator[str]:
    """`is_single`: each parameter must have one value."""
    defaults, source = {k: slot.default for k, slot in rule.keys.items()}, "its `settings`"
    if rule.agent:
        defaults, source = rule.agent.defaults, f"{rule.agent.__name__}.defaults"
    has_names = rule.agent or (rule.own.slots and not rule.is_built_in)
    if has_names and isinstance(given, tuple) and (given or rule.agent):
        example = next(iter(defaults), "gain")
        yield f"those of {rule.name!r} are given by name, such as {{ {example} = 1 }}"
    elif isinstance(given, dict) and not has_names:
        yield f"must be a list of numbers, since the rule {rule.name!r} has no names for them"
    elif isinstance(given, dict):
        for key, value in given.items():
            if key not in defaults:
                yield f"{unknown('parameter', key, defaults)} (see {source})"
            elif is_single and isinstance(value, list | dict):
                yield f"{key} must be one value here"
            elif (wanted := _sort_of(defaults[key])) not in (None, _sort_of(value) or _NUMBER):
                yield f"{key} must be {wanted}, like its default, and not {value!r}"


def _sort_of(value: Any) -> str | None:
    sorts = ((bool, "true or false"), (str, "text"), (Real, _NUMBER))
    return next((words for kind, words in sorts if isinstance(value, kind)), None)


def _class_faults(rule: Rule) -> Iterator[str]:
    if not (kind := rule.agent):
        return
    if kind.on_turn is Coordinator.on_turn and kind.live is Coordinator.live:
        yield f"{kind.__name__} would do nothing; give it a method called on_turn, or live"
    if not isinstance(kind.signals, tuple | list | Mapping) or not all(
        isinstance(length, Integral) and int(length) > 0 for length in signal_lengths(kind).values()
    ):
        yield (
            f'{kind.__name__}.signals must be a tuple of names, such as ("price",), or give '
            'their lengths, as {"prices": 3}'
        )
        return
    for signal in kind.signals:
        if not re.fullmatch(r"[a-z]\w*", str(signal), re.ASCII) or _TAKEN.fullmatch(signal):
            yield f"{signal!r} cannot name a signal; choose a plain word that results do not use"


def check_agents(
    document: Document, scenario: Scenario, rules: Collection[Rule], names: Names
) -> None:
    for i, group in enumerate(scenario.inverters):
        if any(place == ("inverters", i, "rule") for place, _ in document.faults):
            continue
        rule = declared(group.chosen_rule or "pgd")
        for message in parameter_faults(rule, group.parameters):
            document.fault(("inverters", i, "parameters"), message)
        for message in _class_faults(rule):
            document.fault(("inverters", i, "rule"), message)
        if rule.agent and not issubclass(rule.agent, Agent):
            message = f"{rule.name!r} has no terminal; list it under [[coordinators]]"
            document.fault(("inverters", i, "rule"), message)
    if scenario.grid.update == "rest":
        for message in refusals(rules, REST, 'use "periodic"'):
            document.fault(("grid", "update"), message)
    if scenario.run.engine == "compiled":
        for message in refusals(rules, COMPILED, 'use engine = "simpy"'):
            document.fault(("run", "engine"), message)
    _check_coordinators(document, scenario, names)
    if not document.faults:
        lengths = {pair for rule in rules for pair in signal_lengths(rule.agent).items()}
        for name, length in sorted(lengths):
            if dict(lengths)[name] != length or (length > 1 and f"{name}_entry" in dict(lengths)):
                message = f"the agents' signals clash over {name!r}; rename one of them"
                document.fault(("inverters",), message)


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
        faults += [("rule", message) for message in _class_faults(rule)]
        faults += [("parameters", text) for text in parameter_faults(rule, each.parameters, True)]
        seen += [each.name, rule]
        if not any(place[:2] == ("coordinators", i) for place, _ in document.faults):
            for key, message in faults:
                document.fault(("coordinators", i, key), message)

"""Call a user's rule from Python, and say what is wrong when it gives no kvar."""

import math
import reprlib
import traceback
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import agents
from agents.parts.controller import ROOM, Controller, Law
from agents.rules import RULES
from agents.rules.own import Own
from cosim.errors import RuleError, RuleNote
from cosim.scenario.setup.fleet import Unit

_OURS = (Path(__file__).parent, Path(agents.__file__).parent)


def law_of(unit: Unit) -> Law:
    """A user's is looked up at each turn, so that registering it anew takes effect."""
    return unit.declaration.decide if unit.declaration.is_built_in else partial(_ask, unit)


def _ask(unit: Unit, voltage_pu: float, controller: Controller) -> float:
    rule = RULES[unit.rule]
    law = getattr(rule.law, "py_func", rule.law)  # under any `numba.njit`
    try:
        own = (rule.own(controller),) if rule.own.slots else ()
        answer = law(voltage_pu, controller, *own)
    except Exception as error:
        error.add_note(RuleNote(f"{culprit(unit, voltage_pu)} raised {described(error)}"))
        raise
    q_kvar = answer if type(answer) is float else obey(answer, controller)
    if not math.isfinite(q_kvar):
        raise RuleError(
            f"{culprit(unit, voltage_pu)} returned {' '.join(reprlib.repr(answer).split())}, "
            "which is not a finite number; have it return its kvar as one real number, "
            "or a tuple of its kvar and the most kW"
        )
    return q_kvar


def culprit(unit: Unit, voltage_pu: float) -> str:
    return f"the rule {unit.rule!r} of inverter {unit.name}, given {voltage_pu:.4f} pu,"


def obey(answer: Any, controller: Controller) -> float:
    """A rule's kvar. If it gives the most kW too, that becomes the controller's cap."""
    if isinstance(answer, tuple) and len(answer) == 2:
        return curtailed(as_number(answer[0]), as_number(answer[1]), controller)
    return as_number(answer)


def curtailed(q_kvar: float, p_kw: float, controller: Controller) -> float:
    if not (math.isfinite(q_kvar) and p_kw == p_kw):
        return math.nan
    controller.cap_kw = min(controller.cap_kw, max(p_kw, 0.0))
    return q_kvar


def as_number(answer: Any) -> float:
    """NaN unless it is a real number, or an array that holds just one."""
    with suppress(TypeError, ValueError, OverflowError, RuntimeError):
        value = answer.item() if hasattr(answer, "item") else answer
        if not isinstance(value, str | bytes):
            return float(value)
    return math.nan


def described(error: Exception, kind: str = "rule") -> str:
    places = [  # code that was sent to a worker has lost its file's name, but its globals have not
        (Path(frame.f_globals.get("__file__") or frame.f_code.co_filename), line)
        for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    places = [(file, line) for file, line in places[1:] if file.parent not in _OURS]
    own = [f" in {file.name}, line {line}" for file, line in places if file == places[0][0]]
    place = own[-1] if own else ""
    is_call = kind == "rule" and not own
    call = "it must take (voltage_pu, inverter), and then `own` if it has settings or memory"
    remedy = call if is_call else f"mend the {kind}"
    if isinstance(error, IndexError) and kind == "rule":
        remedy += f" (`memory` and `parameters` end at index {ROOM - 1})"
    if isinstance(error, AttributeError) and isinstance(error.obj, Own):
        remedy += f" (its settings and memory are {', '.join(error.obj.slots)})"
    return f"{type(error).__name__}{f' ({error})' if str(error) else ''}{place}; {remedy}"

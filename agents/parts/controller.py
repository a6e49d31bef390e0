"""The part that decides. It is all that a rule sees of its inverter."""

from collections.abc import Callable, MutableSequence, Sequence
from dataclasses import dataclass

from agents.parts.curves import MOST_POINTS
from agents.records import power, several
from agents.ticks import NEVER

ROOM = 8


@dataclass(slots=True)
class Controller:
    """docs/reference/python.md lists the fields that users' rules may read."""

    q_kvar: float = power()
    """Its last decision, which the output may not have reached yet."""
    cap_kw: float = power()
    limit_kvar: float = power()
    mu: float = 0.0
    cost: float = 0.0
    v_ref: float = 1.0
    rule: int = 0
    """Its `number`."""
    is_timed: bool = False
    """Whether it needs the time and the sun, which the paper's rules do without."""
    memory: MutableSequence[float] = several(ROOM)
    parameters: MutableSequence[float] = several(ROOM)
    """These two are the rule's own, and it may have names for them: see agents/rules/own.py."""
    kva: float = power()
    rated_kw: float = power()
    available_kw: float = power()
    elapsed_s: float = 0.0
    decided_at: int = NEVER
    address: int = 0
    """Of a user's rule, in the compiled engine."""
    points: int = 0
    curve: Sequence[float] = several(2 * MOST_POINTS)
    """Of Q, against the voltage or the power."""


Law = Callable[[float, Controller], float]
"""From the measured voltage to the next kvar."""

"""All that the rest of the program knows of a rule. `@rule(...)` declares it, above its law."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any, TypeVar

from agents.parts.controller import Controller, Law
from agents.rules.own import Own, Slot
from agents.streams import stream_key

F = TypeVar("F", bound=Callable[..., float])


class Feedback(Enum):
    """How a rule's Q answers its voltage. Proofs, margins and the search for rest rely on it.

    Each but UNKNOWN stands for one exact law. A rule that only resembles that law is UNKNOWN.
    """

    UNKNOWN = auto()
    """Nothing is predicted, and its rest is found by calling its law."""
    OFF = auto()
    """Q is always zero."""
    OPEN_LOOP = auto()
    """Q does not depend on the voltage."""
    CURVE = auto()
    """Q follows the `volt_var` curve, with the lag of `response_time`."""
    SLOPE = auto()
    """q ← S(−μ·(v − v_ref²))."""
    INTEGRATOR = auto()
    """q ← S(q − μ·(v − v_ref²))."""
    MOMENTUM = auto()
    """The integrator, with Nesterov's momentum."""
    RESTARTING = auto()
    """The same, but it drops its momentum when it sees fit."""
    DAMPED = auto()
    """The integrator, with a constant momentum."""
    DUAL_ASCENT = auto()
    """An integrator of the violations of a range, whose excess its neighbours take on."""
    PRIMAL_DUAL = auto()
    """The same integrator in a coordinator, which turns it into prices."""


WITHOUT_STEP = frozenset({Feedback.OFF, Feedback.OPEN_LOOP, Feedback.CURVE})
STATIC = WITHOUT_STEP | {Feedback.SLOPE}
"""Each voltage has its own Q."""
ACCELERATED = frozenset({Feedback.MOMENTUM, Feedback.RESTARTING, Feedback.DAMPED})
INTEGRATING = ACCELERATED | {Feedback.INTEGRATOR}
"""Q moves for as long as the voltage is off its reference."""
TALKING = frozenset({Feedback.DUAL_ASCENT, Feedback.PRIMAL_DUAL})


@dataclass(frozen=True, eq=False)
class Rule:
    name: str
    law: Callable[..., float]
    feedback: Feedback = Feedback.UNKNOWN
    own: type[Own] = Own
    """If it has any slots, the law gets a view of them as its third argument."""
    copyable: bool = False
    """Whether all that it remembers is in its memory, so that it may be run again unasked."""
    compiles: bool | None = None
    """Whether Numba can compile it. None: that is tried only if the scenario asks for it."""
    forgets: bool = False
    """Whether two runs that start apart come together, under the same profiles."""
    rests: bool | None = None
    """Whether its turns lead to a rest. None: only as long as it writes nothing to memory."""
    is_scaled: bool = False
    """Whether each inverter's μ is divided by its own Xₙₙ."""
    is_standard: bool = False
    """Whether it comes with the limits, the trips and the response time of IEEE 1547."""
    is_external: bool = False
    """Whether `Simulation.command` decides for it."""
    follows_power: bool = False
    """Whether it ties Q to P, so that both give way at the rating."""
    needs: tuple[str, ...] = ()
    """The keys of `Standard` that a scenario must give."""
    defaults: Mapping[str, object] = field(default_factory=dict)
    """For the other keys of `Standard` that it uses."""
    defaults_in_category_a: Mapping[str, object] = field(default_factory=dict)
    reads: tuple[str, ...] = ()
    """Keys of a group that it uses, and that neither `own` nor `Standard` holds."""
    agent: Any = None
    """A user's class, whose instances decide in place of the law."""
    given: Mapping[str, Any] | None = None
    """Of a user's rule: the other arguments of `register_rule`."""

    @cached_property
    def number(self) -> int:
        """The same in every process, in whichever order users' rules are registered."""
        if self.is_built_in:
            return list(BUILT_IN).index(self.name)
        return len(BUILT_IN) + int(stream_key(0, self.name, "rule")) // 4

    @cached_property
    def decide(self) -> Law:
        law, own = self.law, self.own

        def with_own(voltage_pu: float, controller: Controller) -> float:
            return law(voltage_pu, controller, own(controller))

        with_own.__qualname__ += self.name
        return with_own if own.slots else law

    @property
    def is_built_in(self) -> bool:
        return self.given is None

    @property
    def keys(self) -> dict[str, Slot]:
        """Its own settings. A user's are given under `parameters`."""
        return {name: slot for name, slot in self.own.slots.items() if slot.key}

    @property
    def talks(self) -> bool:
        """Whether it is a built-in rule that exchanges messages."""
        return self.feedback in TALKING

    @property
    def has_links(self) -> bool:
        return self.talks or self.agent is not None

    def uses(self, key: str) -> bool:
        return key in (*self.needs, *self.defaults, *self.reads, *self.keys)

    @property
    def is_known(self) -> bool:
        return self.feedback is not Feedback.UNKNOWN

    @property
    def takes_step(self) -> bool:
        return self.feedback not in WITHOUT_STEP

    @property
    def is_proximal(self) -> bool:
        """Whether it rests where the paper's problem says, and needs no clock and no sun."""
        is_papers = self.feedback in INTEGRATING or self.feedback in (Feedback.OFF, Feedback.SLOPE)
        return is_papers and not self.is_standard


BUILT_IN: dict[str, Rule] = {}


def rule(name: str, feedback: Feedback = Feedback.UNKNOWN, **traits: Any) -> Callable[[F], F]:
    """Declare a built-in rule; `traits` are the other fields of `Rule`. The law stays as it is."""

    def declare(law: F) -> F:
        if name in BUILT_IN:
            raise ValueError(f"the rule {name!r} is declared twice; rename one")
        traits.setdefault("copyable", True)
        BUILT_IN[name] = Rule(name, law, feedback, compiles=True, **traits)
        return law

    return declare

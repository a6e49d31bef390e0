"""The classes from which users derive their own controllers, as the manual describes."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import simpy
from numpy.typing import ArrayLike

from agents.environment import Life


class Message(NamedTuple):
    sender: str
    content: Any
    sent_s: float


class Coordinator:
    """An agent with no terminal, which knows only what it is sent.

    Write `on_turn`, or for more freedom `live`. Keep any state in attributes.
    """

    defaults: ClassVar[Mapping[str, Any]] = {}
    """Its parameters, with the values that hold unless the scenario gives others."""
    signals: ClassVar[tuple[str, ...] | Mapping[str, int]] = ()
    """The names that it may `record`; or each with its length, where some are vectors."""

    name: str
    parameters: dict[str, Any]
    random: np.random.Generator
    _host: Any

    def start(self) -> None:
        """Called once, before its life begins."""

    def on_turn(self) -> None:
        """Called at each turn of its clock."""

    def live(self) -> Life:
        """Its SimPy process. An agent that replaces this one cannot be forked."""
        while True:
            yield self.turn()
            self._host.call("on_turn")
            self.inbox()

    @property
    def now(self) -> float:
        """In seconds."""
        return float(self._host.env.now)

    def turn(self) -> simpy.Event:
        """To yield: its next turn."""
        return self._host.next_turn()

    def sleep(self, seconds: float) -> simpy.Event:
        """To yield: this much later, after any solve of that instant."""
        return self._host.sleep(seconds)

    def message(self) -> simpy.Event:
        """To yield: as soon as its inbox holds a message."""
        return self._host.next_message()

    @property
    def neighbours(self) -> tuple[str, ...]:
        """The agents to which it has a link, cut or not."""
        return tuple(self._host.outgoing)

    def send(self, content: Any, to: str | None = None) -> None:
        """Send a copy of any value to one neighbour, or to each."""
        self._host.send(content, to)

    def inbox(self) -> list[Message]:
        """Take all the messages that have arrived, in the order of their arrival."""
        return list(self._host.take_messages())

    @property
    def heard(self) -> dict[str, Any]:
        """By sender, the content of the newest message that has arrived."""
        return dict(self._host.newest_contents())

    def record(self, **signals: ArrayLike) -> None:
        """The trace shows these values from the next solve on."""
        self._host.record(signals)


class Agent(Coordinator):
    """The controller of one inverter. A three-phase unit has one, and its powers are totals."""

    by_phase: ClassVar[bool] = False
    """If true, each phase of a three-phase unit has a sensor of its own, for `read_phases`."""

    def read(self) -> float | None:
        """Its sensor's voltage in pu: the turn's own reading, or a new one, which may be lost."""
        return self._host.read() or None

    def read_phases(self) -> np.ndarray | None:
        """Likewise for each phase, in the order of `phases`. `read` gives their mean."""
        if not self.by_phase:
            raise ValueError("read_phases() needs a sensor on each; give the class by_phase = True")
        return readings if (readings := self._host.read_phases()).all() else None

    @property
    def phases(self) -> tuple[str, ...]:
        """The names of its inverters, one for each phase."""
        return tuple(self._host.phase_names)

    @property
    def phase_kvar(self) -> np.ndarray:
        """`q_kvar`, for each phase."""
        return np.array(self._host.by_phase("q_kvar"))

    def set(self, *, q_kvar: ArrayLike | None = None, p_kw: ArrayLike | None = None) -> None:
        """Command the inverter. The sun and the rating limit both, and each holds until changed.

        Each is a total, or a value for each phase. A battery charges at a negative `p_kw`.
        """
        self._host.command(q_kvar, p_kw)

    @property
    def q_kvar(self) -> float:
        """Its last command, within its limit."""
        return float(self._host.total("q_kvar"))

    @property
    def p_kw(self) -> float:
        """What it delivered in the last solve."""
        return float(self._host.solved("p_kw"))

    @property
    def limit_kvar(self) -> float:
        return float(self._host.solved("limit_kvar"))

    @property
    def available_kw(self) -> float:
        """What the sun offers, or a battery's profile, or else the most that it can discharge."""
        return float(self._host.solved("available_kw"))

    @property
    def stored_kwh(self) -> float:
        """In its battery now, the reserve included; 0 if it has none."""
        return float(self._host.stored_kwh())

    @property
    def kwh(self) -> float:
        """Its battery's capacity; 0 if it has none."""
        return float(self._host.capacity_kwh())

    @property
    def kva(self) -> float:
        return float(self._host.total("kva"))

    @property
    def mu(self) -> float:
        """What the group's `step` comes to, in kvar per unit of squared voltage."""
        return float(self._host.total("mu"))


def signal_lengths(kind: type[Coordinator] | None) -> Mapping[str, int]:
    signals = kind.signals if kind else ()
    return signals if isinstance(signals, Mapping) else dict.fromkeys(signals, 1)

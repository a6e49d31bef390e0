"""Integer time, and the order of what happens within one instant."""

from collections.abc import Iterable
from enum import IntEnum

import simpy
from simpy.events import EventPriority

TICKS_PER_SECOND = 360_000_000
"""Holds any whole number of microseconds exactly, and also thirds of a second and 60 Hz cycles."""


def to_ticks(seconds: float) -> int:
    return round(seconds * TICKS_PER_SECOND)


def to_seconds(ticks: int) -> float:
    return ticks / TICKS_PER_SECOND


class Order(IntEnum):
    """SimPy priorities. They come after its own two, so a plain timeout precedes them all."""

    EVENT = 2
    COMMIT = 3
    SOLVE = 4
    ARRIVE = 5
    ACT = 6
    SOLVE_AGAIN = 7


class Alarm(simpy.Event):
    """A timeout that has a place within its instant, and can be set again once it has rung."""

    def __init__(self, env: simpy.Environment, order: Order) -> None:
        super().__init__(env)
        # As SimPy's own Timeout does, it counts as triggered from the start.
        self._ok, self._value = True, None
        self._order = EventPriority(int(order))

    def at(self, tick: int) -> "Alarm":
        self.callbacks = []
        env = self.env
        env.schedule(self, self._order, tick - env.now)
        return self


class Turn(simpy.Event):
    """What an inverter waits for. Its value is the tick."""

    def __init__(self, env: simpy.Environment) -> None:
        super().__init__(env)
        self._ok, self.number = True, 0


class Timetabled(simpy.Environment):
    """An environment that also works through a timetable of turns.

    Clocks are known in advance, so their turns can be sorted in bulk. Sending each through
    SimPy's heap instead would cost more than all that an inverter does in it.
    """

    def follow(self, turns: Iterable[tuple[Turn, int, int]], until: int) -> None:
        """Run up to but not including `until`. The turns come at `Order.ACT` of their ticks."""
        queue, step, act = self._queue, self.step, int(Order.ACT)
        Alarm(self, Order.EVENT).at(until)  # so that the queue is never empty
        for turn, tick, number in turns:
            while queue[0][0] <= tick and queue[0] < (tick, act):
                step()
            self._now = turn._value = tick
            turn.number = number
            turn.callbacks.pop()(turn)
        self.run(until)

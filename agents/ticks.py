"""Integer time, and the order of what happens within one instant."""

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

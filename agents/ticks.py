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
    ACT = 5
    SOLVE_AGAIN = 6


class Wake(simpy.Event):
    """A timeout at a given tick that also has a place within that instant."""

    def __init__(self, env: simpy.Environment, tick: int, order: int) -> None:
        # As in SimPy's own Timeout, the base constructor is inlined for speed.
        self.env = env
        self.callbacks = []
        self._ok = True
        self._value = None
        env.schedule(self, EventPriority(order), tick - env.now)

"""A SimPy environment in seconds that keeps exact time, and a fixed order within each instant."""

from collections.abc import Callable, Generator
from enum import IntEnum
from typing import Any, NoReturn
from weakref import WeakSet

import simpy
from simpy.events import NORMAL, EventPriority

from agents.ticks import NEVER_AGAIN, to_seconds, to_ticks

Life = Generator[simpy.Event, Any, None]
"""What a process does, from its start."""


class Order(IntEnum):
    """What comes first within an instant, as SimPy priorities. Its own events have 0 and 1."""

    SCENARIO = -1
    EVENT = 2
    """Hooks, and devices' moves."""
    COMMIT = 3
    """All the changes so far take effect together."""
    SOLVE = 4
    ARRIVE = 5
    """Delayed commands and messages."""
    ACT = 6
    """Each inverter adds its number, so that they always act in one order."""
    HEAR = 10**6
    """A message that took no time arrives after all the inverters' turns."""
    COORDINATE = 2 * 10**6
    SOLVE_AGAIN = 10**7
    LAST = 10**8


class Alarm(simpy.Timeout):
    """A timeout that ends at an exact tick, and has a place within that instant."""

    def __init__(self, env: "Environment", tick: int, order: int) -> None:
        self.tick, self.priority = tick, EventPriority(int(order))
        super().__init__(env, 0)

    def set_again(self, tick: int) -> None:
        """For whoever it has just woken. This costs a third of what a new alarm does."""
        self.callbacks, delay, self.tick = [], tick - self.tick, tick
        simpy.Environment.schedule(self.env, self, self.priority, delay)


class Environment(simpy.Environment):
    """Its queue counts whole ticks, so that ten timeouts of 0.1 s end exactly with one of 1 s."""

    tick: Any = simpy.Environment.now
    """The present time, in ticks."""
    next_event: Any = simpy.Environment.step

    def __init__(self, tick: int = 0) -> None:
        super().__init__(tick)
        self.guests: set[simpy.Event] = set()
        """The live processes that users have started."""
        self.plain_events: WeakSet[simpy.Event] = WeakSet()
        """Those in the queue that are not the simulation's own alarms, and some that have been."""
        self.tend: Callable[[], None] = lambda: None
        """It may raise, to stop a user's process that never lets time pass."""
        self._end: Alarm | None = None

    @property
    def now(self) -> float:
        return to_seconds(self.tick)

    def peek(self) -> float:
        return to_seconds(self.next_tick())

    def next_tick(self) -> Any:
        """Of the next event; infinite if there is none."""
        return super().peek()

    def schedule(
        self, event: simpy.Event, priority: EventPriority = NORMAL, delay: float = 0
    ) -> None:
        if isinstance(event, Alarm):
            super().schedule(event, event.priority, event.tick - self.tick)
        else:
            ticks = to_ticks(min(float(delay), to_seconds(NEVER_AGAIN)))
            super().schedule(event, priority, ticks)
            self.plain_events.add(event)
            if event.triggered and not event.ok:
                _keep_its_error(event)

    def start(self, life: Life) -> simpy.Process:
        """One of the simulation's own processes."""
        process = simpy.Process(self, life)
        self.plain_events.discard(process.target)
        return process

    def process(self, generator: Life) -> simpy.Process:
        self.guests.add(guest := simpy.Process(self, generator))
        guest.callbacks.append(self.guests.discard)
        return guest

    @property
    def has_waiting_guests(self) -> bool:
        """Whether anything of a user's is still to happen."""
        return bool(self.guests) or any(event.callbacks for event in self.plain_events)

    def run_through(self, tick: int) -> None:
        """Do everything up to and including this tick, and stop there."""
        if (end := self._end) and end.processed:
            end.tick = self.tick
            end.set_again(tick)
        else:
            end = self._end = Alarm(self, tick, Order.LAST)
        while not end.processed:
            self.next_event()
            if self.guests:
                self.tend()

    def run(self, until: object = None) -> NoReturn:
        self.step()

    def step(self) -> NoReturn:
        raise RuntimeError(
            "env.run() and env.step() would leave the grid behind; use the Simulation's step or run"
        )


def _keep_its_error(failed: simpy.Event) -> None:
    """SimPy ends a run with a copy of an error that nobody handles. We raise the error itself."""
    error: Any = failed.value
    callbacks = failed.callbacks

    def before_the_waiters(_: simpy.Event) -> None:
        is_heard = len(callbacks) > 1 or not failed.defused
        if is_heard and not _can_be_copied(error):  # so it cannot be thrown into a process either
            raise error
        callbacks.append(after_the_waiters)

    def after_the_waiters(_: simpy.Event) -> None:
        if not failed.defused:
            raise error

    callbacks.insert(0, before_the_waiters)


def _can_be_copied(error: BaseException) -> bool:
    try:
        type(error)(*error.args)
    except Exception:
        return False
    return True

"""Frames, in which every reading sees all the last frame's actions and none of this one's.

docs/explanation/method.md has the argument. All times are in ticks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from agents.inverter import Hardware
from agents.parts.clock import Clock
from agents.ticks import to_ticks
from cosim.scenario.schema import GridSettings

_MILLISECOND = to_ticks(1e-3)


@dataclass(frozen=True)
class FramedClock(Clock):
    """To the engines it is a periodic clock, whose period is the frame."""

    start: int = 0
    """Of the first frame."""
    most_error: int = 0
    """What the plan allows for."""
    error: int = 0
    """How late this clock really is, which its inverter does not know."""
    hold: int = 0
    """The part of the actuator's delay in which it waits for the others to read."""


def is_framed(hardware: Hardware) -> bool:
    return isinstance(hardware.clock, FramedClock)


def hold_of(hardware: Hardware) -> int:
    return hardware.clock.hold if isinstance(hardware.clock, FramedClock) else 0


def with_clock(hardware: Hardware, clock: Clock) -> Hardware:
    """The new clock's hold takes the place of the old one's."""
    changed = replace(hardware, clock=clock)
    delay = hardware.actuation.delay - hold_of(hardware) + hold_of(changed)
    return replace(changed, actuation=replace(hardware.actuation, delay=delay))


class Solves(NamedTuple):
    """When the grid is solved, which decides what a reading can see."""

    period: int
    on_change: bool

    @classmethod
    def of(cls, grid: GridSettings) -> "Solves":
        return cls(to_ticks(grid.period), grid.update == "on_change")

    def horizon(self, turn: int, age: int) -> int:
        """A reading of this age, at this turn, sees just the actions before the tick returned."""
        if self.on_change:  # an instant's actions are solved after all its turns
            return turn - age + bool(age)
        return (turn - age) // self.period * self.period

    def frame_for(self, least: int) -> int:
        """A round length of at least this, and no shorter than the grid's period."""
        grain = min(self.period, _MILLISECOND) if self.on_change else self.period
        return max(-(-least // grain) * grain, self.period)


def plan_frames(
    fleet: Sequence[Hardware], solves: Solves, frame: int | None = None
) -> tuple[list[Hardware], int]:
    """The fleet with its framed clocks set, and the least frame that is safe for any errors.

    Each takes its turn as soon as its reading is sure to be from this frame. It then holds its
    decision back until the others' readings are sure to have been taken.
    """
    members = {i: h.clock for i, h in enumerate(fleet) if isinstance(h.clock, FramedClock)}
    if not members:
        return list(fleet), 0
    turns = {i: c.start + _oldest(fleet[i]) + c.most_error for i, c in members.items()}
    early = {i: turns[i] - clock.most_error for i, clock in members.items()}
    late = {i: turns[i] + clock.most_error for i, clock in members.items()}
    own = {i: fleet[i].actuation.delay - clock.hold for i, clock in members.items()}

    first_read = min(solves.horizon(early[i], _oldest(fleet[i])) for i in members)
    last_read = max(solves.horizon(late[i], fleet[i].sensing.delay) for i in members)
    holds = {i: max(last_read - early[i] - own[i], 0) for i in members}
    least = max(late[i] + own[i] + holds[i] for i in members) + 1 - first_read

    planned, period = list(fleet), frame or solves.frame_for(least)
    for i, clock in members.items():
        timed = replace(clock, period=period, offset=turns[i] + clock.error, hold=holds[i])
        planned[i] = with_clock(fleet[i], timed)
    return planned, least


def keeps_frames(fleet: Sequence[Hardware], solves: Solves) -> bool:
    """Judged by the times alone, whatever the clocks are called and however they were planned."""
    frame = fleet[0].clock.period
    if not all(h.clock.is_regular and h.clock.period == frame for h in fleet):
        return False
    if frame % solves.period and not solves.on_change:
        return False
    actions = [h.clock.offset + h.actuation.delay for h in fleet]
    first_read = min(solves.horizon(h.clock.offset, _oldest(h)) for h in fleet)
    last_read = max(solves.horizon(h.clock.offset, h.sensing.delay) for h in fleet)
    return last_read <= min(actions) and max(actions) < first_read + frame


def begin_in_one_frame(fleet: Sequence[Hardware], solves: Solves, tick: int) -> bool:
    """Whether inverters that start at this tick all make their first update in the same frame.

    A solution from before the tick may be dead, or not exist, and then gives no reading.
    """

    def first_frame(hardware: Hardware, age: int) -> int:
        return max(-((hardware.clock.offset - age - tick) // hardware.clock.period), 0)

    wait = 0 if solves.on_change else -tick % solves.period
    turns = {first_frame(h, 0) for h in fleet}
    readings = {first_frame(h, age + wait) for h in fleet for age in (h.sensing.delay, _oldest(h))}
    return len(turns) == len(readings) == 1


def can_miss_a_frame(before: Hardware, after: Hardware) -> bool:
    """A slower sensor has to wait for an older reading, and a quicker actuator drops commands."""
    return _oldest(after) > _oldest(before) or after.actuation.delay < before.actuation.delay


def _oldest(hardware: Hardware) -> int:
    return hardware.sensing.delay + hardware.sensing.delay_spread

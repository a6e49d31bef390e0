"""The clocks of a group."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from agents.clocks import OWN_CLOCKS, Clock
from agents.streams import Stream, stream_key
from agents.ticks import to_ticks
from cosim.scenario.schema import Group, RunSettings
from feeders.errors import InputError
from feeders.limits import MOST_OWN_TURNS
from feeders.model import natural_order


def paced(
    group: Group, run: RunSettings, leaders: Sequence[str], plain: Sequence[Clock]
) -> list[Clock]:
    """From each inverter's `plain` clock, which has only its numbers, to the group's kind."""
    turns = {leader: k for k, leader in enumerate(sorted(set(leaders), key=natural_order))}
    times = tuple(sorted(set(map(to_ticks, group.times)))) if group.times else None
    clocks = []
    for leader, clock in zip(leaders, plain, strict=True):
        period, offset = clock.period, clock.offset
        if group.offset == "random":
            offset = int(Stream(run.seed, leader, "offset")[0] * period)
        if group.clock == "round_robin":
            period, offset = period * len(turns), offset + turns[leader] * period
        elif group.clock in OWN_CLOCKS:
            times = tuple(_own_ticks(group.clock, leader, run))
        if times and len(times) > 1:
            period = (times[-1] - times[0]) // (len(times) - 1)
        clocks.append(
            replace(
                clock, period=period, offset=offset, poisson=group.clock == "poisson", times=times
            )
        )
    return clocks


def _own_ticks(clock: str, leader: str, run: RunSettings) -> Iterator[int]:
    rng, last = np.random.default_rng(stream_key(run.seed, leader, "clock")), -1
    for count, seconds in enumerate(OWN_CLOCKS[clock](leader, rng)):
        if isinstance(seconds, Real) and seconds > run.duration:
            return
        if not (isinstance(seconds, Real) and seconds >= 0 and to_ticks(float(seconds)) > last):
            raise InputError(
                f"{clock!r} gave {seconds!r} for {leader}; it must yield ascending seconds"
            )
        if count == MOST_OWN_TURNS:
            raise InputError(f"{clock!r} gives {leader} over {count:,} turns; slow it down")
        yield (last := to_ticks(float(seconds)))

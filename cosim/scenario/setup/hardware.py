"""From a scenario's keys to an inverter's clock, sensor and actuator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice, pairwise, takewhile
from typing import Any

import numpy as np

from agents.inverter import Hardware
from agents.parts.clock import OWN_CLOCKS, Clock
from agents.streams import first_draw, stream_key
from agents.ticks import to_ticks
from cosim.scenario.inverter_keys import HARDWARE_KEYS, Group
from cosim.scenario.schema import RunSettings
from cosim.scenario.setup.frames import FramedClock, hold_of
from feeders.errors import InputError
from feeders.limits import MOST_OWN_TURNS
from feeders.model import natural_order


def refitted(hardware: Hardware, given: Mapping[str, Any], reaction: int = 0) -> Hardware:
    """`reaction` is the reaction time so far, which is a part of the actuator's delay."""
    parts: dict[str, dict[str, Any]] = {part: {} for part in vars(hardware)}
    for key in given.keys() & HARDWARE_KEYS.keys():
        part, name = HARDWARE_KEYS[key].field.split(".")
        parts[part][name] = HARDWARE_KEYS[key].convert(given[key])
    hold = hold_of(hardware)
    delay = parts["actuation"].get("delay", hardware.actuation.delay - reaction - hold)
    reaction = to_ticks(given["reaction_time"]) if "reaction_time" in given else reaction
    parts["actuation"]["delay"] = delay + reaction + hold
    changed = {part: replace(getattr(hardware, part), **new) for part, new in parts.items() if new}
    return replace(hardware, **changed)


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
            offset = int(first_draw(run.seed, leader, "offset") * period)
        if group.clock == "round_robin":
            period, offset = period * len(turns), offset + turns[leader] * period
        elif group.clock in OWN_CLOCKS:
            times = _own_ticks(group.clock, leader, run, MOST_OWN_TURNS // len(leaders))
        if times and len(times) > 1:
            period = (times[-1] - times[0]) // (len(times) - 1)
        clocks.append(
            replace(
                clock, period=period, offset=offset, poisson=group.clock == "poisson", times=times
            )
        )
    return clocks


def framed(clock: Clock, most_error_s: float, seed: int, leader: str) -> FramedClock:
    """With its own error, which is drawn once. `plan_frames` sets its period and its offset."""
    most = to_ticks(most_error_s)
    error = round(most * (2 * first_draw(seed, leader, "clock_error") - 1))
    return FramedClock(**vars(clock), start=clock.offset, most_error=most, error=error)


def _own_ticks(clock: str, leader: str, run: RunSettings, most: int) -> tuple[int, ...]:
    rng = np.random.default_rng(stream_key(run.seed, leader, "clock"))
    try:
        seconds = takewhile(lambda time: not time > run.duration, OWN_CLOCKS[clock](leader, rng))
        ticks = tuple(to_ticks(float(time)) for time in islice(seconds, most + 1))
    except Exception as error:
        raise InputError(f"{clock!r} failed for {leader} with {error!r}; mend it") from None
    if any(a >= b for a, b in pairwise((-1, *ticks))):
        raise InputError(f"{clock!r} goes back for {leader}; it must yield ascending seconds")
    if len(ticks) > most:
        raise InputError(f"{clock!r} gives over {MOST_OWN_TURNS:,} turns in all; slow it down")
    return ticks

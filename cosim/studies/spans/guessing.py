"""Start a span from a guess: the last known state, moved on to a rest at a later time."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from agents.parts.clock import listed_times, wind
from agents.parts.sensor import COUNT, PERIOD
from cosim.engine import compiled_laws
from cosim.engine.base import Engine
from cosim.engine.rest.settler import Settler
from cosim.engine.rest.start import stop_timers
from cosim.engine.running import new_engine
from cosim.engine.state import State
from cosim.recording.metering.actions import FirstActions
from cosim.scenario.setup.resolved import Setup
from cosim.stability.steps import Steps
from feeders.flow.compiling import compiler


def guess(setup: Setup, steps: Steps, known: State, tick: int) -> Engine:
    """`tick` is later by whole windows. The laws see for themselves that a long time has passed."""
    core, times = known.core, listed_times([unit.hardware.clock for unit in setup.units])[0]
    _wind_past(core.fleet, np.array(times, dtype=np.int64), tick)
    if period := core.past.counts[PERIOD]:
        core.past.counts[COUNT] += (tick - known.tick) // period
    core.tally.excursions.terms["tick"] = tick
    later = replace(known, tick=tick, commands=known.commands[:0], waiting=[])
    stop_timers(engine := new_engine(setup, steps, later))
    Settler(engine).settle(tick, math.inf)
    stop_timers(engine)
    engine.adopt_rest()
    engine.recorder.journal.stage = engine.stage
    engine.recorder.journal.judge.skip(tick - known.tick)
    return engine


def lead_in(engine: Engine, tick: int) -> None:
    """Go to this tick, and keep no actions of the way."""
    journal = engine.recorder.journal
    most = engine.setup.scenario.record.actions * journal.actions.wants_more
    journal.actions.wants_more = False
    engine.advance(tick)
    journal.actions = FirstActions(most)


@compiler(*compiled_laws.MODULES, entry=True)
def _wind_past(fleet: np.ndarray, times: Any, tick: int) -> None:
    """Each turn's number picks its random draws, so none may be left out."""
    for i in range(len(fleet)):
        clock = fleet[i].clock
        if clock.next_tick <= tick and not (clock.jitter or clock.poisson or clock.times_end):
            wind(clock, times)  # its first gap may be one from before an event
            turns = max((tick - clock.next_tick) // clock.period, 0)
            clock.turn, clock.next_tick = clock.turn + turns, clock.next_tick + turns * clock.period
            clock.later_tick += turns * clock.period
        while clock.next_tick <= tick:
            wind(clock, times)

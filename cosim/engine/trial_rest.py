"""Where a paused run would come to rest under other commands."""

import math
from typing import Any, NamedTuple

import pandas as pd

from cosim.engine import commands, grid
from cosim.engine.base import Engine
from cosim.engine.readout import Readout
from cosim.engine.rest.settler import Settler
from cosim.engine.state import State
from cosim.scenario.setup.events import Cause


class TrialRest(NamedTuple):
    voltages: pd.Series
    q_kvar: pd.Series
    p_kw: pd.Series
    net_kw: pd.Series
    head_kva: complex
    loading_percent: pd.Series
    would_trip: tuple[str, ...]
    restless: tuple[str, ...]
    """The inverters and devices whose rest was not found."""


def rest_under(spare: Engine, state: State, q_kvar: Any, p_kw: Any) -> TrialRest:
    """`spare` is an engine that is never run, and that this overwrites."""
    spare.take_up(state)
    commands.tell(spare, q_kvar, p_kw)
    unrest = Settler(spare).settle(state.tick, math.inf)
    spare.core.pace[["is_counted", "is_guess"]] = 0, 0
    grid.keep(spare.bundle, state.tick, False)
    figures = (getattr(Readout(spare), key) for key in TrialRest._fields[:-2])
    would_trip, restless = (
        tuple(name for x in unrest if (x.cause is Cause.WOULD_TRIP) == trips for name in x.targets)
        for trips in (True, False)
    )
    return TrialRest._make((*figures, would_trip, restless))

"""Start a solve where the last two solutions point, and not at the last one."""

from typing import NamedTuple

import numpy as np

from feeders.flow.compiling import compiler
from feeders.model import Floats

_LARGEST_MOVE_PU = 0.01


class Trend(NamedTuple):
    """Vectors hold real and imaginary parts in turn."""

    solution: Floats
    """The one before the last."""
    move: Floats
    """The one that led to `solution`."""


def new_trend(unknowns: int) -> Trend:
    return Trend(np.zeros(2 * unknowns), np.zeros(2 * unknowns))


@compiler()
def extrapolate(trend: Trend, x: Floats, least_move_pu: float) -> None:
    """Repeat as much of the last move as it shared with the one before.

    That is all of it on a ramp, its opposite in a zigzag, and next to none after a jump.
    """
    solution, moves = trend.solution, trend.move
    shared = last = earlier = 0.0
    for i in range(len(x)):
        move = x[i] - solution[i]
        shared, last = shared + move * moves[i], last + move * move
        earlier += moves[i] * moves[i]
        solution[i], moves[i] = x[i], move
    if len(x) * least_move_pu**2 < last < len(x) * _LARGEST_MOVE_PU**2:
        share = shared / max(last, earlier)
        for i in range(len(x)):
            x[i] += share * moves[i]


@compiler()
def forget(trend: Trend, x: Floats) -> None:
    """The next solve is to start at `x` itself."""
    for i in range(len(x)):
        trend.solution[i], trend.move[i] = x[i], 0.0

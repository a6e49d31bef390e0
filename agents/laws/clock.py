"""When an inverter's next turn comes, and whether it takes it. Only compiled code calls these."""

import math
from typing import Any

import numpy as np

from agents.streams import uniform

NEVER_AGAIN = 2**62


def wind(clock: Any, times: np.ndarray) -> None:
    """Move on to the next turn, and plan the one after it, so that nothing waits for its draw."""
    clock.turn, clock.next_tick = clock.turn + 1, clock.later_tick
    later = clock.turn + 1
    if clock.times_end:
        place = clock.times_at + later
        clock.later_tick = times[place] if place < clock.times_end else NEVER_AGAIN
    elif later or clock.poisson:  # a Poisson clock also waits before its first turn
        gap = clock.period
        if clock.jitter or clock.poisson:
            draw = uniform(clock.interval, np.uint64(later))
            length = -math.log(1 - draw) if clock.poisson else 1 + clock.jitter * (2 * draw - 1)
            gap = max(int(min(gap * length, 2.0**60) + 0.5), 1)
        clock.later_tick += gap


def is_taken(clock: Any) -> bool:
    chance = clock.update_probability
    return bool(chance == 1 or uniform(clock.update, np.uint64(clock.turn)) < chance)

"""The turns of all the inverters' clocks, in order of time."""

import numpy as np

from agents.laws.clock import is_taken, wind
from cosim.engine import laws
from feeders.flow.compiling import compiler
from feeders.model import Integers

compiled = compiler(*laws.MODULES, entry=True)


@compiled
def start(clocks: np.ndarray, times: Integers) -> None:
    for i in range(len(clocks)):
        for _ in range(2):
            wind(clocks[i], times)
        clocks[i].due = clocks[i].next_tick


@compiled
def _fill(clocks: np.ndarray, times: Integers, end: int, table: Integers) -> int:
    """Returns how many columns it has used, which is all of them if it had to stop early."""
    count = 0
    for i in range(len(clocks)):
        clock = clocks[i]
        while clock.next_tick < end and count < table.shape[1]:
            if is_taken(clock):
                table[0, count], table[1, count], table[2, count] = clock.next_tick, clock.turn, i
                count += 1
            wind(clock, times)
    return count


def turns_before(clocks: np.ndarray, times: Integers, end: int) -> Integers:
    """Rows of ticks, turn numbers and inverters. The clocks are wound on past them."""
    parts, room = [], 4 * len(clocks) + 10_000
    while True:
        table = np.empty((3, room), dtype=np.int64)
        parts.append(table[:, : _fill(clocks, times, end, table)])
        if parts[-1].shape[1] < room:
            turns = np.concatenate(parts, axis=1)
            return turns.take(np.argsort(turns[0]), axis=1)

"""The course of a run since its last change, in memory that does not grow with its length."""

from typing import NamedTuple

import numpy as np

from feeders.flow import pairs
from feeders.flow.compiling import compiler
from feeders.model import Floats, Integers

compiled = compiler()

_VALUES = 1_500_000
_FEWEST_BLOCKS, _MOST_BLOCKS = 64, 16_384
_PROBE_LENGTH = 2**17
_COUNTS = np.dtype([(name, np.int64) for name in ("solves", "block_size", "last_tick", "focus")])


class History(NamedTuple):
    """Every node's voltage and every inverter's q, as the low and high of blocks of solves.

    Blocks start one solve long, and merge in pairs whenever there is no room for another. What
    happens within them survives in the probe: one fixed mix of the voltages, solve by solve.
    A settling time can be late by one block, which is at most 1/32 of the stretch.
    """

    counts: np.ndarray
    low: Floats
    high: Floats
    ticks: Integers
    mix: Floats
    probe: Floats
    drive: Floats
    """Like the probe, but of the profiles."""
    probe_ticks: Integers
    close_up: Floats
    """Like the probe, but of the one node in `focus`, where a small oscillation is not diluted."""

    @property
    def nodes(self) -> int:
        return len(self.mix)

    @property
    def solves(self) -> int:
        return int(self.counts["solves"][0])

    @property
    def block_size(self) -> int:
        return int(self.counts["block_size"][0])

    @property
    def last_tick(self) -> int:
        return int(self.counts["last_tick"][0])

    def restart(self) -> None:
        self.counts[["solves", "block_size", "last_tick"]] = (0, 1, 0)

    def blocks(self) -> tuple[Floats, Floats, Floats]:
        """The first tick of each block, and its lows and highs."""
        count = -(-self.solves // self.block_size)
        high = self.low if self.block_size == 1 else self.high
        return self.ticks[:count].astype(float), self.low[:count], high[:count]

    def recent(self, most: int = _PROBE_LENGTH) -> tuple[Floats, Floats, Floats]:
        """Ticks, probe and drive of the most recent solves."""
        order = self.latest(most)
        return self.probe_ticks[order].astype(float), self.probe[order], self.drive[order]

    def latest(self, most: int = _PROBE_LENGTH) -> slice | Integers:
        end = self.solves % _PROBE_LENGTH
        start = end - min(most, _PROBE_LENGTH, self.solves)
        return slice(start, end) if start >= 0 else np.arange(start, end)


def new_history(nodes: int, inverters: int) -> History:
    width = nodes + inverters
    capacity = min(max(_VALUES // width, _FEWEST_BLOCKS), _MOST_BLOCKS) // 2 * 2
    return History(
        np.array([(0, 1, 0, 0)], _COUNTS),
        np.zeros((capacity, width)),
        np.zeros((capacity, width)),
        np.zeros(capacity, dtype=np.int64),
        # Unequal weights, so that three phases swinging against each other do not cancel.
        np.random.default_rng(0).exponential(size=nodes) / nodes,
        np.zeros(_PROBE_LENGTH),
        np.zeros(_PROBE_LENGTH),
        np.zeros(_PROBE_LENGTH, dtype=np.int64),
        np.zeros(_PROBE_LENGTH),
    )


@compiled
def _merge(history: History) -> None:
    """While blocks are one solve long, only `low` is written."""
    low, high, counts = history.low, history.high, history.counts[0]
    old_high = low if counts.block_size == 1 else high
    for block in range(len(history.ticks) // 2):
        history.ticks[block] = history.ticks[2 * block]
        for i in range(low.shape[1]):
            high[block, i] = max(old_high[2 * block, i], old_high[2 * block + 1, i])
            low[block, i] = min(low[2 * block, i], low[2 * block + 1, i])
    counts.block_size *= 2


@compiled
def _widen(low: Floats, high: Floats, values: Floats, size: int, within: int) -> None:
    if within:
        for i in range(len(values)):
            low[i] = values[i] if values[i] < low[i] else low[i]
            high[i] = values[i] if values[i] > high[i] else high[i]
        return
    for i in range(len(values)):
        low[i] = values[i]
    for i in range(len(values) if size > 1 else 0):
        high[i] = values[i]


@compiler(pairs, entry=True)
def remember(history: History, tick: int, voltage_pu: Floats, q_kvar: Floats, drive: float) -> None:
    counts, nodes = history.counts[0], len(voltage_pu)
    if counts.solves == counts.block_size * len(history.ticks):
        _merge(history)
    size = counts.block_size
    block, within = divmod(counts.solves, size)
    if not within:
        history.ticks[block] = tick
    _widen(history.low[block], history.high[block], voltage_pu, size, within)
    _widen(history.low[block, nodes:], history.high[block, nodes:], q_kvar, size, within)
    probe, place = pairs.dot(history.mix, voltage_pu), counts.solves % _PROBE_LENGTH
    history.probe[place], history.drive[place], history.probe_ticks[place] = probe, drive, tick
    history.close_up[place] = voltage_pu[counts.focus]
    counts.solves += 1
    counts.last_tick = tick

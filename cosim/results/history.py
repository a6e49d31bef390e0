"""The course of a run since its last change, in memory that does not grow with its length."""

import numpy as np

from feeders.model import Floats

_VALUES = 1_500_000
_FEWEST_BLOCKS, _MOST_BLOCKS = 64, 16_384
_PROBE_LENGTH = 2**17


class History:
    """Every node's voltage and every inverter's q, as the low, high and sum of blocks of solves.

    Blocks start one solve long, and merge in pairs whenever there is no room for another. What
    happens within them survives in the probe: one fixed mix of the voltages, solve by solve.
    """

    def __init__(self, nodes: int, inverters: int) -> None:
        self.nodes = nodes
        width = nodes + inverters
        capacity = min(max(_VALUES // width, _FEWEST_BLOCKS), _MOST_BLOCKS) // 2 * 2
        self._low, self._high, self._sum = (np.empty((capacity, width)) for _ in range(3))
        self._ticks = np.empty(capacity, dtype=np.int64)
        self._probe = np.empty(_PROBE_LENGTH)
        self._probe_ticks = np.empty(_PROBE_LENGTH, dtype=np.int64)
        # Unequal weights, so that three phases swinging against each other do not cancel.
        self._mix = np.random.default_rng(0).exponential(size=nodes) / nodes
        self.last = np.zeros(width)
        self.restart()

    def restart(self) -> None:
        self.solves = 0
        self.block_size = 1
        self.last_tick = 0

    def add(self, tick: int, voltage_pu: Floats, q_kvar: Floats) -> None:
        if self.solves == self.block_size * len(self._ticks):
            self._merge()
        row = self.last
        row[: self.nodes], row[self.nodes :] = voltage_pu, q_kvar
        block, within = divmod(self.solves, self.block_size)
        if within:
            np.minimum(self._low[block], row, out=self._low[block])
            np.maximum(self._high[block], row, out=self._high[block])
            self._sum[block] += row
        else:
            self._low[block] = self._high[block] = self._sum[block] = row
            self._ticks[block] = tick
        place = self.solves % _PROBE_LENGTH
        self._probe[place], self._probe_ticks[place] = self._mix.dot(voltage_pu), tick
        self.solves += 1
        self.last_tick = tick

    def blocks(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The first tick of each block, and its low, high and mean."""
        count = -(-self.solves // self.block_size)
        sizes = np.minimum(self.solves - self.block_size * np.arange(count), self.block_size)
        mean = self._sum[:count] if self.block_size == 1 else self._sum[:count] / sizes[:, None]
        return self._ticks[:count].astype(float), self._low[:count], self._high[:count], mean

    def probe(self) -> tuple[Floats, Floats]:
        """Ticks and values of the most recent solves."""
        order = np.arange(max(self.solves - _PROBE_LENGTH, 0), self.solves) % _PROBE_LENGTH
        return self._probe_ticks[order].astype(float), self._probe[order]

    def _merge(self) -> None:
        half = len(self._ticks) // 2
        for table, join in ((self._low, np.minimum), (self._high, np.maximum), (self._sum, np.add)):
            table[:half] = join(table[::2], table[1::2])
        self._ticks[:half] = self._ticks[::2].copy()
        self.block_size *= 2

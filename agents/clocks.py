"""When an inverter wakes. All times are in ticks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, count, pairwise
from typing import Any

import numpy as np

from agents.streams import stream_key, uniform


@dataclass(frozen=True)
class Clock:
    period: int
    """The mean time between turns."""
    offset: int = 0
    jitter: float = 0.0
    poisson: bool = False
    times: tuple[int, ...] | None = None
    """Ascending; replaces the period."""
    update_probability: float = 1.0

    @property
    def is_regular(self) -> bool:
        return not (self.jitter or self.poisson) and self.times is None

    @property
    def shortest_gap(self) -> int:
        if self.times is not None:
            return min((b - a for a, b in pairwise(self.times)), default=self.period)
        return 1 if self.poisson else max(round(self.period * (1 - self.jitter)), 1)

    def first_tick(self, seed: int, name: str) -> int | None:
        if not self.poisson and self.times is None:
            return self.offset
        ticks = next(self._ticks(stream_key(seed, name, "interval"), 1))
        return int(ticks[0]) if len(ticks) else None

    def turns(self, seed: int, name: str, within: range, block: int) -> Iterable[tuple[int, int]]:
        """The number and tick of each turn that is taken, worked out `block` at a time."""
        return chain.from_iterable(self._taken(seed, name, within, block))

    def _taken(self, seed: int, name: str, within: range, block: int) -> Iterator[Iterable[Any]]:
        key, turn = stream_key(seed, name, "update"), 0
        for ticks in self._ticks(stream_key(seed, name, "interval"), block):
            turns = np.arange(turn, turn + len(ticks), dtype=np.uint64)
            taken = (ticks >= within.start) & (ticks < within.stop)
            if self.update_probability < 1:
                taken &= uniform(key, turns) < self.update_probability
            yield zip(turns[taken].tolist(), ticks[taken].tolist(), strict=True)
            turn += len(ticks)
            if not len(ticks) or ticks[-1] >= within.stop:
                return

    def _ticks(self, key: np.uint64, block: int) -> Iterator[np.ndarray]:
        if self.times is not None:
            yield self.offset + np.array(self.times, dtype=np.int64)
            return
        block = min(block, 2**56 // self.period + 1)  # so that the ticks cannot overflow
        tick = self.offset
        for turn in count(0, block):
            gaps = np.full(block, self.period)
            if not self.is_regular:
                draws = uniform(key, np.arange(turn, turn + block, dtype=np.uint64))
                gaps = interval(self.period, self.jitter, self.poisson, draws).astype(np.int64)
            ticks = tick + np.cumsum(gaps)
            # A Poisson clock waits before each turn, and the others after it.
            yield ticks if self.poisson else ticks - gaps
            tick = int(ticks[-1])


def interval(period: int, jitter: float, poisson: bool, draw: Any) -> Any:
    """Whole ticks between turns, from a uniform draw or an array of them."""
    length = -np.log(1 - draw) if poisson else 1 + jitter * (2 * draw - 1)
    return np.maximum(np.rint(np.minimum(period * length, 2.0**60)), 1.0)

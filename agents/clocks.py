"""When an inverter wakes. All times are in ticks."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from agents.streams import Stream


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

    def turns(self, seed: int, name: str, end: int) -> Iterable[tuple[int, int]]:
        """The number and tick of each turn that is taken, up to and including `end`."""
        turns = enumerate(self._ticks(seed, name, end))
        if self.update_probability == 1:
            return turns
        draws = Stream(seed, name, "update")
        return (turn for turn in turns if draws[turn[0]] < self.update_probability)

    def _ticks(self, seed: int, name: str, end: int) -> Iterable[int]:
        if self.times is not None:
            return [self.offset + time for time in self.times if self.offset + time <= end]
        if self.is_regular:
            return range(self.offset, end + 1, self.period)
        return self._irregular(Stream(seed, name, "interval"), end)

    def _irregular(self, draws: Stream, end: int) -> Iterator[int]:
        tick, turn = self.offset, 0
        if self.poisson:
            tick, turn = tick + interval(self.period, 0.0, True, draws[0]), 1
        while tick <= end:
            yield tick
            tick += interval(self.period, self.jitter, self.poisson, draws[turn])
            turn += 1


def interval(period: int, jitter: float, poisson: bool, draw: float) -> int:
    """The ticks until the next turn, from one uniform draw."""
    length = -math.log(1 - draw) if poisson else 1 + jitter * (2 * draw - 1)
    return max(round(period * length), 1)

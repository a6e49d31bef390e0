"""The first size at which a plant breaks each of some limits, on the way up from nothing.

A larger plant need not be worse, since the rise of voltage can turn into a fall. So the sizes are
walked through from below, and not bisected from above.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from feeders.model import Floats

PRECISION = 0.002
_LEAST_KW, _PROBE_KW = 0.005, 1.0
_LEAST_GROWTH, _MOST_GROWTH = 1.05, 2.0
_ROUGHLY = 0.1  # for a collapse that does not bind
_INTERPOLATIONS = 5
MOVE = "move"
"""Not a limit: a tap or a capacitor would move. The walk ends there."""


class Trial(NamedTuple):
    excess: Mapping[str, Floats]
    """For each limit, how far each thing that it covers is beyond it."""

    def breaks(self, limit: str) -> bool:
        return bool(self.excess[limit].max(initial=-1.0) > 0)


class Bracket(NamedTuple):
    passes_kw: float
    fails_kw: float


class Search:
    """`evaluate` gives None for a size with no solution."""

    def __init__(
        self,
        evaluate: Callable[[float], Trial | None],
        most_kw: float,
        far_pu: float = np.inf,
        least_kw: float = 0.0,
    ) -> None:
        """It ends early once the voltage is `far_pu` beyond its limit."""
        self._evaluate, self._far_pu, self._tried = evaluate, far_pu, dict[float, Trial | None]()
        self._most_kw, self.found = most_kw, dict[str, Bracket]()
        self.end_kw, self.has_collapsed = most_kw, False
        self._walk(least_kw)

    def at(self, kw: float) -> Trial | None:
        if kw not in self._tried:
            self._tried[kw] = self._evaluate(kw)
        return self._tried[kw]

    def passes_again_kw(self) -> float | None:
        """The least size that was seen to keep every limit, above one that does not."""
        first_kw = min((each.fails_kw for each in self.found.values()), default=np.inf)
        larger = ((kw, self.at(kw)) for kw in sorted(self._tried) if kw > first_kw)
        return next((kw for kw, x in larger if x and not any(map(x.breaks, x.excess))), None)

    def _walk(self, low: float) -> None:
        start = self.at(low)
        assert start is not None
        waiting = {limit for limit in start.excess if not (low and start.breaks(limit))}
        high = min(low + max(_PROBE_KW, PRECISION * low), self._most_kw)
        roof = np.inf  # the least size with no solution
        while waiting and low < self.end_kw:
            if (trial := self.at(high)) is None:
                roof = high
            else:
                if MOVE in waiting and (bracket := self._first(MOVE, low, high, 0)):
                    self.found[MOVE], self.end_kw = bracket, bracket.fails_kw
                    high = bracket.fails_kw if self.at(bracket.fails_kw) else bracket.passes_kw
                for limit in sorted(waiting - {MOVE}):
                    if bracket := self._first(limit, low, high, 0):
                        self.found[limit] = bracket
                waiting -= self.found.keys()
                low, high = high, self._next(waiting, low, high)
                if MOVE in self.found:
                    return
                if self._far_pu < np.inf and trial.excess["voltage"].max() > self._far_pu:
                    self.end_kw = low
            if roof - low <= max((_ROUGHLY if self.found else PRECISION) * low, _LEAST_KW):
                self.end_kw, self.has_collapsed = low, True
            high = min(high, (low + roof) / 2, self._most_kw)

    def _next(self, waiting: set[str], low: float, high: float) -> float:
        """A little past where the last two sizes point, which no hump can hide behind."""
        before, after = self.at(low), self.at(high)
        assert before and after
        share = min((_crossing(before.excess[k], after.excess[k]) for k in waiting), default=np.inf)
        reached_kw = min(low + share * (high - low), self._most_kw)
        if not low:  # the probe has given the sensitivities
            return max(reached_kw / 2, _MOST_GROWTH * high)
        if MOVE in waiting:  # moves come close together, so the lines are all but straight
            return min(
                max(reached_kw + 0.4 * PRECISION * high, (1 + PRECISION) * high),
                _MOST_GROWTH * high,
            )
        return min(max(1.01 * reached_kw, _LEAST_GROWTH * high), _MOST_GROWTH * high)

    def _first(self, limit: str, low: float, high: float, depth: int) -> Bracket | None:
        """The limit holds at `low`."""
        before, after = self.at(low), self.at(high)
        assert before is not None
        least = max(PRECISION * high, _LEAST_KW)
        is_broken, middle = after is None or after.breaks(limit), (low + high) / 2
        if high - low <= least:
            return Bracket(low, high) if is_broken else None
        if after:
            if not is_broken:
                return None
            if depth < _INTERPOLATIONS:
                middle = low + _crossing(before.excess[limit], after.excess[limit]) * (high - low)
                middle = min(max(middle - 0.3 * least, low + 0.6 * least), high - 0.6 * least)
                middle = middle if low < middle < high else (low + high) / 2
        return self._first(limit, low, middle, depth + 1) or self._first(
            limit, middle, high, depth + 1
        )


def _crossing(before: Floats, after: Floats) -> float:
    """Where the first straight line through the two reaches 0; 1 is at `after`."""
    rising = after > before
    return float((before[rising] / (before[rising] - after[rising])).min(initial=np.inf))

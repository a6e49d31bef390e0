"""The first size at which a plant breaks each of some limits, on the way up from nothing.

A larger plant need not be worse: a tap can move, and the rise of voltage can turn into a fall. So
the sizes are walked through from below, and not bisected from above.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from cosim.recording.limits import LIMITS
from feeders.model import Floats

PRECISION = 0.002
_LEAST_KW, _PROBE_KW = 0.005, 1.0
_LEAST_GROWTH, _MOST_GROWTH, _MOST_WITH_TAPS = 1.05, 2.0, 1.25
_ROUGHLY = 0.1  # for a collapse that does not bind
_INTERPOLATIONS = 5


class Trial(NamedTuple):
    excess: Mapping[str, Floats]
    """For each limit, how far each thing that it covers is beyond it."""
    taps: object

    def breaks(self, limit: str) -> bool:
        return bool(self.excess[limit].max(initial=-1.0) > 0)


class Bracket(NamedTuple):
    passes_kw: float
    fails_kw: float


class Search:
    """`evaluate` gives None for a size with no solution."""

    def __init__(
        self, evaluate: Callable[[float], Trial | None], most_kw: float, far_pu: float = np.inf
    ) -> None:
        """It ends early once the voltage is `far_pu` beyond its limit."""
        self._evaluate, self._far_pu, self._tried = evaluate, far_pu, dict[float, Trial | None]()
        self._most_kw, self.found = most_kw, dict[str, Bracket]()
        self.end_kw, self.has_collapsed = most_kw, False
        self._walk()

    def at(self, kw: float) -> Trial | None:
        if kw not in self._tried:
            self._tried[kw] = self._evaluate(kw)
        return self._tried[kw]

    def passes_again_kw(self) -> float | None:
        """The least size that was seen to keep every limit, above one that does not."""
        first_kw = min((each.fails_kw for each in self.found.values()), default=np.inf)
        larger = ((kw, self.at(kw)) for kw in sorted(self._tried) if kw > first_kw)
        return next((kw for kw, x in larger if x and not any(map(x.breaks, x.excess))), None)

    def _walk(self) -> None:
        start = self.at(0.0)
        assert start is not None
        waiting, low, high = set(start.excess), 0.0, min(_PROBE_KW, self._most_kw)
        roof = np.inf  # the least size with no solution
        while waiting and low < self.end_kw:
            if (trial := self.at(high)) is None:
                roof = high
            else:
                for limit in sorted(waiting):
                    if bracket := self._first(limit, low, high, 0):
                        self.found[limit] = bracket
                waiting -= self.found.keys()
                low, high = high, self._next(waiting, low, high)
                if "voltage" in self.found and trial.excess["voltage"].max() > self._far_pu:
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
        growth = _MOST_WITH_TAPS if after.taps else _MOST_GROWTH
        if not low:  # the probe has given the sensitivities
            return max(reached_kw / (8 if after.taps else 2), growth * high)
        return min(max(1.01 * reached_kw, _LEAST_GROWTH * high), growth * high)

    def _first(self, limit: str, low: float, high: float, depth: int) -> Bracket | None:
        """The limit holds at `low`."""
        before, after = self.at(low), self.at(high)
        assert before is not None
        least = max(PRECISION * high, _LEAST_KW)
        is_broken, middle = after is None or after.breaks(limit), (low + high) / 2
        if high - low <= least:
            return Bracket(low, high) if is_broken else None
        if after and before.taps == after.taps:
            if not is_broken:
                return None
            if depth < _INTERPOLATIONS:
                middle = low + _crossing(before.excess[limit], after.excess[limit]) * (high - low)
                middle = min(max(middle - 0.3 * least, low + 0.6 * least), high - 0.6 * least)
                middle = middle if low < middle < high else (low + high) / 2
        elif after and not is_broken:
            nearest = max(each.excess[limit].max(initial=-np.inf) for each in (before, after))
            if nearest < -LIMITS[limit].near:
                return None
        return self._first(limit, low, middle, depth + 1) or self._first(
            limit, middle, high, depth + 1
        )


def _crossing(before: Floats, after: Floats) -> float:
    """Where the first straight line through the two reaches 0; 1 is at `after`."""
    rising = after > before
    return float((before[rising] / (before[rising] - after[rising])).min(initial=np.inf))

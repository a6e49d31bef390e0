"""Raise a plant from nothing, with the taps and capacitors following as they would.

The voltage is worst just before a tap moves. So the devices are held while the plant grows, up to
the size at which one of them would move; they come to rest there, and the plant grows on.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.studies.hosting.bench import Reading, Sizes
from cosim.studies.hosting.search import MOVE, Search, Trial
from cosim.studies.hosting.steady_limits import Breach, Point, SteadyLimits

Found = dict[str, tuple[float, Breach | None]]
"""By limit: the largest size that keeps it, and where a larger one breaks it."""
_LARGER = (1.03, 1.1, 1.25)


class Reach(NamedTuple):
    found: Found
    end_kw: float
    """Up to which it has looked."""
    has_collapsed: bool
    passes_again_kw: float | None = None

    @property
    def kw(self) -> float:
        return min([self.end_kw, *(kw for kw, _ in self.found.values())])

    def joined(self, other: "Reach") -> "Reach":
        """The lower of the two, limit by limit."""
        both = sorted([*other.found.items(), *self.found.items()], key=lambda item: -item[1][0])
        end = min(self, other, key=lambda each: each.end_kw)
        again_kw = min(self, other, key=lambda each: each.kw).passes_again_kw
        found = dict(sorted(dict(both).items(), key=lambda item: item[0] != "voltage"))
        return Reach(found, end.end_kw, end.has_collapsed, again_kw)


class Ramp:
    def __init__(
        self,
        steady: SteadyLimits,
        sizes_at: Callable[[float], Sizes],
        point: Point,
        is_tolerant: bool,
    ) -> None:
        self._steady, self._sizes_at, self._point = steady, sizes_at, point
        self._is_tolerant, self._last = is_tolerant, steady.allowed[point].base
        self._kw, self._start = 0.0, self._excess(self._last)
        self.hunts_at: list[float] = []

    def up_to(self, most_kw: float) -> Reach:
        """It ends at the first limit."""
        while True:
            search = Search(self._held, most_kw, least_kw=self._kw)
            found: Found = {
                limit: (bracket.passes_kw, self._breach(limit, search.at(bracket.fails_kw)))
                for limit, bracket in search.found.items()
                if limit != MOVE
            }
            if found or MOVE not in search.found:
                return Reach(
                    found, search.end_kw if search.has_collapsed else most_kw, search.has_collapsed
                )
            before_kw, kw = search.found[MOVE]
            if (reading := self._rest(kw, hold=False)) is None:
                return Reach({}, before_kw, True)
            self._kw, self._last, self._start = kw, reading, self._excess(reading)
            self.hunts_at += [kw] * bool(reading.urges.max() > 0)
            if broken := list(filter(self._start.breaks, self._start.excess)):
                found = {limit: (before_kw, self._breach(limit, self._start)) for limit in broken}
                return Reach(found, most_kw, False)

    def beyond(self, reach: Reach, most_kw: float, far_pu: float) -> Reach:
        """The sizes at which the other limits are broken, without a look at each move."""
        if not reach.found or self._settled(reach.kw) is None:
            return reach
        larger = (share * reach.kw for share in _LARGER if share * reach.kw <= most_kw)
        trials = ((kw, self._settled(kw)) for kw in larger if kw)
        again_kw = next((kw for kw, x in trials if x and not any(map(x.breaks, x.excess))), None)
        gauges = self._steady.gauges[self._point.stage].items()
        wanted = {x.kind for x, gauge in gauges if np.isfinite(gauge.thresholds).any()}
        if not wanted - reach.found.keys():
            return reach._replace(passes_again_kw=again_kw)
        search = Search(self._settled, most_kw, far_pu, reach.kw)
        others: Found = {
            k: (x.passes_kw, self._breach(k, search.at(x.fails_kw)))
            for k, x in search.found.items()
        }
        return Reach(others | reach.found, search.end_kw, search.has_collapsed, again_kw)

    def _rest(self, kw: float, hold: bool) -> Reading | None:
        return self._steady.rest(self._sizes_at(kw), self._point, self._last.positions, hold)

    def _excess(self, reading: Reading) -> Trial:
        return Trial(self._steady.excess(self._point, reading, self._is_tolerant))

    def _settled(self, kw: float) -> Trial | None:
        reading = self._rest(kw, hold=False)
        return reading and self._excess(reading)

    def _held(self, kw: float) -> Trial | None:
        """A device that has found no rest is not waited for."""
        reading = self._last if kw == self._kw else self._rest(kw, hold=True)
        if reading is None:
            return None
        excess = (self._start if reading is self._last else self._excess(reading)).excess
        hunts = (self._last.urges.reshape(-1, 2) > 0).any(axis=1).repeat(2)
        return Trial({**excess, MOVE: np.where(hunts, -1.0, reading.urges)})

    def _breach(self, limit: str, trial: Trial | None) -> Breach | None:
        taps = self._steady.benches[self._point.stage].taps(self._last.positions)
        return trial and self._steady.breach(limit, trial, [self._point])._replace(taps=taps)

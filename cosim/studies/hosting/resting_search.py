"""The largest plant at one bus that keeps the limits at rest, at every moment and every tap."""

from collections.abc import Callable

import numpy as np

from cosim.studies.hosting.bench import Sizes
from cosim.studies.hosting.ramp import Found, Ramp, Reach
from cosim.studies.hosting.search import Search
from cosim.studies.hosting.steady_limits import Point, SteadyLimits

_FAR_PU = 0.05
"""Further beyond its limit than this, controls take long to find a rest that is of no use."""
_MOST_CHECKS = 3


class RestingSearch:
    """At the sunniest moment, and then at any other that proves worse."""

    def __init__(
        self,
        steady: SteadyLimits,
        sizes_at: Callable[[float], Sizes],
        most_kw: float,
        is_passive: bool,
        spares_voltage: bool = False,
        is_tolerant: bool = False,
    ) -> None:
        """If it `spares_voltage`, runs will decide on that, and the other limits are what count."""
        self._steady, self._sizes_at, self._most_kw = steady, sizes_at, most_kw
        self._spares_voltage, self._is_tolerant = spares_voltage, is_tolerant
        self._far_pu = np.inf if is_passive or spares_voltage else _FAR_PU
        self.own_taps_kw = most_kw
        self.hunts_at = list[float]()
        """Sizes at which some device has found no rest."""
        points, has_devices = list(steady.sunniest), steady.benches[0].setup.devices
        while True:
            self.reach = self._ramped(points) if has_devices else self._walked(points, most_kw)
            missed = list[Point]()
            for limit in (each.kind for each in steady.gauges[0]):
                kw = self.reach.found.get(limit, (self.reach.end_kw,))[0]
                kw = self.reach.kw if has_devices and not spares_voltage else kw
                missed += steady.missed(sizes_at(kw), [limit], [*points, *missed], is_tolerant)
            if not missed:
                return
            points += missed

    def _walked(self, points: list[Point], most_kw: float) -> Reach:
        """Each size is switched on at once, as in a run that starts at rest."""
        steady, found = self._steady, Found()
        search = Search(
            lambda kw: steady.trial(self._sizes_at(kw), points, self._is_tolerant),
            most_kw,
            self._far_pu,
        )
        for limit, bracket in search.found.items():
            trial = search.at(bracket.fails_kw)
            found[limit] = bracket.passes_kw, trial and steady.breach(limit, trial, points)
        return Reach(found, search.end_kw, search.has_collapsed, search.passes_again_kw())

    def _ramped(self, points: list[Point]) -> Reach:
        """From each rest that the devices can have. Each need only go as far as the last."""
        steady, most_kw, spares = self._steady, self._most_kw, self._spares_voltage
        reach, others = Reach({}, most_kw, False), (x for p in points for x in steady.sides(p)[1:])
        for point in points if spares else (*points, *others):
            ramp = Ramp(steady, self._sizes_at, point, self._is_tolerant)
            own = ramp.up_to(most_kw if spares else reach.kw)
            if point is points[0] or spares:
                own = ramp.beyond(own, most_kw, self._far_pu)
            elif not own.has_collapsed:
                own = own._replace(end_kw=most_kw)
            reach, self.hunts_at = reach.joined(own), sorted(self.hunts_at + ramp.hunts_at)
            self.own_taps_kw = self.own_taps_kw if point.side else reach.kw
        for _ in range(0 if spares else _MOST_CHECKS):  # a run can come to rest elsewhere again
            trial = steady.trial(self._sizes_at(reach.kw), points, self._is_tolerant)
            if trial and not any(map(trial.breaks, trial.excess)):
                break
            own = self._walked(points, reach.kw)
            reach = reach.joined(own if own.has_collapsed else own._replace(end_kw=most_kw))
        return reach

"""How far plants take a feeder beyond the limits that are judged at rest."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from agents.ticks import to_seconds
from cosim.engine.rest.settler import has_given_up
from cosim.recording.criteria import worst_of
from cosim.recording.limits import LIMITS, Limit
from cosim.studies.hosting.bench import Bench, Reading, Sizes
from cosim.studies.hosting.moments import Moments
from cosim.studies.hosting.search import Trial
from cosim.studies.hosting.template import AT_REST
from feeders.errors import InputError
from feeders.model import Floats

_UNLIMITED = 1e12
_CONFIRMED = 2  # of the moments that the sensitivities put first


class Point(NamedTuple):
    """A stage, by the tick at which it begins, and a moment."""

    stage: int
    tick: int
    side: int = 0
    """Without the plant, the taps rest where their own lead; or at 1 highest, and at −1 lowest."""


class Breach(NamedTuple):
    where: str
    point: Point
    taps: Mapping[str, float] | None = None
    is_old: bool = False
    """Whether the limit is broken there without the plant."""


class _Allowed(NamedTuple):
    base: Reading
    suns: Floats
    readings: dict[Limit, Floats]
    thresholds: dict[str, Floats]
    """By the limit's kind. They are wider where it is broken without any plant."""


class SteadyLimits:
    def __init__(self, benches: dict[int, Bench], moments: Moments) -> None:
        self.benches, self._moments = benches, moments
        self.gauges = {
            stage: {limit: gauge for limit in AT_REST if (gauge := limit.gauge(bench))}
            for stage, bench in benches.items()
        }
        self.allowed: dict[Point, _Allowed] = {}
        for stage, tick in product(benches, (*moments.screened, *moments.dark)):
            if (base := benches[stage].rest({}, tick)) is None:
                raise InputError(
                    f"even without the candidate, the power flow has no solution at "
                    f"{to_seconds(tick):g} s; cosim run says why"
                )
            self._allow(Point(stage, tick), base)
        self.sunniest = [Point(stage, moments.screened[0]) for stage in benches]
        self._sides: dict[Point, list[Point]] = {}

    def _allow(self, point: Point, base: Reading) -> None:
        allowed = self.allowed[point] = _Allowed(base, self.benches[point.stage].suns(), {}, {})
        for limit, gauge in self.gauges[point.stage].items():
            now = allowed.readings[limit] = gauge.read(base)
            most = np.minimum(gauge.thresholds, _UNLIMITED)
            allowed.thresholds[limit.kind] = np.maximum(most, now + limit.noise)

    def sides(self, point: Point) -> list[Point]:
        """With the other rests that its devices can have, the highest first."""
        if point not in self._sides:
            bench, base, self._sides[point] = (
                self.benches[point.stage],
                self.allowed[point].base,
                [point],
            )
            for side in (1, -1) if bench.setup.devices else ():
                edge = bench.furthest(base, side)
                if edge is not base and (found := bench.rest({}, point.tick, edge.positions)):
                    self._sides[point].append(point._replace(side=side))
                    self._allow(self._sides[point][-1], found)
        return self._sides[point]

    def headroom(self) -> list[dict[str, Any]]:
        """For each limit, the rest without any plant that comes nearest to it."""
        rows = [
            replace(row, time_s=to_seconds(point.tick)).as_row() | self._setting(point)
            for point, each in self.allowed.items()
            for limit, gauge in self.gauges[point.stage].items()
            for row in limit.headroom(gauge, each.readings[limit])
        ]
        return worst_of(rows)

    def _setting(self, point: Point) -> dict[str, Any]:
        taps = self.benches[point.stage].taps(self.allowed[point].base.positions)
        return {"stage_s": to_seconds(point.stage), "taps": in_words(taps)}

    def excess(
        self, point: Point, reading: Reading, is_tolerant: bool = False
    ) -> dict[str, Floats]:
        """If it `is_tolerant`, a plant may add a little to a violation that is there without it."""
        allowed, found = self.allowed[point], {}
        for limit, gauge in self.gauges[point.stage].items():
            before, most = allowed.readings[limit], allowed.thresholds[limit.kind]
            if is_tolerant:
                most = most + limit.worsening * (before > gauge.thresholds)
            if limit.kind == "loading" and (before > gauge.thresholds).any():
                # An overload in one direction excuses none in the other.
                turned = (reading.currents * allowed.base.currents.conj()).real < 0
                branches = self.benches[point.stage].conductors[0][turned]
                most = most.copy()
                most[branches] = np.minimum(gauge.thresholds, most)[branches]
            now = before if reading is allowed.base else gauge.read(reading)
            found[limit.kind] = limit.excess(now, most)
        return found

    def rest(self, sizes: Sizes, point: Point, *start: Any) -> Reading | None:
        """None if there is none. `start` is as `Bench.rest` takes it."""
        base = self.allowed[point].base
        if not sizes:
            return base
        start = start or (base.positions,) * bool(point.side)
        reading = self.benches[point.stage].rest(sizes, point.tick, *start)
        return None if reading is None or has_given_up(reading.unrest) else reading

    def trial(
        self, sizes: Sizes, points: Sequence[Point], is_tolerant: bool = False
    ) -> Trial | None:
        parts = []
        for point in points:
            if (reading := self.rest(sizes, point)) is None:
                return None
            parts.append(self.excess(point, reading, is_tolerant))
        if len(parts) == 1:
            return Trial(parts[0])
        return Trial({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})

    def breach(self, kind: str, trial: Trial, points: Sequence[Point]) -> Breach:
        k, limit = int(trial.excess[kind].argmax()), LIMITS[kind]
        for point in points:
            gauge = self.gauges[point.stage][limit]
            if k < len(gauge.thresholds):
                break
            k -= len(gauge.thresholds)
        is_old = bool(self.allowed[point].readings[limit][k] > gauge.thresholds[k])
        return Breach(gauge.place(k), point, None, is_old)

    @cached_property
    def _stacks(self) -> dict[int, tuple[np.ndarray, ...]]:
        """By stage, a row for each moment: sun, room up and down, currents, and their limits."""
        stacks: dict[int, tuple[np.ndarray, ...]] = {}
        for stage, bench in self.benches.items():
            rows = [self.allowed[Point(stage, tick)] for tick in self._moments.screened]
            room = [x.thresholds["voltage"] - x.readings[LIMITS["voltage"]] for x in rows]
            stacks[stage] = (
                np.array([each.suns for each in rows]),
                *np.hsplit(np.array(room), 2),
                np.array([each.base.currents for each in rows]),
                np.array([each.thresholds["loading"][bench.conductors[0]] for each in rows]),
            )
        return stacks

    def missed(
        self,
        sizes: Sizes,
        limits: Sequence[str],
        points: Sequence[Point],
        is_tolerant: bool = False,
    ) -> list[Point]:
        """Other moments at which these plants break one of these limits, or leave no solution.

        What they do at the sunniest moment is scaled to the others, and the worst are solved.
        """
        suspects = list[Point]()
        for first in self.sunniest if sizes and len(self._moments.screened) > 1 else ():
            bench, base = self.benches[first.stage], self.allowed[first].base
            if (reading := bench.rest(sizes, first.tick)) is None:
                continue
            suns, up, down, currents, percent = self._stacks[first.stage]
            power = suns[:, list(sizes)] @ np.array(list(sizes.values()))
            shares = (power / (power[0] or 1))[:, None]
            rise = shares * (reading.voltage_pu - base.voltage_pu)
            loading = (
                abs(currents + shares * (reading.currents - base.currents)) * bench.conductors[1]
            )
            # The same jump of current changes a lower voltage more.
            for excess in (
                np.maximum(rise - up, -rise - down),
                loading - percent,
                shares - down.mean(1)[:, None],
            ):
                ranked = np.argsort(-excess.max(axis=1, initial=-np.inf))[:_CONFIRMED]
                suspects += [Point(first.stage, self._moments.screened[k]) for k in ranked]
        trials = {
            point: self.trial(sizes, [point], is_tolerant)
            for point in dict.fromkeys(suspects)
            if point not in points
        }
        return [point for point, x in trials.items() if x is None or any(map(x.breaks, limits))]

    def curtailment(self, sizes: Sizes) -> Trial | None:
        """With an excess for each stage and plant."""
        ticks, counts = np.unique(self._moments.yielding, return_counts=True)
        shares = np.zeros((len(self.benches), len(sizes) or 1))
        for row, bench in zip(shares, self.benches.values(), strict=True):
            for tick, count in zip(ticks.tolist() if sizes else (), counts, strict=False):
                if bench.rest(sizes, tick) is None:
                    return None
                row += bench.curtailed_shares(sizes) * count / counts.sum()
        limit = LIMITS["curtailment"]
        most = limit.threshold(self.benches[0].setup)
        return Trial({limit.kind: limit.excess(100 * shares.ravel(), most)})


def in_words(taps: Mapping[str, float] | None) -> str:
    return ", ".join(
        f"{name.removeprefix('transformer.')} at {x:g}" for name, x in (taps or {}).items()
    )

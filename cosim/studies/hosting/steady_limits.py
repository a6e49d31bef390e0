"""How far plants take a feeder beyond the limits that are judged at rest."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from agents.ticks import to_seconds
from cosim.engine.rest.settler import has_given_up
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


class Breach(NamedTuple):
    where: str
    point: Point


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
        self.allowed = {
            Point(stage, tick): self._allow(stage, tick)
            for stage in benches
            for tick in moments.screened
        }
        self.sunniest = [Point(stage, moments.screened[0]) for stage in benches]

    def _allow(self, stage: int, tick: int) -> _Allowed:
        bench = self.benches[stage]
        if (base := bench.rest({}, tick)) is None:
            raise InputError(
                f"even without the candidate, the power flow has no solution at "
                f"{to_seconds(tick):g} s; cosim run says why"
            )
        allowed = _Allowed(base, bench.suns(), {}, {})
        for limit, gauge in self.gauges[stage].items():
            now = allowed.readings[limit] = gauge.read(base)
            most = np.minimum(gauge.thresholds, _UNLIMITED)
            allowed.thresholds[limit.kind] = np.where(now > most, now + limit.worsening, most)
        return allowed

    def existing(self) -> Iterator[str]:
        """The worst violation of each limit, on each side, that is there without any plant."""
        worst: dict[object, tuple[float, str]] = {}
        for point, each in self.allowed.items():
            when = f"at {to_seconds(point.tick):g} s"
            when += f", as switched at {to_seconds(point.stage):g} s" if point.stage else ""
            for (limit, gauge), side in product(self.gauges[point.stage].items(), (1, -1)):
                now, most = each.readings[limit], gauge.thresholds
                excess = np.where(side * most > 0, limit.excess(now, most), 0)
                if excess.max(initial=0) > worst.get((limit, side), (0,))[0]:
                    k = int(excess.argmax())
                    text = limit.standing.format(place=gauge.place(k), figure=abs(now[k]))
                    worst[limit, side] = float(excess[k]), f"{text} {when}"
        for _, text in worst.values():
            yield f"without the candidate, {text}; that counts only where a plant worsens it"

    def _excesses(self, sizes: Sizes, point: Point) -> tuple[dict[str, Floats], Reading] | None:
        bench, allowed = self.benches[point.stage], self.allowed[point]
        reading = bench.rest(sizes, point.tick) if sizes else allowed.base
        if reading is None or (sizes and has_given_up(reading.unrest)):
            return None
        found = {}
        for limit, gauge in self.gauges[point.stage].items():
            now = gauge.read(reading) if sizes else allowed.readings[limit]
            found[limit.kind] = limit.excess(now, allowed.thresholds[limit.kind])
        return found, reading

    def trial(self, sizes: Sizes, points: Sequence[Point]) -> Trial | None:
        parts, taps = [], list[float]()
        for point in points:
            if (found := self._excesses(sizes, point)) is None:
                return None
            parts.append(found[0])
            taps += found[1].taps
        if len(parts) == 1:
            return Trial(parts[0], taps)
        return Trial({key: np.concatenate([part[key] for part in parts]) for key in parts[0]}, taps)

    def breach(self, limit: str, trial: Trial, points: Sequence[Point]) -> Breach:
        k = int(trial.excess[limit].argmax())
        for point in points:
            gauge = self.gauges[point.stage][LIMITS[limit]]
            if k < len(gauge.thresholds):
                break
            k -= len(gauge.thresholds)
        return Breach(gauge.place(k), point)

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

    def missed(self, sizes: Sizes, limits: Sequence[str], points: Sequence[Point]) -> list[Point]:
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
            point: self.trial(sizes, [point])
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
        return Trial({limit.kind: limit.excess(100 * shares.ravel(), most)}, ())

"""How far plants take a feeder beyond the limits that are judged at rest."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.ticks import to_seconds
from cosim.engine.rest.settler import has_given_up
from cosim.recording.limit_findings import ROUNDING_PERCENT
from cosim.studies.hosting.bench import Bench, Reading, Sizes
from cosim.studies.hosting.moments import Moments
from cosim.studies.hosting.search import Trial
from feeders.errors import InputError
from feeders.model import Floats

WORSE_PU, WORSE_PERCENT = 0.001, 1.0
"""By how much a plant may add to a violation that is there without it."""
_UNLIMITED_PERCENT = 1e12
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
    low_pu: Floats
    high_pu: Floats
    percent: Floats


class SteadyLimits:
    def __init__(self, benches: dict[int, Bench], moments: Moments) -> None:
        self.benches, self._moments = benches, moments
        self._limits = next(iter(benches.values())).setup.scenario.limits
        self.allowed = {
            Point(stage, tick): self._allow(bench, tick)
            for stage, bench in benches.items()
            for tick in moments.screened
        }
        self.sunniest = [Point(stage, moments.screened[0]) for stage in benches]

    @staticmethod
    def _allow(bench: Bench, tick: int) -> _Allowed:
        if (base := bench.rest({}, tick)) is None:
            raise InputError(
                f"even without the candidate, the power flow has no solution at "
                f"{to_seconds(tick):g} s; cosim run says why"
            )
        low, high, now = bench.voltmeter.low_pu, bench.voltmeter.high_pu, base.voltage_pu
        most, loading = np.minimum(bench.failing_percent, _UNLIMITED_PERCENT), base.loading_percent
        return _Allowed(
            base,
            bench.suns(),
            np.where(now < low, now - WORSE_PU, low),
            np.where(now > high, now + WORSE_PU, high),
            np.where(loading > most, loading + WORSE_PERCENT, most),
        )

    def existing(self) -> Iterator[str]:
        """The worst violation of each kind that is there without any plant."""
        worst: dict[str, tuple[float, str]] = {}
        for point, each in self.allowed.items():
            bench, (voltage_pu, loading, *_) = self.benches[point.stage], each.base
            meter, when = bench.voltmeter, f"at {to_seconds(point.tick):g} s"
            when += f", as switched at {to_seconds(point.stage):g} s" if point.stage else ""
            for kind, excess in (
                ("high", voltage_pu - meter.high_pu),
                ("low", meter.low_pu - voltage_pu),
                ("loading", loading - bench.failing_percent),
            ):
                if excess.max(initial=0) > worst.get(kind, (0,))[0]:
                    k = int(excess.argmax())
                    if kind == "loading":
                        text = f"{bench.branches[k]} is at {loading[k]:.0f}% of its rating"
                    else:
                        text = f"the voltage at {meter.name(k)} is {voltage_pu[k]:.4f} pu"
                    worst[kind] = float(excess[k]), f"{text} {when}"
        for _, text in worst.values():
            yield f"without the candidate, {text}; that counts only where a plant worsens it"

    def _excesses(self, sizes: Sizes, point: Point) -> tuple[dict[str, Floats], Reading] | None:
        bench, allowed = self.benches[point.stage], self.allowed[point]
        reading = bench.rest(sizes, point.tick) if sizes else allowed.base
        if reading is None or (sizes and has_given_up(reading.unrest)):
            return None
        voltage_pu = reading.voltage_pu
        found = {
            "voltage": np.concatenate([voltage_pu - allowed.high_pu, allowed.low_pu - voltage_pu]),
            "loading": reading.loading_percent - allowed.percent,
        }
        if most := self._limits.voltage_change_percent:
            after = bench.after_trip(point.tick) if sizes else voltage_pu
            found["voltage_change"] = 100 * abs((0 if after is None else after) - voltage_pu) - most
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
            bench, allowed = self.benches[point.stage], self.allowed[point]
            nodes = len(allowed.low_pu)
            count = (
                len(allowed.percent) if limit == "loading" else nodes * (1 + (limit == "voltage"))
            )
            if k < count:
                break
            k -= count
        return Breach(
            bench.branches[k] if limit == "loading" else bench.voltmeter.name(k % nodes), point
        )

    @cached_property
    def _stacks(self) -> dict[int, tuple[np.ndarray, ...]]:
        """By stage, a row for each moment: sun, room up and down, currents, and their limits."""
        stacks: dict[int, tuple[np.ndarray, ...]] = {}
        for stage, bench in self.benches.items():
            rows = [self.allowed[Point(stage, tick)] for tick in self._moments.screened]
            stacks[stage] = (
                np.array([each.suns for each in rows]),
                np.array([each.high_pu - each.base.voltage_pu for each in rows]),
                np.array([each.base.voltage_pu - each.low_pu for each in rows]),
                np.array([each.base.currents for each in rows]),
                np.array([each.percent[bench.conductors[0]] for each in rows]),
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
        assert self._limits.curtailment_percent is not None
        ticks, counts = np.unique(self._moments.yielding, return_counts=True)
        shares = np.zeros((len(self.benches), len(sizes) or 1))
        for row, bench in zip(shares, self.benches.values(), strict=True):
            for tick, count in zip(ticks.tolist() if sizes else (), counts, strict=False):
                if bench.rest(sizes, tick) is None:
                    return None
                row += bench.curtailed_shares(sizes) * count / counts.sum()
        excess = 100 * shares.ravel() - self._limits.curtailment_percent - ROUNDING_PERCENT
        return Trial({"curtailment": excess}, ())

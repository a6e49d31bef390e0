"""A worker's part: the capacity at some buses, or the fate of one random placement."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from agents.ticks import to_seconds
from cosim.recording.limits import LIMITS
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.resolving import prepare
from cosim.stability.default_step import choose_steps
from cosim.studies.driver.store import Row
from cosim.studies.driver.worker import located
from cosim.studies.hosting.bench import Bench, Sizes
from cosim.studies.hosting.moments import choose_moments
from cosim.studies.hosting.oscillation_limit import SUSPECT, OscillationLimit
from cosim.studies.hosting.search import Search, Trial
from cosim.studies.hosting.steady_limits import Breach, Point, SteadyLimits
from cosim.studies.hosting.template import is_passive
from cosim.studies.hosting.whole_runs import WholeRuns, is_short_enough, needs_whole_runs

COLLAPSE, CEILING, DEAD = "power_flow", "up_to", "no_supply"
_FAR_PU = 0.05
"""Further beyond its limit than this, controls take long to find a rest that is of no use."""


class Assessment:
    """Of the candidate at some entries of its `buses`. Plants are numbered among those.

    The moments are chosen for the sum of their suns, among solves that are `period_s` apart.
    """

    def __init__(self, scenario: Scenario, entries: Sequence[int], period_s: float) -> None:
        self._setup = setup = prepare(scenario, kept={len(scenario.inverters) - 1: entries})
        steps, moments = choose_steps(setup), choose_moments(setup, period_s)
        firsts = {stage: tick for tick, stage in reversed(setup.stages.items())}
        self._benches = {
            tick: Bench(setup, setup.stages[tick], steps) for tick in sorted(firsts.values())
        }
        self._steady = SteadyLimits(self._benches, moments)
        self._swings = OscillationLimit(self._benches, steps, moments.swinging)
        self._scenario, self._entries = scenario, entries
        self._can_swing = not is_passive(setup)
        self._limits_curtailment = scenario.limits.curtailment_percent is not None

    def notes(self) -> list[str]:
        notes = [*self._steady.existing(), *self._swings.notes]
        limits = self._steady.gauges[0][LIMITS["loading"]].thresholds
        if not len(limits):
            notes.append("no branch has a rating, so loading sets no limit")
        elif count := int(np.isinf(limits).sum()):
            notes.append(
                f"{count:,} branches have only OpenDSS's default rating, and set no limit; "
                "give them their ratings, or set limits.loading_percent"
            )
        return list(dict.fromkeys(notes))

    def capacity(self, plant: int, most_kw: float) -> Row:
        if not any(bench.is_live(plant) for bench in self._benches.values()):
            return {"kw": 0.0, "limit": DEAD}

        def sizes_at(kw: float) -> Sizes:
            return {plant: kw} if kw else {}

        search, points = self._steady_search(sizes_at, most_kw)
        found: dict[str, tuple[float, Breach | None]] = {}
        for limit, bracket in search.found.items():
            trial = search.at(bracket.fails_kw)
            found[limit] = bracket.passes_kw, trial and self._steady.breach(limit, trial, points)
        solved_kw, has_collapsed = search.end_kw, search.has_collapsed
        if self._limits_curtailment:
            own = Search(lambda kw: self._steady.curtailment(sizes_at(kw)), solved_kw)
            found |= {limit: (bracket.passes_kw, None) for limit, bracket in own.found.items()}
            solved_kw, has_collapsed = own.end_kw, has_collapsed or own.has_collapsed
        steady_kw = min([solved_kw, *(kw for kw, _ in found.values())])
        if (
            self._can_swing
            and solved_kw
            and (first := self._swings.first(sizes_at, steady_kw, solved_kw))
        ):
            found["oscillation"] = first[0].passes_kw, first[1]
        if needs_whole_runs(self._setup) and is_short_enough(self._scenario):
            unit = self._setup.units[self._benches[0].plants[plant][0]]
            runs = WholeRuns(self._scenario, self._entries[plant], unit.kva / unit.kw)
            if lower := runs.lowered(min([solved_kw, *(kw for kw, _ in found.values())])):
                found["voltage"] = lower
        row: Row = {f"{limit}_kw": kw for limit, (kw, _) in found.items()}
        found[COLLAPSE if has_collapsed else CEILING] = solved_kw, None
        limit = min(found, key=lambda each: found[each][0])
        again_kw = search.passes_again_kw()
        if again_kw and all(found[k][0] >= again_kw for k in found.keys() - search.found.keys()):
            row["passes_again_kw"] = again_kw
        return row | {"kw": found[limit][0], "limit": limit} | _placed(found[limit][1])

    def _steady_search(
        self, sizes_at: Callable[[float], Sizes], most_kw: float
    ) -> tuple[Search, list[Point]]:
        """At the sunniest moment, and then again with any other that proves worse."""
        steady, points = self._steady, list(self._steady.sunniest)

        def trial(kw: float) -> Trial | None:
            return steady.trial(sizes_at(kw), points)

        while True:
            search = Search(trial, most_kw, _FAR_PU if self._can_swing else np.inf)
            start, missed = search.at(0.0), list[Point]()
            assert start is not None
            for limit in start.excess:
                kw = search.found[limit].passes_kw if limit in search.found else search.end_kw
                missed += steady.missed(sizes_at(kw), [limit], [*points, *missed])
            if not missed:
                return search, points
            points += missed

    def fate(self, sizes: Sizes) -> Row:
        """The first limit that these plants break together, if any."""
        steady, points = self._steady, list(self._steady.sunniest)
        if trial := steady.trial(sizes, points):
            points += steady.missed(sizes, list(trial.excess), points)
        if (trial := steady.trial(sizes, points)) is None:
            return _failed(COLLAPSE)
        if limit := next(filter(trial.breaks, trial.excess), None):
            return _failed(limit, steady.breach(limit, trial, points))
        risk = self._swings.risk(sizes) if self._can_swing else None
        if risk and risk[0] >= SUSPECT / 2 and (breach := self._swings.breach(sizes, risk[1])):
            return _failed("oscillation", breach)
        if self._limits_curtailment:
            trial = steady.curtailment(sizes)
            if trial is None or trial.breaks("curtailment"):
                return _failed("curtailment" if trial else COLLAPSE)
        return {"passed": True}


def _failed(limit: str, breach: Breach | None = None) -> Row:
    return {"passed": False, "limit": limit} | _placed(breach)


def _placed(breach: Breach | None) -> Row:
    if breach is None:
        return {}
    stage, tick = breach.point
    return {"where": breach.where, "time_s": to_seconds(tick), "stage_s": to_seconds(stage)}


@dataclass(eq=False)
class BusesTask:
    scenario: dict[str, Any]
    period_s: float
    entries: list[int]
    most_kw: float

    def __call__(self, home: Path) -> Row:
        assessment = Assessment(located(self.scenario, home), self.entries, self.period_s)
        rows = [assessment.capacity(k, self.most_kw) for k in range(len(self.entries))]
        return {"rows": rows, "notes": assessment.notes()}


@dataclass(eq=False)
class PlacementTask:
    scenario: dict[str, Any]
    period_s: float
    levels: list[dict[int, float]]
    """For each penetration, the kW at each entry that has any."""
    entries: int | None
    """How many there are, unless each level needs a setup with its own plants alone."""

    def __call__(self, home: Path) -> Row:
        scenario, rows = located(self.scenario, home), []
        for sizes in self.levels:
            if self.entries:
                assessment = _of_all(home, pickle.dumps(scenario), self.entries, self.period_s)
            else:
                assessment = Assessment(scenario, sorted(sizes), self.period_s)
                sizes = dict(enumerate(sizes[k] for k in sorted(sizes)))
            rows.append(assessment.fate(sizes))
        return {"rows": rows, "notes": assessment.notes()}


@lru_cache(maxsize=1)
def _of_all(home: Path, scenario: bytes, entries: int, period_s: float) -> Assessment:
    """`home` is part of the key, since it changes with the user's own rules."""
    return Assessment(pickle.loads(scenario), range(entries), period_s)

"""A worker's part: the capacity at some buses, or the fate of one random placement."""

import pickle
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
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
from cosim.studies.hosting.resting_search import RestingSearch
from cosim.studies.hosting.search import Search
from cosim.studies.hosting.steady_limits import Breach, Point, SteadyLimits, in_words
from cosim.studies.hosting.template import has_passive_inverters, is_passive
from cosim.studies.hosting.whole_runs import (
    WholeRuns,
    allows_time,
    has_limits_of_a_run,
    is_short_enough,
    needs_whole_runs,
)

COLLAPSE, CEILING, DEAD = "power_flow", "up_to", "no_supply"
_A_LITTLE_MORE = 1.03
_MOST_SUSPECTS = 3


class Assessment:
    """Of the candidate at some entries of its `buses`. Plants are numbered among those.

    `grid` has the user's own period and update. The moments are chosen among those solves, for the
    sum of the plants' suns.
    """

    def __init__(self, scenario: Scenario, entries: Sequence[int], grid: Mapping[str, Any]) -> None:
        self._setup = setup = prepare(scenario, kept={len(scenario.inverters) - 1: entries})
        steps, moments = choose_steps(setup), choose_moments(setup, grid["period"])
        firsts = {stage: tick for tick, stage in reversed(setup.stages.items())}
        self._benches = {
            tick: Bench(setup, setup.stages[tick], steps) for tick in sorted(firsts.values())
        }
        self._steady = SteadyLimits(self._benches, moments)
        self._swings = OscillationLimit(self._benches, steps, moments.swinging)
        self._scenario, self._entries, self._grid = scenario, entries, grid
        self._can_swing = not is_passive(setup)
        self._limits_curtailment = scenario.limits.curtailment_percent is not None
        self._can_run = is_short_enough(scenario, grid["period"])
        self._allows_time = self._can_run and allows_time(setup)

    def outcome(self, rows: list[Row]) -> Row:
        notes = [*self._swings.notes]
        limits = self._steady.gauges[0][LIMITS["loading"]].thresholds
        if not len(limits):
            notes.append("no branch has a rating, so loading sets no limit")
        elif count := int(np.isinf(limits).sum()):
            notes.append(
                f"{count:,} branches have only OpenDSS's default rating, and set no limit; "
                "give them their ratings, or set limits.loading_percent"
            )
        return {"rows": rows, "notes": [*dict.fromkeys(notes)], "headroom": self._steady.headroom()}

    def _whole_runs(self, plants: Iterable[int]) -> WholeRuns:
        """Where time is allowed, no rest decides the voltage, so the runs try the other taps."""
        steady, starts = self._steady, []
        for point in steady.sides(steady.sunniest[0])[1:] if self._allows_time else ():
            taps = self._benches[0].taps(steady.allowed[point].base.positions)
            starts.append({d.name: taps[d.name] for d in self._setup.devices if not d.steps})
        entries = [self._entries[k] for k in plants]
        return WholeRuns(self._scenario, self._grid, entries, list(filter(None, starts)))

    def capacity(self, plant: int, most_kw: float) -> Row:
        if not any(bench.is_live(plant) for bench in self._benches.values()):
            return {"kw": 0.0, "limit": DEAD}

        def sizes_at(kw: float) -> Sizes:
            return {plant: kw} if kw else {}

        resting = partial(RestingSearch, self._steady, sizes_at, most_kw, not self._can_swing)
        search = resting(spares_voltage=self._allows_time)
        found, solved_kw, has_collapsed, again_kw = search.reach
        lowest_kw = found.pop("voltage", (np.inf,))[0] if self._allows_time else np.inf
        at_rest, again_kw = set(found), None if self._allows_time else again_kw
        if self._limits_curtailment:
            own = Search(lambda kw: self._steady.curtailment(sizes_at(kw)), solved_kw)
            found |= {limit: (bracket.passes_kw, None) for limit, bracket in own.found.items()}
            solved_kw, has_collapsed = own.end_kw, has_collapsed or own.has_collapsed

        def so_far() -> float:
            return min([solved_kw, *(kw for kw, _ in found.values())])

        if self._can_swing and solved_kw:
            if has_passive_inverters(self._setup):
                suspects = [*(x for x in search.hunts_at if x < so_far())][:_MOST_SUSPECTS]
                first = self._swings.first_among(sizes_at, filter(None, [*suspects, so_far()]))
            else:
                first = self._swings.first(sizes_at, so_far(), solved_kw)
            found |= {"oscillation": (first[0].passes_kw, first[1])} if first else {}
        runs = (
            self._whole_runs([plant]) if self._can_run and needs_whole_runs(self._setup) else None
        )
        if runs:
            found |= runs.largest(min(lowest_kw, so_far()), so_far())
        row: Row = {f"{limit}_kw": kw for limit, (kw, _) in found.items() if limit != COLLAPSE}
        found.setdefault(COLLAPSE if has_collapsed else CEILING, (solved_kw, None))
        limit = min(found, key=lambda each: found[each][0])
        kw, breach = found[limit]
        if again_kw and all(found[k][0] >= again_kw for k in found.keys() - at_rest):
            row["passes_again_kw"] = again_kw
        if breach and breach.is_old and limit in at_rest:
            others = (found[k][0] for k in found.keys() - at_rest)
            row["tolerant_kw"] = min([resting(is_tolerant=True).reach.kw, *others])
        if breach and breach.point.side and limit in at_rest:
            row["own_taps_kw"] = search.own_taps_kw
        row["remark"] = self._remark(limit, breach, sizes_at(_A_LITTLE_MORE * kw), runs)
        return row | {"kw": kw, "limit": limit} | _placed(breach)

    def _remark(
        self, limit: str, breach: Breach | None, more: Sizes, runs: WholeRuns | None
    ) -> str:
        """Why a run of a slightly larger plant may not fail on that limit."""
        if breach and breach.is_old:
            return "The limit is broken without the plant, which makes that worse."
        if limit == CEILING:
            return "The search ended here."
        if runs and more:
            fails = any(not (x and x.point.side) for _, x in runs.broken(*more.values()).values())
        elif breach is None or limit not in LIMITS:
            fails = self._setup.has_constant_powers and limit != COLLAPSE
            fails = fails or (
                limit == COLLAPSE and self._steady.trial(more, self._steady.sunniest) is None
            )
        else:
            stage, tick, _ = breach.point
            ticks = [start for start, each in self._setup.stages.items() if start <= tick]
            is_seen = self._setup.stages[max(ticks)] == self._setup.stages[stage]
            trial = self._steady.trial(more, [Point(stage, tick)])
            fails = limit != "voltage_change" and (trial is None or trial.breaks(limit))
            fails = fails and (is_seen or self._setup.profiles.is_constant)
        if fails:
            return ""
        if limit == "voltage_change":
            return "It is the step when the plant trips, which a run shows only with a trip event."
        if breach and breach.taps:
            return (
                "It is broken at taps where the feeder may rest as the plant rises; a run that "
                "comes to other taps can pass with more."
            )
        return "It is broken with the profiles held, in a state that a run need not stay in."

    def fate(self, sizes: Sizes) -> Row:
        """The first limit that these plants break together, if any."""
        steady, points = self._steady, list(self._steady.sunniest)
        if trial := steady.trial(sizes, points):
            points += steady.missed(sizes, list(trial.excess), points)
        points = [each for point in points for each in steady.sides(point)]
        if (trial := steady.trial(sizes, points)) is None:
            return _failed(COLLAPSE)
        judged = (x for x in trial.excess if not (self._allows_time and x == "voltage"))
        if limit := next(filter(trial.breaks, judged), None):
            return _failed(limit, steady.breach(limit, trial, points))
        risk = self._swings.risk(sizes) if self._can_swing else None
        if risk and risk[0] >= SUSPECT / 2 and (breach := self._swings.breach(sizes, risk[1])):
            return _failed("oscillation", breach)
        if self._limits_curtailment:
            trial = steady.curtailment(sizes)
            if trial is None or trial.breaks("curtailment"):
                return _failed("curtailment" if trial else COLLAPSE)
        if self._can_run and has_limits_of_a_run(self._setup):
            runs = self._whole_runs(sorted(sizes))
            for limit, (_, breach) in runs.broken(*(sizes[k] for k in sorted(sizes))).items():
                return _failed(limit, breach)
        return {"passed": True}


def _failed(limit: str, breach: Breach | None = None) -> Row:
    return {"passed": False, "limit": limit} | _placed(breach)


def _placed(breach: Breach | None) -> Row:
    if breach is None:
        return {}
    stage, tick, _ = breach.point
    times = {"time_s": to_seconds(tick), "stage_s": to_seconds(stage)}
    return {"where": breach.where, "taps": in_words(breach.taps), **times}


@dataclass(eq=False)
class BusesTask:
    scenario: dict[str, Any]
    grid: dict[str, Any]
    entries: list[int]
    most_kw: float

    def __call__(self, home: Path) -> Row:
        assessment = Assessment(located(self.scenario, home), self.entries, self.grid)
        rows = [assessment.capacity(k, self.most_kw) for k in range(len(self.entries))]
        return assessment.outcome(rows)


@dataclass(eq=False)
class PlacementTask:
    scenario: dict[str, Any]
    grid: dict[str, Any]
    levels: list[dict[int, float]]
    """For each penetration, the kW at each entry that has any."""
    entries: int | None
    """How many there are, unless each level needs a setup with its own plants alone."""

    def __call__(self, home: Path) -> Row:
        scenario, rows = located(self.scenario, home), []
        for sizes in self.levels:
            if self.entries:
                assessment = _of_all(home, pickle.dumps((scenario, self.grid)), self.entries)
            else:
                assessment = Assessment(scenario, sorted(sizes), self.grid)
                sizes = dict(enumerate(sizes[k] for k in sorted(sizes)))
            rows.append(assessment.fate(sizes))
        return assessment.outcome(rows)


@lru_cache(maxsize=1)
def _of_all(home: Path, pickled: bytes, entries: int) -> Assessment:
    """`home` is part of the key, since it changes with the user's own rules."""
    scenario, grid = pickle.loads(pickled)
    return Assessment(scenario, range(entries), grid)

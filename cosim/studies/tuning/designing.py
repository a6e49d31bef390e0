"""A worker's part: design the curves for one response time, or run settings to compare with."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cosim.engine.growth.measuring import worst_growth
from cosim.engine.standing import ac_gain
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.stability.conditions import Loop, loops
from cosim.stability.default_step import choose_steps
from cosim.studies.analysis.hunting import expected_hunting
from cosim.studies.driver.store import Row
from cosim.studies.driver.worker import located
from cosim.studies.tuning import set_points
from cosim.studies.tuning.layout import CENTRE, DIGITS, LEAST, MOST, Layout
from cosim.studies.tuning.linearised import Topology, topologies
from cosim.studies.tuning.observing import Aim, Course, Look, figures, observe
from cosim.studies.tuning.optimising import Problem, flattened
from feeders.model import Floats

NONE, DEFAULT, GIVEN, BOUND, DESIGN, BEST = (
    "no control",
    "default curve",
    "as given",
    "published bound",
    "design",
    "best dispatch",
)
MOST_LOAD = 0.7
"""Of the margin, with every inverter on the steepest part of its curve."""
_MOST_SUM = 0.99
_START = (1.0, 0.002, 0.03, 1.0)
_ROUNDS, _SETTINGS, _FLATTENINGS, _POINTS = 4, 2, 12, 96
_AFTER_HUNTING, _WORTH_A_ROUND = 0.6, 0.97
_SUMMARY_KEYS = ["voltage_min_pu", "voltage_max_pu", "reactive_kvarh", "curtailed_kwh"]
_SUMMARY_KEYS += ["losses_kwh", "tap_operations", "trips", "verdict", "passed"]


def margin_load(setup: Setup) -> float:
    """The most of its margin that any stage uses.

    The formula leaves out rules of unknown feedback, so beside those the whole loop is measured.
    """
    steps, loads = choose_steps(setup), [0.0]
    for loop in loops(setup, steps):
        if not loop.is_known:
            loads.append(float(worst_growth(setup, steps, [loop.tick]).leans_to_growth))
            units = (
                u if u.declaration.is_known else replace(u, tripped=True) for u in loop.stage.units
            )
            loop = Loop(setup, steps, replace(loop.stage, units=tuple(units)), loop.tick)
        if loop.units:
            mu = loop.mu
            gain = max(ac_gain(setup, loop, mu, np.zeros(len(mu))), 1.0) if mu.any() else 1.0
            loads.append(loop.margin(gain * mu, loop.fleet).load or 0.0)
    return max(loads)


def _predicted(setup: Setup) -> set[str]:
    return {
        name for each in expected_hunting(setup, choose_steps(setup)) for name in each["culprits"]
    }


def _errors(looks: list[Look]) -> list[list[float]]:
    return [[look.tick, look.squared_error] for look in looks]


@dataclass(eq=False)
class CurvesTask:
    scenario: dict[str, Any]
    check: dict[str, Any] | None
    """On which the result is judged. Without one, half of the run is kept unseen."""
    layout: Layout
    aim: Aim
    kind: str
    response_s: float = 0.0
    ranges: set_points.Ranges | None = None
    """For the regulators' set points, if those are designed too."""

    def __call__(self, home: Path) -> Row:
        scenario, row = located(self.scenario, home), Row()
        judged = located(self.check, home) if self.check else scenario
        if self.kind in (DESIGN, BOUND):
            if (found := self._design(scenario)) is None:
                return row
            design, course = found
            volts = set_points.present(course.setup) if self.ranges else {}
            row = {"design": design.tolist(), "set_volts": volts, "seen_steps": course.steps}
            row["seen_cost"] = figures(self._seen(course), self.aim, course.steps)["cost"]
            if self.check:
                judged = set_points.with_set_points(judged, volts)
                course = self._observe(self.layout.designed(judged, design, self.response_s))
        elif self.kind == GIVEN:
            course = seen = self._observe(judged.model_dump(exclude_none=True))
            if self.ranges and self.check:
                seen = self._observe(scenario.model_dump(exclude_none=True))
            row["seen_steps"] = seen.steps
        elif self.kind == NONE:
            course = self._observe(self.layout.without_control(judged))
        else:
            course = self._observe(self.layout.on_default_curve(judged))
        return row | self._judge(course)

    def _observe(self, data: dict[str, Any]) -> Course:
        return observe(data, self.layout.inverters, self.aim)

    def _seen(self, course: Course) -> list[Look]:
        return course.looks if self.check else course.spells(first=True)

    def _judge(self, course: Course) -> Row:
        unseen, summary = course.looks if self.check else course.spells(first=False), course.summary
        own: Row = figures(unseen, self.aim, course.steps) | {
            key: summary[key] for key in _SUMMARY_KEYS
        }
        own |= {"hunts": any(each["kind"] == "hunting" for each in summary["findings"])}
        own["margin_used"] = margin_load(course.setup)
        own["findings"] = " | ".join(
            x["sentence"] for x in summary["findings"] if x["severity"] == "fail"
        )
        row = {"figures": own, "course": _errors(unseen), "criteria": summary["criteria"]}
        row["broken"] = course.broken
        if self.kind == DESIGN and unseen:
            parts = topologies(course.setup, unseen, self.layout.inverters, self.aim.target_pu)
            best = sorted(
                (look for part in parts for look in part.best_dispatch()), key=lambda x: x.tick
            )
            row["best"] = {
                "figures": figures(best, self.aim, course.steps),
                "course": _errors(best),
            }
        return row

    def _design(self, scenario: Scenario) -> tuple[Floats, Course] | None:
        """Each round takes its operating points, taps and all, from a real run of the last."""
        layout, aim, best = self.layout, self.aim, None
        course = self._observe(layout.without_control(scenario))
        excused = (course.hunters | _predicted(course.setup)) if course.looks else set()
        design, caution, least = np.tile(_START, (len(layout.keys), 1)), 1.0, np.inf
        design[:, CENTRE] = np.clip(aim.target_pu, LEAST[CENTRE], MOST[CENTRE])
        if not course.looks:  # the feeder may need control to carry its power at all
            course = self._observe(layout.on_default_curve(scenario))
        for _ in range(_SETTINGS if self.ranges and course.looks else 0):
            moved = self._with_better_set_points(scenario, course)
            if (trial := self._observe(layout.without_control(moved))).looks:
                scenario, course = moved, trial
        for number in range(_ROUNDS if course.looks else 0):
            if self.ranges and number:
                scenario = self._with_better_set_points(scenario, course)
            parts = self._topologies(course)
            problem = Problem(layout, [part.points() for part in parts], aim.var_weight)
            load = margin_load(prepare(layout.designed(scenario, design, self.response_s)))
            most_gain = (
                caution * MOST_LOAD / max(load, 1e-9) * problem.loop_gain(problem.slopes(design))[0]
            )
            design = flattened(
                design, min(caution / max(self._load(scenario, problem, design), 1e-9), 1)
            )
            design = problem.solve(design, None if self.kind == BOUND else most_gain or 1.0)
            if (stable := self._within_margin(scenario, problem, design, caution)) is None:
                break
            design = stable
            trial = self._observe(layout.designed(scenario, design, self.response_s))
            if not trial.looks or (trial.hunters | _predicted(trial.setup)) - excused:
                caution = _AFTER_HUNTING * min(self._load(scenario, problem, design), caution)
                continue
            course, cost = trial, figures(self._seen(trial), aim, trial.steps)["cost"]
            best = (design, trial) if cost < least else best
            if cost > _WORTH_A_ROUND * least:
                break
            least = cost
        return best

    def _topologies(self, course: Course) -> list[Topology]:
        seen = self._seen(course)
        looks = seen[:: max(len(seen) // _POINTS, 1)]
        return topologies(course.setup, looks, self.layout.inverters, self.aim.target_pu)

    def _with_better_set_points(self, scenario: Scenario, course: Course) -> Scenario:
        volts = set_points.improved(course.setup, self._topologies(course), self.ranges or {})
        return set_points.with_set_points(scenario, volts)

    def _load(self, scenario: Scenario, problem: Problem, design: Floats) -> float:
        """At most 1 for a design that is stable enough."""
        if self.kind == BOUND:
            sums = problem.sums(problem.slopes(design))
            return max(float(np.max(each)) for each in sums) / _MOST_SUM
        setup = prepare(self.layout.designed(scenario, design, self.response_s))
        return margin_load(setup) / MOST_LOAD

    def _within_margin(
        self, scenario: Scenario, problem: Problem, design: Floats, caution: float
    ) -> Floats | None:
        """As it will be written, to the last digit. None if the other controls leave no room."""
        for _ in range(_FLATTENINGS):
            design = np.clip(design.round(DIGITS), LEAST, MOST)
            if (load := self._load(scenario, problem, design)) <= caution:
                return design
            design = flattened(design, max(0.99 * caution / load, 0.01))
        return None

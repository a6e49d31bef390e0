"""The central benchmark of each stage, and how far each row of a trace is from it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from agents.rules import BUILT_IN
from agents.ticks import to_seconds, to_ticks
from cosim.engine.optimum.benchmark import Benchmark
from cosim.engine.optimum.best_dispatch import BestDispatch
from cosim.engine.optimum.equilibrium import Equilibrium, find_equilibrium
from cosim.errors import warn
from cosim.scenario.files import ScenarioLike
from cosim.scenario.inverter_keys import DEFAULT_RULE, MODEL
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.stability.default_step import choose_steps
from cosim.stability.matrix import DENSE_UP_TO
from feeders.errors import InputError, PowerFlowError, unknown
from feeders.model import Floats

COLUMNS = ["distance_kvar", "cost_error", "relative_cost_error", "distance_kw", "distance_pu"]
COLUMNS += ["deviation_pu2", "regret_pu2"]
_ROWS_AT_ONCE = 2000
_BATTERIES = "no equilibrium is sought with batteries, whose power lasts only as their charge does"
_NO_COST = "only the paper's rules on a single-phase linear model, and those that talk, have a cost"
_NOT_FOUND = (
    "no benchmark was found, as when the power flow has no solution, or a rule that talks acts "
    "beside another or beside volt-watt"
)


def equilibrium(scenario: ScenarioLike) -> pd.DataFrame:
    """The reactive power, in kvar, at which each inverter (column) would rest in each stage (row).

    It is found centrally, without running the rules. On a single-phase linear model it is the
    minimiser of the paper's problem. A row is NaN where none was found.
    """
    setup = prepare(scenario)
    warn([_BATTERIES] * bool(setup.batteries))
    steps = choose_steps(setup)
    found = (find_equilibrium(setup, s, steps.mu(s.units)) for s in setup.stages.values())
    return pd.DataFrame(
        [rest.q_kvar if rest else np.full(len(setup.units), np.nan) for rest in found],
        pd.Index(map(to_seconds, setup.stages), name="time"),
        pd.Index([unit.name for unit in setup.units], name="inverter"),
    )


def under_benchmark(scenario: Scenario, rule: str) -> dict[str, Any]:
    """The scenario with this rule in place of the user's own, or of every rule if it has none."""
    if not isinstance(rule, str) or (rule := rule.strip().lower()) not in BUILT_IN:
        raise InputError(unknown("benchmark", str(rule), BUILT_IN))
    data = scenario.model_dump(exclude_none=True, exclude={"coordinators", "links"})
    for event in data["events"]:
        is_for_links = "coordinators" in event and "inverters" not in event
        for key in ("cut", "restore", "links", "coordinators", *["set"] * is_for_links):
            event.pop(key, None)
    events = data["events"]
    tables = [*data["inverters"], *(event["set"] for event in events if "set" in event)]
    own = [t for t in tables if t.get("rule", DEFAULT_RULE) not in (*BUILT_IN, MODEL)]
    for table in own or [t for t in tables if t.get("rule", "none") != "none"]:
        table["rule"] = rule
    for table in tables:
        if isinstance(table.get("parameters"), dict):
            table["parameters"] = ()
    data["events"] = [event for event in events if len(event) > 1]
    data["run"]["engine"] = "simpy"
    return data


def convergence(setup: Setup, trace: xr.Dataset, is_brief: bool = False) -> pd.DataFrame:
    """`attrs["missing"]` has the reason for each column that lacks some values.

    A brief one leaves out what needs a power flow for each row.
    """
    time, steps = trace["time"].to_numpy(), choose_steps(setup)
    table = np.full((len(time), len(COLUMNS)), np.nan)
    starts = np.searchsorted(time, [to_seconds(tick) for tick in setup.stages])
    reasons = dict.fromkeys(COLUMNS, reason) if (reason := _why_no_scores(setup)) else {}
    ends = [*starts[1:], len(time)]
    for stage, start, end in (
        () if reasons else zip(setup.stages.values(), starts, ends, strict=True)
    ):
        if start == end:
            continue
        scorer = _Scorer(setup, _with_true_sensors(stage), steps.mu(stage.units), is_brief)
        for first in range(start, end, _ROWS_AT_ONCE):
            rows = slice(first, min(first + _ROWS_AT_ONCE, end))
            q_kvar, p_kw = (trace[key][rows].to_numpy() for key in ("q_kvar", "p_kw"))
            table[rows] = scorer.score(time[rows], q_kvar, p_kw)
        reasons = scorer.reasons | reasons
    found = pd.DataFrame(table, pd.Index(time, name="time"), COLUMNS)
    lacking = found.columns[found.isna().any()]
    found.attrs["missing"] = {key: reasons.get(key, _NOT_FOUND) for key in lacking}
    return found


def in_sentences(missing: dict[str, str]) -> list[str]:
    by_reason = {
        reason: [k for k in missing if missing[k] == reason] for reason in missing.values()
    }
    return [f"no {', '.join(keys)}: {reason}" for reason, keys in by_reason.items()]


def _why_no_scores(setup: Setup) -> str | None:
    if not setup.units:
        return "there are no inverters"
    if setup.batteries or any(load.storage for load in setup.feeder.loads):
        return _BATTERIES
    if setup.devices:
        return 'the benchmark would move with the taps and capacitors; make those "fixed"'
    return None


def _with_true_sensors(stage: Stage) -> Stage:
    def unbiased(unit: Unit) -> Unit:
        sensing = replace(unit.hardware.sensing, bias_pu=0.0)
        return replace(unit, hardware=replace(unit.hardware, sensing=sensing))

    return replace(stage, units=tuple(map(unbiased, stage.units)))


class _Scorer:
    """For the rows of one stage, in order."""

    def __init__(self, setup: Setup, stage: Stage, mu: list[float], is_brief: bool) -> None:
        setup = replace(setup, initial=stage)
        self._benchmark = benchmark = Benchmark(setup, stage, mu)
        self._is_steady = setup.profiles.is_constant
        is_too_large = len(stage.units) > DENSE_UP_TO
        self._best = (
            None if is_brief or is_too_large else BestDispatch(setup, stage, benchmark.model)
        )
        # Inverters on one electrical node can share their total in any way.
        classes, count = setup.sensitivity(stage.feeder.switching).classes, len(stage.units)
        self._summing = sparse.csr_array(
            (np.ones(count), (np.arange(count), classes)), (count, count)
        )
        self.reasons = dict.fromkeys(COLUMNS, benchmark.why_none) if benchmark.why_none else {}
        self._rest_pu, self._least_pu2 = np.full(count, np.nan), np.nan

    def score(self, time_s: Floats, q_kvar: Floats, p_kw: Floats) -> Floats:
        table = np.full((len(time_s), len(COLUMNS)), np.nan)
        together = len(time_s) if self._is_steady else 1
        for rows in (slice(k, k + together) for k in range(0, len(time_s), together)):
            if self._benchmark.go_to(to_ticks(float(time_s[rows.start]))):
                self._take_moment()
            if rest := self._benchmark.rest:
                table[rows, :4] = self._against(rest, q_kvar[rows], p_kw[rows])
            for k in range(len(time_s))[rows] if self._best else ():
                table[k, 4:] = self._by_voltage(q_kvar[k], p_kw[k])
        return table

    def _take_moment(self) -> None:
        benchmark, rest = self._benchmark, self._benchmark.rest
        self._least_cost = benchmark.least_cost() if rest and rest.problem else np.nan
        self._rest_pu, self._least_pu2 = self._rest_pu * np.nan, np.nan
        with suppress(PowerFlowError):
            if self._best and rest:
                self._rest_pu = benchmark.model.solve(rest.p_kw, rest.q_kvar).port_pu
            if self._best:
                self._least_pu2 = self._best.least_deviation(benchmark.point)

    def _against(self, rest: Equilibrium, q_kvar: Floats, p_kw: Floats) -> Floats:
        gaps = (q_kvar - rest.q_kvar, p_kw - rest.p_kw)
        kvar, kw = (np.linalg.norm(gap @ self._summing, axis=1) for gap in gaps)
        error = relative = np.full(len(kvar), np.nan)
        if best := rest.optimum:
            least = float(best.cost(best.q_kvar, best.p_kw))
            error = abs(best.cost(q_kvar, p_kw) - least)
            if best.gains.any():
                relative = error / least
            else:
                self.reasons["relative_cost_error"] = (
                    "no voltage leaves its range, so the cost is 0"
                )
        elif problem := rest.problem:
            error = problem.objective(q_kvar[:, rest.acting]) - problem.objective(
                rest.q_kvar[rest.acting]
            )
            relative = error / (self._least_cost or 1.0)
        else:
            self.reasons |= dict.fromkeys(("cost_error", "relative_cost_error"), _NO_COST)
        return np.column_stack([kvar, error, relative, kw])

    def _by_voltage(self, q_kvar: Floats, p_kw: Floats) -> tuple[float, float, float]:
        assert self._best
        try:
            voltage_pu = self._benchmark.model.solve(p_kw, q_kvar).port_pu
        except PowerFlowError:
            return np.nan, np.nan, np.nan
        deviation = self._best.deviation()
        return abs(voltage_pu - self._rest_pu).max(), deviation, deviation - self._least_pu2

"""Branch loadings and the power at the feeder's head, gathered over every solve."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agents.ticks import TICKS_PER_SECOND, to_seconds
from cosim.recording.findings import FAIL, NOTE, WARNING, Finding
from cosim.recording.time_style import HOUR_S, TimeStyle, lasting
from cosim.scenario.setup.resolved import Setup
from feeders.branches import Metered, metered_branches
from feeders.flow import gauges, kernels
from feeders.flow.bundles import bundled
from feeders.flow.compiling import compiler
from feeders.flow.gauges import Gauges, Panel
from feeders.flow.models import GridModel
from feeders.model import Floats, Integers

MODULES = (gauges, *gauges.MODULES)
compiled = compiler(*MODULES)

_ROUNDING_KW = 0.01  # a smaller reverse flow is not reported as one
_MOST_NAMED = 3
_TOTALS = np.dtype(
    [(name, np.int64) for name in ("solves", "tick", "worst_tick", "above", "reverse_ticks")]
    + [(name, np.int64) for name in ("most_kw_tick", "least_kw_tick")]
    + [(name, float) for name in ("limit", "worst", "forward_kws", "reverse_kws")]
    + [(name, float) for name in ("most_kw", "least_kw", "most_kvar", "least_kvar", "most_kva")]
)


class Flows(NamedTuple):
    """The arrays that a solve touches. A fork copies them.

    Loadings are in percent, squared. Each solution holds until the next one.
    """

    gauges: Gauges
    totals: np.ndarray
    peaks: Floats
    peak_ticks: Integers
    ticks_above: Integers
    at_worst: Floats
    """Every loading, in the solution that had the highest."""


@compiler(*MODULES, entry=True)
def _hold(flows: Flows, tick: int) -> None:
    totals, loadings = flows.totals[0], flows.gauges.squared_loadings
    elapsed, totals.tick = tick - totals.tick, tick
    kw = flows.gauges.readings[len(flows.gauges.readings) - 1].kva.real
    totals.reverse_ticks += elapsed * (kw < -_ROUNDING_KW)
    totals.reverse_kws += max(-kw, 0.0) * elapsed / TICKS_PER_SECOND
    totals.forward_kws += max(kw, 0.0) * elapsed / TICKS_PER_SECOND
    limit, ticks_above = totals.limit, flows.ticks_above
    for k in range(len(loadings) if totals.above else 0):
        ticks_above[k] += elapsed * (loadings[k] > limit)


@compiled
def take_in(flows: Flows, solver: kernels.Solver, tick: int, is_new: bool, is_guess: int) -> None:
    """Count a solution, which `is_new` unless it is the last one again."""
    _hold(flows, tick)
    flows.totals[0].solves += 1
    if not is_new:
        return
    gauges.read(flows.gauges, solver)
    totals, loadings, peaks = flows.totals[0], flows.gauges.squared_loadings, flows.peaks
    for k in range(len(loadings) if is_guess else 0):
        loadings[k] = 0.0
    # Positive floats order as their bit patterns do, and integer comparisons vectorise.
    bits, highest, peak_ticks = loadings.view(np.int64), np.int64(0), flows.peak_ticks
    for k in range(len(loadings)):
        highest = max(highest, bits[k])
        peak_ticks[k] = tick if loadings[k] > peaks[k] else peak_ticks[k]
        peaks[k] = max(peaks[k], loadings[k])
    worst = np.int64(highest).view(np.float64)
    totals.above = worst > totals.limit
    if worst > totals.worst and not is_guess:
        totals.worst, totals.worst_tick = worst, tick
        for k in range(len(loadings)):
            flows.at_worst[k] = loadings[k]

    kva = flows.gauges.readings[len(flows.gauges.readings) - 1].kva
    if kva.real > totals.most_kw:
        totals.most_kw, totals.most_kw_tick = kva.real, tick
    if kva.real < totals.least_kw:
        totals.least_kw, totals.least_kw_tick = kva.real, tick
    totals.most_kvar = max(totals.most_kvar, kva.imag)
    totals.least_kvar = min(totals.least_kvar, kva.imag)
    totals.most_kva = max(totals.most_kva, math.sqrt(kva.real**2 + kva.imag**2))


def branch_table(branches: Sequence[Metered]) -> pd.DataFrame:
    rows = [
        (b.name, b.kind, b.branch.from_bus, b.branch.to_bus, b.rating_amps, b.has_default_rating)
        for b in branches
    ]
    columns = ["branch", "kind", "from_bus", "to_bus", "rating_amps", "rating_is_default"]
    return pd.DataFrame(rows, columns=columns).astype({columns[-2]: float, columns[-1]: bool})


class FlowRecord:
    """Its findings and its table run up to the tick that `figures` was last given."""

    def __init__(self, setup: Setup) -> None:
        self._branches = branches = metered_branches(setup.feeder)
        self._rated = [b for b in branches if b.branch.rating]
        self._names = [b.name for b in self._rated]
        shown = [branches[i] for i in setup.recorded_branches]
        self.recorded = [b.name for b in shown]
        self._panel = Panel(setup.circuit, self._rated, shown)
        self._set_limit = setup.scenario.limits.loading_percent
        self._limit = self._set_limit or 100.0
        self._is_estimate = setup.scenario.grid.model == "linear"
        self._solver: kernels.Solver | None = None
        self._end = 0

        totals, count = np.zeros(1, _TOTALS), len(self._rated)
        totals[["limit", "worst"]] = self._limit**2, -1
        totals[["most_kw", "most_kvar"]] = -math.inf, -math.inf
        totals[["least_kw", "least_kvar"]] = math.inf, math.inf
        ticks = np.zeros(count, np.int64), np.zeros(count, np.int64)
        self.flows = Flows(self._panel.gauges, totals, np.zeros(count), *ticks, np.zeros(count))

    def wired_to(self, model: GridModel) -> Flows:
        """Called whenever the model has been configured anew."""
        if model.solver is not self._solver:
            self._solver = model.solver
            self.flows = self.flows._replace(gauges=self._panel.wired_to(model))
        return self.flows

    def failing_percent(self) -> dict[str, float]:
        """For each rated branch, the loading above which a run fails."""
        is_mild = self._set_limit is None
        return {
            b.name: math.inf if b.has_default_rating and is_mild else self._limit
            for b in self._rated
        }

    def loading_percent(self) -> dict[str, float]:
        """Of each rated branch, in the last solution."""
        return self._by_name(self.flows.gauges.squared_loadings)

    def worst_loading(self) -> tuple[int, dict[str, float]] | None:
        """The tick of the highest loading, and that of each rated branch then."""
        totals = self.flows.totals[0]
        if not (self._rated and totals["worst"] >= 0):
            return None
        return int(totals["worst_tick"]), self._by_name(self.flows.at_worst)

    def _by_name(self, squared: Floats) -> dict[str, float]:
        return dict(zip(self._names, np.sqrt(squared).tolist(), strict=True))

    def _so_far(self) -> Flows:
        """With the last solution held to the end. The run itself may yet go on."""
        flows = self.flows
        flows = flows._replace(totals=flows.totals.copy(), ticks_above=flows.ticks_above.copy())
        _hold(bundled(flows), max(self._end, int(flows.totals["tick"][0])))
        return flows

    def figures(self, tick: int) -> dict[str, Any]:
        """The summary's keys, for a run that has got to this tick."""
        self._end = tick
        flows = self._so_far()
        totals = dict(zip(_TOTALS.names or (), flows.totals[0].tolist(), strict=True))
        keys = ("percent", "branch", "time_s", "rating_is_default")
        worst: tuple[Any, ...] = (None,) * len(keys)
        if self._rated and totals["worst"] >= 0:
            branch = self._rated[flows.at_worst.argmax()]
            time_s = to_seconds(totals["worst_tick"])
            worst = (math.sqrt(totals["worst"]), branch.name, time_s, branch.has_default_rating)
        head = {
            "head_max_kw": totals["most_kw"],
            "head_max_time_s": to_seconds(totals["most_kw_tick"]),
            "head_min_kw": totals["least_kw"],
            "head_min_time_s": to_seconds(totals["least_kw_tick"]),
            "head_max_kvar": totals["most_kvar"],
            "head_min_kvar": totals["least_kvar"],
            "head_max_kva": totals["most_kva"],
        }
        return {
            **{f"loading_max_{key}": value for key, value in zip(keys, worst, strict=True)},
            "branches_rated": len(self._rated),
            "branches_overloaded": int((flows.peaks > totals["limit"]).sum()),
            **(head if totals["solves"] else dict.fromkeys(head)),
            "forward_flow_kwh": totals["forward_kws"] / HOUR_S,
            "reverse_flow_kwh": totals["reverse_kws"] / HOUR_S,
            "reverse_flow_s": to_seconds(totals["reverse_ticks"]),
            "flows_are_estimates": self._is_estimate,
        }

    def table(self) -> pd.DataFrame:
        """What branches.csv holds, with the highest loading first."""
        flows = self._so_far()
        table = branch_table(self._rated).assign(
            loading_max_percent=np.sqrt(flows.peaks) if flows.totals["worst"][0] >= 0 else math.nan,
            loading_max_time_s=flows.peak_ticks / TICKS_PER_SECOND,
            time_above_limit_s=flows.ticks_above / TICKS_PER_SECOND,
        )
        return table.iloc[np.argsort(-flows.peaks, kind="stable")].reset_index(drop=True)

    def findings(self, times: TimeStyle) -> list[Finding]:
        return [*self._overloads(times), *self._reverse_flow(times), *self._unchecked()]

    @property
    def _caveat(self) -> str:
        return " This is the linear model's estimate." if self._is_estimate else ""

    def _overloads(self, times: TimeStyle) -> Iterator[Finding]:
        flows = self._so_far()
        over = [
            k for k in np.argsort(-flows.peaks, kind="stable") if flows.peaks[k] > self._limit**2
        ]
        for is_default in (False, True):
            alike = [k for k in over if self._rated[k].has_default_rating == is_default]
            named = alike[: 1 if is_default else _MOST_NAMED]
            for k in named:
                branch, percent = self._rated[k], math.sqrt(flows.peaks[k])
                time_s, above = (
                    to_seconds(int(x[k])) for x in (flows.peak_ticks, flows.ticks_above)
                )
                span = f"for {lasting(above)}" if above else "only then"
                sentence = (
                    f"{branch.title[0].upper()}{branch.title[1:]} reaches "
                    f"{_above(percent, self._limit)}% of its rating at {times.moment(time_s)}, and "
                    f"is above {self._limit:g}% {span}."
                )
                if is_default:
                    sentence += " That rating is only OpenDSS's default; set the real one."
                if k == named[-1] and (more := len(alike) - len(named)):
                    sentence += (
                        f" {more:,} more {'branch' if more == 1 else 'branches'}"
                        f"{' with a default rating' * is_default} {'is' if more == 1 else 'are'} "
                        "also above the limit."
                    )
                severity = WARNING if is_default and self._set_limit is None else FAIL
                sentence += self._caveat
                yield Finding("loading", severity, branch.name, time_s, percent, "%", sentence)

    def _reverse_flow(self, times: TimeStyle) -> Iterator[Finding]:
        found = self.figures(self._end)
        kw, time_s = -(found["head_min_kw"] or 0), found["head_min_time_s"]
        if kw > _ROUNDING_KW:
            sentence = (
                f"Up to {_size(kw)} kW flows back into the source, at {times.moment(time_s)}."
            )
            if seconds := found["reverse_flow_s"]:
                energy = _size(found["reverse_flow_kwh"])
                sentence += (
                    f" The flow is reversed for {lasting(seconds)}, and exports {energy} kWh."
                )
            yield Finding("reverse_flow", NOTE, "", time_s, kw, "kW", sentence + self._caveat)

    def _unchecked(self) -> Iterator[Finding]:
        """Switches and regulators seldom have a rating, so they are not missed."""
        main = [
            b for b in self._branches if b.branch.rating or b.kind not in ("switch", "regulator")
        ]
        defaults = sum(b.has_default_rating for b in self._rated)
        real = len(self._rated) - defaults
        if self._set_limit is None or (real and 2 * real >= len(main)):
            return
        sentence = "No branch has a rating, so limits.loading_percent is not checked."
        if self._rated:
            sentence = (
                f"limits.loading_percent is checked against a real rating on only {real:,} of "
                f"{len(main):,} branches."
            )
        if defaults:
            sentence += f" On {defaults:,} the rating is only OpenDSS's default."
        sentence += " Give the others their ratings." if real else " Give the branches ratings."
        yield Finding("unchecked", WARNING, "", None, real, "branches", sentence)


def _size(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _above(percent: float, limit: float) -> str:
    """With enough digits to show that it is above the limit."""
    digits = next((k for k in range(6) if round(percent, k) > limit), 6)
    return f"{percent:,.{digits}f}"

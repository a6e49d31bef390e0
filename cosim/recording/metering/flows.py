"""Branch loadings and the power at the feeder's head, gathered over every solve."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agents.ticks import TICKS_PER_SECOND, to_seconds
from cosim.recording.metering.tallies import Tallies, least, most, state, sums
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.time_style import HOUR_S
from feeders.branches import Metered, metered_branches
from feeders.flow import gauges, kernels
from feeders.flow.bundles import bundled
from feeders.flow.compiling import compiler
from feeders.flow.gauges import Gauges, Panel, read_branches
from feeders.flow.models import GridModel
from feeders.flow.network import Circuit
from feeders.heads import Watched, watched_branches
from feeders.model import Floats, Integers

MODULES = (gauges, *gauges.MODULES)
compiled = compiler(*MODULES)

ROUNDING_KW = 0.01  # a smaller reverse flow is not reported as one
TOTALS = Tallies(
    sums(np.int64, "solves", "reverse_ticks"),
    sums(float, "forward_kws", "reverse_kws"),
    most(float, "worst", start=-1, when="worst_tick"),
    most(float, "most_kw", when="most_kw_tick"),
    least(float, "least_kw", when="least_kw_tick"),
    most(float, "most_kvar", "most_kva"),
    least(float, "least_kvar"),
    state(np.int64, "tick", "above"),
    state(float, "limit"),
)
WATCHED = Tallies(
    most(float, "back_kw", start=0, when="tick"),
    sums(np.int64, "ticks"),
    state(float, "sign", "kw"),
)
"""The reverse flow in each of `watched_branches`."""


class Flows(NamedTuple):
    """The arrays that a solve touches.

    Loadings are in percent, squared. Each solution holds until the next one.
    """

    gauges: Gauges
    totals: np.ndarray
    peaks: Floats
    peak_ticks: Integers
    ticks_above: Integers
    at_worst: Floats
    """Every loading, in the solution that had the highest."""
    watched: np.ndarray
    """Their readings come just before that of the sources."""


@compiler(*MODULES, entry=True)
def _hold(flows: Flows, tick: int) -> None:
    totals, loadings = flows.totals[0], flows.gauges.squared_loadings
    elapsed, totals.tick = tick - totals.tick, tick
    kw = flows.gauges.readings[len(flows.gauges.readings) - 1].kva.real
    totals.reverse_ticks += elapsed * (kw < -ROUNDING_KW)
    totals.reverse_kws += max(-kw, 0.0) * elapsed / TICKS_PER_SECOND
    totals.forward_kws += max(kw, 0.0) * elapsed / TICKS_PER_SECOND
    for k in range(len(flows.watched)):
        flows.watched[k].ticks += elapsed * (flows.watched[k].kw < -ROUNDING_KW)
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

    readings = flows.gauges.readings[len(flows.gauges.readings) - 1 - len(flows.watched) :]
    for k in range(len(flows.watched)):
        branch = flows.watched[k]
        branch.kw = branch.sign * readings[k].kva.real
        if -branch.kw > max(branch.back_kw, ROUNDING_KW):
            branch.back_kw, branch.tick = -branch.kw, tick

    kva = readings[len(flows.watched)].kva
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


def branch_flows(circuit: Circuit, grid: GridModel) -> pd.DataFrame:
    branches = metered_branches(circuit.feeder)
    readings, amps = read_branches(circuit, grid, branches)
    table = branch_table(branches).set_index("branch")
    table["loading_percent"], table["amps"] = readings["percent"], readings["amps"]
    table["p_kw"], table["q_kvar"] = readings["kva"].real, readings["kva"].imag
    for phase in () if circuit.feeder.single_phase else (1, 2, 3):
        table[f"amps_{phase}"] = [by_phase.get(phase, np.nan) for by_phase in amps]
    return table


class FlowRecord:
    """Its table runs up to the tick that `figures` was last given."""

    def __init__(self, setup: Setup) -> None:
        self.branches = branches = metered_branches(setup.feeder)
        self.rated = [b for b in branches if b.branch.rating]
        self._names = [b.name for b in self.rated]
        shown = [branches[i] for i in setup.recorded_branches]
        self.recorded = [b.name for b in shown]
        self.watched = watched_branches(setup.feeder, setup.stages[0].feeder.switching.closed)
        self._panel = Panel(setup.circuit, self.rated, [*shown, *(x.branch for x in self.watched)])
        self.limit_percent = setup.scenario.limits.loading_percent or 100.0
        self._is_estimate = setup.scenario.grid.model == "linear"
        self.caveat = " This is the linear model's estimate." * self._is_estimate
        self._solver: kernels.Solver | None = None
        self._end = 0

        totals, count = TOTALS.new(), len(self.rated)
        totals["limit"] = self.limit_percent**2
        ticks = np.zeros(count, np.int64), np.zeros(count, np.int64)
        watched = WATCHED.new(len(self.watched))
        watched["sign"] = [each.sign for each in self.watched]
        self.flows = Flows(
            self._panel.gauges, totals, np.zeros(count), *ticks, np.zeros(count), watched
        )

    def wired_to(self, model: GridModel) -> Flows:
        """Called whenever the model has been configured anew."""
        if model.solver is not self._solver:
            self._solver = model.solver
            self.flows = self.flows._replace(gauges=self._panel.wired_to(model))
        return self.flows

    def loading_percent(self) -> dict[str, float]:
        """Of each rated branch, in the last solution."""
        return self._by_name(self.flows.gauges.squared_loadings)

    def worst_loading(self) -> tuple[int, dict[str, float]] | None:
        """The tick of the highest loading, and that of each rated branch then."""
        totals = self.flows.totals[0]
        if not (self.rated and totals["worst"] >= 0):
            return None
        return int(totals["worst_tick"]), self._by_name(self.flows.at_worst)

    def _by_name(self, squared: Floats) -> dict[str, float]:
        return dict(zip(self._names, np.sqrt(squared).tolist(), strict=True))

    def _so_far(self) -> Flows:
        """With the last solution held to the end. The run itself may yet go on."""
        held = ("totals", "ticks_above", "watched")
        flows = self.flows._replace(**{key: getattr(self.flows, key).copy() for key in held})
        _hold(bundled(flows), max(self._end, int(flows.totals["tick"][0])))
        return flows

    def figures(self, tick: int) -> dict[str, Any]:
        """The summary's keys, for a run that has got to this tick."""
        self._end = tick
        flows = self._so_far()
        totals = dict(zip(TOTALS.dtype.names or (), flows.totals[0].tolist(), strict=True))
        keys = ("percent", "branch", "time_s", "rating_is_default")
        worst: tuple[Any, ...] = (None,) * len(keys)
        if self.rated and totals["worst"] >= 0:
            branch = self.rated[flows.at_worst.argmax()]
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
            "branches_rated": len(self.rated),
            "branches_overloaded": int((flows.peaks > totals["limit"]).sum()),
            **(head if totals["solves"] else dict.fromkeys(head)),
            "forward_flow_kwh": totals["forward_kws"] / HOUR_S,
            "reverse_flow_kwh": totals["reverse_kws"] / HOUR_S,
            "reverse_flow_s": to_seconds(totals["reverse_ticks"]),
            "flows_are_estimates": self._is_estimate,
        }

    def reversals(self) -> Iterator[tuple[Watched, float, float | None, float]]:
        """For each watched branch: the most kW that flowed back, when, and for how many seconds."""
        for each, seen in zip(self.watched, self._so_far().watched, strict=True):
            kw, when = float(seen["back_kw"]), to_seconds(int(seen["tick"]))
            yield each, kw, when if kw else None, to_seconds(int(seen["ticks"]))

    def table(self) -> pd.DataFrame:
        """What branches.csv holds, with the highest loading first."""
        flows = self._so_far()
        table = branch_table(self.rated).assign(
            loading_max_percent=np.sqrt(flows.peaks) if flows.totals["worst"][0] >= 0 else math.nan,
            loading_max_time_s=flows.peak_ticks / TICKS_PER_SECOND,
            time_above_limit_s=flows.ticks_above / TICKS_PER_SECOND,
        )
        return table.iloc[np.argsort(-flows.peaks, kind="stable")].reset_index(drop=True)

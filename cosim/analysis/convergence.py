"""The central benchmark of each stage, and how far each row of a trace is from it."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from agents.ticks import to_seconds
from cosim.analysis.defaults import choose_steps
from cosim.analysis.equilibrium import Equilibrium, Problem, find_equilibrium, injected_kw
from cosim.analysis.steps import over_all_nodes
from cosim.scenario.files import ScenarioLike
from cosim.study.events import Stage
from cosim.study.study import Study, prepare

_ROWS_AT_ONCE = 2000


def equilibrium(scenario: ScenarioLike) -> pd.DataFrame:
    """The reactive power, in kvar, at which each inverter (column) would rest in each stage (row).

    It is found centrally, without running the rules. On a single-phase linear model it is the
    minimiser of the paper's problem. A row is NaN where none was found.
    """
    study = prepare(scenario)
    steps = choose_steps(study)
    found = (find_equilibrium(study, s, steps.mu(s.units)) for s in study.stages.values())
    return pd.DataFrame(
        [rest.q_kvar if rest else np.full(len(study.units), np.nan) for rest in found],
        pd.Index(map(to_seconds, study.stages), name="time"),
        pd.Index([unit.name for unit in study.units], name="inverter"),
    )


def convergence(study: Study, trace: xr.Dataset) -> pd.DataFrame:
    time = trace["time"].to_numpy()
    table = np.full((len(time), 3), np.nan)
    steps = choose_steps(study)
    starts = np.searchsorted(time, [to_seconds(tick) for tick in study.stages])
    ends = [*starts[1:], len(time)]
    for stage, start, end in zip(study.stages.values(), starts, ends, strict=True):
        rest = find_equilibrium(study, stage, steps.mu(stage.units)) if start < end else None
        if rest is None:
            continue
        # Inverters on one electrical node can share their total in any way.
        classes = study.sensitivity(stage.feeder.switching).classes[rest.acting]
        count = len(classes)
        summing = sparse.csr_array(
            (np.ones(count), (np.arange(count), classes)), (count, len(stage.units))
        )
        best = rest.q_kvar[rest.acting]
        reference = rest.problem and _reference_cost(study, stage, rest, rest.problem)
        for first in range(start, end, _ROWS_AT_ONCE):
            rows = slice(first, min(first + _ROWS_AT_ONCE, end))
            q = trace["q_kvar"][rows].to_numpy()[:, rest.acting]
            table[rows, 0] = np.linalg.norm((q - best) @ summing, axis=1)
            if rest.problem:
                table[rows, 1] = rest.problem.objective(q) - rest.problem.objective(best)
                table[rows, 2] = table[rows, 1] / (reference or 1.0)
    columns = ["distance_kvar", "cost_error", "relative_cost_error"]
    return pd.DataFrame(table, pd.Index(time, name="time"), columns)


def _reference_cost(study: Study, stage: Stage, rest: Equilibrium, problem: Problem) -> float:
    """The paper's optimal cost h*, whose constant term involves every bus of the feeder.

    Where h* is zero, because regulation is perfect and free, the cost at q = 0 stands in for it.
    """
    gain = -float(problem.objective(rest.q_kvar[rest.acting]))
    if not len(rest.acting):
        return gain
    model = study.grid_model(stage.feeder)
    solution = model.solve(injected_kw(stage, model.live_ports), np.zeros(len(stage.units)))
    sensitivity, weights, _ = over_all_nodes(study.circuit, stage.feeder.switching)
    v_ref = np.full(len(weights), np.mean([stage.units[i].v_ref for i in rest.acting]))
    for i in rest.acting:
        port = stage.units[i].port
        v_ref[study.feeder.index[port.bus, port.phase]] = stage.units[i].v_ref
    nodes = np.flatnonzero(weights)
    level_pu = np.array([study.feeder.buses[bus].level_pu for bus, _ in study.feeder.index])
    g = (solution.voltage_pu**2 - (level_pu * v_ref) ** 2)[nodes]
    try:
        at_zero = (
            float((g / sensitivity.row_scale[nodes]) @ sensitivity.inverse(nodes).matvec(g)) / 2
        )
    except RuntimeError:  # a line without reactance
        return gain
    return at_zero - gain if at_zero - gain > 1e-9 * at_zero > 0 else gain

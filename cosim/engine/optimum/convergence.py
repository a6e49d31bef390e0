"""The central benchmark of each stage, and how far each row of a trace is from it."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from agents.rules import BUILT_IN
from agents.ticks import to_seconds
from cosim.engine.optimum.equilibrium import Equilibrium, Problem, find_equilibrium, injected_kw
from cosim.errors import warn
from cosim.scenario.files import ScenarioLike
from cosim.scenario.inverter_keys import DEFAULT_RULE, MODEL
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.stability.default_step import choose_steps
from cosim.stability.steps import over_all_nodes
from feeders.errors import InputError, unknown

_ROWS_AT_ONCE = 2000


def equilibrium(scenario: ScenarioLike) -> pd.DataFrame:
    """The reactive power, in kvar, at which each inverter (column) would rest in each stage (row).

    It is found centrally, without running the rules. On a single-phase linear model it is the
    minimiser of the paper's problem. A row is NaN where none was found.
    """
    setup = prepare(scenario)
    _warn_of_batteries(setup)
    steps = choose_steps(setup)
    found = (find_equilibrium(setup, s, steps.mu(s.units)) for s in setup.stages.values())
    return pd.DataFrame(
        [rest.q_kvar if rest else np.full(len(setup.units), np.nan) for rest in found],
        pd.Index(map(to_seconds, setup.stages), name="time"),
        pd.Index([unit.name for unit in setup.units], name="inverter"),
    )


def _warn_of_batteries(setup: Setup) -> None:
    if setup.batteries:
        warn(
            ["no equilibrium is sought with batteries, whose power lasts only as their charge does"]
        )


def under_benchmark(scenario: Scenario, rule: str) -> dict[str, Any]:
    """The scenario with this rule in place of the user's own, or of every rule if it has none."""
    if not isinstance(rule, str) or (rule := rule.strip().lower()) not in BUILT_IN:
        raise InputError(unknown("benchmark", str(rule), BUILT_IN))
    data = scenario.model_dump(exclude_none=True, exclude={"coordinators", "links"})
    events = [{k: v for k, v in e.items() if k not in ("cut", "restore")} for e in data["events"]]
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


def convergence(setup: Setup, trace: xr.Dataset) -> pd.DataFrame:
    _warn_of_batteries(setup)
    time = trace["time"].to_numpy()
    table = np.full((len(time), 3), np.nan)
    steps = choose_steps(setup)
    starts = np.searchsorted(time, [to_seconds(tick) for tick in setup.stages])
    ends = [*starts[1:], len(time)]
    for stage, start, end in zip(setup.stages.values(), starts, ends, strict=True):
        rest = find_equilibrium(setup, stage, steps.mu(stage.units)) if start < end else None
        if rest is None:
            continue
        # Inverters on one electrical node can share their total in any way.
        classes = setup.sensitivity(stage.feeder.switching).classes[rest.acting]
        count = len(classes)
        summing = sparse.csr_array(
            (np.ones(count), (np.arange(count), classes)), (count, len(stage.units))
        )
        best = rest.q_kvar[rest.acting]
        reference = rest.problem and _reference_cost(setup, stage, rest, rest.problem)
        for first in range(start, end, _ROWS_AT_ONCE):
            rows = slice(first, min(first + _ROWS_AT_ONCE, end))
            q = trace["q_kvar"][rows].to_numpy()[:, rest.acting]
            table[rows, 0] = np.linalg.norm((q - best) @ summing, axis=1)
            if best_of_all := rest.optimum:
                least = float(best_of_all.cost(best_of_all.q_kvar, best_of_all.p_kw))
                cost = best_of_all.cost(
                    *(trace[key][rows].to_numpy() for key in ("q_kvar", "p_kw"))
                )
                table[rows, 1] = abs(cost - least)
                table[rows, 2] = table[rows, 1] / least if best_of_all.gains.any() else np.nan
            if rest.problem:
                table[rows, 1] = rest.problem.objective(q) - rest.problem.objective(best)
                table[rows, 2] = table[rows, 1] / (reference or 1.0)
    columns = ["distance_kvar", "cost_error", "relative_cost_error"]
    return pd.DataFrame(table, pd.Index(time, name="time"), columns)


def _reference_cost(setup: Setup, stage: Stage, rest: Equilibrium, problem: Problem) -> float:
    """The paper's optimal cost h*, whose constant term involves every bus of the feeder.

    Where h* is zero, because regulation is perfect and free, the cost at q = 0 stands in for it.
    """
    gain = -float(problem.objective(rest.q_kvar[rest.acting]))
    if not len(rest.acting):
        return gain
    model = setup.grid_model(stage.feeder)
    solution = model.solve(injected_kw(stage, model.live_ports), np.zeros(len(stage.units)))
    sensitivity, weights, _ = over_all_nodes(setup.circuit, stage.feeder.switching)
    v_ref = np.full(len(weights), np.mean([stage.units[i].v_ref for i in rest.acting]))
    for i in rest.acting:
        port = stage.units[i].port
        v_ref[setup.feeder.index[port.bus, port.phase]] = stage.units[i].v_ref
    nodes = np.flatnonzero(weights)
    level_pu = np.array([setup.feeder.buses[bus].level_pu for bus, _ in setup.feeder.index])
    g = (solution.voltage_pu**2 - (level_pu * v_ref) ** 2)[nodes]
    try:
        at_zero = (
            float((g / sensitivity.row_scale[nodes]) @ sensitivity.inverse(nodes).matvec(g)) / 2
        )
    except RuntimeError:  # a line without reactance
        return gain
    return at_zero - gain if at_zero - gain > 1e-9 * at_zero > 0 else gain

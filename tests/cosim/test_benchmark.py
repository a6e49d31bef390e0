import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from tests.support import paper
from tests.support.feeders import random_feeder
from tests.support.runs import run, scenario

SWITCH = {"at": 300, "open": "97-197", "close": "151-300"}


@pytest.mark.parametrize("rule", ["pgd", "dpgd", "apgd"])
@pytest.mark.parametrize("name", ["ieee13", "ieee123", "sce47", "sce56"])
def test_the_rules_reach_the_minimiser_on_every_builtin(name, rule):
    group = {"buses": "loads", "penetration": 0.5, "oversize": 1.5, "cost": 0.005, "step": 1.0}
    group |= {"rule": rule, "reset_every": 200}
    case = scenario(name, group, single_phase=True, duration=4000) | {"record": {"every": 100}}
    case["run"]["engine"] = "compiled"
    error = run(case).convergence()
    assert error["relative_cost_error"].iloc[0] > 1e-3
    assert abs(error["relative_cost_error"].iloc[-1]) < 1e-7
    assert error["cost_error"].min() > -1e-9  # nothing beats the solver


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), rule=st.sampled_from(["pgd", "dpgd", "apgd"]))
def test_the_rules_reach_the_minimiser_on_random_feeders(saved, seed, rule):
    table = random_feeder(seed, single_phase=True, loops=seed % 3)
    table["regulators"] = [row | {"taps": 0} if seed % 3 else row for row in table["regulators"]]
    group = {"buses": "loads", "kva": {"uniform": [30, 300]}, "cost": {"uniform": [0, 0.004]}}
    group |= {"rule": rule, "reset_every": 50}
    case = scenario(saved(table), group, duration=5000, seed=seed)
    case["run"]["engine"] = "compiled"
    error = run(case).convergence()
    assert error["distance_kvar"].iloc[-1] < 1e-3
    assert error["cost_error"].min() > -1e-9


def test_the_relative_cost_error_is_the_papers():
    table = paper.builtin("sce56")
    names, r, x = paper.r_and_x(table)
    p, q = paper.injections(table, names)
    group = {"buses": ["19", "45", "52"], "kva": 600, "cost": 0.003, "step": 1.0}
    result = run(scenario("sce56", group, duration=2000))
    cost = []
    for row in result.trace["q_kvar"][[0, 3, -1]]:
        total = q.copy()
        total[[names.index(name) for name in row["inverter"].values]] += row.values
        g = r @ p + x @ total
        cost.append(g @ np.linalg.solve(x, g) / 2 + 0.003 * abs(row.values).sum())
    ours = result.convergence()["relative_cost_error"].iloc[[0, 3]]
    np.testing.assert_allclose(ours, np.array(cost[:2]) / cost[2] - 1, rtol=1e-7)


@pytest.mark.parametrize("model", ["linear", "ac"])
@pytest.mark.parametrize("rule", ["pgd", "droop"])
def test_multiphase_runs_end_at_the_equilibrium_of_each_stage(model, rule):
    group = {"buses": ["76", "48", "114"], "kva": 450, "cost": 0.002, "rule": rule, "step": 0.8}
    case = scenario("ieee123", group, events=[SWITCH], duration=600, model=model)
    result, rest = run(case), cosim.equilibrium(case)
    assert list(rest.index) == [0, 300]
    np.testing.assert_allclose(result.trace["q_kvar"][[299, 600]], rest, atol=1e-3)
    error = result.convergence()
    assert error["distance_kvar"][[299.0, 600.0]].max() < 1e-3 < 1 < error["distance_kvar"][300]
    assert error["cost_error"].isna().all()


def test_inverters_on_one_electrical_node_are_compared_by_their_sum():
    group = {"buses": ["22", "23"], "kva": [900, 3000], "mu": [3000, 1000]}
    assert run(scenario("sce47", group, duration=200)).convergence().iloc[-1, 0] < 1e-6

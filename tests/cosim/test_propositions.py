"""Each proposition of the paper, and the correction of each misprint."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import cosim
from tests.support import paper
from tests.support.feeders import buses_of, random_feeder, two_bus
from tests.support.grid_models import differences, model_at_every_node
from tests.support.runs import run, scenario

seeds = st.integers(0, 10**6)


def product_x(source):
    nodes, grid = model_at_every_node(source, "linear", bypass_regulators=True)
    return nodes, differences(grid, len(nodes), 100.0)[1]


@given(seed=seeds)
def test_proposition_1_and_the_remarks_on_x(saved, seed):
    table = random_feeder(seed, single_phase=True, plain=True)
    buses, rows, a = paper.tree(table)
    f = -np.linalg.inv(a)
    assert np.allclose(f, np.tril(f)) and np.allclose(f.diagonal(), 1) and (f > -1e-12).all()
    np.testing.assert_allclose(f @ -a.sum(axis=1), 1)  # a₀ completes each row of A to zero
    nodes, x = product_x(saved(table))
    x = x[np.ix_(*[[nodes.index(f"{bus}.1") for bus in buses]] * 2)]
    reactances = np.array([paper.impedance(row, table)[0, 0].imag for row in rows])
    np.testing.assert_allclose(x @ a.T @ np.diag(0.5 / reactances) @ a, np.eye(len(a)), atol=1e-8)
    assert x.min() > -1e-15 and np.linalg.eigvalsh(x)[0] > 0


@given(seed=seeds)
def test_proposition_2_the_multiphase_model(saved, seed):
    table = random_feeder(seed, single_phase=False, plain=True)
    names, r, x = paper.r_and_x(table)
    p, q = paper.injections(table, names)
    ours = cosim.flow(saved(table), "linear").loc[names, "voltage_pu"] ** 2
    np.testing.assert_allclose(ours, r @ p + x @ q + 1, rtol=0, atol=1e-10)


@given(seed=seeds, single_phase=st.booleans())
def test_the_step_bounds_are_the_papers_formulas(saved, seed, single_phase):
    table = random_feeder(seed, single_phase=single_phase, plain=True)
    x = paper.r_and_x(table)[2]
    analysis = cosim.analyze(saved(table))
    squares, u = np.linalg.eigh(x @ x.T)
    root = np.diag(squares**-0.5)
    expected = {
        "multiphase_unconstrained": np.linalg.eigvalsh(x + x.T)[0] / squares[-1],
        "multiphase_constrained": np.linalg.eigvalsh(root @ u.T @ (x + x.T) @ u @ root)[0],
    }
    if single_phase:
        low, *_, high = np.linalg.eigvalsh(x)
        expected["single_phase_unconstrained"] = 2 * low / high**2
        expected |= {"single_phase_constrained": 2 / high, "single_phase_optimal": 1 / high}
        assert analysis["reset_period"] == np.ceil(2 * np.sqrt(high / low))
    given_bounds = {key: value for key, value in analysis["bounds"].items() if value}
    assert given_bounds == pytest.approx(expected, rel=1e-6)
    assert analysis["condition_number"] == pytest.approx(np.linalg.cond(x))
    d = np.diag(x.diagonal() ** -0.5)
    assert analysis["scaled"]["condition_number"] == pytest.approx(np.linalg.cond(d @ x @ d))


@pytest.mark.parametrize("kind", ["single_phase", "multiphase"])
@pytest.mark.parametrize("seed", range(3))
def test_propositions_3_and_5_the_unconstrained_rule_descends(saved, kind, seed):
    source = saved(random_feeder(seed, single_phase=kind == "single_phase", plain=True))
    mu = 0.99 * cosim.analyze(source)["bounds"][f"{kind}_unconstrained"]
    trace = run(scenario(source, {"buses": "all", "kva": 1e6, "mu": mu}, duration=100)).trace
    cost = ((trace["voltage"] ** 2 - 1) ** 2).sum("node")
    assert (np.diff(cost) < 0).all()


@given(seed=seeds)
def test_proposition_4_diagonal_dominance_makes_x_positive_definite(saved, seed):
    source = saved(random_feeder(seed, single_phase=False, plain=True))
    assert cosim.analyze(source)["diagonal_dominance"]["holds"]
    x = product_x(source)[1][3:, 3:]
    assert np.linalg.eigvalsh(x + x.T)[0] > 0


def test_a_line_that_is_not_diagonally_dominant_is_named(saved):
    line = {"from": "s", "to": "a", "r_ohm": 1, "x_ohm": [[1], [1.1, 1], [1.1, 1.1, 1]]}
    analysis = cosim.analyze(saved({"format": 1, "source": {"bus": "s", "kv": 4}, "lines": [line]}))
    assert analysis["diagonal_dominance"] == {"holds": False, "lines": 1, "failing": ["s-a"]}
    assert analysis["bounds"]["multiphase_constrained"] is None


@given(seed=seeds)
def test_proposition_6_the_multiphase_bound_is_where_contraction_ends(saved, seed):
    table = random_feeder(seed, single_phase=False, plain=True)
    x, source = paper.r_and_x(table)[2], saved(table)
    bound = cosim.analyze(source)["bounds"]["multiphase_constrained"]
    inside, outside = (np.linalg.norm(np.eye(len(x)) - k * bound * x, 2) for k in (0.99, 1.01))
    assert inside < 1 < outside
    group = {"buses": "all", "kva": 60, "cost": 0.002, "mu": 0.99 * bound}
    moves = np.linalg.norm(np.diff(run(scenario(source, group)).trace["q_kvar"], axis=0), axis=1)
    assert (moves[1:] <= inside * moves[:-1] + 1e-9).all()


@given(seed=seeds)
def test_misprint_the_closed_form_minimiser_has_a_minus_sign(saved, seed):
    table = random_feeder(seed, single_phase=True, plain=True)
    table["loads"] = [load | {"kvar": 0} for load in table["loads"]]
    buses, rows, a = paper.tree(table)
    names = [f"{bus}.1" for bus in buses]
    flows = np.linalg.solve(a.T, paper.injections(table, names)[0])
    z = np.array([paper.impedance(row, table)[0, 0] for row in rows])
    printed = a.T @ np.diag(z.real / z.imag) @ flows
    case = scenario(saved(table), {"buses": buses_of(table), "kva": 1e6})
    np.testing.assert_allclose(cosim.equilibrium(case).loc[0, names], -printed, atol=1e-6)


def test_misprint_the_scaled_rule_applies_its_scaling_once(saved):
    # X = 4e-5, so d = 25,000; the paper's own subproblem decides.
    mu, d, cost = 0.5, 25_000, 0.004
    group = {"buses": ["a"], "kva": 1000, "rule": "dpgd", "mu": mu, "cost": cost}
    trace = run(scenario(saved(two_bus(kw=1000)), group, duration=1)).trace
    u = -mu * d * -0.02
    best = minimize_scalar(lambda q: d * cost * abs(q) + (q - u) ** 2 / (2 * mu), bounds=(0, 1000))
    assert trace["q_kvar"][1, 0] == pytest.approx(best.x) == u - mu * d * cost


def coupled_line(saved):
    """The AC model's X for one line with self-impedance 1 + 3j and mutual 0.5 + 1j, per unit."""
    z = (0.5 + 2j) * np.eye(3) + (0.5 + 1j)
    line = {"from": "s", "to": "a", "r_ohm": z.real.tolist(), "x_ohm": z.imag.tolist()}
    source = saved({"format": 1, "source": {"bus": "s", "kv": 3**0.5 * 10}, "lines": [line]})
    return z, differences(model_at_every_node(source, "ac")[1], 6, 0.1)[1][:3, :3] * 1e5


def test_misprint_alpha_and_its_conjugate_are_exchanged_in_the_written_out_matrix(saved):
    z, x = coupled_line(saved)
    a = paper.ALPHA[1]
    printed = np.array([[1, a.conj(), a], [a, 1, a.conj()], [a.conj(), a, 1]])
    np.testing.assert_allclose(x, 2 * (printed.conj() * z).imag, atol=1e-6)
    assert abs(x - 2 * (printed * z).imag).max() > 1


def test_misprint_the_three_cases_need_the_factor_2_and_the_mutual_reactance(saved):
    _, x = coupled_line(saved)
    assert x[0, 0] == pytest.approx(2 * 3)
    assert x[0, 1] == pytest.approx(-(1 + np.sqrt(3) * 0.5))
    assert x[0, 2] == pytest.approx(-(1 - np.sqrt(3) * 0.5), abs=1e-6)


def test_misprint_a_limit_of_zero_means_no_support(saved):
    result = run(scenario(saved(two_bus(kw=3000)), {"buses": ["a"], "kva": 50, "kw": 50}))
    assert (result.trace["q_kvar"] == 0).all()
    assert result.summary["voltage_min_pu"] < 0.98

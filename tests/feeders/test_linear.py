import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from tests.support import paper
from tests.support.feeders import random_feeder
from tests.support.grid_models import differences, model_at_every_node

seeds = st.integers(0, 10**6)


def assert_equals_paper(source, table):
    names, r, x = paper.r_and_x(table)
    nodes, grid = model_at_every_node(source, "linear", bypass_regulators=True)
    index = np.ix_(*[[nodes.index(name) for name in names]] * 2)
    for ours, theirs in zip(differences(grid, len(nodes), 500.0), (r, x), strict=True):
        assert abs(ours[index] - theirs).max() < 1e-10 * abs(theirs).max()


@pytest.mark.parametrize("name", ["ieee13", "ieee123", "sce47", "sce56"])
def test_builtin_feeders_have_the_papers_r_and_x(name):
    assert_equals_paper(name, paper.builtin(name))


@given(seed=seeds)
def test_random_feeders_have_the_papers_r_and_x(saved, seed):
    table = random_feeder(seed)
    assert_equals_paper(saved(table), table)


@pytest.mark.parametrize("name", ["sce47", "sce56"])
def test_voltages_are_rp_plus_xq_with_capacitors_as_constant_injections(name):
    table = paper.builtin(name)
    names, r, x = paper.r_and_x(table)
    p, q = paper.injections(table, names)
    ours = cosim.flow(name, "linear").loc[names, "voltage_pu"] ** 2
    np.testing.assert_allclose(ours, r @ p + x @ q + 1, rtol=0, atol=1e-10)


def assert_is_the_ac_derivative(source, within, skip=()):
    state = {"load_scale": 0.0, "capacitors_off": True, "source_pu": 1.03}
    nodes, ac = model_at_every_node(source, "ac", **state)
    _, linear = model_at_every_node(source, "linear", **state)
    index = np.ix_(*[[i for i, node in enumerate(nodes) if node not in skip]] * 2)
    pairs = zip(*(differences(grid, len(nodes), 0.01) for grid in (ac, linear)), strict=True)
    for exact, ours in pairs:
        assert abs(ours - exact)[index].max() < within * abs(exact[index]).max()


@given(seed=seeds, loops=st.integers(0, 3))
def test_it_is_the_derivative_of_the_ac_model_at_no_load(saved, seed, loops):
    table = random_feeder(seed, loops=loops)
    for row in table["lines"]:
        del row["b_us"]
    if loops:  # a tap in a loop drives a current, so that there is no state without load
        table["regulators"] = [row | {"taps": 0} for row in table["regulators"]]
    assert_is_the_ac_derivative(saved(table), within=1e-6)


def test_on_the_ieee13_only_line_charging_separates_it_from_the_ac_derivative():
    assert_is_the_ac_derivative("ieee13", within=1e-4)


@pytest.mark.parametrize("name", ["ieee13", "ieee123", "sce47", "sce56"])
def test_its_error_is_of_second_order_in_the_load(name):
    def error(scale):
        models = (
            model_at_every_node(name, model, load_scale=scale, capacitors_off=True)
            for model in ("ac", "linear")
        )
        ac, linear = (g.solve(np.zeros(len(n)), np.zeros(len(n))).voltage_pu for n, g in models)
        return abs(ac - linear).max()

    assert error(0.2) / error(0.1) == pytest.approx(4, rel=0.1)

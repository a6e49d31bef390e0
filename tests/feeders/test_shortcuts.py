"""The solver's shortcuts save rounds, and never cost accuracy."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feeders.errors import PowerFlowError
from feeders.flow import tangent
from feeders.flow.models import GridModel
from feeders.io.catalog import find_feeder
from feeders.io.loading import load_feeder
from feeders.model import Port
from feeders.state import initial_state
from tests.support.feeders import random_feeder, two_bus, two_bus_voltage
from tests.support.opendss import PUBLIC

MODELS = sorted((Path(__file__).parent / "models").glob("*.dss"))


def model_of(source, tolerance_pu, with_tangent, ports=None, **state):
    circuit = load_feeder(find_feeder(str(source))).whole
    ports = ports or [port for load in circuit.feeder.loads for port in load.ports]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tangent, "FEWEST_UNKNOWNS", 1 if with_tangent else np.inf)
        return GridModel(circuit, initial_state(circuit.feeder, **state), "ac", ports, tolerance_pu)


def rounds(model):
    return model.solver.progress["iterations"][0]


@pytest.mark.parametrize("with_tangent", [False, True])
@pytest.mark.parametrize("end_kw", [11_000, -30_000])
def test_a_slow_ramp_keeps_the_tolerance(saved, with_tangent, end_kw):
    """Most of its solves take one round, while the contraction climbs from 0 to nearly 1."""
    model = model_of(saved(two_bus()), 1e-6, with_tangent, [Port("a", 1)])
    kw = np.linspace(0, end_kw, 8000)
    found = [model.solve(np.array([-p]), np.array([-max(p, 0) / 2])).port_pu[0] for p in kw]
    exact = two_bus_voltage(1e-5, 2e-5, kw, np.maximum(kw, 0) / 2)
    assert abs(found - exact).max() < 1e-6
    assert rounds(model) < (1.2 if with_tangent else 2) * len(kw)


def test_a_tangent_neither_passes_the_nose_nor_lands_on_the_low_root(saved):
    model = model_of(saved(two_bus()), 1e-8, True, [Port("a", 1)])
    was_on_tangent = 0
    for kw in np.random.default_rng(0).choice([0, 8000, 9000, 10_500, 11_000, 11_200], 200):
        power = np.array([-kw]), np.array([-kw / 2])
        if kw > 1e6 / 90:
            with pytest.raises(PowerFlowError):
                model.solve(*power)
        else:
            exact = two_bus_voltage(1e-5, 2e-5, kw, kw / 2)
            assert model.solve(*power).port_pu[0] == pytest.approx(exact, abs=2e-8)
        was_on_tangent += model.solver.progress["on_tangent"][0]
    assert was_on_tangent > 10


def assert_tangent_is_newtons(source, **state):
    """From a solution, a small change then takes a round or two, and ends where it should."""
    quick, plain = (model_of(source, 1e-10, each, **state) for each in (True, False))
    zero = np.zeros(len(quick.live_ports))
    quick.solve(zero, zero)
    quick.solver.progress["is_slow"] = 1
    before = rounds(quick)
    found, wanted = (model.solve(zero + 0.01, zero - 0.01) for model in (quick, plain))
    assert quick.solver.progress["on_tangent"][0]
    assert rounds(quick) - before <= 3
    np.testing.assert_allclose(found.voltage_pu, wanted.voltage_pu, rtol=0, atol=1e-8)
    assert found.loss_kw == pytest.approx(wanted.loss_kw, rel=1e-6, abs=1e-4)


@given(seed=st.integers(0, 10**6), loops=st.integers(0, 3))
def test_the_tangent_on_random_meshes(saved, seed, loops):
    assert_tangent_is_newtons(saved(random_feeder(seed, loops=loops)))


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
@pytest.mark.parametrize("source_pu", [0.8, 1.0, 1.1])
def test_the_tangent_on_every_kind_of_element(path, source_pu):
    assert_tangent_is_newtons(path, source_pu=source_pu)


def test_the_tangent_saves_a_third_of_the_rounds_on_the_ieee_8500(data):
    source = data / "feeders" / PUBLIC["ieee8500"]
    settings = ((1e-6, True), (1e-6, False), (1e-10, False))
    quick, plain, exact = (model_of(source, *each) for each in settings)
    p, q = np.random.default_rng(0).uniform(0, 1, (2, len(quick.live_ports))) * [[1], [-0.2]]
    for size in [*np.linspace(1, 1.1, 20) ** 3, 5, 0, 0.1, 0.1]:
        found, _, wanted = (model.solve(size * p, size * q) for model in (quick, plain, exact))
        assert abs(found.voltage_pu - wanted.voltage_pu).max() < 1e-6
        assert found.loss_kw == pytest.approx(wanted.loss_kw, rel=1e-5)
    assert rounds(quick) < 2 / 3 * rounds(plain)

"""The solver's shortcuts save rounds, and never cost accuracy."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feeders.errors import PowerFlowError
from feeders.flow import tangent
from feeders.flow.kernels import TANGENT_ROUNDS
from feeders.flow.models import GridModel
from feeders.io.catalog import find_feeder
from feeders.loading import load_feeder
from feeders.model import Port
from feeders.state import initial_state
from tests.support.feeders import random_feeder, two_bus, two_bus_voltage
from tests.support.opendss import PUBLIC

MODELS = sorted((Path(__file__).parent / "models").glob("*.dss"))
UNGROUNDED = Path(__file__).parent / "models" / "transformers.dss"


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
@pytest.mark.parametrize("tolerance_pu", [1e-3, 1e-6])
def test_a_slow_ramp_keeps_the_tolerance(saved, with_tangent, end_kw, tolerance_pu):
    """Most of its solves take one round, while the contraction climbs from 0 to nearly 1."""
    model = model_of(saved(two_bus()), tolerance_pu, with_tangent, [Port("a", 1)])
    kw = np.linspace(0, end_kw, 8000)
    found = [model.solve(np.array([-p]), np.array([-max(p, 0) / 2])).port_pu[0] for p in kw]
    exact = two_bus_voltage(1e-5, 2e-5, kw, np.maximum(kw, 0) / 2)
    assert abs(found - exact).max() < tolerance_pu
    assert rounds(model) < 2 * len(kw)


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


@pytest.mark.parametrize("solves_before", [1, 2, 5])
@pytest.mark.parametrize("kw", [-1e6, 1e9, 1e300, np.nan])
def test_an_impossible_power_fails_and_leaves_no_trace(saved, solves_before, kw):
    model = model_of(saved(two_bus(kw=8000, kvar=4000)), 1e-8, True, [Port("a", 1)])
    for k in range(solves_before):
        model.solve(np.array([-300.0 * k]), np.zeros(1))
    with pytest.raises(PowerFlowError):
        model.solve(np.array([kw]), np.zeros(1))
    found = model.solve(np.zeros(1), np.zeros(1)).port_pu[0]
    assert found == pytest.approx(two_bus_voltage(1e-5, 2e-5, 8000, 4000), abs=1e-8)


def one_load(folder, kw, keys):
    path = folder / "load.dss"
    path.write_text(f"""new circuit.c basekv=10 phases=1 bus1=s.1 r1=1e-9 x1=1e-9 r0=1e-9 x0=1e-9
        new line.l phases=1 bus1=s.1 bus2=a.1 rmatrix=[1] xmatrix=[2] cmatrix=[0] length=1
        new load.l phases=1 bus1=a.1 kv=10 kw={kw} kvar={kw / 2} {keys}
        set voltagebases=[{10 * 3**0.5}]
        calcv""")
    return path


def source_for(load_pu, kw):
    return load_pu + (1e-5 + 2e-5j) * (kw - 0.5j * kw) / load_pu


def test_a_jump_in_a_loads_curve_is_not_taken_for_its_slope(tmp_path):
    """OpenDSS's model 4 jumps at `vminpu`. This starts on the solution just below that."""
    path, zero = one_load(tmp_path, 8000, "model=4 vminpu=0.9"), np.zeros(1)
    source, found = source_for(0.9 - 4e-7, 8000), []
    for model in (model_of(path, 1e-7, True), model_of(path, 1e-12, False)):
        model.solver.u[model.passive] = (0.9 - 3e-7) * abs(source) / source
        for drop_pu in (0, 5e-6):
            model.solver.progress[["source_pu", "slow_rounds"]] = (
                abs(source) - drop_pu,
                TANGENT_ROUNDS,
            )
            voltage_pu = model.solve(zero, zero).port_pu[0]
        found.append(voltage_pu)
    assert found[0] == pytest.approx(found[1], abs=1e-7) and found[1] < 0.9


@pytest.mark.parametrize(("kw", "kink_pu"), [(8000, 0.95), (6000, 0.85), (8000, 0.75)])
def test_a_load_that_passes_a_kink_keeps_the_tolerance(tmp_path, kw, kink_pu):
    path, zero = one_load(tmp_path, kw, f"vminpu={kink_pu}"), np.zeros(1)
    for rate in (3e-6, 1e-5, 3e-5, -3e-6, -1e-5, -3e-5):
        models = model_of(path, 1e-6, True), model_of(path, 1e-12, False)
        for k in range(-60, 30):
            for model in models:
                model.solver.progress["source_pu"] = abs(source_for(kink_pu, kw)) + k * rate
            found, exact = (model.solve(zero, zero).port_pu[0] for model in models)
            assert abs(found - exact) < 1e-6


@pytest.mark.parametrize(
    ("source", "tolerance_pu"),
    [("ieee123", 1e-12), ("ieee123", 1e-13), (UNGROUNDED, 1e-8), (UNGROUNDED, 1e-10)],
)
def test_rounding_is_not_taken_for_divergence(source, tolerance_pu):
    """In a zigzag the start is already exact, and every step is noise."""
    model, reference = (model_of(source, each, False) for each in (tolerance_pu, 1e-10))
    kw = abs(model.load_kva.real)
    for k in range(500):
        found = model.solve(kw * (0.3 + 0.01 * (-1) ** k), 0 * kw).voltage_pu
    assert abs(found - reference.solve(0.29 * kw, 0 * kw).voltage_pu).max() < tolerance_pu + 2e-10


def test_a_tolerance_below_the_rounding_is_named_as_the_cause():
    model = model_of(UNGROUNDED, 1e-13, False)
    kw = abs(model.load_kva.real)
    with pytest.raises(PowerFlowError, match=r"raise grid\.tolerance"):
        for share in np.linspace(0, 1, 50):
            model.solve(share * kw, 0 * kw)


def assert_tangent_is_newtons(source, **state):
    """From a solution, one round then follows a small change to the second order."""
    quick, plain = (model_of(source, 1e-10, each, **state) for each in (True, False))
    zero, progress = np.zeros(len(quick.live_ports)), quick.solver.progress
    before = quick.solve(zero, zero).voltage_pu
    progress[["tolerance_pu", "slow_rounds", "unchecked", "iterations"]] = 1, TANGENT_ROUNDS, 0, 0
    quick.solve(zero, zero)
    found, wanted = (model.solve(zero + 0.001, zero - 0.001) for model in (quick, plain))
    assert progress["on_tangent"][0] and rounds(quick) == 2
    within = 1e-4 * abs(wanted.voltage_pu - before).max() + 1e-9
    np.testing.assert_allclose(found.voltage_pu, wanted.voltage_pu, rtol=0, atol=within)
    assert found.loss_kw == pytest.approx(wanted.loss_kw, rel=1e-6, abs=1e-4)


@given(seed=st.integers(0, 10**6), loops=st.integers(0, 3))
def test_the_tangent_on_random_meshes(saved, seed, loops):
    assert_tangent_is_newtons(saved(random_feeder(seed, loops=loops)))


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
@pytest.mark.parametrize("source_pu", [0.8, 1.0, 1.1])
def test_the_tangent_on_every_kind_of_element(path, source_pu):
    assert_tangent_is_newtons(path, source_pu=source_pu)


def test_the_tangent_saves_rounds_on_the_ieee_8500(data):
    source = data / "feeders" / PUBLIC["ieee8500"]
    settings = ((1e-6, True), (1e-6, False), (1e-10, False))
    quick, plain, exact = (model_of(source, *each) for each in settings)
    p, q = np.random.default_rng(0).uniform(0, 1, (2, len(quick.live_ports))) * [[1], [-0.2]]
    for size in [*np.linspace(1, 1.1, 20) ** 3, 5, 0, 0.1, 0.1]:
        found, _, wanted = (model.solve(size * p, size * q) for model in (quick, plain, exact))
        assert abs(found.voltage_pu - wanted.voltage_pu).max() < 1e-6
        assert found.loss_kw == pytest.approx(wanted.loss_kw, rel=1e-5)
    assert rounds(quick) < 0.8 * rounds(plain)

"""A model whose taps and capacitors have moved, against one that is built anew where they stand."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from feeders.branches import metered_branches
from feeders.flow import tangent
from feeders.flow.gauges import read_branches
from feeders.flow.models import GridModel
from feeders.flow.movables import Movables
from feeders.io.catalog import find_feeder
from feeders.loading import load_feeder
from feeders.state import initial_state

SOURCES = [str(Path(__file__).parent / "models" / "regulators.dss"), "ieee13", "ieee123"]
NOTHING = np.zeros(0)


def movable_model(source, tolerance_pu=1e-9):
    circuit = load_feeder(find_feeder(source)).circuit(False, metered=True)
    feeder, state = circuit.feeder, initial_state(circuit.feeder, load_scale=0.7)
    movables = Movables(range(len(feeder.regulators)), range(len(feeder.capacitors)))
    return circuit, state, GridModel(circuit, state, "ac", (), tolerance_pu, (), movables)


def elsewhere(state, model, rng):
    movables = model.movables
    taps = rng.integers(-5, 9, len(movables.regulators))
    positions = [*taps, *rng.integers(2, size=len(movables.capacitors))]
    return replace(state, switching=movables.placed(state.switching, list(map(float, positions))))


@pytest.mark.parametrize("with_tangent", [False, True])
@pytest.mark.parametrize("source", SOURCES)
def test_voltages_losses_and_currents_follow_the_moves(source, with_tangent, monkeypatch):
    monkeypatch.setattr(tangent, "FEWEST_UNKNOWNS", 1 if with_tangent else np.inf)
    circuit, state, model = movable_model(source)
    rng, branches, solver = np.random.default_rng(0), metered_branches(circuit.feeder), model.solver
    solver.progress["slow_rounds"] = 100
    model.solve(NOTHING, NOTHING)
    for _ in range(4):
        moved = elsewhere(state, model, rng)
        assert model.move(moved)
        fresh = GridModel(circuit, moved, "ac", (), 1e-9)
        found, wanted = (each.solve(NOTHING, NOTHING) for each in (model, fresh))
        np.testing.assert_allclose(found.voltage_pu, wanted.voltage_pu, rtol=0, atol=1e-8)
        assert found.loss_kw == pytest.approx(wanted.loss_kw, abs=1e-3)
        ours, theirs = (read_branches(circuit, each, branches)[0] for each in (model, fresh))
        np.testing.assert_allclose(ours["amps"], theirs["amps"], rtol=0, atol=1e-3)
        np.testing.assert_allclose(ours["kva"], theirs["kva"], rtol=0, atol=1e-2)
    assert model.solver is solver and solver.progress["on_tangent"][0] == with_tangent


def test_no_rounding_gathers_over_many_moves():
    _, state, model = movable_model("ieee123")
    rng = np.random.default_rng(1)
    model.move(first := elsewhere(state, model, rng))
    entries, origin = model.solver.active.entries.copy(), model.solver.origin.copy()
    for _ in range(300):
        model.move(elsewhere(state, model, rng))
    model.move(first)
    assert (model.solver.active.entries == entries).all() and (model.solver.origin == origin).all()


def test_the_iteration_goes_on_from_the_last_solution():
    _, state, model = movable_model("ieee123")
    model.solve(NOTHING, NOTHING)
    progress, positions = model.solver.progress, model.movables.positions(state.switching)
    from_no_load, progress["iterations"] = int(progress["iterations"][0]), 0
    positions[1] += 1
    model.move(replace(state, switching=model.movables.placed(state.switching, positions)))
    model.solve(NOTHING, NOTHING)
    assert progress["iterations"][0] < from_no_load

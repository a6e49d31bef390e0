"""A jump or a cliff in a load's curve does not stop the solver."""

import numpy as np
import pytest

from tests.feeders.test_opendss_scripts import write
from tests.feeders.test_shortcuts import model_of, one_load, rounds
from tests.support.opendss import flow

Z_PU = 1e-5 + 2e-5j  # per kVA, in `one_load`


def source_for(load_pu, kva):
    return abs(load_pu + Z_PU * np.conj(kva) / load_pu)


def solve_at(model, source_pu):
    model.solver.progress["source_pu"] = source_pu
    return model.solve(np.zeros(1), np.zeros(1)).port_pu[0]


@pytest.mark.parametrize("with_tangent", [False, True])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("kw", "keys", "edge_pu", "exponents"),
    [
        (-2000, "model=4 cvrwatts=0.8 cvrvars=3", 1.05, (0.8, 3)),
        (-2000, "model=4 cvrwatts=0.8 cvrvars=3", 0.95, (0.8, 3)),
        (-2000, "model=3", 1.05, (0, 2)),
        (4000, "model=4 cvrwatts=-1 cvrvars=-2", 1.05, None),
        (4000, "model=4 cvrwatts=-1 cvrvars=-2", 0.95, None),
        (4000, "model=4 cvrwatts=2 cvrvars=3 vminpu=0.7", 0.7, (2, 3)),
    ],
)
def test_a_ramp_passes_a_jump(tmp_path, with_tangent, direction, kw, keys, edge_pu, exponents):
    """Each voltage solves the two-bus equation with the power of one side of the jump."""
    p, q = exponents or (-1, -2)

    def inside(v):
        return kw * (v**p + 0.5j * v**q)

    def outside(v):
        share = (v / edge_pu) ** 2
        if edge_pu < 1:
            share = v * np.interp(v, [0.5, edge_pu], [0.5, 1 / edge_pu])
        return kw * (1 + 0.5j) * share

    model = model_of(one_load(tmp_path, kw, keys), 1e-9, with_tangent)
    ends = sorted(source_for(edge_pu, side(edge_pu)) for side in (inside, outside))
    margin = 0.2 * (ends[1] - ends[0])  # the gap is measured by a swing, which overshoots it
    for source_pu in np.linspace(ends[0] - 0.01, ends[1] + 0.01, 300)[::direction]:
        v = solve_at(model, source_pu)
        own = inside if abs(v - 1) <= abs(edge_pu - 1) else outside
        sides = [own, inside] if ends[0] - margin < source_pu < ends[1] + margin else [own]
        assert min(abs(source_for(v, side(v)) - source_pu) for side in sides) < 1e-8
    assert rounds(model) < 300 * 15


def test_a_load_that_drops_out_steeply_rests_on_the_cliff(tmp_path):
    path = one_load(tmp_path, 4000, "model=8 zipv=[0 0 1 0 0 1 0.9] vminpu=0.6")
    v = solve_at(model_of(path, 1e-9, False), 0.94)
    staying = (1 + np.tanh(500 * (v - 0.9))) / 2
    assert 0.2 < staying < 0.8
    assert source_for(v, staying * (4000 + 2000j)) == pytest.approx(0.94, abs=1e-7)


def street(source_pu):
    rng = np.random.default_rng(0)
    lines = [f"new circuit.c bus1=b0 basekv=12.47 pu={source_pu}"]
    for k in range(1, 60):
        lines.append(f"new line.l{k} bus1=b{rng.integers(k)} bus2=b{k} length=3")
        lines.append(
            f"new load.l{k} phases=1 bus1=b{k}.{k % 3 + 1} kv=7.2 kw={rng.uniform(5, 50)} "
            f"pf={rng.choice([-0.6, 0.9])} model=4 cvrwatts=0.8 cvrvars=3"
        )
    return "\n".join([*lines, "set voltagebases=[12.47]", "calcv"])


@pytest.mark.parametrize("with_tangent", [False, True])
def test_many_loads_pass_their_jumps_at_little_cost(tmp_path, with_tangent):
    model = model_of(write(tmp_path, {"m.dss": street(1)}), 1e-8, with_tangent)
    zero, sources_pu = np.zeros(len(model.live_ports)), 1.05 + 0.01 * np.sin(np.arange(6000) / 500)
    lifts, held = [], 0
    for source_pu in sources_pu:
        model.solver.progress["source_pu"] = source_pu
        lifts.append(model.solve(zero, zero).voltage_pu - source_pu)
        held += model.solver.progress["held"][0] > 0
    assert held > 50
    assert np.ptp(lifts, axis=0).max() < 2e-3
    assert rounds(model) < 3 * len(sources_pu)


def test_a_snapshot_on_a_jump_is_read_though_opendss_does_not_converge(tmp_path):
    inside = -2000 * (1.052**0.8 + 0.5j * 1.052**3)
    path = one_load(tmp_path, -2000, "model=4 cvrwatts=0.8 cvrvars=3")
    path.write_text(f"{path.read_text()}\nvsource.source.pu={source_for(1.052, inside)}")
    ours, said = flow(path)
    assert ours["a.1"] == pytest.approx(1.052, abs=1e-7)
    assert "the curves of load.l jump" in said
    assert "from OpenDSS's" not in said


def test_a_snapshot_with_a_solution_on_each_side_of_a_jump_is_read(tmp_path):
    """OpenDSS comes to it from a low voltage, and we from no load."""
    path = one_load(tmp_path, 2000, "model=4 cvrwatts=0.8 cvrvars=3")
    source_pu = source_for(1.049, 2000 * (1.049**0.8 + 0.5j * 1.049**3))
    path.write_text(f"{path.read_text()}\nsolve\nvsource.source.pu={source_pu}")
    ours, said = flow(path)
    v = ours["a.1"]
    assert source_for(v, (2000 + 1000j) * (v / 1.05) ** 2) == pytest.approx(source_pu, abs=1e-7)
    assert "both are solutions" in said

"""Each of several sources follows its own shape."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cosim
from feeders.flow.models import GridModel
from feeders.loading import load_feeder
from feeders.state import initial_state
from tests.support.opendss import day_in_opendss
from tests.support.random_models import Writer, gaps_at_rest, gaps_in_a_run, prepared
from tests.support.runs import run

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
CASE = Path(__file__).parents[1] / "cases" / "inputs" / "verify-wrong-suspect" / "model.dss"
LEVELS = {"near": [1.0, 1.03, 0.99], "far": [1.04, 0.97, 1.01]}


def test_the_shape_on_a_tie_is_followed(saved):
    lines = CASE.read_text().splitlines()
    path = saved("\n".join(line for line in lines if "ExpControl" not in line), "m.dss")
    found = cosim.verify(path)
    assert (found["agrees"], found["moved"], found["shapes"]) == (True, True, 1)
    # The ExpControl answers the voltage that the tie now moves, and is all that is left to differ.
    assert cosim.verify(CASE)["suspect"]["element"] == "expcontrol.droop"

    def head_kva(dss):
        total = np.zeros(2)
        for name in ("source", "tie"):
            dss.Circuit.SetActiveElement(f"vsource.{name}")
            total -= dss.CktElement.TotalPowers()[:2]
        return total

    theirs = day_in_opendss(path, "daily", 3600, 4, read=head_kva)[0]
    feeder = {"source": path, "source_profile": {"shape": "daily"}}
    span = {"start_time": "01:00", "duration": 3 * 3600}
    summary = run({"feeder": feeder, "grid": {"period": 3600}, "run": span}).summary
    head = [[summary[f"head_{end}_{unit}"] for unit in ("kw", "kvar")] for end in ("min", "max")]
    np.testing.assert_allclose(head, [theirs.min(), theirs.max()], atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_tangled_models_follow_opendss(seed, tmp_path):
    writer = Writer(seed, reads_voltage=bool(seed % 2), tangled=True)
    day = prepared(writer, tmp_path)
    assert gaps_at_rest(writer, day).max() < 1e-5
    for engine in ("simpy", "compiled") * (1 - seed % 2):
        assert gaps_in_a_run(writer, day, engine)[0].max() < 1e-5


def feeder(step=None):
    """With its shapes; or with each source set to their value at this step."""
    near, far = {"bus": "s", "kv": 11}, {"bus": "t", "kv": 11, "r_ohm": 1, "x_ohm": 3}
    for name, source in (("near", near), ("far", far)):
        source |= {"shapes": {"daily": name}} if step is None else {"pu": LEVELS[name][step]}
    control = {"kind": "voltage", "on": 40, "off": 400}
    return {
        "format": 1,
        "source": far,  # the ideal one comes second here, and first in the solver
        "other_sources": [near],
        "lines": [{"from": a, "to": b, "r_ohm": 2, "x_ohm": 2} for a, b in ("sa", "ab", "bt")],
        "loads": [{"bus": "a.1", "kw": 300, "kvar": 100}],
        "capacitors": [{"name": "c", "bus": "b", "kvar": 200, "control": control}],
        "shapes": {name: {"values": values, "step_s": 600} for name, values in LEVELS.items()},
    }


def scenario(path, model="ac", engine="simpy", **more):
    return {
        "feeder": {"source": path, "capacitors": "auto", **more},
        "grid": {"model": model, "period": 10},
        "run": {"start": "rest", "start_time": 600, "duration": 1400, "engine": engine},
        "record": {"branches": ["s-a"]},
        "inverters": [{"buses": ["b"], "kw": 300, "kva": 500, "rule": "volt_var"}],
    }


SHAPES = {"load_profile": {"shape": "daily", "interpolation": "opendss"}}


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
@pytest.mark.parametrize("model", ["ac", "linear"])
def test_a_run_passes_through_the_rests_of_feeders_set_to_those_values(saved, model, engine):
    moving = cosim.Simulation(scenario(saved(feeder()), model, engine, **SHAPES))
    result = run(moving)
    for step in range(3):
        still = cosim.Simulation(scenario(saved(feeder(step)), model, engine))
        right = run(still).trace.isel(time=-1, drop=True)
        found = result.trace.sel(time=600 * step + 200, drop=True)
        xr.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-3)
        np.testing.assert_allclose(found["voltage"], right["voltage"], atol=1e-6)
    cores = moving._engine.core, still._engine.core
    np.testing.assert_allclose(*(core.meters.readings for core in cores), atol=1e-5)
    np.testing.assert_allclose(*(core.flows.gauges.readings["kva"] for core in cores), atol=1e-3)
    np.testing.assert_allclose(*(core.solver.progress["loss_kw"] for core in cores), atol=1e-3)


def test_forks_and_spans_repeat_a_run_with_a_switching_in_it(saved):
    case = scenario(saved(feeder()), engine="compiled", load_profile={"shape": "daily"})
    case["events"] = [{"at": 200, "open": "a-b"}, {"at": 500, "close": "a-b"}]
    case["run"]["duration"] = 18_000
    whole, simulation = run(case).trace, cosim.Simulation(case)
    simulation.step(330)
    xr.testing.assert_allclose(run(simulation.fork()).trace, whole, atol=1e-3)
    xr.testing.assert_allclose(cosim.run(case, jobs=1).trace, whole, atol=1e-3)


def test_a_model_can_be_given_the_shares(saved):
    def voltages(table, *shares):
        circuit = load_feeder(Path(saved(table))).whole
        state = replace(initial_state(circuit.feeder), source_shares=shares)
        return GridModel(circuit, state, "ac").solve(np.zeros(0), np.zeros(0)).voltage_pu

    np.testing.assert_allclose(voltages(feeder(), 0.97, 1.03), voltages(feeder(1)), atol=1e-8)


def test_hosting_sees_the_moment_at_which_sources_move_against_each_other(saved):
    near, far = (" ".join(["1"] * 610 + [x] * 5 + ["1"] * 825) for x in ("1.03", "0.97"))
    model = f"""new circuit.c basekv=12.47 pu=1
        new loadshape.near npts=1440 minterval=1 mult=[{near}]
        new loadshape.far npts=1440 minterval=1 mult=[{far}]
        edit vsource.source daily=near
        new vsource.tie bus1=far basekv=12.47 pu=1 daily=far
        new line.l bus1=sourcebus bus2=b r1=2 x1=3 r0=2 x0=3 length=1 normamps=2000
        new line.m bus1=b bus2=far r1=40 x1=60 r0=40 x0=60 length=1 normamps=2000
        set voltagebases=[12.47]
        calcv"""
    plant = {"name": "candidate", "buses": ["b"], "kw": 100, "kva": 100, "rule": "none"}
    feeder = {"source": saved(model, "m.dss"), "source_profile": {"shape": "daily"}}
    case = {"feeder": feeder, "grid": {"period": 60}, "run": {"duration": 86_000}}
    (kw,) = cosim.hosting(case | {"inverters": [plant]}, jobs=1)["kw"]
    summary = run(case | {"inverters": [plant | {"kw": kw, "kva": kw}]}).summary
    assert summary["voltage_max_pu"] == pytest.approx(1.05, abs=2e-4)

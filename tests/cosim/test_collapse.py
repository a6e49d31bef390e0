"""A run ends only when there is no solution, and then says where and why."""

from pathlib import Path

import numpy as np
import pytest

import cosim
from feeders.errors import PowerFlowError
from tests.support.feeders import two_bus
from tests.support.opendss import solved, voltages
from tests.support.runs import run, scenario

CASE = Path(__file__).parents[1] / "cases" / "opendss" / "false-collapse"


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
def test_a_run_goes_through_a_jump_in_a_loads_curve(engine):
    group = {"buses": ["b"], "kva": 3000, "kw": 3000, "rule": "none"}
    group["profile"] = {"values": [0, 1], "step": 1000}
    source = scenario(str(CASE / "m.dss"), group, model="ac", duration=1000)
    source["run"]["engine"] = engine
    voltage = run(source).trace["voltage"].sel(node="b.1")
    assert abs(np.diff(voltage)).max() < 1.5e-3
    for time_s in (480, 530, 1000):
        pv = f"new generator.g bus1=b kv=12.47 kw={3 * time_s} pf=1"
        theirs = voltages(solved(CASE / "m.dss", pv))["b.1"]
        assert voltage.sel(time=time_s) == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize("model", ["ac", "linear"])
def test_an_overload_names_its_place_and_its_load(saved, model):
    table = two_bus(kw=100)
    table["lines"] += [table["lines"][0] | {"to": bus} for bus in "bc"]
    table["loads"] += [{"name": "mill", "bus": "b", "kw": 90_000, "kvar": 0}]
    with pytest.raises(PowerFlowError, match=r"gives way at b\.1, mostly through load mill;"):
        cosim.flow(saved(table), model)


def reason(source):
    with pytest.raises(cosim.RunError) as caught:
        run(source)
    assert caught.value.result.summary["reason"] == str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("values", [[0, 1], [0, 0.1, 0, 0.2, 0, 0.3, 0, 1]])
def test_a_profile_that_overloads_the_feeder_is_no_oscillation(saved, values):
    group = {"buses": ["a"], "kva": 2e5, "kw": 2e5, "rule": "none"}
    group["profile"] = {"values": values, "step": 20}
    said = reason(scenario(saved(two_bus()), group, model="ac", duration=20 * len(values) - 20))
    assert "cannot carry" in said and "through the inverters at a.1" in said
    assert "oscillat" not in said


@pytest.mark.parametrize(("step", "delay"), [(2.2, 0), (150, 0), (0.6, 4)])
def test_an_oscillation_that_breaks_the_solver_is_named(saved, step, delay):
    group = {"buses": ["a"], "kva": 50_000, "kw": 0, "rule": "pgd", "step": step, "delay": delay}
    said = reason(scenario(saved(two_bus(kw=100)), group, model="ac", duration=2000))
    assert "an oscillation grew until the voltage gave way at a.1" in said
    assert "cannot carry" not in said

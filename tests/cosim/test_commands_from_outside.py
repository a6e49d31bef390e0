"""External inverters, against the built-in rules, hand calculations and OpenDSS."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import cosim
from tests.support import envelopes
from tests.support.feeders import two_bus, two_bus_voltage
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
both_engines = pytest.mark.parametrize("engine", ["simpy", "compiled"])
PLANT = {"buses": ["a"], "kva": 500, "kw": 300, "rule": "external"}


def on_a_line(saved, *groups, engine="simpy", **keys):
    case = scenario(saved(two_bus(3, 4, kw=100)), *groups or [PLANT], model="ac", **keys)
    case["run"]["engine"] = engine
    return case


@both_engines
@pytest.mark.parametrize(
    "keys",
    [{}, {"delay": 2}, {"actuation_delay": 1.5}, {"delay": 1, "actuation_delay": 3, "noise": 1e-3}],
)
def test_pgd_from_outside_is_the_built_in_rule(engine, keys):
    group = {"buses": ["675", "611", "652"], "kva": 400, "kw": 300} | keys
    options = {"model": "ac", "duration": 40, "regulators": "bypass"}
    cases = [
        scenario("ieee13", group | own, events=[{"at": 20, "load_scale": 0.4}], **options)
        for own in ({"rule": "pgd", "mu": 200, "cost": 0.002}, {"rule": "external"})
    ]
    for case in cases:
        case["run"]["engine"] = engine
    simulation = cosim.Simulation(cases[1])
    q_kvar = np.zeros(len(simulation.external))
    for _ in range(41):
        simulation.step()
        limit = np.sqrt(simulation.kva**2 - simulation.p_kw**2).to_numpy()
        wish = q_kvar - 200 * np.nan_to_num(simulation.readings**2 - 1)
        shrunk = np.sign(wish) * np.maximum(abs(wish) - 200 * 0.002, 0)
        q_kvar = shrunk.clip(-limit, limit)
        simulation.command(q_kvar=q_kvar)
    ours, theirs = simulation.run().trace, run(cases[0]).trace
    assert abs(theirs["q_kvar"]).max() > 50
    for key in ("q_kvar", "voltage"):
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-9, rtol=0)


@both_engines
@pytest.mark.parametrize(
    ("keys", "wanted"),
    [
        ({}, [90] * 6),
        ({"actuation_delay": 2.5}, [0, 0, 90, 90, 90, 90]),
        ({"period": 4}, [0, 0, 90, 90, 90, 90]),
        ({"offset": 0.5}, [90] * 6),
        ({"ramp_kvar_per_s": 20}, [20, 40, 60, 80, 90, 90]),
        ({"kva": 305}, [55] * 6),
    ],
)
def test_a_command_passes_through_the_inverter(engine, keys, wanted, saved):
    simulation = cosim.Simulation(on_a_line(saved, PLANT | keys, engine=engine))
    simulation.step(2)
    simulation.command(q_kvar=[-50])
    simulation.command(q_kvar=[90])
    twin = cosim.Simulation(on_a_line(saved, PLANT | keys, engine="compiled"))
    twin.restore(pickle.loads(pickle.dumps(simulation.snapshot())))
    for each in (simulation, twin):
        assert each.run().trace["q_kvar"].values[3:9, 0] == pytest.approx(wanted)


@both_engines
@pytest.mark.parametrize("update", ["periodic", "rest"])
def test_what_can_be_read_by_hand(engine, update, saved):
    simulation = cosim.Simulation(on_a_line(saved, engine=engine, grid={"update": update}))
    assert np.isnan(simulation.readings).all() and list(simulation.external) == ["a.1"]
    simulation.command(q_kvar=[-80], p_kw=[250])
    simulation = simulation.fork()
    simulation.step()
    pu = two_bus_voltage(3e-5, 4e-5, -150, 80)
    losses = (150**2 + 80**2) / pu**2 * (3e-5 + 4e-5j)
    assert (simulation.readings[0], simulation.voltage("a")) == pytest.approx((pu, pu))
    assert simulation.net_kw.to_dict() == pytest.approx({"a.1": 150})
    assert simulation.head_kva == pytest.approx(-150 + 80j + losses)
    (row,) = simulation.branches.itertuples()
    assert complex(row.p_kw, row.q_kvar) == pytest.approx(simulation.head_kva)


@both_engines
def test_it_remembers_its_command_through_a_trip_and_keeps_its_export_limit(engine, saved):
    events = [{"at": 5, "trip": "a"}, {"at": 8, "reconnect": "a"}]
    case = on_a_line(saved, PLANT | {"export_limit_kw": 120}, engine=engine, events=events)
    simulation = cosim.Simulation(case)
    simulation.at(2, lambda sim: sim.command([40], [200]))
    simulation.at(12, lambda sim: sim.command(p_kw=[np.inf]))
    trace = simulation.run().trace
    assert trace["q_kvar"].values[[1, 2, 5, 10], 0] == pytest.approx([0, 40, 0, 40])
    assert trace["p_kw"].values[[1, 2, 5, 10, 12], 0] == pytest.approx([220, 200, 0, 200, 220])


@both_engines
def test_a_battery_idles_until_it_is_told(engine, saved):
    battery = {"buses": ["a"], "kva": 360, "kwh": 2, "charge_efficiency": 1, "rule": "external"}
    simulation = cosim.Simulation(on_a_line(saved, battery, engine=engine))
    simulation.step(2)
    simulation.command(p_kw=[-1000])
    simulation.step(6)
    assert simulation.stored_kwh.tolist() == pytest.approx([1.5])
    assert simulation.run().trace["p_kw"].values[[2, 3, 12, 13], 0] == pytest.approx(
        [0, -360, -360, 0]
    )


@both_engines
def test_a_trial_rest_is_where_the_run_would_settle(engine):
    told = {"buses": ["675"], "kva": 900, "kw": 600, "rule": "external", "actuation_delay": 3}
    other = {"buses": ["611", "652"], "kva": 200, "kw": 100, "rule": "volt_var"}
    case = scenario("ieee13", told, other, model="ac", duration=400, regulators="bypass")
    case["run"]["engine"] = engine
    simulation, command = cosim.Simulation(case), ([-100, 50, 120], [50, 150, np.inf])
    simulation.step(5)
    state, untried = simulation.snapshot(), simulation.fork()
    simulation.rest_under(q_kvar=[200, 200, 200])
    simulation.step(5)
    rest = simulation.rest_under(*command, state=state)
    for each in (simulation, untried):
        each.step(10 - each.time)
    assert simulation.voltages.equals(untried.voltages)
    simulation.command(*command)
    simulation.step(300)
    for key in ("voltages", "q_kvar", "p_kw", "net_kw", "loading_percent"):
        pd.testing.assert_series_equal(getattr(rest, key), getattr(simulation, key), atol=1e-5)
    assert rest.head_kva == pytest.approx(simulation.head_kva) and not rest.restless


def test_a_series_is_matched_by_name():
    simulation = cosim.Simulation(scenario("ieee13", PLANT | {"buses": ["675"]}))
    simulation.command(pd.Series({"675.3": 3.0, "675.1": 1.0, "675.2": 2.0}))
    simulation.step()
    assert simulation.q_kvar.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ({"q_kvar": [np.nan]}, "q_kvar is NaN for a.1"),
        ({"q_kvar": [5], "p_kw": [np.nan]}, "p_kw is NaN"),
        ({"q_kvar": [5, 5]}, "must be 1 number, one for each of Simulation.external"),
        ({"q_kvar": [np.nan], "p_kw": [5]}, "NaN"),
        ({"q_kvar": ["5"]}, "must be an array of real numbers"),
        ({"q_kvar": [5j]}, "must be an array of real numbers"),
        ({"q_kvar": pd.Series({"b": 5})}, "must name just the external inverters"),
        ({"q_kvar": [5], "p_kw": [-1]}, "no battery"),
    ],
)
def test_a_bad_command_leaves_the_run_intact(command, words, saved):
    simulation = cosim.Simulation(on_a_line(saved))
    simulation.step()
    with pytest.raises(cosim.InputError, match=re.escape(words)):
        simulation.command(**command)
    last = simulation.run().trace.isel(time=-1)
    assert (last["q_kvar"].item(), last["p_kw"].item()) == (0, 300)


def test_only_the_scenario_makes_an_inverter_external(saved):
    plain = PLANT | {"rule": "none"}
    simulation = cosim.Simulation(on_a_line(saved, plain))
    with pytest.raises(cosim.InputError, match='rule = "external"'):
        simulation.command([1])
    with pytest.raises(cosim.InputError, match="only the scenario"):
        simulation.apply(set={"rule": "external"})
    events = [{"at": 5, "set": {"rule": "external"}}]
    simulation = cosim.Simulation(on_a_line(saved, plain, events=events))
    simulation.command([70])
    assert simulation.run().trace["q_kvar"].values[[0, 4, 6], 0].tolist() == [0, 0, 70]


def test_the_envelopes_of_the_example_against_opendss(data):
    ours, theirs = envelopes.both(data / "feeders" / "european_lv" / "Master.dss", 0.5)
    assert len(ours) == 6 and 1 < ours.min() < 8
    np.testing.assert_allclose(ours, theirs, atol=1.001 * envelopes.EXAMPLE["STEP_KW"])

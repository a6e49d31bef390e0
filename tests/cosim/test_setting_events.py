"""Events that change inverters' settings."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.scenario.inverter_keys import Group
from cosim.scenario.setup.resolving import prepare
from tests.support.feeders import two_bus
from tests.support.runs import run, scenario

CASE = Path(__file__).parent.parent / "cases" / "python" / "curve-change-event" / "s.toml"
GROUP = {"buses": ["675", "611"], "kva": 300, "kw": 280, "rule": "volt_var", "export_limit_kw": 500}
LINE = {"volt_var": [[0.9, 0.4], [1.1, -0.4]], "response_time": 0}
CHANGES = {
    "curves": {"volt_var": [[0.96, 0.3], [1.04, -0.3]], "volt_watt": [[0.9, 1], [1.1, 0]]}
    | {"response_time": 2, "watt_response_time": 3, "v_ref_time": 20, "vars_available": True},
    "limits": {"inject_limit": 0.05, "absorb_limit": 0.05, "low_power_limit": False}
    | {"priority": "active", "rated_power": 0.8, "category": "a", "kw": 240, "kva": 288},
    "trips": {"trips": True, "trip_levels": [[1.01, 2]], "return_range": [0.9, 1.2]}
    | {"return_delay": 3, "return_ramp": 4, "trip_category": "i", "ten_minute_trip": 1.1},
    "code": {"grid_code": "as4777-c", "voltage_unit": "volts", "volt_watt": [[225, 1], [250, 0]]},
    "rule": {"rule": "apgd", "step": 0.1, "step_over": "buses", "cost": 0.01, "v_ref": 1.01}
    | {
        "momentum": 0.5,
        "reset_every": 4,
        "parameters": [1, 2],
        "power_factor": 0.9,
        "constant_q": 0.1,
    },
    "watt-var": {"rule": "watt_var", "watt_var": [[0, 0], [1, -0.2]], "mu": 5},
    "talk": {"rule": "primal_dual", "v_range": [0.9, 0.99], "curtailment_weight": 9, "step": 0.1},
    "sensor": {"delay": 2.5, "delay_spread": 2, "loss_probability": 0.2, "bias": 0.01}
    | {"noise": 0.003, "resolution": 0.001, "filter_time": 1},
    "actuator": {"actuation_delay": 1.5, "reaction_time": 1, "ramp_kvar_per_s": 2},
    "export": {"export_limit_kw": 20},
    "clock": {"period": 0.7, "offset": 0.2, "jitter": 0.3, "update_probability": 0.8},
}
FIXED = {"name": "x", "buses": ["632"], "sample": 1, "connection": "delta", "three_phase": True}
FIXED |= {"profile": "sun.csv", "penetration": 1, "oversize": 2, "clock": "poisson", "times": [1]}
FIXED |= {"self_consumption": True}
FIXED |= dict.fromkeys(("kwh", "state_of_charge", "reserve"), 0.5)
FIXED |= dict.fromkeys(("charge_efficiency", "discharge_efficiency", "clock_error"), 0.9)


def case(*events, group=GROUP, engine="simpy", **options):
    built = scenario("ieee13", group, events=events, duration=30, **options)
    built["run"]["engine"] = engine
    return built


def output(source):
    trace = run(source).trace
    return trace["p_kw"].values + 1j * trace["q_kvar"].values


@pytest.fixture(scope="module")
def stiff(saved):
    """Its voltage at t seconds is 1 + t/1000, so `LINE` gives −0.4·t kvar."""
    source, ramp = (
        saved(two_bus(1e-9, 1e-9)),
        [{"at": t, "source_pu": 1 + t / 1e3} for t in range(21)],
    )

    def build(events, **keys):
        group = {"buses": ["a"], "kva": 100, "kw": 50, "rule": "volt_var"} | LINE | keys
        return scenario(source, group, events=[*ramp, *events])

    return build


def test_every_key_of_a_group_is_tried_here():
    assert {*FIXED, *(key for keys in CHANGES.values() for key in keys)} == {*Group.model_fields}


def test_a_curve_changes():
    trace = run(CASE).trace.isel(time=-1)
    voltage_pu = trace["voltage"].sel(node=trace["inverter"].values).values
    wanted = 100 * np.interp(voltage_pu, [0.96, 1.04], [0.3, -0.3])
    assert trace["q_kvar"].values == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_at_the_start_is_as_if_the_group_had_it(name):
    keys = CHANGES[name]
    group = {k: v for k, v in GROUP.items() if k != "rule" or "grid_code" not in keys} | keys
    changed, whole = (prepare(x) for x in (case({"at": 0, "set": keys}), case(group=group)))
    for ours, theirs in zip(changed.stages[0].units, whole.units, strict=True):
        assert replace(ours, nameplate=theirs.nameplate) == theirs  # panels keep their size
    if name != "clock":  # whose draws are numbered on from the turns planned before
        assert output(changed) == pytest.approx(output(whole), abs=1e-9)


@pytest.mark.parametrize("update", ["periodic", "on_change"])
@pytest.mark.parametrize("name", CHANGES)
def test_engines_forks_apply_and_the_saved_scenario_agree(name, update, tmp_path):
    back = {"at": 20, "set": {"delay": 0.5, "actuation_delay": 0.2, "period": 1.5}}
    keys, grid = CHANGES[name], {"update": update}
    wanted = output(case({"at": 6.5, "set": keys}, back, grid=grid))
    assert abs(wanted - output(case(back, grid=grid))).max() > 0.1
    for engine in ("simpy", "compiled"):
        simulation = cosim.Simulation(case(back, engine=engine, grid=grid))
        simulation.at(6.5, lambda sim: sim.apply(set=keys))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("cosim.scenario.setup.checks.warn", lambda notes: None)
            patch.setattr("cosim.engine.running.warn", lambda notes: None)
            simulation.step(9)
        assert output(simulation.fork()) == pytest.approx(wanted, abs=1e-8)
    run(simulation, tmp_path / "run", report=False)
    assert output(tmp_path / "run" / "scenario.toml") == pytest.approx(wanted, abs=1e-8)


def test_saved_defaults_still_follow_an_event(tmp_path):
    first = run(case({"at": 5, "set": {"category": "a"}}), tmp_path / "run", report=False)
    assert run(tmp_path / "run" / "scenario.toml").trace.equals(first.trace)


@pytest.mark.parametrize(
    ("before", "change", "read_at"),
    [
        ({}, {"delay": 3}, [7, 8, 9, 9, 9, 9, 10, 11]),
        ({"delay": 3}, {"delay": 0}, [4, 5, 6, 10, 11, 12, 13, 14]),
        ({"actuation_delay": 1}, {"reaction_time": 2}, [6, 7, 8, 9, 9, 9, 10, 11]),
        ({"actuation_delay": 3}, {"actuation_delay": 1}, [4, 5, 6, 6, 10, 11, 12, 13]),
        ({}, {"period": 3}, [7, 8, 9, 9, 9, 12, 12, 12]),
        ({"period": 100}, {"period": 2, "offset": 1}, [0, 0, 0, 0, 11, 11, 13, 13]),
        ({}, {"update_probability": 0}, [7, 8, 9, 9, 9, 9, 9, 9]),
    ],
)
def test_timing_changes_by_hand(stiff, before, change, read_at):
    """`read_at`: when the voltage was read that the output follows, in rows 8 to 15."""
    kvar = output(stiff([{"at": 10, "set": change}], **before)).imag[8:16, 0]
    assert kvar == pytest.approx(-0.4 * np.array(read_at), abs=1e-4)


def test_a_new_ramp_starts_from_the_present_output(stiff):
    kvar = output(stiff([{"at": 10, "set": {"ramp_kvar_per_s": 0.1}}])).imag[10:14, 0]
    assert kvar == pytest.approx([-3.6, -3.7, -3.8, -3.9], abs=1e-4)


def test_a_poisson_clock_takes_its_new_rate(stiff):
    built = stiff([{"at": 10, "set": {"period": 0.01}}], clock="poisson", period=5)
    times = run(built).actions["time_s"]
    assert (times < 10).sum() < 10
    assert (times >= 10).sum() == pytest.approx(1000, rel=0.1)


def test_a_new_code_replaces_the_groups_own_keys():
    group = GROUP | LINE | {"v_ref": 1.02, "reaction_time": 1}
    setup = prepare(case({"at": 0, "set": {"grid_code": "vde4105"}}, group=group))
    fresh = {key: GROUP[key] for key in GROUP.keys() - {"rule"}} | {"reaction_time": 1}
    assert setup.stages[0].units == prepare(case(group=fresh | {"grid_code": "vde4105"})).units


def test_analysis_follows_the_changes():
    group = GROUP | {"kva": 3000, "volt_var": [[0.98, 0.44], [1.02, -0.44]], "response_time": 90}
    stages = cosim.analyze(case({"at": 9, "set": {"reaction_time": 80}}, group=group))["stages"]
    standings = [stage["groups"][0]["standing"] for stage in stages]
    assert standings == ["expected stable", "expected to oscillate"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *(({key: v}, f"{key}: cannot change during a run; ") for key, v in FIXED.items()),
        ({"settings": "der.csv"}, "write out the keys"),
        ({"delay": {"uniform": [0, 1]}}, "must be one number"),
        ({"delay": -1}, "at least 0"),
        ({"volt_var": [[230, 0], [250, -0.4]]}, "looks like volts"),
        ({"voltage_unit": "volts", "v_ref": 230}, "does not suit a nominal voltage of 2402 V"),
        ({"voltage_unit": "volts"}, "does nothing"),
        ({"return_range": [1.05, 0.9]}, "lowest and then the highest"),
        ({"period": 2}, 'cannot change under clock = "round_robin"'),
    ],
)
def test_what_cannot_be_set_is_refused(keys, message):
    group = GROUP | {"clock": "round_robin"}
    with pytest.raises(cosim.InputError, match=message):
        prepare(case({"at": 1, "set": keys}, group=group))
    with pytest.raises(cosim.InputError, match=message):
        cosim.Simulation(case(group=group)).apply(set=keys)


def test_a_key_without_effect_is_named():
    change = {"at": 1, "set": {"constant_q": 0.1}}
    assert prepare(case(change)).notes == [
        'event 1: constant_q has no effect without rule = "constant_q"'
    ]
    assert not prepare(case(change, {"at": 2, "set": {"rule": "constant_q"}})).notes
    with pytest.warns(cosim.CosimWarning, match="constant_q has no effect"):
        cosim.Simulation(case()).apply(set=change["set"])


def test_apply_is_checked_against_the_present_settings():
    simulation = cosim.Simulation(case(group=GROUP | {"rule": "none"}))
    with pytest.warns(cosim.CosimWarning, match="1 pu counts as 230 V"):
        simulation.apply(set={"grid_code": "as4777-a"})
    simulation.step(2)
    with pytest.raises(cosim.InputError, match="cannot move a volt-var curve"):
        simulation.apply(set={"v_ref": 1.02})


@pytest.mark.parametrize("update", ["periodic", "rest"])
def test_changes_after_a_start_at_rest(stiff, update):
    built = stiff([{"at": 2, "set": {"delay": 3, "volt_var": [[0.9, 0.2], [1.1, -0.2]]}}], delay=1)
    built["run"]["start"], built["grid"]["update"] = "rest", update
    assert output(built).imag[20, 0] == pytest.approx(-0.2 * (20 if update == "rest" else 16))

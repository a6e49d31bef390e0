"""Findings, limits and the tables, against hand calculations and the run's own trace."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from cosim.recording.metering.inverter_figures import by_plant
from tests.support.feeders import two_bus
from tests.support.runs import run, scenario

CASES = Path(__file__).parents[1] / "cases" / "verdicts"


def found(result, kind):
    return [each for each in result.summary["findings"] if each["kind"] == kind]


def kinds(result):
    return [each["kind"] for each in result.summary["findings"]]


@pytest.fixture
def stepping(saved):
    """An unloaded feeder, whose every voltage is the source's: 1 pu but for the steps given."""

    def of(steps, limits, duration=1200, feeder=None):
        events = [{"at": at, "source_pu": pu} for at, pu in steps.items()]
        case = scenario(saved(feeder or two_bus()), events=events, duration=duration, model="ac")
        return run(case | {"limits": limits})

    return of


def test_an_overload_and_dead_loads_lead_the_findings(tmp_path):
    done = CliRunner().invoke(app, ["run", str(CASES / "overload/s.toml"), "--out", str(tmp_path)])
    result = cosim.load_result(tmp_path)
    lost, loading = result.summary["findings"][:2]
    assert (lost["kind"], lost["time_s"], lost["figure"]) == ("lost_load", 50, 170 + 485 + 68 + 290)
    assert (loading["kind"], loading["place"]) == ("loading", "xfm1")
    assert loading["figure"] > 200
    assert not result.summary["passed"]
    assert done.output.splitlines()[:2] == [
        "Fails: load lost its supply, equipment is overloaded, and the voltage leaves its limits.",
        f"[fail] {lost['sentence']}",
    ]


def test_wild_scatter_from_noise_is_not_called_settled():
    result = run(CASES / "noise/s.toml")
    late = result.trace["voltage"].sel(time=slice(200, None))
    (scatter,) = found(result, "scatter")
    assert (result.verdict, result.summary["passed"]) == ("moving", False)
    assert scatter["figure"] == pytest.approx(
        float((late.max("time") - late.min("time")).max()) / 2
    )


def test_the_papers_reconfiguration_is_said_to_saturate():
    result = run("reconfiguration")
    limits = 0.8 * np.array([60, 60, 120, 80, 30, 100, 80])
    is_free = (abs(result.trace["q_kvar"]) < 0.999 * limits).any("inverter")
    (finding,) = found(result, "saturation")
    assert finding["figure"] == 7
    assert finding["time_s"] == float(is_free["time"][is_free].max()) + 1
    assert result.summary["passed"]


@pytest.mark.parametrize(
    ("limits", "figure"),
    [
        ({}, 1.09),
        ({"voltage": [0.9, 1.1]}, None),
        ({"voltage_duration": 29}, 1.09),
        ({"voltage_duration": 30}, 1.06),
        ({"voltage_duration": 100}, None),
        ({"voltage_averaging": 200}, None),
        ({"voltage_averaging": 100}, 1.06),
        ({"voltage_averaging": 60, "voltage": [0.9, 1.04], "voltage_duration": 60}, None),
        ({"voltage_averaging": 600, "voltage": [0.9, 1.005]}, 1 + 0.06 * 100 / 600),
    ],
)
def test_a_voltage_limit_allows_for_means_and_durations(stepping, limits, figure):
    """1.09 pu for 30 s, and 1.06 pu for 100 s."""
    result = stepping({100: 1.09, 130: 1, 700: 1.06, 800: 1}, limits)
    expected = [] if figure is None else [pytest.approx(figure)]
    assert [each["figure"] for each in found(result, "voltage")] == expected
    assert result.summary["passed"] == (figure is None)


def test_a_limit_in_volts_holds_whatever_the_base(stepping):
    feeder = two_bus(single_phase=False, source={"bus": "s", "kv": 0.416})
    limits = {"voltage_volts": [216.2, 253]}
    assert stepping({10: 1.053, 20: 0.91}, limits, 30, feeder).summary["passed"]
    (finding,) = found(stepping({10: 1.054}, limits, 30, feeder), "voltage")
    assert (finding["figure"], finding["unit"]) == (pytest.approx(1.054 * 416 / 3**0.5), "V")


@pytest.mark.parametrize(
    "limits",
    [
        {"voltage_volts": [216, 253]},
        {"voltage_duration": 60},
        {"voltage_averaging": 600},
        {"unbalance_percent": 2},
        {"tap_operations": 5},
    ],
)
def test_a_limit_that_cannot_be_broken_is_said_to_be_unchecked(stepping, limits):
    (finding,) = found(stepping({}, limits, duration=30), "unchecked")
    assert f"limits.{next(iter(limits))}" in finding["sentence"]


def test_a_step_in_voltage_is_measured_between_solves(stepping):
    result = stepping({10: 1.02, 11: 1.04, 20: 1.005}, {"voltage_change_percent": 3}, 30)
    (finding,) = found(result, "voltage_change")
    assert (finding["figure"], finding["time_s"]) == (pytest.approx(3.5), 20)


def test_going_dead_is_lost_load_and_no_step_in_voltage(saved):
    events = [{"at": 5, "open": "s-a"}, {"at": 12, "close": "s-a"}]
    case = scenario(saved(two_bus(kw=300)), events=events, load_scale=0.5)
    result = run(case | {"limits": {"voltage_change_percent": 0.1}})
    assert kinds(result) == ["lost_load"]
    assert result.summary["findings"][0]["figure"] == 150
    assert "dead for 7 s" in result.summary["findings"][0]["sentence"]


def test_unbalance_and_taps_have_limits():
    case = cosim.load_scenario(CASES / "tap-hunt/s.toml", {"run.duration": 600})
    counts = run(case).events.query("event == 'tap'")["target"].value_counts()
    for most, expected in ((counts.max(), 0), (counts.max() - 1, 1)):
        result = run(cosim.load_scenario(case, {"limits.tap_operations": int(most)}))
        assert len(found(result, "tap_operations")) == expected
    assert result.devices.set_index("device")["operations"].to_dict() == counts.to_dict()
    unbalanced = scenario("ieee13", model="ac", duration=0)
    percent = run(unbalanced).summary["unbalance_max_percent"]
    for share, expected in ((1.01, 0), (0.99, 1)):
        result = run(unbalanced | {"limits": {"unbalance_percent": share * percent}})
        assert len(found(result, "unbalance")) == expected


@pytest.mark.parametrize(
    ("limits", "remedy"),
    [
        ({"voltage": [216, 253]}, "use voltage_volts"),
        ({"voltage": [1.05, 0.95]}, "lowest and then the highest"),
        ({"voltage_volts": [0.9, 1.1]}, r"such as \[216.2, 253\]"),
    ],
)
def test_bad_limits_are_refused_with_a_remedy(limits, remedy):
    with pytest.raises(cosim.InputError, match=remedy):
        cosim.load_scenario(scenario("ieee13") | {"limits": limits})


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
def test_each_inverters_figures_follow_from_the_trace(engine, tmp_path):
    changes = {"run.duration": 1500, "run.engine": engine, "inverters.name": "=roof"}
    result = run(cosim.load_scenario(CASES / "trip-cycle/s.toml", changes), tmp_path, report=False)
    table, trace = result.inverters, result.trace
    sun_kwh = 10 * np.interp(np.arange(1500), [0, 10800], [0.98, 1]).sum() / 3600
    assert table["generated_kwh"].to_numpy() == pytest.approx(trace["p_kw"][:-1].sum("time") / 3600)
    assert table["available_kwh"].to_numpy() == pytest.approx(sun_kwh)
    highest = trace["voltage"].sel(node=list(table["inverter"])).max("time").to_numpy()
    assert table["voltage_max_volts"].to_numpy() == pytest.approx(highest * 400 / 3**0.5)
    trips = result.events.query("event == 'voltage_trip'")["target"].value_counts()
    assert table.set_index("inverter")["trips"].to_dict() == trips.to_dict()
    (plant,) = by_plant(table).to_dict("records")
    assert plant["curtailed_kwh"] == pytest.approx(result.summary["curtailed_kwh"])
    pd.testing.assert_frame_equal(cosim.load_result(tmp_path).inverters, table, check_dtype=False)
    assert ",'=roof," in (tmp_path / "inverters.csv").read_text()


def test_a_short_last_interval_outside_the_limits_is_named(stepping):
    result = stepping({610: 1.3}, {"voltage_averaging": 600}, duration=850)
    assert kinds(result) == ["unchecked"]
    assert kinds(stepping({0: 1.3}, {"voltage_averaging": 600}, duration=0))[0] == "voltage"


def test_limits_hold_to_four_decimals(stepping):
    assert stepping({1: 1.05004}, {}, duration=5).summary["passed"]
    assert "limit of 1.05 pu" in found(stepping({1: 1.0501}, {}, 5), "voltage")[0]["sentence"]


def test_load_that_grows_while_it_is_dead_is_lost(saved):
    events = [{"at": 5, "open": "s-a"}, {"at": 9, "load_scale": 2}]
    result = run(scenario(saved(two_bus(kw=300)), events=events, load_scale=0))
    assert [(x["figure"], x["time_s"]) for x in found(result, "lost_load")] == [(600, 9)]


def test_a_switching_elsewhere_does_not_restart_an_excursion_between_phases(data):
    events = [{"at": 50, "open": "711-740"}, {"at": 55, "close": "711-740"}]
    case = scenario(
        str(data / "feeders/ieee/37Bus/ieee37.dss"), events=events, duration=100, model="ac"
    )
    result = run(case | {"limits": {"voltage": [0.935, 1.2], "voltage_duration": 60}})
    assert "for up to 100 s" in found(result, "voltage")[0]["sentence"]


def test_an_inverter_with_no_reactive_range_is_not_saturated():
    result = run(scenario("ieee13", {"buses": ["632"], "kva": 10, "kw": 10}))
    assert not found(result, "saturation")


def test_a_unit_that_has_lost_its_first_phase_still_counts_its_trip():
    group = {"buses": ["675"], "kva": 300, "rule": "volt_var", "three_phase": True}
    result = run(scenario("ieee13", group, events=[{"at": 5, "open": "671.1-692.1"}], model="ac"))
    assert result.summary["trips"] == found(result, "trips")[0]["figure"] == 1


def test_a_run_that_has_not_settled_says_what_it_does_not_show():
    result = run(cosim.load_scenario("reconfiguration", {"run.duration": 23}))
    assert "ends before the voltages settle" in found(result, "unchecked")[0]["sentence"]


def test_of_two_equal_excursions_the_first_is_named(saved):
    lines = [{"from": "s", "to": bus, "r_ohm": 2, "x_ohm": 4} for bus in "ab"]
    loads = [{"name": f"at_{bus}", "bus": bus, "kw": 500, "kvar": 200} for bus in "ab"]
    feeder = {"format": 1, "source": {"bus": "s", "kv": 12.47}, "lines": lines, "loads": loads}
    steps = ((10, 6, "a"), (30, 6, "b"), (50, 1, "b"), (100, 1, "a"))
    events = [{"at": at, "load_scale": scale, "loads": f"at_{bus}"} for at, scale, bus in steps]
    summary = run(scenario(saved(feeder), events=events, duration=200)).summary
    (finding,) = (each for each in summary["findings"] if each["kind"] == "voltage")
    assert (finding["place"], finding["time_s"]) == (summary["voltage_min_node"], 10)

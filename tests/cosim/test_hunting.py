"""Every kind of hunting is found and named, and following the clouds is not."""

import tomllib
from pathlib import Path

import pytest
import xarray as xr

import cosim
from cosim.recording.verdict.suspects import Inquiry
from tests.support.days import labelled_day
from tests.support.runs import run, scenario

CASES = Path(__file__).parents[1] / "cases" / "verdicts"
STEADY = {"inverters.profile": None}


@pytest.mark.parametrize("changes", [{}, STEADY, {"run.engine": "compiled"}])
def test_a_regulator_with_a_narrow_band_hunts(changes):
    case = cosim.load_scenario(CASES / "tap-hunt/s.toml", changes | {"run.duration": 900})
    result = run(case)
    summary = result.summary
    assert (result.verdict, summary["oscillation_cause"]) == ("oscillating", "regulator")
    assert summary["oscillation_culprits"] == ["reg.1"]
    assert "its band (0.5 V) is narrower than its own step (0.75 V)" in summary["reason"]
    # It waits 45 s each way, and each move enters the next solve.
    assert summary["oscillation_period_s"] == 2 * 46
    assert summary["oscillation_amplitude_pu"] == pytest.approx(0.00625 / 2, rel=0.02)
    assert result.devices["hunts"].all()
    assert not summary["passed"]


@pytest.mark.parametrize(("band", "hunts"), [(0.5, True), (0.72, True), (0.78, False)])
def test_analyze_knows_a_band_narrower_than_a_step(band, hunts, saved):
    feeder = tomllib.loads((CASES / "tap-hunt/f.toml").read_text())
    feeder["regulators"][0]["control"]["band_volts"] = band
    found = cosim.analyze(
        cosim.load_scenario(CASES / "tap-hunt/s.toml", {"feeder.source": saved(feeder)})
    )
    assert [each["cause"] for each in found["hunting"]] == ["regulator"] * 3 * hunts
    assert (found["groups"][0]["standing"] == "expected to oscillate") == hunts


@pytest.mark.parametrize("changes", [{}, STEADY, {"run.engine": "compiled"}])
def test_an_inverter_that_trips_and_returns_hunts(changes):
    case = cosim.load_scenario(CASES / "trip-cycle/s.toml", changes | {"run.duration": 3000})
    result = run(case)
    times = result.events.query("event == 'voltage_trip' and target == 'h.1'")["time_s"]
    assert (result.verdict, result.summary["oscillation_cause"]) == ("oscillating", "trips")
    assert result.summary["oscillation_period_s"] == pytest.approx(times.diff().mean(), rel=1e-3)
    (expected,) = cosim.analyze(case)["hunting"]
    assert (expected["cause"], expected["culprits"]) == ("trips", ["h.1", "h.2", "h.3"])


def test_a_trip_with_no_return_is_no_hunting():
    case = cosim.load_scenario(CASES / "trip-cycle/s.toml", {"feeder.source_pu": 1.06})
    summary = run(cosim.load_scenario(case, {"run.duration": 3000})).summary
    assert (summary["trips"], summary["oscillation_cause"]) == (3, None)
    assert not cosim.analyze(case)["hunting"]


@pytest.mark.parametrize(("duration", "words"), [(200, "trips repeat"), (10, "too short")])
def test_a_run_too_short_to_show_a_cycle_says_so(duration, words):
    result = run(cosim.load_scenario(CASES / "trip-cycle/s.toml", {"run.duration": duration}))
    assert any(
        words in x["sentence"] for x in result.summary["findings"] if x["kind"] == "unchecked"
    )
    assert "no hunting" not in result.summary["reason"]


def test_hunting_that_an_event_ends_still_fails_the_run():
    changes = {"run.duration": 3000, "events": [{"at": 2000, "set": {"kw": 5}}]} | STEADY
    summary = run(cosim.load_scenario(CASES / "trip-cycle/s.toml", changes)).summary
    assert summary["verdict"] == "settled"
    assert [each["cause"] for each in summary["earlier_oscillations"]] == ["trips"]
    assert summary["findings"][0]["kind"] == "hunting"


# Seeds 30 and 48 are found, and 41 and 131 cleared, only with the profiles held.
@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 6, 7, 9, 18, 30, 41, 48, 131])
def test_days_whose_truth_is_known(seed, saved):
    kind, hunts, case = labelled_day(seed, saved)
    assert run(case).summary["oscillation_cause"] == (kind if hunts else None)


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
def test_a_trial_leaves_the_run_as_it_is(engine, saved, monkeypatch):
    case = labelled_day(30, saved)[2]
    case["run"] |= {"engine": engine, "start_time": "11:00", "duration": 1500}
    case["record"]["every"] = 1
    paused = cosim.Simulation(case)
    with pytest.warns(cosim.CosimWarning):
        paused.step(333)
    tried, forked = run(case), run(paused.fork())
    monkeypatch.setattr(Inquiry, "try_all", lambda *_: None)
    untried = run(case)
    assert (tried.verdict, untried.verdict) == ("oscillating", "moving")
    xr.testing.assert_identical(tried.trace, untried.trace)
    assert forked.summary == tried.summary


def plant(duration, events=(), **keys):
    """At step 3 it swings by ±0.1 pu, unless full sun leaves it no reactive power."""
    group = {"buses": ["675"], "kva": 1500, "kw": 300, "step": 3, **keys}
    case = scenario("ieee13", group, events=events, duration=duration, model="ac")
    return case | {"limits": {"voltage": [0.5, 1.5], "loading_percent": 1000}}


def ripples(every, until):
    return [{"at": at, "load_scale": 1 + at * 1e-7} for at in range(every, until, every)]


def test_an_oscillation_on_a_flat_part_of_a_profile_is_found():
    profile = {"values": [0.2] * 900 + [1.0] * 700, "step": 1}
    assert run(plant(1500, kw=1500, profile=profile)).verdict == "oscillating"


@pytest.mark.parametrize("every", [1, 15, 60])
@pytest.mark.parametrize(("step", "hunts"), [(3, True), (0.5, False)])
def test_frequent_events_hide_no_oscillation(every, step, hunts):
    summary = run(plant(300, ripples(every, 300), step=step)).summary
    assert (summary["verdict"] == "oscillating", summary["passed"]) == (hunts, not hunts)


def test_frequent_events_under_a_rule_that_cannot_be_copied_are_said_to_be_unchecked():
    cosim.register_rule("hasty", lambda v, inverter: inverter.q_kvar - inverter.mu * (v * v - 1))
    findings = run(plant(287, ripples(15, 287), rule="hasty")).summary["findings"]
    assert any("events too close" in each["sentence"] for each in findings)


def test_a_few_reversals_at_the_end_are_said_to_be_unchecked():
    summary = run(cosim.load_scenario(CASES / "tap-hunt/s.toml", {"run.duration": 200})).summary
    assert "no hunting" not in summary["reason"]
    assert any("reg.1, reg.2, reg.3 reversed" in each["sentence"] for each in summary["findings"])


def test_pauses_do_not_change_what_is_found():
    case = plant(700, profile={"values": [0.8, 1], "step": 700})
    case["grid"]["update"] = "on_change"
    paused = cosim.Simulation(case)
    with pytest.warns(cosim.CosimWarning):
        for _ in range(69):
            paused.step(10)
    assert run(paused).summary == run(case).summary

"""Controllers that set each phase or curtail, signals that are vectors, and events for links."""

import math
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import cosim
from tests.cosim.test_engines import ENGINES, assert_same
from tests.support.feeders import two_bus
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
UNIT = {"buses": ["675"], "kva": 1500, "mu": 300}


class Balancing(cosim.Agent):
    by_phase = True
    signals: ClassVar = {"readings": 3, "mean_pu": 1}

    def on_turn(self):
        readings = self.read_phases()
        self.set(q_kvar=self.phase_kvar - self.mu / 3 * (readings**2 - 1))
        self.record(readings=readings, mean_pu=self.read())


@pytest.mark.parametrize("timing", [{}, {"delay": 2, "filter_time": 3, "bias": 0.001}])
def test_an_agent_can_do_on_each_phase_what_three_inverters_do(timing, tmp_path):
    cosim.register_rule("balancing", Balancing)
    unit = UNIT | timing | {"rule": "balancing", "three_phase": True}
    one = run(scenario("ieee13", unit, model="ac", duration=1200), tmp_path / "run")
    three = run(scenario("ieee13", UNIT | timing, model="ac", duration=1200))
    np.testing.assert_allclose(one.trace["q_kvar"], three.trace["q_kvar"], atol=1e-6)
    stored = cosim.load_result(tmp_path / "run").trace
    assert stored["readings"].dims == ("time", "agent", "readings_entry")
    np.testing.assert_allclose(stored["readings"].mean("readings_entry")[5:], stored["mean_pu"][5:])
    if not timing:
        at_unit = stored["voltage"].sel(node=["675.1", "675.2", "675.3"])
        np.testing.assert_allclose(stored["readings"][1:, 0], at_unit[:-1], rtol=1e-12)
    one.export(tmp_path / "csv")
    exported = pd.read_csv(tmp_path / "csv" / "readings.csv")
    np.testing.assert_allclose(exported["675.1[2]"], stored["readings"][:, 0, 2])


def test_such_an_agent_is_scaled_and_scored_as_three_inverters_are():
    cosim.register_rule("balancing", Balancing)
    unit = {"buses": ["675", "633"], "kva": 3000, "step": 1}
    one = run(scenario("ieee13", unit | {"rule": "balancing", "three_phase": True}))
    three = run(scenario("ieee13", unit))
    np.testing.assert_allclose(one.trace["q_kvar"], three.trace["q_kvar"], atol=1e-6)
    np.testing.assert_allclose(*(x.convergence("pgd")["regret_pu2"] for x in (one, three)), 1e-6)


def test_each_phase_has_its_own_noise_and_can_be_curtailed():
    class Uneven(Balancing):
        def on_turn(self):
            self.set(p_kw=[0, 50, math.inf])
            self.record(readings=self.read_phases())

    cosim.register_rule("uneven", Uneven)
    unit = UNIT | {"rule": "uneven", "three_phase": True, "kw": 300, "noise": 0.001}
    trace = run(scenario("ieee13", unit, duration=400)).trace
    assert trace["p_kw"][-1].values.tolist() == [0, 50, 100]
    assert abs(np.corrcoef(trace["readings"][5:, 0].T)[0, 1]) < 0.2


@pytest.mark.parametrize(
    ("on_turn", "words"),
    [
        (lambda self: self.set(q_kvar=[1, 2]), "must be a number, or 3 numbers"),
        (lambda self: self.set(q_kvar=[1, math.nan, 2]), "must be a number"),
        (lambda self: self.record(pair=1), "must be 2 numbers"),
        (lambda self: self.read_phases(), "by_phase = True"),
    ],
)
def test_a_wrong_use_of_phases_is_named(on_turn, words):
    members = {"on_turn": on_turn, "signals": {"pair": 2}}
    cosim.register_rule("wrong", type("Wrong", (cosim.Agent,), members))
    with pytest.raises(ValueError, match=words):
        run(scenario("ieee13", UNIT | {"rule": "wrong", "three_phase": True}))


def curtailing(voltage_pu, inverter):
    return 0.0, inverter.kva * min(max((1.06 - voltage_pu) / 0.06, 0.0), 1.0)


@pytest.mark.parametrize("start", ["cold", "rest"])
@pytest.mark.parametrize("engine", ENGINES)
def test_a_rule_curtails_as_a_volt_watt_curve_does(engine, start, saved):
    cosim.register_rule("curtailing", curtailing)
    curve = {"rule": "none", "volt_watt": [[1, 1], [1.06, 0]], "watt_response_time": 0}
    events, feeder = [{"at": 10.5, "set": {"kw": 2900}}], saved(two_bus())
    changes, results = {"run.engine": engine, "run.start": start}, []
    for keys in ({"rule": "curtailing"}, curve):
        group = {"buses": ["a"], "kva": 3000, "kw": 3000, "actuation_delay": 1} | keys
        results.append(run(cosim.load_scenario(scenario(feeder, group, events=events), changes)))
    np.testing.assert_allclose(*(each.trace["p_kw"] for each in results), atol=0.2)  # the nudge
    assert 1900 < results[0].trace["p_kw"][-1, 0] < 2100


@pytest.mark.parametrize("engine", ENGINES)
def test_a_cap_that_is_no_number_is_named(engine, saved):
    cosim.register_rule("bad_cap", lambda voltage_pu, inverter: (0.0, math.nan))
    case = scenario(saved(two_bus()), {"buses": ["a"], "kva": 300, "rule": "bad_cap"})
    with pytest.raises(cosim.RunError, match=r"returned \(0.0, nan\)"):
        run(cosim.load_scenario(case, {"run.engine": engine}))


def test_a_rule_whose_curtailment_swings_is_found_out(saved):
    cosim.register_rule("curtailing", curtailing)
    group = {"buses": ["a"], "kva": 9000, "kw": 9000, "rule": "curtailing"}
    case = scenario(saved(two_bus()), group, duration=200)
    assert run(case).verdict == "oscillating"
    assert cosim.analyze(case)["groups"][0]["standing"] == "expected to oscillate"


class Listening(cosim.Agent):
    signals = ("age_s", "word")

    def on_turn(self):
        for sent_s, word in self.heard.values():
            self.record(age_s=self.now - sent_s, word=word)


class Calling(cosim.Coordinator):
    defaults: ClassVar = {"word": 1.0}

    def on_turn(self):
        self.send((self.now, self.parameters["word"]))


def talking(*events):
    cosim.register_rule("listening", Listening)
    cosim.register_rule("calling", Calling)
    group = {"buses": ["611", "652"], "kva": 100, "rule": "listening"}
    coordinators = [{"name": "hub", "rule": "calling"}]
    return scenario("ieee13", group, events=events, duration=40) | {"coordinators": coordinators}


def test_events_change_a_link_and_a_coordinator():
    case = talking(
        {"at": 10, "links": {"between": ["hub", "611"], "delay": 4}},
        {"at": 20, "coordinators": "hub", "set": {"parameters": {"word": 7}}},
        {"at": 30, "links": [{"loss_probability": 1}]},
    )
    result = run(case)
    ages, words = (result.trace[key].to_pandas() for key in ("age_s", "word"))
    assert ages.loc[[9, 25, 40]].values.tolist() == [[1, 1], [4, 1], [10, 10]]
    assert (words == 7).idxmax().tolist() == [25, 22]
    assert result.links["lost"].sum() == 2 * 11
    assert run(result.scenario).trace.equals(result.trace)
    simulation = cosim.Simulation(case)
    simulation.step(22)
    assert run(simulation.fork()).trace.equals(result.trace)


def test_the_default_step_and_both_engines_follow_a_links_change():
    events = [{"at": 60, "links": {"delay": 9, "loss_probability": 0.5}}]
    cases = [
        cosim.load_scenario("coordination", {"run.engine": x, "events": events}) for x in ENGINES
    ]
    assert_same(result := run(cases[0]), run(cases[1]), within=1e-9)
    assert result.scenario.inverters[0].step < run("coordination").scenario.inverters[0].step / 2


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"links": {"between": ["hub", "nobody"], "delay": 1}}, "nobody"),
        ({"links": {"between": ["hub", "611"]}}, "changes nothing"),
        ({"coordinators": "hbu", "set": {"parameters": {"word": 2}}}, "did you mean 'hub'"),
        ({"coordinators": "hub", "set": {"parameters": {"wrod": 2}}}, "did you mean 'word'"),
        ({"coordinators": "hub", "set": {"kw": 2}}, "only `parameters`"),
        ({"coordinators": "hub"}, "add `set`"),
    ],
)
def test_a_wrong_event_is_named(event, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.load_scenario(talking({"at": 1} | event))

"""Faults that a researcher met, each with its right result."""

from pathlib import Path

import pytest

import cosim
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
CASES = Path(__file__).parents[1] / "cases" / "research"
PLANT = {"buses": ["45"], "kva": 5000, "kw": 3000}


def case(name, **changes):
    keys = {key.replace("_", ".", 1): value for key, value in changes.items()}
    return cosim.load_scenario(CASES / name / "s.toml", keys)


def test_a_run_that_is_still_on_its_way_is_not_settled():
    assert run(case("settled-too-early")).verdict == "moving"
    for duration in (200, 500, 1000, 2000, 10_000):
        result = run(case("settled-too-early", run_duration=duration))
        slack_s = 2 * (duration == 200)  # where the rest is still ahead, and is estimated
        assert result.summary["settling_time_s"] == pytest.approx(171, abs=slack_s)


@pytest.mark.parametrize("seed", range(10))
def test_apgd_at_half_a_second_is_predicted_for_the_long_run(seed):
    """All ten seem settled after 5,000 s. Four have a mode that doubles in half an hour or so."""
    keys = {"run_engine": "compiled", "run_duration": 100_000, "record_every": 10_000}
    given, grows = case("apgd-half-second", run_seed=seed, **keys), seed in (1, 2, 5, 8)
    assert (cosim.analyze(given)["groups"][0]["standing"] == "expected to oscillate") == grows
    assert run(given).verdict == ("oscillating" if grows else "settled")


def test_a_moving_sun_has_a_benchmark():
    profile = {"values": [0.5, 1.0], "step": 200}
    assert run(scenario("sce56", PLANT | {"profile": profile})).convergence().notna().all(axis=None)


def test_the_distance_covers_kw():
    class Wasteful(cosim.Agent):
        def on_turn(self):
            self.set(q_kvar=best_kvar, p_kw=0)

    def under(rule):
        group = {"buses": ["45"], "kva": 5500, "kw": 5000, "v_range": [0.95, 1.02], "rule": rule}
        return scenario("sce56", group | {"curtailment_weight": 100}, load_scale=0.3, duration=200)

    cosim.register_rule("wasteful", Wasteful)
    best_kvar = cosim.equilibrium(under("primal_dual")).iloc[0, 0]
    best_kw = run(under("primal_dual")).trace["p_kw"][-1, 0].item()
    last = run(under("wasteful")).convergence("primal_dual").iloc[-1]
    assert last["distance_kvar"] < 1e-6 and round(best_kw) == 4992
    assert last["distance_kw"] == pytest.approx(best_kw)


def test_a_bias_does_not_move_the_benchmark():
    result = run(scenario("sce56", PLANT | {"bias": 0.02}, load_scale=0.3, duration=200))
    last = result.convergence().iloc[-1]
    assert round(last["distance_kvar"]) == 673 and last["cost_error"] > 0
    assert last["distance_pu"] == pytest.approx(0.02)


def test_each_ignored_key_is_named():
    said = run(case("ignored-keys")).summary["warnings"]
    keys = {text.split()[1] for text in said if "has no effect" in text}
    assert keys == {"response_time", "v_ref_time", "parameters", "step", "cost"}


def test_runs_differ_only_in_what_they_were_given():
    given = scenario("ieee13", {"buses": ["675"], "kva": 300, "kw": 200, "rule": "volt_var"})
    changed = given | {"events": [{"at": 10, "set": {"grid_code": "rule21"}}]}
    table = cosim.compare([run(given), run(changed)])
    keys = [key for key in table.index if "." in key]
    assert keys == ["events.1.at", "events.1.set.grid_code"]


def forgets_it(self):
    yield self.turn()
    self.sleep(30)


def forgets_it_for_ever(self):
    while True:
        yield self.turn()
        self.sleep(5)


def forgets_a_long_one(self):
    self.sleep(1e6)
    while True:
        yield self.turn()


def keeps_it_for_later(self):
    timer = self.sleep(10)
    yield self.turn()
    yield self.sleep(1) | self.sleep(500)
    yield timer


@pytest.mark.parametrize(
    "live", [forgets_it, forgets_it_for_ever, forgets_a_long_one, keeps_it_for_later]
)
def test_a_sleep_that_is_never_yielded_is_named(live):
    cosim.register_rule("sleeper", type("Sleeper", (cosim.Agent,), {"live": live}))
    said = run(scenario("ieee13", {"buses": ["675"], "kva": 300, "rule": "sleeper"})).summary
    assert sum("never yields it" in x for x in said["warnings"]) == (live is not keeps_it_for_later)


def test_a_slow_integrator_finds_its_rest():
    cosim.register_rule("slow", lambda voltage_pu, inverter: inverter.q_kvar - (voltage_pu - 1))
    group = {"name": "candidate", "buses": ["45"], "kw": 4000, "kva": 4400, "rule": "slow"}
    given = scenario("sce56", group, load_scale=0.3, model="ac")
    assert cosim.hosting(given, up_to_kw=4000, jobs=1).iloc[0][["kw", "limit"]].tolist() == [
        4000,
        "up_to",
    ]
    rested = run(cosim.load_scenario(given, {"run.start": "rest"}))
    assert rested.trace["voltage"].sel(node="45.1")[0] == pytest.approx(1.0024, abs=1e-4)


def test_a_short_run_says_that_it_is_expected_to_oscillate():
    given = case("apgd-three-phase", run_duration=200)
    assert cosim.analyze(given)["groups"][0]["standing"] == "expected to oscillate"
    with pytest.warns(cosim.CosimWarning, match="expected to oscillate.*coupling between phases"):
        short = cosim.run(given)
    assert short.verdict == "moving" and "expected to oscillate" in short.summary["warnings"][-1]
    long = run(case("apgd-three-phase", run_engine="compiled", record_every=1000))
    assert long.verdict == "oscillating" and "expected to" not in str(long.summary["warnings"])


@pytest.mark.parametrize(
    ("keys", "duration"), [({"rule": "apgd", "step": 0.1}, 148), ({"update_probability": 0.1}, 382)]
)
def test_a_last_ripple_is_not_taken_for_a_drift(keys, duration):
    group = {"buses": ["632", "675"], "kva": 3000} | keys
    result = run(scenario("ieee13", group, duration=duration, single_phase=True))
    assert "creep" not in result.summary["reason"]

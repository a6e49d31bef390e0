"""The measured growth of a disturbance, against roots found by hand and against whole runs."""

import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from tests.support import controllers
from tests.support.cases import at_step, random_case
from tests.support.controllers import KEY
from tests.support.feeders import two_bus
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


@pytest.fixture(autouse=True)
def registered():
    controllers.register()


@pytest.fixture
def alone(saved):
    """One inverter, whose loop gain is therefore its step."""
    feeder = saved(two_bus(kw=1000, kvar=500))
    return lambda **keys: scenario(feeder, {"buses": ["a"], "kva": 20_000} | keys, duration=3000)


def row(case):
    return cosim.analyze(case)["groups"][0]


def edge(case, key=KEY):
    found = cosim.analyze(case, along=key)
    return found["boundary"], found["stable_side"]


@pytest.mark.parametrize("rule", ["integral", "integrating"])
@pytest.mark.parametrize(("step", "delay"), [(1.9, 0), (2.3, 0), (0.4, 3), (0.5, 3), (0.06, 30)])
def test_the_rate_and_the_period_are_those_of_the_largest_root(alone, rule, step, delay):
    roots = np.roots(np.polyadd([1, -1, *[0] * delay], [step]))
    root = roots[abs(roots).argmax()]
    found = row(alone(rule=rule, step=step, delay=delay))
    assert found["growth_per_s"] == pytest.approx(math.log(abs(root)), rel=0.03)
    assert found["period_s"] == pytest.approx(2 * math.pi / abs(np.angle(root)), rel=0.03)
    assert found["standing"] == ("expected to oscillate" if abs(root) > 1 else "expected stable")
    assert found["taking_part"] == ["a.1"]


def test_it_names_the_inverters_that_take_part():
    groups = [{"buses": [bus], "kva": 9000, "rule": "integral"} for bus in ("19", "53")]
    groups[0]["step"], groups[1]["step"] = 0.05, 4
    assert row(scenario("sce56", *groups))["taking_part"] == ["53.1"]


@pytest.mark.parametrize("rule", ["pgd", "integral", "integrating"])
@pytest.mark.parametrize("delay", [0, 2, 9])
def test_the_boundary_of_an_integrator_is_the_exact_margin(alone, rule, delay):
    margin = 2 * math.sin(math.pi / (4 * delay + 2))
    assert edge(alone(rule=rule, step=0.5, delay=delay)) == (pytest.approx(margin, 0.02), "below")


def test_any_numeric_key_will_do(alone):
    case = alone(rule="integrating", step=0.4)
    assert edge(case, "inverters.delay") == (3, "below")
    assert edge(case, "inverters.parameters.gain")[0] == pytest.approx(5, rel=0.02)
    assert edge(alone(rule="integral", step=3), "inverters.update_probability")[1] == "below"
    curve = alone(rule="volt_var", volt_var=[[0.95, 0.44], [1.05, -0.44]], low_power_limit=False)
    # Its loop gain g is stable while the share that it closes at each turn is below 2/(1 + g).
    gain = 4e-5 * 20_000 * 8.8 / 2
    response_s, side = edge(curve, "inverters.response_time")
    assert side == "above"
    assert response_s == pytest.approx(-math.log(10) / math.log(1 - 2 / (1 + gain)), rel=0.03)


def test_a_links_delay_has_a_boundary():
    changes = {"inverters.rule": "primal_dual", "inverters.step": 4, "run.duration": 4000}
    changes |= {"links.loss_probability": 0, "run.engine": "compiled"}
    delay, _ = edge(cosim.load_scenario("coordination", changes), "links.delay")
    verdicts = [
        run(cosim.load_scenario("coordination", changes | {"links.delay": x})).verdict
        for x in (math.floor(0.9 * delay), 1.1 * delay + 1)
    ]
    assert verdicts == ["settled", "oscillating"]


def test_the_default_step_is_held_and_said(alone):
    found = cosim.analyze(alone(delay=1), along="inverters.delay")
    assert found["boundary"] == 4 and "the default step stays at 0.333" in found["about"]


@pytest.mark.parametrize("seed", range(100, 108))
def test_runs_settle_within_the_boundary_and_oscillate_beyond(seed, saved):
    case = controllers.mixed_case(seed, saved)
    step, verdicts = edge(case)[0], []
    for share in (0.9, 1.1):
        try:
            verdicts.append(run(cosim.load_scenario(case, {KEY: share * step})).verdict)
        except cosim.RunError:  # a swing that leaves no solution
            verdicts.append("oscillating")
    assert verdicts == ["settled", "oscillating"]


def test_the_worst_stage_decides(saved):
    feeder = two_bus(kw=1000)
    feeder["lines"].append(feeder["lines"][0] | {"name": "twin"})
    group = {"buses": ["a"], "kva": 20_000, "rule": "integrating", "step": 0.5}
    case = scenario(saved(feeder), group, events=[{"at": 10, "open": "twin"}])
    assert edge(case)[0] == pytest.approx(1, rel=0.02)  # X doubles


def test_it_says_when_it_cannot_tell(alone):
    saturated = cosim.analyze(alone(rule="integral", kva=5), along=KEY)
    assert saturated["groups"][0]["standing"] == "cannot tell" and saturated["boundary"] is None
    assert "at a limit" in saturated["groups"][0]["condition"]
    assert saturated["about"].startswith("cannot tell")

    class Shared(controllers.Integrating):
        turns = 0

        def error(self, own):
            Shared.turns += 1
            return own + 1e-9 * Shared.turns

    cosim.register_rule("shared", Shared)
    assert "two copies part" in row(alone(rule="shared"))["condition"]
    cosim.register_rule("broken", lambda voltage_pu, inverter: 1 / 0)
    assert "ZeroDivisionError" in row(alone(rule="broken"))["condition"]


def test_a_rule_with_no_rest_is_seen_to_swing(alone):
    cosim.register_rule("relay", lambda v, inverter: -2000.0 if v > 1 else 2000.0)
    found = row(alone(rule="relay"))
    assert (found["standing"], found["period_s"]) == ("expected to oscillate", 2)


def test_a_long_sleeper_and_a_listed_clock_are_followed_for_long_enough(alone):
    class Dozing(controllers.Integrating):
        def live(self):
            while True:
                yield self.sleep(45)
                self.set(q_kvar=self.q_kvar - self.mu * (self.read() ** 2 - 1))

    cosim.register_rule("dozing", Dozing)
    listed = alone(rule="integral", step=0.5, clock="times", times=[1, 3, 4, 9])
    for case in (alone(rule="dozing", step=0.5), listed):
        assert edge(case)[0] == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("copyable", [True, False])
def test_a_short_run_measures_only_a_rule_that_may_be_copied(alone, copyable):
    cosim.register_rule("own", controllers.integral, settings={"gain": 1}, copyable=copyable)
    case = cosim.load_scenario(alone(rule="own", step=0.08, delay=20), {"run.duration": 50})
    assert ("expected to oscillate" in str(run(case).summary["warnings"])) == copyable


def test_the_command(alone, saved):
    path = saved(alone(step=0.4), "s.toml")
    said = CliRunner().invoke(app, ["analyze", path, "--along", "inverters.delay"]).output
    assert "Along inverters.delay: stable up to 3\n" in said
    said = CliRunner().invoke(app, ["analyze", path, "--along", KEY, "--json"]).stdout
    assert json.loads(said)["boundary"] == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(
    ("key", "words"),
    [("inverters.rule", "choose a key that is a number"), ("inverters.dealy", "did you mean")],
)
def test_a_key_that_will_not_do_is_named(alone, key, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.analyze(alone(), along=key)
    with pytest.raises(cosim.InputError, match="needs a scenario"):
        cosim.analyze("ieee13", along=key)


def test_a_rule_that_is_slow_inside_is_followed_for_long_enough(alone):
    """An integrator behind two filters of τ is stable up to a step of about 2/τ."""

    def lagged(voltage_pu, inverter, own):
        own.first += (voltage_pu**2 - 1 - own.first) / 200
        own.second += (own.first - own.second) / 200
        return inverter.q_kvar - inverter.mu * own.second

    cosim.register_rule("lagged", lagged, memory=["first", "second"], rests=True)
    assert edge(alone(rule="lagged", step=0.002))[0] == pytest.approx(0.01, rel=0.1)
    assert row(alone(rule="integral", step=0.001))["growth_per_s"] == pytest.approx(-1e-3, rel=0.05)


def test_the_search_starts_from_the_gain_in_force_and_after_the_first_turn(alone):
    assert edge(alone(step=0.5), "inverters.mu")[0] == pytest.approx(2 / 4e-5, rel=0.02)
    late = alone(rule="integral", step=3, clock="times", times=list(range(200, 400)))
    assert row(late)["standing"] == "expected to oscillate"


def test_a_voltage_is_searched_finely():
    """The gain on AC rises as the voltage falls, and the step is near its margin."""
    group = {"buses": ["19", "45", "53"], "kva": 4000, "kw": 1500, "step": 1.75}
    case = scenario("sce56", group, load_scale=0.3, model="ac", duration=2000)
    v_ref, side = edge(case, "inverters.v_ref")
    verdicts = [
        run(cosim.load_scenario(case, {"inverters.v_ref": v_ref + x})).verdict
        for x in (0.005, -0.005)
    ]
    assert (side, verdicts) == ("above", ["settled", "oscillating"])


def test_a_small_cycle_is_no_rest_but_an_agents_own_noise_is(alone):
    assert row(alone(rule="integral", step=2.5, ramp_kvar_per_s=10))["standing"].endswith(
        "oscillate"
    )

    class Noisy(controllers.Integrating):
        def error(self, own):
            return own + self.random.normal(0, 2e-4)

    cosim.register_rule("noisy", Noisy)
    assert edge(alone(rule="noisy", step=0.5))[0] == pytest.approx(2, rel=0.05)


def test_a_rule_that_lets_turns_pass_is_waited_for(alone):
    def seldom(voltage_pu, inverter, own):
        own.turns += 1
        return inverter.q_kvar - (own.turns % 20 == 0) * inverter.mu * (voltage_pu**2 - 1)

    cosim.register_rule("seldom", seldom, memory=["turns"])
    standings = [row(alone(rule="seldom", step=step))["standing"] for step in (1.5, 2.5)]
    assert standings == ["expected stable", "expected to oscillate"]


def test_it_says_what_a_key_does_not_do(alone):
    with pytest.warns(cosim.CosimWarning, match="momentum has no effect"):
        cosim.analyze(alone(step=0.5), along="inverters.momentum")
    changes = {"events": [{"at": 20, "links": {"delay": 1}}], "inverters.step": 4}
    case = cosim.load_scenario("coordination", changes | {"inverters.rule": "primal_dual"})
    assert edge(case, "events.1.links.delay")[1] == "below"


def test_a_stable_rest_that_a_cold_start_never_reaches_is_no_promise(saved):
    rules = ("pgd", "dpgd", "droop", "apgd", "apgd_restart", "apgd_guarded")
    case = at_step(random_case(59, saved, rules, duration=400), 3.6)
    assert run(case).verdict == "oscillating"
    assert run(case | {"run": case["run"] | {"start": "rest"}}).verdict == "settled"
    assert row(case)["standing"] == "expected to oscillate"
    assert "as from cold" in row(case)["condition"]

"""`apgd_damped`: its recursion, its exact margin and its defaults."""

import numpy as np
import pytest

import cosim
from benchmarks.acceleration import BUSES, TIMINGS, case, settling_s
from tests.support.cases import random_case
from tests.support.runs import run

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
RULE = {"rule": "apgd_damped"}


def chosen(given):
    group = run(cosim.load_scenario(given, {"run.duration": 30})).scenario.inverters[0]
    return group.step, group.momentum


def test_it_follows_its_recursion():
    given = case("ieee13", 30, **RULE, mu=0.05, momentum=0.7)
    trace, x = run(given).trace, cosim.Network(given).x(inverters="all").to_numpy()
    q, last, g = np.zeros(len(x)), None, trace["voltage"].values[0] ** 2 - 1
    for row in trace["q_kvar"].values:
        np.testing.assert_allclose(row, q, atol=1e-6)
        target = q - 0.05 / x.diagonal() * (g + x @ q)
        q, last = target if last is None else 1.7 * target - 0.7 * last, target


@pytest.mark.parametrize(("lag", "momentum"), [(0, 0.84), (0, 0.95), (1, 0.5), (4, 0.3)])
@pytest.mark.parametrize("feeder", BUSES)
def test_the_margin_is_where_a_root_leaves_the_circle(feeder, lag, momentum):
    given = case(feeder, **RULE, momentum=momentum, delay=lag, step=0.001)
    found, x = cosim.analyze(given)["groups"][0], cosim.Network(given).x(inverters="all").to_numpy()
    root = np.sqrt(x.diagonal())
    values = np.linalg.eigvals(scaled := x / np.outer(root, root)) / np.linalg.norm(scaled, 2)

    def radius(step):
        free = np.polymul([1, -1 - momentum, momentum], [1] + [0] * lag)
        pulls = step * np.outer(values, [1 + momentum, -momentum])
        return max(abs(np.roots(np.polyadd(free, pull))).max() for pull in pulls)

    assert found["margin_is_exact"]
    assert radius(0.998 * found["margin_step"]) < 1 < radius(1.002 * found["margin_step"])


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("feeder", BUSES)
def test_runs_settle_and_oscillate_beside_the_margin(feeder, timing):
    keys = RULE | TIMINGS[timing] | {"kva": 9000}
    keys["momentum"] = chosen(case(feeder, **keys))[1]
    margin = cosim.analyze(case(feeder, **keys))["groups"][0]["margin_step"]
    verdicts = []
    for share in (0.97, 1.03):
        try:
            verdicts.append(run(case(feeder, **keys, step=share * margin)).verdict)
        except cosim.RunError as error:
            verdicts.append("oscillating" if "swing" in str(error) else "failed")
    assert verdicts == ["settled", "oscillating"]


@pytest.mark.parametrize("feeder", BUSES)
def test_its_defaults_beat_pgd_and_the_same_rule_without_momentum(feeder):
    margin = cosim.analyze(case(feeder))["groups"][0]["margin_step"]
    own = settling_s(case(feeder, 3000, **RULE))
    assert 2 * own < settling_s(case(feeder, 3000, step=0.95 * margin))
    assert 2 * own < settling_s(case(feeder, 3000, **RULE, momentum=0))


def test_momentum_is_dropped_where_it_gains_nothing():
    assert chosen(case("ieee123", **RULE, delay=20))[1] == 0
    alone = case("ieee123", **RULE, buses=["114"])
    assert chosen(alone) == (pytest.approx(1, abs=0.06), 0)


def test_the_defaults_allow_for_every_topology_and_are_saved():
    given = cosim.load_scenario("load-transfer", {"inverters.rule": "apgd_damped"})
    given = cosim.load_scenario(given, {"inverters.step": None, "run.duration": 300})
    before = chosen(cosim.load_scenario(given, {"events": []}))
    result = run(given)
    assert result.verdict == "settled" and result.scenario.inverters[0].step < 0.6 * before[0]
    assert run(result.scenario).trace.equals(result.trace)


@pytest.mark.parametrize("seed", range(40))
def test_the_defaults_never_oscillate(seed, saved):
    """With limits, costs, switching, any clocks, and pgd beside it."""
    given = random_case(seed, saved, rules=("apgd_damped", "apgd_damped", "pgd"), duration=3000)
    changes = {"inverters.step": None, "run.engine": "compiled", "record.every": 1000}
    assert run(cosim.load_scenario(given, changes)).verdict != "oscillating"


@pytest.mark.parametrize(
    ("delay", "filter_time"), [(0.5, 0.5), (0.1, 0.9), (0, 0.3), (0, 6), (2, 2)]
)
def test_the_defaults_keep_their_margin_behind_a_filter(delay, filter_time):
    found = cosim.analyze(case("ieee13", **RULE, delay=delay, filter_time=filter_time))["groups"][0]
    assert found["margin_is_exact"] and found["step"] < 0.86 * found["margin_step"]


def test_a_step_beyond_the_first_margin_can_be_stable_again():
    given = case("ieee13", 2000, **RULE, buses=["675"], momentum=0.99, step=0.5)
    assert cosim.analyze(given)["groups"][0]["standing"] == "expected stable"
    assert run(given).verdict == "settled"

"""What a user's rule declares: its own settings and memory, and what it can be used for."""

import numpy as np
import pytest

import cosim
from tests.support import own_code
from tests.support.feeders import two_bus
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
PLANT = {"name": "candidate", "buses": ["a"], "kva": 1100, "kw": 1000, "rule": "smoothed"}


@pytest.fixture(autouse=True)
def registered():
    own_code.register()


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
def test_settings_and_memory_have_names(engine, saved):
    events = [{"at": 10.5, "set": {"parameters": {"weight": 0.5}}}]
    case = scenario(saved(two_bus()), PLANT | {"parameters": {"slope": 2}}, events=events)
    case["run"]["engine"] = engine
    trace, error_pu, expected = run(case).trace, 0, [0]
    for k, voltage_pu in enumerate(trace["voltage"].sel(node="a.1").values[:-1]):
        error_pu += (0.25 if k <= 10 else 0.5) * (voltage_pu - 1 - error_pu)
        expected.append(-2 * 1100 * error_pu)
    assert abs(expected[-1]) > 1
    np.testing.assert_allclose(trace["q_kvar"][:, 0], expected, rtol=1e-12)


def test_a_whole_setting_that_is_drawn_is_rounded(saved):
    def output(reset_every):
        group = PLANT | {"rule": "apgd", "step": 0.01, "reset_every": reset_every}
        return run(scenario(saved(two_bus()), group | {"kw": 500, "kva": 9000})).trace["q_kvar"]

    assert output({"uniform": [4, 5]}).values.tolist() in [
        output(k).values.tolist() for k in (4, 5)
    ]
    assert not output(4).equals(output(0))


def test_an_unknown_setting_is_named(saved):
    with pytest.raises(cosim.InputError, match=r"'slop'.*did you mean 'slope'"):
        run(scenario(saved(two_bus()), PLANT | {"parameters": {"slop": 2}}))


def test_settings_in_the_place_of_a_file_are_sent_to_parameters(saved):
    with pytest.raises(cosim.InputError, match=r"settings: names a file.*`parameters`"):
        run(scenario(saved(two_bus()), PLANT | {"settings": {"slope": 2}}))


@pytest.mark.parametrize("settings", [{"b": 2, "a": 1}, {"a": 1, "b": 5}])
def test_a_snapshot_is_refused_by_a_rule_whose_settings_have_changed(settings, saved):
    case = scenario(saved(two_bus()), PLANT | {"rule": "sum"})
    cosim.register_rule("sum", lambda v, _, own: own.a + 10 * own.b, settings={"a": 1, "b": 2})
    state = cosim.Simulation(case).snapshot()
    cosim.register_rule("sum", lambda v, _, own: own.a + 10 * own.b, settings=settings)
    with pytest.raises(cosim.InputError, match="a rule with other settings"):
        cosim.Simulation(case).restore(state)


def test_a_rule_with_memory_that_rests_hosts_as_much_as_the_curve_that_it_rests_on(saved):
    curve = {"rule": "volt_var", "volt_var": [[0.9, 0.3], [1.1, -0.3]], "priority": "active"}
    curve |= {"trips": False, "low_power_limit": False}
    feeder = saved(two_bus(r_ohm=2.0))
    cases = [scenario(feeder, PLANT | keys, model="ac") for keys in ({}, curve, {"rule": "none"})]
    own, built_in, idle = (cosim.hosting(case, jobs=1, up_to_kw=1e6).iloc[0] for case in cases)
    assert own["limit"] == built_in["limit"] == "voltage"
    assert own["kw"] == pytest.approx(built_in["kw"], rel=0.01)
    assert own["kw"] > 1.1 * idle["kw"]


@pytest.mark.parametrize(
    ("traits", "words"), [({}, "rests=True"), ({"rests": False}, "does not have a rest")]
)
def test_hosting_refuses_a_rule_whose_rest_is_unknown(traits, words, saved):
    own = {"settings": {"slope": 3, "weight": 0.25}, "memory": ["error_pu"]}
    cosim.register_rule("undeclared", own_code.smoothed, **own, **traits)
    with pytest.raises(cosim.InputError, match=words):
        cosim.hosting(scenario(saved(two_bus()), PLANT | {"rule": "undeclared"}), jobs=1)


@pytest.mark.parametrize(
    ("key", "uses", "ignores"),
    [
        ({"reset_every": 5}, "apgd", "pgd"),
        ({"curtailment_weight": 5}, "primal_dual", "dual_ascent"),
        ({"v_ref_time": 300}, "volt_var", "watt_var"),
        ({"response_time": 20}, "volt_var", "pgd"),
        ({"step": 0.3}, "pgd", "volt_var"),
        ({"mu": 5}, "droop", "volt_watt"),
        ({"v_ref": 1.03}, "pgd", "primal_dual"),
    ],
)
def test_a_key_that_a_rule_does_not_use_is_named(key, uses, ignores):
    def said(rule):
        case = scenario("ieee13", {"buses": ["675"], "kva": 300, "rule": rule} | key, duration=0)
        return " ".join(run(case).summary["warnings"])

    (name,) = key
    assert name in said(ignores) and name not in said(uses)


@pytest.mark.parametrize(
    ("rule", "declared", "words"),
    [
        (own_code.smoothed, {"rests": 1}, "True or False"),
        (own_code.smoothed, {"settings": {"gain": "high"}}, "write settings="),
        (own_code.smoothed, {"settings": {"a": 1}, "memory": ["a"]}, "is taken"),
        (own_code.smoothed, {"memory": list("abcdefghi")}, "room for 8"),
        (own_code.Gossip, {"forgets": True}, "is an agent"),
    ],
)
def test_a_wrong_declaration_is_refused(rule, declared, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.register_rule("wrong", rule, **declared)

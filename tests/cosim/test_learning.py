"""The environments, against their libraries' checkers and against ordinary runs."""

import pickle
import re
import sys
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test

import cosim
from tests.support.feeders import two_bus, two_bus_voltage
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
SUN = {"values": np.random.default_rng(0).uniform(0.2, 1, 61).tolist(), "step": 10}
GROUP = {"buses": ["675", "611"], "kva": 450, "kw": 400, "rule": "external", "profile": SUN}
KINDS = {
    "plain": {},
    "late": {"delay": 2, "actuation_delay": 1, "filter_time": 2, "trips": True},
    "random": {"noise": 0.002, "jitter": 0.3},
}


def case(engine=None, regulators="auto", events=(), **keys):
    other = {"buses": ["652"], "kva": 100, "kw": 80, "rule": "volt_var"}
    options = {"model": "ac", "duration": 600, "regulators": regulators, "events": events}
    found = scenario("ieee13", GROUP | keys, other, load_scale=0.5, **options)
    found["run"].pop("engine", None)
    found["run"] |= {"engine": engine} if engine else {}
    return found


def droop(seen):
    return -0.5 * seen.reshape(-1, 4)[:, 0]


def play(env, seed, policy=droop, **options):
    seen, rewards, is_over = [env.reset(seed=seed, options=options)[0]], [], False
    while not is_over:
        observation, reward, *ends, _ = env.step(policy(seen[-1]))
        seen, rewards, is_over = [*seen, observation], [*rewards, reward], any(ends)
    return np.array(seen), np.array(rewards)


@pytest.mark.parametrize("kind", KINDS)
def test_the_libraries_checkers_pass_without_a_warning(kind):
    source = case(**KINDS[kind])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(cosim.gym_env(source, episode_s=20, actions=["q_kvar", "p_kw"]))
        parallel_api_test(cosim.parallel_env(source, episode_s=20), 50)
        parallel_seed_test(lambda: cosim.parallel_env(source, episode_s=20), 50)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "events",
    [(), [{"at": 0, "load_scale": 0.9}, {"at": 9, "trip": "611"}, {"at": 15, "open": "671-692"}]],
)
def test_an_episode_is_the_same_after_others_on_either_engine_and_as_saved(kind, events, tmp_path):
    used, fresh = (
        cosim.gym_env(case(engine, events=events, **KINDS[kind]), episode_s=60)
        for engine in (None, "simpy")
    )
    play(used, 1, lambda seen: np.ones(4))
    (seen, rewards), theirs = play(used, 2), play(fresh, 2)
    np.testing.assert_allclose(seen, theirs[0], atol=1e-5)
    assert np.ptp(seen[:, 1]) > 0.01 and abs(play(fresh, 3)[0] - seen).max() > 0.01
    used.save(tmp_path, report=kind == "late")
    trace = cosim.load_result(tmp_path).trace
    error = trace["voltage"].sel(node=used.inverters)[1:]
    error = error.where(error > 0) - 1
    np.testing.assert_allclose(-(error**2).mean("node") / 0.05**2, rewards, atol=1e-5)


def test_an_episode_starts_at_its_moment_of_the_profiles(saved):
    plant = GROUP | {"buses": ["a"]}
    source = scenario(saved(two_bus(3, 4)), plant, model="ac", duration=600)
    env = cosim.gym_env(source, step_s=5, episode_s=10, actions=["q_kvar", "p_kw"])
    seen, info = env.reset(options={"start_s": 120})
    kw = 400 * SUN["values"][12]
    pu = two_bus_voltage(3e-5, 4e-5, -kw, 0)
    assert seen == pytest.approx([(pu - 1) / 0.05, 0, kw / 450, 1]) and info == {"time_s": 120}
    seen, reward, *ends, info = env.step([-0.5, 0.1])
    pu = two_bus_voltage(3e-5, 4e-5, -45, 225)
    assert seen == pytest.approx([(pu - 1) / 0.05, -0.5, 0.1, 1])
    assert (reward, ends, info) == (
        pytest.approx(-((pu - 1) ** 2) / 0.05**2),
        [0, 0],
        {"time_s": 125},
    )
    assert env.step([0, -1])[2:4] == (False, True)
    with pytest.raises(cosim.CosimError, match="call reset"):
        env.step([0, 0])


def test_a_collapse_ends_the_episode(saved):
    plant = {"buses": ["a"], "kva": 20_000, "kw": 0, "rule": "external"}
    env = cosim.gym_env(scenario(saved(two_bus(3, 4)), plant, model="ac", duration=10))
    first = env.reset(seed=0)[0]
    env.step([0])[0][:] = 7
    last, reward, *ends, info = env.step([-1])
    assert last == pytest.approx(first)
    assert (reward, ends) == (-16 * 9, [True, False]) and "no solution" in info["collapse"]
    assert env.save().verdict == "failed"
    assert env.reset(seed=0)[0].tolist() == first.tolist() and env.step([0])[1] == pytest.approx(0)


def test_vector_environments_and_pickles():
    options = {"scenario": case(**KINDS["random"]), "episode_s": 3}
    env = gymnasium.make("cosim.learning:cosim/Feeder-v0", **options)
    vector = gymnasium.make_vec("cosim/Feeder-v0", 2, "async", **options)
    batch = vector.reset(seed=5)[0]
    for _ in range(4):
        last, batch = batch, vector.step(np.array([droop(row) for row in batch]))[0]
    vector.close()
    np.testing.assert_array_equal(last[1], play(env, 6)[0][-1])
    np.testing.assert_array_equal(batch[1], env.reset()[0])
    env.step(np.ones(4))
    twin = pickle.loads(pickle.dumps(env))
    for each in ("step", "reset"):
        ours, theirs = (getattr(x, each)(*[np.zeros(4)] * (each == "step"))[0] for x in (env, twin))
        np.testing.assert_array_equal(ours, theirs)


def test_each_agent_sees_its_own_row_and_stays_when_it_trips():
    source = case(events=[{"at": 2, "trip": "611"}])
    team, whole = cosim.parallel_env(source, episode_s=5), cosim.gym_env(source, episode_s=5)
    seen = team.reset(seed=1)[0]
    for row in play(whole, 1)[0][1:]:
        assert team.agents == whole.inverters
        team = pickle.loads(pickle.dumps(team))
        seen, *_ = team.step({name: droop(own) for name, own in seen.items()})
        np.testing.assert_array_equal(np.ravel(list(seen.values())), row)
    assert seen["611.3"][3] == 0 and not team.agents


def test_ones_own_observation_and_reward():
    env = cosim.parallel_env(
        case(),
        observe=lambda run: run.readings[:, None],
        reward=lambda run: -abs(run.q_kvar[run.external]),
    )
    env.reset(seed=0)
    seen, rewards, *_ = env.step({name: [0.1] for name in env.agents})
    assert env.observation_space("611.3").shape == seen["611.3"].shape == (1,)
    assert list(rewards.values()) == pytest.approx([-15, -15, -15, -45])


def test_a_rule_and_a_policy_are_scored_on_the_same_episodes():
    env = cosim.gym_env(case(regulators="bypass", delay=1, kw=100), episode_s=30)

    def pgd(seen):
        error, share = seen.reshape(-1, 4).T[:2].astype(float)
        return share - 100 * ((1 + 0.05 * error) ** 2 - 1) / np.array([150, 150, 150, 450])

    rule, policy = env.score({"rule": "pgd", "mu": 100}, [3, 4]), env.score(pgd, [3, 4])
    assert rule["start_s"].tolist() == [env.reset(seed=k)[1]["time_s"] for k in (3, 4)]
    np.testing.assert_allclose(rule["return"], policy["return"], rtol=1e-4)
    assert policy["return"][0] == pytest.approx(play(env, 3, pgd)[1].sum())
    assert (env.score("none", [3, 4])["return"] < 1.1 * rule["return"]).all()


@pytest.mark.parametrize("make", [cosim.gym_env, cosim.parallel_env])
def test_a_policy_runs_as_an_agent_and_has_the_margin_of_its_law(make, saved):
    """q ← q − g·(V − 1) with two periods of delay is stable below a loop gain of 0.618."""
    plant = {"buses": ["a"], "kva": 1000, "kw": 0, "rule": "external", "delay": 2}
    source = scenario(saved(two_bus(1, 4, kw=200)), plant, model="ac", duration=200)
    env = make(source)
    for gain, grows in ((0.56, False), (0.68, True)):

        def policy(seen, gain=gain):
            return seen[1:2] - gain * 0.05 * seen[:1] / (1000 * 4e-5)

        with_policy = env.as_agent(policy)
        (row,) = cosim.analyze(with_policy)["groups"]
        assert (row["standing"] == "expected to oscillate") is (row["growth_per_s"] > 0) is grows
        assert (run(with_policy).verdict == "oscillating") is grows
    trace = run(with_policy).trace["voltage"].sel(node="a.1")[1:]
    assert -((trace - 1) ** 2).sum() / 0.05**2 == pytest.approx(env.score(policy, [0])["return"][0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"changes": {"inverters.1.rule": "pgd"}}, 'rule = "external"'),
        ({"step_s": 1.5}, "multiple of grid.period"),
        ({"episode_s": 700}, "longer than run.duration"),
        ({"episode": 10}, "episode_s"),
        ({"actions": ["q"]}, "actions must list"),
        ({"observe": lambda run: [np.nan]}, "NaN"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(cosim.InputError, match=re.escape(words)):
        cosim.gym_env(case(), **options)


def test_a_bad_action_leaves_the_episode_intact():
    env = cosim.gym_env(case(), episode_s=1)
    env.reset(seed=0)
    for action in ([0, 0, 0], [0, 0, 0, np.nan]):
        with pytest.raises(cosim.InputError, match="the action"):
            env.step(action)
    assert env.step(np.zeros(4))[3]


@pytest.mark.parametrize(
    ("module", "make"), [("gymnasium", cosim.gym_env), ("pettingzoo", cosim.parallel_env)]
)
def test_without_the_extra_it_says_what_to_install(module, make, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(cosim.CosimError, match=re.escape("inverter-cosim[learning]")):
        make(case())


@pytest.mark.parametrize("seed", range(3))
def test_the_rounding_of_a_small_network_is_not_taken_for_hunting(seed):
    rng = np.random.default_rng(seed)
    first, second = (rng.normal(0, 0.1, size).astype("f4") for size in ((64, 16), (4, 64)))
    env = cosim.gym_env(case(regulators="bypass", delay=3))
    with_policy = env.as_agent(lambda seen: second @ np.tanh(first @ seen))
    assert cosim.analyze(with_policy)["groups"][0]["standing"] == "expected stable"


def test_an_inverter_that_an_event_hands_over():
    def handing_over(rule):
        return case(regulators="bypass", events=[{"at": 30, "set": {"rule": rule}}])

    env = cosim.gym_env(handing_over("external"), episode_s=np.int64(60))
    env.reset(seed=0)
    env.step(np.ones(5))
    assert env.save().trace["q_kvar"].values[1, -1] < 30 < env.save().trace["q_kvar"].values[1, 0]
    options = {"episode_s": 60, "changes": {"run.start": "cold"}}
    options |= {"reward": lambda run: -abs(run.voltage("652.1") - 1)}
    scores = [
        cosim.gym_env(handing_over(x), **options).score("pgd", [0]) for x in ("external", "pgd")
    ]
    assert scores[0].equals(scores[1])


def test_likely_slips_are_named():
    with pytest.warns(cosim.CosimWarning) as caught:
        late = case(events=[{"at": 500, "load_scale": 1}])
        env = cosim.gym_env(late, reward=lambda run: 0, render_mode=None)
    said = " ".join(str(each.message) for each in caught)
    assert "never happen" in said and "collapse_reward" in said
    with pytest.raises(cosim.InputError, match="start_s"):
        env.reset(options={"start": 100})


def test_a_time_switch_knows_the_episodes_moment(saved):
    feeder = two_bus(3, 4, kw=900)
    control = {"kind": "time", "on": 9, "off": 17}
    feeder["capacitors"] = [{"name": "c", "bus": "a", "kvar": 600, "on": False, "control": control}]
    plant = {"buses": ["a"], "kva": 10, "kw": 0, "rule": "external"}
    env = cosim.gym_env(
        scenario(saved(feeder), plant, model="ac", duration=86_400, capacitors="auto")
    )
    night, day = (env.reset(options={"start_s": 3600 * hour})[0][0] for hour in (3, 10))
    assert day > night + 0.3


def test_an_agent_starts_as_an_episode_does():
    env = cosim.gym_env(case(offset=0.5), episode_s=20)
    play(env, 0, start_s=0)
    ours = run(env.as_agent(droop)).trace["q_kvar"][:21]
    np.testing.assert_allclose(ours, env.save().trace["q_kvar"], atol=1e-6)

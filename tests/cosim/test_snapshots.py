"""A run that goes on from a snapshot, against the same run uninterrupted.

COSIM_SNAPSHOT_CASES=20 tries that many scenarios for each rule.
"""

import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cosim
from agents.rules import BUILT_IN
from tests.cosim.test_engines import ENGINES, assert_same, random_study
from tests.cosim.test_laws import finished
from tests.support import own_code
from tests.support.runs import run, scenario
from tests.support.whole_scenarios import whole_scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
CASES = int(os.environ.get("COSIM_SNAPSHOT_CASES", 2))
TABLES = ("events", "actions", "inverters", "devices", "branches", "links")


def assert_identical(one, other):
    xr.testing.assert_identical(one.trace, other.trace)
    np.testing.assert_equal(one.summary, other.summary)
    assert one.scenario == other.scenario
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)


def go_on(path):
    """The other process's part."""
    own_code.register()
    warnings.simplefilter("ignore", cosim.CosimWarning)
    results = []
    for case, snapshot in pickle.loads(Path(path).read_bytes()):
        simulation = cosim.Simulation(case)
        simulation.restore(snapshot)
        results.append(finished(simulation.run))
    Path(path).write_bytes(pickle.dumps(results))


def test_another_process_goes_on_exactly_as_the_run_would_have(saved, tmp_path):
    own_code.register()
    rules, jobs, straight = [*BUILT_IN, "smoothed", "curtailing", "gossip"], [], []
    seeds = (seed for seed in range(1000, 10**6) if seed % 5 != 2)  # those would be in spans
    for rule, seed in zip(rules * CASES, seeds, strict=False):
        case = whole_scenario(seed, saved, rule)[0]
        straight.append(result := finished(cosim.Simulation(case).run))
        simulation = cosim.Simulation(case)
        simulation.step(np.random.default_rng(seed).uniform(0, result.summary["end_s"]))
        jobs.append((case, simulation.snapshot()))
    (path := tmp_path / "jobs.pickle").write_bytes(pickle.dumps(jobs))
    code = f"from tests.cosim.test_snapshots import go_on; go_on({str(path)!r})"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)
    for pair in zip(straight, pickle.loads(path.read_bytes()), strict=True):
        assert_identical(*pair)
    for key in ("tap_operations", "capacitor_operations", "trips", "charged_kwh", "messages_lost"):
        assert any(result.summary.get(key) for result in straight), key
    assert {result.scenario.run.engine for result in straight} == set(ENGINES)
    assert len({result.scenario.grid.update for result in straight}) == 3


@pytest.mark.parametrize("seed", range(0, len(BUILT_IN), 2))
def test_one_engine_goes_on_from_the_others_snapshot(seed):
    first, second = (cosim.Simulation(random_study(seed, engine)) for engine in ENGINES)
    if seed % 4:
        first, second = second, first
    first.step(41.5)
    second.restore(first.snapshot())
    assert_same(run(first), run(second), within=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_snapshot_outlasts_whatever_the_run_does_next(engine):
    simulation = cosim.Simulation(case := random_study(3, engine))
    start = simulation.snapshot()
    simulation.step(30)
    state, straight = simulation.snapshot(), run(case)
    assert (start.time, state.time) == (0, 30)
    for each in (state, start, state):
        simulation.apply(source_pu=0.93)
        assert run(simulation).summary["voltage_min_pu"] < straight.summary["voltage_min_pu"]
        simulation.restore(each)
        assert simulation.time == each.time
        assert_identical(run(simulation.fork()), straight)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_hooks_go_back_too(engine):
    simulation, calls = cosim.Simulation(random_study(0, engine)), []
    simulation.at(5, lambda sim: calls.append("early"))
    simulation.at(20, lambda sim: calls.append("late"))
    simulation.when(lambda sim: sim.time >= 25, lambda sim: calls.append("once"))
    simulation.step(10)
    state = simulation.snapshot()
    simulation.at(22, lambda sim: calls.append("added"))
    simulation.step(20)
    simulation.restore(state)
    simulation.step(20)
    assert calls == ["early", "late", "added", "once", "late", "once"]


@pytest.mark.parametrize(
    "chance",
    [
        {"noise": 0.002},
        {"clock": "poisson"},
        {"jitter": 0.5},
        {"update_probability": 0.5},
        {"loss_probability": 0.5},
        {"delay_spread": 3},
        {"rule": "gossip", "step": None},
        {"rule": "dual_ascent", "v_range": [1, 1.001]},
    ],
    ids=lambda keys: str(next(iter(keys.items()))),
)
def test_a_seed_changes_the_future_and_not_the_past(chance):
    own_code.register()
    group = {"buses": ["675", "671"], "kva": 300, "step": 0.02} | chance
    case = scenario("ieee13", {k: v for k, v in group.items() if v is not None}, duration=40)
    if chance.get("rule") == "dual_ascent":
        case["inverters"][0] |= {"kva": [3, 3000], "step": 0.1}
        case["links"] = {"loss_probability": 0.5}
    simulation = cosim.Simulation(case)
    simulation.step(10)
    one, same, other, plain = (run(simulation.fork(seed)) for seed in (1, 1, 2, None))
    assert_identical(one, same)
    assert one.events[["time_s", "event", "detail"]].values.tolist() == [[10, "seed", "1"]]
    for each in (other, plain):
        differs = (one.trace["q_kvar"] != each.trace["q_kvar"]).any("inverter")
        assert differs.any() and differs.idxmax("time") > 10


def test_hooks_keep_their_order_over_a_snapshot_from_elsewhere():
    simulation, calls = cosim.Simulation("overvoltage"), []
    for k in range(4):
        simulation.at(3, lambda sim, k=k: calls.append(k))
        if k == 2:
            simulation.restore(cosim.Simulation("overvoltage").snapshot())
    simulation.step(5)
    assert calls == [0, 1, 2, 3]


def test_generators_that_agents_spawn_follow_their_names_and_the_seed():
    draws = set()

    class Spawning(cosim.Agent):
        def start(self):
            draws.add(self.random.spawn(1)[0].random())

        def on_turn(self):
            self.set(q_kvar=0)

    cosim.register_rule("spawning", Spawning)
    for seed in (1, 2):
        run(scenario("ieee13", {"buses": ["675"], "kva": 300, "rule": "spawning"}, seed=seed))
    assert len(draws) == 6


def test_another_release_refuses_a_snapshot(monkeypatch):
    content = pickle.dumps(cosim.Simulation("overvoltage").snapshot())
    monkeypatch.setattr("cosim.engine.state.__version__", "9.9")
    with pytest.raises(cosim.InputError, match=rf"release {cosim.__version__} .* this is 9\.9"):
        pickle.loads(content)


@pytest.mark.parametrize("changes", [{"feeder.load_scale": 0.9}, {"run.seed": 5}])
def test_another_scenario_refuses_a_snapshot(changes):
    state = cosim.Simulation("overvoltage").snapshot()
    with pytest.raises(cosim.InputError, match="of another scenario"):
        cosim.Simulation(cosim.load_scenario("overvoltage", changes)).restore(state)


@pytest.mark.parametrize("seed", range(3000, 3000 + 8 * CASES))
def test_a_run_under_way_goes_back_and_forth_between_its_snapshots(seed, saved):
    """Across switching, moves of devices and messages in flight, with no new engine."""
    own_code.register()
    rules = [*BUILT_IN, "smoothed", "curtailing", "gossip"]
    case = whole_scenario(seed, saved, rules[seed % len(rules)])[0]
    straight, simulation = finished(cosim.Simulation(case).run), cosim.Simulation(case)
    rng, states = np.random.default_rng(seed), []
    for time_s in np.sort(rng.uniform(0, straight.summary["end_s"], 4)):
        simulation.step(time_s - simulation.time)
        states.append(simulation.snapshot())
    engine = simulation._engine
    for k in (0, 3, 1, 0, 2):
        simulation.apply(source_pu=1.01, load_scale=0.3)
        simulation.step(0)
        simulation.restore(states[k])
        simulation.step(rng.uniform(0, states[3].time - states[k].time))
    assert simulation._engine is engine
    simulation.restore(states[seed % 4])
    assert_identical(finished(simulation.run), straight)

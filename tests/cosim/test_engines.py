"""The compiled engine against the reference, and pausing and copying on both."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from agents.rules import BUILT_IN
from cosim.engine import compiled_moves
from cosim.engine.base import Engine
from feeders.flow.models import GridModel
from tests.support.cases import random_timing
from tests.support.feeders import two_bus
from tests.support.opendss import PUBLIC
from tests.support.runs import run, scenario

ENGINES = ("simpy", "compiled")
REGULATORS = Path(__file__).parents[1] / "feeders" / "models" / "regulators.dss"
RULES = list(BUILT_IN)
SEEDS = range(int(os.environ.get("COSIM_ENGINE_CASES", 2 * len(RULES))))
NEEDED = {"power_factor": -0.9, "constant_q": 0.2}
EVENTS = [
    {"open": "671-692"},
    {"close": "671-692"},
    {"source_pu": 1.03},
    {"load_scale": 0.4},
    {"trip": "first"},
    {"reconnect": "all"},
    {"inverters": "second", "set": {"kw": 20}},
    {"capacitor_off": "all"},
]


def random_group(rng, name, buses, rule):
    options = {
        "noise": 0.001,
        "bias": {"uniform": [-0.003, 0.003]},
        "resolution": 0.0005,
        "filter_time": 2.0,
        "ramp_kvar_per_s": 4.0,
        "profile": {"values": rng.uniform(0, 1.4, 30).tolist(), "step": 5},
    }
    group = {"name": name, "buses": buses, "kva": 300, "kw": 240, "rule": rule}
    group |= {key: value for key, value in options.items() if rng.random() < 0.35}
    group |= random_timing(rng)
    if "clock" not in group and "jitter" not in group and rng.random() < 0.15:
        group.pop("period", None)
        group |= {"clock": "times", "times": np.sort(rng.uniform(0, 90, 40)).tolist()}
    group |= {key: NEEDED[key] for key in BUILT_IN[rule].needs}
    if not BUILT_IN[rule].is_standard:
        return group | {"step": 0.05}
    if rng.random() < 0.5:
        group |= {"trip_levels": [[1.04, 2], [0.97, 3]], "return_delay": 4, "return_ramp": 5}
    return group | {"three_phase": bool(rng.random() < 0.3)}


def random_study(seed, engine, rules=RULES):
    """Steps are small, so that nothing amplifies rounding."""
    rng = np.random.default_rng([seed, 3])
    times = np.sort(rng.choice(np.arange(5, 80, 0.5), len(EVENTS), replace=False))
    case = scenario(
        "ieee13",
        random_group(rng, "first", ["675", "611", "634"], rules[seed % len(rules)]),
        random_group(rng, "second", ["675", "652"], str(rng.choice(rules))),
        events=[{"at": at} | e for at, e in zip(times, EVENTS, strict=True) if rng.random() < 0.6],
        duration=120,
        model=str(rng.choice(["ac", "linear"])),
        grid={"update": "on_change" if rng.random() < 0.3 else "periodic", "tolerance": 1e-11},
        seed=seed,
        regulators="auto",
        capacitors="auto",
        load_profile={"values": rng.uniform(0.3, 1, 5).tolist(), "step": 40},
    )
    case["run"]["engine"] = engine
    return case


def assert_same(one, other, within):
    for name, scale in (("voltage", 1), ("q_kvar", 1000), ("p_kw", 1000)):
        np.testing.assert_allclose(one.trace[name], other.trace[name], rtol=0, atol=within * scale)
    pd.testing.assert_frame_equal(one.events, other.events)
    pd.testing.assert_frame_equal(one.actions, other.actions)
    for key in ("solves", "losses_kwh", "curtailed_kwh", "reactive_kvarh"):
        assert one.summary[key] == pytest.approx(other.summary[key], rel=1e3 * within, abs=within)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_engines_agree(seed):
    assert_same(*(run(random_study(seed, engine)) for engine in ENGINES), within=1e-9)


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
def test_the_engines_and_a_fork_agree_on_the_ieee_8500(data):
    """It is large enough for the solver's tangent."""
    group = {"buses": "loads", "connection": "delta", "penetration": 0.3, "step": 0.2}
    group |= {"offset": "random", "jitter": 0.1, "profile": {"values": [1, 0.3, 0.8], "step": 30}}
    source = str(data / "feeders" / PUBLIC["ieee8500"])
    case = scenario(source, group, model="ac", regulators="auto")
    simpy, compiled = (
        cosim.Simulation(case | {"run": {"duration": 60, "engine": e}}) for e in ENGINES
    )
    compiled.step(10)
    twin, result = compiled.fork(), run(compiled)
    assert result.summary["tap_operations"]
    assert_same(run(simpy), result, within=1e-9)
    assert_same(run(twin), result, within=0)


def test_the_random_studies_move_devices_and_trip_inverters():
    summary = cache(lambda seed: run(random_study(seed, "compiled")).summary)
    for key in ("tap_operations", "capacitor_operations", "trips"):
        assert any(summary(seed)[key] for seed in SEEDS), key


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("seed", SEEDS[::3])
def test_a_pause_and_a_fork_change_nothing(seed, engine):
    case = random_study(seed, engine)
    simulation = cosim.Simulation(case)
    simulation.step()
    simulation.step(33.25)
    assert simulation.time == 33.25
    twin, other = simulation.fork(), simulation.fork()
    other.apply(source_pu=0.9)
    straight, changed = run(case), run(other)
    assert_same(straight, run(simulation), within=0)
    assert_same(straight, run(twin), within=0)
    differs = (changed.trace["voltage"] != straight.trace["voltage"]).any("node")
    assert differs.idxmax("time") == 34


@pytest.mark.parametrize("engine", ENGINES)
def test_a_process_does_what_events_do(engine):
    def operator(simulation):
        for scale in (0.5, 0.7):
            yield simulation.wait(4)
            simulation.apply(load_scale=scale)

    case = scenario("ieee13", {"buses": ["675"], "kva": 300})
    case["run"]["engine"] = engine
    simulation = cosim.Simulation(case)
    simulation.process(operator)
    events = [{"at": 4, "load_scale": 0.5}, {"at": 8, "load_scale": 0.7}]
    assert_same(run(simulation), run(case | {"events": events}), within=0)


def busy_devices(engine, source):
    loads = np.random.default_rng(0).uniform(0.05, 1.1, 31).tolist()
    keys = {"regulators": "auto", "capacitors": "auto", "model": "ac", "duration": 3000}
    case = scenario(source, **keys, load_profile={"values": loads, "step": 100})
    case["run"]["engine"] = engine
    return case


@pytest.mark.parametrize("logged", [1, 256])
@pytest.mark.parametrize("source", ["ieee123", str(REGULATORS)], ids=["plain", "opendss"])
def test_moves_in_the_compiled_loop_are_those_of_simpy(source, logged, monkeypatch):
    monkeypatch.setattr(compiled_moves, "_MOST_LOGGED", logged)
    reference, compiled = (run(busy_devices(engine, source)) for engine in ENGINES)
    assert_same(reference, compiled, within=0)
    pd.testing.assert_frame_equal(reference.devices, compiled.devices)
    assert reference.summary["findings"] == compiled.summary["findings"]
    assert compiled.summary["tap_operations"] > 30
    assert compiled.summary["capacitor_operations"] > 3 or source == "ieee123"


def test_the_compiled_loop_moves_devices_by_itself(monkeypatch):
    def refuse(*_):
        raise AssertionError("Python has made a move")

    simulation = cosim.Simulation(busy_devices("compiled", str(REGULATORS)))
    monkeypatch.setattr(Engine, "_move_and_measure", refuse)
    monkeypatch.setattr(GridModel, "_factor", refuse)
    simulation.step(3000)
    monkeypatch.undo()
    assert run(simulation).summary["tap_operations"] > 30


@pytest.mark.parametrize("engine", ENGINES)
def test_a_bank_with_a_control_on_each_step_counts_once(engine, saved):
    control = {"kind": "voltage", "on": 119.9, "off": 140, "pt_ratio": 90}
    steps = [{"name": "c", "bus": "a", "kvar": 300, "step": k} for k in (1, 2)]
    feeder = two_bus(kw=2500, kvar=1000)
    controlled = feeder | {"capacitors": [x | {"on": False, "control": control} for x in steps]}
    case = scenario(saved(controlled), model="ac", duration=600, capacitors="auto")
    case["run"]["engine"] = engine
    both_on = cosim.flow(saved(feeder | {"capacitors": steps}))["voltage_pu"]
    np.testing.assert_allclose(run(case).trace["voltage"][-1], both_on, atol=1e-7)

"""Framed clocks against the synchronous recursion, and what the analysis makes of them."""

import numpy as np
import pytest

import cosim
from agents.parts.clock import OWN_CLOCKS
from cosim.scenario.setup import hardware
from tests.support import paper
from tests.support.feeders import buses_of, random_feeder
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
TABLE = next(
    table
    for table in (random_feeder(seed, single_phase=True, plain=True) for seed in range(99))
    if len(buses_of(table)) == 6
)
BUSES = buses_of(TABLE)
NODES, R, X = paper.r_and_x(TABLE)
MU, COST, KVA = 0.9 / np.linalg.norm(X, 2), 1e-4, 900
APGD = {"kva": KVA, "rule": "apgd", "mu": MU, "cost": COST, "clock": "framed"}


def gap_to_recursion(result):
    """The largest, in squared voltage and in kvar per kVA, at the start of any frame."""
    first = result.scenario.inverters[0]
    times = np.arange(first.offset, result.scenario.run.duration, first.period)
    assert len(times) >= 20
    p, q = paper.injections(TABLE, NODES)
    v, q = paper.recursion(
        lambda _, own: 1 + R @ p + X @ (q + own), len(times) - 1, MU, COST, np.full(6, KVA), True
    )
    rows = result.trace.sel(time=times, method="nearest", tolerance=1e-6)
    return max(
        abs(rows["q_kvar"].sel(inverter=NODES).values - q).max() / KVA,
        abs(rows["voltage"].sel(node=NODES).values ** 2 - v).max(),
    )


def frame_s(source):
    return run(cosim.load_scenario(source, {"run.duration": 0})).scenario.inverters[0].period


def standing(source):
    return {group["standing"] for group in cosim.analyze(source)["groups"]}


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
def test_framed_apgd_is_the_synchronous_recursion(saved, engine):
    group = APGD | {"buses": BUSES, "delay": [0, 4.3, 1, 2.5, 5, 0.2], "clock_error": 0.4}
    source = scenario(saved(TABLE), group, duration=400)
    result = run(cosim.load_scenario(source, {"run.engine": engine}))
    assert result.scenario.inverters[0].period == 6
    assert gap_to_recursion(result) < 1e-10
    first_turns = result.actions.groupby("inverter")["time_s"].min()[[f"{b}.1" for b in BUSES]]
    errors = first_turns.to_numpy() - group["delay"] - 0.4
    assert -0.4 <= errors.min() < 0 < errors.max() <= 0.4


@pytest.mark.parametrize("update", ["periodic", "on_change"])
@pytest.mark.parametrize("seed", range(6))
def test_the_frame_is_safe_for_the_worst_clocks_and_a_shorter_one_is_not(
    saved, monkeypatch, seed, update
):
    """Each group has two inverters, whose clocks are as early and as late as they may be."""
    extremes = {f"{bus}.1": float(k % 2) for k, bus in enumerate(BUSES)}
    monkeypatch.setattr(hardware, "first_draw", lambda _, name, __: extremes[name])
    rng = np.random.default_rng(seed)
    most = {"delay": 8, "delay_spread": 4, "actuation_delay": 5, "reaction_time": 3}
    groups = [
        APGD
        | {"buses": BUSES[k : k + 2], "offset": seed % 3}
        | {key: rng.integers(n + 1) * rng.integers(2) / 4 for key, n in most.items()}
        | {"clock_error": rng.integers(4) / 4}
        for k in (0, 2, 4)
    ]
    grid = {"period": 0.25 if update == "on_change" else (0.25, 0.5, 1)[seed % 3], "update": update}
    source = scenario(saved(TABLE), *groups, grid=grid)
    frame = frame_s(source)
    # The trace has rows only at periodic solves, so frames of whole periods are compared.
    safe = np.ceil(frame / grid["period"]) * grid["period"]
    assert safe - frame == 0 or (update == "on_change" and frame % 0.25 == pytest.approx(0.001))

    def with_frames(period):
        return cosim.load_scenario(source, {"inverters.period": period, "run.duration": 30 * safe})

    def decisions(period):
        """Each inverter's last, after as many frames and once all have arrived."""
        changes = {"inverters.period": period, "run.duration": seed % 3 + 40 * period + 20}
        stop = {"at": seed % 3 + 40 * period, "set": {"update_probability": 0}}
        return run(cosim.load_scenario(source, changes | {"events": [stop]})).trace["q_kvar"][-1]

    if update == "periodic":
        assert gap_to_recursion(run(with_frames(safe))) < 1e-10
    else:  # an action at the very end of a frame just misses that instant's row
        assert gap_to_recursion(run(with_frames(safe + 0.25))) < 1e-10
    slow = decisions(3 * safe)
    assert abs(decisions(frame) - slow).max() < 1e-10 * KVA
    assert standing(source) == {"guaranteed"}
    shorter = frame - grid["period"]
    assert abs(decisions(shorter) - slow).max() > 1e-6 * KVA
    assert "guaranteed" not in standing(with_frames(shorter))


@pytest.mark.parametrize(
    ("keys", "update", "expected"),
    [
        ({}, "periodic", 1),
        ({"delay": 0.9}, "periodic", 1),
        ({"delay": 3}, "periodic", 4),
        ({"delay": 1, "actuation_delay": 1, "reaction_time": 1}, "periodic", 4),
        ({"clock_error": 1}, "periodic", 5),
        ({}, "on_change", 1),
        ({"delay": 3}, "on_change", 3),
        ({"actuation_delay": 3}, "on_change", 3.001),
    ],
)
def test_frames_worked_by_hand(saved, keys, update, expected):
    group = APGD | {"buses": BUSES} | keys
    assert frame_s(scenario(saved(TABLE), group, grid={"update": update})) == expected


def test_the_asynchrony_example_is_guaranteed_and_quick_at_the_default_step():
    keys = {"clock": "framed", "period": None, "step": None, "delay": {"uniform": [0, 4]}}
    changes = {f"inverters.{key}": value for key, value in keys.items()}
    source = cosim.load_scenario("asynchrony", changes | {"run.engine": "compiled"})
    (group,) = cosim.analyze(source)["groups"]
    assert (group["standing"], group["step"]) == ("guaranteed", 0.5)
    assert group["guaranteed_step"] == pytest.approx(1)
    assert group["margin_is_exact"]
    assert (group["guaranteed_delay_s"], group["max_delay_s"]) == (3, 3)
    error = run(source).convergence()["relative_cost_error"]
    assert error.index[error >= 1e-4][-1] < 1400


UNEQUAL = APGD | {"buses": BUSES, "delay": [0, 3, 1, 2, 3, 0]}


@pytest.mark.parametrize(("rule", "margin"), [("pgd", 2), ("apgd", 4 / 3)])
def test_the_synchronous_margin_holds(saved, rule, margin):
    def at(step):
        group = UNEQUAL | {"rule": rule, "mu": None, "step": step, "kva": 1e5, "cost": 0}
        return scenario(saved(TABLE), group, duration=1600, load_scale=0.01)

    (group,) = cosim.analyze(at(0.5))["groups"]
    assert group["margin_step"] == pytest.approx(margin, rel=1e-3)
    assert run(at(0.97 * margin)).verdict != "oscillating"
    beyond = at(1.03 * margin)
    beyond["inverters"][0]["kva"] = 300
    assert run(beyond).verdict == "oscillating"


@pytest.mark.parametrize(
    ("keys", "events"),
    [
        ({"period": 3}, []),
        ({"loss_probability": 0.01}, []),
        ({"update_probability": 0.99}, []),
        ({"filter_time": 0.1}, []),
        ({"ramp_kvar_per_s": 500}, []),
        ({}, [{"at": 8, "set": {"delay": 4}}]),
        ({}, [{"at": 8, "set": {"delay": 0}}]),  # it then reads after others have acted
        ({}, [{"at": 8, "set": {"actuation_delay": 1}}]),
        ({"period": 9}, [{"at": 9, "set": {"delay": 1}, "inverters": "1"}]),  # it misses a turn
        ({}, [{"at": 10, "set": {"reset_every": 50}}]),
        ({"rule": "pgd"}, [{"at": 10, "set": {"rule": "apgd"}}]),  # some have had their turn
        ({}, [{"at": 4, "trip": "all"}, {"at": 10, "reconnect": "all"}]),
        ({}, [{"at": 4, "trip": "1"}, {"at": 8, "reconnect": "1"}]),
    ],
)
def test_what_breaks_the_recursion_loses_the_guarantee(saved, keys, events):
    assert standing(scenario(saved(TABLE), UNEQUAL)) == {"guaranteed"}
    assert "guaranteed" not in standing(scenario(saved(TABLE), UNEQUAL | keys, events=events))


@pytest.mark.parametrize(
    ("keys", "events"),
    [
        ({"period": 7, "offset": 2}, []),
        ({"rule": "pgd", "loss_probability": 0.3, "update_probability": 0.5}, []),
        ({"rule": "pgd"}, [{"at": 8, "set": {"rule": "apgd"}}]),
        ({}, [{"at": 10, "load_scale": 0.5}]),
    ],
)
def test_what_keeps_the_frames_keeps_the_guarantee(saved, keys, events):
    assert standing(scenario(saved(TABLE), UNEQUAL | keys, events=events)) == {"guaranteed"}


@pytest.mark.parametrize(
    ("keys", "keeps"), [({}, False), ({"period": 4, "offset": 3}, False), ({"period": 4}, True)]
)
def test_an_unframed_neighbour_is_judged_by_its_times(saved, keys, keeps):
    framed = APGD | {"buses": BUSES[:5], "delay": [0, 3, 1, 2, 3]}
    other = APGD | {"buses": BUSES[5:], "clock": "periodic"} | keys
    source = scenario(saved(TABLE), framed, other, duration=100)
    assert (standing(source) == {"guaranteed"}) == keeps
    assert (gap_to_recursion(run(source)) < 1e-10) == keeps


def test_an_event_that_sets_the_actuators_delay_keeps_the_wait_for_the_others(saved):
    group = UNEQUAL | {"clock_error": 1}
    event = {"at": 20, "set": {"actuation_delay": 0}}
    assert (
        gap_to_recursion(run(scenario(saved(TABLE), group, events=[event], duration=200))) < 1e-10
    )


def test_frames_that_do_not_hold_are_reported(saved):
    with pytest.warns(cosim.CosimWarning, match="frames of 3 s are too short.*set period = 4,"):
        cosim.analyze(scenario(saved(TABLE), UNEQUAL | {"period": 3}))
    with pytest.warns(cosim.CosimWarning, match="from 8 s, the delays no longer fit the frames"):
        cosim.analyze(scenario(saved(TABLE), UNEQUAL, events=[{"at": 8, "set": {"delay": 5}}]))


def test_at_rest_the_frames_are_judged_at_their_real_speed(saved):
    grid = {"update": "rest", "period": 900}
    (group,) = cosim.analyze(scenario(saved(TABLE), UNEQUAL, grid=grid, duration=900))["groups"]
    assert group["condition"] == "μ·λ_max ≤ 1, in frames of 4 s"


@pytest.mark.parametrize("update", ["periodic", "on_change"])
def test_the_saved_scenario_runs_the_same(saved, tmp_path, update):
    groups = (
        APGD | {"buses": BUSES[:3], "delay": {"uniform": [0, 3]}, "clock_error": 0.3, "mu": None},
        APGD | {"buses": BUSES[3:], "delay_spread": 1.1, "mu": None},
    )
    source = scenario(saved(TABLE), *groups, duration=40, grid={"update": update})
    first = run(source, tmp_path / "out", report=False)
    again = run(tmp_path / "out" / "scenario.toml")
    assert np.array_equal(first.trace["q_kvar"], again.trace["q_kvar"])


def test_a_sweep_plans_the_frames_of_each_run(saved):
    source = scenario(saved(TABLE), UNEQUAL | {"mu": MU / 3}, duration=600)
    table = cosim.sweep(source, {"inverters.delay": [0, 1]})
    alone = [run(cosim.load_scenario(source, {"inverters.delay": delay})) for delay in (0, 1)]
    times = [result.summary["settling_time_s"] for result in alone]
    assert list(table["settling_time_s"]) == times == [times[0], 2 * times[0]]


def test_a_users_own_clock_of_that_name_comes_first(saved):
    cosim.register_clock("framed", lambda name, rng: [2, 3, 7])
    try:
        result = run(scenario(saved(TABLE), UNEQUAL | {"delay": 0}))
        assert sorted(set(result.actions["time_s"])) == [2, 3, 7]
        assert result.scenario.inverters[0].clock_error is None
        with pytest.raises(cosim.InputError, match="your own hides"):
            cosim.load_scenario(scenario(saved(TABLE), UNEQUAL | {"clock_error": 0}))
    finally:
        del OWN_CLOCKS["framed"]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"period": 4}, {"period": 5}, "period.*an earlier framed group has 4"),
        ({}, {"offset": 1}, "offset.*an earlier framed group has 0"),
        ({}, {"period": 4.5}, "multiple of grid.period"),
        ({}, {"offset": "random"}, "must be one number"),
        ({}, {"period": {"uniform": [4, 5]}}, "must be one number"),
        ({}, {"jitter": 0.1}, "jitter"),
        ({}, {"clock_error": -1}, "clock_error"),
        ({}, {"clock_error": 1e9}, "needs frames of over"),
        ({}, {"clock": "periodic", "clock_error": 1}, 'only by clock = "framed"'),
    ],
)
def test_bad_keys_are_named(saved, first, second, message):
    groups = (APGD | {"buses": "1"} | first, APGD | {"buses": "2"} | second)
    with pytest.raises(cosim.InputError, match=message):
        cosim.load_scenario(scenario(saved(TABLE), *groups))


@pytest.mark.parametrize("key", ["period", "offset", "clock_error"])
def test_an_event_cannot_move_the_frames(saved, key):
    with pytest.raises(cosim.InputError, match="cannot change"):
        cosim.load_scenario(scenario(saved(TABLE), UNEQUAL, events=[{"at": 4, "set": {key: 8}}]))

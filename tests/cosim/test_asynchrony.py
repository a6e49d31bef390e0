import pickle
import subprocess
import sys

import numpy as np
import pytest

import cosim
from tests.support.feeders import two_bus
from tests.support.runs import run, scenario

NOISY = {
    "kva": {"uniform": [40, 80]},
    "step": 0.1,
    "offset": "random",
    "jitter": 0.2,
    "update_probability": 0.8,
    "delay": {"uniform": [0, 2]},
    "delay_spread": 1,
    "loss_probability": 0.1,
    "noise": 0.002,
}


@pytest.fixture
def one(saved):
    """Runs one inverter on a two-bus feeder, where v = 0.98 + 4e-5·q."""
    feeder = saved(two_bus(kw=1000))

    def start(duration=20, events=(), grid=(), **group):
        group = {"buses": ["a"], "kva": 5000, "mu": 5000} | group
        return cosim.Simulation(
            scenario(feeder, group, duration=duration, events=events, grid=grid)
        )

    return start


def times(result, name="a.1"):
    return result.actions.query("inverter == @name")["time_s"].to_numpy()


def q_of(simulation):
    return run(simulation).trace["q_kvar"][:, 0].to_numpy()


def readings(one, **group):
    """What the sensor read at each turn, recovered from a droop too weak to move the voltage."""
    return np.sqrt(1 - q_of(one(rule="droop", mu=1e-3, **group))[1:] / 1e-3)


def test_at_one_instant_events_come_first_then_the_solve_then_the_inverters(one):
    simulation = one(0.9, [{"at": 0.6, "source_pu": 1.02}], {"period": 0.1}, period=0.3)
    order = []

    def note(what):
        actions = simulation._engine.recorder.journal.actions
        return lambda sim: order.append((sim.time, what, len(actions.in_order())))

    simulation.after_solve(note("solve"))
    simulation.at(0.1 + 0.2 + 0.3, note("hook"))
    trace = run(simulation).trace
    solves = [(k / 10, "solve", (k + 2) // 3) for k in range(10)]
    assert order == [*solves[:6], (0.6, "hook", 2), *solves[6:]]
    v, q = trace["voltage"].sel(node="a.1").to_numpy() ** 2, trace["q_kvar"][:, 0].to_numpy()
    assert np.flatnonzero(np.diff(q)).tolist() == [0, 3, 6]
    assert v[6] - v[5] == pytest.approx(1.02**2 - 1)
    assert q[7] == pytest.approx(q[6] - 5000 * (v[6] - 1))


def test_tenths_and_thirds_of_a_second_never_drift(one):
    result = run(one(300, grid={"period": 0.1}, period=1 / 3))
    np.testing.assert_array_equal(result.trace["time"], np.arange(3001) / 10)
    np.testing.assert_array_equal(times(result)[::3], np.arange(301))


@pytest.mark.parametrize(("delay", "solves"), [(0.3, 3), (0.25, 3), (0.1, 1), (1e-6, 1)])
def test_a_delayed_sensor_reads_the_newest_solution_at_least_that_old(one, delay, solves):
    trace = run(one(2, grid={"period": 0.1}, delay=delay)).trace
    v, q = trace["voltage"].sel(node="a.1").to_numpy() ** 2, trace["q_kvar"][:, 0].to_numpy()
    assert (q[: solves + 1] == 0).all()
    np.testing.assert_allclose(np.diff(q)[solves:], -5000 * (v[: -solves - 1] - 1))


def test_an_actuation_delay_acts_as_the_same_sensor_delay(one):
    np.testing.assert_allclose(q_of(one(actuation_delay=2)), q_of(one(delay=2)))


def test_a_trip_cancels_commands_on_their_way(one):
    events = [{"at": 2, "trip": "a"}, {"at": 3, "reconnect": "a"}]
    assert np.flatnonzero(q_of(one(events=events, actuation_delay=4)))[0] == 8


def test_a_ramp_moves_the_output_between_actions_and_does_not_overshoot(one):
    q = q_of(one(60, period=4, ramp_kvar_per_s=20, mu=20_000))
    np.testing.assert_allclose(q[:20], 20 * np.arange(20))
    assert q.max() == pytest.approx(500, abs=1e-3) and q.max() <= 500


def test_two_actions_on_one_reading_add_up_unless_the_grid_solves_on_change(one):
    assert q_of(one(period=0.5))[1] == pytest.approx(200)
    assert q_of(one(period=0.5, grid={"update": "on_change"}))[1] == pytest.approx(100 + 80)


def test_on_change_inverters_of_one_instant_still_share_a_solution(one):
    result = run(one(1, grid={"update": "on_change"}, buses=["a", "a"]))
    assert result.trace["q_kvar"][1].values == pytest.approx([100, 100])
    assert result.summary["solves"] == 4


def test_on_change_sees_an_event_and_an_oscillation_between_rows(one):
    events = [{"at": 0.2, "source_pu": 0.9}, {"at": 0.4, "source_pu": 1}]
    result = run(one(50, events, {"update": "on_change"}, period=0.5, mu=60_000, kva=1000))
    assert result.summary["voltage_min_time_s"] == 0.2
    assert result.trace["voltage"][-20:].std("time").max() < 1e-9
    assert (result.verdict, result.summary["oscillation_period_s"]) == ("oscillating", 1)


def test_each_clock_keeps_its_law(one):
    assert times(run(one(6, period=2, offset=0.5))).tolist() == [0.5, 2.5, 4.5]
    assert times(run(one(clock="times", times=[7, 0.25, 3]))).tolist() == [0.25, 3, 7]
    gaps = np.diff(times(run(one(3000, jitter=0.3))))
    assert (gaps.min(), gaps.max(), gaps.mean()) == pytest.approx((0.7, 1.3, 1), abs=0.01)
    gaps = np.diff(times(run(one(3000, clock="poisson", period=0.5))))
    assert (gaps.mean(), gaps.std()) == pytest.approx((0.5, 0.5), rel=0.05)
    for key, value in (("update_probability", 0.3), ("loss_probability", 0.7)):
        assert len(times(run(one(3000, **{key: value})))) == pytest.approx(900, abs=75)
    assert not len(times(run(one(update_probability=0))))


def test_round_robin_takes_turns_in_order_of_name():
    group = {"buses": ["11", "3", "20"], "kva": 9, "clock": "round_robin"}
    actions = run(scenario("sce56", group, duration=4)).actions
    assert actions.values.tolist() == [[k, ["3.1", "11.1", "20.1"][k % 3]] for k in range(5)]


def test_each_sensor_keeps_its_law(one):
    true = np.sqrt(0.98)
    np.testing.assert_allclose(readings(one, bias=0.003), true + 0.003)
    np.testing.assert_allclose(readings(one, resolution=0.004), 0.988)
    noise = readings(one, duration=20_000, noise=0.002) - true
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.002), abs=1e-4)
    step = [{"at": 5, "load_scale": 0}]
    expected = 1 + (true - 1) * np.exp(-np.maximum(np.arange(20) - 4, 0) / 3)
    np.testing.assert_allclose(readings(one, events=step, filter_time=3), expected)


def test_a_delay_drawn_anew_covers_its_range(one):
    events = [{"at": k, "source_pu": 1 + k * 1e-4} for k in range(300)]
    read = readings(one, duration=300, events=events, delay=1, delay_spread=3)
    seen = (np.sqrt(read**2 + 0.02) - 1) / 1e-4
    assert set(np.round(np.arange(300) - seen)[10:]) == {2, 3, 4}


def test_a_setting_can_be_given_by_list_by_bus_or_as_a_range():
    def offsets(value):
        group = {"buses": ["76", "32"], "kva": 9, "offset": value, "period": 10}
        return run(scenario("ieee123", group, duration=9)).actions.set_index("inverter")["time_s"]

    assert offsets([1, 2]).to_dict() == {"76.1": 1, "76.2": 1, "76.3": 1, "32.3": 2}
    assert offsets({"76": 1, "76.B": 3, "*": 2}).to_dict() == {
        "76.1": 1,
        "76.2": 3,
        "76.3": 1,
        "32.3": 2,
    }
    drawn = offsets({"uniform": [4, 6]})
    assert drawn.between(4, 6).all() and drawn.nunique() == 4


def test_a_seed_gives_the_same_bits_in_another_process():
    case = scenario("ieee123", NOISY | {"buses": "loads", "step": None}, model="ac", seed=7)
    code = f"import cosim, pickle, sys; pickle.dump(cosim.run({case!r}).trace, sys.stdout.buffer)"
    other = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert pickle.loads(other.stdout).identical(run(case).trace)
    assert not run(case | {"run": {"duration": 20, "seed": 8}}).trace.equals(run(case).trace)


def test_adding_an_inverter_or_changing_a_rule_changes_no_others_draws(saved):
    # Two branches from the source do not affect each other, so only a changed draw could show.
    table = two_bus(kw=1000)
    table["lines"].append({"from": "s", "to": "b", "r_ohm": 1, "x_ohm": 1})
    group = NOISY | {"step": None, "mu": 500}
    alone = run(scenario(saved(table), group | {"buses": ["a"]}))
    joined = run(scenario(saved(table), group | {"buses": ["b", "a"]}))
    np.testing.assert_array_equal(joined.trace["q_kvar"][:, 1], alone.trace["q_kvar"][:, 0])
    changed = run(scenario(saved(table), group | {"buses": ["a"], "rule": "apgd"}))
    assert changed.actions.equals(alone.actions)


def test_a_restart_cures_the_accelerated_rule_under_delay():
    def updates(rule, duration):
        changes = {"inverters.rule": rule, "run.duration": duration, "record.nodes": []}
        changes["run.engine"] = "compiled"
        result = run(cosim.load_scenario("asynchrony", changes))
        return result.verdict, np.flatnonzero(result.convergence()["relative_cost_error"] > 1e-4)[
            -1
        ]

    assert updates("apgd", 2000)[0] == "oscillating"
    restart = updates("apgd_restart", 2000)[1]
    assert updates("apgd_guarded", 2000)[1] < restart < 1000
    assert updates("pgd", 5 * restart + 5)[1] == 5 * restart + 5

"""What a user's SimPy process can count on."""

import ast
import inspect
import itertools
import re
import signal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import simpy

import cosim
from cosim import progress
from tests.cosim.test_engines import assert_same
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
PV = {"buses": ["675", "611"], "kva": 900, "kw": 300, "step": 0.2}


def case(way, group=PV, duration=12, **grid):
    table = scenario("ieee13", group, duration=duration, grid=grid)
    if way == "rest":
        table["grid"]["update"] = way
    else:
        table["run"]["engine"] = way
    return table


@pytest.fixture(params=["simpy", "compiled", "rest"])
def way(request):
    return request.param


@pytest.fixture
def sim(way):
    return cosim.Simulation(case(way))


def test_during_a_turn_the_active_process_is_that_inverters():
    turns = []

    def spy(voltage_pu, inverter):
        turns.append((id(inverter), sim.env.active_process))
        return 0.0

    cosim.register_rule("spy", spy)
    sim = cosim.Simulation(case("simpy", PV | {"rule": "spy"}))
    sim.step(3)
    theirs = {(id(each.state.controller), each.process) for each in sim._engine.inverters}
    assert set(turns) == theirs
    assert len(turns) == 4 * 4
    assert len({process for _, process in turns if isinstance(process, simpy.Process)}) == 4


def test_time_is_in_seconds(sim):
    seen, env = [], sim.env

    def process(sim):
        for seconds in (0.5, np.int32(7), 1 / 3):
            yield env.timeout(seconds)
            seen.append((env.now, sim.time))
        env.timeout(0.125)
        seen.append((env.peek(), env.peek()))

    def look(sim):
        env.timeout(0.25)
        solves.append((env.now, env.now <= env.peek() <= env.now + 0.25))

    solves = []
    sim.after_solve(look)
    sim.process(process)
    run(sim)
    expected = [[time_s] * 2 for time_s in (0.5, 7.5, 7.5 + 1 / 3, 7.625 + 1 / 3)]
    np.testing.assert_allclose(seen, expected, rtol=1e-15)
    assert solves == [(time_s, True) for time_s in range(13)]


def test_a_hook_after_a_solve_can_start_a_timeout(sim):
    seen = []

    def start(sim):
        sim.env.timeout(0.25).callbacks.append(lambda _: seen.append(sim.env.now))

    sim.when(lambda sim: sim.time == 3, start)
    run(sim)
    assert seen == [3.25]


def test_ten_tenths_end_at_one_second_before_its_solve(sim):
    order = []

    def process(sim):
        for _ in range(10):
            yield sim.env.timeout(0.1)
        order.append(("process", sim.env.now))

    sim.process(process)
    sim.after_solve(lambda sim: order.append(("solve", sim.env.now)))
    sim.step(1)
    assert order == [("solve", 0), ("process", 1), ("solve", 1)]


@pytest.mark.parametrize("forks", [False, True])
@pytest.mark.parametrize("paused_s", [5, 5.5])
@pytest.mark.parametrize("waits", [True, False])
def test_a_process_started_after_a_pause_is_on_time(way, sim, forks, paused_s, waits):
    def process(sim):
        yield (sim.wait if waits else sim.env.timeout)(10 - paused_s)
        sim.apply(load_scale=0.5)

    sim.step(paused_s)
    sim = sim.fork() if forks else sim
    sim.process(process)
    assert run(sim).trace.equals(run(case(way) | {"events": [{"at": 10, "load_scale": 0.5}]}).trace)


def test_stores_resources_conditions_and_interrupts_work(sim):
    env, log = sim.env, []
    mail, radio = simpy.Store(env), simpy.Resource(env)

    def sender(name):
        with radio.request() as turn:
            yield turn
            yield env.timeout(1.5)
            yield mail.put(name)

    def receiver():
        while True:
            letter = mail.get()
            try:
                got = yield letter | env.timeout(2)
            except simpy.Interrupt as interrupt:
                return log.append((env.now, interrupt.cause))
            log.append((env.now, got.todict().get(letter, "nothing")))

    def boss():
        listening = env.process(receiver())
        yield env.process(sender("a")) & env.process(sender("b"))
        yield env.timeout(2.25)
        listening.interrupt("enough")

    env.process(boss())
    run(sim)
    assert log == [(1.5, "a"), (3, "b"), (5, "nothing"), (5.25, "enough")]


def test_a_live_process_prevents_a_fork(sim):
    sim.env.process(sim.env.timeout(seconds) for seconds in [3])
    sim.step(2)
    with pytest.raises(cosim.CosimError, match="running process"):
        sim.fork()
    sim.step(1)
    sim.fork()


class Picky(Exception):
    def __init__(self, *, code):
        super().__init__(f"code {code}")


def failing(env, error):
    yield env.timeout(2.5)
    raise error


@pytest.mark.parametrize("error", [ValueError("no"), Picky(code=3), OSError(2, "gone", "a.csv")])
def test_a_processs_exception_reaches_the_caller_unchanged(sim, error, tmp_path):
    sim.env.process(failing(sim.env, error))
    with pytest.raises(type(error)) as raised:
        run(sim, tmp_path, report=False)
    assert raised.value is error
    assert cosim.load_result(tmp_path).summary["end_s"] == 2.5


def test_a_process_can_catch_the_exception_of_one_that_it_awaits(sim):
    def parent(error):
        with pytest.raises(ValueError, match="no"):
            yield sim.env.process(failing(sim.env, error))

    caught = sim.env.process(parent(ValueError("no")))
    sim.step(3)
    assert caught.ok
    sim.env.process(parent(Picky(code=3)))  # SimPy cannot make the copy that it would throw in
    with pytest.raises(Picky):
        run(sim)


@pytest.mark.parametrize("seconds", [0, 1e-12, 1e-8])
@pytest.mark.parametrize("waits", [True, False])
def test_one_ctrl_c_stops_a_process_that_gets_nowhere(sim, seconds, waits):
    def spin(sim):
        yield sim.wait(2)
        for k in range(1000):
            if k == 100:
                signal.raise_signal(signal.SIGINT)
            yield (sim.wait if waits else sim.env.timeout)(seconds)
        pytest.fail("it was not stopped")

    sim.process(spin)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(sim)
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("update", ["periodic", "on_change"])
def test_the_engines_and_the_saved_scenario_agree_on_a_processs_events(update, tmp_path):
    def operator(sim):
        for k, seconds in enumerate([0, 0.3, 0.7, 1 / 3, 1.4, 0.001, 2, 0.25]):
            yield sim.env.timeout(seconds)
            sim.apply(load_scale=0.5 + 0.1 * k)
            if k > 1:
                sim.apply(set={"v_ref": sim.voltage("675.1"), "period": 0.2 + 0.1 * k})
        yield woken
        sim.apply(trip="611")

    results, group = [], PV | {"period": 0.7, "offset": "random", "actuation_delay": 0.3}
    for engine in ("simpy", "compiled"):
        sim = cosim.Simulation(case(engine, group, update=update))
        woken = sim.env.event()
        sim.process(operator)
        sim.when(lambda sim: sim.time > 8, lambda sim, woken=woken: woken.succeed())
        results.append(run(sim, tmp_path / engine, report=False))
        assert_same(results[-1], run(tmp_path / engine / "scenario.toml"), within=1e-12)
    assert len(results[0].scenario.events) == 15
    assert_same(*results, within=1e-9)


def attributes_and_strings(text):
    return {
        node.attr if isinstance(node, ast.Attribute) else node.value
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Attribute)
        or (isinstance(node, ast.Constant) and isinstance(node.value, str))
    }


def test_no_private_attribute_of_simpy_is_used():
    """Our own classes may have attributes of the same names, unless they derive from SimPy's."""
    private = {
        name
        for path in Path(inspect.getfile(simpy)).parent.rglob("*.py")
        for name in attributes_and_strings(path.read_text(encoding="utf-8"))
        if name.startswith("_") and name[1:2].isalpha()
    }
    assert {"_queue", "_now", "_ok", "_value", "_active_proc", "_resume", "_defused"} <= private
    root, found = Path(cosim.__file__).parents[1], {}
    for path in (p for top in ("agents", "cosim", "feeders") for p in (root / top).rglob("*.py")):
        text = path.read_text(encoding="utf-8")
        if not re.search(r"(import|from) simpy|\((Environment|Alarm)\):", text):
            text = text.replace("self._", "self.own_")
        if used := attributes_and_strings(text) & private:
            found[path.name] = used
    assert not found


@pytest.fixture
def slowly(monkeypatch):
    """The supervisor's clock goes on by a quarter of a second whenever it is read."""
    clock = SimpleNamespace(monotonic=itertools.count(1, 0.25).__next__)
    monkeypatch.setattr(progress, "time", clock)


@pytest.mark.usefixtures("slowly")
def test_a_long_simpy_run_is_told_of_the_compiled_engine_once(way, caplog):
    sim = cosim.Simulation(case(way, duration=1000))
    sim.after_solve(lambda sim: None)
    sim.step(30)
    assert ['"compiled"' in message for message in caplog.messages] == [True] * (way == "simpy")
    assert "compiled" not in str(run(sim.fork()).summary)
    assert len(caplog.messages) == (way == "simpy")


@pytest.mark.usefixtures("slowly")
def test_short_runs_sweeps_and_rules_that_need_python_get_no_tip(caplog):
    settings = {"kvar": 1.0}
    cosim.register_rule("needs_python", lambda voltage_pu, inverter: settings["kvar"])
    run(case("simpy", PV | {"rule": "needs_python"}, duration=400))
    run(case("simpy", duration=60))
    cosim.sweep(case("simpy", duration=400), seeds=2, jobs=1)
    assert not caplog.messages


@pytest.mark.parametrize("at", [0, 3])
def test_a_timeout_ends_after_the_scenarios_events_so_that_the_saved_run_repeats(way, at):
    def process(sim):
        if at:
            yield sim.env.timeout(at)
        sim.apply(load_scale=0.5)

    sim = cosim.Simulation(case(way) | {"events": [{"at": at, "load_scale": 1.2}]})
    sim.process(process)
    voltage = sim.run().trace["voltage"]
    alone = run(case(way) | {"events": [{"at": at, "load_scale": 0.5}]})
    np.testing.assert_allclose(voltage, alone.trace["voltage"], atol=1e-7)


@pytest.mark.parametrize("kind", ["timeout", "wait", "process"])
def test_whatever_a_user_has_pending_prevents_a_fork(sim, kind):
    if kind == "process":
        simpy.Process(sim.env, (sim.env.timeout(seconds) for seconds in [3]))
    else:
        (sim.wait if kind == "wait" else sim.env.timeout)(3).callbacks.append(lambda _: None)
    sim.step(2)
    with pytest.raises(cosim.CosimError, match="cannot be copied"):
        sim.fork()
    sim.step(1)
    sim.fork()


def test_the_environment_cannot_be_stepped_without_the_grid(sim):
    for move in (sim.env.step, sim.env.run):
        with pytest.raises(RuntimeError, match="Simulation's step"):
            move()


def test_inverters_act_in_the_fleets_order_whatever_their_periods():
    seen = []
    cosim.register_rule("spy", lambda v, inverter: seen.append(inverter.parameters[0]) or 0.0)
    table = case("simpy", duration=2)
    table["inverters"] = [
        {"buses": ["611"], "kva": 9, "rule": "spy", "period": k, "parameters": [k]} for k in (1, 2)
    ]
    run(table)
    assert seen == [1, 2, 1, 1, 2]

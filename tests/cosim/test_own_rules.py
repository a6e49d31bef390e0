"""A user's rule is never stale, and fails with a message, wherever it is run."""

import sys
import threading
from collections import namedtuple
from importlib import import_module

import numba
import numpy as np
import pytest
from numba.extending import register_jitable
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from cosim.engine import compiled_engine
from cosim.engine.rule_compiler import compile_rule
from cosim.scenario.extensions import fingerprint
from tests.support.runs import run

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
ENGINES = ["simpy", "compiled"]
WAYS = {
    "simpy": {},
    "compiled": {"engine": "compiled"},
    "rest": {"update": "rest"},
    "start": {"start": "rest"},
}
KVAR = 100.0
Settings = namedtuple("Settings", "kvar")


def case(engine="simpy", update="periodic", start="cold", **keys):
    return {
        "feeder": {"source": "sce56"},
        "grid": {"update": update},
        "run": {"duration": 6, "engine": engine, "start": start},
        "inverters": [{"buses": ["45"], "kva": 5000, "kw": 1000, "rule": "mine"} | keys],
    }


def outputs(source):
    return run(source).trace["q_kvar"].values[:, 0].tolist()


def reads_a_global(voltage_pu, inverter):
    return KVAR


def plain_helper():
    return KVAR


jitable_helper = register_jitable(lambda: KVAR)
jitted_helper = numba.njit(lambda: KVAR)


@pytest.fixture
def set_kvar(monkeypatch):
    cosim.register_rule("mine", reads_a_global)
    return lambda kvar: monkeypatch.setitem(globals(), "KVAR", kvar)


@pytest.fixture
def config(tmp_path, monkeypatch):
    (tmp_path / "own_config.py").write_text("KVAR = 100.0\ndef kvar(): return KVAR\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield import_module("own_config")
    del sys.modules["own_config"]


KINDS = "global closure array big_array tuple attribute module_function helper jitable jitted"


@pytest.mark.parametrize("kind", [*KINDS.split(), "new_helper", "default", "inner_function"])
def test_a_change_between_runs_is_compiled(kind, set_kvar, config):
    kvar, settings, helper, big = 100.0, Settings(100.0), lambda: 100.0, np.full(200_000, 100.0)
    table = np.array([100.0])

    def with_default(voltage_pu, inverter, kvar=100.0):
        return kvar

    def with_inner_function(voltage_pu, inverter):
        def inner():
            return KVAR

        return inner()

    rules = {
        "global": reads_a_global,
        "closure": lambda v, inverter: kvar,
        "array": lambda v, inverter: table[0],
        "big_array": lambda v, inverter: big[-1],
        "tuple": lambda v, inverter: settings.kvar,
        "attribute": lambda v, inverter: config.KVAR,
        "module_function": lambda v, inverter: config.kvar(),
        "helper": lambda v, inverter: plain_helper(),
        "jitable": lambda v, inverter: jitable_helper(),
        "jitted": lambda v, inverter: jitted_helper(),
        "new_helper": lambda v, inverter: helper(),
        "default": with_default,
        "inner_function": with_inner_function,
    }
    cosim.register_rule("mine", rules[kind])
    before = fingerprint(rules[kind])
    assert outputs(case("compiled"))[-1] == 100
    assert compile_rule("mine") is compile_rule("mine")
    kvar = table[0] = big[-1] = config.KVAR = 200.0
    settings, helper, with_default.__defaults__ = Settings(200.0), lambda: 200.0, (200.0,)
    set_kvar(200.0)
    assert outputs(case("compiled"))[-1] == 200
    assert fingerprint(rules[kind]) != before


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("how", ["step", "fork", "at", "after_solve", "process", "register"])
def test_a_change_in_mid_run_acts_at_the_next_turn(engine, how, set_kvar):
    def process(sim):
        yield sim.env.timeout(2.5)
        set_kvar(200.0)

    simulation = cosim.Simulation(case(engine))
    if how == "at":
        simulation.at(3, lambda sim: set_kvar(200.0))
    elif how == "after_solve":
        simulation.after_solve(lambda sim: sim.time == 3 and set_kvar(200.0))
    elif how == "process":
        simulation.process(process)
    else:
        simulation.step(2)
        simulation = simulation if how == "step" else simulation.fork()
        if how == "register":
            cosim.register_rule("mine", lambda voltage_pu, inverter: 200.0)
        else:
            set_kvar(200.0)
    assert outputs(simulation) == [0, 100, 100, 100, 200, 200, 200]


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_sweep_runs_the_rule_as_it_stands(jobs, config):
    cosim.register_rule("mine", lambda voltage_pu, inverter: config.kvar())
    for config.KVAR in (100.0, 2000.0)[jobs - 1 :]:
        table = cosim.sweep(case(), {"run.engine": ENGINES}, jobs=jobs)
        highest = run(case()).summary["voltage_max_pu"]
        assert table["voltage_max_pu"].tolist() == pytest.approx([highest] * 2, abs=1e-12)
    assert highest > run(case(rule="none")).summary["voltage_max_pu"] + 0.01


def test_a_sweep_says_which_module_it_cannot_send(config):
    config.lock = threading.Lock()
    cosim.register_rule("mine", lambda voltage_pu, inverter: config.KVAR)
    with pytest.warns(cosim.CosimWarning, match="reads own_config, which workers must import"):
        assert cosim.sweep(case(), jobs=1)["solves"].tolist() == [7]


def test_a_fingerprint_follows_the_attributes_of_a_class():
    class Tuning:
        kvar = 100.0

    def rule(voltage_pu, inverter):
        return Tuning.kvar

    before, Tuning.kvar = fingerprint(rule), 200.0
    assert fingerprint(rule) != before


def test_a_rule_that_is_compiled_again_and_again_gets_a_tip(set_kvar, monkeypatch, caplog):
    monkeypatch.setattr(compiled_engine, "_MANY_COMPILATIONS", 2)
    simulation = cosim.Simulation(case("compiled"))
    simulation.after_solve(lambda sim: set_kvar(100.0 + sim.time % 2 * 100))
    assert outputs(simulation) == [0, 100, 200, 100, 200, 100, 200]
    assert ["`parameters`" in message for message in caplog.messages] == [True]


def test_built_in_rules_are_never_looked_at(monkeypatch):
    monkeypatch.setattr(compiled_engine, "compile_rule", None)
    assert outputs(case("compiled", rule="pgd"))[-1]


NUMBERS = {
    "array": lambda v, inverter: np.array([7.0]),
    "matrix": lambda v, inverter: np.full((1, 1), 7, np.float32),
    "integer": lambda v, inverter: 7,
    "optional": lambda v, inverter: np.array([7.0]) if v > 0 else None,
    "jitted": numba.njit(lambda v, inverter: 7.0 + inverter.parameters[-8]),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", NUMBERS)
def test_a_rule_may_return_any_one_real_number(kind, way):
    cosim.register_rule("mine", NUMBERS[kind])
    assert outputs(case(**WAYS[way]))[-1] == pytest.approx(7, abs=1e-4)


def writes_too_far(voltage_pu, inverter):
    inverter.memory[8] = 5.0
    return 100.0


def raises(voltage_pu, inverter):
    raise ValueError("too high")


FAULTS = {
    "returned (1.0, 0.0, 0.0)": lambda v, inverter: (1.0, 0.0, 0.0),
    "returned None": lambda v, inverter: 1.0 if v > 2 else None,
    "returned '5'": lambda v, inverter: "5",
    "returned 1j": lambda v, inverter: 1j,
    "returned array([1., 1.])": lambda v, inverter: np.ones(2),
    "returned array([0.+1.j])": lambda v, inverter: np.array([1j]),
    "raised IndexError (list assignment": writes_too_far,
    "raised IndexError (list index": lambda v, inverter: inverter.parameters[int(v) + 8],
    "raised ZeroDivisionError": lambda v, inverter: 1 / inverter.parameters[0],
    "raised ValueError (too high) in test_own_rules.py, line": raises,
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("words", FAULTS)
def test_a_faulty_rule_is_named_on_the_command_line(words, way, saved, tmp_path):
    cosim.register_rule("mine", FAULTS[words])
    arguments = ["run", saved(case(**WAYS[way]), "s.toml"), "--out", str(tmp_path), "--no-report"]
    outcome = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert outcome.exit_code == 1
    for text in (outcome.stderr, cosim.load_result(tmp_path).summary["reason"]):
        assert "the rule 'mine' of inverter 45.1" in text
        assert words in text
        assert "; mend the rule" in text or "; have it return" in text


def mistypes(voltage_pu, inverter, own):
    return own.gian


def test_a_mistyped_setting_is_named_on_both_engines_and_in_a_sweep(saved, tmp_path):
    cosim.register_rule("mine", mistypes, settings={"gain": 1.0}, memory=["last"])
    with pytest.raises(cosim.InputError, match="no field, setting or memory called 'gian'"):
        cosim.run(cosim.load_scenario(case(), {"run.engine": "compiled"}))
    (reason,) = set(cosim.sweep(case(), seeds=2, jobs=1)["reason"])
    assert "'gian') in test_own_rules.py, line" in reason
    assert "its settings and memory are gain, last" in reason


def test_a_rule_that_fails_once_stops_both_engines_alike(tmp_path):
    """Its next turn would put the output right again before any solve."""

    def counting(voltage_pu, inverter):
        inverter.memory[0] += 1
        return inverter.parameters[8 if inverter.memory[0] == 10 else 0]

    cosim.register_rule("mine", counting)
    reasons = set()
    for engine in ENGINES:
        with pytest.raises((IndexError, cosim.RunError)):
            run(case(engine, period=0.25), tmp_path / engine)
        assert (tmp_path / engine / "report.html").exists()
        reasons.add(cosim.load_result(tmp_path / engine).summary["reason"])
    (reason,) = reasons
    assert reason.startswith("at 2.25 s, the rule 'mine'")
    assert "end at index 7" in reason


def test_a_sweep_names_the_faulty_rule():
    cosim.register_rule("mine", raises)
    table = cosim.sweep(case(), {"run.engine": ENGINES}, jobs=1)
    assert table["reason"].str.contains("the rule 'mine' of inverter 45.1").all()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_helper_keeps_the_signature_that_it_declares(engine):
    whole = numba.njit("int64(float64)")(lambda x: x)
    cosim.register_rule("mine", lambda v, inverter: 100.0 * whole(2.7))
    assert outputs(case(engine))[-1] == 200


def test_a_helper_with_its_own_overload_is_compiled_with_a_warning():
    def helper():
        raise NotImplementedError(object)

    numba.extending.overload(helper)(lambda: lambda: 70.0)
    cosim.register_rule("mine", lambda v, inverter: helper())
    with pytest.warns(cosim.CosimWarning, match="later changes"):
        assert cosim.run(case("compiled")).trace["q_kvar"].values[-1, 0] == 70


def test_a_division_by_zero_stops_the_compiled_engine_too():
    cosim.register_rule("mine", lambda v, inverter: min(100.0, 1 / inverter.memory[0]))
    with pytest.raises(cosim.RunError, match="ZeroDivisionError"):
        run(case("compiled"))


def test_a_users_module_with_a_librarys_name_is_not_stale(config, monkeypatch):
    monkeypatch.setattr(config, "__name__", "tabnanny")
    monkeypatch.setitem(sys.modules, "tabnanny", config)
    cosim.register_rule("mine", lambda v, inverter: config.KVAR)
    assert outputs(case("compiled"))[-1] == 100
    config.KVAR = 200.0
    assert outputs(case("compiled"))[-1] == 200


def test_a_fingerprint_follows_slots():
    class Gains:
        __slots__ = ("kvar",)

    gains = Gains()
    gains.kvar = 1.0
    before = fingerprint(rule := lambda v, inverter: gains.kvar)
    gains.kvar = 2.0
    assert fingerprint(rule) != before


def test_a_sweep_refuses_a_change_to_an_installed_module_that_workers_would_miss(monkeypatch):
    import colorsys

    monkeypatch.setattr(colorsys, "ONE_THIRD", 200.0)
    cosim.register_rule("mine", lambda v, inverter: colorsys.ONE_THIRD)
    with pytest.raises(cosim.RunError, match=r"colorsys\.ONE_THIRD is 200"):
        cosim.sweep(case(), {"run.seed": [1, 2]}, jobs=2)

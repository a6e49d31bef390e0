import itertools
from functools import partial

import numpy as np
import pytest

import cosim
from agents.rules import RULES
from cosim.scenario.extensions import fingerprint, load_plugins
from tests.support.runs import run, scenario

GROUP = {"buses": ["675", "611"], "kva": 900, "mu": 300}


def gradient(voltage_pu, inverter):
    return inverter.q_kvar - inverter.mu * (voltage_pu**2 - 1)


def lost(voltage_pu, inverter):
    return np.nan


def case_on(engine, **keys):
    return scenario("ieee13", GROUP | keys) | {"run": {"duration": 20, "engine": engine}}


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
def test_own_rule_and_clock_can_repeat_built_in_ones(engine):
    cosim.register_rule("Gradient", gradient)
    cosim.register_clock("even", lambda name, rng: itertools.count(0, 2))
    ours, theirs = (
        run(case_on(engine, rule="gradient", clock="even")),
        run(case_on(engine, period=2)),
    )
    assert abs(theirs.trace["q_kvar"]).max() > 10
    np.testing.assert_allclose(ours.trace["q_kvar"], theirs.trace["q_kvar"], atol=1e-9)


def test_the_compiled_engine_refuses_a_rule_by_name():
    cosim.register_rule("wordy", lambda voltage_pu, inverter: float(repr(object())[:0] or 0))
    with pytest.raises(cosim.InputError, match="cannot run the rule 'wordy'"):
        run(case_on("compiled", rule="wordy"))


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
@pytest.mark.parametrize("keys", [{}, {"ramp_kvar_per_s": 5}, {"actuation_delay": 2}])
def test_a_rule_that_gives_no_number_stops_the_run(engine, keys):
    cosim.register_rule("lost", lost)
    with pytest.raises(cosim.RunError, match="not a finite number"):
        run(case_on(engine, rule="lost", **keys))


def test_a_rules_own_exception_arrives_as_it_was_raised():
    class Stuck(Exception):
        def __init__(self, *, voltage_pu):
            self.voltage_pu = voltage_pu

    def fussy(voltage_pu, inverter):
        raise Stuck(voltage_pu=voltage_pu)

    cosim.register_rule("fussy", fussy)
    with pytest.raises(Stuck) as raised:
        run(case_on("simpy", rule="fussy"))
    assert 0.9 < raised.value.voltage_pu < 1.1


def test_a_clock_must_ascend():
    cosim.register_clock("backwards", lambda name, rng: [2, 1])
    with pytest.raises(cosim.InputError, match="ascending"):
        run(case_on("simpy", clock="backwards"))


def test_built_in_names_are_kept():
    with pytest.raises(cosim.InputError, match="built-in rule"):
        cosim.register_rule("PGD", gradient)


def test_a_plugins_fault_has_its_line(tmp_path):
    (tmp_path / "mine.py").write_text("x = 1\ny = z\n")
    with pytest.raises(cosim.InputError, match=r"mine\.py, line 2: NameError"):
        load_plugins([tmp_path / "mine.py"])


def test_a_fingerprint_follows_the_values_that_a_function_names():
    def of(gain, padding=""):
        names = {}
        exec(
            f"{padding}GAIN = {gain}\ndef inner(v): return GAIN * v\ndef f(v): return inner(v)",
            names,
        )
        return fingerprint(names["f"])

    assert of(1) == of(1, "\n\nOTHER = 3\n") != of(2)
    assert fingerprint(partial(gradient, 1)) != fingerprint(partial(gradient, 2))


def test_a_result_opens_without_its_plugin(tmp_path, monkeypatch):
    cosim.register_rule("passing", gradient)
    run(case_on("simpy", rule="passing"), tmp_path)
    monkeypatch.delitem(RULES, "passing")
    assert cosim.load_result(tmp_path).scenario.inverters[0].rule == "passing"
    with pytest.raises(cosim.InputError, match="--plugin"):
        run(tmp_path / "scenario.toml")

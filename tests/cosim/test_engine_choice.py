"""Studies take the compiled engine where the scenario leaves them free to, and it pays."""

import pandas as pd
import pytest

import cosim
from cosim.engine.base import Engine
from feeders.flow import compiling
from tests.cosim.test_spans import assert_alike, study
from tests.support.runs import scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
VARY = {"inverters.step": [0.2, 1.4]}


@pytest.fixture
def engines(monkeypatch):
    """The kinds that have been built."""
    cosim.run(cosim.load_scenario("overvoltage", {"run.engine": "compiled"}))  # to be cached
    built, real = set(), Engine.__init__

    def build(engine, *arguments):
        built.add(type(engine).__name__)
        real(engine, *arguments)

    monkeypatch.setattr(Engine, "__init__", build)
    return built


def case(**group):
    return scenario("ieee13", {"buses": ["675"], "kva": 300, "jitter": 0.2} | group, duration=60)


def notes(caplog):
    return sum("take the compiled engine" in message for message in caplog.messages)


def test_a_sweep_takes_it_and_says_so_unless_an_engine_is_named(engines, caplog, tmp_path):
    free = cosim.sweep(case(), VARY, jobs=1, out=tmp_path)
    assert (engines, notes(caplog)) == ({"CompiledEngine"}, 1)
    engines.clear()
    cosim.sweep(case(), VARY, jobs=1, out=tmp_path)  # nothing is left to do
    assert not engines
    named = cosim.sweep(case(), VARY, jobs=1, changes={"run.engine": "simpy"})
    assert (engines, notes(caplog)) == ({"SimpyEngine"}, 1)
    pd.testing.assert_frame_equal(free, named, rtol=1e-9)


@pytest.mark.parametrize(("duration", "engine"), [(60, "SimpyEngine"), (1e6, "CompiledEngine")])
def test_with_nothing_cached_only_a_long_study_takes_it(duration, engine, engines, monkeypatch):
    monkeypatch.setattr(compiling._Entry, "seems_cached", False)
    cosim.sweep(case(), VARY, jobs=1, changes={"run.duration": duration})
    assert engines == {engine}


def test_each_run_of_a_sweep_takes_what_its_rule_allows(engines):
    cosim.register_rule("in_python", lambda voltage_pu, inverter: float(str(1 - voltage_pu)))
    table = cosim.sweep(case(), {"inverters.rule": ["pgd", "in_python"]}, jobs=1)
    assert engines == {"CompiledEngine", "SimpyEngine"} and "failed" not in set(table["verdict"])


def test_spans_take_it_and_a_single_run_does_not(engines, spans_here, caplog):
    del (given := study())["run"]["engine"]
    in_spans = cosim.run(given, jobs=4)
    assert (engines, notes(caplog)) == ({"CompiledEngine"}, 1)
    engines.clear()
    assert_alike(in_spans, cosim.run(given))
    assert engines == {"SimpyEngine"}

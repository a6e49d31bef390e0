"""With nothing compiled yet: small jobs run uncompiled, and give the very same numbers.

COSIM_UNCOMPILED_CASES=40 tries that many scenarios.
"""

import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import cosim
from agents.rules import BUILT_IN
from cosim.engine import compiled_loop, grid
from feeders.flow import compiling
from tests.cosim.test_laws import finished
from tests.cosim.test_snapshots import assert_identical
from tests.support import own_code
from tests.support.whole_scenarios import whole_scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
ROOT = Path(__file__).parents[2]
CASES = int(os.environ.get("COSIM_UNCOMPILED_CASES", 6))
SCRIPT = """
import sys
from feeders.flow import compiling
compiling.expect(float(sys.argv[1]))
def double(x): return 2 * x
def treble(x): return 3 * x
double, treble = map(compiling.compiler(entry=True), (double, treble))
print(double(21), treble(1), double.seems_cached, len(double._dispatcher.stats.cache_misses))
"""


def started(*arguments, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": ROOT}
    return subprocess.Popen([sys.executable, *arguments], env=os.environ | environment, **pipes)


def said(process):
    out, err = process.communicate()
    assert process.returncode == 0, err
    return out.strip(), err


def run_all(path):
    """The other process's part."""
    own_code.register()
    warnings.simplefilter("ignore", cosim.CosimWarning)
    cases = pickle.loads(Path(path).read_bytes())
    Path(path).write_bytes(pickle.dumps([finished(cosim.Simulation(x).run) for x in cases]))


def test_compiling_changes_no_bit_of_a_result(saved, tmp_path):
    own_code.register()
    rules = ["smoothed", *BUILT_IN] * CASES
    cases = [whole_scenario(2000 + k, saved, rule)[0] for k, rule in enumerate(rules[:CASES])]
    cases[0]["run"]["engine"], cases[0]["grid"]["update"] = "compiled", "periodic"
    (path := tmp_path / "cases.pickle").write_bytes(pickle.dumps(cases))
    code = f"from tests.cosim.test_first_run import run_all; run_all({str(path)!r})"
    uncompiled = started("-c", code, NUMBA_DISABLE_JIT="1")
    compiled = [finished(cosim.Simulation(case).run) for case in cases]
    said(uncompiled)
    for pair in zip(compiled, pickle.loads(path.read_bytes()), strict=True):
        assert_identical(*pair)
    assert any(result.summary["tap_operations"] for result in compiled)


def test_the_first_example_does_not_wait_for_the_compiler(tmp_path):
    command = ["-m", "cosim", "run", "reconfiguration", "--out", str(tmp_path / "run")]
    _, err = said(started(*command, NUMBA_CACHE_DIR=str(tmp_path / "cache")))
    assert "compiling" not in err and not [*tmp_path.glob("cache/**/*.nbi")]
    first = cosim.load_result(tmp_path / "run")
    assert first.trace.equals(cosim.run("reconfiguration").trace)


def test_an_uncompiled_loop_can_call_what_is_compiled_already(monkeypatch):
    """As for anyone who has so far used only the SimPy engine."""
    case = cosim.load_scenario("reconfiguration", {"run.engine": "compiled", "run.start": "rest"})
    expected = cosim.run(case)
    monkeypatch.setattr(compiling, "patience_s", 1e3)
    monkeypatch.setattr(compiled_loop.advance, "is_ready", False)
    monkeypatch.setattr(compiled_loop.advance, "_is_missing", True)
    assert_identical(cosim.run(case), expected)
    assert grid.keep.is_ready and not compiled_loop.advance.is_ready


def test_many_turns_between_few_solves_are_worth_compiling(monkeypatch):
    monkeypatch.setattr(compiling, "patience_s", 15)
    changes = {"run.engine": "compiled", "run.duration": 100}
    cosim.Simulation(cosim.load_scenario("overvoltage", changes))
    assert compiling.patience_s == 15
    cosim.Simulation(cosim.load_scenario("overvoltage", changes | {"inverters.period": 1e-4}))
    assert compiling.patience_s == 0


@pytest.fixture
def script(tmp_path):
    (path := tmp_path / "script.py").write_text(SCRIPT)
    return str(path)


def test_a_large_job_compiles_and_says_so_and_a_small_one_then_takes_its_code(script):
    assert said(started(script, "1"))[0].startswith("42 3 False")
    out, err = said(started(script, "100"))
    assert out.startswith("42 3 True") and err.count("note: compiling") == 1
    assert said(started(script, "1")) == said(started(script, "100")) == ("42 3 True 0", "")


def test_processes_that_start_together_compile_once(script):
    """Numba writes a line whenever it has saved a function."""
    processes = [started(script, "100", NUMBA_DEBUG_CACHE="1") for _ in range(3)]
    assert sum(said(each)[0].count("data saved") for each in processes) == 2


def test_code_still_compiles_where_no_cache_can_be_written(script, tmp_path):
    """A file in place of each cache folder stops even the superuser."""
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    places = ("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA", "NUMBA_CACHE_DIR")
    process = started(script, "100", **dict.fromkeys(places, str(tmp_path / "home")))
    assert said(process)[0].startswith("42 3 True")

"""A run that is cut into spans, against the same run straight through."""

import logging
import os
import pickle
import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import LocalCluster
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from cosim.studies.spans import long_run, parcels
from tests.support import own_code
from tests.support.cases import random_timing
from tests.support.feeders import two_bus
from tests.support.runs import scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
CASES = Path(__file__).parents[1] / "cases" / "verdicts"
REGULATORS = Path(__file__).parents[1] / "feeders" / "models" / "regulators.dss"
DURATION = 40_000
SEEDS = range(int(os.environ.get("COSIM_SPAN_CASES", 8)))


def wandering(rng, low, high, step):
    return {"values": rng.uniform(low, high, DURATION // step + 1).tolist(), "step": step}


def study(seed=0, source="ieee13", bus="675", **group):
    rng = np.random.default_rng([seed, 5])
    plant = {"buses": [bus], "kva": 1500, "kw": 1400, "rule": "volt_var"}
    case = scenario(
        source,
        plant | {"profile": wandering(rng, 0, 1, 40)} | group,
        duration=DURATION,
        model="ac",
        grid={"tolerance": 1e-9},
        seed=seed,
        regulators="auto",
        capacitors="auto",
        load_profile=wandering(rng, 0.1, 1.1, 300),
    )
    case["run"]["engine"] = "compiled"
    return case | {"record": {"every": 70, "actions": 100}}


def random_study(seed):
    rng = np.random.default_rng([seed, 6])
    options = {"noise": 0.0005, "filter_time": 3.0, "ramp_kvar_per_s": 30.0, "v_ref_time": 60.0}
    options |= {"ten_minute_trip": 1.2, "rule": "volt_var_watt"}
    group = {key: value for key, value in options.items() if rng.random() < 0.3}
    if seed % 3 == 0:
        group |= {"trip_levels": [[1.045, 2]], "return_delay": 30, "return_ramp": 20}
    source, bus = (str(REGULATORS), "c") if seed % 2 else ("ieee13", "675")
    case = study(seed, source, bus, **group, **random_timing(rng))
    limits = {"voltage_averaging": 600, "voltage_duration": 120, "voltage_change_percent": 1}
    case["limits"] = {"voltage": [0.99, 1.03]}
    case["limits"] |= {key: value for key, value in limits.items() if rng.random() < 0.4}
    case["record"]["every"] = int(rng.choice([1, 70, 20_000]))
    return case


@pytest.fixture
def tasks(spans_here):
    return spans_here


def kept_guesses(tasks):
    return sum(dict(tasks).values())


def assert_alike(one, other, within=1e-6):
    def same(a, b):
        if isinstance(a, dict):
            return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
        if isinstance(a, list):
            return len(a) == len(b) and all(map(same, a, b))
        return a == (pytest.approx(b, rel=within, abs=within) if isinstance(b, float) else b)

    assert {
        k: (v, other.summary[k]) for k, v in one.summary.items() if not same(v, other.summary[k])
    } == {}
    for name in ("events", "actions", "inverters", "devices", "branches"):
        tables = getattr(one, name), getattr(other, name)
        pd.testing.assert_frame_equal(*tables, rtol=within, atol=within)
    for name in one.trace.variables.keys() - {"node", "inverter"}:
        scale = 1e4 if name.endswith(("kw", "kvar")) else 1
        np.testing.assert_allclose(one.trace[name], other.trace[name], rtol=0, atol=within * scale)


@pytest.mark.parametrize("seed", SEEDS)
def test_spans_give_the_serial_result(seed, tasks):
    case = random_study(seed)
    assert_alike(cosim.run(case, jobs=4), cosim.run(case))
    assert kept_guesses(tasks) > 0 or seed % 3 == 0, "only trips should be slow to forget"


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
def test_a_users_rule_that_declares_its_traits_runs_in_spans(engine, tasks):
    own_code.register()
    case = study(rule="smoothed", parameters={"slope": 4}, period=2)
    case["grid"]["period"], case["run"]["engine"] = 2, engine
    assert_alike(result := cosim.run(case, jobs=4), cosim.run(case))
    assert kept_guesses(tasks) > 0 and result.summary["reactive_kvarh"] > 100


@pytest.mark.parametrize("averaging", [0, 600])
def test_an_excursion_that_outlasts_the_spans_counts_whole(averaging, tasks):
    limits = {"voltage": [0.5, 0.9], "voltage_duration": 30_000, "voltage_averaging": averaging}
    result = cosim.run(case := study() | {"limits": limits}, jobs=4)
    assert_alike(result, cosim.run(case))
    assert "voltage" in [each["kind"] for each in result.summary["findings"]]
    assert kept_guesses(tasks) == 3


def test_a_regulator_that_remembers_its_past_has_its_spans_run_again(saved, tasks, caplog):
    """An early sag takes it up, and it stays there within its wide band."""
    control = {"set_volts": 120, "band_volts": 6, "pt_ratio": 60}
    feeder = {"format": 1, "source": {"bus": "s", "kv": 12.47}}
    feeder["regulators"] = [{"name": "reg", "from": "s", "to": "h", "control": control}]
    feeder["lines"] = [{"from": "h", "to": "b", "r_ohm": 1, "x_ohm": 2}]
    feeder["loads"] = [{"bus": "b", "kw": 500, "kvar": 100}]
    case = study(0, saved(feeder), "b")
    case["feeder"]["source_profile"] = {"values": [1, 1, 0.96, *[1] * 40], "step": 1000}
    with caplog.at_level(logging.WARNING, "cosim.tips"):
        result = cosim.run(case, jobs=4)
    assert_alike(result, cosim.run(case))
    assert (result.devices["last"] > 0).all() and (2, True) in tasks and not dict(tasks)[2]
    assert "a tap or a capacitor differed at the join" in caplog.text
    assert dict(tasks)[4], "a later guess learns where the tap is"


def test_no_guess_crosses_an_event(tasks):
    events = [{"at": 9000.5, "open": "671-692"}, {"at": 9500, "set": {"period": 2, "kw": 900}}]
    case = study(bus="680") | {"events": events}
    assert_alike(cosim.run(case, jobs=4), cosim.run(case))
    assert dict(tasks) == {1: False, 2: False, 3: True, 4: True}


def test_the_settling_time_survives_a_long_calm(saved, tasks):
    """The regulator takes 12 minutes to climb, and the sun moves only in the first 100 s."""
    control = {"set_volts": 125, "band_volts": 2, "pt_ratio": 60, "delay_s": 120}
    feeder = two_bus(kw=500, kvar=100, single_phase=False) | {"source": {"bus": "top", "kv": 12.47}}
    ends = {"from": "top", "to": feeder["lines"][0]["from"]}
    feeder["regulators"] = [{"name": "reg", "control": control | {"tap_delay_s": 120}} | ends]
    case = study(0, saved(feeder), "a", profile={"values": [0.5, *[0.9] * 410], "step": 100})
    del case["feeder"]["load_profile"]
    assert_alike(result := cosim.run(case, jobs=4), cosim.run(case))
    assert 0 < result.summary["settling_time_s"] < 1000


def test_actions_are_listed_across_spans(tasks):
    case = study() | {"record": {"actions": 60_000, "every": 1000}}
    assert_alike(result := cosim.run(case, jobs=4), cosim.run(case))
    assert result.actions["time_s"].max() == 19_999 and kept_guesses(tasks) == 3


@pytest.mark.parametrize("name", ["tap-hunt", "trip-cycle"])
def test_hunting_is_found_across_spans(name, tasks):
    changes = {"run.duration": DURATION, "run.engine": "compiled", "record.actions": 0}
    changes["inverters.profile"] = {"values": [0.98, 1.0], "step": DURATION}
    case = cosim.load_scenario(CASES / name / "s.toml", changes)
    assert_alike(result := cosim.run(case, jobs=4), cosim.run(case))
    assert result.verdict == "oscillating"


def test_inverters_that_oscillate_are_found_across_spans(tasks):
    steep = [[0.99, 0.44], [1.0, 0], [1.01, -0.44]]
    case = study(volt_var=steep, response_time=1, trips=False, low_power_limit=False)
    case["feeder"]["regulators"] = "bypass"
    case["feeder"]["source_pu"] = 1.03
    spans, serial = cosim.run(case, jobs=4), cosim.run(case)
    assert spans.verdict == serial.verdict == "oscillating"
    for result in (spans, serial):  # which windows go on trial may differ
        assert result.summary.pop("earlier_oscillations")[0]["from_s"] == 0
    assert_alike(spans, serial)


def test_a_trial_at_the_very_end_leaves_the_trace_whole(tasks, monkeypatch):
    real = long_run.supervised

    def with_a_copy(engine, until):
        engine.snapshot()
        return real(engine, until)

    monkeypatch.setattr(long_run, "supervised", with_a_copy)
    assert_alike(cosim.run(study(), jobs=2), cosim.run(study()))


@pytest.mark.parametrize("when", [100, 20_000])
def test_a_run_that_fails_ends_as_it_would_have(when, tasks, tmp_path):
    case, errors = study(), []
    case["feeder"]["source_profile"] = {"values": [1] * (when // 100) + [0.1] * 400, "step": 100}
    case["inverters"][0] |= {"trips": False, "kva": 9000, "kw": 2000}
    for name, jobs in (("spans", 4), ("serial", None)):
        with pytest.raises(cosim.RunError) as error:
            cosim.run(case, tmp_path / name, jobs=jobs, report=False)
        errors.append(error.value)
    assert_alike(errors[0].result, errors[1].result)
    spans, serial = ({x.name for x in (tmp_path / name).iterdir()} for name in ("spans", "serial"))
    assert spans == serial


@pytest.mark.parametrize("duration", [0, 1, 300, 2000.5])
def test_a_short_run_is_not_cut(duration, tasks):
    case = study()
    case["run"]["duration"] = duration
    assert_alike(cosim.run(case, jobs=2), cosim.run(case), within=1e-12)
    assert not kept_guesses(tasks)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"grid.update": "rest"}, "grid.update"),
        ({"inverters.kwh": 100}, "the charge of 675.1"),
        ({"inverters.rule": "apgd"}, "'apgd' does not forget its past"),
        ({"inverters.rule": "dual_ascent"}, "'dual_ascent' does not forget its past"),
        ({"inverters.rule": "mine_in_spans"}, "register_rule copyable=True and forgets=True"),
        ({"inverters.profile": None, "feeder.load_profile": None}, "no profile moves"),
    ],
)
def test_what_cannot_be_cut_is_named(changes, words, tmp_path):
    cosim.register_rule("mine_in_spans", lambda voltage_pu, inverter: 0.0)
    with pytest.raises(cosim.InputError, match=re.escape(words)):
        cosim.run(cosim.load_scenario(study(), changes), tmp_path / "out", jobs=2)
    assert not (tmp_path / "out").exists()


def interrupted(case, folder, monkeypatch):
    real = long_run._LongRun._accept

    def accept(self):
        if self._files.has(2):
            raise KeyboardInterrupt
        return real(self)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(long_run._LongRun, "_accept", accept)
        cosim.run(case, folder, jobs=4)


def test_an_unfinished_run_is_kept_from_other_inputs_and_from_damage(tasks, tmp_path, monkeypatch):
    interrupted(study(), tmp_path, monkeypatch)
    with pytest.raises(cosim.InputError, match="the inputs have changed"):
        cosim.run(study(1), tmp_path, jobs=4)
    with pytest.raises(cosim.InputError, match="resume it with --jobs"):
        cosim.run(study(), tmp_path)
    file = next(tmp_path.glob("runs/*-0002/span.bin"))
    file.write_bytes(file.read_bytes()[:-9])
    tasks.clear()
    assert_alike(cosim.run(study(), tmp_path, jobs=2), cosim.run(study()))
    assert 1 not in dict(tasks) and 2 in dict(tasks) and not list(tmp_path.rglob("span*"))


def test_a_spans_file_cannot_call_anything(tmp_path):
    mark = tmp_path / "mark"
    calling = pickle.dumps(type("Call", (), {"__reduce__": lambda _: (os.mkdir, (str(mark),))})())
    with pytest.raises(pickle.UnpicklingError, match="mkdir"):
        parcels.unpacked(None, calling)
    assert not mark.exists()


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_a_killed_run_resumes(saved, tmp_path, request):
    case = study()
    case["run"]["duration"] = 20 * DURATION
    for profile in (case["inverters"][0]["profile"], case["feeder"]["load_profile"]):
        profile["after_end"] = "repeat"
    path = saved(case, "case.toml")
    line = ["run", path, "--jobs=2", "--no-report", "--out", str(tmp_path)]
    start = "import cosim.studies.spans.cuts as x; x._WORK_IN_A_SPAN = 2e6; import cosim.__main__"
    ledger = tmp_path / "finished.jsonl"

    def stored():
        text = ledger.read_text() if ledger.exists() else ""
        return set(map(int, re.findall(r'"key": "\w+-(\d+)".*\n', text)))

    with subprocess.Popen([sys.executable, "-c", start, *line]) as process:
        while process.poll() is None and 3 not in stored():
            time.sleep(0.005)
        workers = psutil.Process(process.pid).children()
        process.kill()
    deadline = time.monotonic() + 60
    while any(map(is_alive, workers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert workers and not any(map(is_alive, workers))
    finished = stored()
    tasks = request.getfixturevalue("tasks")
    assert CliRunner().invoke(app, line).exit_code == 0
    assert tasks and 3 in finished and not finished & dict(tasks).keys()
    resumed, serial = cosim.load_result(tmp_path), cosim.run(path)
    assert resumed.summary["tap_operations"] == serial.summary["tap_operations"] > 100
    np.testing.assert_allclose(resumed.trace["voltage"], serial.trace["voltage"], atol=1e-7)


def test_on_a_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        assert_alike(cosim.run(study(), scheduler=cluster.scheduler_address), cosim.run(study()))

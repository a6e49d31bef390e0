import errno
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from distributed import LocalCluster
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from cosim.scenario.changes import parse_levels
from cosim.studies.driver import worker, worker_inputs
from cosim.studies.sweeps import sweep
from feeders import loading
from feeders.loading import digest, load_feeder
from tests.support.feeders import two_bus
from tests.support.pages import sections_of
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
VARY = {"inverters.step": [0.2, 0.5, 0.9, 1.4, 2.5], "inverters.delay": [0, 1, 2, 3]}
SMALL = {"inverters.step": [0.2, 1.4], "inverters.delay": [0, 1]}
# With four, there are more runs than the 64 that a cluster is handed at once.
SEEDS = int(os.environ.get("COSIM_SWEEP_SEEDS", 4))


@pytest.fixture
def case(saved):
    sun = {"file": saved("seconds,sun\n0,1\n5,0.5\n100,0.5\n", "sun.csv")}
    group = {"buses": ["a"], "kva": 3000, "kw": 500, "jitter": 0.2, "profile": sun}
    return scenario(saved(two_bus(kw=1000, kvar=500)), group, duration=60)


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as started:
        yield started


@pytest.fixture
def counted(monkeypatch):
    calls, real = [], sweep.run_case
    monkeypatch.setattr(sweep, "run_case", lambda *given: calls.append(1) or real(*given))
    return calls


def test_one_process_two_and_a_cluster_give_one_table(case, cluster, tmp_path):
    places = {
        "one": {"jobs": 1},
        "two": {"jobs": 2},
        "dask": {"scheduler": cluster.scheduler_address},
    }
    for name, place in places.items():
        table = cosim.sweep(case, VARY, seeds=SEEDS, out=tmp_path / name, **place)
    assert len({(tmp_path / name / "runs.csv").read_bytes() for name in places}) == 1
    assert len(table) == 20 * SEEDS
    assert table.groupby(list(VARY))["reactive_kvarh"].nunique().min() > 1


def test_a_row_is_the_summary_of_that_run(case, tmp_path):
    row = cosim.sweep(case, SMALL, seeds=2, jobs=1, out=tmp_path, traces=True).iloc[-1]
    changes = {"inverters.step": 1.4, "inverters.delay": 1, "run.seed": 1}
    alone = run(cosim.load_scenario(case, changes))
    assert row.iloc[:3].tolist() == [1.4, 1, 1]
    for key in ("verdict", "losses_kwh", "voltage_min_pu"):
        assert row[key] == alone.summary[key]
    assert cosim.load_result(tmp_path / row["folder"]).trace.equals(alone.trace)


def test_a_worker_reads_the_feeder_once_and_not_from_the_users_disk(case, monkeypatch):
    worker._unpacked.cache_clear()
    read, real = [], loading._read
    monkeypatch.setattr(loading, "_read", lambda path: read.append(path) or real(path))

    cosim.sweep(case, SMALL, jobs=1)
    assert len(read) == len(set(read)) == 2  # the user's, and the copy


def test_a_failed_run_is_a_row(case):
    table = cosim.sweep(case, {"feeder.load_scale": [80, 1]}, jobs=1)
    assert (table["verdict"] == "failed").tolist() == [True, False]
    assert "cannot carry" in table["reason"][0]
    assert table["passed"].tolist() == [False, True]


def test_a_sweep_says_which_runs_pass_and_why(saved, tmp_path):
    # The load takes the voltage to about 0.99, 0.97 and 0.94 pu.
    path = saved(scenario(saved(two_bus(kw=1000))), "case.toml")
    line = ["sweep", str(path), "--vary=feeder.load_scale=1,3,6", "--jobs=1", f"--out={tmp_path}"]
    printed = CliRunner().invoke(app, line).output
    assert "3 runs: 2 pass, 1 fail. They fail on: voltage (1)." in printed
    sections = sections_of(tmp_path)
    (cells,) = sections["Pass or fail"].figure["data"]
    assert cells["text"] == [["pass"], ["pass"], ["fail<br>voltage"]]
    assert sections["Figures"].chosen == "Lowest voltage (pu)"
    scale, result, finding = sections["Runs"].rows[-1]
    assert (scale, result, "a.1" in finding) == ("6", "fail, settled", True)


OLD_SWEEPS = {  # feeders, each with the key that 0.1.0 gave its run before there were limits
    "ieee13": (None, "f4950a7195be1e24"),
    "lines.csv": ("from,to,r_ohm,x_ohm,length_km\n1,2,1,2,3\n", "8a624c52b5cc0c7a"),
}


@pytest.mark.parametrize("name", OLD_SWEEPS)
def test_a_sweep_from_before_limits_resumes(tmp_path, counted, name):
    text, key = OLD_SWEEPS[name]
    if text:
        (tmp_path / "model").mkdir()
        (tmp_path / "model" / name).write_text(text)
        (tmp_path / "model" / "bases.csv").write_text("v_base_kv,substation_bus\n10,1\n")
        (tmp_path / "model" / "loads.csv").write_text("bus,kw,kvar\n2,10,0\n")
    row = {"verdict": "settled", "reason": "", "voltage_min_pu": 0.5, "warnings": ""}
    entries = [{"format": 1}, {"key": key, "row": row}]
    (tmp_path / "finished.jsonl").write_text("".join(json.dumps(each) + "\n" for each in entries))
    source = scenario(str(tmp_path / "model" / name) if text else name, duration=2)
    table = cosim.sweep(source, seeds=2, out=tmp_path, jobs=1)
    assert (len(counted), table["voltage_min_pu"][0]) == (1, 0.5)
    assert sections_of(tmp_path)["Runs"].rows[0][1] == "not judged, settled"


def test_an_imports_earlier_key_is_of_its_text_without_ratings(saved):
    """The key itself cannot be pinned: an import's last digits depend on the processor."""
    model = "new circuit.c bus1=s basekv=10\nnew line.l bus1=s bus2=a length=1 units=km"
    loaded = load_feeder(Path(saved(model, "one.dss")))
    earlier, count = re.subn(r", (amps|amps_is_default|length_km) = [\w.]+", "", loaded.text)
    assert count == 3
    assert worker_inputs._unrated_digest(loaded) == digest(earlier[earlier.index("format =") :])


def test_every_fault_comes_before_any_run(case, tmp_path, counted):
    with pytest.raises(cosim.InputError) as caught:
        cosim.sweep(
            case,
            {"inverters.rule": ["pgd", "pdg"], "inverters.delay": [1, -1]},
            out=tmp_path / "o",
            jobs=1,
        )
    assert len(caught.value.problems) == 2
    assert "with inverters.rule = pgd, inverters.delay = -1" in str(caught.value)
    assert not counted
    assert not (tmp_path / "o").exists()


def test_variants_take_dotted_keys_as_toml_reads_them(case):
    nested = {"inverters": {"delay": {"uniform": [1, 2]}}, "grid": {"model": "ac"}}
    dotted = {"inverters.delay": {"uniform": [1, 2]}, "grid.model": "ac"}
    table = cosim.sweep(case, variants={"a": nested, "b": dotted, "c": {}}, jobs=1)
    assert table["losses_kwh"][0] == table["losses_kwh"][1] != table["losses_kwh"][2]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("inverters.rule=pgd, apgd", ["pgd", "apgd"]),
        ('inverters.buses=["1","2"],671.10', [["1", "2"], "671.10"]),
        ("inverters.delay=0.5,{uniform=[0,2]}", [0.5, {"uniform": [0, 2]}]),
        ('title="a,b",c', ["a,b", "c"]),
    ],
)
def test_commas_inside_a_value_do_not_split_it(text, values):
    assert parse_levels(text)[1] == values


def test_a_repeat_does_what_is_missing_and_notices_changed_inputs(case, tmp_path, counted):
    cosim.sweep(case, SMALL, out=tmp_path, jobs=1)
    cosim.sweep(case, SMALL, seeds=2, out=tmp_path, jobs=1)
    assert len(counted) == 8
    before = (tmp_path / "runs.csv").read_text()
    Path(case["inverters"][0]["profile"]["file"]).write_text("seconds,sun\n0,1\n100,0.9\n")
    with pytest.raises(cosim.InputError, match="inputs have changed"):
        cosim.sweep(case, SMALL, seeds=2, out=tmp_path, jobs=1)
    assert (tmp_path / "runs.csv").read_text() == before
    cosim.sweep(case, SMALL, seeds=2, out=tmp_path, jobs=1, force=True)
    assert len(counted) == 16
    assert (tmp_path / "runs.csv").read_text() != before


def test_a_full_disk_leaves_what_has_finished(case, tmp_path, counted):
    resource = pytest.importorskip("resource")
    whole = cosim.sweep(case, VARY, jobs=1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (6000, limits[1]))
    try:
        with pytest.raises(cosim.RunError, match=rf"{os.strerror(errno.EFBIG)}.*free some space"):
            cosim.sweep(case, VARY, out=tmp_path, jobs=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    kept = len(pd.read_csv(tmp_path / "runs.csv"))
    assert 0 < kept < 20
    counted.clear()
    pd.testing.assert_frame_equal(cosim.sweep(case, VARY, out=tmp_path, jobs=1), whole)
    assert len(counted) == 20 - kept


def test_a_killed_sweep_loses_nothing(case, saved, tmp_path, counted):
    path, ledger = saved(case, "case.toml"), tmp_path / "finished.jsonl"
    line = [
        sys.executable,
        "-m",
        "cosim",
        "sweep",
        path,
        "--seeds=30",
        "--jobs=2",
        "--out",
        tmp_path,
    ]
    with subprocess.Popen(line) as process:
        while process.poll() is None and not (
            ledger.exists() and ledger.read_text().count("\n") > 5
        ):
            time.sleep(0.005)
        for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children()]:
            member.kill()
    finished = ledger.read_text().count("\n") - 1
    assert 5 <= finished < 30
    resumed = cosim.sweep(path, seeds=30, out=tmp_path, jobs=1)
    assert len(counted) == 30 - finished
    pd.testing.assert_frame_equal(resumed, cosim.sweep(path, seeds=30, jobs=1))


@pytest.mark.parametrize("where", ["cores", "cluster"])
def test_a_killed_worker_changes_nothing(case, tmp_path, request, where):
    place = {"jobs": 2}
    if where == "cluster":
        place = {"scheduler": request.getfixturevalue("cluster").scheduler_address}
    mark, parent = str(tmp_path / "killed"), os.getpid()

    def mortal(voltage_pu, inverter):
        if inverter.parameters[0] == 5 and os.getpid() != parent and not Path(mark).exists():
            Path(mark).touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return 10 * inverter.parameters[0]

    cosim.register_rule("mortal", mortal)
    options = {"vary": {"inverters.parameters": range(12)}, "changes": {"inverters.rule": "mortal"}}
    table = cosim.sweep(case, **options, **place)
    assert Path(mark).exists()
    pd.testing.assert_frame_equal(table, cosim.sweep(case, **options, jobs=1))


def test_a_larger_sample_contains_the_smaller():
    def placed(size, seed):
        group = {"buses": "loads", "kva": 10, "sample": size, "delay": {"1": 1, "*": 0}}
        trace = run(scenario("ieee123", group, duration=0, seed=seed)).trace
        return {name.partition(".")[0] for name in trace["inverter"].values}

    assert placed(5, 0) < placed(20, 0) != placed(20, 1)
    assert (len(placed(0, 0)), len(placed(1, 0))) == (0, 1)


def test_variants_leave_each_other_and_the_callers_data_alone(case):
    events = [{"at": 20, "set": {"kw": 10, "step": 0.1}}]
    variants = {"early": {"events": {"1": {"at": 0, "set": {"step": 0.2}}}}, "same": {}}
    table = cosim.sweep(case, changes={"events": events}, variants=variants, jobs=1)
    assert table["last_change_s"].tolist() == [0, 20]
    assert table["generated_kwh"][0] < 10 / 60
    assert events == [{"at": 20, "set": {"kw": 10, "step": 0.1}}]


def test_a_varied_key_wins(case):
    changes = {"inverters.kw": 0, "inverters.1.kw": 1}
    table = cosim.sweep(case, {"inverters.kw": [100, 200]}, changes=changes, jobs=1)
    assert table["generated_kwh"][1] == pytest.approx(2 * table["generated_kwh"][0])


def test_each_run_gets_a_fresh_copy_of_a_rule(case):
    calls = []
    cosim.register_rule("counting", lambda *_: calls.append(1) or len(calls))
    changes = {"inverters.rule": "counting"}
    table = cosim.sweep(case, {"inverters.cost": [0, 1]}, changes=changes, jobs=1)
    assert table["reactive_kvarh"][0] == table["reactive_kvarh"][1] > 0

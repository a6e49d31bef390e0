import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cosim
from cosim.recording.folders.csv_tables import csv_text
from cosim.recording.folders.trace import Trace
from cosim.recording.metering.flows import FlowRecord
from cosim.scenario.setup.resolving import prepare
from tests.support.feeders import two_bus
from tests.support.runs import run, scenario


def test_the_folder_holds_the_result_and_its_scenario_repeats_it(tmp_path):
    group = {"buses": "loads", "penetration": {"uniform": [0.2, 0.6]}, "noise": 1e-3, "jitter": 0.1}
    events = [{"at": 5, "tap": {"reg1.a": 3}, "set": {"cost": 0.01}}]
    source = scenario("ieee13", group, events=events, model="ac", seed=4)
    result = run(source, tmp_path)
    files = {
        "scenario.toml",
        "trace.nc",
        "events.csv",
        "actions.csv",
        "inverters.csv",
        "devices.csv",
        "branches.csv",
        "summary.json",
        "report.html",
        ".cosim-files.jsonl",
    }
    assert {path.name for path in tmp_path.iterdir()} == files
    with xr.open_dataset(tmp_path / "trace.nc") as trace:
        assert trace["voltage"].dims == ("time", "node")
        assert trace["time"].dtype == float
        assert [trace[k].units for k in ("voltage", "q_kvar", "p_kw")] == ["pu", "kvar", "kW"]
        assert trace.equals(run(source).trace)
        assert trace.equals(run(tmp_path / "scenario.toml").trace)
    assert json.loads((tmp_path / "summary.json").read_text())["format"] == 1
    loaded = cosim.load_result(tmp_path)
    assert (loaded.summary, loaded.scenario) == (result.summary, result.scenario)
    assert loaded.events.equals(result.events)
    assert loaded.actions.equals(result.actions)


def test_a_folder_can_move_away_from_its_feeder(saved, tmp_path):
    feeder = saved(two_bus(kw=1000))
    result = run(scenario(feeder, {"buses": ["a"], "kva": 90}), tmp_path / "a", report=False)
    shutil.move(tmp_path / "a", tmp_path / "b")
    shutil.move(feeder, tmp_path / "elsewhere")
    assert run(cosim.load_result(tmp_path / "b").scenario).trace.equals(result.trace)


def test_the_summary_matches_a_hand_calculation(saved):
    # v = 1 − 2e-5·p − 4e-5·q, and the inverter is at its limit of 80 kvar from the second row on.
    group = {"buses": ["a"], "kva": 100, "kw": 60, "mu": 1e4}
    events = [{"at": 4, "load_scale": 3}, {"at": 7, "load_scale": 1}]
    feeder = saved(two_bus(kw=2000))
    summary = run(scenario(feeder, group, events=events, duration=10)).summary
    assert summary["voltage_min_pu"] == pytest.approx(np.sqrt(1 - 2e-5 * 5940 + 4e-5 * 80))
    assert (summary["voltage_min_node"], summary["voltage_min_time_s"]) == ("a.1", 4)
    assert summary["time_outside_range_s"] == 3
    assert summary["reactive_kvarh"] == pytest.approx(9 * 80 / 3600)
    loss_kw_s = 1e-5 * (7 * 1940**2 + 3 * 5940**2 + 9 * 80**2)
    assert summary["losses_kwh"] == pytest.approx(loss_kw_s / 3600)


@pytest.mark.parametrize(("nodes", "count"), [("inverters", 3), (["83", "1.a"], 4), ([], 0)])
def test_recording_less_changes_no_figure(tmp_path, nodes, count):
    events = [{"at": 6, "source_pu": 0.9}, {"at": 7, "source_pu": 1.0}]
    source = scenario("ieee123", {"buses": ["76"], "kva": 90}, events=events)
    whole, part = run(source), run(source | {"record": {"nodes": nodes, "every": 5}}, tmp_path)
    assert dict(part.trace["voltage"].sizes) == {"time": 5, "node": count}
    assert part.trace["voltage"].equals(whole.trace["voltage"][::5].sel(node=part.trace["node"]))
    assert part.trace["voltage_min"][2] == whole.summary["voltage_min_pu"]
    assert part.summary | {"input_hashes": 0} == whole.summary | {"input_hashes": 0}


@pytest.mark.parametrize("at", [0, 4])
def test_a_collapse_leaves_a_partial_result_that_says_why(tmp_path, at):
    source = scenario("ieee13", events=[{"at": at, "load_scale": 30}], model="ac")
    with pytest.raises(cosim.RunError, match=f"at {at} s, the AC power flow found no solution"):
        run(source, tmp_path)
    partial = cosim.load_result(tmp_path)
    assert (partial.verdict, partial.trace.sizes["time"]) == ("failed", at)
    assert "found no solution" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_names_stay_text_in_pages_and_spreadsheets(saved, tmp_path):
    name = "=</script><b>&1"
    table = two_bus(kw=500)
    table["lines"][0]["to"] = table["loads"][0]["bus"] = name
    events = [{"at": 5, "trip": name}]
    run(
        scenario(saved(table), {"buses": [name], "kva": 9}, events=events) | {"title": name},
        tmp_path,
    )
    assert name not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f",'{name}" in (tmp_path / "events.csv").read_text()
    assert cosim.load_result(tmp_path).events["target"][0] == name


def test_the_writer_of_tables_writes_what_pandas_does():
    names = ["a.1", "=1+1.2", 'say "x".1', "a,b.3", "two\nlines.1", "'@x.1", "é.2"]
    times = [0.0, 1 / 3, 1e-6, 86_400.0, 1e9, 2.5e-9, 0.1 + 0.2]
    table = pd.DataFrame({"time_s": times, "inverter": names, "count": range(7)})
    table["mixed"] = pd.Series([1, 1.0, True, None, np.nan, "-x", "é"], dtype=object)
    table = table.assign(flag=table["count"] > 2, gaps=[np.nan, *times[1:]], text=[None, *"abcdef"])
    guarded = table.replace({"=1+1.2": "'=1+1.2", "'@x.1": "''@x.1", "-x": "'-x"})
    assert csv_text(table) == guarded.to_csv(index=False, lineterminator="\n")
    assert csv_text(table.iloc[:0, :2]) == "time_s,inverter\n"


@pytest.mark.parametrize("inverters", [[], ["i", "j"]])
def test_rows_reach_the_file_wherever_the_flushes_fall(tmp_path, inverters):
    flows = FlowRecord(prepare(scenario("ieee13")))
    trace = Trace(["a", "b", "c"], np.arange(3), inverters, flows, most_rows=7, further={})
    trace.stream_to(tmp_path / "trace.nc")
    counts, rng = [7, 14, 3, 2, 0, 2, 5, 30, 1, 21], np.random.default_rng(0)
    blocks = [rng.random((count, 3)) for count in counts]
    for block in blocks:
        trace.rows.voltage[: len(block)], trace.rows.time[: len(block)] = block, block[:, 0]
        trace.rows.filled[0] = len(block)
        trace.flush()
    closed = trace.close()
    with xr.open_dataset(tmp_path / "trace.nc") as stored:
        xr.testing.assert_identical(stored, closed)
        np.testing.assert_array_equal(stored["voltage"], np.concatenate(blocks))
        np.testing.assert_array_equal(stored["time"], np.concatenate(blocks)[:, 0])

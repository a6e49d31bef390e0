"""What the report shows to someone who did not make the run."""

import re
from pathlib import Path

import numpy as np
import pytest

import cosim
from tests.support.feeders import two_bus
from tests.support.pages import body_of, sections_of
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
TESTS = Path(__file__).parents[1]


def a_day(saved, start_time, duration=14_400):
    """The load is heaviest three quarters of the way through, and takes bus a below 0.95 pu."""
    load = {"values": [0.5, 0.1, 0.5, 1, 0.5], "step": duration / 4, "start": 0}
    options = {"duration": duration, "grid": {"period": duration / 8}, "load_profile": load}
    events = [{"at": duration / 2, "load_scale": 2}]
    source = scenario(saved(two_bus(kw=3000)), events=events, **options)
    source["run"] |= {"start_time": start_time} if start_time else {}
    return source


@pytest.mark.parametrize(
    ("start_time", "duration", "axis", "x", "event", "worst"),
    [
        ("09:30", 14_400, "Time of day", "2000-01-01T11:30:00", "11:30", "12:30"),
        ("22:00", 14_400, "Time of day", "2000-01-02T00:00:00", "00:00 on day 2", "01:00 on day 2"),
        (None, 14_400, "Time (h)", 2, "2 h", "3 h"),
        (None, 80, "Time (s)", 40, "40 s", "60 s"),
    ],
)
def test_one_kind_of_time(saved, tmp_path, start_time, duration, axis, x, event, worst):
    run(a_day(saved, start_time, duration), tmp_path)
    sections = sections_of(tmp_path)
    layout = sections["Voltage"].figure["layout"]
    assert layout["xaxis"]["title"]["text"] == axis
    assert sections["Voltage"].traces["a.1"]["x"][4] == layout["shapes"][0]["x0"] == x
    assert sections["Events"].rows[0][0] == event
    for title in ("The feeder", "Voltage along the feeder"):
        assert sections[title].chosen == f"Voltage at {worst} (lowest)"


def test_it_opens_with_why_it_fails_and_maps_the_overload(tmp_path):
    group = {"buses": ["634"], "kva": 1500, "kw": 1400, "rule": "none"}
    summary = run(scenario("ieee13", group, model="ac", duration=2), tmp_path).summary
    opening = body_of(tmp_path).partition("<h2>The feeder")[0]
    assert re.search(r'class="lead fail">Fails: equipment is overloaded', opening)
    tags = re.findall(r"<dt.*?>(.*?)</dt>", opening)
    assert tags == [*(finding["severity"] for finding in summary["findings"]), "verdict"]
    feeder_map = sections_of(tmp_path)["The feeder"]
    assert feeder_map.chosen[:7] == "Loading"
    assert len(feeder_map.traces["over 100%"]["x"]) == 3  # two ends and a gap: the transformer


def test_lost_load_opens_the_map_where_buses_are_dead(tmp_path):
    events = [{"at": 5, "open": "671-692"}, {"at": 10, "close": "671-692"}]
    run(scenario("ieee13", events=events), tmp_path)
    assert len(sections_of(tmp_path)["The feeder"].traces["de-energised"]["x"]) == 2  # 692, 675


def test_plants_are_whole_and_the_most_affected_come_first(tmp_path):
    sun = {"values": [0.2, 1], "step": 20}
    idle = {"buses": ["632", "633", "645", "646", "671", "680"], "kva": 400, "kw": 300}
    curtailed = {"buses": ["675"], "kva": 90, "kw": 90, "rule": "volt_watt", "trips": False}
    curtailed["volt_watt"] = [[0.9, 1], [1.1, 0]]
    groups = idle | {"rule": "none", "profile": sun}, curtailed | {"profile": sun}
    result = run(scenario("ieee13", *groups), tmp_path)
    sections = sections_of(tmp_path)
    plants = [row[0].split()[0] for row in sections["Inverters"].rows]
    assert (plants[0], len(plants)) == ("675", 7)
    line = sections["Active power"].figure["data"][0]
    phases = result.trace["p_kw"].sel(inverter=["675.1", "675.2", "675.3"])
    np.testing.assert_allclose(line["y"], phases.sum("inverter"), 1e-6)
    assert not {"Reactive power", "When each inverter acted"} & sections.keys()


@pytest.mark.parametrize("clock", [{"offset": "random"}, {"jitter": 0.2}, {"clock": "round_robin"}])
def test_actions_are_drawn_where_clocks_differ(tmp_path, clock):
    run(scenario("ieee13", {"buses": ["675"], "kva": 90} | clock, duration=5), tmp_path)
    assert "When each inverter acted" in sections_of(tmp_path)


def distances(folder):
    profile = sections_of(folder)["Voltage along the feeder"]
    nodes = profile.traces["phase 1"]
    axis = profile.figure["layout"]["xaxis"]["title"]["text"]
    return axis, dict(zip(nodes["text"], nodes["x"], strict=True))


def test_distance_is_in_km_where_lines_have_lengths_and_otherwise_in_ohms(saved, tmp_path):
    run(scenario("ieee13", duration=1), tmp_path / "km")
    axis, km = distances(tmp_path / "km")
    assert "(km)" in axis
    assert km["675.1"] == pytest.approx((2000 + 2000 + 500) * 0.3048e-3, abs=1e-3)  # as published
    run(scenario(saved(two_bus(3, 4, kw=100)), duration=1), tmp_path / "ohms")
    axis, ohms = distances(tmp_path / "ohms")
    assert ("(Ω)" in axis, ohms) == (True, {"s.1": 0, "a.1": 5})


def test_the_limits_drawn_are_the_scenarios(saved, tmp_path):
    table = two_bus(0.01, 0.01, kw=100) | {"source": {"bus": "s", "kv": 0.4}}
    run(scenario(saved(table), duration=1) | {"limits": {"voltage_volts": [398, 401]}}, tmp_path)
    layout = sections_of(tmp_path)["Voltage"].figure["layout"]
    assert not layout["annotations"]  # they would cover the curves
    assert {line["name"]: line["y0"] for line in layout["shapes"]} == pytest.approx(
        {"limit 398 V": 398, "limit 401 V": 401}
    )


def test_recorded_branches_are_plotted(saved, tmp_path):
    source = scenario(saved(two_bus(0, 2, kw=900)), model="ac", duration=2)
    result = run(source | {"record": {"branches": ["s-a"]}}, tmp_path)
    (drawn,) = sections_of(tmp_path)["Active power in the recorded branches"].figure["data"]
    (line,) = result.plot("branch_kw").lines
    assert [*drawn["y"], *line.get_ydata()] == pytest.approx([900] * 6)


def test_two_results_on_one_axis_are_told_apart(saved):
    source = scenario(saved(two_bus(kw=900)), {"buses": ["a"], "kva": 900, "step": 0.2})
    one, other = (run(cosim.load_scenario(source, {"inverters.delay": x})) for x in (1, 2))
    ax = other.plot("voltage", "a.1", one.plot("voltage", "a.1"))
    assert len({line.get_color() for line in ax.lines}) == 2
    assert len({line.get_linestyle() for line in ax.lines}) == 2
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert texts == [f"inverters.1.delay = {x}: a.1" for x in (1.0, 2.0)]
    one.plot("voltage", "s.1", ax, label="quick")
    assert [text.get_text() for text in ax.get_legend().get_texts()][::2] == [
        "quick: a.1",
        "quick: s.1",
    ]


def test_a_plot_keeps_seconds_under_the_clocks_ticks(saved):
    ax = run(a_day(saved, "09:30")).plot(names="a.1")
    run(a_day(saved, "10:30")).plot(names="a.1", ax=ax)
    assert [line.get_xdata()[0] for line in ax.lines] == [0, 3600]
    ticks = dict(zip(ax.get_xticks(), (x.get_text() for x in ax.get_xticklabels()), strict=True))
    assert ticks[1800] == "10:00"


def test_a_comparison_says_who_passes_and_opens_the_first_releases_results(saved, tmp_path):
    runs = {"heavy": run(a_day(saved, None)), "light": run(scenario(saved(two_bus(kw=9))))}
    page = tmp_path / "comparison.html"
    cosim.compare(runs | {"old": TESTS / "fixtures" / "format-1"}, page)
    assert "3 runs: 1 fail, 1 pass, 1 not judged." in body_of(page)
    sections = sections_of(page)
    finding = runs["heavy"].summary["findings"][0]["sentence"]
    assert sections["Findings"].rows[0] == ["heavy", "fail", finding]
    lines = sections["Lowest voltage"].traces
    assert len({lines[name]["line"]["dash"] for name in ("heavy", "light", "old")}) == 3


def test_a_sweeps_runs_are_compared_by_what_differs(saved, tmp_path):
    case = scenario(saved(two_bus()), {"buses": ["a"], "kva": 3000, "rule": "none"}, duration=2)
    table = cosim.sweep(case, {"inverters.kw": [1000, 2000]}, jobs=1, traces=True, out=tmp_path)
    cosim.compare([tmp_path / folder for folder in table["folder"]], tmp_path / "c.html")
    page = (tmp_path / "c.html").read_text(encoding="utf-8")
    assert re.search("<th.*?>kw=1000</th><th.*?>kw=2000</th>", page)

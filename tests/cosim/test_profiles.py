"""Profiles, seen through the power that they give to inverters and loads."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.profiles.time_series import files
from tests.support.feeders import two_bus
from tests.support.runs import run, scenario

RAMP = [0.2, 0.4, 0.6, 0.5, 0.4]
"""Every 30 s, of a profile that is 0.2, 0.6 and 0.4 at 0, 60 and 120 s."""


def chain(**loads):
    """Buses a, b and c in a row, with 1 Ω of resistance before each."""
    ends = zip("sab", "abc", strict=True)
    return two_bus(
        lines=[{"from": a, "to": b, "r_ohm": 1.0, "x_ohm": 2.0} for a, b in ends],
        loads=[{"bus": bus, "kw": kw, "kvar": 0} for bus, kw in loads.items()],
    )


@pytest.fixture(scope="module")
def sunny(saved):
    """The scenario of one inverter whose power in kW is the profile's value."""
    feeder = saved(chain())

    def build(profile, duration=120, period=30, start_time=None, **group):
        group = {"buses": ["a"], "kw": 1, "kva": 1e4, "rule": "none", "profile": profile} | group
        source = scenario(feeder, group, duration=duration, grid={"period": period})
        source["run"]["start_time"] = start_time
        return source

    return build


@pytest.fixture(scope="module")
def levels(saved, sunny):
    """The values that a file's text gives, and the run's warnings."""

    def read(text, duration=120, period=30, start_time=None, **keys):
        profile = {"file": saved(text, "day.csv"), **keys}
        result = run(sunny(profile, duration, period, start_time))
        return pytest.approx(power(result)[:, 0].tolist()), " ".join(result.summary["warnings"])

    return read


def power(result):
    return result.trace["p_kw"].to_numpy()


def rows(header, *times, values=(0.2, 0.6, 0.4)):
    return "\n".join([header, *(f"{t},{v}" for t, v in zip(times, values, strict=True))]) + "\n"


def cells(path, column, skip=1):
    with path.open(newline="") as file:
        return np.array([float(row[column]) for row in list(csv.reader(file))[skip:] if row])


@pytest.mark.parametrize("name", ["clear_pclear", "cloudy_pcloud"])
def test_a_measured_day_of_bare_values(data, sunny, name):
    path = data / "profiles" / f"epri_pv_1s_{name}.csv"
    result = run(sunny({"file": path, "step": 1, "scale": "peak"}, 86_400, 600))
    values = cells(path, 0, skip=0)
    assert power(result)[:, 0] == pytest.approx(values[::600].clip(0) / values.max())


def test_measured_irradiance_with_date_and_time_in_two_columns(data, sunny):
    path = data / "profiles" / "midc_20181014.txt"
    profile = {"file": path, "column": "Global PSP [W/m^2]", "scale": 0.001}
    result = run(sunny(profile, 43_200, 600, start_time="05:00"))
    assert power(result)[:, 0] == pytest.approx(cells(path, 2)[300:1021:10].clip(0) / 1000)


def test_measured_power_with_utc_offsets_and_negative_nights(data, sunny):
    path = data / "profiles" / "serf_east_1min_ac_power.csv"
    profile = {"file": path, "scale": 0.001, "in_kw": True, "start": "2022-03-19T07:00:00Z"}
    result = run(sunny(profile, 86_000, 600, kw=5))
    midnight = 24 * 60 - (4 * 60 + 33)  # the file starts at 04:33 on the day before
    assert power(result)[:, 0] == pytest.approx(cells(path, 1)[midnight::10].clip(0) / 1000)
    assert "negative values, as at night, count as 0" in result.summary["warnings"][0]


def test_measured_households_one_to_a_load(data, saved):
    path = data / "profiles" / "european_lv_100_loads_1min_kw.csv"
    profile = {"file": path, "match": "order", "in_kw": True}
    feeder = saved(chain(a=5, b=7, c=9))
    result = run(scenario(feeder, duration=86_000, grid={"period": 600}, load_profile=profile))
    drop = 2e-5 * sum(k * cells(path, k)[::10] for k in (1, 2, 3))
    assert 1 - result.trace["voltage"].sel(node="c.1").to_numpy() ** 2 == pytest.approx(drop)


@pytest.mark.parametrize(
    "text",
    [
        rows("seconds,pv", 0, 60, 120),
        rows("", 0, 60, 120),
        rows("Time (min),pv", 0, 1, 2),
        rows("time_ms,pv", 0, 60_000, 120_000),
        rows("unix time,pv", 1718971200, 1718971260, 1718971320),
        rows("when,pv", "12:00", "12:01", "12:02"),
        rows("when,pv", "2024-06-21 23:59", "2024-06-22 00:00", "2024-06-22 00:01"),
        rows("when,pv", "2024-06-21T12:00Z", "2024-06-21T14:01+02:00", "2024-06-21T06:32-0530"),
        rows("when,pv", "6/21/2024 11:59 AM", "6/21/2024 12:00 PM", "6/21/2024 12:01 PM"),
        rows("when,pv", "21 Jun 2024 12:00", "21 Jun 2024 12:01", "21 Jun 2024 12:02"),
        rows("date,time,pv", "21.06.2024,23:59", "21.06.2024,24:00", "22.06.2024,00:01"),
        rows("time,date,pv", "23:59,2024/06/21", "00:00,2024/06/22", "00:01,2024/06/22"),
        "\ufeffRoof 3\r\n\r\nt (s);pv\r\n0;0,2\r\n60;0,6\r\n120;0,4\r\n",
        rows("seconds,pv\n-,-", 0, 60, 120),
        rows("when,pv\n-,-", "12:00", "12:01", "12:02"),
        "pv\ttime\n-\tmin\n0.2\t0\n0.6\t1\n0.4\t2\n",
    ],
)
def test_each_way_to_write_the_time(levels, text):
    assert levels(text)[0] == RAMP


@pytest.mark.parametrize("text", ["0.2\n0.6\n0.4\n", "pv\n0.2\n0.6\n0.4", "pv\n0,2\n0,6\n0,4\n"])
def test_bare_values_need_a_step(levels, text):
    assert levels(text, step=60)[0] == RAMP
    with pytest.raises(cosim.InputError, match="give the seconds between its rows"):
        levels(text)


def test_bare_values_with_decimal_commas_are_not_taken_for_times(levels):
    with pytest.raises(cosim.InputError, match="decimal comma"):
        levels("0,25\n0,6\n0,4\n", step=60)


@pytest.mark.parametrize(
    "times",
    [
        ("2024-03-10 01:59", "2024-03-10 03:00", "2024-03-10 03:01"),
        ("2024-11-03 01:59", "2024-11-03 01:00", "2024-11-03 01:01"),
    ],
)
def test_daylight_saving_neither_adds_nor_removes_an_hour(levels, times):
    assert levels(rows("when,pv", *times), time_zone="America/Denver") == (RAMP, "")


def test_a_time_zone_sets_the_clock_that_the_start_is_read_on(levels):
    text = rows("when,pv", "2024-06-21 18:00Z", "2024-06-21 18:01Z", "2024-06-21 18:02Z")
    assert levels(text, 60, start_time="12:01", time_zone="America/Denver")[0] == RAMP[2:]


@pytest.mark.parametrize(
    ("header", "keys", "expected"),
    [
        ("date,pv", {"date_order": "day_first"}, 0.2 + 0.4 / 31),
        ("date,pv", {"date_order": "month_first"}, 0.6),
        ("date (dd/mm/yyyy),pv", {}, 0.2 + 0.4 / 31),
        ("date (MM/DD/YYYY),pv", {}, 0.6),
    ],
)
def test_the_order_of_day_and_month_comes_from_the_user(levels, header, keys, expected):
    text = rows(header, "01/01/2024", "01/02/2024", "01/03/2024")
    assert levels(text, 86_400, 86_400, **keys)[0] == [0.2, expected]


@pytest.mark.parametrize("start", [60, "12:01", "2024-06-21 12:01", "2024-06-21T10:01:00Z"])
def test_column_scale_and_start(levels, start):
    stamps = [f"2024-06-21 12:0{minute}+02:00,9" for minute in range(3)]
    for column in ("PV", 2):
        found, _ = levels(rows("when,wind,pv", *stamps), 60, column=column, scale=2, start=start)
        assert found == [1.2, 1.0, 0.8]


def test_scale_can_be_the_peak_or_turn_the_sign(levels):
    exported = rows("s,pv", 0, 60, 120, values=(-20, -60, -40))
    assert levels(exported, scale=-0.01) == (RAMP, "")
    watts = rows("s,pv", 0, 60, 120, values=(100, 400, 200))
    assert levels(watts, period=60, scale="peak") == ([0.25, 1, 0.5], "")
    assert "multiplies power by up to 400" in levels(watts)[1]


@pytest.mark.parametrize("missing", ["", "NaN", "#N/A", "-9999"])
def test_a_missing_value_is_bridged_with_a_warning(levels, missing):
    found, said = levels(rows("s,pv", 0, 60, 120, values=(0.2, missing, 0.4)))
    assert found == [0.2, 0.25, 0.3, 0.35, 0.4]
    assert "gaps of up to 120 s" in said


@pytest.mark.parametrize("missing", ["", "NaN"])
def test_a_first_row_without_a_value_keeps_its_time(levels, missing):
    text = rows("when,pv", "12:00", "12:01", "12:02", values=(missing, 0.6, 0.4))
    assert levels(text)[0] == [0.6, 0.6, 0.6, 0.5, 0.4]


def test_missing_rows_matter_only_where_the_run_passes(levels):
    text = rows("s,pv", *range(0, 360, 60), 9000, values=[0.5] * 7)
    assert levels(text) == ([0.5] * 5, "")
    with pytest.raises(cosim.InputError, match="line 7: nothing is known for the next 8700 s"):
        levels(text, 600)
    assert "gaps of up to 8700 s" in levels(text, 600, max_gap=9000)[1]


@pytest.mark.parametrize(("treatment", "value"), [("mean", 0.7), ("first", 0.6), ("last", 0.8)])
def test_a_repeated_time_is_merged_as_asked(levels, treatment, value):
    text = rows("s,pv", 0, 60, 60, 120, values=(0.2, 0.6, 0.8, 0.4))
    assert levels(text, period=60, duplicates=treatment)[0] == [0.2, value, 0.4]


def test_dated_rows_are_sorted_and_identical_ones_merged(levels):
    stamps = [f"2024-06-21 12:0{minute}" for minute in (2, 1, 1, 0)]
    found, said = levels(rows("when,pv", *stamps, values=(0.4, 0.6, 0.6, 0.2)))
    assert found == RAMP
    assert "were sorted" in said
    assert "were merged" in said


@pytest.mark.parametrize(
    ("after_end", "rest"), [("hold", [0.4, 0.4, 0.4, 0.4]), ("repeat", [0.3, 0.2, 0.4, 0.6])]
)
def test_a_short_profile_is_held_or_repeated(levels, after_end, rest):
    assert levels(rows("s,pv", 0, 60, 120), 240, after_end=after_end)[0] == RAMP + rest


DATED = rows("when,pv", "2024-06-21 12:00", "2024-06-21 12:01", "2024-06-21 12:02")


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (rows("s,pv", 0, 30, 60), {}, "ends at 60 s of a run of 120 s"),
        (rows("s,pv", 0, values=[1]), {}, "ends at 0 s of a run of 120 s"),
        (DATED, {"start": "11:00"}, "begins 3600 s after the run does"),
        (DATED, {"start": "2024-06-21T12:00+02:00"}, "set time_zone"),
        (DATED, {"start": "noon"}, "'noon' is not a"),
        (DATED, {"time_zone": "Mars"}, "unknown time_zone"),
        (DATED, {"step": 60}, "has its own times"),
        (DATED, {"column": "pw"}, "unknown column 'pw'"),
        (DATED.replace("2024-06-21", "01/02/2024"), {}, "line 2: 01/02/2024 could be day-first"),
        (DATED.replace("06-21 12", "03-10 02"), {"time_zone": "America/Denver"}, "skip"),
        (rows("s,pv", 0, 120, 120), {}, "line 4: this time has another value"),
        (rows("s,pv", 0, 120, 60), {}, "line 4: the time goes back"),
        (rows("s,pv", 0, 60, 120, values=(1, "cloud", 1)), {}, "line 3: pv: 'cloud' is not a"),
        ("s,a,b\n0,1,2\n120,1,2\n", {}, "set `column` to one of a"),
        ("0.2\n\n0.6\n0.4\n", {"step": 60}, "line 3: follows an empty row"),
        (DATED.replace("0.2", "about 0.2"), {}, "line 2: pv: 'about 0.2' is not a"),
        ("pv\n#DIV/0!\n0.6\n0.4\n", {"step": 60}, "line 2: pv: '#DIV/0!' is not a"),
        (rows("time,pv", 45464.5, 45464.51, 45464.52), {"after_end": "hold"}, "number for a date"),
        ("when,pv\n", {}, "holds no numbers"),
    ],
)
def test_what_cannot_be_known_is_refused(levels, text, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        levels(text, **keys)


def test_a_key_that_the_source_would_ignore_is_refused(sunny):
    with pytest.raises(cosim.InputError, match="in_kw applies only to a file"):
        run(sunny({"synthetic": "clear", "in_kw": True}))


VALUES = [0.2, 0.6, 0.4]
SPRING = pd.date_range("2024-03-10 01:59", periods=3, freq="min", tz="America/Denver")


@pytest.mark.parametrize(
    "profile",
    [
        pd.Series(VALUES, SPRING),
        pd.Series(VALUES, SPRING.tz_convert(None).to_period("min")),
        pd.Series(VALUES, pd.to_timedelta([0, 1, 2], "min")),
        pd.Series(VALUES, pd.to_timedelta([0, 1, 2], "min").rename("minutes")),
        pd.Series(VALUES, [0, 60, 120], name=65),
        pd.Series(VALUES, range(0, 180, 60)),
        pd.Series(VALUES, pd.Index([0, 1, 2], name="minute")),
        pd.DataFrame({"when": SPRING, "pv": VALUES}),
        pd.DataFrame({"s": [-60, 0, 60, 120], "pv": [9, *VALUES]}).iloc[[1, 2, 3]],
        {"values": pd.Series(VALUES, name=65), "step": 60},
        {"values": pd.Series([9, *VALUES])[1:], "step": 60},
        {"values": pd.DataFrame(np.array([[9, 9, 9], VALUES]).T), "step": 60, "column": 2},
        {"values": np.array(VALUES), "step": 60},
        {"values": [0.2, np.nan, 0.6, None, 0.4], "step": 30},
    ],
)
def test_data_from_python(sunny, profile):
    assert power(run(sunny(profile)))[:, 0] == pytest.approx(RAMP)


@pytest.mark.parametrize(
    ("match", "header", "expected"),
    [
        ("name", "s,C,a.1,b", [20, 60, 30]),
        ("order", "s,x,y,z", [10, 40, 90]),
        ("cycle", "s,x,y", [10, 40, 30]),
    ],
)
def test_a_column_for_each_inverter(saved, sunny, match, header, expected):
    values = ",".join(["0.1", "0.2", "0.3"][: header.count(",")])
    profile = {"file": saved(f"{header}\n0,{values}\n120,{values}\n", "pv.csv"), "match": match}
    source = sunny(profile, buses=["a", "b", "c"], kw=[100, 200, 300])
    assert power(run(source))[0] == pytest.approx(expected)


def test_a_column_for_each_load_and_one_for_the_source(saved):
    feeder = saved(chain(a=100, c=200))
    keys = {
        "load_profile": {"values": pd.DataFrame({"c": [1, -0.5], "a": [0, 2]}), "step": 1},
        "source_profile": {"values": [1, 1.02], "step": 1},
    }
    keys["load_profile"]["match"] = "name"
    result = run(scenario(feeder, duration=1, load_scale=2, source_pu=1.01, **keys))
    squared = [1.01**2 - 2e-5 * 3 * 400, (1.01 * 1.02) ** 2 - 2e-5 * (400 - 3 * 200)]
    assert result.trace["voltage"].sel(node="c.1").to_numpy() ** 2 == pytest.approx(squared)
    with pytest.raises(cosim.InputError, match="has no column for"):
        run(scenario(saved(chain(a=1, b=1)), duration=1, **keys))


def test_load_shapes_give_the_voltages_of_opendss(saved):
    dss = pytest.importorskip("opendssdirect")
    head = (Path(__file__).parents[1] / "feeders" / "models" / "head.inc").read_text()
    script = """
        new loadshape.own npts=3 minterval=1 mult=(0.2 1 0.6) qmult=(1 0.1 0.5)
        new loadshape.kw npts=2 minterval=1 mult=(700 200) qmult=(50 300) useactual=yes
        new load.b bus1=a.2 phases=1 kv=7.2 kw=900 kvar=400 daily=own
        new load.c bus1=a.3 phases=1 kv=7.2 kw=500 kvar=100 daily=kw
        set voltagebases=[12.47]
        calcvoltagebases
    """
    path = saved(head + script, "shaped.dss")
    options = {"duration": 300, "model": "ac", "grid": {"period": 60}}
    voltage = run(scenario(path, load_profile={"shape": "daily"}, **options)).trace["voltage"]
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{path}"')
    dss.Text.Command("set mode=daily stepsize=60s number=1 tolerance=1e-10")
    for minute in range(1, 6):
        dss.Solution.Solve()
        ours = voltage.sel(time=60 * minute, node=dss.Circuit.AllNodeNames())
        assert ours.to_numpy() == pytest.approx(dss.Circuit.AllBusMagPu(), abs=1e-6)


def test_a_file_is_read_once_and_travels_with_the_run(saved, monkeypatch, tmp_path):
    path, reads, read = saved("s,x,y\n0,0.2,1\n20,0.4,0.5\n", "pv.csv"), [], files.read_blocks
    monkeypatch.setattr(files, "read_blocks", lambda *given: reads.append(given) or read(*given))
    groups = [
        {"buses": [bus], "kw": 10, "kva": 20, "profile": {"file": path, "column": column}}
        for bus, column in zip("abc", "xyx", strict=True)
    ]
    source = scenario(saved(chain(a=9)), *groups, load_profile={"file": path, "column": "y"})
    result = run(source, tmp_path / "a", report=False)
    assert len(reads) == 1
    assert power(result)[10] == pytest.approx([3, 7.5, 3])
    Path(path).unlink()
    shutil.move(tmp_path / "a", tmp_path / "b")
    assert [file.name for file in (tmp_path / "b").glob("profile*")] == ["profile-1.csv"]
    assert run(tmp_path / "b" / "scenario.toml").trace.equals(result.trace)


def test_the_reactive_limit_follows_the_sun_and_the_rating_clips(sunny):
    profile = {"values": [0, 0, 0.3, 0.4, 0.75, 0.3, 0.3], "step": 1}
    control = {"rule": "pgd", "mu": 1e4, "v_ref": 1.1}  # always wants more than there is
    result = run(sunny(profile, 6, 1, kw=200, kva=100, **control))
    assert power(result)[:, 0] == pytest.approx([0, 0, 60, 80, 100, 60, 60])
    # A limit that falls binds at once; one that rises waits for the next decision.
    assert result.trace["q_kvar"].to_numpy()[:, 0] == pytest.approx([0, 100, 80, 60, 0, 0, 80])
    assert result.summary["clipped_kwh"] == pytest.approx(50 / 3600)
    assert result.summary["curtailed_kwh"] == 0


def test_the_synthetic_day_is_seeded_and_labelled(sunny):
    def day(profile, seed):
        source = sunny(profile, 86_400, 120)
        source["run"]["seed"] = seed
        result = run(source)
        assert result.summary["synthetic_sun"]
        return power(result)[:, 0]

    clear, cloudy = day({"synthetic": "clear"}, 0), day("synthetic", 0)
    assert clear[[0, 179, 360, 541]] == pytest.approx([0, 0, 1, 0])
    assert np.array_equal(cloudy, day("synthetic", 0))
    assert abs(cloudy - day("synthetic", 1)).max() > 0.5
    assert np.mean(cloudy[200:520] < 0.625 * clear[200:520]) == pytest.approx(0.4, abs=0.1)


@pytest.mark.parametrize(
    ("start_time", "dark"), [(None, True), ("19:00", True), ("05:59", False), ("17:59", False)]
)
def test_a_synthetic_run_in_the_dark_says_so(sunny, start_time, dark):
    warnings = run(sunny("synthetic", start_time=start_time)).summary["warnings"]
    assert any("06:00" in warning for warning in warnings) == dark


def test_neighbours_dim_together():
    group = {"buses": ["7.1", "8.1", "83.1"], "kw": 1, "kva": 1, "rule": "none"}
    source = scenario("ieee123", group | {"profile": "synthetic"}, duration=7200)
    source["run"]["start_time"], source["grid"]["period"] = "11:00", 4
    sun = run(source).trace["p_kw"].to_pandas()
    assert sun["7.1"].corr(sun["8.1"]) > 0.95
    assert sun["7.1"].corr(sun["83.1"]) < 0.7
    # Bus 83 lies far to the east, so it sees the same clouds later.
    assert max(sun["7.1"].shift(rows).corr(sun["83.1"]) for rows in range(1, 46)) > 0.99

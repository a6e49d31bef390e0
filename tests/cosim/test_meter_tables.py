"""Meter data and plain tables as people download them."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.profiles.time_series import files, text_tables
from cosim.profiles.time_series.units import split_unit
from feeders.io.sheets import Sheet
from feeders.io.text import read_text
from tests.support.profiles import sampled
from tests.support.runs import run, scenario

CASES = Path(__file__).parents[1] / "cases" / "files"
RAMP = [0.2, 0.6, 0.4]
approx = pytest.approx


@pytest.fixture
def read(tmp_path):
    def read(text, duration=2700, period=900, start_time=None, names=("a",), **keys):
        (tmp_path / "p.csv").write_text(text, encoding="utf-8")
        return sampled({"file": tmp_path / "p.csv", **keys}, duration, period, start_time, names)

    return read


def table(header, times=("12:00", "12:15", "12:30"), values=RAMP, form="2024-06-21 {},{}"):
    return "\n".join([header, *map(form.format, times, values)]) + "\n"


@pytest.mark.parametrize(
    ("case", "kwh"),
    sorted(
        {"kwh-as-kw": 12, "utc-in-header": 20, "hhmm-as-seconds": 0, "typical-year": 10}.items()
        | {"missing-code": 80, "compact-stamps": 50, "numeric-preamble": 50}.items()
        | {"space-separated": 50, "split-time-columns": 50, "long-meter-table": 8}.items()
    ),
)
def test_each_case_generates_its_energy(case, kwh):
    assert run(CASES / case / "s.toml").summary["generated_kwh"] == approx(kwh)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time,pv", "20240621:12{},{}"),
        ("time,pv", "20240621T12{}00,{}"),
        ("stamp,pv", "2024062112{},{}"),
        ("date,time,pv", "20240621,12{},{}"),
        ("date,time,pv", "20240621,12:{},{}"),
        ("date,hour,minute,pv", "21/06/2024,12,{},{}"),
        ("Year,DOY,MST,pv", "2024,173,12{},{}"),
        ("YEAR,MO,DY,HR,MN,pv", "2024,6,21,12,{},{}"),
        ("month,day,hour,minute,pv", "6,21,12,{},{}"),
        ("year,month,day,time,pv", "2024,6,21,12:{},{}"),
        ("hhmm,pv", "12{},{}"),
        ("date time pv", "2024-06-21 12:{}   {}"),
        ("timestamp  pv (share)", "2024-06-21 12:{} {}"),
        ("40.5,-105\ntime,pv", "12:{},{}"),
        ("Meter,77\n2024-07-01,3,4\nwhen,pv", "2024-06-21 12:{},{}"),
        ("start,end,pv,quality", "2024-06-21 12:{0},2024-06-21 13:{0},{1},good"),
    ],
)
def test_each_layout(read, header, form):
    text = table(header, ("00", "15", "30"), form=form)
    assert read(text, 1800, start_time="12:15", after_end="hold").values == approx(RAMP[1:])


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("0 0.5\n900 0.7\n1800 0.1\n", {}, [0.5, 0.7]),
        ("0 0,5\n900 0,7\n1800 0,1\n", {}, [0.5, 0.7]),
        ("1 200\n1 300\n1 400\n", {"step": 900}, [1200, 1300]),
        ("s,p\n0,1 200.5\n900,1 300.5\n1800,1 400.5\n", {}, [1200.5, 1300.5]),
        ("day,p\n21 Jun 2024,5\n22 Jun 2024,5\n23 Jun 2024,5\n", {}, [5, 5]),
    ],
)
def test_spaces_part_columns_but_not_numbers_or_dates(read, text, keys, expected):
    assert read(text, 1800, **keys).values == approx(expected)


def test_a_count_of_hours_stays_one_beside_a_date(read):
    text = "hour,month,day,pv\n" + "".join(f"{h},1,{h // 24 + 1},{h / 100}\n" for h in range(48))
    assert read(text, 48 * 3600, 3600, column=3).values == approx(np.arange(48) / 100)


def test_hours_and_minutes_without_zeros_are_asked_about_and_both_answers_work(read):
    quarters = (f"{100 * h + m},1\n" for h in range(24) for m in (0, 15, 30, 45))
    with pytest.raises(cosim.InputError, match="call its column `seconds` or `hhmm`"):
        read("time,pv\n" + "".join(quarters))
    text = "time,pv\n" + "".join(f"{100 * h},{h / 100}\n" for h in range(24))
    assert read(text, 200, 100).values == approx([0, 0.01])
    assert "call its column `seconds` or `hhmm`" in read(text, 200, 100).said
    assert read(text.replace("time", "hhmm"), 7200, 3600).values == approx([0, 0.01])
    assert read(text.replace("time", "seconds"), 200, 100).values == approx([0, 0.01])


@pytest.mark.parametrize(
    ("header", "unit"),
    sorted(
        {
            "P (W)": "W",
            "import_kwh": "kWh",
            "KWH/hh (per half hour)": "kWh",
            "powerKw": "kW",
        }.items()
        | {
            "MW": "MW",
            "Energy (k Wh)": "kWh",
            "Kilo Watts": "kW",
            "Watt-hours": "Wh",
            "GHI [W/m^2]": "W/m²",
            "ghi_w_m2": "W/m²",
        }.items()
        | {"kW/kWp": None, "kWh/m2": None, "5 kW roof": None, "flow": None, "P (mW)": None}.items()
    ),
)
def test_the_unit_of_a_header(header, unit):
    assert split_unit(header)[1] == unit


@pytest.mark.parametrize(
    ("unit", "kw"), [("W", 1e-3), ("kW", 1), ("MW", 1e3), ("Wh", 4e-3), ("kWh", 4), ("MWh", 4e3)]
)
def test_units_are_believed_and_never_converted_twice(read, unit, kw):
    text, expected = table(f"time,pv ({unit})"), kw * np.array(RAMP)
    keys = {"in_kw": True, "after_end": "hold"}
    assert read(text, **keys).values == approx(expected)
    assert read(text, scale=kw, **keys).values == approx(expected)
    assert read(table("time,pv"), unit=unit, **keys).values == approx(expected)
    assert read(table(f"time,pv\n-,{unit}"), **keys).values == approx(expected)
    assert read(text, scale=3, unit=unit, **keys).values == approx(3 * expected)
    assert read(text, scale=3, unit="none", **keys).values == approx(3 * np.array(RAMP))
    assert "add in_kw = true" in read(text, after_end="hold").said
    if kw != 1:
        scaled = read(text, scale=3, **keys)
        assert scaled.values == approx(3 * np.array(RAMP))
        assert f'add unit = "{unit}"' in scaled.said


def test_irradiance_is_a_share_of_full_sun_unless_it_is_scaled(read):
    text = table("time,GHI (W/m²)", values=(200, 600, 400))
    assert read(text, 1800).values == approx(RAMP[:2])
    assert read(text, 1800, scale=0.001).values == approx(RAMP[:2])


@pytest.mark.parametrize(
    ("header", "keys", "start"),
    [
        ("time,kWh", {}, "12:00"),
        ("interval end,kWh", {}, "11:45"),
        ("time,kWh", {"stamps": "end"}, "11:45"),
        ("time,kWh", {"stamps": "middle"}, "11:52:30"),
    ],
)
def test_each_interval_keeps_its_energy(read, header, keys, start):
    found = read(table(header), period=60, start_time=start, in_kw=True, **keys)
    assert found.values.reshape(3, 15).sum(axis=1) / 60 == approx(RAMP)
    with pytest.raises(cosim.InputError, match="ends at 2700 s"):
        read(table(header), 2800, start_time=start, in_kw=True, **keys)


def test_a_line_through_the_means_keeps_the_total(read):
    found = read(table("time,kWh"), period=1, in_kw=True, interpolation="linear").values
    assert found[[450, 900, 1350]] == approx([0.8, 1.6, 2.4])
    assert found.sum() / 3600 == approx(sum(RAMP), rel=1e-3)


def test_a_day_that_ends_at_midnight_is_stamped_at_the_end(read):
    text = table("date,hour,kWh", range(1, 25), [k % 5 for k in range(24)], "2024-06-21,{},{}")
    assert read(text, 86_400, 3600, "00:00", in_kw=True).values == approx(np.arange(24) % 5)


def test_a_register_is_asked_about(read):
    text = table("time,kWh", ("12:00", "12:15", "12:30", "12:45"), (900, 900.2, 900.8, 901.2))
    with pytest.raises(cosim.InputError, match="running total"):
        read(text, in_kw=True)
    assert read(text, in_kw=True, cumulative=True).values == approx([0.8, 2.4, 1.6])
    assert read(text, in_kw=True, cumulative=False).values[0] == approx(3600)


def test_energy_over_uneven_intervals_is_refused(read):
    times = [
        "08:00",
        "09:00",
        "10:00",
        *(f"{h}:{m:02}" for h in (11, 12) for m in range(0, 60, 15)),
    ]
    with pytest.raises(cosim.InputError, match=r"line 2: .* no certain interval"):
        read(table("time,kWh", times, [1] * 11), in_kw=True)


LONG = """id,time,kwh,volts
a,2024-06-21 12:00,1,230
b,2024-06-21 12:00,8,231
a,2024-06-21 12:30,2,232
a,2024-06-21 13:00,3,230
b,2024-06-21 13:00,6,230
a,2024-06-21 13:30,1,230
"""


def test_each_meter_of_a_long_table_has_its_own_interval(read):
    keys = {"duration": 7200, "period": 1800, "in_kw": True, "value_column": "kwh"}
    found = read(LONG, names="ba", match="name", **keys).values
    assert found.tolist() == [[8, 8, 6, 6], [2, 4, 6, 2]]
    assert read(LONG, column="b", **keys).values.tolist() == [8, 8, 6, 6]
    with pytest.raises(cosim.InputError, match="has 2 meters; set `column` to one of a, b"):
        read(LONG, duplicates="mean", **keys)
    with pytest.raises(cosim.InputError, match="set `value_column` to one of kwh, volts"):
        read(LONG, column="a")


def test_meters_that_are_not_recognised_are_not_advised_to_be_averaged(read):
    text = "zaehler,time,p\n" + "".join(f"{m},12:{t}0,{m}\n" for t in range(6) for m in (1, 2))
    with pytest.raises(cosim.InputError, match="set meter_column") as refusal:
        read(text, column="p")
    assert "mean" not in str(refusal.value)
    assert read(text, meter_column="zaehler", column="2").values.tolist() == [2, 2, 2]


def test_meters_that_are_read_at_different_times_are_not_mixed(read):
    text = "meter,time,p\na,12:00,1\nb,12:01,2\na,12:30,1\nb,12:31,2\n"
    assert read(text, 1800, names="ab", match="name").values.tolist() == [[1, 1], [2, 2]]
    with pytest.raises(cosim.InputError, match="has 2 meters"):
        read(text, 1800)


def test_a_header_of_units_alone_is_no_part_of_the_title(read):
    found = read(table("Roof,\ns,kWh", (0, 900, 1800), form="{},{}"), in_kw=True)
    assert found.values == approx([0.8, 2.4, 1.6])


def test_each_meter_passes_the_repeated_hour_by_itself(read):
    clocks = ("00:30", "01:00", "01:30", "01:00", "01:30", "02:00")
    rows = [f"{m},2024-11-03 {t},{k / 10}\n" for m in "ab" for k, t in enumerate(clocks)]
    keys = {"names": "ab", "match": "name", "time_zone": "America/Denver"}
    found = read("meter,time,p\n" + "".join(rows), 10_800, 1800, **keys)
    assert found.values == approx(np.array([np.arange(6) / 10] * 2))


ODD_CELLS = [
    "",
    "NaN",
    " 7 ",
    "+1",
    "1e3",
    ".5",
    "1 234",
    "−2",
    "#N/A",
    "inf",
    "0x1",
    "1_0",
    "oops",
]
ODD_CELLS += ['"1,5"', '"1,234"', "1.234", '"1.234,5"', "1e999", "5{0}6{0}7", ' "3"']
ODD_LINES = ["", "{0}{0}", "# a remark{0}1{0}2", "9999", "9998{0}1{0}2{0}{0}"]


@pytest.mark.parametrize("seed", range(60))
def test_blocks_give_what_rows_give(tmp_path, monkeypatch, seed):
    """Against the reader of every other sheet, which takes a cell at a time."""
    rng, path = np.random.default_rng(seed), tmp_path / "p.csv"
    delimiter = ",;\t"[seed % 3]
    lines = [f"{k}{{0}}{rng.integers(99) / 4}{{0}}{k}" for k in range(80)]
    for k in rng.integers(20, 80, 2):
        lines[k] = f"{k}{{0}}{rng.choice(ODD_CELLS)}{{0}}1"
    lines.insert(rng.integers(20, 80), rng.choice(ODD_LINES))
    text = "\r\n".join(["s{0}a{0}b", *lines]).format(delimiter)
    path.write_bytes(text.encode("utf-16" if seed % 5 == 0 else "utf-8"))
    monkeypatch.setattr(files, "BLOCK_SIZE", 100)
    monkeypatch.setattr(text_tables, "HEAD_LINES", 10)

    def by_rows():
        sheet = Sheet.parse(path, read_text(path), lambda cells: cells[0] == "s")
        numbers = sheet.numbers([0, 1, 2])
        missing = [sheet.text(row, 1) in ("", "NaN", "#N/A") for row in sheet.rows]
        pairs = zip(sheet.rows, missing, strict=True)
        return [(row.line, np.nan if gone else numbers.at(row, 1)) for row, gone in pairs]

    def by_blocks():
        cells = files.ProfileFile(path).cells
        return list(zip(cells.lines, cells.numbers(1, [0, 1, 2]), strict=True))

    def outcome(reader):
        try:
            return [(int(line), str(float(value))) for line, value in reader()]
        except cosim.InputError as error:
            return re.split("could be|, or if it", str(error))[0]  # a profile has its own remedies

    assert outcome(by_blocks) == outcome(by_rows)


def frame():
    times = pd.date_range("2024-06-21 12:00", periods=4, freq="15min")
    return pd.DataFrame({"time": times, "Energy (kWh)": [1.0, 3, 2, 4]})


def test_a_workbook_with_dates_and_times_apart(tmp_path):
    path, data = tmp_path / "p.xlsx", frame()
    data.insert(0, "date", data["time"].dt.normalize())
    data["time"] = data["time"].dt.time
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["roof"]}).to_excel(book, sheet_name="Notes")
        data.to_excel(book, sheet_name="Data", index=False, startrow=2)
    profile = {"file": path, "in_kw": True}
    with pytest.raises(cosim.InputError, match="set `sheet` to one of Notes, Data"):
        sampled(profile, 3600, 900)
    assert sampled(profile | {"sheet": "data"}, 1800, 900, "12:30").values.tolist() == [8, 16]


def test_parquet_with_an_index_a_zone_and_categories(tmp_path):
    data = pd.concat([frame().assign(meter="a"), frame().assign(meter="b")])
    data["time"] = data["time"].dt.tz_localize("Europe/Madrid")
    data = data.astype({"meter": "category"}).set_index("time").rename_axis(None)
    data.to_parquet(tmp_path / "p.parquet")
    profile = {"file": tmp_path / "p.parquet", "in_kw": True, "column": "b"}
    found = sampled(profile | {"start": "2024-06-21T10:30Z"}, 1800, 900)
    assert found.values.tolist() == [8, 16]


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
def test_binary_files_travel_with_a_run_and_to_a_worker(tmp_path):
    paths = [tmp_path / "p.xlsx", tmp_path / "p.parquet"]
    frame().to_excel(paths[0], index=False)
    frame().to_parquet(paths[1])
    group = {"kva": 200, "kw": 100, "rule": "none"}
    groups = [
        group | {"buses": [bus], "profile": {"file": str(path), "in_kw": True}}
        for bus, path in zip(("13", "17"), paths, strict=True)
    ]
    source = scenario("sce47", *groups, duration=3600, grid={"period": 60})
    assert run(source, tmp_path / "a", report=False).summary["generated_kwh"] == approx(20)
    assert cosim.sweep(source, jobs=1)["generated_kwh"].tolist() == approx([20])
    for path in paths:
        path.unlink()
    shutil.move(tmp_path / "a", tmp_path / "b")
    assert {file.suffix for file in (tmp_path / "b").glob("profile-*")} == {".xlsx", ".parquet"}
    assert run(tmp_path / "b" / "scenario.toml").summary["generated_kwh"] == approx(20)

"""The habits of utilities' meter exports. Each is written from known powers, and read back."""

import numpy as np
import pandas as pd
import pytest

from cosim.profiles.time_series.units import split_unit
from feeders.errors import InputError
from tests.support.profiles import sampled

ZONE = "America/Denver"
STAMP = "{0:%Y-%m-%d %H:%M}"
approx = pytest.approx


def export(header, form, first="2024-06-21", hours=24, minutes=15, order=1):
    """The text and its kW. `form` takes the start, the end, the kWh and the start's clock's end."""
    step = pd.Timedelta(minutes=minutes)
    starts = pd.date_range(first, periods=hours * 60 // minutes, freq=step, tz=ZONE)
    kw = 1.0 + np.arange(len(starts)) * 7 % 11
    rows = [
        form.format(start, start + step, power * minutes / 60, start.tz_localize(None) + step)
        for start, power in zip(starts, kw, strict=True)
    ]
    return "\n".join([header, *rows[::order]]) + "\n", kw


@pytest.fixture
def read(tmp_path):
    def read(text, hours=24, minutes=15, **keys):
        (tmp_path / "p.csv").write_text(text, encoding="utf-8")
        profile = {"file": tmp_path / "p.csv", "in_kw": True, **keys}
        return sampled(profile, 3600 * hours, 60 * minutes, role="load", at=0.5)

    return read


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Date,End Time,kWh", "{0:%Y-%m-%d},{1:%H:%M},{2}"),
        ("Date,Time,kWh", "{0:%Y-%m-%d},{0:%H:%M}-{1:%H:%M},{2}"),
        ("Date,Time,kWh", "{0:%Y-%m-%d},{0:%H:%M} - {1:%H:%M},{2}"),
        ("Period,Usage (kWh)", STAMP + " to {1:%Y-%m-%d %H:%M},{2}"),
        ("time,Usage,Unit of Measure", STAMP + ",{2},KWH"),
        ("Zeit;Menge;Status;Einheit", STAMP + ";{2};W;kWh"),
        ("TYPE,DATE,START TIME,USAGE,UNITS,NOTES", "Electric,{0:%Y-%m-%d,%H:%M},{2},kWh,"),
        ("PRM;Debut;Pas\n123;21/06/2024;15\nHorodate;kWh", STAMP + ";{2}"),
    ],
)
def test_each_interval_keeps_its_power_and_its_place(read, header, form, order):
    text, kw = export(header, form, hours=48, order=order)
    assert read(text, 48, start="2024-06-21 00:00").values == approx(kw)


def test_a_span_is_told_from_a_utc_offset(read):
    for form in (STAMP + "-{1:%H:%M},{2}", STAMP + "-06:00,{2}"):
        text, kw = export("time,kWh", form, "2024-06-21 05:00", hours=1)
        assert read(text, 1, start="05:00", time_zone=ZONE).values == approx(kw)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("day", ["2024-03-10", "2024-11-03"])
@pytest.mark.parametrize(("header", "field"), [("Start", "0"), ("End", "1"), ("End", "3")])
def test_a_day_on_which_the_clocks_change(read, header, field, day, minutes, order):
    form = STAMP.replace("0", field) + ",{2}"
    text, kw = export(f"{header},kWh", form, day, 24, minutes, order)
    with pytest.raises(InputError, match="set time_zone"):
        read(text, 23, minutes)
    assert read(text, 24, minutes, time_zone=ZONE).values == approx(kw)


@pytest.mark.parametrize(
    "header",
    ["kWhDel", "consumptionKWH", "totalkwh", "kWh15", "Channel 1 kWh Usage", "1.8.0 kWh import"],
)
def test_kwh_is_found_among_other_words(header):
    assert split_unit(header)[1] == "kWh"


@pytest.mark.parametrize("header", ["timestampUTC", "DateTimeUtc", "UTCTime"])
def test_utc_is_found_in_a_joined_header(read, header):
    text, kw = export(f"{header},kWh", STAMP + ",{2}")
    assert read(text, 1, start="04:00", time_zone=ZONE, after_end="repeat").values == approx(
        kw[40:44]
    )


def test_unix_milliseconds(read):
    text = "timestamp,kWh\n1718985600000,1\n1718986500000,2\n1718987400000,0.5\n"
    assert read(text, 0.5, start="10:15", time_zone=ZONE).values == approx([8, 2])


@pytest.mark.parametrize(
    ("header", "tail", "advice"),
    [
        ("time,Consumption", "", "set unit"),
        ("UOM,kWh\ntime,Value", "", "set unit"),
        ("Interval Ending,kW", "", 'set stamps = "end"'),
        ("Time zone: UTC\ntime,kWh", "", "add (UTC)"),
        ("time,kWh,zone", ",UTC", "add (UTC)"),
        ("Time (MST),kWh", "", "write UTC-7"),
    ],
)
def test_a_hint_that_is_not_followed_is_named(read, header, tail, advice):
    text, _ = export(header, STAMP + ",{2}" + tail)
    assert advice in read(text, 1, time_zone=ZONE).said


def test_a_layout_that_is_not_read_is_told_why(read):
    with pytest.raises(InputError, match=r"line 2: .* MDT' is not a time"):
        read(export("time,kWh", STAMP + " MDT,{2}")[0])
    hours = ",".join(f"2024-06-21 {hour}:00" for hour in range(24))
    with pytest.raises(InputError, match="a row for each time"):
        read(f"Date,{hours}\n2024-06-21{',1' * 24}\n2024-06-22{',2' * 24}\n")


@pytest.mark.parametrize(
    ("header", "form"),
    [("DATE (MM/DD/YYYY),MST", "06/21/2019,{}:00,{}"), (",Year,DOY,MST", "0,2019,172,{}00,{},0,0")],
)
def test_a_column_of_midc_keeps_its_standard_time(tmp_path, header, form):
    name = "Global Horizontal [W/m^2]"
    rows = [form.format(hour, 900 * (hour == 12)) for hour in range(1, 24)]
    (tmp_path / "m.csv").write_text("\n".join([f"{header},{name}", *rows]))
    keys = {"file": tmp_path / "m.csv", "column": name, "time_zone": ZONE, "start": "10:00"}
    found = sampled(keys, 6 * 3600, 1800)
    # The raw file is read as weather, whose stamps end their hours.
    assert 10 + found.hours[found.values.argmax()] == (12.5 if "DOY" in header else 13)


def test_the_suggested_start_is_within_the_weather_file(tmp_path):
    rows = [f"01/05/2019,{hour}:00,{10 * hour}" for hour in range(1, 24)]
    header = "DATE (MM/DD/YYYY),MST,Global Horizontal [W/m^2]"
    (tmp_path / "m.csv").write_text("\n".join([header, *rows]))
    assert 'such as "2019-01-05 12:00"' in sampled({"file": tmp_path / "m.csv"}, 600, 60).said

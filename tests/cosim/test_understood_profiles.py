"""What a run takes from a profile's file, what it says of that, and who gets the power."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from tests.support.profiles import sampled
from tests.support.runs import run

CASES = Path(__file__).parents[1] / "cases" / "files"
DAY = 86_400
approx = pytest.approx


def case(name, **changes):
    path = CASES / (name if "/" in name else f"{name}/s.toml")
    return run(cosim.load_scenario(path, changes) if changes else path).summary


def with_loads(name, text, **keys):
    return case(name, **{"feeder.load_profile": {"csv": text, "in_kw": True, **keys}})


def hourly(values, header="kWh", freq="h"):
    stamps = pd.date_range("2024-06-21", periods=len(values), freq=freq)
    return f"stamp,{header}\n" + "".join(f"{t},{x}\n" for t, x in zip(stamps, values, strict=True))


@pytest.mark.parametrize(
    ("name", "key", "value", "within"),
    [
        ("short-times", "generated_kwh", 6.158, 5e-4),
        ("unit-in-type-column", "generated_kwh", 12, 1e-9),
        ("day-per-row-match", "generated_kwh", 40, 1e-9),
        ("decimal-comma-three-places", "generated_kwh", 2.25, 1e-9),
        ("unavailable-cell", "generated_kwh", 40, 1e-9),
        # The rest are OpenDSS's and pandapower's figures, to the digits given.
        ("bus-meter-multiplied", "head_max_kw", 6.02, 5e-3),
        ("order-shifts-past-dead-row", "head_max_kw", 403.4, 0.05),
        ("order-shifts-past-dead-row", "voltage_min_pu", 0.9900, 5e-5),
        ("zero-nominal", "head_max_kw", 402.5, 0.05),
        ("zero-nominal", "voltage_min_pu", 0.9930, 5e-5),
        ("load-kvar-profile", "head_max_kvar", 302.2, 0.05),
        ("load-kvar-profile", "voltage_min_pu", 0.9934, 5e-5),
    ],
)
def test_each_case_gives_its_figure(name, key, value, within):
    assert case(name)[key] == approx(value, abs=within)


def test_a_remark_after_a_tmy3_station_changes_nothing():
    power = run(CASES / "tmy3-extra-cell" / "s.toml").trace["p_kw"].sel(time=0)
    assert float(power.sum()) == approx(500)


def test_the_terminal_the_summary_and_the_report_say_what_was_taken(tmp_path):
    source = CASES / "unit-in-type-column" / "s.toml"
    said = CliRunner().invoke(app, ["run", str(source), "--out", str(tmp_path)]).output
    (read,) = json.loads((tmp_path / "summary.json").read_text())["profiles"]
    assert (read["key"], read["file"], read["units"]) == ("inverters[1].profile", "p.csv", ["kWh"])
    figures = [read[key] for key in ("interval_s", "span_s", "peak_kw", "kwh_per_day")]
    assert figures == approx([900, 7200, 12, 12 * 24])
    for text in (said, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "a peak of 12 kW, and 24 kWh in its 2 h, a rate of 288 kWh a day" in text
    assert "profiles" not in cosim.compare([tmp_path, run(source)]).index


@pytest.mark.parametrize("keys", [{}, {"stamps": "end"}, {"after_end": "repeat"}])
def test_the_figures_are_of_all_columns_together(keys):
    a, b = np.random.default_rng(0).uniform(100, 900, (2, 48)).round()
    text = hourly([f"{x},{y}" for x, y in zip(a, b, strict=True)], "a (W),b (W)")
    profile = {"csv": text, "match": "name", "in_kw": True, **keys}
    (read,) = sampled(profile, 3600, 3600, names="ab").read
    assert read.peak_kw == approx((a + b).max() / 1000)
    assert read.kwh_per_day == approx((a + b).sum() / 2000)


def test_meters_with_their_own_times_have_one_peak():
    text = "id,time,kW\na,0,1\na,100,1\na,200,3\nb,0,0\nb,150,5\nb,200,0\n"
    (read,) = sampled({"csv": text, "match": "name", "in_kw": True}, 200, 50, names="ab").read
    assert read.peak_kw == approx(2 + 5)


SUN = np.sin(np.pi * (np.arange(24) - 6) / 12).clip(0).round(3)


@pytest.mark.parametrize(
    ("values", "doubt"),
    [
        (SUN, ""),
        (1000 * SUN, "the peak of pv is up to 1,000 times"),
        (SUN / 1000, "the peak of pv is below 1%"),
        (np.roll(SUN, 8), "pv has power between 23:00 and 03:00"),
    ],
)
def test_what_is_implausible_is_named(values, doubt):
    said = sampled({"csv": hourly(values, "pv"), "in_kw": True}, 3600, 3600).said
    assert doubt in said
    assert bool(said) == bool(doubt)


def test_a_plant_without_power_is_named_and_can_follow_kw():
    assert (
        "no kW for it to multiply at pvsystem.roof" in case("zero-nominal/sun.toml")["warnings"][0]
    )
    summary = case("zero-nominal/sun.toml", **{"inverters.profile.in_kw": True})
    assert summary["generated_kwh"] == approx(0.5)


def test_a_total_that_starts_again_each_day():
    with pytest.raises(cosim.InputError, match="cumulative"):
        case("daily-reset-total")
    summary = case("daily-reset-total", **{"inverters.profile.cumulative": True})
    assert summary["generated_kwh"] == approx(40)
    assert summary["profiles"][0]["kwh_per_day"] == approx(40)


@pytest.mark.parametrize(
    ("totals", "kw"),
    [
        ([*range(24), *range(24), 0], [1] * 48),  # midnight shows 0
        ([0, *range(1, 25), *range(2, 50, 2)], [1] * 24 + [2] * 24),  # it shows the day's sum
        (([0] * 8 + [1, 2, 3, 4, 5] + [0] * 11) * 2 + [0], ([0] * 7 + [1] * 5 + [0] * 12) * 2),
    ],
)
def test_a_reset_loses_no_energy(totals, kw):
    profile = {"csv": hourly(totals), "in_kw": True}
    with pytest.raises(cosim.InputError, match="running total"):
        sampled(profile, 2 * DAY, 3600)
    assert sampled(profile | {"cumulative": True}, 2 * DAY, 3600).values == approx(kw)


DAILY = ([0] * 8 + list(range(4, 44, 4)) + [40] * 6) * 3
HOURLY_KW = ([0] * 7 + [4] * 10 + [0] * 7) * 2


@pytest.mark.parametrize(
    ("row", "value", "sign"), [(0, 0, -1), (44, 39.99, 1), (36, 0, 1)], ids=["down", "dip", "stray"]
)
def test_a_daily_total_that_is_not_quite_clean(row, value, sign):
    totals = [sign * x for x in (*DAILY[:row], value, *DAILY[row + 1 :])]
    profile = {"csv": hourly(totals), "in_kw": True, "max_gap": 7200, "scale": sign}
    with pytest.raises(cosim.InputError, match="running total"):
        sampled(profile, 2 * DAY, 3600)
    found = sampled(profile | {"cumulative": True}, 2 * DAY, 3600).values
    assert found == approx(HOURLY_KW, abs=0.011)


def test_a_total_with_few_readings_a_day_is_named():
    found = sampled({"csv": hourly([10, 20, 30, 40] * 5, freq="6h"), "in_kw": True}, DAY, 3600)
    assert "only rises within each day" in found.said


def test_rows_that_are_missing_at_a_reset_are_a_gap():
    totals = [*range(21), "", "", "", "", *range(1, 24), 0]
    profile = {"csv": hourly(totals), "in_kw": True, "cumulative": True, "max_gap": DAY}
    assert sampled(profile, 2 * DAY, 3600).values == approx([1] * 48)


def test_a_day_that_lacks_its_last_hour_is_not_filled_up():
    (read,) = with_loads("load-kvar-profile", hourly([*SUN[:22], 9]), cumulative=False)["profiles"]
    assert read["span_s"] == 23 * 3600
    assert read["kwh_per_day"] * 23 / 24 == approx(sum(SUN[:22]) + 9)


@pytest.mark.parametrize(
    ("header", "keys"), [("P (W),Q (kvar)", {"scale": 0.001}), ("P (Wh),Q", {})]
)
def test_kvar_in_another_unit_than_its_kw_is_not_guessed(header, keys):
    p, q = header.split(",")
    text = f"time,{header}\n12:00,400000,300\n13:00,400000,300\n"
    with pytest.raises(cosim.InputError, match="may not be in the unit"):
        with_loads("load-kvar-profile", text, column=p, kvar_column=q, **keys)


def test_kvar_is_no_loads_kw_and_too_much_of_it_is_named():
    text = "time,Q1 (kvar),P1 (kW)\n12:00,9000,400\n13:00,9000,400\n"
    assert with_loads("load-kvar-profile", text, match="order")["profiles"][0]["peak_kw"] == 400
    summary = with_loads("load-kvar-profile", text, column="P1 (kW)", kvar_column="Q1 (kvar)")
    assert any("the peak of Q1 (kvar)" in each for each in summary["warnings"])


def test_a_day_of_interval_energy_is_no_total():
    assert sampled({"csv": hourly(SUN), "in_kw": True}, DAY, 3600).values == approx(SUN)


def test_a_meter_is_shared_by_nominal_power(tmp_path):
    """The same as loads that the model itself sets to those shares."""
    source = CASES / "bus-meter-multiplied"
    model = (source / "model.dss").read_text()

    def voltages(a, b, profile):
        (tmp_path / "m.dss").write_text(model.replace("kw=2", a, 1).replace("kw=2", b, 1))
        feeder = {"source": str(tmp_path / "m.dss"), "load_profile": profile}
        scenario = {"feeder": feeder, "run": {"duration": 1}, "record": {"nodes": "all"}}
        return run(scenario).trace["voltage"].to_numpy()

    meter = {"csv": "time,home\n0,8\n1,8\n", "in_kw": True}
    shared, whole = voltages("kw=6", "kW=2", None), voltages("kw=8", "kw=8", None)
    assert voltages("kw=3", "kw=1", meter | {"match": "name"}) == approx(shared, abs=1e-7)
    assert voltages("kw=3", "kw=1", meter | {"shared": True}) == approx(shared, abs=1e-7)
    assert voltages("kw=3", "kw=1", meter) == approx(whole, abs=1e-7)


@pytest.mark.parametrize(
    ("header", "cells", "keys"),
    [
        ("shop_q_mvar,shop_p_mw", "0.3,0.4", {"match": "name"}),
        ("x (kvarh),x (kWh)", "300,400", {"match": "order"}),
        ("shop,shop (kvar)", "400000,300", {"match": "name", "unit": "W"}),
        ("P,Q", "400,300", {"column": "P", "kvar_column": "Q"}),
        (
            "id,kWh,varh",
            "shop,400,300000",
            {"match": "name", "value_column": "kWh", "kvar_column": "varh"},
        ),
    ],
)
def test_kvar_in_each_layout(header, cells, keys):
    summary = with_loads(
        "load-kvar-profile", f"time,{header}\n12:00,{cells}\n13:00,{cells}\n", **keys
    )
    assert (summary["head_max_kw"], summary["head_max_kvar"]) == approx((402.5, 302.2), abs=0.05)
    assert summary["profiles"][0]["peak_kvar"] == approx(300)


def test_kvar_that_is_not_followed_is_named():
    summary = with_loads("load-kvar-profile", "time,kW,kvar\n12:00,4,3\n13:00,4,3\n", column="kW")
    assert "set kvar_column to follow kvar" in " ".join(summary["warnings"])


def test_columns_for_only_the_rows_in_service_and_a_stored_copy(tmp_path):
    text = "time,a,b\n12:00,100,300\n13:00,100,300\n"
    summary = with_loads("order-shifts-past-dead-row", text, match="order")
    assert summary["head_max_kw"] == approx(403.4, abs=0.05)
    shutil.copytree(CASES / "order-shifts-past-dead-row", tmp_path / "in")
    run(tmp_path / "in" / "s.toml", tmp_path / "out")
    assert run(tmp_path / "out" / "scenario.toml").summary["head_max_kw"] == approx(403.4, abs=0.05)


def test_days_in_rows_with_meters_and_totals():
    text = "meter,date,06:00,12:00,18:00,24:00,Total\n"
    text += "a,2024-06-21,6,12,18,6,42\nb,2024-06-21,12,6,6,6,30\n"
    found = sampled(
        {"csv": text, "match": "name", "in_kw": True, "unit": "kWh"}, DAY, 21_600, names="ab"
    )
    assert found.values == approx(np.array([[1, 2, 3, 1], [2, 1, 1, 1]]))
    assert "not used: Total" in found.said


@pytest.mark.parametrize(
    ("text", "key", "answer", "value"),
    [
        ("time\tpv\n0\t2,125\n", "decimal_mark", ",", 2.125),
        ("time\tpv\n0\t2,125\n", "decimal_mark", ".", 2125),
        ("time;pv\n0;2.125\n", "decimal_mark", ",", 2125),
        ("time,pv\n-1,1\n0,Bad\n1,3\n", "missing", ["bad"], 2),
    ],
)
def test_the_key_that_is_asked_for_settles_it(text, key, answer, value):
    profile = {"csv": text, "after_end": "hold", "start": 0}
    with pytest.raises(cosim.InputError, match=key):
        sampled(profile, 1, 1)
    assert sampled(profile | {key: answer}, 1, 1).values == approx([value])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time,P (W)\n0,500\n60,1000\n", {"in_kw": True, "scale": 0.002}),
        ("hhmm,pv\n0000,1\n0001,2\n", {"step": 60, "column": 2}),
        ("Year,DOY,MST,pv\n2024,1,0,1\n2024,1,1,2\n", {"step": 60, "column": "pv"}),
        ("time,DOY,pv\n0,173,1\n30,173,1.5\n3600,173,61\n", {"column": "pv"}),
        ("Year,Month,Day,Hour,pv\n2024,6,21,0,1\n2024,6,21,1,61\n", {"column": 4}),
        ("time,a,site\n0,1,x\n60,2,x\n", {"match": "name"}),
        ("time,pv,site\n0,1,x\n60,2,y\n120,1,x\n180,1,y\n", {"column": "pv"}),
    ],
)
def test_what_the_first_release_read_is_read_alike(text, keys):
    assert sampled({"csv": text, "after_end": "hold", **keys}, 61, 60).values == approx([1, 2])


TMY3 = "1,A,CO,-7,40,-105,9\nDate (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2)\n"
ODD_FILES = {
    "json": (
        lambda: json.dumps([{"time": k, "a": 0.5} for k in range(40_000)]),
        "is JSON.*Parquet",
    ),
    "one row": (lambda: "0.5," * 200_000, "200,001 cells"),
    "ragged": (lambda: "t" + ",a" * 9000 + "\n" + "1\n" * 200_000, "rows of 9,001 cells"),
    "digits": (lambda: "t,a\n0,1\n1," + "1" * 130_000 + "x\n", "line 3: .* is not a number"),
    "letters": (lambda: "t,a\n12:00,1\n" + "T" * 100_000 + "12:05,1\n", "T…' is not a time"),
    "brackets": (lambda: "t a\n0 1\n1 2\n2 3\n3 4" + " (" * 100_000, "cells"),
    "header": (lambda: "Source," + "Latitude,Time Zone" * 900, "holds no numbers"),
    "vast time": (lambda: "t pv\n1e308 1\n60 2\n", "line 2: t: 1e\\+308 is too large"),
    "far date": (lambda: TMY3 + "06/21/9999,01:00,0\n06/21/9999,02:00,0\n", "line 3: has no date"),
}


@pytest.mark.parametrize("name", ODD_FILES)
def test_odd_files_are_refused_in_few_words(name):
    make, fault = ODD_FILES[name]
    with pytest.raises(cosim.InputError, match=fault) as refusal:
        sampled({"csv": make()}, 60, 60)
    assert len(str(refusal.value)) < 600


def test_parquet_that_unpacks_to_far_more_is_refused(tmp_path):
    pd.DataFrame({"pv": np.ones(8_000_000, np.int8)}).to_parquet(tmp_path / "p.parquet")
    with pytest.raises(cosim.InputError, match="8,000,000 rows"):
        sampled({"file": tmp_path / "p.parquet", "step": 1}, 60, 60)


def test_tmy3_with_only_global_light_can_be_tilted():
    text = TMY3 + "".join(f"06/21/2024,{h:02}:00,500\n" for h in range(1, 25))
    level = sampled({"csv": text, "tilt": 0, "azimuth": 180}, 60, 60, "12:00")
    assert level.values == approx([0.5], rel=0.01)

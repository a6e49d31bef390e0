"""Faults that a planner met, each with its right result. Figures in comments are OpenDSS's."""

import itertools
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from tests.support.pages import body_of, sections_of

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
CASES = Path(__file__).parents[1] / "cases" / "planning"


def said(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def command(verb, name, out, *more):
    jobs = ["--jobs", 1] * (verb != "run")
    return said(verb, CASES / name / "s.toml", "--out", out, *jobs, *more)


def hosted(name, out, *more):
    return command("hosting", name, out, *more), pd.read_csv(out / "hosting.csv").iloc[0]


def criteria(out):
    return {row["name"]: row for row in cosim.load_result(out).summary["criteria"]}


def test_hosting_names_the_default_rule_and_saves_its_scenario(tmp_path):
    text, row = hosted("hosting-default-rule", tmp_path)
    assert 'candidate has no rule, and the default "pgd"' in text and row["limit"] == "up_to"
    assert any(
        topic == "Control (default)" and '"pgd"' in words
        for topic, words in sections_of(tmp_path)["Assumptions"].rows
    )
    table = cosim.hosting(tmp_path / "scenario.toml", changes={"inverters.rule": "none"}, jobs=1)
    assert table["kw"][0] == pytest.approx(2425, rel=0.003)


def test_hosting_says_that_its_span_misses_the_sun(tmp_path):
    text, _ = hosted("hosting-short-profile", tmp_path / "short")
    assert "misses the peak of the sun's profile, and reaches only 21%" in text
    assert "reaches only 21%" in body_of(tmp_path / "short")
    text, row = hosted("hosting-short-profile", tmp_path / "day", "--set", "run.duration=36000")
    assert "misses" not in text and row["kw"] == pytest.approx(2425, rel=0.003)


def test_the_models_pv_is_said_to_shine_at_night(tmp_path):
    text = command("run", "existing-pv-shines-at-night", tmp_path)
    assert "pvsystem.old: the model's own PV ignores its shape, and stays at 2,000 kW" in text
    case = cosim.load_scenario(CASES / "existing-pv-shines-at-night" / "s.toml").model_dump()
    old = {"buses": "pvsystems", "rule": "model", "profile": {"shape": "daily"}}
    summary = cosim.run(case | {"inverters": [*case["inverters"], old]}).summary
    assert summary["head_max_kw"] == pytest.approx(201, abs=1)
    assert not any("own PV" in warning for warning in summary["warnings"])


def test_reverse_flow_is_seen_at_the_head_and_at_the_regulator(tmp_path):
    text, rows = command("run", "reverse-flow-unseen", tmp_path), criteria(tmp_path)
    assert "1,477 kW flows back through the feeder's head, breaker" in text
    assert "1,779 kW flows back through regulator reg" in text
    places = ("into the source", "at the head, breaker", "at regulator reg")
    found = [rows[f"Reverse flow {place}"]["result"] for place in places]
    assert found == pytest.approx([0, 1477, 1779], abs=1)


def test_the_step_of_a_trip_stands_beside_its_limit(tmp_path):
    text = command("run", "trip-step-not-reported", tmp_path / "a")
    command("run", "trip-step-not-reported", tmp_path / "b", "--set", "inverters.kw=1000")
    compared = said("compare", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "both.html")
    rows = [*text.splitlines(), *compared.splitlines()]
    rows += [
        " ".join(x)
        for page in ("a", "both.html")
        for x in sections_of(tmp_path / page)["Criteria"].rows
    ]
    assert sum("≤ 3%" in row and "2.485%" in row for row in rows) == 4
    unlimited = cosim.load_scenario(CASES / "trip-step-not-reported" / "s.toml", {"limits": {}})
    assert cosim.run(unlimited).summary["voltage_change_max_percent"] == pytest.approx(
        2.485, abs=1e-3
    )


def test_worse_curves_are_not_handed_over(tmp_path):
    text = command("tune", "tune-exports-worse-curves", tmp_path, "--per-group")
    assert "76% worse than no control" in text and "The present settings are kept." in text
    (curve,) = pd.read_csv(tmp_path / "curves.csv").filter(regex="v._pu").drop_duplicates().values
    assert curve.tolist() == [0.92, 0.98, 1.02, 1.08]
    assert cosim.load_scenario(tmp_path / "scenario.toml").inverters[0].volt_var is None
    assert "best dispatch" not in set(pd.read_csv(tmp_path / "comparison.csv")["settings"])


def test_a_higher_base_never_hosts_more(tmp_path):
    text, row = hosted("hosting-cliff-at-the-limit", tmp_path)
    assert "almost no room" in text and row["kw"] == pytest.approx(12.2, abs=0.1)
    path, levels = (
        CASES / "hosting-cliff-at-the-limit" / "s.toml",
        (1.0499, 1.05, 1.05005, 1.0503, 1.06),
    )
    rows = [cosim.hosting(path, changes={"feeder.source_pu": x}, jobs=1).iloc[0] for x in levels]
    sizes = [row["kw"] for row in rows]
    assert all(a >= b - 0.005 for a, b in itertools.pairwise(sizes)) and sizes[3] < 0.02
    assert rows[3]["tolerant_kw"] == pytest.approx(81.8, abs=0.2) and "without" in rows[3]["remark"]


def test_hosting_allows_the_time_that_a_run_allows(tmp_path):
    text, row = hosted("hosting-ignores-duration", tmp_path)
    assert row["kw"] == pytest.approx(2 * 2425, rel=0.003) and "does not apply" not in text


def test_hosting_allows_for_the_taps_at_which_the_feeder_may_rest(tmp_path):
    text, row = hosted("hosting-depends-on-starting-taps", tmp_path / "own")
    assert [row["kw"], row["own_taps_kw"]] == pytest.approx([1761, 3471], rel=0.003)
    assert row["taps"] == "reg at 6" and "reg at 6" in text and "other taps" in row["remark"]
    high = ("--set", "events=[{at=0,tap={reg=6}}]")
    _, other = hosted("hosting-depends-on-starting-taps", tmp_path / "high", *high)
    assert other["kw"] == pytest.approx(row["kw"], rel=0.003) and pd.isna(other["remark"])


def test_a_voltage_within_the_tolerance_is_said_to_be(tmp_path):
    text = command("run", "passes-but-outside", tmp_path)
    assert "Passes" in text and "200 s of 200 s, but by less than the limits' tolerance" in text
    row = criteria(tmp_path)["Highest voltage"]
    assert row["passed"] and row["result"] == pytest.approx(1.05003, abs=5e-6)
    assert -row["tolerance"] < row["margin"] < 0


def test_verify_says_that_nothing_moved():
    assert "Nothing moved in either program" in said("verify", CASES / "verify-flat-day" / "m.dss")


def test_a_customers_voltage_stands_beside_the_networks(tmp_path):
    text, rows = command("run", "source-is-lowest-voltage", tmp_path), criteria(tmp_path)
    assert rows["Lowest voltage"]["result"] == pytest.approx(0.9699, abs=1e-4)
    assert rows["Lowest voltage at a customer"]["result"] == pytest.approx(1.0010, abs=1e-4)
    assert rows["Lowest voltage at a customer"]["place"].startswith("b.") and "1.0010 pu" in text


def test_a_second_system_on_a_home_is_named(tmp_path):
    text = command("run", "second-system-on-a-home", tmp_path)
    assert (
        "1 of its 2 customers already has a PV system in the model, and will have two: a.1" in text
    )

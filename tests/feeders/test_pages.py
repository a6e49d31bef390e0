"""The feeder pages: their examples work, and they name every key."""

import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from feeders import converters, settings
from feeders.fields import Table
from feeders.io import schema
from tests.support.opendss import flow
from tests.support.runs import run, scenario

PAGE = (Path(__file__).parents[2] / "docs/reference/feeders.md").read_text(encoding="utf-8")
TOML, CSV = (re.findall(rf"```{kind}\n(.*?)```", PAGE, re.DOTALL) for kind in ("toml", "csv"))


def test_every_key_of_the_format_is_described():
    quoted = set(re.findall(r"`(\w+)`", PAGE))
    keys = {
        field.alias or name
        for table in (*vars(schema).values(), *vars(settings).values(), *vars(converters).values())
        if isinstance(table, type) and Table in table.__mro__
        for name, field in table.model_fields.items()
    }
    assert {"set_volts", "from", "split_phase"} <= keys
    assert not keys - quoted


def test_the_example_regulator_control_raises_the_taps(saved):
    text = TOML[0].replace("taps = [4, 3, 4]", TOML[1].strip().replace("= 20", "= 60"))
    result = run(scenario(saved(text), model="ac", duration=60, regulators="auto"))
    head = result.trace["voltage"].sel(node="head.1")
    assert head[0] == pytest.approx(1, abs=1e-5)
    assert head[-1] * 7200 / 60 > 121


def test_the_example_tables_solve_and_convert(tmp_path):
    folder, converted = tmp_path / "tables", tmp_path / "feeder.toml"
    folder.mkdir()
    for name, text in zip(("bases", "lines", "loads"), CSV, strict=False):
        (folder / f"{name}.csv").write_text(text)
    ours, said = flow(folder)
    drop = (0.5 * 1500 + 1.25 * 500 + 1.5 * 300 + 0.75 * 100) / (1000 * 12.47**2)
    assert ours["3.1"] == pytest.approx(1 - drop, abs=3e-4)
    assert not said
    assert CliRunner().invoke(app, ["convert", str(folder), "--out", str(converted)]).exit_code == 0
    assert cosim.flow(converted)["voltage_pu"].equals(ours)


def test_the_example_inverter_list_runs(tmp_path):
    (tmp_path / "roofs.csv").write_text(CSV[3])
    trace = run(scenario("ieee123", {"buses": str(tmp_path / "roofs.csv")})).trace
    assert set(trace["inverter"].values) == {"76.1", "76.2", "76.3", "32.3"}

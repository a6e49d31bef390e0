import json

import pandas as pd
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from cosim.replay.runner import EXPERIMENTS
from cosim.scenario.files import examples


def test_replay_all_writes_every_figure_and_claim(tmp_path):
    command = ["replay", "all", "--out", str(tmp_path)]
    assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0
    claims = json.loads((tmp_path / "claims.json").read_text())
    assert {claim["experiment"] for claim in claims} == set(EXPERIMENTS) <= set(examples())
    assert len(EXPERIMENTS) == 7
    for claim in claims:
        assert claim["ours"] is not None
        assert claim["holds"] or claim["cause"] not in (None, "not known")
    assert all(c["holds"] for c in claims if c["experiment"] in ("coupling", "droop"))
    for name in EXPERIMENTS:
        tables = list((tmp_path / name).glob("*.csv"))
        assert tables
        for table in tables:
            assert len(pd.read_csv(table)) > 10
            assert table.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
            assert table.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    assert CliRunner().invoke(app, command).exit_code == 2


def test_the_multiphase_example_steps_at_the_papers_bound():
    example = cosim.load_scenario("multiphase")
    analysis = cosim.analyze({"feeder": example.feeder.model_dump()})
    bound = analysis["bounds"]["multiphase_constrained"] * analysis["lambda_max"]
    assert example.inverters[0].step == pytest.approx(bound, rel=1e-4)

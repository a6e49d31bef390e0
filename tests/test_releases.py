"""Programs that were written for earlier releases, and the folders that those releases stored.

Each of `releases/*` has a program, its inputs, and under `stored` what that release made of them,
without the reports. Add one for each release; never edit one.
"""

import contextlib
import json
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import cosim

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
RELEASES = Path(__file__).with_name("releases")
WITHIN = 1e-6
NOT_VALUES = {"versions", "input_hashes", "warnings", "reason", "sentence", "findings", "folder"}
STUDY = "inputs/study.toml"
RESUMING = {
    ("bee8275", "sweep"): lambda **more: cosim.sweep(
        STUDY, {"inverters.plant.delay": [0, 2]}, out="sweep", traces=True, jobs=1, **more
    ),
    ("8998e1b", "sweep"): lambda **more: cosim.sweep(
        STUDY, {"feeder.load_scale": [0.2, 1]}, out="sweep", jobs=1, **more
    ),
    ("8998e1b", "hosting"): lambda **more: cosim.hosting(STUDY, "hosting", jobs=1, **more),
    ("8998e1b", "tuning"): lambda **more: cosim.tune(STUDY, "tuning", jobs=1, **more),
}


def assert_same_values(old, new, place=""):
    """Whatever the old one has. Sentences may be reworded."""
    if isinstance(old, dict):
        for key in old.keys() - NOT_VALUES:
            assert_same_values(old[key], new[key], f"{place}.{key}")
    elif isinstance(old, list):
        assert len(old) == len(new), place
        for k, pair in enumerate(zip(old, new, strict=True)):
            assert_same_values(*pair, f"{place}[{k}]")
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=WITHIN, abs=WITHIN, nan_ok=True), place
    else:
        assert new == old, place


def assert_same_table(old, new):
    columns = [name for name in old if name not in NOT_VALUES]
    assert_same_values(*(x[columns].to_dict("list") for x in (old, new)))


def assert_same_run(old, new):
    old, new = cosim.load_result(old), cosim.load_result(new)
    assert_same_values(old.summary, new.summary)
    if "findings" in old.summary:
        assert_same_values(old.summary["findings"], new.summary["findings"])
    xr.testing.assert_allclose(old.trace, new.trace, rtol=WITHIN, atol=WITHIN)
    for name in ("events", "actions", "inverters", "devices", "branches", "links"):
        assert_same_table(getattr(old, name), getattr(new, name))


def assert_same_folder(old, new):
    for summary in old.rglob("summary.json"):
        assert_same_run(summary.parent, new / summary.parent.relative_to(old))
    for name in ("runs.csv", "hosting.csv", "comparison.csv", "curves.csv"):
        if (old / name).exists():
            assert_same_table(pd.read_csv(old / name), pd.read_csv(new / name))


@pytest.mark.parametrize("release", sorted(path.name for path in RELEASES.glob("*/")))
def test_a_releases_program_gives_what_it_gave(release, tmp_path):
    stored = RELEASES / release / "stored"
    shutil.copytree(RELEASES / release / "inputs", tmp_path / "inputs")
    with contextlib.chdir(tmp_path):
        runpy.run_path(str(RELEASES / release / "program.py"))
    assert_same_values(*(json.loads((x / "figures.json").read_text()) for x in (stored, tmp_path)))
    for folder in filter(Path.is_dir, stored.iterdir()):
        assert_same_folder(folder, tmp_path / folder.name)


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    shutil.copytree(RELEASES / release / "stored", tmp_path, dirs_exist_ok=True)
    shutil.copytree(RELEASES / release / "inputs", tmp_path / "inputs")
    monkeypatch.chdir(tmp_path)
    return RELEASES / release / "stored"


@pytest.mark.parametrize(("release", "name"), RESUMING)
def test_a_releases_study_resumes_and_says_whose_runs_it_keeps(release, name, stored, monkeypatch):
    def nothing_is_missing(waiting, *_):
        assert not waiting
        yield from ()

    monkeypatch.setattr("cosim.studies.driver.study.outcomes", nothing_is_missing)
    Path(name, "report.html").write_text("perhaps edited")
    with pytest.warns(cosim.CosimWarning, match=r"release 0\.1\.0 made \d+ of its finished runs"):
        RESUMING[release, name]()
    assert_same_folder(stored / name, Path(name))
    assert Path(name, "from-0.1.0", "report.html").read_text() == "perhaps edited"
    if name == "sweep":
        assert set(pd.read_csv("sweep/runs.csv")["release"]) == {"0.1.0"}


@pytest.mark.parametrize("release", ["8998e1b"])
def test_a_releases_spans_are_run_again(stored):
    with pytest.warns(cosim.CosimWarning, match=r"release 0\.1\.0 made its spans"):
        cosim.run("inputs/long.toml", "spans", report=False, jobs=1)
    assert_same_run(stored / "long", "spans")
    assert not [*Path("spans").glob("span*"), *Path("spans").glob("runs")]


@pytest.mark.parametrize("release", ["bee8275", "8998e1b"])
def test_force_clears_a_releases_folders_of_all_but_the_users_files(stored):
    for folder in (path.name for path in stored.iterdir() if path.is_dir()):
        mine = [*(x / "my_notes.csv" for x in Path(folder).glob("runs/*"))]
        for path in (*mine, Path(folder, "profile-2024.csv")):
            path.write_text("mine")
        cosim.run(
            {"feeder": {"source": "ieee13"}, "run": {"duration": 0}},
            folder,
            force=True,
            report=False,
        )
        left = {path.name for path in Path(folder).iterdir()}
        ours = {"summary.json", "scenario.toml", "trace.nc", ".cosim-files.jsonl"}
        ours |= {f"{x}.csv" for x in ("events", "actions", "inverters", "devices", "branches")}
        assert left == {*ours, "profile-2024.csv", *["runs"] * bool(mine)}
        assert sorted(Path(folder).glob("runs/*/*")) == sorted(mine)


def test_this_release_has_a_version_of_its_own():
    summaries = (json.loads(path.read_text()) for path in RELEASES.rglob("summary.json"))
    earlier = {summary["versions"]["inverter-cosim"] for summary in summaries}
    assert earlier and cosim.__version__ not in earlier

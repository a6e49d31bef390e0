"""A folder has one owner: no command loses a user's file, or mixes two results.

COSIM_KILLS=20 kills each command at that many moments.
"""

import os
import shlex
import shutil
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from cosim.recording.folders import output_folder, trace
from cosim.recording.folders.open_files import FileInUse
from cosim.recording.folders.output_folder import LIST, owned
from tests.support.runs import scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
CASES = Path(__file__).parents[1] / "cases" / "stress"
LONG = "--set run.engine=compiled --set run.duration=9000 --set record.every=500"
LONG += " --set inverters.profile.after_end=repeat"
COMMANDS = {
    "run": "run s.toml --out out",
    "spans": f"run s.toml --out out --jobs 1 --no-report {LONG}",
    "sweep": "sweep s.toml --out out --seeds 2 --traces --jobs 1",
    "hosting": "hosting s.toml --out out --jobs 1 --set inverters.rule=none",
    "tune": "tune s.toml --out out --jobs 1 --per-group",
    "export": "export a --csv out",
    "replay": "replay linear-vs-ac --out out",
    "compare": "compare a b --out out/page.html",
    "flow": "flow ieee13 --csv out/flow.csv",
    "convert": "convert ieee13 --out out/copy.toml",
    "init": "init droop --out out/droop.toml",
}
RESUME = ("spans", "sweep", "hosting", "tune")
USERS = ("notes.txt", "profile-2024.csv", "settings/mine.csv", "runs/0123456789abcdef/mine.txt")
SLOW = () if "COSIM_KILLS" in os.environ else ("replay", "tune")


def cli(line):
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)


def contents(folder="out"):
    """Pictures and pages have a date or an id in them, so only their presence is compared."""
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != LIST)
    return {
        path.relative_to(folder).as_posix(): path.suffix in (".pdf", ".html", ".nc")
        or path.read_bytes()
        for path in files
    }


def add_users_files():
    for name in USERS:
        Path("out", name).parent.mkdir(parents=True, exist_ok=True)
        Path("out", name).write_text("mine")
    return dict.fromkeys(USERS, b"mine")


@pytest.fixture
def case(tmp_path, monkeypatch):
    """Goes into a copy of that case."""

    def enter(name):
        monkeypatch.chdir(shutil.copytree(CASES / name, tmp_path / name))

    return enter


@pytest.fixture
def study(case):
    case("stale-settings")
    for name in "ab":
        cosim.run("s.toml", name, report=False)


@contextmanager
def watched(monkeypatch, at_step):
    """Calls `at_step` before each change that a command makes on the disk."""
    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "open"):
            real = getattr(Path, name)

            def changing(path, *given, real=real, name=name, **more):
                is_change = name != "open" or (given and given[0][0] in "wa")
                if is_change and "out" in path.parts[:1]:
                    at_step()
                return real(path, *given, **more)

            patch.setattr(Path, name, changing)
        yield


def killed_at(step, line, monkeypatch):
    """In a copy of this process, which ends with no chance to tidy up."""
    if not (child := os.fork()):
        left = iter(range(step, -1, -1))
        try:
            with watched(monkeypatch, lambda: next(left) or os._exit(9)):
                cli(line)
        finally:
            os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it kills a fork")
@pytest.mark.parametrize("name", [name for name in COMMANDS if name not in SLOW])
def test_a_command_that_is_killed_or_given_twice_loses_and_mixes_nothing(name, study, monkeypatch):
    line, steps, rivals = COMMANDS[name], [], []

    def take_step():
        steps.append(None)
        if len(steps) == 2:  # the same command again, while this one is at work
            rival = threading.Thread(target=lambda: rivals.append(refusal(line)))
            rival.start()
            rival.join()

    with watched(monkeypatch, take_step):
        assert cli(line).exit_code == 0
    assert "another command is writing here" in rivals[0]
    expected = contents()
    expected |= add_users_files()
    assert cli(f"{line} --force").exit_code == 0
    assert contents() == expected

    count = int(os.environ.get("COSIM_KILLS", 1))
    for step in np.random.default_rng(0).permutation(len(steps))[:count].tolist():
        assert killed_at(step, f"{line} --force", monkeypatch)
        assert all(Path("out", each).read_text() == "mine" for each in USERS)
        if name not in RESUME or cli(line).exit_code:  # a kill while it cleared needs --force
            assert cli(f"{line} --force").exit_code == 0
        assert contents() == expected


def refusal(line):
    """Without the runner, whose streams the other thread has."""
    with pytest.MonkeyPatch.context() as patch:
        said = []
        patch.setattr("cosim.cli.application.print", lambda *x, **_: said.extend(x), raising=False)
        assert app(shlex.split(f"{line} --force"), standalone_mode=False) == 2
    return " ".join(said)


def test_force_removes_no_file_that_no_run_wrote(case):
    case("force-deletes-other-files")
    for name in ("finished.jsonl", "spans.json", "links.csv"):
        Path(name).write_text("mine\n")
    before = contents(".")
    for _ in range(2):
        assert cli("run s.toml --out . --force --no-report").exit_code == 0
        assert before.items() <= contents(".").items()


@pytest.mark.parametrize("force", ["", "--force"])
def test_tuning_never_replaces_its_input(case, force):
    case("input-overwritten")
    before, refused = contents("."), cli(f"tune scenario.toml --jobs 1 --out . {force}")
    assert (refused.exit_code, contents(".")) == (2, before)
    assert "this input would be overwritten" in refused.stderr


def test_force_discards_a_whole_design_but_not_what_the_user_made_of_it(case, monkeypatch):
    monkeypatch.setattr("cosim.studies.tuning.tune.RESPONSE_TIMES_S", (10.0,))
    case("stale-settings")
    tune = "tune s.toml --jobs 1 --out out --per-group"
    cli(tune)
    assert Path("out/settings/inverter-611.3.csv").exists()
    with Path("out/scenario.toml").open("a") as file:
        file.write("# mine\n")
    before, refused = contents(), cli(tune)
    assert (refused.exit_code, contents()) == (2, before)
    assert "scenario.toml has been edited" in refused.stderr

    cli(f"{tune} --force --set 'inverters.buses=[\"652.1\"]'")
    assert [path.name for path in Path("out/settings").glob("inv*")] == ["inverter-652.1.csv"]
    Path("out/curves.csv").write_text("mine")
    done = cli("hosting out/scenario.toml --jobs 1 --out out --force")
    kept = {"scenario.toml", "profile-1.csv", "curves.csv"}
    assert contents().keys() == {"finished.jsonl", "hosting.csv", "report.html", *kept}
    assert all(name in done.stderr for name in kept)


def test_a_study_does_not_resume_over_a_runs_report(case):
    case("stale-settings")
    cli("run s.toml --out out")
    Path("out/finished.jsonl").write_text('{"format": 1}\n')
    for _ in ("with its list", "as an earlier release left it"):
        before = contents()
        assert (cli(COMMANDS["hosting"]).exit_code, contents()) == (2, before)
        Path("out", LIST).unlink(missing_ok=True)


def test_a_second_sweep_is_refused_while_the_first_works(case):
    case("two-sweeps-one-folder")
    with owned("out", "sweep", False):
        refused = cli("sweep s.toml --seeds 2 --jobs 1 --out out")
    assert (refused.exit_code, contents()) == (2, {})


def test_a_file_that_is_edited_during_a_run_is_kept_and_so_is_the_run(study):
    simulation = cosim.Simulation("s.toml")
    simulation.at(5, lambda _: Path("out/scenario.toml").write_text("mine"))
    with pytest.warns(cosim.CosimWarning, match="edited meanwhile"):
        simulation.run("out", report=False)
    assert Path("out/scenario-edited-1.toml").read_text() == "mine"
    assert cosim.load_result("out").summary["end_s"] == 60


def test_a_sweep_does_not_take_another_run_for_one_of_its_own(study):
    (folder,) = cosim.sweep("s.toml", out="out", traces=True, jobs=1)["folder"]
    cosim.run("overvoltage", Path("out", folder), force=True, report=False)
    cosim.sweep("s.toml", out="out", traces=True, jobs=1)
    assert cosim.load_result(Path("out", folder)).summary["end_s"] == 60


def test_an_unfinished_runs_trace_is_not_mistaken_for_the_next_ones(study):
    file = FileInUse(Path("a/trace.nc"), is_growing=True)
    with file.path.open("ab") as growing:
        growing.write(b"more")
    assert file.path.exists()
    with owned("a", "export", True) as folder:
        folder.claim([])
    with pytest.raises(cosim.InputError, match="open it anew"):
        file.path.exists()


def test_a_list_cannot_name_a_file_outside_its_folder(study):
    entry = '{"file": "%s", "by": "run", "sha256": "streamed"}\n'
    with Path("a", LIST).open("a") as file:
        file.writelines([entry % "../b/trace.nc", entry % Path("b/events.csv").resolve(), "[1"])
    cosim.run("s.toml", "a", force=True, report=False)
    assert cosim.load_result("b").verdict


def test_a_newer_list_is_left_alone(study, monkeypatch):
    monkeypatch.setattr(output_folder, "FORMAT", 0)
    with pytest.raises(cosim.InputError, match="a newer release"):
        cosim.run("s.toml", "a", force=True)


def test_an_open_result_holds_no_file_and_outlives_its_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(trace, "_LARGEST_LOADED", 0)
    light, heavy = (scenario("ieee13", load_scale=scale) for scale in (0.1, 1))
    results = [cosim.run(light, tmp_path, report=False), cosim.load_result(tmp_path)]
    expected = cosim.run(light).trace
    assert results[1].trace["voltage"][::-3, [4, 1]].equals(expected["voltage"][::-3, [4, 1]])
    assert not [each for each in psutil.Process().open_files() if str(tmp_path) in each.path]
    last = cosim.run(heavy, tmp_path, force=True, report=False)
    assert all(each.trace.equals(expected) for each in results)

    os.utime(tmp_path / "trace.nc", ns=(0, 0))  # as if another process had replaced it
    with pytest.raises(cosim.InputError, match="open it anew"):
        last.trace.load()

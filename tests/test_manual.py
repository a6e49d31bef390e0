"""The manual's commands print what it shows, its examples run, and its reference is complete."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from cosim.profiles import keys as profile
from cosim.recording.passing import KINDS
from cosim.scenario import inverter_keys, limits, schema
from tests.support import manual_tables

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
}
REFERENCE = {Path(name).name: text for name, text in PAGES.items() if "/reference/" in name}
EXAMPLES = {  # and something that each must print
    "asynchrony_sweep.py": r"switched +0( +(settled|moving)){4}\n.*\n +2 .*oscillating",
    "tie_switches.py": r"151-300 +97-197 +0 ",
    "cloudy_day.py": r"Reactive energy \(kvarh\) +0( +[1-9]\d*){5}\n",
    "coordination_study.py": r"^verdict\nsettled +8\n$",
    "custom_rule.py": "Settled",
    "undervoltage_hook.py": r"from 0\.9(49\d|500) to 0\.95(?!00)",
}
QUICK = ("cloudy_day.py", "coordination_study.py")
USERS_FILES = {  # stand-ins for those that the pages mention
    "model/Master.dss": """new circuit.c bus1=151 basekv=12.47
        new line.sw5 bus1=151 bus2=a
        new line.far bus1=a bus2=300
        new line.tie bus1=151 bus2=300 enabled=no
        new loadshape.day npts=3 interval=8 mult=[0.3 1 0.1]
        new load.l bus1=300 kv=12.47 kw=500 daily=day
        new pvsystem.roof bus1=a kv=12.47 daily=day""",
}
THIRD_PARTY = {  # what a page names, and where it is under COSIM_TEST_DATA
    "european_lv/Master.dss": "feeders/european_lv",
    "Daily_voltvar_ravg-2.dss": "feeders/epri_days/Daily_voltvar_ravg-2.dss",
}
pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


def shows(shown, printed):
    """Whether that is all that was printed. `...` stands for any text, and lines may be wrapped."""
    parts = (re.escape(" ".join(part.split())) for part in shown.split("..."))
    return re.fullmatch(".*".join(parts), " ".join(printed.split())) is not None


def test_shown_output_is_held_to_what_was_printed():
    printed = "Passes.\nSettled 13 s after the start.\nReport: /a/out/report.html\n"
    assert shows("Passes.\nSettled 13 s\n  after the start.\nReport: .../report.html", printed)
    assert shows("...\nSettled 13 s after the start.\n...", printed)
    assert not shows("...\nSettled 14 s after the start.\n...", printed)
    assert not shows("Passes.", printed)


def output_of(commands):
    output = ""
    for line in commands.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
        status = 1 if line.endswith("# exit status 1") else 0
        assert (program, done.exit_code) == ("cosim", status), f"{line}\n{done.output}"
        output += done.output
    return output


@pytest.mark.parametrize("page", sorted(n for n, text in PAGES.items() if "```" in text))
def test_a_pages_blocks_run_in_order(page, tmp_path, monkeypatch, request, capsys):
    """A block that begins `# NAME.toml`, `.py` or `.csv` is a file for later ones to use.

    A `text` block is the output of the `console` block just before it. In a `python` block, the
    comments that begin a line are what it prints.
    """
    monkeypatch.chdir(tmp_path)
    for name, place in THIRD_PARTY.items():
        if name in PAGES[page]:
            source = request.getfixturevalue("data") / place
            (shutil.copytree if source.is_dir() else shutil.copy)(source, source.name)
    Path("model").mkdir()
    for name, text in USERS_FILES.items():
        Path(name).write_text(text)
    names, output = {}, None
    for kind, text in re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page], re.MULTILINE | re.DOTALL):
        if file := re.match(r"# ([\w-]+\.(toml|py|csv))\n", text):
            Path(file[1]).write_text(text, encoding="utf-8")
        elif kind == "python":
            exec(text, names)
            printed = capsys.readouterr().out
            assert shows(" ".join(re.findall(r"^#(.*)", text, re.MULTILINE)), printed), printed
        elif kind == "toml" and "source" in (data := tomllib.loads(text)).get("feeder", {}):
            cosim.load_scenario(data)
        elif kind == "text" and output is not None:
            assert shows(text, output), output
        output = output_of(text) if kind == "console" else None


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs(name, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path), *["--quick"] * (name in QUICK)])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert re.search(EXAMPLES[name], capsys.readouterr().out)


def test_the_asynchrony_study_runs(tmp_path):
    """As a program, since it hands its own functions to other processes."""
    script = ROOT / "examples" / "asynchrony_study.py"
    subprocess.run([sys.executable, script, tmp_path, "--quick"], check=True)
    verdicts = pd.read_csv(tmp_path / "runs.csv").query("rule == 'pgd'").groupby("step")["verdict"]
    assert verdicts.agg(lambda each: (each == "oscillating").mean()).tolist() == [0, 1]
    assert (tmp_path / "delay.png").exists()


def first_column(page):
    cells = re.findall(r"^\| (`.*?) \|", REFERENCE[page], re.MULTILINE)
    return {name for cell in cells for name in re.findall(r"`(\w+)", cell)}


def test_the_reference_has_every_key_and_no_other():
    """Those of `[[inverters]]` are left out, since their tables are generated."""
    sections = (schema.FeederSettings, schema.GridSettings, schema.RunSettings)
    tables = (*sections, schema.RecordSettings, schema.Event)
    keys = {key for table in tables for key in table.model_fields} | {"format", "title"}
    assert first_column("scenario.md") == keys
    assert not limits.Limits.model_fields.keys() - first_column("findings.md")
    for table in (schema.Links, schema.CoordinatorSettings):
        assert not table.model_fields.keys() - first_column("links.md")
    assert not set(KINDS) - first_column("findings.md")
    assert not profile.Profile.model_fields.keys() - set(
        re.findall(r"`(\w+)", REFERENCE["profiles.md"])
    )


def test_the_tables_of_inverters_are_those_of_the_declarations():
    page = REFERENCE["inverters.md"]
    assert page == manual_tables.filled(page), "run python -m tests.support.manual_tables"
    assert not inverter_keys.Group.model_fields.keys() - first_column("inverters.md")


def test_the_public_names_are_those_of_the_docs():
    members = {name for name in dir(cosim.Simulation) if not name.startswith("_")}
    assert not {*cosim.__all__, *members} - first_column("python.md")
    assert all(getattr(cosim, name) for name in cosim.__all__)


def test_the_index_leads_to_every_page():
    linked = {path for path, _ in links("docs/README.md")}
    assert {(ROOT / page).resolve() for page in PAGES if "README" not in page} <= linked


def links(page):
    here = ROOT / page
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page])
    return [((here.parent / (path or here.name)).resolve(), anchor) for path, anchor in found]


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_somewhere(page):
    for path, anchor in links(page):
        assert path.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]

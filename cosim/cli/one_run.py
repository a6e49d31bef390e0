"""The commands for one scenario or feeder."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from cosim.cli.application import (
    Changes,
    FeederArgument,
    Force,
    Out,
    Plugins,
    ScenarioArgument,
    SinglePhase,
    app,
    messages,
    parsed,
)
from cosim.errors import RunError, rule_note, warn
from feeders.errors import InputError, unknown

NoReport = Annotated[bool, typer.Option("--no-report", help="Skip report.html.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]


@app.command()
def run(
    scenario: ScenarioArgument,
    out: Out,
    changes: Changes = None,
    plugins: Plugins = None,
    no_report: NoReport = False,
    force: Force = False,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Cut a long run into spans, for N processes.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="The same, on this Dask cluster.")
    ] = None,
) -> None:
    """Run a scenario, and write its trace, summary and report."""
    from cosim.scenario.setup.resolving import prepare
    from cosim.studies.running import run as run_scenario

    with messages(plugins):
        setup = prepare(scenario, parsed(changes))
        options: Any = {"force": force, "report": not no_report, "progress": True}
        go = partial(run_scenario, setup, out, jobs=jobs, scheduler=scheduler, **options)
        _tell_outcome(go, out, no_report, resumes=bool(jobs or scheduler))


@app.command()
def federate(
    scenario: ScenarioArgument,
    config: Annotated[Path, typer.Option(metavar="FILE", help="The broker, and the keys.")],
    out: Out,
    changes: Changes = None,
    plugins: Plugins = None,
    no_report: NoReport = False,
    force: Force = False,
) -> None:
    """Run a scenario as a member of a HELICS federation."""
    from cosim.federation.federate import federate as join

    with messages(plugins):
        options: Any = {"force": force, "report": not no_report, "progress": True}
        go = partial(join, scenario, config, out, changes=parsed(changes), **options)
        _tell_outcome(go, out, no_report)


def _tell_outcome(go: Callable[[], Any], out: Path, no_report: bool, resumes: bool = False) -> None:
    from cosim.recording.summary_text import details, lead, profile_sentences, tables

    try:
        summary = go().summary
    except KeyboardInterrupt:
        if resumes:
            raise RunError("interrupted; the same command does what is missing") from None
        raise RunError(f"interrupted; the partial result is in {out}") from None
    except RunError as error:
        if error.result is None:
            raise
        raise RunError(f"{error}. The partial result is in {out}") from None
    except Exception as error:
        if not (note := rule_note(error)):
            raise
        raise RunError(f"{note}. The partial result is in {out}") from None
    print(*lead(summary), *details(summary), *profile_sentences(summary, 5), sep="\n")
    print(*tables(summary), "", sep="\n")
    print(f"Results: {out}" if no_report else f"Report: {(out / 'report.html').resolve()}")


@app.command()
def flow(
    feeder: FeederArgument,
    model: Annotated[str, typer.Option(metavar="ac|linear", help="The grid model.")] = "ac",
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write to this file.")] = None,
    single_phase: SinglePhase = False,
    branches: Annotated[
        bool, typer.Option("--branches", help="Give the branches' flows instead.")
    ] = False,
    force: Force = False,
) -> None:
    """Solve one power flow, and give every node's voltage or every branch's flow."""
    from cosim import powerflow
    from cosim.recording.folders.csv_tables import csv_text
    from cosim.recording.folders.output_folder import write_file
    from feeders.io.catalog import find_feeder
    from feeders.loading import load_feeder

    with messages():
        table = powerflow.flow(
            feeder, model, single_phase=single_phase, volts=True, branches=branches
        ).reset_index()
        if csv is None:
            digits = dict.fromkeys(table, 4) | {"voltage_pu": 8, "angle_deg": 6}
            print(csv_text(table.round(digits)), end="")
        else:
            write_file(csv, csv_text(table), force, load_feeder(find_feeder(feeder)).files)
            print(f"Wrote {len(table)} {'branches' if branches else 'nodes'} to {csv}")


@app.command()
def analyze(
    source: Annotated[
        str, typer.Argument(metavar="SCENARIO|FEEDER", help="A file, or a built-in name.")
    ],
    as_json: AsJson = False,
    changes: Changes = None,
    plugins: Plugins = None,
    single_phase: SinglePhase = False,
    along: Annotated[
        str | None, typer.Option(metavar="KEY", help="Find where stability ends along this key.")
    ] = None,
) -> None:
    """Give step bounds, and say whether a scenario will converge."""
    from cosim.scenario.setup.resolving import load_scenario
    from cosim.studies.analysis import analyze as analysis
    from cosim.studies.analysis.analysis_text import analysis_text

    with messages(plugins):
        if changes and analysis.feeder_path(source):
            raise InputError(f"--set changes a scenario, and {source} is a feeder; leave it out")
        subject = load_scenario(source, parsed(changes)) if changes else source
        found = analysis.analyze(subject, single_phase=single_phase, along=along)
        print(json.dumps(found, indent=2, allow_nan=False) if as_json else analysis_text(found))


@app.command()
def convert(
    feeder: FeederArgument,
    target: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="The same as --out.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The file to write.")] = None,
    force: Force = False,
) -> None:
    """Save any feeder in the project's own format."""
    from cosim.recording.folders.output_folder import write_file
    from feeders.io.catalog import find_feeder
    from feeders.loading import FOREIGN_SUFFIXES, load_feeder

    with messages():
        path = out or target
        if path is None or path.suffix.lower() in FOREIGN_SUFFIXES:
            raise InputError("name a TOML file to write, as in --out feeder.toml")
        loaded = load_feeder(find_feeder(feeder))
        warn(loaded.notes)
        write_file(path, loaded.text, force, loaded.files)
        print(f"Wrote {len(loaded.whole.feeder.nodes)} nodes to {path}")


@app.command()
def verify(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="An OpenDSS master file.")],
    mode: Annotated[
        str | None, typer.Option(metavar="daily|yearly|duty", help="Which shapes to follow.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Seconds, or a time such as 10:30.")
    ] = None,
    duration: Annotated[float | None, typer.Option(metavar="SECONDS", help="The span.")] = None,
    step: Annotated[float | None, typer.Option(metavar="SECONDS", help="Between solves.")] = None,
    controls: Annotated[
        str | None,
        typer.Option(metavar="static|time", help="Whether taps and capacitors wait their delays."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run an OpenDSS model's day here and in OpenDSS, and compare. Defaults are the model's own."""
    from cosim.studies.verification import verify as verification
    from cosim.studies.verification.comparison_text import verification_text

    with messages():
        begin = float(start) if start and start.replace(".", "", 1).isdecimal() else start
        found = verification.verify(
            model,
            mode=mode,
            start=begin,
            duration=duration,
            step=step,
            controls=controls,
            progress=True,
        )
        print(json.dumps(found, indent=2, allow_nan=False) if as_json else verification_text(found))
    if not found["agrees"]:
        raise typer.Exit(1)


@app.command()
def replay(
    name: Annotated[str, typer.Argument(metavar="NAME|all", help="One experiment, or all.")],
    out: Out,
    force: Force = False,
) -> None:
    """Repeat the paper's experiments, and check its claims."""
    from cosim.studies.replay.runner import replay

    with messages():
        claims = replay(name, out, force)
        width = max(len(claim["experiment"]) for claim in claims) + 1
        for claim in claims:
            mark = "holds" if claim["holds"] else "DOES NOT HOLD"
            print(f"{claim['experiment']:{width}}{mark:15}{claim['claim']}")
        held = sum(claim["holds"] for claim in claims)
        print(f"{held} of {len(claims)} claims hold. Figures, data and claims.json are in {out}")


@app.command()
def init(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="An example; leave out to list them.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: NAME.toml.")] = None,
    force: Force = False,
) -> None:
    """Write a commented example scenario to edit."""
    from cosim.recording.folders.output_folder import write_file
    from cosim.scenario.files import examples
    from feeders.io.document import Document

    with messages():
        if name is None:
            for example, path in examples().items():
                print(f"{example:24}{Document.read(path).data['title']}")
            return
        example = name.lower().removesuffix(".toml")
        if example not in examples():
            raise InputError(unknown("example", example, examples()))
        target = out or Path(f"{example}.toml")
        write_file(target, examples()[example].read_bytes(), force, [examples()[example]])
        print(f"Wrote {target}. Edit it, then: cosim run {target} --out out/{target.stem}")

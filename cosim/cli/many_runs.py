"""The commands that make many runs, or work on finished ones."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.application import (
    Changes,
    Force,
    Out,
    Plugins,
    ScenarioArgument,
    app,
    messages,
    parsed,
)
from cosim.errors import RunError
from feeders.errors import InputError


@app.command()
def sweep(
    scenario: ScenarioArgument,
    out: Out,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="Values to try.")
    ] = None,
    variants: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Named sets of changes.")
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Seeds for each combination.")] = 1,
    jobs: Annotated[int | None, typer.Option(metavar="N", help="Default: all cores.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster.")
    ] = None,
    traces: Annotated[bool, typer.Option("--traces", help="Keep each run's folder.")] = False,
    changes: Changes = None,
    plugins: Plugins = None,
    force: Force = False,
) -> None:
    """Run every combination of some keys and seeds, or what is missing of them."""
    from cosim.scenario.changes import parse_levels
    from cosim.studies.sweeps import plan, sweep
    from cosim.studies.sweeps.report import tally

    with messages(plugins):
        levels = dict(map(parse_levels, vary or ()))
        if len(levels) < len(vary or ()):
            raise InputError("--vary names one key twice; list all its values in one")
        try:
            table = sweep.sweep(
                scenario,
                levels,
                changes=parsed(changes),
                variants=plan.read_variants(variants) if variants else None,
                seeds=seeds,
                out=out,
                jobs=jobs,
                scheduler=scheduler,
                traces=traces,
                force=force,
                progress=True,
            )
        except KeyboardInterrupt:
            raise RunError("interrupted; the same command does what is missing") from None
        print(*tally(table), sep="\n")
        print(f"Table: {out / 'runs.csv'}\nReport: {(out / 'report.html').resolve()}")


@app.command()
def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Two or more runs.")],
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to write.")],
    force: Force = False,
) -> None:
    """Put runs side by side: what differs, their figures and their traces."""
    from cosim.report import comparison

    with messages():
        comparison.compare(folders, out, force=force)
        print(f"Report: {out.resolve()}")


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run.")],
    csv: Annotated[Path, typer.Option(metavar="FOLDER", help="The folder to write.")],
    force: Force = False,
) -> None:
    """Write a run's trace, events and figures as CSV."""
    from cosim.result import load_result

    with messages():
        load_result(folder).export(csv, force=force)
        print(f"Wrote CSV files to {csv}")

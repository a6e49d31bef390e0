"""The commands that make many runs, or work on finished ones."""

from collections.abc import Iterator
from contextlib import contextmanager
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

Jobs = Annotated[int | None, typer.Option(metavar="N", help="Default: all cores.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster.")]


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise RunError(
            "interrupted; the same command, without --force, does what is missing"
        ) from None


@app.command()
def hosting(
    scenario: ScenarioArgument,
    out: Out,
    up_to: Annotated[
        float | None, typer.Option(metavar="KW", help="The largest plant to try. Default: 20,000.")
    ] = None,
    placements: Annotated[
        int | None, typer.Option(metavar="N", help="Spread PV at random instead, N times.")
    ] = None,
    penetrations: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="For those: shares of the nominal load.")
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    changes: Changes = None,
    plugins: Plugins = None,
    force: Force = False,
) -> None:
    """Find how much PV fits at each bus of the group named candidate."""
    from cosim.studies.hosting import hosting as search
    from cosim.studies.hosting.report import tables, tally

    with messages(plugins):
        with _resumable():
            table = search.hosting(
                scenario,
                out,
                changes=parsed(changes),
                up_to_kw=up_to,
                placements=placements,
                penetrations=None if penetrations is None else penetrations.split(","),  # type: ignore[arg-type]
                jobs=jobs,
                scheduler=scheduler,
                force=force,
                progress=True,
            )
        print(*tally(table), *tables(table), sep="\n")
        print(f"Table: {out / 'hosting.csv'}\nReport: {(out / 'report.html').resolve()}")


@app.command()
def impact(
    scenario: ScenarioArgument,
    out: Out,
    variants: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Mitigations, as named sets of changes.")
    ] = None,
    light_load: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Of the nominal load, such as 0.3.")
    ] = None,
    peak_load: Annotated[float | None, typer.Option(metavar="SHARE", help="Likewise.")] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    changes: Changes = None,
    plugins: Plugins = None,
    force: Force = False,
) -> None:
    """Study the feeder without and with the group named candidate."""
    from cosim.studies.impact import impact as study
    from cosim.studies.impact.report import tables, tally
    from cosim.studies.sweeps.plan import read_variants

    with messages(plugins):
        with _resumable():
            table = study.impact(
                scenario,
                out,
                changes=parsed(changes),
                variants=read_variants(variants) if variants else None,
                light_load=light_load,
                peak_load=peak_load,
                jobs=jobs,
                scheduler=scheduler,
                force=force,
                progress=True,
            )
        print(*(text for _, text in tally(table)), *tables(table), sep="\n")
        print(f"Table: {out / 'impact.csv'}\nReport: {(out / 'report.html').resolve()}")


@app.command()
def tune(
    scenario: ScenarioArgument,
    out: Out,
    per_group: Annotated[
        bool, typer.Option("--per-group", help="One curve for each group, not each inverter.")
    ] = False,
    target: Annotated[float, typer.Option(metavar="PU", help="The voltage to aim for.")] = 1.0,
    var_weight: Annotated[
        float, typer.Option(metavar="W", help="The price of reactive power, in pu² per rating.")
    ] = 0.0,
    regulators: Annotated[
        bool, typer.Option("--regulators", help="Choose the regulators' set points too.")
    ] = False,
    set_volts: Annotated[
        str | None, typer.Option(metavar="LOW,HIGH", help="The range of those set points.")
    ] = None,
    tap_weight: Annotated[
        float | None, typer.Option(metavar="W", help="The price of one tap step, in pu².")
    ] = None,
    check: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="Judge the design with this change, as run.seed=1."),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    changes: Changes = None,
    plugins: Plugins = None,
    force: Force = False,
) -> None:
    """Design the volt-var curves and response time for this feeder."""
    from cosim.scenario.setup.assumptions import in_lines
    from cosim.studies.tuning import tune as design
    from cosim.studies.tuning.report import tally

    with messages(plugins):
        with _resumable():
            table = design.tune(
                scenario,
                out,
                changes=parsed(changes),
                per_group=per_group,
                target_pu=target,
                var_weight=var_weight,
                regulators=regulators,
                set_volts=None if set_volts is None else set_volts.split(","),  # type: ignore[arg-type]
                tap_weight=tap_weight,
                check=parsed(check),
                jobs=jobs,
                scheduler=scheduler,
                force=force,
                progress=True,
            ).comparison
        print(*tally(table), *in_lines(table.attrs["assumptions"]), sep="\n")
        print(f"Scenario: {out / 'scenario.toml'}")
        print(f"Report: {(out / 'report.html').resolve()}")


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
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    traces: Annotated[bool, typer.Option("--traces", help="Keep each run's folder.")] = False,
    benchmark: Annotated[
        str | None, typer.Option(metavar="RULE", help="Score each run against this rule's rest.")
    ] = None,
    changes: Changes = None,
    plugins: Plugins = None,
    force: Force = False,
) -> None:
    """Run every combination of some keys and seeds, or what is missing of them."""
    from cosim.scenario.changes import parse_levels
    from cosim.scenario.setup.assumptions import in_lines
    from cosim.studies.sweeps import plan, sweep
    from cosim.studies.sweeps.report import tally

    with messages(plugins):
        levels = dict(map(parse_levels, vary or ()))
        if len(levels) < len(vary or ()):
            raise InputError("--vary names one key twice; list all its values in one")
        with _resumable():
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
                benchmark=benchmark,
                force=force,
                progress=True,
            )
        print(*tally(table), *in_lines(table.attrs["assumptions"]), sep="\n")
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
        print(*comparison.in_words(comparison.compare(folders, out, force=force)), sep="\n")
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

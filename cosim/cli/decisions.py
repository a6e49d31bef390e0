"""The commands that search: for the PV that fits, and for the settings to require."""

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

Jobs = Annotated[int | None, typer.Option(metavar="N", help="Default: all cores.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster.")]
_INTERRUPTED = "interrupted; the same command, without --force, does what is missing"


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
    from cosim.studies.hosting.report import tally

    with messages(plugins):
        try:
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
        except KeyboardInterrupt:
            raise RunError(_INTERRUPTED) from None
        print(*tally(table), sep="\n")
        print(f"Table: {out / 'hosting.csv'}\nReport: {(out / 'report.html').resolve()}")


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
    from cosim.studies.tuning import tune as design
    from cosim.studies.tuning.report import tally

    with messages(plugins):
        try:
            table = design.tune(
                scenario,
                out,
                changes=parsed(changes),
                per_group=per_group,
                target_pu=target,
                var_weight=var_weight,
                check=parsed(check),
                jobs=jobs,
                scheduler=scheduler,
                force=force,
                progress=True,
            ).comparison
        except KeyboardInterrupt:
            raise RunError(_INTERRUPTED) from None
        print(*tally(table), sep="\n")
        if "design" in table.index:
            print(f"Scenario: {out / 'scenario.toml'}")
        print(f"Report: {(out / 'report.html').resolve()}")

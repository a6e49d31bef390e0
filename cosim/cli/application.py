"""What the commands share: the application, options, and the way that errors are shown."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from cosim.errors import CosimWarning, rule_note
from cosim.version import __version__
from feeders.errors import CosimError, InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario file, or the name of an example.")
]
FeederArgument = Annotated[
    str,
    typer.Argument(
        metavar="FEEDER",
        help="A built-in name, a feeder file, an OpenDSS model or a folder of tables.",
    ),
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]
Force = Annotated[bool, typer.Option("--force", help="Replace what is already there.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, such as grid.model=ac."),
]
Plugins = Annotated[
    list[Path] | None,
    typer.Option(
        "--plugin", metavar="FILE.py", help="Run this file first, for its rules and clocks."
    ),
]
SinglePhase = Annotated[
    bool, typer.Option("--single-phase", help="Use the feeder's single-phase equivalent.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"inverter-cosim {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Simulate independent PV inverters that regulate a feeder's voltage."""


def parsed(changes: list[str] | None) -> dict[str, Any]:
    from cosim.scenario.changes import parse_assignment

    return dict(map(parse_assignment, changes or ()))


@contextmanager
def messages(plugins: list[Path] | None = None) -> Iterator[None]:
    """Turn warnings and errors into plain lines and an exit status, and load the plugins."""

    def say(kind: str, text: object) -> None:
        print(f"{kind}: {text}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", CosimWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            if plugins:
                from cosim.scenario.extensions import load_plugins

                load_plugins(plugins)
            yield
    except InputError as error:
        for problem in error.problems:
            say("error", problem)
        raise typer.Exit(2) from None
    except BrokenPipeError:
        raise
    except (CosimError, OSError) as error:
        say("error", rule_note(error) or error)
        raise typer.Exit(1) from None
    except MemoryError:
        say("error", "out of memory; record fewer nodes, or use a smaller feeder")
        raise typer.Exit(1) from None
    except Exception as error:
        if not (note := rule_note(error)):
            raise
        say("error", note)
        raise typer.Exit(1) from None

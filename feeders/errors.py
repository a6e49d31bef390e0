"""The exceptions of all three packages, and the wording that their messages share."""

import difflib
from collections.abc import Iterable
from typing import NamedTuple


class CosimError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(CosimError, ValueError):
    """Bad input. `problems` has one line for each fault, with its place and remedy."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class PowerFlowError(CosimError):
    """The grid model found no solution."""


class OfRunsOnly(str):
    """A warning that does not hold where `cosim verify` follows a model's own solves."""


class Note(NamedTuple):
    """What a reader tells the user about a feeder, with what the program must know of it."""

    text: str
    names_line: bool = False
    """It gives a file and a line, and so needs no label."""
    of_runs_only: bool = False
    changes_voltages: bool = False
    """It is why our voltages are not those of the model's own program, if they are not."""


def unknown(kind: str, name: str, choices: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, and offer the nearest choices."""
    choices = sorted(set(choices))
    near = difflib.get_close_matches(name.lower(), choices, n=3, cutoff=0.5)
    if near:
        remedy = f"did you mean {' or '.join(map(repr, near))}?"
    elif choices:
        remedy = f"choose from {some(choices, 12)}"
    else:
        remedy = "there is none to choose from"
    return f"unknown {kind} {name!r}; {remedy}"


def some(names: Iterable[str], most: int = 6) -> str:
    """List the first few names and count the rest."""
    names = list(dict.fromkeys(names))
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: int, thing: str, plural: str = "s") -> str:
    return f"{count:,} {thing}{'' if count == 1 else plural}"

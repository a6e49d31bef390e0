"""What a run can raise or warn of, beyond bad input."""

import logging
import sys
import warnings
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType
from typing import Any

from feeders.errors import CosimError


class RunError(CosimError):
    """A run stopped early. `result` is the `Result` that holds everything up to that point."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class RuleError(CosimError):
    """A user's rule gave no usable value."""


class FederationError(CosimError):
    """A broker or a partner is missing, has left, or has sent something unusable."""


class RuleNote(str):
    """A note on an exception that a user's rule has raised. It names the rule and the remedy."""


def rule_note(error: BaseException) -> str | None:
    notes = [note for note in getattr(error, "__notes__", ()) if isinstance(note, RuleNote)]
    return str(notes[-1]) if notes else None


def in_words(error: BaseException) -> str:
    return rule_note(error) or (str(error) if isinstance(error, CosimError) else repr(error))


class CosimWarning(UserWarning):
    """Something that the user should know, but that does not stop a run."""


TIPS = logging.getLogger("cosim.tips")
"""For advice on speed. It depends on the machine, so it is no warning and no part of a result."""


def warn(messages: Iterable[str]) -> None:
    """Each warning points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "cosim":
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, CosimWarning, stacklevel=level)


def extra(module: str, name: str) -> ModuleType:
    """A library that only this extra installs."""
    try:
        return import_module(module)
    except ModuleNotFoundError:
        raise CosimError(
            f"this needs {module}; install it with: pip install 'inverter-cosim[{name}]'"
        ) from None

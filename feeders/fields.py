"""Field types for input tables, with messages that say what to write instead."""

import math
import numbers
import unicodedata
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict

from feeders.errors import unknown
from feeders.limits import MOST_NODES

T = TypeVar("T")

LARGEST = 1e12
"""Far above any real quantity, and small enough that no product of inputs overflows."""


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


def number(
    least: float = -LARGEST, most: float = LARGEST, *, above: bool = False, whole: bool = False
) -> Callable[[Any], float]:
    """A check for a finite number in a range; `above` excludes the lower end."""

    def check(value: Any) -> float:
        if type(value) is float and least < value <= most and not whole:
            return value
        if isinstance(value, str):
            raise ValueError(
                f"must be a number, not the text {value!r}; "
                "write it with a decimal point and without quotes or a unit"
            )
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise ValueError(f"must be a number, not {value!r}")
        given: Any = value
        if isinstance(given, float | np.floating) and not math.isfinite(given):
            raise ValueError(f"must be a finite number, not {given}")
        if given < least or (above and given == least):
            raise ValueError(f"must be {'above' if above else 'at least'} {least:g}, not {given}")
        if given > most:
            raise ValueError(f"must be at most {most:g}, not {given}")
        if whole and given != int(given):
            raise ValueError(f"must be a whole number, not {given}")
        return int(given) if whole else float(given)

    return check


def name(value: Any) -> str:
    """Names are text, compared in lower case."""
    if isinstance(value, float):
        # 671.10 and 671.1 are one number but two names.
        raise ValueError(f'a name must be in quotes, such as "{value}"')
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise ValueError(f"must be a name in quotes, not {value!r}")
    text = unicodedata.normalize("NFC", str(value)).strip().lower()
    if not text or not text.isprintable():
        raise ValueError(f"a name must be visible text, not {text!r}")
    return text


def listed(value: Any) -> Any:
    """Let one item stand for a list of one."""
    if isinstance(value, range) and value[MOST_NODES:]:
        raise ValueError(f"must have at most {MOST_NODES:,} entries; shorten {value}")
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


def choice(kind: str, *choices: str) -> BeforeValidator:
    def check(value: Any) -> str:
        text = str(value).strip().lower()
        if text not in choices:
            raise ValueError(unknown(kind, text, choices))
        return text

    return BeforeValidator(check)


def format_version(newest: int) -> BeforeValidator:
    def check(value: Any) -> float:
        version = number(1, whole=True)(value)
        if version > newest:
            raise ValueError(
                f"format {version} is newer than this release reads ({newest}); "
                "upgrade inverter-cosim"
            )
        return version

    return BeforeValidator(check)


Number = Annotated[float, BeforeValidator(number())]
NonNegative = Annotated[float, BeforeValidator(number(0))]
Positive = Annotated[float, BeforeValidator(number(0, above=True))]
Count = Annotated[int, BeforeValidator(number(1, whole=True))]
PerUnit = Annotated[float, BeforeValidator(number(0.1, 2))]
Name = Annotated[str, BeforeValidator(name)]
Many = Annotated[tuple[T, ...], BeforeValidator(listed)]

"""What every kind of profile file gives: for each column, values and their times."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

from cosim.profiles.time_series.timestamps import Stamps
from feeders.model import Floats

TO_MIDDLE = {"start": 0.5, "middle": 0.0, "end": -0.5, None: 0.0}
"""From a stamp to the middle of its interval, in intervals."""


class Readings(NamedTuple):
    name: str
    stamps: Stamps
    values: Floats
    """NaN where one is missing."""
    where: Callable[[int], str]
    """The place of a row."""
    unit: str | None = None
    heading: str = ""
    """Above the values; in a long table it is not the meter's name."""
    preamble: str = ""
    """The lines above the header."""


class Source(Protocol):
    path: Path
    columns: list[int]
    notes: list[str]
    stamps: Stamps
    """Of all its columns together."""
    is_in_seconds: bool
    """As opposed to timestamps."""
    is_weather: bool
    rating_kw: float
    """Of the plant whose output it holds; 0 if it does not say."""
    stamp_marks: str | None
    """The "start", "middle" or "end" of a row's interval, where the file says."""

    def name(self, column: int) -> str: ...

    def has_unit(self, column: int) -> bool: ...

    def choose(self, column: int | str | None) -> int: ...

    def readings(self, column: int) -> Readings: ...

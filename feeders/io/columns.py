"""Recognise a sheet's columns by their headers, with the unit that each header states."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from feeders.errors import InputError, some
from feeders.io.sheets import Row, Sheet, words
from feeders.io.text import read_text
from feeders.io.workbook import Worksheet

POWER = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
REACTIVE = {"var": 1e-3, "kvar": 1.0, "mvar": 1e3}
APPARENT = {"va": 1e-3, "kva": 1.0, "mva": 1e3}
_NO_VALUE = ("-", "n/a", "na", "nan", "none", "inf")
_SPLIT_UNIT = re.compile(r"\b([km]) (?=(w|var|va|v)$)")  # as text copied from a PDF has it


@dataclass(frozen=True)
class Column:
    names: Sequence[str]
    """What may stand before the unit, as words joined by spaces."""
    units: Mapping[str, Any] = field(default_factory=lambda: {"": 1.0})
    """The scale of each unit; "" for a plain number."""
    is_text: bool = False
    is_extra: bool = False
    """The sheet is usable without it, so an unclear header is only noted."""
    repeats: bool = False
    """It may stand twice in different units, as ohms do beside per unit."""
    fallbacks: Sequence[str] = ()
    """Looser names, which count only if no column has one of `names`."""


class Columns:
    """The rows of a sheet as dicts of texts and numbers; `scales` has the unit of each number."""

    def __init__(
        self,
        path: Path,
        known: Mapping[str, Column],
        required: Sequence[str],
        text: Worksheet | None = None,
    ) -> None:
        """With `text`, the path only names the sheet."""
        self._known, self._required = known, required
        self._names = {key: (*column.names, *column.fallbacks) for key, column in known.items()}
        self.sheet = sheet = Sheet.parse(path, text or read_text(path), self._is_header)
        if sheet.header is None:
            wanted = some(known[key].names[0].replace(" ", "_") for key in required)
            raise InputError(f"{path}: found no header row; add one that names {wanted}")
        self.positions: dict[str, int] = {}
        self.scales: dict[str, Any] = {}
        self.repeated: dict[str, str] = {}
        """For the key of each column that repeats another, that other's key."""
        self.ignored: list[str] = []
        self.doubts: list[str] = []
        """Those of its `notes` that name a line."""
        loose, self._names = self._names, {key: (*column.names,) for key, column in known.items()}
        matches = (match for cell in sheet.header.cells for match in self._matches(cell))
        named = {key for key, unit in matches if unit in known[key].units}
        self._names |= {key: names for key, names in loose.items() if key not in named}
        self._filled = {k for row in sheet.rows for k, cell in enumerate(row.cells) if cell}
        for position, cell in enumerate(sheet.header.cells):
            self._add(sheet.header, position, cell)
        if missing := [key for key in required if key not in self.positions]:
            raise InputError(f"{sheet.where(sheet.header)}: has no column {some(missing)}; add it")
        self._numbers = sheet.numbers(
            [p for k, p in self.positions.items() if not self._column(k).is_text]
        )

    def _column(self, key: str) -> Column:
        return self._known[self.repeated.get(key, key)]

    def keys_of(self, key: str) -> list[str]:
        """Those of a column and of its repeats."""
        return [each for each in self.positions if self.repeated.get(each, each) == key]

    def header(self, key: str) -> str:
        assert self.sheet.header is not None
        return self.sheet.header.cells[self.positions[key]]

    def ignore(self, key: str) -> None:
        self.ignored.append(self.header(key))
        del self.positions[key]

    def _is_header(self, cells: list[str]) -> bool:
        found = sum(any(self._matches(cell)) for cell in cells)
        if len(cells) != 1 or not found:
            return found >= 2
        return len(words(cells[0])) == 1 or any(
            [key] == list(self._required) and unit and unit in self._known[key].units
            for key, unit in self._matches(cells[0])
        )

    def _matches(self, cell: str) -> Iterator[tuple[str, str]]:
        """(key, unit) for each column whose name the header starts with."""
        text = _SPLIT_UNIT.sub(r"\1", " ".join(words(cell)))
        for key, column in self._known.items():
            for name in filter(text.startswith, self._names[key]):
                unit = text.removeprefix(name).strip()
                if f"{text} ".startswith(f"{name} ") if name else text in column.units:
                    yield key, unit

    def _add(self, header: Row, position: int, cell: str) -> None:
        matches = list(self._matches(cell))
        where = self.sheet.where(header, position)
        for key, unit in matches:
            if unit in self._known[key].units:
                column, scale = self._known[key], self._known[key].units[unit]
                scales = [self.scales[each] for each in self.keys_of(key)]
                if scales and column.repeats and scale not in scales:
                    self.repeated[f"{key} in {unit}"] = key
                    key = f"{key} in {unit}"
                elif scales and column.is_extra and not column.repeats:
                    self.ignored.append(cell)
                    return
                elif scales:
                    raise InputError(f"{where}: a second column for {key}; keep one")
                self.positions[key], self.scales[key] = position, scale
                return
        needing = [(key, unit) for key, unit in matches if "" not in self._known[key].units]
        if needing and (not needing[0][1] or needing[0][0] not in self.positions):
            units = dict.fromkeys(
                u.replace(" ", "/") for k, _ in needing for u in self._known[k].units
            )
            message = f"{where}: states no unit that is known; add one of {some(units, 9)}"
            if not all(self._known[key].is_extra for key, _ in needing):
                raise InputError(message)
            self.doubts.append(message)
        if cell or position in self._filled:
            self.ignored.append(cell or f"column {position + 1}")

    @property
    def notes(self) -> list[str]:
        ignored = f"{self.sheet.path.name} has columns that are not used: {some(self.ignored)}"
        return [ignored, *self.doubts] if self.ignored else []

    def read(self) -> list[tuple[str, dict[str, Any]]]:
        """Each row's place and its values; an empty cell gives none. All faults come together."""
        if not self.sheet.rows:
            raise InputError(
                f"{self.sheet.path}: has no rows below its header; add some, or remove it"
            )
        rows, problems = [], list[str]()
        for row in self.sheet.rows:
            values: dict[str, Any] = {}
            for key, position in self.positions.items():
                try:
                    text = self.sheet.text(row, position)
                    if not text or (self._column(key).is_extra and text.lower() in _NO_VALUE):
                        continue
                    is_text = self._column(key).is_text
                    values[key] = (self.sheet.text if is_text else self._numbers.at)(row, position)
                except InputError as error:
                    problems += error.problems
            rows.append((self.sheet.where(row), values))
        if problems:
            raise InputError(*problems[:50])
        return rows

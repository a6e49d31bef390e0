"""A net's rows, with each cell checked as it is read, and the faults and notes about them."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from feeders.errors import InputError, some
from feeders.fields import LARGEST, name, number
from feeders.io.document import MOST_PROBLEMS
from feeders.pandapower import columns
from feeders.pandapower.json_file import plain, rows_of
from feeders.pandapower.old_columns import modernise


@dataclass(frozen=True, eq=False)
class Row:
    table: str
    index: int
    cells: dict[str, Any]

    @property
    def label(self) -> str:
        return f"{self.table}[{self.index}]"

    @property
    def own_name(self) -> str | None:
        """As we spell names, or None if it has none that could be typed."""
        given = self.cells.get("name")
        if isinstance(given, float):
            given = int(given) if given.is_integer() else repr(given)
        with suppress(ValueError):
            return name(given)
        return None

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)

    def number(
        self, column: str, absent: float | None = None, least: float = -LARGEST, above: bool = False
    ) -> float:
        """`absent` is for a table without the column. An empty cell is a fault, as in runpp."""
        value = self.cells.get(column, absent)
        if value is None:
            raise InputError(f"{column} has no value; give it one")
        try:
            return number(least, above=above)(value)
        except ValueError as error:
            raise InputError(f"{column} {error}") from None

    def positive(self, column: str, absent: float | None = None) -> float:
        return self.number(column, absent, 1 / LARGEST)

    def optional(self, column: str, empty: float = 0.0) -> float:
        """For a cell that may be empty. JSON saves an infinite limit as an empty one."""
        is_empty = self.cells.get(column) in (None, math.inf, -math.inf)
        return empty if is_empty else self.number(column)

    def flag(self, column: str, absent: bool | None = None) -> bool:
        value = self.cells.get(column, absent)
        if value is None and absent is False:
            return False
        if value not in (True, False):
            raise InputError(f"{column} must be true or false, not {value!r:.40}")
        return bool(value)

    def choice(self, column: str, *choices: str | None) -> str | None:
        value = self.cells.get(column)
        value = None if value in ("", "nan", "None", "<NA>") else value  # as astype(str) leaves it
        if value not in choices:
            listed = " or ".join(map(repr, filter(None, choices)))
            raise InputError(f"{column} must be {listed}, not {value!r:.40}")
        return value


class Net:
    def __init__(self, parts: dict[str, Any]) -> None:
        self._faults: dict[str, list[str]] = defaultdict(list)
        self._notes: dict[tuple[str, bool], list[str]] = defaultdict(list)
        self.tables: dict[str, dict[int, Row]] = defaultdict(dict)
        for key, part in parts.items():
            if key in columns.TABLES or key in columns.REFUSED:
                with self.at(key):
                    self._add_table(key, part)
            elif not (key in columns.SETTINGS or columns.is_without_effect(key) or is_empty(part)):
                self.note("these parts of the net are not read: {}", key, whole=True)
        self.name = parts.get("name")
        self.settings = Row("net", 0, parts)
        self.options = self._options(parts.get("user_pf_options") or {})
        self.raise_faults()

    def _add_table(self, table: str, part: Any) -> None:
        rows = rows_of(part) if part is not None else []
        if table in columns.TABLES:
            known = columns.known_columns(table)
            modernise(table, [cells for _, cells in rows], known)
            for column in rows[0][1] if rows else ():
                if column not in known and any(_is_set(cells[column]) for _, cells in rows):
                    self.note("these columns are not read: {}", f"{table}.{column}", whole=True)
        for given, cells in rows:
            text = str(given).removesuffix(".0")
            if not (text.removeprefix("-").isdecimal() and len(text) < 20):
                raise InputError(f"its index must be whole numbers, not {given!r:.40}")
            if (index := int(text)) in self.tables[table]:
                raise InputError(f"two rows have the index {index}; give each its own")
            self.tables[table][index] = Row(table, index, cells)

    def _options(self, given: Any) -> Row:
        if not isinstance(given, dict):
            raise InputError("user_pf_options must be a dict; set it with set_user_pf_options")
        options = {key: plain(value) for key, value in given.items()}
        known = " ".join(columns.OPTIONS).split()
        usual = (("mode", "pf"), ("ac", True), ("trafo_loading", "current"))
        for key, value in options.items():
            if key not in known and (key, value) not in usual and (_is_set(value) or key == "ac"):
                setting = f"{key}={value!r:.40}"
                self.note("these user_pf_options are not followed: {}", setting, whole=True)
        return Row("user_pf_options", 0, options)

    def rows(self, table: str) -> list[Row]:
        """In the order of their index, since some writers sort that as text."""
        return [row for _, row in sorted(self.tables[table].items())]

    def each(self, table: str, read: Callable[[Row], object]) -> None:
        for row in self.rows(table):
            with self.at(row.label):
                read(row)

    def linked(self, row: Row, column: str, table: str = "bus") -> Row:
        index = row.number(column)
        if index not in self.tables[table]:
            raise InputError(
                f"{column} is {index:.15g}, and net.{table} has no such row; correct it"
            )
        return self.tables[table][int(index)]

    def characteristic(self, row: Row, table: str, step: float) -> Row:
        """The row of a characteristic table that holds for a device at this step."""
        wanted = (row.number("id_characteristic_table"), step)
        for found in self.tables[table].values():
            if (found.cells.get("id_characteristic"), found.cells.get("step")) == wanted:
                return found
        raise InputError(f"{table} has no step {step:g} for characteristic {wanted[0]:g}; add it")

    def note(self, text: str, about: str, whole: bool = False) -> None:
        """All that share a `text` are told in one note, in place of its `{}`.

        A list of what was left out is given `whole`, since any item could be the one.
        """
        self._notes[text, whole].append(about)

    @property
    def notes(self) -> list[str]:
        return [
            text.format(some(names, len(names) if whole else 4))
            for (text, whole), names in self._notes.items()
        ]

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._faults[str(error)].append(place)

    def raise_faults(self) -> None:
        problems = [f"{some(places)}: {text}" for text, places in self._faults.items()]
        if len(problems) > MOST_PROBLEMS:
            problems[MOST_PROBLEMS:] = [f"and {len(problems) - MOST_PROBLEMS} more problems"]
        if problems:
            raise InputError(*problems)


def is_empty(part: Any) -> bool:
    with suppress(InputError):
        return not part or (isinstance(part, dict) and not rows_of(part))
    return False


def _is_set(value: Any) -> bool:
    return value is not None and value is not False and value != ""

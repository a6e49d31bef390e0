"""CSV as spreadsheets save it: any delimiter, decimal commas, titles, blank rows and units."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from feeders.errors import InputError
from feeders.io.text import Text
from feeders.io.workbook import Worksheet

_DELIMITERS = ",;\t|"
_SAMPLE = 200
_UNITS = {
    f"{prefix}{unit}" for prefix in ("", "k", "m") for unit in ("v", "w", "va", "var", "m", "s")
}
_UNITS |= {"ohm", "ohms", "pu", "ft", "kft", "mi", "min", "h", "percent", "2", "m2"}
_UNITS |= {"wh", "kwh", "mwh"}
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_GROUPED = {m: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{g}\d{{3}})+(\{m}\d*)?") for m, g in (".,", ",.")}
_SPACED = re.compile(r"(?<=\d)[ '’](?=\d{3}(\D|$))")
_BLANKS = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None, "−": "-"})


class Row(NamedTuple):
    line: int
    cells: list[str]


def looks_numeric(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,][\d.,' ’]*([eE][-+]?\d+)?", cell))


def words(header: str) -> list[str]:
    """`R (Ω/km)`, `r_ohm_per_km` and `R[ohm/km]` all give r, ohm, km."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", header).lower().replace("ω", " ohm ")
    text = text.replace("µ", "u").replace("μ", "u").replace("p.u.", "pu").replace("%", " percent ")
    return [word for word in re.split(r"[\W_]+", text) if word and word not in ("per", "in")]


def is_units(cells: list[str]) -> bool:
    """Whether this is a row of units, such as stands below some headers."""
    found = {word for cell in cells for word in words(cell)}
    # Elsewhere than beside an impedance, `a` is a phase or a bus.
    amperes = {"a", "ka", "amp", "amps"} if found & {"ohm", "ohms", "pu"} else set()
    return len(cells) > 1 and found <= _UNITS | amperes


def plain_blanks(text: str) -> str:
    return text if text.isascii() else text.translate(_BLANKS)


def split_rows(path: Path, lines: list[str], delimiter: str, above: int = 0) -> list[Row]:
    """The rows that hold anything. `above` counts the file's lines before these."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        rows = [Row(above + reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        line = above + reader.line_num
        raise InputError(f"{path}, line {line}: {error}; check its quotes") from None
    return [row for row in rows if any(row.cells) and not row.cells[0].startswith("```")]


def is_comment(row: Row) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, are no comments."""
    return bool(re.match(r"#(?![A-Z/0?!]+$)", row.cells[0]))


@dataclass
class Sheet:
    path: Path
    header: Row | None
    rows: list[Row]
    delimiter: str
    encoding_known: bool
    fractions: set[tuple[int, int]] | None = None
    """Of a worksheet alone; see `Worksheet`."""

    @classmethod
    def parse(
        cls, path: Path, source: Text | Worksheet, is_header: Callable[[list[str]], bool]
    ) -> "Sheet":
        """`is_header` recognises the header, above which any title is passed over."""
        lines = plain_blanks(source.content).split("\n")
        declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
        if declared:
            lines[0] = ""
        delimiter = declared[1] if declared else _delimiter(lines)
        rows = split_rows(path, lines, delimiter)
        if not rows:
            raise InputError(f"{path}: the file is empty; fill it in")
        start = next((i for i, row in enumerate(rows[:_SAMPLE]) if is_header(row.cells)), None)
        header = None if start is None else rows[start]
        body = rows if start is None else rows[start + 1 :]
        body = [row for row in body if not is_comment(row)]
        fractions = source.fractions if isinstance(source, Worksheet) else None
        sheet = cls(path, header, body, delimiter, source.encoding_known, fractions)
        sheet.merge_units()
        sheet.check_widths()
        return sheet

    def merge_units(self) -> None:
        if self.header and self.rows and is_units(self.rows[0].cells):
            pairs = zip_longest(self.header.cells, self.rows.pop(0).cells, fillvalue="")
            cells = [
                name if words(unit)[-1:] in ([], words(name)[-1:]) else f"{name} {unit}"
                for name, unit in pairs
            ]
            self.header = Row(self.header.line, cells)

    def check_widths(self) -> None:
        for row in self.rows if self.header else ():
            if self.header and any(row.cells[len(self.header.cells) :]):
                raise InputError(
                    f"{self.where(row)}: has more cells than the header; "
                    f"put quotes around a value that holds {self.delimiter!r}"
                )

    def where(self, row: Row, column: int | None = None) -> str:
        place = f"{self.path}, line {row.line}"
        return (
            f"{place}: {self.header.cells[column]}" if self.header and column is not None else place
        )

    def text(self, row: Row, column: int) -> str:
        cell = row.cells[column] if column < len(row.cells) else ""
        if not (self.encoding_known or cell.isascii()):
            raise InputError(
                f"{self.where(row, column)}: the encoding is unknown; save it as UTF-8"
            )
        kept_as_text = re.fullmatch(r'="(.*)"|\'([=+\-@].*)', cell)
        return (kept_as_text[1] or kept_as_text[2] or "") if kept_as_text else cell

    def numbers(self, columns: Sequence[int]) -> "Numbers":
        return Numbers(self, columns)


class Numbers:
    """Reads the numbers of some columns, which together settle what the decimal mark is."""

    def __init__(self, sheet: Sheet, columns: Sequence[int]) -> None:
        self._sheet, self._columns = sheet, columns

    @cached_property
    def mark(self) -> str | None:
        """None if no value shows it."""
        marks, fractions = set(), self._sheet.fractions or ()
        for row in self._sheet.rows:
            written = (k for k in self._columns if (row.line, k) not in fractions)
            for cell in (_SPACED.sub("", row.cells[k]) for k in written if k < len(row.cells)):
                readings = {mark for mark in ".," if _read(cell, mark) is not None}
                marks |= readings if len(readings) == 1 else set()
            if len(marks) > 1:
                return None
        return marks.pop() if marks else None

    def at(self, row: Row, column: int) -> float:
        sheet = self._sheet
        cell = row.cells[column] if column < len(row.cells) else ""
        if _PLAIN.fullmatch(cell) and math.isfinite(float(cell)) and self._has_point(row, column):
            return float(cell)
        cell = _SPACED.sub("", unicodedata.normalize("NFKC", cell))
        values = {mark: value for mark in ".," if (value := _read(cell, mark)) is not None}
        if not values:
            fault = (
                f"{cell!r} is not a number; write digits only" if cell else "is empty; fill it in"
            )
            raise InputError(f"{sheet.where(row, column)}: {fault}")
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        if self.mark is None:
            remedy = (
                "save the file with commas between cells, decimal points and no thousands separator"
                if sheet.fractions is None
                else "the cell holds text, so enter it as a number"
            )
            raise InputError(
                f"{sheet.where(row, column)}: {cell} could be {values['.']:g} or {values[',']:g}; "
                + remedy
            )
        return values[self.mark]

    def _has_point(self, row: Row, column: int) -> bool:
        """Whether a point in this cell is a decimal point, though no other cell may show that."""
        if self._sheet.fractions is not None:
            return (row.line, column) in self._sheet.fractions
        may_group = _GROUPED[","].fullmatch(row.cells[column])
        return self._sheet.delimiter == "," and not (may_group and self.mark == ",")


def _read(cell: str, mark: str) -> float | None:
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(other, "")
    if other in cell or not _PLAIN.fullmatch(cell := cell.replace(mark, ".")):
        return None
    return float(cell) if math.isfinite(float(cell)) else None


def _delimiter(lines: list[str]) -> str:
    """The one that splits the most lines alike. A comma loses ties, as it may be a decimal mark."""
    sample = [line for line in lines[: 2 * _SAMPLE] if line.strip()]

    def agreement(delimiter: str) -> tuple[int, bool]:
        try:
            widths = Counter(len(row) for row in csv.reader(sample, delimiter=delimiter))
        except csv.Error:
            return 0, False
        count = max((n for width, n in widths.items() if width > 1), default=0)
        return (count, delimiter != ",") if 2 * count > len(sample) else (0, delimiter == ",")

    return max(_DELIMITERS, key=agreement)

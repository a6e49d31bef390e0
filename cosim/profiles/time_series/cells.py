"""A table's cells, held and converted a column at a time, since there may be tens of millions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.profiles.time_series.sizes import clipped
from feeders.errors import InputError
from feeders.io.sheets import Numbers, Row, Sheet, looks_numeric
from feeders.model import Floats, Integers

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "?", "n.a."}
MISSING |= {"unavailable", "unknown", "missing", "no data"}
_PLAIN = r"^-?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d\d?)?$"
_TWO_READINGS = r"^-?[1-9]\d{0,2}[.,]\d{3}$"  # the mark may be decimal, or part thousands
_LARGEST = 1e100  # so that no sum or product overflows
_IF_MISSING = ", or if it stands for no value, list it in the profile's `missing`"


class Labels(NamedTuple):
    """A column as its distinct texts, in the order in which they first occur."""

    texts: list[str]
    codes: Integers
    """For each row, the place of its text."""

    def first_row(self, code: int) -> int:
        return int((self.codes == code).argmax())


@dataclass
class Cells:
    path: Path
    header: list[str] | None
    columns: list[Any]
    """Arrow's chunked arrays: of text, or from Parquet of numbers too."""
    lines: Integers
    delimiter: str = ","
    line_word: str = "line"
    notes: list[str] = field(default_factory=list)
    preamble: str = ""
    """The lines above the header."""
    decimal_mark: str | None = None
    _readers: dict[tuple[int, ...], Numbers] = field(default_factory=dict, init=False)

    def as_told(self, decimal_mark: str | None, missing: Sequence[str]) -> "Cells":
        """With the user's decimal mark, and with empty cells for the user's missing values."""
        codes = pa.array([code.strip().lower() for code in missing], pa.string())

        def emptied(column: Any) -> Any:
            texts = pc.utf8_lower(pc.utf8_trim_whitespace(pc.cast(column, pa.string())))
            return pc.if_else(pc.is_in(texts, codes), None, column)

        columns = list(map(emptied, self.columns)) if missing else self.columns
        delimiter = "" if decimal_mark == "," else self.delimiter
        return replace(
            self,
            columns=columns,
            delimiter=delimiter,
            notes=[*self.notes],
            decimal_mark=decimal_mark,
        )

    @cached_property
    def names(self) -> list[str]:
        names = self.header or [str(k + 1) for k in range(len(self.columns))]
        return [re.sub(r'^="(.*)"$', r"\1", name) for name in names]

    def where(self, row: int) -> str:
        return f"{self.path}, {self.line_word} {self.lines[row]}"

    def sample(self, column: int, count: int = 1) -> list[str]:
        return [_text(cell) for cell in self.columns[column].slice(0, count).to_pylist()]

    def is_text(self, column: int) -> bool:
        """Whether its first rows hold words, and no number."""
        filled = [cell for cell in self.sample(column, 20) if cell.lower() not in MISSING]
        return bool(filled) and not any(map(looks_numeric, filled))

    def labels(self, column: int) -> Labels:
        coded = pc.dictionary_encode(self.columns[column], null_encoding="encode")
        coded = coded.unify_dictionaries().combine_chunks()
        places: dict[str, int] = {}
        merged = [places.setdefault(_text(x), len(places)) for x in coded.dictionary.to_pylist()]
        return Labels(list(places), np.array(merged, np.int32)[coded.indices.to_numpy()])

    def numbers(self, column: int, alike: Sequence[int]) -> Floats:
        """NaN where one is missing. The columns `alike` together settle the decimal mark."""
        values = self._numbers(column, alike)
        if (is_vast := abs(values) > _LARGEST).any():
            place = f"{self.where(int(is_vast.argmax()))}: {self.names[column]}"
            raise InputError(
                f"{place}: {values[is_vast][0]:g} is too large; correct it{_IF_MISSING}"
            )
        return values

    def _numbers(self, column: int, alike: Sequence[int]) -> Floats:
        cells = self.columns[column]
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            values = np.asarray(pc.cast(cells, pa.float64(), safe=False).to_numpy())
            if not np.isinf(values).any():
                return values
        cells = pc.fill_null(pc.cast(cells, pa.string()), "")
        if self.delimiter == "," and (quick := _with_points(cells)) is not None:
            return quick
        cells = pc.utf8_trim_whitespace(cells)
        is_plain = pc.match_substring_regex(cells, _PLAIN)
        is_open = pc.match_substring_regex(cells, _TWO_READINGS)
        if self.delimiter == ",":
            is_open = pc.and_(is_open, pc.match_substring(cells, ","))
        if pc.any(is_open).as_py():
            mark = self._mark(alike, column, pc.index(is_open, True).as_py())
            whole = pc.replace_substring(cells, "," if mark == "." else ".", "")
            cells = pc.if_else(is_open, whole, cells)
        plain = pc.replace_substring(pc.if_else(is_plain, cells, "nan"), ",", ".")
        values = np.array(pc.cast(plain, pa.float64()).to_numpy())
        rows = np.flatnonzero(~np.isfinite(values))
        if len(rows):
            odd = cells.take(rows).combine_chunks().dictionary_encode()
            codes = odd.indices.to_numpy()
            firsts = rows[np.unique(codes, return_index=True)[1]]
            pairs = zip(odd.dictionary.to_pylist(), firsts, strict=True)
            values[rows] = np.array([self._number(*pair, column, alike) for pair in pairs])[codes]
        return values

    def _mark(self, alike: Sequence[int], column: int, row: int) -> str:
        """The decimal mark, which the cell in this row does not show by itself."""
        if mark := self._reader(alike).mark:
            return mark
        cell = _text(self.columns[column][row].as_py())
        if (
            self.delimiter == ";"
            and not pc.any(pc.match_substring(self.columns[column], ".")).as_py()
        ):
            self.notes.append(
                "semicolons part its cells, so a comma is read as the decimal mark; "
                "decimal_mark changes that"
            )
            return ","
        raise InputError(
            f"{self.where(row)}: {self.names[column]}: {cell} could be "
            f"{re.sub('[.,]', '', cell)} or {cell.replace(',', '.')}; "
            'add decimal_mark = "." or "," to the profile'
        )

    def _number(self, cell: str, row: int, column: int, alike: Sequence[int]) -> float:
        """An unusual cell is read, or refused, as in any other sheet."""
        if cell.lower() in MISSING:
            return np.nan
        try:
            return self._reader(alike).at(Row(0, [clipped(cell)]), 0)
        except InputError as error:
            name = f": {self.header[column]}" if self.header else ""
            fault = str(error).removeprefix(f"{self.path}, line 0")
            raise InputError(f"{self.where(row)}{name}{fault}{_IF_MISSING}") from None

    def _reader(self, alike: Sequence[int]) -> Numbers:
        """Of a sheet that holds each kind of cell that can show the decimal mark."""
        if (key := tuple(alike)) not in self._readers:
            found = {f"0{self.decimal_mark}5"} if self.decimal_mark else set()
            for column in () if self.decimal_mark else alike:
                marked = pc.cast(self.columns[column], pa.string())
                marked = marked.filter(pc.match_substring_regex(marked, "[.,]")).unique()
                marked = pc.utf8_trim_whitespace(marked)
                is_plain = pc.match_substring_regex(marked, _PLAIN)
                found.update(marked.filter(pc.invert(is_plain)).to_pylist())
                is_open = pc.match_substring_regex(marked, _TWO_READINGS)
                clear = marked.filter(pc.and_not(is_plain, is_open))
                for mark in ".,":
                    found.update(clear.filter(pc.match_substring(clear, mark))[:1].to_pylist())
            rows = [Row(0, [clipped(cell)]) for cell in found]
            self._readers[key] = Sheet(self.path, None, rows, self.delimiter, True).numbers([0])
        return self._readers[key]


def _with_points(cells: Any) -> Floats | None:
    """The quick way, if every cell is an ordinary number or plainly missing."""
    is_missing = pc.is_in(cells, pa.array(["", "NaN", "nan", "NA"]))
    try:
        values = np.asarray(pc.cast(pc.if_else(is_missing, None, cells), pa.float64()).to_numpy())
    except pa.ArrowInvalid:
        return None
    return values if (np.isfinite(values) | is_missing.to_numpy()).all() else None


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return "" if cell is None else clipped(str(cell).strip())

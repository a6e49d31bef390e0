"""The sheets of a workbook, each as the text of a CSV file."""

import csv
import datetime
import io
import warnings
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from feeders.errors import InputError
from feeders.io.text import read_bytes
from feeders.limits import Budget, most_unpacked

_OLD_EXCEL = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_OTHER_BOOKS = {"xl/workbook.bin", "content.xml"}  # .xlsb and .ods
_REMEDY = "save it as .xlsx, without a password, or as CSV"

_Cells = dict[tuple[int, int], Any]
"""By line, from 1, and column, from 0."""


class Worksheet(NamedTuple):
    content: str
    fractions: set[tuple[int, int]]
    """The line and column of each number cell with a fraction. Any other `1.500` is text."""
    encoding_known: bool = True


def is_workbook(path: Path) -> bool:
    """By its content. Kinds that cannot be read count too, so that `read_workbook` can say so."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(8)
        if not head.startswith(b"PK\x03\x04"):
            return head == _OLD_EXCEL
        with zipfile.ZipFile(path) as archive:
            return bool({"xl/workbook.xml", *_OTHER_BOOKS} & set(archive.namelist()))
    except zipfile.BadZipFile:
        return path.suffix.lower() in (".xlsx", ".xlsm")
    except OSError:
        return False


def read_workbook(path: Path) -> dict[str, Worksheet]:
    """The sheets that hold anything, by name. A line's number is that of its row."""
    raw = read_bytes(path)
    sheets = _sheets(path, raw, data_only=True)
    if any(None in cells.values() for cells in sheets.values()):
        # A formula that no spreadsheet has computed has no value, and must not pass for a blank.
        for name, cells in _sheets(path, raw, data_only=False).items():
            for place, written in cells.items():
                if written is not None and sheets[name].get(place) is None:
                    raise InputError(
                        f"{path}, sheet {name}, row {place[0]}: a formula has no value yet; "
                        "open the workbook in a spreadsheet, and save it"
                    )
    found = {
        name: Worksheet(text, {place for place, value in cells.items() if isinstance(value, float)})
        for name, cells in sheets.items()
        if (text := _as_csv(cells))
    }
    if not found:
        raise InputError(f"{path}: the workbook is empty; fill it in")
    return found


def _sheets(path: Path, raw: bytes, data_only: bool) -> dict[str, _Cells]:
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    refusal = InputError(
        f"{path}: this workbook unpacks into far more than its size suggests; copy its "
        "tables alone into a new one, without stray cells far from them, or save it as CSV"
    )
    spend = Budget(most_unpacked(len(raw)), refusal).spend
    sheets: dict[str, _Cells] = {}
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            spend(2 * sum(part.file_size for part in archive.infolist()))  # XML is slow to read
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs declare fewer rows than they write
                cells = sheets[sheet.title] = {}
                for line, row in enumerate(sheet.iter_rows(), 1):
                    spend(10 + len(row))
                    for k, cell in enumerate(row):
                        if cell is not EMPTY_CELL:
                            cells[line, k] = _value(cell)
                filled = [place for place, value in cells.items() if value is not None]
                width = max((k + 1 for _, k in filled), default=0)
                spend(width * len({line for line, _ in filled}))  # as CSV, all rows are as wide
                spend(sum(len(value) for value in cells.values() if isinstance(value, str)))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path}: this workbook cannot be read ({error}); {_REMEDY}") from None
    return sheets


def _value(cell: Any) -> Any:
    """A formula whose result is empty text has been computed, unlike one with no result."""
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def _as_csv(cells: _Cells) -> str:
    rows: dict[int, dict[int, str]] = defaultdict(dict)
    for (line, k), value in cells.items():
        if cell := _cell(value):
            rows[line][k] = cell
    columns = range(max(map(max, rows.values()), default=-1) + 1)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [rows[line].get(k, "") for k in columns] if line in rows else []
        for line in range(1, max(rows, default=0) + 1)
    )
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return "" if value is None else " ".join(str(value).splitlines())

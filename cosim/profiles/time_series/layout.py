"""Find the header and the first row of data among a table's first lines."""

import re
import unicodedata
from functools import cache
from pathlib import Path

from cosim.profiles.time_series.cells import MISSING
from cosim.profiles.time_series.sizes import MOST_COLUMNS, clipped
from cosim.profiles.time_series.time_columns import names_time, seconds_in_unit
from cosim.profiles.time_series.timestamps import is_stamp
from feeders.errors import InputError
from feeders.io.sheets import Row, Sheet, is_units, looks_numeric, words
from feeders.io.text import Text

_NOT_A_NUMBER = re.compile(r"#[A-Z/0]+[!?]|[-+]?(?i:inf|infinity)")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}( \d{3})+([.,]\d+)?")
_HALF_DAY = r"(?: [AaPp][Mm]\b)?"
_TOKEN = re.compile(rf'"[^"]*"|\S+(?: [(\[][^)\]]{{0,100}}[)\]])?{_HALF_DAY}')
_LONGEST_PREAMBLE = 100
FORMATS = (
    "A profile is a table (text, .xlsx or Parquet), "
    "or weather as TMY3, EPW, NSRDB, PVGIS, PVWatts, SURFRAD or MIDC"
)


def is_spaced(lines: list[str]) -> bool:
    """Whether spaces part the columns, and are not inside a number or a timestamp."""
    sample = [line.strip() for line in lines if line.strip()]
    sample = sample[len(sample) // 2 :][-50:]

    def has_columns(line: str) -> bool:
        tokens = line.split()
        if len(tokens) < 2 or re.search(r"[;|\t]|(^|\s),|,(\s|$)", line):
            return False
        numbers = [token for token in tokens if looks_numeric(token)]
        if "," not in line:
            return bool(numbers)
        # The commas must all be decimal ones, and not what parts the columns.
        is_decimal = all(re.fullmatch(r"[-+]?\d+,\d+", token) for token in tokens if "," in token)
        is_mixed = any("." in number and not is_stamp(number) for number in numbers)
        return is_decimal and not is_mixed and not any(map(is_stamp, line.split(",")))

    spaced = [line for line in sample if has_columns(line)]
    return 2 * len(spaced) > len(sample) and not all(map(_THOUSANDS.fullmatch, spaced))


def with_tabs(text: str) -> str:
    """Columns parted by spaces, as columns parted by tabs."""
    return "\n".join("\t".join(_TOKEN.findall(line)) for line in text.split("\n"))


def split_sheet(path: Path, text: str) -> Sheet:
    sheet = Sheet.parse(path, Text(text, True), lambda _: False)
    for line, cells in sheet.rows:
        if len(cells) > MOST_COLUMNS:
            raise InputError(
                f"{path}, line {line}: has {len(cells):,} cells, and the most is {MOST_COLUMNS:,}; "
                "give each time, or each reading of a meter, a row of its own"
            )
        cells[:] = map(clipped, cells)
    return sheet


def find_table(path: Path, text: str, notes: list[str]) -> Sheet:
    """The header is the last row before the data, or before a row of units; above it is a title."""
    sheet = split_sheet(path, text)
    rows = sheet.rows
    start = _first_data(path, rows)
    if past := _past_preamble(rows, start):
        notes.append(f"the lines above line {rows[past - 1].line} are a preamble, and are not used")
        start = past
    while start and _is_spoilt_data(rows[start - 1].cells, rows[start].cells):
        start -= 1
    # A dash is a missing value or a missing unit; in the column of time it can only be the latter.
    if 0 < start < len(rows) - 1 and is_units(rows[start].cells):
        is_timed = any(map(seconds_in_unit, rows[start - 1].cells))
        start += is_timed or any(map(is_stamp, rows[start + 1].cells))
    above, sheet.rows = rows[:start], rows[start:]
    if len(above) > 1 and is_units(above[-1].cells) and not _names_alone(above):
        sheet.header, sheet.rows = above[-2], [above[-1], *sheet.rows]
        sheet.merge_units()
    elif above:
        is_title = sum(map(bool, above[-1].cells)) == 1 and is_stamp(sheet.rows[0].cells[0])
        sheet.header = None if is_title and above[-1].cells[0] else above[-1]
    return sheet


def _names_alone(above: list[Row]) -> bool:
    """A header such as `s,kWh` below a title is no row of units."""
    title, last = (sum(map(bool, row.cells)) for row in above[-2:])
    return title < last and "wh" in "".join(above[-1].cells).lower()


def _first_data(path: Path, rows: list[Row]) -> int:
    for is_data in (
        _is_data,
        lambda cells: sum(map(looks_numeric, cells)) > 1,  # a meter's name comes first
        lambda cells: len(cells) > 1 and any(map(is_stamp, cells)),  # the values begin later
    ):
        if (start := next((i for i, r in enumerate(rows) if is_data(r.cells)), None)) is not None:
            return start
    for line, cells in rows:
        clocks = [cell for cell in cells if re.search(r"\d:\d\d", cell)]
        if clocks and any(map(looks_numeric, cells)):
            raise InputError(
                f"{path}, line {line}: {clocks[0]!r} is not a time; write it as "
                "2024-06-21 13:05:00, with any zone as an offset such as -06:00"
            )
    raise InputError(f"{path}: holds no numbers; check that it is the right file. {FORMATS}")


def _past_preamble(rows: list[Row], start: int) -> int:
    """The row after a header that has numbers above it; 0 if there is no such header."""
    kinds_of_row = cache(lambda k: _kinds(rows[k].cells))
    for i in range(start + 1, min(len(rows) - 1, start + _LONGEST_PREAMBLE)):
        cells = rows[i].cells
        if _is_data(cells) or any(map(is_stamp, cells)):
            continue
        below = next((k for k in range(i + 1, min(i + 3, len(rows))) if _is_data(rows[k].cells)), 0)
        if not below or len(kinds_of_row(i)) < len(kinds := kinds_of_row(below)):
            continue
        alike = sum(kinds_of_row(k) == kinds for k in range(start, i))
        is_repeat = any(row.cells == cells for row in rows[:start])
        # A header in another language is known by the timestamps that begin below it.
        is_foreign = not alike and "t" in kinds and set(kinds_of_row(i)) == {"w"}
        if alike < 2 and not is_repeat and (is_foreign or any(map(names_time, cells))):
            return below
    return 0


def _kinds(cells: list[str]) -> str:
    kinds = ("t" if is_stamp(c) else "n" if looks_numeric(c) else "w" if c else " " for c in cells)
    return "".join(kinds).rstrip()


def _is_data(cells: list[str]) -> bool:
    filled = [unicodedata.normalize("NFKC", c) for c in cells if c.lower() not in MISSING]
    if not filled:
        return any(cells)
    # A header of bus numbers is told from data by its first cell, which names the time.
    if words(filled[0]) and not (looks_numeric(filled[0]) or is_stamp(filled[0])):
        return any(map(is_stamp, filled)) and any(map(looks_numeric, filled))
    return any(map(looks_numeric, filled))


def _is_spoilt_data(cells: list[str], below: list[str]) -> bool:
    """A row whose value is unreadable must not pass for the header, and vanish."""
    if any(_NOT_A_NUMBER.fullmatch(cell) for cell in cells):
        return True
    pairs = zip(cells, below, strict=False)
    return len(cells) == len(below) and any(is_stamp(a) and is_stamp(b) for a, b in pairs)

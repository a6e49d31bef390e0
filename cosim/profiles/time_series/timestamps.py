"""Dates and times as loggers and spreadsheets write them. An ambiguous date is never guessed."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from feeders.errors import InputError
from feeders.model import Floats

_STAMP = re.compile(
    r"(?P<date>.*?)[ ,T_]*+"
    r"(?:(?<![\d:])(?P<h>\d{1,2}):(?P<m>[0-5]\d)(?::(?P<s>[0-6]\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})[-/. ](\d{1,2})[-/. ](\d{2,4}|\d)\.?|(\d{4})(\d\d)(\d\d)")
_COMPACT = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d|\d{4}-\d\d-\d\d(?=[T_ ]))[:T_ -]?"
    r"([0-2]\d)([0-5]\d)?([0-5]\d)?( ?(?:Z|UTC|[-+]\d\d:?\d\d))?"
)
_SPAN = re.compile(r"(.*?\d:\d\d(?: ?[ap]m)?)(?: - | ?\u2013 ?| to ).*\d:\d\d.*", re.IGNORECASE)
_TIGHT_SPAN = re.compile(r"(.*?(\d\d?):(\d\d)(?::00)?)-(\d\d?):(\d\d)(?::00)?")
STANDARD_ZONES_H = {"AST": -4, "EST": -5, "CST": -6, "MST": -7, "PST": -8, "AKST": -9, "HST": -10}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_LONGEST_STAMP = 100
DAY_S = 86_400


class Stamps(NamedTuple):
    seconds: Floats
    """Since 1970, in UTC where the zone is known."""
    local: Floats
    """The same as a wall clock shows them."""
    has_dates: bool
    has_zone: bool = False
    is_typical: bool = False
    """If so, the year means nothing."""

    def at(self, rows: np.ndarray) -> "Stamps":
        return self._replace(seconds=self.seconds[rows], local=self.local[rows])


def is_compact(cell: str) -> bool:
    """Such as 20240621:1305. Digits alone could also be a number."""
    return bool(_COMPACT.fullmatch(cell))


def _spelt_out(cell: str) -> str:
    if span := _SPAN.fullmatch(cell):
        return span[1]
    found = _COMPACT.fullmatch(cell)
    if not found:
        return cell
    return f"{found[1]} {found[2]}:{found[3] or '00'}:{found[4] or '00'}{found[5] or ''}"


def span_starts(cells: Sequence[str]) -> list[str] | None:
    """The beginnings of spans such as 10:00-10:15; None if the cells are not spans.

    One alone could be a time and its UTC offset, but an offset does not move with the time.
    """
    if _SPAN.fullmatch(cells[0]):
        return list(map(_spelt_out, cells))
    if not _TIGHT_SPAN.fullmatch(cells[0]):
        return None
    spans = [span for cell in cells if (span := _TIGHT_SPAN.fullmatch(cell))]
    pairs = {(60 * int(s[2]) + int(s[3]), 60 * int(s[4]) + int(s[5])) for s in spans}
    minutes = np.array([(end - start) % 1440 for start, end in pairs])
    is_even = len(pairs) > 1 and (minutes == np.median(minutes)).mean() > 0.8
    if len(spans) < len(cells) or not is_even:
        return None
    return [span[1] for span in spans]


def closing_midnights(local: Floats) -> np.ndarray:
    """Which times are a 00:00 that stands for 24:00, as it follows the last row of its own date."""
    is_midnight, found = local % DAY_S == 0, np.zeros(len(local), bool)
    for times, marks in ((local, found), (local[::-1], found[::-1])):
        steps = np.diff(times)
        marks[2:] |= (steps[:-1] > 0) & (steps[:-1] <= 3600) & (steps[1:] == steps[:-1] - DAY_S)
    return np.asarray(found & is_midnight)


def is_plain_stamp(cell: str) -> bool:
    """Neither compact nor a span."""
    return is_stamp(cell) and _spelt_out(cell) == cell


@lru_cache(4096)
def is_stamp(cell: str) -> bool:
    if len(cell) > _LONGEST_STAMP:
        return False
    found = _STAMP.fullmatch(cell if cell.isdigit() else _spelt_out(cell))
    if not found or not found["date"]:
        return bool(found and found["h"])
    numeric = _NUMERIC_DATE.fullmatch(found["date"])
    return bool(_named_month(found["date"]) or (numeric and (numeric[1] or found["h"])))


def parse_stamps(cells: Sequence[str], where: Callable[[int], str], order: str | None) -> Stamps:
    """On the cells' own clock. `where` gives the place of a cell."""
    found = []
    for i, cell in enumerate(cells):
        match = _STAMP.fullmatch(_spelt_out(cell)) if len(cell) <= _LONGEST_STAMP else None
        if (
            not cell
            or not match
            or (match["h"] and int(match["h"]) > (12 if match["half"] else 24))
        ):
            raise InputError(f"{where(i)}: {cell!r} is not a time; write it as 2024-06-21 13:05:00")
        found.append(match)
    first_seen: dict[str, int] = {}
    for i, match in enumerate(found):
        first_seen.setdefault(match["date"], i)
    if "" in first_seen and len(first_seen) > 1:
        raise InputError(f"{where(first_seen[''])}: has no date, and other rows do; add it")
    order = order or _date_order(first_seen, where)
    days = {text: _day(text, order, partial(where, i)) for text, i in first_seen.items()}
    local = np.array([days[match["date"]] * DAY_S + _clock_s(match) for match in found])

    offsets = [offset_s(match["zone"]) for match in found if match["zone"]]
    if offsets and len(offsets) < len(found):
        bare = next(i for i, match in enumerate(found) if not match["zone"])
        raise InputError(f"{where(bare)}: has no UTC offset, and other rows do; add it")
    seconds = local - offsets if offsets else local
    return Stamps(seconds, local, "" not in first_seen, bool(offsets))


def in_zone(stamps: Stamps, zone: str | None, where: Callable[[int], str]) -> Stamps:
    """With the wall clock of `zone`. Stamps without a zone must be in the order of their rows."""
    if not zone:
        return stamps
    if not stamps.has_zone:
        return stamps._replace(seconds=_localised(stamps.local, zone, where), has_zone=True)
    wall = pd.to_datetime(stamps.seconds, unit="s", utc=True).tz_convert(_zone(zone))
    return stamps._replace(local=as_seconds(wall.tz_localize(None)))


def standard_offset_s(zone: str, year: int) -> float:
    """Of the zone's clocks from UTC, without daylight saving."""
    days = (datetime.datetime(year, month, 1, tzinfo=_zone(zone)) for month in (1, 7))
    return min((day.utcoffset() or datetime.timedelta()).total_seconds() for day in days)


def as_date(seconds: float) -> datetime.datetime:
    return datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=float(seconds))


def _clock_s(match: re.Match[str]) -> float:
    if not match["h"]:
        return 0.0
    hours = int(match["h"])
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"][0] in "pP")
    return 3600 * hours + 60 * int(match["m"]) + float((match["s"] or "0").replace(",", "."))


def offset_s(text: str) -> int:
    found = re.search(r"([-+])(\d\d?):?(\d\d)?$", text)
    return int(f"{found[1]}1") * (3600 * int(found[2]) + 60 * int(found[3] or 0)) if found else 0


def _date_order(first_seen: dict[str, int], where: Callable[[int], str]) -> str | None:
    """What the dates themselves prove; None if it does not matter."""
    matches = ((text, _NUMERIC_DATE.fullmatch(text)) for text in first_seen)
    pairs = {t: (int(m[1]), int(m[2])) for t, m in matches if m and m[1] and len(m[1]) < 3}
    if any(first > 12 for first, _ in pairs.values()):
        return "day_first"
    if any(second > 12 for _, second in pairs.values()):
        return "month_first"
    for text, (first, second) in pairs.items():
        if first != second:
            raise InputError(
                f"{where(first_seen[text])}: {text} could be day-first or month-first; "
                'add date_order = "day_first" or "month_first" to the profile'
            )
    return None


def _named_month(text: str) -> tuple[int, int, int] | None:
    month = next(
        (k + 1 for k, name in enumerate(_MONTHS) if re.search(rf"\b{name}", text.lower())), 0
    )
    numbers = re.findall(r"\d+", text)
    if not month or len(numbers) != 2 or len(text) > 32:
        return None
    day, year = numbers if len(numbers[0]) < 3 else numbers[::-1]
    return int(year), month, int(day)


def _day(text: str, order: str | None, place: Callable[[], str]) -> int:
    if not text:
        return 0
    parts = _named_month(text)
    if match := _NUMERIC_DATE.fullmatch(text):
        first, *_ = fields = [field for field in match.groups() if field]
        a, b, c = map(int, fields)
        parts = (a, b, c) if len(first) == 4 else (c, b, a) if order == "day_first" else (c, a, b)
    try:
        year, month, day = parts or (1, 0, 0)
        date = datetime.date(year + 2000 * (year < 100), month, day)
    except (ValueError, OverflowError):
        raise InputError(f"{place()}: {text!r} is not a date; write it as 2024-06-21") from None
    return (date - datetime.date(1970, 1, 1)).days


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f'unknown time_zone {name!r}; give a name such as "America/Denver"'
        ) from None


def as_seconds(stamps: pd.DatetimeIndex) -> Floats:
    return np.asarray((stamps - pd.Timestamp(0)).total_seconds()).round(6)


def _localised(local: Floats, zone: str, where: Callable[[int], str]) -> Floats:
    if np.sign(np.diff(local)).sum() < 0:  # the newest row comes first
        return _localised(local[::-1], zone, lambda row: where(len(local) - 1 - row))[::-1]

    def placed(times: Floats, is_summer: np.ndarray) -> Floats:
        wall = pd.to_datetime(times, unit="s")
        aware = wall.tz_localize(_zone(zone), ambiguous=is_summer, nonexistent="NaT")
        return as_seconds(aware.tz_convert(None))

    # In the hour that occurs twice, a time is the later one once the clock has gone back.
    summer = local > np.maximum.accumulate(np.append(-np.inf, local[:-1]))
    seconds = placed(local, summer)
    # An interval that ends as the clocks change may be stamped by the clock on which it began.
    rows = np.flatnonzero(np.isnan(seconds) | pd.Index(seconds).duplicated(keep="last"))
    if len(rows):
        ends = placed(local[rows] - 1, summer[rows]) + 1
        is_free = ~np.isin(ends, seconds)
        seconds[rows[is_free]] = ends[is_free]
    if np.isnan(seconds).any():
        row = int(np.isnan(seconds).argmax())
        raise InputError(
            f"{where(row)}: the clocks of {zone} skip {as_date(local[row])}; "
            "if the file keeps standard time all year, leave out time_zone"
        )
    return seconds

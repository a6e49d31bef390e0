"""Which of a table's columns tell the time, and the times that they tell."""

import datetime
import re
from functools import cached_property

import numpy as np
import pandas as pd

from cosim.profiles.time_series.cells import Cells
from cosim.profiles.time_series.timestamps import (
    DAY_S,
    Stamps,
    closing_midnights,
    is_compact,
    is_plain_stamp,
    is_stamp,
    offset_s,
    parse_stamps,
    span_starts,
)
from cosim.profiles.time_series.typical_year import as_one_year
from feeders.errors import InputError, some
from feeders.io.sheets import words
from feeders.model import Floats, Integers

_SECONDS = dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0) | {"ms": 1e-3}
_SECONDS |= dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0)
_SECONDS |= dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0)
_TIME_WORDS = ("time", "t", "timestamp", "elapsed", "unix", "epoch")
_PARTS = {
    "year": "year yr yyyy",
    "month": "month mo mon",
    "day": "day dy dd dayofmonth",
    "day_of_year": "doy jday dayofyear julianday yday",
    "hour": "hour hr hh hourofday he",
    "minute": "minute min mn mi",
    "second": "second sec ss",
    "clock": "hhmm hhmmss time timehhmm timehhmmss est cst mst pst hst akst",
    "date": "date yyyymmdd dateyyyymmdd",
}
_PART_OF = {name: part for part, names in _PARTS.items() for name in names.split()}
_STARTS = {"start", "starting", "begin", "beginning", "from", "von", "beginn"}
_ENDS = {"end", "ending", "to", "until", "he", "bis", "ende", "fin"}
_QUALIFIERS = {"utc", "gmt", "local", "lst", *_STARTS, *_ENDS} - {"he"}
UNIX_TIMES = (6e8, 4e9)
_UTC = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?([-+]\d\d?(?::?\d\d)?)?")


def seconds_in_unit(header: str) -> float:
    """Of a column that counts time; 0 for any other."""
    unit = " ".join(word for word in words(header) if word not in _TIME_WORDS)
    return _SECONDS.get(unit, 0.0) if words(header) else 0.0


def names_time(header: str) -> bool:
    hints = {"date", "datetime", "stamp", "when", *_TIME_WORDS}
    return bool(_part(header) or seconds_in_unit(header) or hints & set(words(header)))


def _part(header: str) -> str | None:
    bare = _UTC.sub("", header.lower()) if _UTC.search(header.lower()) else header
    return _PART_OF.get("".join(word for word in words(bare) if word not in _QUALIFIERS))


class TimeColumns:
    def __init__(self, cells: Cells, step: float | None, order: str | None) -> None:
        self._cells, self._step, self._order = cells, step, order
        self.notes: list[str] = []
        self.unit_s = 0.0
        """Of a column that counts time; 0 for timestamps."""
        self.parts = self._find()
        self.columns = list(self.parts.values())
        self._header = " ".join(cells.names[k] for k in self.columns) if cells.header else ""
        self._header = re.sub(
            r"(?<=[a-z])(UTC|Utc|GMT)|(UTC|Utc|utc)(?=[A-Z])", r" \g<0> ", self._header
        )
        self._has_spans = False

    @property
    def stamp_marks(self) -> str | None:
        """The "start" or the "end" of a row's interval, if the header says."""
        said = set(words(self._header))
        return "start" if self._has_spans or said & _STARTS else "end" if said & _ENDS else None

    def _find(self) -> dict[str, int]:
        cells = self._cells
        first = [cells.sample(k)[0] for k in range(len(cells.columns))]
        if self._step:
            return self._beside_step(first)
        named: dict[str, int] = {}
        for k, name in enumerate(cells.header or ()):
            if (part := _part(name)) and first[k].replace(".", "", 1).isdigit():
                named.setdefault(part, k)
        stamped = [k for k, cell in enumerate(first) if is_stamp(cell)]
        clocks = [k for k in stamped if re.match(r"\d{1,2}:", first[k])]
        dates = [k for k in stamped if ":" not in first[k] and not is_compact(first[k])]
        if clocks or named.keys() & {"hour", "clock"}:
            dates += [k for k in stamped if self._is_midnight(k)]
        if len(first) > 1:
            for k, cell in enumerate(first):
                if cell.isdigit() and (names_time(cells.names[k]) or not (k or stamped)):
                    is_day = "date" in words(cells.names[k]) and is_compact(f"{cell}00")
                    dates += [k] if is_day and len(cell) == 8 else []
                    stamped += [k] if is_compact(cell) and len(stamped) == len(clocks) else []

        date = {"date": dates[0]} if dates else _chosen(named, "year", "month", "day")
        if not dates and not {"month", "day"} <= date.keys():
            date = _chosen(named, "year", "day_of_year") if "day_of_year" in named else {}
        clock = _chosen(named, "hour", "minute", "second") if "hour" in named else {}
        clock = {"stamp": clocks[0]} if clocks else clock or _chosen(named, "clock")
        if dates and not clocks and not self._repeats(dates[0]):
            clock = {}  # one row a day, so a column such as `min` is of values
        if not stamped and self._counts_through(clock):
            date = {}
        if dates and clocks:
            return date | clock
        if whole := sorted({*stamped} - {*clocks, *dates}):
            return {"stamp": whole[0]}
        if date:
            return date | clock
        if clocks:
            return clock
        if len(first) == 1:
            return {}
        if "clock" in named and "hhmm" in cells.names[named["clock"]].lower():
            return {"clock": named["clock"]}
        units = [seconds_in_unit(name) for name in cells.header] if cells.header else [1.0]
        if (count := next((k for k, unit in enumerate(units) if unit), None)) is None:
            return {}
        if {"hour", "minute"} <= clock.keys() and self._repeats(count):
            return clock
        if self._is_clock(count):
            return {"clock": count}
        self.unit_s = units[count]
        return {"count": count}

    def _beside_step(self, first: list[str]) -> dict[str, int]:
        """Only plain times contradict a `step`. It is the user's way past any other kind."""
        cells = self._cells
        pairs = list(zip(cells.names, first, strict=True))
        if any(
            is_plain_stamp(cell) or (seconds_in_unit(name) and first[1:]) for name, cell in pairs
        ):
            raise InputError(f"{cells.path}: has its own times; leave out `step`")
        if unused := [
            name for name, cell in pairs if first[1:] and (_part(name) or is_stamp(cell))
        ]:
            self.notes.append(
                f"its rows are `step` apart from 0 s on, whatever {some(unused)} says"
            )
        return {}

    def _counts_through(self, clock: dict[str, int]) -> bool:
        """Whether the time is a count from the first row, and any date only stands beside it."""
        column = clock.get("hour", clock.get("clock"))
        if column is None:
            return any(map(seconds_in_unit, self._cells.header or ()))
        texts = self._cells.sample(column, 200)
        counts = pd.to_numeric(pd.Series(texts), errors="coerce")
        if "hour" in clock:
            return bool((counts % 100 > 59).any() or counts.between(25, 29).any())
        is_hhmm = set(map(len, texts)) in ({4}, {6}) or 100 <= counts.max() <= 2400
        is_count = seconds_in_unit(self._cells.names[column]) and not self._repeats(column)
        return bool((counts % 100 > 59).any() or (is_count and not is_hhmm))

    def _is_midnight(self, column: int) -> bool:
        """Workbooks and Parquet keep a date as its midnight."""
        return all(cell.endswith(" 00:00:00") for cell in self._cells.sample(column, 2000))

    def _repeats(self, column: int) -> bool:
        sample = self._cells.sample(column, 200)
        return len(set(sample)) < len(sample)

    def _is_clock(self, column: int) -> bool:
        """Whether a count without a unit is a time of day without its colon, as 0600 is."""
        cells = self._cells
        if cells.header and set(words(cells.names[column])) & _SECONDS.keys():
            return False
        texts = list(dict.fromkeys(cells.sample(column, 3000)))
        if not all(re.fullmatch(r"[0-9]{1,4}|[0-9]{6}", text) for text in texts):
            return False
        counts, widths = np.array([int(text) for text in texts]), set(map(len, texts))
        hhmm = counts // 100 if widths == {6} else counts
        if not 100 <= hhmm.max() <= 2400 or (hhmm % 100).max() > 59 or (counts % 100).max() > 59:
            return False
        if widths in ({4}, {6}) and any(text[0] == "0" for text in texts):
            self.notes.append(
                f"a time such as {texts[-1]} is read as a time of day; "
                "if it counts seconds, call its column `seconds`"
            )
            return True
        is_even = len(counts) > 2 and not np.ptp(np.diff(counts // 100 * 60 + counts % 100))
        if not is_even:
            return False
        skips, is_day = np.ptp(np.diff(counts)) > 0, len(counts) > 7 and counts[-1] >= 1700
        doubt = "could be hours and minutes; call its column `seconds` or `hhmm`"
        if skips and is_day:  # no count of seconds skips from 45 to 100 all day long
            raise InputError(f"{cells.path}: a time such as {texts[-1]} {doubt}")
        if skips or (is_day and counts[1] - counts[0] == 100):
            self.notes.append(f"a time such as {texts[-1]} is read as seconds, but {doubt}")
        return False

    @cached_property
    def distinct(self) -> tuple[Stamps, Integers]:
        """Each different time on the table's own clock, and for each row the place of its time."""
        cells = self._cells
        if not self.parts or self.unit_s:
            codes, seconds = pd.factorize(self._counted())
            return Stamps(seconds, seconds, False), codes
        labels = [cells.labels(k) for k in self.columns]
        rows, codes = [[text] for text in labels[0].texts], labels[0].codes
        for more in labels[1:]:
            size = len(more.texts)
            codes, pairs = pd.factorize(codes.astype(np.int64) * size + more.codes)
            rows = [[*rows[pair // size], more.texts[pair % size]] for pair in pairs.tolist()]

        def where(code: int) -> str:
            return cells.where(int((codes == code).argmax()))

        fields = [dict(zip(self.parts, row, strict=True)) for row in rows]
        is_leap = any((f.get("month", "").lstrip("0"), f.get("day")) == ("2", "29") for f in fields)
        is_leap |= any(f.get("day_of_year") == "366" for f in fields)
        if "clock" in self.parts and "hhmm" not in self._header.lower():
            self._refuse_bare_hours([each["clock"] for each in fields])
        is_hhmm = any(re.fullmatch(r"\d{3,4}", f.get("hour", "")) for f in fields)
        texts = [_joined(each, 2000 if is_leap else 2001, is_hhmm) for each in fields]
        if starts := span_starts(texts):
            texts, self._has_spans = starts, True
        stamps = parse_stamps(texts, where, self._order or self._declared_order())
        if stamps.has_dates and (is_late := closing_midnights(stamps.local)).any():
            self.notes.append("a 00:00 that follows the last row of its own date is read as 24:00")
            late_s = DAY_S * is_late
            stamps = stamps._replace(seconds=stamps.seconds + late_s, local=stamps.local + late_s)
        if stamps.has_dates and (moved := as_one_year(stamps.local)) is not None:
            self.notes.append("its months come from different years, and are read as one year")
            seconds = stamps.seconds + moved - stamps.local
            stamps = stamps._replace(seconds=seconds, local=moved, is_typical=True)
        if self.parts.keys() & {"day", "day_of_year"} and "year" not in self.parts:
            stamps = stamps._replace(is_typical=True)
        if not stamps.has_zone and (zone := _UTC.search(self._header.lower())):
            stamps = stamps._replace(seconds=stamps.local - offset_s(zone[1] or ""), has_zone=True)
        return stamps, codes

    def _refuse_bare_hours(self, clocks: list[str]) -> None:
        if all(len(clock) < 3 for clock in clocks):
            raise InputError(
                f"{self._cells.path}: a time such as {clocks[-1]} has no unit; "
                "call its column `hour` or `hhmm`"
            )

    def _counted(self) -> Floats:
        cells = self._cells
        if not self.parts:
            gaps = np.diff(cells.lines)
            if len(gaps) and np.ptp(gaps):
                raise InputError(
                    f"{cells.where(int(gaps.argmax()) + 1)}: follows an empty row, which could be "
                    "a missing value; write NaN there, or remove the row"
                )
            return np.arange(len(cells.lines), dtype=np.float64) * float(self._step or 0)
        times = cells.numbers(self.columns[0], range(len(cells.columns)))
        if np.isnan(times).any():
            raise InputError(f"{cells.where(int(np.isnan(times).argmax()))}: has no time; add it")
        times = times * self.unit_s
        # A spreadsheet's dates, saved without their format, count days since 1900.
        has_unit = set(words(self._header)) & _SECONDS.keys()
        if not has_unit and UNIX_TIMES[0] < times[0] / 1000 < UNIX_TIMES[1]:
            self.notes.append("its times are read as Unix times in milliseconds")
            return times / 1000
        is_dense = len(times) > 1 and np.ptp(times) < 0.05 * (len(times) - 1)
        if not has_unit and is_dense and 30_000 < times[0] < 60_000:
            raise InputError(
                f"{cells.where(0)}: {times[0]:g} looks like a spreadsheet's number for a date; "
                "format the column as date and time, or call it `seconds` if it is that"
            )
        return times

    def _declared_order(self) -> str | None:
        for pattern, order in ((r"dd\Wmm\Wyy", "day_first"), (r"mm\Wdd\Wyy", "month_first")):
            if re.search(pattern, self._header.lower()):
                return order
        return None


def _chosen(named: dict[str, int], *parts: str) -> dict[str, int]:
    return {part: named[part] for part in parts if part in named}


def _joined(fields: dict[str, str], usual_year: int, is_hhmm: bool) -> str:
    """The parts as one timestamp. Parts that make none are left for the parser to refuse."""
    try:
        date, clock = fields.get("date", ""), fields.get("stamp", "")
        if fields.keys() & {"day", "day_of_year"}:
            year = _whole(fields.get("year", str(usual_year)))
            year += 0 if year > 99 else 2000 if year < 70 else 1900
            if "day" in fields:
                date = f"{year}-{_whole(fields['month'])}-{_whole(fields['day'])}"
            else:
                days = datetime.timedelta(_whole(fields["day_of_year"]) - 1)
                date = str(datetime.date(year, 1, 1) + days)
        if "clock" in fields or is_hhmm:
            text = fields.get("clock") or fields.get("hour", "")
            digits = text if len(text) == 6 else f"{_whole(text):04}00"
            clock = f"{digits[:-4]}:{digits[-4:-2]}:{digits[-2:]}"
        elif "hour" in fields:
            hours, minutes, seconds = (
                float(fields.get(part, 0)) for part in ("hour", "minute", "second")
            )
            minutes, seconds = divmod(round(3600 * hours + 60 * minutes + seconds, 3), 60)
            clock = f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:06.3f}"
    except (ValueError, OverflowError):
        return "/".join(fields.values())
    if date and clock:  # a workbook gives each date its midnight
        date = date.removesuffix(" 00:00:00")
    return f"{date} {clock}".strip()


def _whole(text: str) -> int:
    return int(text.removesuffix(".0"))

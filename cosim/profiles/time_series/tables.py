"""A plain table as a profile: its times, and its columns or its meters."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.profiles.time_series.cells import Cells
from cosim.profiles.time_series.day_rows import with_row_for_each_time
from cosim.profiles.time_series.long_tables import Meters, find_meters, group_meters, names_meter
from cosim.profiles.time_series.readings import Readings
from cosim.profiles.time_series.time_columns import UNIX_TIMES, TimeColumns
from cosim.profiles.time_series.timestamps import STANDARD_ZONES_H, Stamps, in_zone, is_stamp
from cosim.profiles.time_series.units import split_unit
from feeders.errors import InputError, some, unknown
from feeders.io.sheets import words
from feeders.model import Floats, Integers

_MISSING_CODES = (-999, -999.9, -999.99, -7999, -9999, -9999.9, -9999.99, -99999, -99999.9)
_UNIT_WORDS = {"unit", "units", "uom", "einheit", "eenheid", "unite", "unidad"}


class Layout(NamedTuple):
    """What the user says of a table."""

    step: float | None = None
    date_order: str | None = None
    time_zone: str | None = None
    meter_column: str | None = None
    value_column: str | None = None
    decimal_mark: str | None = None
    missing: tuple[str, ...] | None = None
    by_name: bool = False
    keeps_columns: bool = False
    """Whether one is chosen by its number, or by a time of day that heads it."""
    asks_for_header: bool = False
    """Whether a name that must be a column's or a meter's is a column's."""
    merges: bool = False
    """Whether rows of one time may differ."""


class ProfileTable:
    is_weather, rating_kw = False, 0.0

    def __init__(self, cells: Cells, layout: Layout) -> None:
        cells = cells.as_told(layout.decimal_mark, layout.missing or ())
        cells = cells if layout.keeps_columns else with_row_for_each_time(cells)
        self.path, self._cells, self._layout = cells.path, cells, layout
        self._time = time = TimeColumns(cells, layout.step, layout.date_order)
        self._others = [
            k
            for k, name in enumerate(cells.names)
            if k not in time.columns and (name or any(cells.sample(k, 1000)))
        ]
        if not self._others:
            raise InputError(f"{self.path}: has times but no values; add a column of them")
        if not time.columns and not layout.step:
            raise InputError(
                f"{self.path}: has no column of times; call one `time`, or give the seconds "
                f'between its rows, as in {{ file = "{self.path.name}", step = 60 }}'
            )
        self._alike = [*self._others, *(time.columns if time.unit_s else ())]
        self._distinct, self._codes = time.distinct
        seconds = self._distinct.seconds
        if layout.time_zone and time.unit_s and UNIX_TIMES[0] < seconds[0] < UNIX_TIMES[1]:
            self._distinct = Stamps(seconds, seconds, True, True)
        self.is_in_seconds = bool(time.unit_s or layout.step) and not self._distinct.has_dates
        self.stamp_marks = time.stamp_marks
        self.notes = cells.notes
        self.notes += time.notes
        if not (self._distinct.has_zone or self.is_in_seconds):
            self._heed_zone()
        self._numeric = [k for k in self._others if not cells.is_text(k)] or self._others
        self._meters = self._find_meters()
        untimed = [k for k in self._others if not is_stamp(cells.sample(k)[0])] or self._others
        self.columns = list(range(len(self._meters.names))) if self._meters else untimed
        self._last: tuple[Integers, Stamps] | None = None
        if self._meters:
            self.stamps = self._on_clock(np.arange(len(seconds)), None)
        else:
            self.stamps = self._on_clock(self._codes, np.arange(len(self._codes)))

    def _heed_zone(self) -> None:
        """A zone that the file names must not pass for the wall clock in silence."""
        cells, stamps = self._cells, self._distinct
        names = [cells.names[k].upper() for k in self._time.columns]
        zones = [word for word in re.findall("[A-Z]+", " ".join(names)) if word in STANDARD_ZONES_H]
        beside = " ".join([cells.preamble, *(cells.sample(k)[0] for k in self._others)])
        if zones and self._layout.time_zone:
            zone, hours = zones[0], STANDARD_ZONES_H[zones[0]]
            if zone in names and any("[W/m^2]" in name for name in cells.names):  # MIDC's
                self._distinct = stamps._replace(seconds=stamps.local - 3600 * hours, has_zone=True)
            else:
                self.notes.append(
                    f"its header says {zone}, but its times are read with any daylight saving of "
                    f"time_zone; if they keep standard time, write UTC{hours:+} in place of {zone}"
                )
        elif found := re.search(r"\b(UTC|GMT)\b ?([-+]\d\d?(:?\d\d)?)?", beside):
            zone = found[0].replace(" ", "")
            self.notes.append(
                f"it mentions {zone}, but its times are read as the wall clock's; "
                f"if they are {zone}, add ({zone}) to their header, and set time_zone"
            )

    def name(self, column: int) -> str:
        return (self._meters or self._cells).names[column]

    def has_unit(self, column: int) -> bool:
        return bool(self._long_values[1] if self._meters else self._unit(column))

    def choose(self, column: int | str | None) -> int:
        """By header or meter, by number among the columns of values, or the only one."""
        columns = self.columns if self._meters else self._others
        kind = "meter" if self._meters else "column"
        if column is None:
            return self._only(self.columns, kind, "column")
        if isinstance(column, str):
            return self._named(column, {k: self.name(k) for k in columns}, kind)
        if self._meters and any(name.isdigit() for name in self._meters.names):
            raise InputError(
                f'{self.path}: its meters have numbers for names; write column = "{column}", '
                "in quotes, to choose one by its name"
            )
        if self._time.parts.keys() >= {"hour", "day"} and np.ptp(self._distinct.local) < 86_400:
            # Within one day the hour alone tells the time, so the date's columns may count too.
            counted = sorted({*columns, *self._time.columns} - {self._time.parts["hour"]})
            if column <= len(counted) and (chosen := counted[column - 1]) in columns:
                self.notes.append(f"column {column} is taken to be {self.name(chosen)}")
                return chosen
        if column > len(columns):
            raise InputError(f"{self.path}: has only {len(columns)} {kind}s of values; choose one")
        return columns[column - 1]

    def readings(self, column: int) -> Readings:
        cells = self._cells
        if not self._meters:
            name = cells.names[column]
            values, unit = self._values(column), self._unit(column)
            return Readings(name, self.stamps, values, cells.where, unit, name, cells.preamble)
        rows, (values, unit, heading) = self._meters.rows[column], self._long_values
        codes = self._codes[rows]
        if self._last is None or not np.array_equal(codes, self._last[0]):
            self._last = codes, self._on_clock(codes, rows)
        name, stamps = self.name(column), self._last[1]
        return Readings(
            name,
            stamps,
            values[rows],
            lambda i: cells.where(rows[i]),
            unit,
            heading,
            cells.preamble,
        )

    def _on_clock(self, codes: Integers, rows: Integers | None) -> Stamps:
        def where(i: int) -> str:
            return self._cells.where(int((self._codes == i).argmax() if rows is None else rows[i]))

        zone = None if self.is_in_seconds else self._layout.time_zone
        return in_zone(self._distinct.at(codes), zone, where)

    def _values(self, column: int) -> Floats:
        values = self._cells.numbers(column, self._alike)
        if (values <= max(_MISSING_CODES)).any():
            is_code = np.isin(
                values.clip(-1e6, 0).astype(np.float32), np.array(_MISSING_CODES, np.float32)
            )
            return np.where(is_code, np.nan, values)
        return values

    def _unit(self, column: int) -> str | None:
        """From the header, or from a column of units."""
        return split_unit(self._cells.names[column])[1] or self._listed_unit

    @cached_property
    def _listed_unit(self) -> str | None:
        cells = self._cells
        for k in self._others:
            said, first = words(cells.names[k]), cells.sample(k)[0]
            rest, unit = split_unit(first)
            # A lone W may be a reading's status, so it needs a header that speaks of units.
            is_unit = unit and not rest and (len(first) > 1 or _UNIT_WORDS & set(said))
            is_unit = is_unit or said in (["unit"], ["units"], ["uom"])
            # Among other words, `Block W` is a place and `Roof 5 kW` is a size.
            is_told = (
                unit and rest and not rest[-1].isdigit() and (unit != "W" or first[-1] in ")]")
            )
            if (is_unit or is_told) and cells.is_text(k):
                texts = [text for text in cells.labels(k).texts if text]
                units = {split_unit(text)[1] for text in texts}
                if len(units) == 1:
                    return units.pop()
                if is_unit:
                    raise InputError(
                        f"{self.path}: mixes the units {some(texts)}; keep the rows of one"
                    )
                self.notes.append(f"{cells.names[k]} names no one unit: {some(texts)}; set unit")
        return None

    @cached_property
    def _long_values(self) -> tuple[Floats, str | None, str]:
        assert self._meters
        names = {k: self._cells.names[k] for k in self._numeric if k != self._meters.column}
        if not names:
            raise InputError(f"{self.path}: has meters but no values; add a column of them")
        if self._layout.value_column:
            column = self._named(self._layout.value_column, names, "column")
        else:
            column = self._only(list(names), "column", "value_column")
        return self._values(column), self._unit(column), names[column]

    def _find_meters(self) -> Meters | None:
        cells, layout = self._cells, self._layout
        column: int | None
        if layout.meter_column:
            names = {k: cells.names[k] for k in self._others}
            column = self._named(layout.meter_column, names, "column")
        elif (
            layout.asks_for_header
            and not layout.value_column
            and (layout.merges or len(self._codes) == len(self._distinct.seconds))
        ):
            return None
        else:
            column = find_meters(cells, self._others, self._codes)
        if column is None and (layout.by_name or layout.value_column) and len(self._others) > 1:
            # A single meter repeats no time.
            column = next(filter(self._is_one_meter, self._others), None)
        if column is None and layout.value_column:
            raise InputError(
                f"{self.path}: has no column of meters; set meter_column, "
                "or use `column` in place of value_column"
            )
        return None if column is None else group_meters(cells, column)

    def _is_one_meter(self, column: int) -> bool:
        cells = self._cells
        return names_meter(cells.names[column]) and len(cells.labels(column).texts) == 1

    def _only(self, columns: list[int], kind: str, key: str) -> int:
        cells = self._cells
        if kind == "column" and len(columns) > 1 and cells.header:
            if sum(map(is_stamp, cells.header)) >= 24:
                raise InputError(
                    f"{self.path}: has a column for each time; rearrange it with a row for each "
                    "time, such as 2024-06-21 13:00,0.41"
                )
            values = [k for k in sorted({*columns} & {*self._numeric}) if not self._is_one_meter(k)]
            values = [k for k in values if cells.sample(k)[0] or any(cells.labels(k).texts)]
            if len(values) == 1:
                rest = some(cells.names[k] for k in columns if k not in values)
                self.notes.append(f"its values are {cells.names[values[0]]}, and not {rest}")
            columns = values or columns
        if len(columns) == 1:
            return columns[0]
        names = map(self.name if kind == "meter" else cells.names.__getitem__, columns)
        remedy = f"set `{key}` to one of {some(names)}"
        if kind == "meter":
            remedy += ', or match = "name" to give each its own'
        elif not cells.header and cells.delimiter == "," and len(columns) == 2:
            remedy += ", or if that is a decimal comma, put a name above the values"
        raise InputError(f"{self.path}: has {len(columns)} {kind}s; {remedy}")

    def _named(self, name: str, names: dict[int, str], kind: str) -> int:
        found = [k for k, own in names.items() if own.lower() == name.strip().lower()]
        if len(found) > 1:
            raise InputError(f"{self.path}: two {kind}s are called {name!r}; give a number")
        if not found:
            fault = unknown(kind, name, map(str.lower, names.values()))
            hint = " (in a table of meters, value_column chooses the values)" * (kind == "meter")
            raise InputError(f"{self.path}: {fault}{hint}")
        return found[0]

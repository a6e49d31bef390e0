"""From a profile's table to a clean series that covers the run, saying what was done to it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.profiles.conversion import conversion, rates, refuse_running_total
from cosim.profiles.keys import Profile
from cosim.profiles.sampling import LAST, LINE
from cosim.profiles.time_series.readings import TO_MIDDLE, Readings, Source
from cosim.profiles.time_series.timestamps import DAY_S, Stamps, as_date, parse_stamps
from cosim.profiles.time_series.typical_year import in_year_of
from cosim.profiles.time_series.units import as_active, split_unit
from feeders.errors import InputError
from feeders.model import Floats, Integers


class Series(NamedTuple):
    times_s: Floats
    """In the run's time, rising."""
    values: Floats
    repeats: bool = False
    """If so, the last point is the first one again."""
    between: int = LINE
    interval_h: float = 0.0
    """If not 0, the points are this far apart from 0 on."""


class Column(NamedTuple):
    """A series from a file, and how it was understood."""

    series: Series
    name: str
    unit: str | None
    kind: str
    """What a value is: an "instant", a "mean", an "energy" or a "total"."""
    interval_s: float
    clock_s: float | None
    """What the file's own clock shows at the start of the run, if it has a clock."""
    written_unit: str | None
    """As the file gives it. A reactive one goes by the name of its active twin."""


class _Axis(NamedTuple):
    """The distinct times of some rows, rising."""

    stamps: Stamps
    times: Floats
    first_rows: Integers
    slots: Integers
    step_s: float
    is_regular: bool


class Timeline:
    """The series of one file under one profile's settings. Notes are added to `notes`."""

    def __init__(
        self,
        table: Source,
        profile: Profile,
        start_time_s: float | None,
        duration_s: float,
        notes: list[str],
    ) -> None:
        self._table, self._profile, self._notes = table, profile, notes
        self._start_time_s, self._duration_s = start_time_s, duration_s
        self._last: _Axis | None = None
        self._whole = self._axis(table.stamps)
        self._origins: dict[float, float] = {}

    def column(self, column: int, role: str) -> Column:
        table, profile = self._table, self._profile
        readings = table.readings(column)
        if role == "kvar" and (heading := as_active(readings.heading)) != readings.heading:
            readings = readings._replace(unit=split_unit(heading)[1], heading=heading)
            if profile.unit not in (None, "none"):  # which is that of the active power
                profile = profile.model_copy(update={"unit": readings.unit})
            if not (readings.unit or "").endswith("h"):  # kvar beside a register of kWh
                profile = profile.model_copy(update={"cumulative": None})
        for text in table.notes:
            self._note(text)
        axis = self._axis(readings.stamps)
        self._check_order(readings)
        values, step_s = self._without_duplicates(readings, axis), axis.step_s
        known = ~np.isnan(values)
        if not known.any():
            raise InputError(f"{table.path}: column {readings.name} has no values")
        factor, is_energy, unit = conversion(table, readings, profile, role, step_s, self._note)
        marks = profile.stamps or (table.stamp_marks if table.is_weather else None)
        if is_energy and profile.cumulative:
            values, marks = rates(axis.times, values, self._note), "start"
            axis = axis._replace(times=axis.times[:-1])
            known = ~np.isnan(values)
            if not known.any():
                raise InputError(f"{table.path}: {readings.name} falls, so it is no running total")
        elif is_energy:
            if profile.cumulative is None:
                refuse_running_total(table, readings, axis.times[known], values[known], self._note)
            self._check_even(readings, axis, known)
            factor, marks = factor * 3600 / step_s, marks or self._guess_marks(axis)
            self._note(
                f"each value is the energy of the {step_s:g} s that "
                f"{ {'start': 'begin at', 'middle': 'surround', 'end': 'end at'}[marks] } its time"
                + ("" if profile.stamps else "; `stamps` changes that")
            )
        elif profile.stamps in ("middle", "end"):
            self._check_even(readings, axis, known)
        elif not marks and table.stamp_marks and not profile.interpolation:
            self._note(
                f"its times seem to be the {table.stamp_marks}s of intervals, but each value is "
                f'taken as that of an instant; set stamps = "{table.stamp_marks}" if they are means'
            )

        # From a stamp to the beginning of its interval.
        lead_s = (TO_MIDDLE[marks] - 0.5) * step_s if marks else 0.0
        if lead_s not in self._origins:
            self._origins[lead_s] = self._origin(lead_s)
        times = axis.times + (lead_s - self._origins[lead_s])
        is_held = profile.interpolation == "steps" or bool(
            marks and not profile.interpolation and not table.is_weather
        )
        self._check_cover(times, axis, bool(marks))
        self._check_gaps(readings, axis, times, known, is_held)
        if marks and not is_held:
            times = times + step_s / 2
        elif is_held and not marks and table.is_weather:
            times = times - step_s / 2
        cycle_s, between = times[-1] - times[0] + step_s, LAST if is_held else LINE
        times, values = times[known], factor * values[known]
        if repeats := profile.after_end == "repeat" and bool(step_s):
            times, values = np.append(times, times[0] + cycle_s), np.append(values, values[0])
        kind = "total" if profile.cumulative else "energy" if is_energy else "mean"
        clock_s = self._origins[lead_s] + float(axis.stamps.local[0] - axis.stamps.seconds[0])
        return Column(
            Series(times, values, repeats, between),
            readings.name,
            unit,
            kind if marks else "instant",
            step_s,
            None if table.is_in_seconds else clock_s,
            readings.unit,
        )

    def _axis(self, stamps: Stamps) -> _Axis:
        """Columns, and most meters, share their times."""
        if self._last is None or self._last.stamps is not stamps:
            times, first_rows, slots = np.unique(stamps.seconds, True, True)
            steps = np.diff(times)
            step_s = float(np.median(steps)) if len(steps) else self._profile.step or 0.0
            is_regular = len(steps) >= 5 and np.isclose(steps, step_s, rtol=0.1).mean() >= 0.6
            self._last = _Axis(stamps, times, first_rows, slots, step_s, bool(is_regular))
        return self._last

    def _check_order(self, readings: Readings) -> None:
        steps = np.diff(readings.stamps.seconds)
        if (steps < 0).any():
            if not readings.stamps.has_dates and (steps > 0).any():
                raise InputError(
                    f"{readings.where(int((steps < 0).argmax()) + 1)}: the time goes back; add "
                    "dates, set meter_column if another meter begins here, or sort the rows"
                )
            self._note("its rows are not in order of time, and were sorted")

    def _guess_marks(self, axis: _Axis) -> str:
        """Whole days that run from one step past midnight up to midnight are stamped at the end."""
        first, last = axis.stamps.local[axis.first_rows[[0, -1]]] % DAY_S
        is_late = first == axis.step_s and last == 0
        return self._table.stamp_marks or ("end" if is_late else "start")

    def _check_even(self, readings: Readings, axis: _Axis, known: np.ndarray) -> None:
        """Energy gives power only where its interval is certain. A longer one is a gap."""
        rows = np.flatnonzero(known)
        steps = np.diff(axis.times[rows]) / axis.step_s
        is_odd = (steps < 0.9) | (abs(steps - steps.round()) > 0.1)
        is_long = steps > 1.5
        is_odd[:-2] |= is_long[:-2] & (steps[:-2] == steps[1:-1]) & (steps[:-2] == steps[2:])
        if is_odd.any():
            k = int(is_odd.argmax())
            raise InputError(
                f"{readings.where(axis.first_rows[rows[k]])}: the next value of {readings.name} "
                f"comes after {steps[k] * axis.step_s:g} s, and most rows after {axis.step_s:g} s, "
                "so it has no certain interval; keep the rows of one length of interval"
            )

    def _origin(self, lead_s: float) -> float:
        """The table's time at the start of the run."""
        table, (stamps, times, first_rows, _, step_s, _) = self._table, self._whole
        first, first_local = times[0] + lead_s, stamps.local[first_rows[0]] + lead_s
        start = self._start_time_s if self._profile.start is None else self._profile.start
        if start is None and table.is_weather:
            late_s = first_local - np.round(first_local / DAY_S) * DAY_S
            return self._announced(first - (late_s if abs(late_s) < 1.01 * step_s else 0))
        if start is None:
            is_clock = stamps.has_dates or not table.is_in_seconds
            if is_clock or not 0 <= times[0] <= 1.01 * step_s:
                if not is_clock:
                    self._note(
                        f"the run starts at its first row, {first:g} s; `start` changes that"
                    )
                return float(first)
            return 0.0
        has_day = False
        if isinstance(start, str):
            given = self._given(start)
            if given.has_zone:
                return self._announced(given.seconds[0])
            start, has_day = float(given.local[0]), given.has_dates
        elif stamps.has_dates and self._profile.start is not None:
            return self._announced(first + start)
        if stamps.has_dates and not has_day:
            start += stamps.local[first_rows[0]] // DAY_S * DAY_S
            if table.is_weather and start < first_local - 1.01 * step_s:
                start += DAY_S  # as in a file of one UTC day, which begins in the evening
        is_utc = stamps.has_zone and np.array_equal(stamps.seconds, stamps.local)
        if is_utc and not (self._profile.time_zone or table.is_weather):
            self._note("its times are UTC, and so is the start of the run; time_zone changes that")
        nearest = int(abs(stamps.local - start).argmin())
        return self._announced(start + stamps.seconds[nearest] - stamps.local[nearest])

    def _given(self, start: str) -> Stamps:
        path, stamps = self._table.path, self._table.stamps
        given = parse_stamps([start], lambda _: "start", self._profile.date_order)
        if given.has_dates and not stamps.has_dates:
            raise InputError(f"{path}: has no dates; give `start` as a time of day")
        if given.has_zone and not stamps.has_zone:
            raise InputError(
                f"{path}: has no UTC offsets, and `start` has one; "
                "set time_zone, or leave the offset out"
            )
        if given.has_zone and stamps.has_dates and not given.has_dates:
            raise InputError("a `start` with a UTC offset needs its date; add it")
        if not (given.has_dates and stamps.is_typical):
            return given
        try:
            shift_s = in_year_of(given.local[0], float(np.median(stamps.local))) - given.local[0]
        except ValueError:
            raise InputError(f"{path}: has no 29 February; start on another day") from None
        return given._replace(seconds=given.seconds + shift_s, local=given.local + shift_s)

    def _announced(self, origin_s: float) -> float:
        """A weather file holds many days, so the user is told which one the run has."""
        if self._table.is_weather:
            stamps = self._table.stamps
            nearest = int(abs(stamps.seconds - origin_s).argmin())
            date = as_date(origin_s + stamps.local[nearest] - stamps.seconds[nearest])
            day = f"{date.day} {date:%B}" + ("" if stamps.is_typical else f" {date.year}")
            if not isinstance(self._profile.start, str) or "-" not in self._profile.start:
                other = date.replace(month=6, day=21)
                if not as_date(stamps.local.min()) <= other <= as_date(stamps.local.max()):
                    other = as_date(np.median(stamps.local) // 3600 * 3600)
                self._note(
                    f"the run starts at {date:%H:%M} on {day}; for another day, "
                    f'give the profile a start such as "{other:%Y-%m-%d %H:%M}"'
                )
        return float(origin_s)

    def _check_cover(self, times: Floats, axis: _Axis, are_means: bool) -> None:
        """A sample stands for its own interval, so one step at either end is not missing."""
        first, last, slack = times[0], times[-1], 1.01 * axis.step_s
        spare = slack if axis.is_regular or self._profile.step or self._table.is_weather else 0
        if are_means:
            last += axis.step_s
            if not self._table.is_weather:
                slack = spare = 0.01 * axis.step_s
        if self._profile.after_end != "error":
            return
        if first > slack:
            fault = f"begins {first:g} s after the run does; set a later start"
        elif last < 0 and last + spare < self._duration_s:
            fault = f"ends {-last:g} s before the run begins; set an earlier start"
        elif last + spare < self._duration_s:
            fault = f"ends at {last:g} s of a run of {self._duration_s:g} s; shorten the run"
        else:
            return
        raise InputError(f'{self._table.path}: {fault}, or set after_end = "hold" or "repeat"')

    def _without_duplicates(self, readings: Readings, axis: _Axis) -> Floats:
        values, treatment = readings.values, self._profile.duplicates
        if len(values) == len(axis.times):
            return values[axis.first_rows]
        merged = (
            pd.Series(values)
            .groupby(axis.slots)
            .agg("first" if treatment == "error" else treatment)
        )
        differing = ~np.isnan(values) & (values != merged.to_numpy()[axis.slots])
        if treatment == "error" and differing.any():
            remedy = (
                'set time_zone if the clocks went back, or duplicates = "mean", "first" or "last"'
            )
            if readings.stamps.has_zone:
                remedy = 'remove the wrong row, or set duplicates = "mean", "first" or "last"'
            if (np.bincount(axis.slots) > 1).mean() > 0.5:
                remedy = (
                    "most times are repeated: set meter_column to the column that tells the meters "
                    "apart, keep the rows of one channel, or give each row its time of day, as "
                    "13:05 or in columns called `hour` and `minute`"
                )
            raise InputError(
                f"{readings.where(int(differing.argmax()))}: this time has another value above; "
                + remedy
            )
        self._note(f"{len(values) - len(axis.times)} rows repeat a time, and were merged")
        return np.asarray(merged.to_numpy())

    def _check_gaps(
        self, readings: Readings, axis: _Axis, times: Floats, known: np.ndarray, is_held: bool
    ) -> None:
        """Only those that the run passes through matter."""
        edges = known.copy()
        edges[[0, -1]] = True
        rows = np.flatnonzero(edges)
        times = times[rows]
        is_gap = (np.diff(rows) > 1) | ~known[rows[1:]] | ~known[rows[:-1]]
        is_spaced = axis.is_regular or (is_held and not self._profile.interpolation)
        is_gap |= is_spaced & (np.diff(times) > 1.5 * axis.step_s)
        if self._profile.after_end != "repeat":
            is_gap &= (times[1:] > 0) & (times[:-1] < self._duration_s)
        if is_gap.any():
            lengths = np.diff(times) * is_gap
            place = readings.where(axis.first_rows[rows[lengths.argmax()]])
            if lengths.max() > self._profile.max_gap:
                bridge = "the value before it" if is_held else "a straight line"
                is_wall = readings.stamps.has_dates and not readings.stamps.has_zone
                is_hour = is_wall and lengths.max() == axis.step_s + 3600
                hint = "set time_zone if the clocks went forward, or else " if is_hour else ""
                raise InputError(
                    f"{place}: nothing is known for the next {lengths.max():g} s; "
                    f"{hint}fill the gap, or raise max_gap to bridge it with {bridge}"
                )
            bridges = "the value before each" if is_held else "straight lines"
            self._note(
                f"{is_gap.sum()} gaps of up to {lengths.max():g} s are bridged with {bridges} "
                "(if the clocks went forward, set time_zone)"
            )

    def _note(self, text: str) -> None:
        if (note := f"{self._table.path}: {text}") not in self._notes:
            self._notes.append(note)

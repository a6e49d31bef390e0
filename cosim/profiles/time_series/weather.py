"""A weather file as a profile: its sunshine, on the clock of its site."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosim.profiles.time_series import sunshine
from cosim.profiles.time_series.readings import TO_MIDDLE, Readings
from cosim.profiles.time_series.timestamps import DAY_S, Stamps, as_date, in_zone, standard_offset_s
from cosim.profiles.time_series.typical_year import as_one_year
from cosim.profiles.time_series.units import IRRADIANCE, split_unit
from cosim.profiles.time_series.weather_formats import Weather, numbers
from feeders.errors import InputError, unknown
from feeders.model import Floats

_MOST_NOON_ERROR_H = 0.9


class Siting(NamedTuple):
    """What the user says of the place and the panel."""

    time_zone: str | None = None
    tilt: float | None = None
    azimuth: float | None = None
    latitude: float | None = None
    longitude: float | None = None


class WeatherTable:
    is_weather, is_in_seconds = True, False

    def __init__(self, path: Path, weather: Weather, siting: Siting) -> None:
        self.path, self._weather, self._siting = path, weather, siting
        self._names = [str(name) for name in weather.data.columns]
        self.columns = list(range(len(self._names)))
        self.stamp_marks, self.rating_kw = weather.stamp_marks, weather.rating_kw
        self.notes = list(weather.notes)
        self._site = weather.site
        if siting.latitude is not None and siting.longitude is not None:
            self._site = siting.latitude, siting.longitude
        if self._site and not (abs(self._site[0]) <= 90 and abs(self._site[1]) <= 180):
            raise InputError(f"{path}: {self._site} is no place on earth; set latitude, longitude")

        moved = as_one_year(weather.seconds, True, weather.stamp_marks == "end")
        seconds = weather.seconds if moved is None else moved
        is_typical = moved is not None or weather.kind == "PVWatts"
        self._step_s = float(np.median(np.diff(np.unique(seconds)))) if np.ptp(seconds) else 3600.0
        self._to_middle_s = TO_MIDDLE[self.stamp_marks] * self._step_s
        clock_s, zone_s, clock = self._clocks(as_date(seconds[0]).year)
        self._utc = utc = seconds - clock_s
        self._rows = np.arange(len(utc))
        """The file's row for each of ours; -1 for a night that was added."""
        span_s = np.ptp(utc) + self._step_s
        if is_typical and round(span_s / self._step_s) * self._step_s in (365 * DAY_S, 366 * DAY_S):
            # A typical year is a ring, and is cut at the site's own new year.
            new_year = np.round(seconds.min() / DAY_S) * DAY_S - zone_s - self._to_middle_s
            utc = np.round(new_year + (utc - new_year) % span_s, 3)
            self._rows = np.argsort(utc, kind="stable")
            utc = utc[self._rows]
        else:
            night = self._night_before(utc.min(), zone_s)
            utc, self._rows = np.append(night, utc), np.append([-1] * len(night), self._rows)
            self._rows = self._rows.astype(int)
        stamps = Stamps(utc, utc + zone_s, True, weather.clock_h is not None, is_typical)
        if siting.time_zone:
            stamps = in_zone(stamps._replace(has_zone=True), siting.time_zone, self._where)
        self.stamps = stamps
        year = "a year without 29 February" if np.ptp(weather.seconds) < 366 * DAY_S else "a year"
        year = "a typical year" if weather.kind == "PVWatts" or _has_jumps(weather) else year
        self._about = f"read as {weather.kind}{f', {year}' * is_typical}, on {clock}"

    def _clocks(self, year: int) -> tuple[float, float, str]:
        """Of the file's clock and the run's standard time from UTC, and the latter in words."""
        weather, zone = self._weather, self._siting.time_zone
        if zone:
            zone_s = standard_offset_s(zone, year)
            clock_s = zone_s if weather.clock_h is None else 3600 * weather.clock_h
            return clock_s, zone_s, f"the clock of {zone}"
        if weather.clock_h is None:
            return 0.0, 0.0, "the site's standard time"
        zone_h, basis = weather.clock_h if weather.zone_h is None else weather.zone_h, ""
        if weather.kind in ("PVGIS", "SURFRAD") and self._site:
            zone_h, basis = round(self._site[1] / 15), " by its longitude"
        clock = f"the site's standard time, UTC{zone_h:+g}{basis} (time_zone changes that)"
        return 3600 * weather.clock_h, 3600 * zone_h, clock

    def _night_before(self, first_s: float, zone_s: float) -> Floats:
        """A file in UTC begins after the site's midnight. Till then it may be plainly dark."""
        count = int((first_s + self._to_middle_s + zone_s) % DAY_S // self._step_s)
        if not (0 < count <= DAY_S and self._site) or self._weather.clock_h:
            return np.zeros(0)
        times = first_s - self._step_s * np.arange(count, 0, -1)
        is_dark = (sunshine.sun_position(times, self._site)["elevation"] < 0).all()
        return times if is_dark else np.zeros(0)

    def name(self, column: int) -> str:
        return self._names[column]

    def has_unit(self, column: int) -> bool:
        return True

    def choose(self, column: int | str | None) -> int:
        weather, names = self._weather, [name.lower() for name in self._names]
        if column is None:
            output = weather.output if self._siting.tilt is None else None
            column = output or weather.light.get("ghi") or weather.light.get("panel")
            column = column or weather.output
        if not isinstance(column, str):
            raise InputError(
                f"{self.path}: set `column` to the header of its global horizontal irradiance, "
                f"or of another column: {', '.join(self._names)}"
            )
        if column.strip().lower() not in names:
            raise InputError(f"{self.path}: {unknown('column', column, names)}")
        return names.index(column.strip().lower())

    def readings(self, column: int) -> Readings:
        weather, name = self._weather, self._names[column]
        values, unit, taken = self._numbers(name), split_unit(name)[1], name
        if name in weather.light.values() or (unit is None and _is_light(name)):
            unit = IRRADIANCE
        elif name == weather.output:
            unit = "W"
        is_flat = name == weather.light.get("ghi") or (weather.kind, unit) == ("MIDC", IRRADIANCE)
        if self._siting.tilt is not None:
            values, taken = self._on_panel(values, name, is_flat)
        elif is_flat:
            taken = f"{name}, the light on the level (set tilt and azimuth for a panel's)"
        elif name == weather.light.get("panel"):
            taken = f"{name}, the light on the file's own plane"
        if name == weather.light.get("ghi"):
            self._check_noon(self._numbers(name))
        self.notes.append(f"{self._about}; the profile is {taken}")
        values = np.append(values, 0.0 if unit else np.nan)[self._rows]
        return Readings(name, self.stamps, values, self._where, unit, name)

    def _on_panel(self, ghi: Floats, name: str, is_flat: bool) -> tuple[Floats, str]:
        tilt, azimuth = self._siting.tilt or 0.0, self._siting.azimuth or 0.0
        if not is_flat:
            raise InputError(
                f"{self.path}: {name} is not the light on the level, so it cannot be turned to "
                "another plane; leave out tilt and azimuth, or use a file with that light"
            )
        if not self._site:
            raise InputError(f"{self.path}: does not say where it is; set latitude and longitude")
        light = {key: self._numbers(own) for key, own in self._weather.light.items()}
        sun = sunshine.sun_position(self._utc + self._to_middle_s, self._site)
        taken = f"the light on a panel tilted by {tilt:g}°, facing {azimuth:g}° east of north"
        return sunshine.on_panel(sun, light | {"ghi": ghi}, tilt, azimuth), taken

    def _check_noon(self, ghi: Floats) -> None:
        """Over a week or more, clouds do not move the middle of the daylight far."""
        if self._site and np.ptp(self._utc) > 7 * DAY_S and np.nansum(ghi) > 0:
            sun = sunshine.sun_position(self._utc + self._to_middle_s, self._site)
            if abs(late_h := sunshine.hours_after_noon(sun, ghi)) > _MOST_NOON_ERROR_H:
                self.notes.append(
                    f"its daylight is centred {late_h:+.1f} h from the sun's noon; "
                    "check the time zone and the longitude in its header"
                )

    def _numbers(self, name: str) -> Floats:
        return numbers(self._weather, name, self.path)

    def _where(self, row: int) -> str:
        return self._weather.place(self.path, max(self._rows[row], 0))


def _has_jumps(weather: Weather) -> bool:
    return bool(abs(np.diff(weather.seconds)).max() > 300 * DAY_S)


def _is_light(name: str) -> bool:
    said = name.lower().removeprefix("clearsky ")
    return said in ("ghi", "dni", "dhi", "g(i)", "gb(i)", "gd(i)", "gr(i)")

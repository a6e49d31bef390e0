"""Open each profile's file once, as weather or as a plain table."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.profiles.keys import Profile
from cosim.profiles.time_series.readings import Source
from cosim.profiles.time_series.timestamps import is_stamp
from feeders.errors import InputError

if TYPE_CHECKING:
    from cosim.profiles.time_series.files import ProfileFile


class Sources:
    def __init__(self) -> None:
        self._files: dict[tuple[object, ...], ProfileFile] = {}
        self._sources: dict[tuple[object, ...], Source] = {}

    def open(self, profile: Profile, names: Iterable[str] = ()) -> Source:
        """`names` are those that `match = "name"` may look for."""
        # Arrow is slow to import, and most runs have no file.
        from cosim.profiles.time_series.files import ProfileFile
        from cosim.profiles.time_series.tables import Layout, ProfileTable
        from cosim.profiles.time_series.weather import Siting, WeatherTable

        if (name := (profile.file or profile.csv, profile.sheet)) not in self._files:
            path = Path(profile.file or "the values given")
            self._files[name] = ProfileFile(path, profile.csv, profile.sheet)
        file = self._files[name]
        if _is_weather(file, profile):
            _refuse(profile, _FOR_TABLES, f"{file.path}: is weather ({file.weather_kind})")
            siting = Siting(*(getattr(profile, key) for key in Siting._fields))
            if (key := (id(file), "weather", siting)) not in self._sources:
                self._sources[key] = WeatherTable(file.path, file.weather, siting)
            return self._sources[key]
        _refuse(profile, _FOR_WEATHER, f"{file.path}: is not a weather file of a known format")
        column = profile.column
        if profile.match != "name":
            names = [column.strip().lower()] if isinstance(column, str) else []
        layout = Layout(
            **{key: getattr(profile, key) for key in Layout._fields if hasattr(profile, key)},
            by_name=profile.match == "name",
            keeps_columns=isinstance(column, int) or is_stamp(column or ""),
            asks_for_header=not {name.lower() for name in file.cells.names}.isdisjoint(names),
            merges=profile.duplicates != "error",
        )
        if (own := (id(file), "table", layout)) not in self._sources:
            self._sources[own] = ProfileTable(file.cells, layout)
        return self._sources[own]


_FOR_TABLES: tuple[str, ...] = ("match", "step", "cumulative", "meter_column", "value_column")
_FOR_TABLES += ("date_order", "kvar_column", "decimal_mark", "missing")
_FOR_WEATHER = ("tilt", "azimuth", "latitude", "longitude")


def _is_weather(file: "ProfileFile", profile: Profile) -> bool:
    """An MIDC file is also a plain table, and stays one for whoever says how to read it."""
    if file.weather_kind != "MIDC" or profile.tilt is not None:
        return file.weather_kind is not None
    if profile.match or profile.date_order or profile.step:
        return False
    if profile.column is None and profile.scale == 1 and not profile.in_kw:
        return True
    try:
        width = len(file.cells.columns)
    except InputError:  # a raw file's rows can be longer than its header
        return True
    return profile.column is None and width != 3


def _refuse(profile: Profile, keys: tuple[str, ...], reason: str) -> None:
    if given := [key for key in keys if getattr(profile, key) is not None]:
        raise InputError(f"{reason}; leave out {' and '.join(given)}")

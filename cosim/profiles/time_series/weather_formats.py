"""Recognise a weather file by its content, and read it with pvlib where pvlib can.

pvlib's readers expect a file as it was downloaded, so they are given its rows tidied. They leave
the meaning of a stamp to their caller, and that is settled here for each format.
"""

import csv
import io
import json
import re
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.profiles.time_series.cells import MISSING
from cosim.profiles.time_series.layout import split_sheet
from cosim.profiles.time_series.sizes import check_filled
from cosim.profiles.time_series.timestamps import STANDARD_ZONES_H, as_seconds, parse_stamps
from feeders.errors import InputError
from feeders.io.sheets import Row, looks_numeric
from feeders.model import Floats

_ZONES_H = {"UTC": 0, "GMT": 0} | STANDARD_ZONES_H
_ZONE = "|".join(_ZONES_H)
_FARTHEST_S = 8.5e9
_NOT_GLOBAL = re.compile(r"uv|par\b|tilt|normal|extrater|\b\d+-?(south|north|east|west|deg)|rg780")


@dataclass
class Weather:
    kind: str
    data: pd.DataFrame
    seconds: Floats
    """Since 1970, on the file's own clock."""
    lines: list[int]
    """Empty for JSON."""
    stamp_marks: str | None
    """None where a value is that of an instant."""
    clock_h: float | None
    """Of the file's clock from UTC. None for a standard time that it does not name."""
    zone_h: float | None = None
    """Of the site's standard time from UTC, where it differs and the file says."""
    site: tuple[float, float] | None = None
    light: dict[str, str] = field(default_factory=dict)
    """The columns of `ghi`, `dni` and `dhi`, or of `panel` for the light on a plane."""
    output: str | None = None
    """The column of a plant's output, in W."""
    rating_kw: float = 0.0
    notes: list[str] = field(default_factory=list)

    def place(self, path: Path, row: int) -> str:
        return f"{path}, line {self.lines[row]}" if self.lines else f"{path}, record {row + 1}"


Reader = Callable[[Path, str], Weather]


def recognise(head: str) -> tuple[str, Reader] | None:
    """From a file's first characters."""
    plain = re.sub(r"(?:(?<! ) +)?[;,\t|] *", ",", head.replace('"', "").lstrip())
    for kind, pattern, reader in _FORMATS:
        if re.search(pattern, plain, re.IGNORECASE | re.MULTILINE):
            return kind, reader
    return None


def read_weather(path: Path, text: str, kind: str, reader: Reader) -> Weather:
    try:
        with warnings.catch_warnings(action="ignore"):  # of mixed types, which are checked later
            weather = reader(path, text)
    except InputError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        StopIteration,
        OverflowError,
    ) as error:
        cause = str(error).partition("\n")[0] or "a part is missing"
        raise InputError(
            f"{path}: begins as a file of {kind} does, but cannot be read as one ({cause}); "
            "download it again, and leave its header as it is"
        ) from None
    if not (is_dated := abs(weather.seconds) < _FARTHEST_S).all():
        place = weather.place(path, int(is_dated.argmin()))
        raise InputError(f"{place}: has no date and time between 1700 and 2240; mend it")
    if len(weather.data) < 2:
        raise InputError(f"{path}: has fewer than two rows of weather; download it again")
    return weather


def _rows(path: Path, text: str) -> list[Row]:
    """With decimal points, and without totals or the empty cells that pad a spreadsheet's rows."""
    sheet = split_sheet(path, text)
    for row in sheet.rows:
        while not row.cells[-1]:
            row.cells.pop()
        if sheet.delimiter != ",":
            row.cells[:] = [c.replace(",", ".") if looks_numeric(c) else c for c in row.cells]
    return [row for row in sheet.rows if row.cells[0].lower() not in ("total", "totals")]


def _find(rows: list[Row], pattern: str) -> int:
    return next(i for i, row in enumerate(rows) if re.match(pattern, ",".join(row.cells), re.I))


def _stream(*rows: list[Any]) -> io.StringIO:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    text.seek(0)
    return text


def _body(path: Path, rows: list[Row], width: int, whole: range) -> list[list[str]]:
    """The rows at one width. The cells `whole` are parts of the time."""
    check_filled(path, len(rows), width, sum(len(row.cells) for row in rows))
    for line, cells in rows:
        for k in whole:
            if not (k < len(cells) and cells[k].isdigit()):
                raise InputError(f"{path}, line {line}: has no whole date and time; mend the row")
    return [(row.cells + [""] * width)[:width] for row in rows]


def _frame(names: list[str], body: list[list[str]]) -> pd.DataFrame:
    return pd.DataFrame(body, columns=names)


def _lines(rows: list[Row]) -> list[int]:
    return [row.line for row in rows]


def _stamps(path: Path, rows: list[Row], texts: list[str]) -> Floats:
    return parse_stamps(texts, lambda i: f"{path}, line {rows[i].line}", "month_first").local


def _dated(path: Path, rows: list[Row], days: list[list[str]]) -> Floats:
    """Midnight of each year, month and day."""
    return _stamps(path, rows, [f"{int(y):04}-{month}-{day}" for y, month, day in days])


def _station(cells: list[str]) -> list[str]:
    """Its place, zone and height. Commas in its name move them, and remarks may follow them."""
    kinds = "".join("n" if looks_numeric(cell) else " " for cell in cells)
    end = kinds.rfind("nnnn") + 4
    return cells[end - 4 : end]


def _tmy3(path: Path, text: str) -> Weather:
    """Means of the hour that ends at the stamp, in standard time."""
    from pvlib.iotools import read_tmy3

    rows = _rows(path, text)
    start = _find(rows, r"Date \(MM")
    station, names, rows = rows[start - 1].cells, rows[start].cells, rows[start + 1 :]
    body = _body(path, rows, len(names), range(0))
    # pvlib moves a true 29 February to 1 March, and splits a station's name at its commas.
    seconds = _stamps(path, rows, [f"{cells[0]} {cells[1]}" for cells in body])
    body = [["01/01/2001", "01:00", *cells[2:]] for cells in body]
    stream = _stream([0, "", "", *_station(station[3:])], names, *body)
    data, meta = read_tmy3(stream, map_variables=False)
    light = {name.lower(): f"{name} (W/m^2)" for name in ("GHI", "DNI", "DHI")}
    light = {key: name for key, name in light.items() if name in names}
    site = meta["latitude"], meta["longitude"]
    return Weather("TMY3", data, seconds, _lines(rows), "end", meta["TZ"], None, site, light)


def _epw(path: Path, text: str) -> Weather:
    """Means of the interval that ends at the stamp, in standard time; but see PVGIS below."""
    from pvlib.iotools import read_epw

    rows = _rows(path, text)
    start = _find(rows, "DATA PERIODS") + 1
    location, per_hour = rows[_find(rows, "LOCATION")].cells, int(rows[start - 1].cells[2])
    above, rows = "\n".join(",".join(row.cells) for row in rows[:start]), rows[start:]
    body = _body(path, rows, 35, range(5))
    hours = np.array([int(cells[3]) for cells in body])
    seconds = _dated(path, rows, [cells[:3] for cells in body]) + 3600.0 * hours
    if per_hour > 1:  # pvlib takes no notice of minutes
        seconds += 60.0 * np.array([(int(cells[4]) or 60) - 60 for cells in body])
    body = [["2001", "1", "1", "1", *cells[4:]] for cells in body]
    data, meta = read_epw(_stream([""] * 6 + _station(location[6:]), *[["-"] * 35] * 7, *body))
    light, site = {k: k for k in ("ghi", "dni", "dhi")}, (meta["latitude"], meta["longitude"])
    weather = Weather("EPW", data, seconds, _lines(rows), "end", meta["TZ"], None, site, light)
    offset = re.search(r"Irradiance Time Offset \(h\):\s*([-+\d.]+)", above)
    origin = [cell.lower() for cell in location[1:5]]
    if offset or origin == ["unknown", "-", "unknown", "ecmwf/era"]:
        # PVGIS writes the rows of its CSV file, which are in UTC, whatever zone it names.
        weather.kind, weather.clock_h, weather.zone_h = "EPW from PVGIS", 0, meta["TZ"]
        weather.seconds = seconds + 3600 * (float(offset[1]) if offset else -1)
        weather.stamp_marks = None
        weather.notes += [] if offset else [_NO_OFFSET]
    return weather


def _nsrdb(path: Path, text: str) -> Weather:
    """Values at the instant of the stamp, in the zone that was asked for."""
    from pvlib.iotools import read_nsrdb_psm4

    rows = _rows(path, text)
    first, start = _find(rows, "Source,"), _find(rows, "Year,Month,Day,Hour")
    meta = dict(zip(rows[first].cells, rows[first + 1].cells, strict=False))
    names, rows = rows[start].cells, rows[start + 1 :]
    has_minutes = names[4] == "Minute"
    body = _body(path, rows, len(names), range(4 + has_minutes))
    seconds = _dated(path, rows, [cells[:3] for cells in body])
    seconds += [3600 * int(c[3]) + 60 * int(c[4] if has_minutes else 0) for c in body]
    # pvlib takes only zones of whole hours, and names no line for a cell that is no number.
    keys = ["Latitude", "Longitude", "Time Zone", "Local Time Zone", "Elevation"]
    place = [meta["Latitude"], meta["Longitude"], 0, 0, 0]
    try:
        data = read_nsrdb_psm4(_stream(keys, place, names, *body), map_variables=False)[0]
    except (ValueError, KeyError):
        data = _frame(names, body)
    clock_h = float(meta["Time Zone"])
    zone_h = float(meta.get("Local Time Zone", clock_h))
    light = {name.lower(): name for name in names if name in ("GHI", "DNI", "DHI")}
    site = (float(meta["Latitude"]), float(meta["Longitude"]))
    marks = None if has_minutes else "start"
    return Weather("NSRDB", data, seconds, _lines(rows), marks, clock_h, zone_h, site, light)


_NO_OFFSET = "it gives no irradiance time offset, so its sunshine may be up to half an hour early"


def _pvgis(
    path: Path, data: pd.DataFrame, seconds: Floats, lines: list[int], facts: dict[str, Any]
) -> Weather:
    """Values at the instant of the stamp, in UTC. A typical year says how much later they are."""
    site = float(facts["latitude"]), float(facts["longitude"])
    weather = Weather("PVGIS", data, seconds, lines, None, 0, None, site)
    if "G(h)" in data:
        names = {"ghi": "G(h)", "dni": "Gb(n)", "dhi": "Gd(h)"}
        weather.light = {key: name for key, name in names.items() if name in data}
        weather.seconds = seconds + 3600 * float(facts["offset"] or 0)
        weather.notes += [_NO_OFFSET] if facts["offset"] is None else []
        return weather
    if "G(i)" not in data and "Gb(i)" in data:
        data["G(i)"] = sum(numbers(weather, name, path) for name in ("Gb(i)", "Gd(i)", "Gr(i)"))
    if "G(i)" in data:
        is_flat = facts["slope"] is not None and float(facts["slope"]) == 0
        weather.light = {"ghi" if is_flat else "panel": "G(i)"}
    if "P" in data:
        weather.output, weather.rating_kw = "P", float(facts["rating"] or 0)
    return weather


def _pvgis_csv(path: Path, text: str) -> Weather:
    from pvlib.iotools import read_pvgis_hourly

    rows = _rows(path, text)
    start = _find(rows, r"time(\(UTC\))?,")
    above, names = "\n".join(text.split("\n")[: rows[start].line]), rows[start].cells
    patterns = {"latitude": "Latitude", "longitude": "Longitude", "slope": "Slope"}
    patterns |= {"offset": "Irradiance Time Offset", "rating": "Nominal power"}
    found = {
        key: re.search(rf'^"?{name}[^:\n]*:[\s",;]*(-?\d+(?:[.,]\d+)?)', above, re.MULTILINE)
        for key, name in patterns.items()
    }
    facts = {key: match and match[1].replace(",", ".") for key, match in found.items()}
    if re.search(r'^"?Azimuth:[\s",;]*-(?!\d)', above, re.MULTILINE):  # a tracker is never level
        facts["slope"] = None
    last = max(i for i, row in enumerate(rows) if i == start or row.cells[0][:8].isdigit())
    rows = rows[start + 1 : last + 1]  # a legend follows
    body = _body(path, rows, len(names), range(0))
    seconds = _stamps(path, rows, [cells[0] for cells in body])
    try:
        stream = _stream(*[["unused:0"]] * 4, names, *body) if names[0] == "time" else None
        # pvlib's reader of typical years takes exactly 8,760 rows, whatever the file holds.
        data = read_pvgis_hourly(stream, "csv", False)[0] if stream else _frame(names, body)
    except (ValueError, KeyError):
        data = _frame(names, body)
    return _pvgis(path, data, seconds, _lines(rows), facts)


def _pvgis_json(path: Path, text: str) -> Weather:
    from pvlib.iotools import read_pvgis_hourly, read_pvgis_tmy

    content = json.loads(text)
    inputs = content["inputs"]
    read = read_pvgis_tmy if "tmy_hourly" in content["outputs"] else read_pvgis_hourly
    data = read(io.StringIO(json.dumps({"meta": {"inputs": {}}} | content)), "json", False)[0]
    slope = inputs.get("mounting_system", {}).get("fixed", {}).get("slope", {}).get("value")
    facts = inputs["location"] | {"slope": slope}
    facts["offset"] = facts.get("irradiance_time_offset")
    facts["rating"] = inputs.get("pv_module", {}).get("peak_power")
    return _pvgis(path, data, as_seconds(data.index.tz_localize(None)), [], facts)


def _pvwatts(path: Path, text: str) -> Weather:
    """Means of the hour that begins at the stamp, in standard time, in no particular year."""
    rows = _rows(path, text)
    start = _find(rows, "Month,Day,Hour")
    rating_kw = float(rows[_find(rows, "DC System Size")].cells[1])
    names = rows[start].cells
    rows = rows[start + 1 :]
    body = _body(path, rows, len(names), range(3))
    seconds = _dated(path, rows, [["2001", *cells[:2]] for cells in body])
    seconds += [3600 * int(cells[2]) for cells in body]
    weather = Weather("PVWatts", _frame(names, body), seconds, _lines(rows), "start", None)
    weather.output, weather.rating_kw = names[names.index("AC System Output (W)")], rating_kw
    return weather


def _surfrad(path: Path, text: str) -> Weather:
    """Means of the minutes that end at the stamp, in UTC."""
    from pvlib.iotools import read_surfrad

    rows = [Row(i, line.split()) for i, line in enumerate(text.split("\n"), 1) if line.strip()]
    place, rows = rows[1].cells, rows[2:]
    body = [[cell or "-9999.9" for cell in cells] for cells in _body(path, rows, 48, range(6))]
    with tempfile.TemporaryDirectory() as folder:  # this reader takes only a path
        copy = Path(folder, "surfrad.dat")
        copy.write_text("\n".join(map(" ".join, [["station"], place, *body])), encoding="utf-8")
        data, meta = read_surfrad(copy, map_variables=False)
    light = {"ghi": "dw_solar", "dni": "direct_n", "dhi": "diffuse"}
    for name in light.values():
        data[name] = data[name].mask(data[f"{name}_flag"] == 1)  # known to be bad
    # Every station is in the west, and only some files give the longitude its sign.
    site, seconds = (meta["latitude"], -abs(meta["longitude"])), data.index.tz_localize(None)
    return Weather("SURFRAD", data, as_seconds(seconds), _lines(rows), "end", 0, None, site, light)


def _midc(path: Path, text: str) -> Weather:
    """Means of the interval that ends at the stamp, in the standard time that heads the times.

    pvlib's reader knows only some of the zones, and neither 24:00 nor a padded row.
    """
    rows = _rows(path, text)
    start = _find(rows, rf"(DATE \(MM/DD/YYYY\)|(.*,)?Year,DOY),({_ZONE}),")
    names, rows = rows[start].cells, rows[start + 1 :]
    k = next(k for k, name in enumerate(names) if name.upper() in _ZONES_H)
    is_raw = names[k - 1].upper() == "DOY"
    body = _body(path, rows, len(names), range(k - 2, k + 1) if is_raw else range(0))
    if is_raw:
        seconds = _dated(path, rows, [[cells[k - 2], "1", "1"] for cells in body])
        days, clocks = (np.array([int(cells[i]) for cells in body]) for i in (k - 1, k))
        seconds += 86_400 * (days - 1) + 3600 * (clocks // 100) + 60 * (clocks % 100)
    else:
        seconds = _stamps(path, rows, [f"{cells[0]} {cells[1]}" for cells in body])
    clock_h = _ZONES_H[names[k].upper()]
    weather = Weather("MIDC", _frame(names, body), seconds, _lines(rows), "end", clock_h)
    lit = [n for n in names if "[w/m^2]" in n.lower() and not _NOT_GLOBAL.search(n.lower())]
    if found := [name for name in lit if name.lower().startswith("global")]:
        weather.light["ghi"] = next((name for name in found if "horiz" in name.lower()), found[0])
    direct = [n for n in names if n.lower().startswith("direct") and "[w/m^2]" in n.lower()]
    diffuse = [name for name in lit if name.lower().startswith("diffuse")]
    if direct and diffuse:
        weather.light |= {"dni": direct[0], "dhi": diffuse[0]}
    return weather


_NO_SUN_IS_SO_STRONG = 7999


def numbers(weather: Weather, name: str, path: Path) -> Floats:
    """A column, with NaN for each format's codes for a missing value."""
    cells = weather.data.iloc[:, list(weather.data.columns).index(name)]
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    for row in np.flatnonzero(~np.isfinite(values) & cells.notna().to_numpy()).tolist():
        if (cell := str(cells.iloc[row])).lower() not in MISSING:
            place = weather.place(path, row)
            raise InputError(f"{place}: {name}: {cell!r} is not a number; write digits only")
    largest = _NO_SUN_IS_SO_STRONG if name in weather.light.values() else np.inf
    return np.where((values <= -999) | (values >= largest), np.nan, values)


_NUMBER = r"-?\d+(?:[.,]\d+)?"
_FORMATS: tuple[tuple[str, str, Reader], ...] = (
    ("EPW", r"^LOCATION,(?s:.*)^DATA PERIODS,", _epw),
    (
        "TMY3",
        rf"^(?>.*?(,{_NUMBER}){{4}}).*+[\s,]++Date \(MM/DD/YYYY\),Time \(HH:MM\),.*GHI \(W/m\^2\)",
        _tmy3,
    ),
    ("NSRDB", r"^Source,(?>.*?Latitude,.*?Time Zone)(?s:.*)^Year,Month,Day,Hour", _nsrdb),
    ("PVGIS", r"^Latitude \(decimal degrees\):(?s:.*)^time(\(UTC\))?,", _pvgis_csv),
    ("PVGIS", r"\A\{(?s:.*)\b(tmy_hourly|hourly)\s*:\s*\[", _pvgis_json),
    ("PVWatts", r"^DC System Size(?s:.*)^Month,Day,Hour,", _pvwatts),
    (
        "SURFRAD",
        rf"\A.*\n\s*{_NUMBER} +{_NUMBER} +{_NUMBER} +m +version +\d+\s+(\S+ +){{47}}",
        _surfrad,
    ),
    ("MIDC", rf"^(DATE \(MM/DD/YYYY\)|(.*,)?Year,DOY),({_ZONE}),.*\[W/m\^2\]", _midc),
)

"""The unit of power, energy or irradiance that a header states."""

import re
import unicodedata

KILO = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "Wh": 1e-3, "kWh": 1.0, "MWh": 1e3}
"""Each unit in kW, or in kWh."""
IRRADIANCE = "W/m²"
_SPELT = {"watt": "W", "kilowatt": "kW", "megawatt": "MW"} | {unit.lower(): unit for unit in KILO}
_UNIT = re.compile(
    r"(?<![a-z0-9])(?P<unit>(?:kilo|mega)?watt|[km]?w)s?(?P<hours>[ ·*-]?h(?:ours?|rs?)?)?"
    r"(?:ac|dc)?(?![a-z0-9])(?P<per> ?(?:/|_?per[ _]) ?\w+|[ _.·]m[-−^]*2)?"
)
_NUMBERED = re.compile(r"(?i)(\b(channel|ch|meter|register|phase|tariff) ?|\d\.\d+\.)\d+ $")
_INTERVAL = re.compile(r"(/|per[ _]) ?(hh|half|interval|period|\d+ ?min|\d+$)")


def as_active(header: str) -> str:
    """With W in place of var, so that a reactive unit is read and converted like any other."""
    return re.sub(r"(?i)(?<![a-z])([km]?)var(h?)(?![a-z])", r"\1w\2", header)


def split_unit(header: str) -> tuple[str, str | None]:
    """The header without its unit, and the unit: a key of `KILO`, `IRRADIANCE` or None."""
    header = unicodedata.normalize("NFKC", header)
    header = re.sub(r"(?<=[a-z]{2})(?<!k)(?=([kKM]?W|Kw)h?$)", " ", header)
    header = re.sub(r"(?i)(?<=[a-z])(?=kwh)", " ", header)
    header = re.sub(r"(?i)(?<=kwh)(?!(?:ours?|rs?|s|ac|dc)(?![a-z]))(?=[a-z0-9])", " ", header)
    header = re.sub(r"(?i)\b(k|kilo|mega|m(?= wh))[ _-](?=w(att)?s?(h|hours?)?\b)", r"\1", header)
    found = [
        match
        for match in _UNIT.finditer(header.lower())
        # In `5 kW roof` the unit is of the plant's size.
        if not re.search(r"\d $", header[: match.start()])
        or _NUMBERED.search(header[: match.start()])
        or match.end() == len(header)
    ]
    if not found:
        return header, None
    match = found[-1]
    unit = _SPELT[match["unit"]] + "h" * bool(match["hours"])
    name = re.sub(r"[\s_(\[]+$", "", header[: match.start()])
    if match["per"] and not _INTERVAL.search(match["per"]):
        is_area = re.search(r"m[-−^]*2|/ ?m$|sq", match["per"])
        return name, IRRADIANCE if is_area and unit == "W" else None
    is_milli = header[match.start() :].startswith("mW")
    return name, None if is_milli else unit

"""The keys of a profile; docs/reference/profiles.md describes them."""

import datetime
import os
import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, model_validator

from feeders.fields import NonNegative, Positive, Table, choice, listed, number
from feeders.settings import SHAPE_KINDS

_SOURCES = ("file", "csv", "synthetic", "shape")
_FOR_TABLES: tuple[str, ...] = ("column", "match", "in_kw", "step", "time_zone", "date_order")
_FOR_TABLES += ("sheet", "unit", "stamps", "cumulative", "meter_column", "value_column")
_FOR_TABLES += ("kvar_column", "shared", "decimal_mark", "missing")
_FOR_TABLES += ("tilt", "azimuth", "latitude", "longitude")


def seconds_of_day(value: Any) -> float:
    """A number of seconds, or a time such as "06:30"."""
    found = re.fullmatch(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", str(value).strip())
    if found:
        return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3] or 0)
    if isinstance(value, str):
        raise ValueError(f'must be seconds, or a time of day such as "06:30", not {value!r}')
    return number(0)(value)


def _start(value: Any) -> float | str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return value.strip() if isinstance(value, str) else number()(value)


def _scale(value: Any) -> float | str:
    return "peak" if str(value).strip().lower() == "peak" else number()(value)


def _column(value: Any) -> int | str:
    return value if isinstance(value, str) else int(number(1, whole=True)(value))


def _unit(value: Any) -> str:
    units = {unit.lower(): unit for unit in ("W", "kW", "MW", "Wh", "kWh", "MWh", "none")}
    if str(value).strip().lower() not in units:
        raise ValueError(f"must be one of {', '.join(units.values())}, not {value!r}")
    return units[str(value).strip().lower()]


def _decimal_mark(value: Any) -> str:
    if value not in (".", ","):
        raise ValueError(f'must be "." or ",", not {value!r}')
    return str(value)


def _missing(value: Any) -> tuple[str, ...]:
    return tuple(map(str, [value] if isinstance(value, str | int | float) else listed(value)))


def long_form(given: Any) -> dict[str, Any]:
    """A path, "synthetic" or bare data can stand for the whole table."""
    if isinstance(given, str | os.PathLike):
        return {"synthetic": "cloudy"} if given == "synthetic" else {"file": given}
    return dict(given) if isinstance(given, Mapping) else {"values": given}


class Profile(Table):
    file: (
        Annotated[str, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)]
        | None
    ) = None
    csv: str | None = None
    synthetic: Annotated[str, choice("synthetic day", "clear", "cloudy")] | None = None
    shape: Annotated[str, choice("shape", *SHAPE_KINDS)] | None = None

    column: Annotated[int | str, BeforeValidator(_column)] | None = None
    match: Annotated[str, choice("match", "name", "order", "cycle")] | None = None
    scale: Annotated[float | str, BeforeValidator(_scale)] = 1.0
    in_kw: bool = False
    step: Positive | None = None
    start: Annotated[float | str, BeforeValidator(_start)] | None = None
    time_zone: str | None = None
    date_order: Annotated[str, choice("date order", "day_first", "month_first")] | None = None
    duplicates: Annotated[str, choice("treatment", "error", "mean", "first", "last")] = "error"
    max_gap: NonNegative = 3600.0
    after_end: Annotated[str, choice("treatment", "error", "hold", "repeat")] = "error"

    interpolation: Annotated[str, choice("interpolation", "linear", "steps", "opendss")] | None = (
        None
    )

    sheet: str | None = None
    unit: Annotated[str, BeforeValidator(_unit)] | None = None
    stamps: Annotated[str, choice("stamp", "start", "middle", "end")] | None = None
    cumulative: bool | None = None
    meter_column: str | None = None
    value_column: str | None = None
    kvar_column: str | None = None
    shared: bool | None = None
    decimal_mark: Annotated[str, BeforeValidator(_decimal_mark)] | None = None
    missing: Annotated[tuple[str, ...], BeforeValidator(_missing)] | None = None

    tilt: Annotated[float, BeforeValidator(number(0, 90))] | None = None
    azimuth: Annotated[float, BeforeValidator(number(0, 360))] | None = None
    latitude: Annotated[float, BeforeValidator(number(-90, 90))] | None = None
    longitude: Annotated[float, BeforeValidator(number(-180, 180))] | None = None

    cloud_cover: Annotated[float, BeforeValidator(number(0, 1))] = 0.4
    crossing_time: NonNegative = 180.0

    @model_validator(mode="before")
    @classmethod
    def _from_short_forms(cls, given: Any) -> Any:
        if isinstance(given, Profile):
            return given
        table = long_form(given)
        if "values" in table:
            from cosim.profiles.time_series.from_python import as_csv

            table["csv"] = as_csv(table.pop("values"), table.get("step") is not None)
        return table

    @model_validator(mode="after")
    def _has_one_source(self) -> "Profile":
        if sum(getattr(self, key) is not None for key in _SOURCES) != 1:
            raise ValueError("give exactly one of file, values, synthetic and shape")
        if self.column is not None and self.match is not None:
            raise ValueError("match cannot be given beside column; keep one of the two")
        if self.interpolation == "opendss" and not self.shape:
            raise ValueError('interpolation = "opendss" applies only to a shape; leave it out')
        if self.interpolation and self.synthetic:
            raise ValueError("interpolation does not apply to a synthetic day; leave it out")
        if self.interpolation == "steps" and self.shape:
            raise ValueError('interpolation = "steps" applies only to a file or values')
        given = [
            k for k in _FOR_TABLES if getattr(self, k) is not type(self).model_fields[k].default
        ]
        if (self.synthetic or self.shape) and given:
            raise ValueError(f"{given[0]} applies only to a file or values; leave it out")
        for pair in (("tilt", "azimuth"), ("latitude", "longitude")):
            if (pair[0] in given) != (pair[1] in given):
                raise ValueError(f"{pair[0]} and {pair[1]} go together; give both")
        for key in ("cumulative", "unit", "kvar_column", "shared"):
            if not self.in_kw and getattr(self, key) not in (None, False, "none"):
                raise ValueError(
                    f"{key} applies to values that are turned into kW; add in_kw = true"
                )
        if self.kvar_column and self.match and not self.value_column:
            raise ValueError(
                "beside match, kvar_column is for a long table, and needs value_column; in a wide "
                "table, head each load's kvar with its name, as in `shop (kvar)`"
            )
        return self

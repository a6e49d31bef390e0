"""Settings that a feeder carries for others to use: its controls and its shapes."""

from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from feeders.io.fields import (
    Count,
    Many,
    Name,
    NonNegative,
    Number,
    Positive,
    Table,
    choice,
    listed,
    name,
    number,
)

SHAPE_KINDS = ("daily", "yearly", "duty")
OCCASIONS = ("always", "shapes", *SHAPE_KINDS, "inverter_control", "regulators", "capacitors")


def _series(value: Any) -> np.ndarray:
    try:
        series = np.array(listed(value), dtype=float)
    except (TypeError, ValueError):
        series = np.zeros(0)
    if series.ndim != 1 or not len(series) or not np.isfinite(series).all():
        raise ValueError("must be a list of finite numbers")
    return series


def _curve(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if len(points) < 2 or any(
        a[0] > b[0] or (a[0] == b[0] and a != b) for a, b in pairwise(points)
    ):
        raise ValueError("must be two or more [x, y] points with x rising, and no vertical step")
    return points


def _sensed_phase(value: Any) -> str:
    text = str(value).strip().lower()
    if not (text.isdigit() and int(text)) and text not in ("avg", "max", "min"):
        raise ValueError(f'must be a conductor\'s number, "avg", "max" or "min", not {value!r}')
    return text


Series = Annotated[np.ndarray, PlainValidator(_series)]
Curve = Annotated[tuple[tuple[Number, Number], ...], AfterValidator(_curve)]
SensedPhase = Annotated[str, BeforeValidator(_sensed_phase)]
ShapeKind = Annotated[str, choice("shape", *SHAPE_KINDS)]
ShapeNames = dict[
    ShapeKind, Annotated[str, BeforeValidator(lambda v: "" if v is False else name(v))]
]
"""`false`, kept as "", stops a kind from falling back on the daily shape."""


class RegulatorControl(Table):
    """Volts are on the secondary of the potential transformer. Lists have one value a phase."""

    set_volts: Many[Positive]
    band_volts: Many[Positive]
    pt_ratio: Positive
    ct_amps: Positive = 300.0
    r_volts: Many[Number] = (0.0,)
    x_volts: Many[Number] = (0.0,)
    delay_s: NonNegative = 15.0
    tap_delay_s: NonNegative = 2.0
    ganged: bool = False
    phase: SensedPhase = "1"
    terminal: Count | None = None
    delta: bool = False
    bus: Name | None = None
    limit_volts: Positive | None = None
    unmodelled: Many[str] = ()


class CapacitorControl(Table):
    kind: Annotated[str, choice("control", "voltage", "kvar", "current", "time")]
    on: Number
    off: Number
    branch: Name | None = None
    terminal: Count = 1
    pt_ratio: Positive = 60.0
    ct_ratio: Positive = 60.0
    pt_phase: SensedPhase = "1"
    ct_phase: SensedPhase = "1"
    delay_on_s: NonNegative = 15.0
    delay_off_s: NonNegative = 15.0
    dead_time_s: NonNegative = 300.0
    override_volts: tuple[Number, Number] | None = None


class Shape(Table):
    values: Series
    q_values: Series | None = None
    step_s: Positive | None = None
    times_s: Series | None = None
    actual: bool = False
    """The values are kW and kvar, not multipliers."""
    stepped: bool = False
    """Each value holds until the next."""


class Following(Table):
    """How an element takes its shapes, where that is not simply as multipliers."""

    fixed_kvar: bool = False
    """Only its kW follow."""
    actual_power_factor: Annotated[float, BeforeValidator(number(-1, 1))] = 1.0
    """Gives the kvar wherever a shape of actual kW has none."""
    scales: dict[ShapeKind, Number] = Field(default_factory=dict)
    """Another multiplier, under each kind of shape."""
    lead_s: dict[ShapeKind, Number] = Field(default_factory=dict)
    """How far ahead of the clock it reads each kind of shape."""


class Unmodelled(Table):
    """A setting that an import could not carry over, and the runs in which it would matter."""

    element: Name
    setting: str
    when: Annotated[str, choice("occasion", *OCCASIONS)] = "always"

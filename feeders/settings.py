"""Settings that a feeder carries for others to use: its controls and its shapes."""

from itertools import pairwise
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from feeders.fields import (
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


Logic = Annotated[str, choice("logic", "plain", "opendss")]


class Reverse(Table):
    """What a regulator does while power flows back through it."""

    mode: Annotated[str, choice("reverse mode", "reversible", "cogeneration")] = "reversible"
    set_volts: Positive
    band_volts: Positive
    r_volts: Number = 0.0
    x_volts: Number = 0.0
    z_volts: Number = 0.0
    threshold_kw: Number = 100.0
    delay_s: NonNegative = 60.0
    neutral: bool = False
    active: bool = False
    """At the start."""


class _Control(Table):
    logic: Logic = "plain"
    _needing_opendss: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="after")
    def _suits_its_logic(self) -> Self:
        keys = [key for key in self._needing_opendss if key in self.model_fields_set]
        keys += ["this kind"] if getattr(self, "kind", "") == "power_factor" else []
        if keys and self.logic != "opendss":
            raise ValueError(f'{keys[0]} needs logic = "opendss"; add that')
        return self


class RegulatorControl(_Control):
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
    z_volts: Number = 0.0
    delta_backward: bool = False
    step_volts: Positive | None = None
    most_steps: Count = 16
    inverse_time: bool = False
    reverse: Reverse | None = None
    _needing_opendss = ("step_volts", "most_steps", "inverse_time", "reverse")


class CapacitorControl(_Control):
    kind: Annotated[str, choice("control", "voltage", "kvar", "current", "time", "power_factor")]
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
    monitored: Many[Name] = ()
    """The voltages that it reads, each at a node or between two, in place of its branch's."""
    least_kvar: tuple[Number, Number] = (0.0, 0.0)
    starts_closed: bool = False
    _needing_opendss = ("least_kvar", "starts_closed")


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

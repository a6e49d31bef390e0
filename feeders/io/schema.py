"""The keys of a feeder file; docs/feeders.md describes them."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from feeders.io.fields import (
    Many,
    Name,
    NonNegative,
    Number,
    PerUnit,
    Positive,
    Table,
    choice,
    format_version,
    listed,
    number,
)
from feeders.model import PHASES, TAP_LIMIT, Connection, LoadModel

FORMAT = 1
METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "kft": 304.8, "mi": 1609.344}


def _phases(value: Any) -> tuple[int, ...]:
    items = [str(item).lower() for item in (value if isinstance(value, str) else listed(value))]
    phases = tuple(PHASES[item] for item in items if item in PHASES)
    if not items or len(set(phases)) < len(items):
        raise ValueError(f'must name each phase once, like "abc" or [1, 3], not {value!r}')
    return phases


def _matrix(value: Any) -> float | list[list[float]]:
    """One number for uncoupled phases, or a symmetric matrix, whole or as its lower triangle."""
    if not isinstance(value, list):
        return number()(value)
    rows = [[number()(entry) for entry in listed(row)] for row in value]
    size, lengths = len(rows), [len(row) for row in rows]
    if size and lengths == list(range(1, size + 1)):
        return [[rows[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]
    if not size or lengths != [size] * size or not np.array_equal(rows, np.transpose(rows)):
        raise ValueError("must be a symmetric matrix, such as [[0.3], [0.1, 0.3]] for two phases")
    return rows


Phases = Annotated[tuple[int, ...], BeforeValidator(_phases)]
Matrix = Annotated[float | list[list[float]], BeforeValidator(_matrix)]
Unit = Annotated[str, choice("unit", *METRES)]
Wiring = Annotated[Connection, choice("connection", "wye", "delta")]
Tap = Annotated[float, BeforeValidator(number(-TAP_LIMIT, TAP_LIMIT, whole=True))]
Kilovolts = Annotated[float, BeforeValidator(number(0.001, 2000))]


class SourceRow(Table):
    bus: Name
    kv: Kilovolts
    pu: PerUnit = 1.0
    angle_deg: Number = 0.0


class BusRow(Table):
    name: Name
    x: Number
    y: Number


class LineCode(Table):
    per: Unit
    r_ohm: Matrix
    x_ohm: Matrix
    b_us: Matrix = 0.0


class BranchRow(Table):
    name: Name | None = None
    from_bus: Name = Field(alias="from")
    to_bus: Name = Field(alias="to")
    phases: Phases | None = None


class SwitchRow(BranchRow):
    closed: bool = True


class LineRow(SwitchRow):
    code: Name | None = None
    length: NonNegative | None = None
    r_ohm: Matrix | None = None
    x_ohm: Matrix | None = None
    b_us: Matrix | None = None


class RegulatorRow(BranchRow):
    taps: Many[Tap] = (0.0,)


class TransformerRow(BranchRow):
    kva: Positive
    from_kv: Kilovolts
    to_kv: Kilovolts
    from_connection: Wiring = "wye"
    to_connection: Wiring = "wye"
    r_percent: NonNegative
    x_percent: Positive


class ShuntRow(Table):
    name: Name | None = None
    bus: Name
    connection: Wiring = "wye"


class CapacitorRow(ShuntRow):
    kvar: Positive
    on: bool = True


class LoadRow(ShuntRow):
    kw: Number
    kvar: Number
    model: Annotated[LoadModel, choice("load model", "power", "current", "impedance")] = "power"


class FeederFile(Table):
    format: Annotated[int, format_version(FORMAT)]
    name: str | None = None
    single_phase: bool = False
    length_unit: Unit | None = None
    source: SourceRow
    codes: dict[Name, LineCode] = Field(default_factory=dict)
    lines: Many[LineRow] = ()
    switches: Many[SwitchRow] = ()
    regulators: Many[RegulatorRow] = ()
    transformers: Many[TransformerRow] = ()
    capacitors: Many[CapacitorRow] = ()
    loads: Many[LoadRow] = ()
    buses: Many[BusRow] = ()

"""The keys of a feeder file; docs/reference/feeders.md describes them."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator

from feeders.converters import PvRating, Storage
from feeders.fields import (
    Count,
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
from feeders.limits import MOST_CONDUCTORS
from feeders.model import TAP_LIMIT, TAP_STEP_PU, Connection, phase_number
from feeders.settings import (
    CapacitorControl,
    Following,
    RegulatorControl,
    Shape,
    ShapeNames,
    Unmodelled,
)

FORMAT = 2
SHARES = {"power": (0.0, 0.0, 1.0), "current": (0.0, 1.0, 0.0), "impedance": (1.0, 0.0, 0.0)}
METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "kft": 304.8, "mi": 1609.344}


def _conductors(value: Any) -> tuple[int, ...]:
    items = [str(item).lower() for item in (value if isinstance(value, str) else listed(value))]
    numbers = tuple(number for number in map(phase_number, items) if number is not None)
    if len(items) > MOST_CONDUCTORS:
        raise ValueError(f"lists {len(items):,} conductors; the limit is {MOST_CONDUCTORS}")
    if not items or len(numbers) < len(items):
        raise ValueError(f'must be phases, like "abc" or [1, 3], not {value!r}')
    return numbers


def _phases(value: Any) -> tuple[int, ...]:
    phases = _conductors(value)
    named = [phase for phase in phases if phase]
    if len(set(named)) < len(named):
        raise ValueError(f"must name each phase once, not {value!r}")
    return phases


def _any_matrix(value: Any) -> float | list[list[float]]:
    """One number for uncoupled phases, or a matrix, whole or as its lower triangle."""
    if not isinstance(value, list):
        return _entry(value)
    rows = [[_entry(entry) for entry in listed(row)] for row in value]
    size, lengths = len(rows), [len(row) for row in rows]
    if size and lengths == list(range(1, size + 1)):
        return [[rows[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]
    if not size or lengths != [size] * size:
        raise ValueError(_SYMMETRIC)
    return rows


def _matrix(value: Any) -> float | list[list[float]]:
    matrix = _any_matrix(value)
    if isinstance(matrix, list) and matrix != list(map(list, zip(*matrix, strict=True))):
        raise ValueError(_SYMMETRIC)
    return matrix


_entry = number(-1e18, 1e18)
_SYMMETRIC = "must be a symmetric matrix, such as [[0.3], [0.1, 0.3]] for two phases"
Phases = Annotated[tuple[int, ...], BeforeValidator(_phases)]
Conductors = Annotated[tuple[int, ...], BeforeValidator(_conductors)]
Matrix = Annotated[float | list[list[float]], PlainValidator(_matrix)]
AnyMatrix = Annotated[float | list[list[float]], PlainValidator(_any_matrix)]
Unit = Annotated[str, choice("unit", *METRES)]
Wiring = Annotated[Connection, choice("connection", "wye", "delta")]
Kilovolts = Annotated[float, BeforeValidator(number(0.001, 2000))]
Shares = tuple[Number, Number, Number]


class SourceRow(Table):
    bus: Name
    kv: Kilovolts
    pu: PerUnit = 1.0
    angle_deg: Many[Number] = (0.0,)
    between: Many[Conductors] | None = None
    r_ohm: AnyMatrix = 0.0
    x_ohm: AnyMatrix = 0.0
    shapes: ShapeNames = Field(default_factory=dict)


class BusRow(Table):
    name: Name
    x: Number | None = None
    y: Number | None = None
    kv: Kilovolts | None = None
    phases: Phases = ()
    neutrals: Phases = ()
    split_phase: bool = False
    nominal_kv: Kilovolts | None = None
    phase_kv: Many[Kilovolts] = ()
    three_wire: bool = False


class LineCode(Table):
    per: Unit
    r_ohm: Matrix
    x_ohm: Matrix
    b_us: Matrix = 0.0
    amps: Positive | None = None


class Rated(Table):
    amps: Positive | None = None
    amps_is_default: bool = False


class BranchRow(Rated):
    name: Name | None = None
    from_bus: Name = Field(alias="from")
    to_bus: Name = Field(alias="to")
    phases: Phases | None = None


class SwitchRow(BranchRow):
    closed: bool = True
    aliases: Many[Name] = ()


class LineRow(SwitchRow):
    phases: Conductors | None = None
    to_phases: Conductors | None = None
    code: Name | None = None
    length: NonNegative | None = None
    length_km: NonNegative | None = None
    r_ohm: Matrix | None = None
    x_ohm: Matrix | None = None
    b_us: Matrix | None = None
    switch: bool = False
    stub: Annotated[str, choice("end", "from", "to")] | None = None


class Tapped(Table):
    step_pu: Annotated[float, BeforeValidator(number(0, 0.5, above=True))] = TAP_STEP_PU
    tap_range: tuple[Number, Number] = (-TAP_LIMIT, TAP_LIMIT)
    aliases: Many[Name] = ()
    control: RegulatorControl | None = None


class RegulatorRow(BranchRow, Tapped):
    taps: Many[Number] = (0.0,)


class TapChangerRow(Tapped):
    terminal: Count
    tap: Number = 0.0


class TransformerRow(BranchRow):
    kva: Positive
    from_kv: Kilovolts
    to_kv: Kilovolts
    from_connection: Wiring = "wye"
    to_connection: Wiring = "wye"
    r_percent: NonNegative
    x_percent: Positive


class TerminalRow(Table):
    bus: Name
    phases: Conductors


class ElementRow(Rated):
    name: Name
    terminals: Annotated[tuple[TerminalRow, ...], Field(min_length=1)]
    g_siemens: AnyMatrix
    b_siemens: AnyMatrix
    kva: NonNegative = 0.0
    rated_conductors: Count | None = None
    closed: bool = True
    aliases: Many[Name] = ()
    tap_changers: Many[TapChangerRow] = ()


class ShuntRow(Table):
    name: Name | None = None
    bus: Name
    connection: Wiring = "wye"
    between: Many[Conductors] | None = None


class CapacitorRow(ShuntRow):
    kvar: Number
    kv: Kilovolts | None = None
    loss_kw: Number = 0.0
    on: bool = True
    step: Count | None = None
    control: CapacitorControl | None = None


class LoadRow(ShuntRow):
    kw: Number
    kvar: Number
    model: Annotated[str, choice("load model", *SHARES)] = "power"
    kv: Kilovolts | None = None
    zip: tuple[Shares, Shares] | None = None
    exponents: tuple[Number, Number] = (0.0, 0.0)
    v_low_pu: NonNegative = 0.0
    v_min_pu: NonNegative = 0.0
    v_max_pu: Positive | None = None
    cutoff_pu: NonNegative = 0.0
    shapes: ShapeNames = Field(default_factory=dict)
    following: Following | None = None


class GeneratorRow(LoadRow):
    pv: PvRating | None = None
    storage: Storage | None = None


class FeederFile(Table):
    format: Annotated[int, format_version(FORMAT)]
    name: str | None = None
    single_phase: bool = False
    length_unit: Unit | None = None
    source: SourceRow
    other_sources: Many[SourceRow] = ()
    codes: dict[Name, LineCode] = Field(default_factory=dict)
    lines: Many[LineRow] = ()
    switches: Many[SwitchRow] = ()
    regulators: Many[RegulatorRow] = ()
    transformers: Many[TransformerRow] = ()
    elements: Many[ElementRow] = ()
    capacitors: Many[CapacitorRow] = ()
    loads: Many[LoadRow] = ()
    generators: Many[GeneratorRow] = ()
    buses: Many[BusRow] = ()
    shapes: dict[Name, Shape] = Field(default_factory=dict)
    unmodelled: Many[Unmodelled] = ()

"""What a feeder is made of. Everything here is frozen and in physical units."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from feeders.errors import InputError, unknown

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

Connection = Literal["wye", "delta"]
LoadModel = Literal["power", "current", "impedance"]

GROUND = 0
PHASES = {"1": 1, "2": 2, "3": 3, "a": 1, "b": 2, "c": 3}
TAP_STEP_PU = 0.00625
TAP_LIMIT = 16


class Port(NamedTuple):
    """The two points of a bus between which a load, a winding or an inverter sits."""

    bus: str
    phase: int
    other: int = GROUND

    @property
    def phases(self) -> tuple[int, ...]:
        return (self.phase, self.other) if self.other else (self.phase,)

    @property
    def name(self) -> str:
        return ".".join([self.bus, *map(str, self.phases)])


def connect(bus: str, phases: tuple[int, ...], connection: Connection) -> tuple[Port, ...]:
    """The ports of a wye or delta device on these phases."""
    if connection == "wye":
        return tuple(Port(bus, phase) for phase in phases)
    if len(phases) == 1:
        raise InputError(
            f"a delta connection needs two or three phases, and {bus}.{phases[0]} is one; "
            'name two phases, or use connection = "wye"'
        )
    pairs = ((1, 2), (2, 3), (3, 1))
    return tuple(Port(bus, a, b) for a, b in pairs if a in phases and b in phases)


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts bus 9 before bus 10."""
    parts = re.split(r"([0-9]{1,18})", name)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


@dataclass(frozen=True)
class Bus:
    name: str
    phases: tuple[int, ...]
    base_kv: float
    """One per unit at its nodes: line-to-neutral, but line-to-line in a single-phase equivalent."""
    xy: tuple[float, float] | None = None


@dataclass(frozen=True)
class Source:
    """An ideal, balanced voltage source."""

    bus: str
    voltage_pu: float
    angle_deg: float = 0.0


@dataclass(frozen=True)
class Branch:
    name: str
    from_bus: str
    to_bus: str
    phases: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Line(Branch):
    """A line or a switch. With zero impedance it makes its two ends one electrical node."""

    impedance_ohm: Complexes
    charging_siemens: Floats
    """Susceptance of the whole length; half of it sits at each end."""
    closed: bool = True
    is_switch: bool = False


@dataclass(frozen=True)
class Regulator(Branch):
    """An ideal step-voltage regulator in each phase."""

    taps: tuple[float, ...]


@dataclass(frozen=True)
class Transformer(Branch):
    """A two-winding bank; a wye winding is grounded."""

    kva: float
    impedance_pu: complex
    units: tuple[tuple[Port, Port], ...]
    """The two windings of each single-phase unit of the bank."""
    winding_kv: tuple[float, float]


@dataclass(frozen=True)
class Capacitor:
    name: str
    ports: tuple[Port, ...]
    kvar: float
    """At 1 pu, split equally over the ports."""
    on: bool = True


@dataclass(frozen=True)
class Load:
    name: str
    ports: tuple[Port, ...]
    kw: float
    kvar: float
    """Like `kw`: at 1 pu, split equally over the ports."""
    model: LoadModel = "power"

    @property
    def bus(self) -> str:
        return self.ports[0].bus


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    name: str
    source: Source
    buses: dict[str, Bus]
    lines: tuple[Line, ...] = ()
    regulators: tuple[Regulator, ...] = ()
    transformers: tuple[Transformer, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()
    loads: tuple[Load, ...] = ()
    single_phase: bool = False

    def __repr__(self) -> str:
        return f"<Feeder {self.name}: {len(self.buses)} buses, {len(self.nodes)} nodes>"

    @cached_property
    def index(self) -> dict[tuple[str, int], int]:
        """The position of each (bus, phase) in every vector of node values."""
        nodes = ((bus.name, phase) for bus in self.buses.values() for phase in bus.phases)
        return {node: i for i, node in enumerate(nodes)}

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        return tuple(f"{bus}.{phase}" for bus, phase in self.index)

    @property
    def branches(self) -> Iterable[Branch]:
        return (*self.lines, *self.regulators, *self.transformers)

    def indices(self, bus: str, phases: Iterable[int]) -> list[int]:
        return [self.index[bus, phase] for phase in phases]


def locate(buses: dict[str, Bus], text: str) -> tuple[str, tuple[int, ...]]:
    """The bus and phases that `76`, `32.3`, `671.A` or `65.1.2` stands for."""
    name = text.strip().lower()
    phases: list[int] = []
    while name not in buses:
        head, dot, tail = name.rpartition(".")
        if not dot or tail not in PHASES:
            raise InputError(unknown("bus", name, buses))
        name = head
        phases.insert(0, PHASES[tail])
    bus = buses[name]
    if len(set(phases)) < len(phases):
        raise InputError(f"{text!r} names a phase twice; name each once")
    for phase in phases:
        if phase not in bus.phases:
            present = ", ".join(f"{name}.{p}" for p in bus.phases)
            raise InputError(f"bus {name!r} has no phase {phase}; its nodes are {present}")
    return name, tuple(sorted(phases)) or bus.phases

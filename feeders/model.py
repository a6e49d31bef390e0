"""What a feeder is made of. Everything here is frozen and in physical units."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from feeders.converters import PvRating, Storage
from feeders.errors import InputError, unknown
from feeders.settings import CapacitorControl, Following, RegulatorControl, Shape, Unmodelled

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

Connection = Literal["wye", "delta"]

GROUND = 0
TAP_STEP_PU = 0.00625
TAP_LIMIT = 16
MEDIUM_KV = (1.0, 36.0)
"""Between phases: above the first, and up to the second."""
SAME_VOLTAGE = 1.02
"""Ratings within this ratio name one voltage, as 0.23 and 0.4/√3 kV do."""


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


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts bus 9 before bus 10."""
    parts = re.split(r"([0-9]{1,18})", name)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


@dataclass(frozen=True)
class Bus:
    name: str
    phases: tuple[int, ...]
    """The numbers of all its nodes, neutrals included."""
    base_kv: float
    """One per unit at its nodes: line-to-neutral, but line-to-line in a single-phase equivalent."""
    xy: tuple[float, float] | None = None
    neutrals: tuple[int, ...] = ()
    split_phase: bool = False
    """Its two phases are opposite ends of one winding, as in a 120/240 V service."""
    level_pu: float = 1.0
    """Its nominal voltage per unit of `base_kv`: 1 unless the ratings contradict the base."""
    phase_pu: tuple[float, ...] = ()
    """Each phase's nominal voltage to ground, on a delta that is grounded off its centre."""
    three_wire: bool = False
    """Only the voltages between its phases matter, though it may have a path to ground."""

    @property
    def level_kv(self) -> float:
        return self.base_kv * self.level_pu

    def without_neutrals(self, phases: Iterable[int] | None = None) -> tuple[int, ...]:
        given = self.phases if phases is None else phases
        return tuple(phase for phase in given if phase and phase not in self.neutrals)

    def covers(self, phases: Sequence[int], port: Port) -> bool:
        return set(self.without_neutrals(port.phases)) <= set(phases)

    def nominal_pu(self, port: Port) -> float:
        """The nominal voltage across a port, per unit of `base_kv`."""
        phases = self.without_neutrals(port.phases)
        if len(phases) == 2:
            return self.level_pu * (2.0 if self.split_phase and not self.phase_pu else math.sqrt(3))
        if phases and self.phase_pu:
            return self.phase_pu[self.without_neutrals().index(phases[0])]
        return self.level_pu

    def connect(self, phases: Sequence[int], connection: Connection) -> tuple[Port, ...]:
        """The ports of a device on these nodes. A wye returns to the neutral, if there is one."""
        lines = self.without_neutrals(phases)
        if not lines:
            raise InputError(
                f"that names no phase of bus {self.name!r}; write {self.name}, or add a phase"
            )
        if connection == "wye":
            back = next((p for p in (*phases, *self.neutrals) if p not in lines), GROUND)
            return tuple(Port(self.name, phase, back) for phase in lines)
        if len(lines) == 1:
            raise InputError(
                f"a delta connection needs two or three phases, and {self.name}.{lines[0]} is "
                'one; name two phases, or use connection = "wye"'
            )
        if len(lines) == 2:
            return (Port(self.name, *((3, 1) if set(lines) == {1, 3} else sorted(lines))),)
        return tuple(Port(self.name, a, b) for a, b in pairwise((*lines, lines[0])))


@dataclass(frozen=True, eq=False)
class Source:
    ports: tuple[Port, ...]
    voltage_pu: float
    emf_kv: Complexes
    """Across each port, at 1 pu."""
    impedance_ohm: Complexes | None = None
    """None for an ideal source."""
    shapes: Mapping[str, str] = field(default_factory=dict)
    """Their values replace `voltage_pu`; actual ones are kV across each port."""

    @property
    def bus(self) -> str:
        return self.ports[0].bus


class Rating(NamedTuple):
    """The current in any one conductor, at a branch's first terminal, that is a loading of 100%."""

    amps: float
    is_default: bool = False
    """Nobody set it: it is what OpenDSS assumes."""
    conductors: int | None = None
    """How many of the terminal's conductors count, from the first; None for all."""


@dataclass(frozen=True)
class Branch:
    name: str
    from_bus: str
    to_bus: str
    phases: tuple[int, ...]
    rating: Rating | None = field(default=None, kw_only=True)

    @property
    def buses(self) -> tuple[str, ...]:
        return self.from_bus, self.to_bus

    @property
    def edges(self) -> list[tuple[str, str]]:
        return [(self.from_bus, bus) for bus in self.buses[1:]]


@dataclass(frozen=True, eq=False)
class Line(Branch):
    """A line or a switch. With zero impedance it makes its two ends one electrical node."""

    to_phases: tuple[int, ...]
    impedance_ohm: Complexes
    charging_siemens: Floats
    """Susceptance of the whole length; half of it sits at each end."""
    closed: bool = True
    is_switch: bool = False
    stub: str | None = None
    """The end ("from" or "to") that stays connected, and charges the line, while it is open."""
    aliases: tuple[str, ...] = ()
    """The fuses and other devices that open it."""
    length_km: float | None = None


class Terminal(NamedTuple):
    bus: str
    phases: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Element(Branch):
    """Any other passive device, as the admittance matrix between its terminals' conductors."""

    terminals: tuple[Terminal, ...]
    admittance_siemens: Complexes
    kva: float = 0.0
    """The rating, if it is a transformer."""
    closed: bool = True
    aliases: tuple[str, ...] = ()

    @property
    def buses(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(terminal.bus for terminal in self.terminals))


@dataclass(frozen=True)
class Regulator(Branch):
    """An ideal step-voltage regulator in each phase, or the tap changer of an `Element`."""

    taps: tuple[float, ...]
    step_pu: float = TAP_STEP_PU
    tap_range: tuple[float, float] = (-TAP_LIMIT, TAP_LIMIT)
    winding: tuple[int, int] | None = None
    """The positions of the element and of its tapped terminal; it then has a single tap."""
    aliases: tuple[str, ...] = ()
    control: RegulatorControl | None = None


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
    """A bank, or one step of it: the steps of a bank share its name."""

    name: str
    ports: tuple[Port, ...]
    kvar: float
    """At the nominal voltage, split equally over the ports."""
    on: bool = True
    loss_kw: float = 0.0
    step: int = 1
    control: CapacitorControl | None = None
    rated_pu: float = 1.0
    """The voltage on its nameplate, per unit of its ports' nominal one."""

    @property
    def bus(self) -> str:
        return self.ports[0].bus


class Response(NamedTuple):
    """How a load's power follows the voltage v across it, per unit of its rating.

    Each of P and Q is z·v² + i·v + p·v^exponent. Above `v_max` all three terms become impedances.
    Below `v_min` their currents fall in a straight line to the nominal impedance's at `v_low`.
    """

    p_shares: tuple[float, float, float] = (0.0, 0.0, 1.0)
    q_shares: tuple[float, float, float] = (0.0, 0.0, 1.0)
    exponents: tuple[float, float] = (0.0, 0.0)
    v_low: float = 0.0
    v_min: float = 0.0
    v_max: float = math.inf
    cutoff: float = 0.0
    """The voltage around which the load drops out, if not 0."""


@dataclass(frozen=True)
class Load:
    """Also a generator whose output is fixed, with negative powers."""

    name: str
    ports: tuple[Port, ...]
    kw: float
    kvar: float
    """Like `kw`: at the rated voltage, split equally over the ports."""
    response: Response = field(default_factory=Response)
    rated_pu: float = 1.0
    """The rated voltage, per unit of its ports' nominal one."""
    kind: str = "load"
    shapes: Mapping[str, str] = field(default_factory=dict)
    """The names of its daily, yearly and duty shapes."""
    pv: PvRating | None = None
    storage: Storage | None = None
    following: Following | None = None

    @property
    def full_name(self) -> str:
        """With its class, as in OpenDSS. An imported generator's name has that already."""
        return f"load.{self.name}" if self.kind == "load" else self.name

    @property
    def bus(self) -> str:
        return self.ports[0].bus


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    name: str
    sources: tuple[Source, ...]
    buses: dict[str, Bus]
    lines: tuple[Line, ...] = ()
    regulators: tuple[Regulator, ...] = ()
    transformers: tuple[Transformer, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()
    loads: tuple[Load, ...] = ()
    elements: tuple[Element, ...] = ()
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    single_phase: bool = False
    unmodelled: tuple[Unmodelled, ...] = ()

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

    @cached_property
    def neutral(self) -> Flags:
        return np.array([phase in self.buses[bus].neutrals for bus, phase in self.index])

    @cached_property
    def base_kv(self) -> Floats:
        return np.array([self.buses[bus].base_kv for bus, _ in self.index])

    @property
    def source(self) -> Source:
        """The first source. `source_pu` is its voltage, and moves any others in proportion."""
        return self.sources[0]

    @cached_property
    def switchable(self) -> tuple[Line | Element, ...]:
        return (*self.lines, *self.elements)

    @property
    def fixed_branches(self) -> tuple[Branch, ...]:
        return (*(r for r in self.regulators if r.winding is None), *self.transformers)

    def line_kv(self, bus: str) -> float:
        """The nominal voltage between phases, of the system that this bus is on."""
        return self.buses[bus].level_kv * (1 if self.single_phase else math.sqrt(3))

    def indices(self, bus: str, phases: Iterable[int]) -> list[int]:
        """Ground is one past the last node."""
        index = self.index
        return [index[bus, phase] if phase else len(index) for phase in phases]


def phase_number(text: str) -> int | None:
    if text.isascii() and text.isdigit() and len(text) < 4:
        return int(text)
    return {"a": 1, "b": 2, "c": 3}.get(text)


def locate(buses: dict[str, Bus], text: str, ground: bool = False) -> tuple[Bus, tuple[int, ...]]:
    """The bus and phases that `76`, `32.3`, `671.A` or `65.1.2` stands for.

    A bare bus stands for its phases without its neutrals. With `ground`, node 0 may be named.
    """
    name = text.strip().lower()
    phases: list[int] = []
    while name not in buses:
        head, dot, tail = name.rpartition(".")
        phase = phase_number(tail)
        if not dot or phase is None:
            raise InputError(unknown("bus", name, buses))
        name = head
        phases.insert(0, phase)
    bus = buses[name]
    if len(set(phases)) < len(phases):
        raise InputError(f"{text!r} names a phase twice; name each once")
    for phase in phases:
        if phase not in bus.phases and (phase or not ground):
            present = ", ".join(f"{name}.{p}" for p in bus.phases)
            raise InputError(f"bus {name!r} has no phase {phase}; its nodes are {present}")
    return bus, tuple(sorted(phases)) or bus.without_neutrals()

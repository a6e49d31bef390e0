"""Build a `Feeder` from a file in the project's own format."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import networkx as nx
import numpy as np

from feeders.errors import InputError, some, unknown
from feeders.io import schema
from feeders.io.document import Document
from feeders.model import (
    Bus,
    Capacitor,
    Feeder,
    Floats,
    Line,
    Load,
    Port,
    Regulator,
    Source,
    Transformer,
    connect,
    locate,
    natural_order,
)
from feeders.topology import Topology

T = TypeVar("T")
_BRANCH_TABLES = ("lines", "switches", "regulators", "transformers")


def read_feeder(path: Path) -> Feeder:
    document = Document.read(path)
    file = document.validate(schema.FeederFile)
    document.raise_faults()
    assert file is not None
    return _Reader(document, file).feeder(file.name or path.stem)


class _Reader:
    def __init__(self, document: Document, file: schema.FeederFile) -> None:
        self.document = document
        self.file = file
        self.all_phases = (1,) if file.single_phase else (1, 2, 3)
        self.line_to_base = 1.0 if file.single_phase else 1 / math.sqrt(3)
        self.buses: dict[str, Bus] = {}

    def feeder(self, name: str) -> Feeder:
        self.buses = self._buses()
        self._check_names()
        source = self.file.source
        feeder = Feeder(
            name=name,
            source=Source(source.bus, source.pu, source.angle_deg),
            buses=self.buses,
            lines=self._each("lines", self._line) + self._each("switches", self._switch),
            regulators=self._each("regulators", self._regulator),
            transformers=self._each("transformers", self._transformer),
            capacitors=self._each("capacitors", self._capacitor),
            loads=self._each("loads", self._load),
            single_phase=self.file.single_phase,
        )
        self.document.raise_faults()
        fed = Topology(feeder).energised([True] * len(feeder.lines))
        if not fed.all():
            nodes = some(feeder.nodes[i] for i in np.flatnonzero(~fed))
            raise InputError(
                f"{self.document.label}: no branch brings the source to {nodes}, even with every "
                "switch closed; check the `phases` of the branches there"
            )
        return feeder

    def _each(self, table: str, build: Callable[[Any], T]) -> tuple[T, ...]:
        built = []
        for i, row in enumerate(getattr(self.file, table)):
            with self.document.at(table, i):
                built.append(build(row))
        return tuple(built)

    def _buses(self) -> dict[str, Bus]:
        """Buses are whatever the branches join; phases and voltage levels follow from those."""
        phases: dict[str, set[int]] = defaultdict(set)
        phases[self.file.source.bus].update(self.all_phases)
        for table in _BRANCH_TABLES:
            for row in getattr(self.file, table):
                phases[row.from_bus].update(row.phases or self.all_phases)
                phases[row.to_bus].update(row.phases or self.all_phases)
        xy = {}
        for i, row in enumerate(self.file.buses):
            if row.name not in phases:
                self.document.fault(("buses", i), unknown("bus", row.name, phases))
            xy[row.name] = (row.x, row.y)
        kv = self._levels()
        return {
            name: Bus(
                name, tuple(sorted(phases[name])), kv.get(name, 1) * self.line_to_base, xy.get(name)
            )
            for name in sorted(phases, key=natural_order)
        }

    def _levels(self) -> dict[str, float]:
        """Each bus's line-to-line kV: the source's, or that of the transformer that feeds it."""
        graph = nx.Graph()
        graph.add_node(self.file.source.bus)
        rows = [(t, i, row) for t in _BRANCH_TABLES for i, row in enumerate(getattr(self.file, t))]
        for _, _, row in rows:
            graph.add_edge(row.from_bus, row.to_bus, row=row)
        kv = {self.file.source.bus: self.file.source.kv}
        for parent, child in nx.bfs_edges(graph, self.file.source.bus):
            row = graph.edges[parent, child]["row"]
            kv[child] = kv[parent]
            if isinstance(row, schema.TransformerRow):
                kv[child] = row.to_kv if child == row.to_bus else row.from_kv
        for table, i, row in rows:
            with self.document.at(table, i):
                _check_ends(row, kv)
        return kv

    def _check_names(self) -> None:
        for tables in (("lines", "switches"), ("regulators",), ("capacitors",), ("loads",)):
            seen: Counter[str] = Counter()
            for table in tables:
                for i, row in enumerate(getattr(self.file, table)):
                    seen[row.name] += 1
                    if row.name and seen[row.name] > 1:
                        message = f"{row.name!r} is used twice; give each its own name"
                        self.document.fault((table, i, "name"), message)

    def _branch(self, row: schema.BranchRow) -> tuple[str, str, str, tuple[int, ...]]:
        if self.file.single_phase and row.phases not in (None, (1,)):
            raise InputError("a single-phase equivalent has only phase 1; leave `phases` out")
        name = row.name or f"{row.from_bus}-{row.to_bus}"
        return name, row.from_bus, row.to_bus, row.phases or self.all_phases

    def _switch(self, row: schema.SwitchRow) -> Line:
        branch = self._branch(row)
        zero = np.zeros((len(branch[3]),) * 2)
        return Line(*branch, zero.astype(complex), zero, row.closed, is_switch=True)

    def _line(self, row: schema.LineRow) -> Line:
        branch = self._branch(row)
        given, length = self._line_data(row)
        r, x, b = (
            length * _square(m or 0.0, len(branch[3]))
            for m in (given.r_ohm, given.x_ohm, given.b_us)
        )
        z = r + 1j * x
        if (r.diagonal() < 0).any():
            raise InputError("the resistance is negative; check r_ohm")
        if z.any() and np.linalg.matrix_rank(z) < len(z):
            raise InputError("the impedance matrix is singular; check r_ohm and x_ohm")
        return Line(*branch, z, b * 1e-6, row.closed)

    def _line_data(self, row: schema.LineRow) -> tuple[schema.LineRow | schema.LineCode, float]:
        """Where the line's matrices are, and what to multiply them by."""
        own = (row.r_ohm, row.x_ohm, row.b_us)
        if row.code is None and row.length is None and None not in own[:2]:
            return row, 1.0
        if row.code is None or row.length is None or own != (None, None, None):
            raise InputError("give either code and length, or r_ohm and x_ohm for the whole line")
        if row.code not in self.file.codes:
            raise InputError(unknown("line code", row.code, self.file.codes))
        if self.file.length_unit is None:
            raise InputError('the length has no unit; add length_unit = "ft" or "m" at the top')
        code = self.file.codes[row.code]
        return code, row.length * schema.METRES[self.file.length_unit] / schema.METRES[code.per]

    def _regulator(self, row: schema.RegulatorRow) -> Regulator:
        branch = self._branch(row)
        count = len(branch[3])
        if len(row.taps) not in (1, count):
            raise InputError(f"give one tap, or one for each of the {count} phases")
        return Regulator(*branch, row.taps * (count // len(row.taps)))

    def _transformer(self, row: schema.TransformerRow) -> Transformer:
        branch = self._branch(row)
        phases = tuple(sorted(branch[3]))
        sides = (
            (row.from_bus, row.from_kv, row.from_connection),
            (row.to_bus, row.to_kv, row.to_connection),
        )
        mixed = row.from_connection != row.to_connection
        if mixed and len(phases) < 3:
            raise InputError(
                "a wye-delta bank needs three phases; use one connection on both sides"
            )
        high = 0 if row.from_kv >= row.to_kv else 1
        windings: list[Sequence[Port]] = []
        kv = []
        for side, (bus, line_kv, connection) in enumerate(sides):
            windings.append(connect(bus, phases, connection))
            kv.append(line_kv if connection == "delta" else line_kv * self.line_to_base)
            if mixed and connection == "delta" and side == high:
                # The standard connection, in which the low side lags by 30 degrees.
                windings[-1] = (Port(bus, 1, 3), Port(bus, 2, 1), Port(bus, 3, 2))
        impedance_pu = complex(row.r_percent, row.x_percent) / 100
        units = tuple(zip(windings[0], windings[1], strict=True))
        return Transformer(*branch, row.kva, impedance_pu, units, (kv[0], kv[1]))

    def _capacitor(self, row: schema.CapacitorRow) -> Capacitor:
        ports = connect(*locate(self.buses, row.bus), row.connection)
        return Capacitor(row.name or row.bus, ports, row.kvar, row.on)

    def _load(self, row: schema.LoadRow) -> Load:
        ports = connect(*locate(self.buses, row.bus), row.connection)
        return Load(row.name or row.bus, ports, row.kw, row.kvar, row.model)


def _check_ends(row: schema.BranchRow, kv: dict[str, float]) -> None:
    if row.from_bus == row.to_bus:
        raise InputError("both ends are the same bus; correct `from` or `to`")
    if row.from_bus not in kv:
        raise InputError(f"nothing joins this to the source: {unknown('bus', row.from_bus, kv)}")
    ends = (kv[row.from_bus], kv[row.to_bus])
    if isinstance(row, schema.TransformerRow):
        if not np.allclose((row.from_kv, row.to_kv), ends, rtol=0.2):
            raise InputError(
                f"its buses are at {ends[0]:g} and {ends[1]:g} kV; "
                "give from_kv and to_kv line-to-line, to match"
            )
    elif ends[0] != ends[1]:
        raise InputError(f"joins {ends[0]:g} kV to {ends[1]:g} kV; use a transformer")


def _square(matrix: float | list[list[float]], size: int) -> Floats:
    if not isinstance(matrix, list):
        return matrix * np.eye(size)
    if len(matrix) != size:
        raise InputError(
            f"the matrices are for {len(matrix)} phases and the line has {size}; "
            'give its phases, such as phases = "ac"'
        )
    return np.array(matrix)

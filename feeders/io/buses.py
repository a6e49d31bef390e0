"""The buses of a feeder file: whatever its branches join, with phases and voltage levels."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import networkx as nx
import numpy as np

from feeders.errors import InputError, unknown
from feeders.io import schema
from feeders.io.document import Document
from feeders.limits import MOST_NODES
from feeders.model import Bus, natural_order

_BRANCH_TABLES = ("lines", "switches", "regulators", "transformers")


def line_to_base(file: schema.FeederFile) -> float:
    return 1.0 if file.single_phase else 1 / math.sqrt(3)


def all_phases(file: schema.FeederFile) -> tuple[int, ...]:
    return (1,) if file.single_phase else (1, 2, 3)


def find_buses(document: Document, file: schema.FeederFile) -> dict[str, Bus]:
    phases: dict[str, set[int]] = defaultdict(set)
    for bus, some in _terminals(file):
        phases[bus].update(filter(None, some))
    if (count := sum(map(len, phases.values()))) > MOST_NODES:
        raise InputError(
            f"{document.label}: {count:,} nodes are over the limit of {MOST_NODES:,}; "
            "study a part of the network"
        )
    rows = {}
    for i, row in enumerate(file.buses):
        with document.at("buses", i):
            if row.name in rows:
                raise InputError(f"{row.name!r} is listed twice; keep one row")
            if row.name not in phases:
                raise InputError(unknown("bus", row.name, phases))
            if (row.x is None) != (row.y is None):
                raise InputError("give both x and y, or neither")
            _check_nominal(file, row, phases[row.name])
            rows[row.name] = row
    kv = _levels(document, file, {row.name: row.kv for row in file.buses if row.kv})
    buses = {}
    for name in sorted(filter(phases.get, phases), key=natural_order):
        row = rows.get(name) or schema.BusRow.model_construct()
        xy = None if row.x is None or row.y is None else (row.x, row.y)
        base_kv = kv.get(name, 1) * line_to_base(file)
        nodes = tuple(sorted(phases[name]))
        buses[name] = Bus(
            name,
            nodes,
            base_kv,
            xy,
            row.neutrals,
            row.split_phase,
            row.nominal_kv / kv[name] if row.nominal_kv else 1.0,
            tuple(phase_kv / base_kv for phase_kv in row.phase_kv),
            row.three_wire,
        )
    return buses


def _check_nominal(file: schema.FeederFile, row: schema.BusRow, nodes: set[int]) -> None:
    if row.nominal_kv and not row.kv:
        raise InputError(
            "nominal_kv is for a bus whose base, kv, is not its nominal voltage; "
            "give both, or kv alone"
        )
    if row.phase_kv and len(row.phase_kv) != (count := len(nodes.difference(row.neutrals))):
        raise InputError(f"give phase_kv for each of the bus's {count} phases, or leave it out")
    if row.phase_kv or row.nominal_kv not in (None, row.kv):
        for source in (file.source, *file.other_sources):
            if source.bus == row.name and not (np.any(source.r_ohm) or np.any(source.x_ohm)):
                raise InputError(
                    "an ideal source needs its bus's base to be the nominal voltage; "
                    "give kv alone here, or give the source x_ohm"
                )


def _terminals(file: schema.FeederFile) -> Iterator[tuple[str, Sequence[int]]]:
    every = all_phases(file)
    for source in (file.source, *file.other_sources):
        yield source.bus, [p for pair in source.between for p in pair] if source.between else every
    for table in _BRANCH_TABLES:
        for row in getattr(file, table):
            yield row.from_bus, row.phases or every
            yield row.to_bus, getattr(row, "to_phases", None) or row.phases or every
    for element in file.elements:
        yield from ((terminal.bus, terminal.phases) for terminal in element.terminals)
    yield from ((bus.name, bus.phases + bus.neutrals) for bus in file.buses if bus.phases)


def _levels(
    document: Document, file: schema.FeederFile, given: dict[str, float]
) -> dict[str, float]:
    """Each bus's line-to-line kV: its own, or that of the source or transformer that feeds it."""
    kv = {source.bus: source.kv for source in (*file.other_sources, file.source)} | given
    rows = [(t, i, row) for t in _BRANCH_TABLES for i, row in enumerate(getattr(file, t))]
    graph = nx.Graph()
    graph.add_edges_from((0, bus) for bus in kv)  # a root that no bus's name can equal
    for _, _, row in rows:
        if row.from_bus not in given or row.to_bus not in given:
            graph.add_edge(row.from_bus, row.to_bus, row=row)
    for parent, child in nx.bfs_edges(graph, 0):
        if child not in kv:
            row = graph.edges[parent, child]["row"]
            kv[child] = kv[parent]
            if isinstance(row, schema.TransformerRow):
                kv[child] = row.to_kv if child == row.to_bus else row.from_kv
    for table, i, row in rows:
        with document.at(table, i):
            _check_ends(row, kv, row.from_bus in given and row.to_bus in given)
    for i, element in enumerate(file.elements):
        for terminal in element.terminals:
            if terminal.bus not in kv and any(terminal.phases):
                message = f"bus {terminal.bus!r} has no voltage level; give its kv under `buses`"
                document.fault(("elements", i), message)
    return kv


def _check_ends(row: Any, kv: dict[str, float], levels_given: bool) -> None:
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
    elif ends[0] != ends[1] and not levels_given:
        raise InputError(f"joins {ends[0]:g} kV to {ends[1]:g} kV; use a transformer")

"""Each bus's base, nominal voltage, neutrals and coordinates, from the engine's solutions."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from feeders.errors import some
from feeders.model import Bus, Port
from feeders.opendss import grounding
from feeders.opendss.engine import Row
from feeders.opendss.ratings import Ratings, Zones, active_rating

_ROOT_3 = math.sqrt(3)
_DEAD_KV = 1e-3
ByBus = dict[str, dict[int, complex]]


class Levels:
    """All kV here are line-to-neutral."""

    def __init__(self, dss: Any, voltages: dict[str, complex]) -> None:
        self._dss = dss
        self._solved = self._closed = _by_bus(voltages)
        self._base_kv = {}
        for name, nodes in self._solved.items():
            dss.Circuit.SetActiveBus(name)
            # The engine gives a dead bus an arbitrary base.
            if dss.Bus.kVBase() and _level(nodes) > _DEAD_KV:
                self._base_kv[name] = dss.Bus.kVBase()
        self._buses: dict[str, Bus] = {}
        self.notes: list[str] = []

    def add_closed(self, voltages: dict[str, complex]) -> None:
        """The no-load voltages with every branch closed."""
        self._closed = _by_bus(voltages)

    def rows(self, lines: list[Row]) -> list[Row]:
        ratings = Ratings(self._dss)
        self._complete_bases(lines, ratings)
        joined = nx.utils.UnionFind()
        for line in lines:
            joined.union(line["from"], line["to"])
        islands = {name: joined[name] for name, nodes in self._closed.items() if nodes}
        buses = self._grounded({name: self._bus(name) for name in islands}, islands, ratings)
        no_load = {
            name: level
            for name, bus in buses.items()
            if (level := grounding.measured_level(bus, self._no_load(bus))) > _DEAD_KV
        }
        zones, unrated = Zones(ratings, buses, islands, no_load), list[str]()
        for name, bus in buses.items():
            rated = zones.level(name)
            if rated is None and not 0.6 < no_load.get(name, bus.base_kv) / bus.base_kv < 1.5:
                unrated.append(name)
            ratio = rated / bus.base_kv if rated else 1.0
            self._buses[name] = replace(
                bus,
                level_pu=ratio,
                phase_pu=tuple(ratio * share for share in bus.phase_pu),
                three_wire=zones.is_three_wire(name),
            )
        if unrated:
            self.notes.append(
                f"the voltage at {some(unrated)} is far from the base, and from the rating of "
                "what feeds it, so per-unit values there mislead; check that winding's kV and "
                "connection, and `Set VoltageBases`"
            )
        return list(map(self._row, self._buses.values()))

    def nominal_kv(self, bus: str, a: int, b: int) -> float:
        return self._base_kv[bus] * self._buses[bus].nominal_pu(Port(bus, a, b))

    def as_rated(self, row: Row) -> Row:
        """A row of the active capacitor, with its powers moved from nominal to rated voltage."""
        port, kv, _ = active_rating(self._dss)
        nominal_kv = self.nominal_kv(row["bus"], *row["between"][0])
        if port.bus != row["bus"] or self.nominal_kv(*port) != nominal_kv:
            return row  # the engine's token admittance from a delta to ground
        gain = (kv / nominal_kv) ** 2
        return row | {"kv": kv} | {k: row[k] * gain for k in ("kvar", "loss_kw") if k in row}

    def _bus(self, name: str) -> Bus:
        solved, base_kv = self._solved.get(name, {}), self._base_kv[name]
        size = {
            node: max(abs(v), abs(solved.get(node, 0))) for node, v in self._closed[name].items()
        }
        top = max(size.values())
        is_dead = top < 0.1 * base_kv and (top < _DEAD_KV or min(size) > 3)
        neutrals = [n for n in sorted(size) if (n > 3 if is_dead else size[n] < 0.3 * top)]
        return Bus(name, tuple(sorted(size)), base_kv, neutrals=tuple(neutrals))

    def _no_load(self, bus: Bus) -> list[complex]:
        return [self._closed[bus.name][phase] for phase in bus.without_neutrals()]

    def _grounded(
        self, buses: dict[str, Bus], islands: dict[str, str], ratings: Ratings
    ) -> dict[str, Bus]:
        """The buses, with split phases and deltas that are grounded off their centre marked."""
        off_centre = {
            islands[name]: level
            for name, bus in buses.items()
            if (level := grounding.off_centre_level(self._no_load(bus)))
        }
        # The two ends of a floating winding are opposite too, but it has no legs.
        tapped = {
            islands[port.bus]
            for port, _, _ in ratings.windings
            if port.bus in buses and len(buses[port.bus].without_neutrals(port.phases)) == 1
        }
        marked = {}
        for name, bus in buses.items():
            solved, closed = self._solved.get(name, {}), self._closed[name]
            shown = (
                solved if _level(solved) > _DEAD_KV and solved.keys() == closed.keys() else closed
            )
            legs = [shown[phase] for phase in bus.without_neutrals()]
            is_split = grounding.are_opposite(legs) and (
                islands[name] in tapped or abs(legs[0] - legs[1]) > 1.8 * bus.base_kv
            )
            level = off_centre.get(islands[name])
            shares = grounding.shares_to_ground(self._no_load(bus), level) if level else ()
            marked[name] = replace(bus, split_phase=is_split, phase_pu=shares)
        return marked

    def _row(self, bus: Bus) -> Row:
        row: Row = {"name": bus.name, "kv": bus.base_kv * _ROOT_3, "phases": list(bus.phases)}
        unusual = {
            "neutrals": list(bus.neutrals),
            "split_phase": bus.split_phase,
            "nominal_kv": bus.level_pu != 1 and bus.level_kv * _ROOT_3,
            "phase_kv": [bus.base_kv * pu for pu in bus.phase_pu],
            "three_wire": bus.three_wire,
        }
        row |= {key: value for key, value in unusual.items() if value}
        self._dss.Circuit.SetActiveBus(bus.name)
        if self._dss.Bus.Coorddefined():
            row |= {"x": self._dss.Bus.X(), "y": self._dss.Bus.Y()}
        return row

    def _complete_bases(self, lines: list[Row], ratings: Ratings) -> None:
        bases = self._base_kv
        live = {
            n: level for n, nodes in self._solved.items() if (level := _level(nodes)) > _DEAD_KV
        }
        phased = {name for name in live if min(self._solved[name]) <= 3}
        if len(bases) == len(self._closed) and len(phased) == len(live):
            return
        levels = _rated_levels(ratings, [*dict.fromkeys(bases.values())])
        derived = []
        for name, nodes in self._closed.items():
            level = live.get(name) or _level(nodes)
            if nodes and min(nodes) > 3:
                bases.pop(name, None)  # a bus of neutrals takes its neighbours' base
            elif name not in bases and level > _DEAD_KV:
                bases[name] = min(levels, key=lambda kv: abs(math.log(level / kv)))
                derived += [bases[name]] if name in live else []
        if derived:
            found = ", ".join(f"{kv * _ROOT_3:.4g}" for kv in sorted(set(derived), reverse=True))
            self.notes.append(
                f"{len(derived)} buses have no voltage base; derived {found} kV line-to-line "
                "from the ratings of the sources and transformers"
            )
        graph = nx.Graph((line["from"], line["to"]) for line in lines)
        nx.add_star(graph, [0, *bases])  # a root that no bus's name can equal
        for near, far in nx.bfs_edges(graph, 0):
            if far not in bases:
                bases[far] = bases[near]
        for name in self._closed:
            bases.setdefault(name, levels[0])


def _rated_levels(ratings: Ratings, known: list[float]) -> list[float]:
    """The levels that equipment is rated for; a three-phase rating wins over a near one."""
    rated = [(source.phases, source.kv) for source in ratings.sources]
    for port, kv, count in (winding for each in ratings.transformers for winding in each):
        between_phases = count > 1 or {port.phase, port.other} <= {1, 2, 3}
        rated.append((count, kv / _ROOT_3 if between_phases else kv))
    for _, kv in sorted(dict.fromkeys(rated), key=lambda pair: -pair[0]):
        if not any(abs(kv / other - 1) < 0.06 for other in known):
            known.append(kv)
    return known


def _by_bus(voltages: dict[str, complex]) -> ByBus:
    buses: ByBus = defaultdict(dict)
    for name, volts in voltages.items():
        bus, _, node = name.lower().rpartition(".")
        buses[bus][int(node)] = volts / 1000
    return dict(buses)


def _level(nodes: dict[int, complex]) -> float:
    """The bus's phase voltage, whether or not its neutral point is at ground."""
    phases = np.array([nodes[k] for k in (1, 2, 3) if k in nodes])
    if len(phases) == 3 and abs(phases).min() > 0.1 * abs(phases).max():
        return float(abs(phases - phases.mean()).max())
    return max(map(abs, nodes.values()), default=0.0)

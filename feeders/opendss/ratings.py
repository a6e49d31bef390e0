"""Each bus's nominal voltage, from the ratings of what feeds it and of what it feeds.

A level is a nominal voltage in kV, line-to-neutral. A zone is the buses that lines and regulators
join, which all have one level.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from statistics import median_high
from typing import Any, NamedTuple

import networkx as nx

from feeders.model import SAME_VOLTAGE, Bus, Port
from feeders.opendss.engine import each, numbers, terminals

_MOST_BOOST = 1.11  # of a winding's rating over its system's voltage, as 0.42 kV is over 0.38
_SLACK = 1.05  # between 230 and 240 V, which are written for one another
_AMERICAN_KV = (0.12, 0.277, 0.347)  # services whose equipment is by custom rated lower
_DEVICES = ("load", "generator", "pvsystem", "storage", "indmach012")


class Rating(NamedTuple):
    """The rated voltage across the first port of a source, a winding or a device."""

    port: Port
    kv: float
    phases: int


class Ratings:
    def __init__(self, dss: Any) -> None:
        self.sources = [_source(dss) for _ in each(dss, "vsource")]
        self.transformers = [
            list(_windings(dss)) for kind in ("transformer", "autotrans") for _ in each(dss, kind)
        ]
        self.devices = [active_rating(dss) for kind in _DEVICES for _ in each(dss, kind)]

    @property
    def windings(self) -> list[Rating]:
        """With the sources."""
        return [*self.sources, *(winding for each in self.transformers for winding in each)]


def active_rating(dss: Any) -> Rating:
    """Of the active load, generator or capacitor."""
    ends, count = terminals(dss), dss.CktElement.NumPhases()
    (bus, nodes), kv = ends[0], float(dss.Properties.Value("kv"))
    if dss.Properties.Value("conn").lower().startswith(("d", "ll")):
        return Rating(_port(bus, *nodes[:2]), kv, count)
    across = kv / math.sqrt(3) if count > 1 else kv
    return Rating(_port(bus, nodes[0], ends[-1][1][-1]), across, count)


def _source(dss: Any) -> Rating:
    (bus, nodes), (_, returns) = terminals(dss)
    kv, count = float(dss.Properties.Value("basekv")), dss.CktElement.NumPhases()
    across = kv if count == 1 else kv / (2 * math.sin(math.pi / count))
    return Rating(_port(bus, nodes[0], returns[0]), across, count)


def _windings(dss: Any) -> Iterator[Rating]:
    """The kV of a winding with several phases is between two, however they are connected."""
    count = dss.CktElement.NumPhases()
    for kv, (bus, nodes) in zip(numbers(dss.Properties.Value("kvs")), terminals(dss), strict=False):
        yield Rating(_port(bus, *nodes[:2]), kv, count)


def _port(bus: str, a: int, b: int = 0) -> Port:
    return Port(bus, a, b) if a else Port(bus, b)


class Zones:
    def __init__(
        self,
        ratings: Ratings,
        buses: dict[str, Bus],
        islands: dict[str, str],
        no_load_kv: dict[str, float],
    ) -> None:
        """`buses` are nominally at their bases. Lines join those with one name in `islands`."""
        self._buses, self._no_load_kv = buses, no_load_kv
        # A regulator's rating says little: a 7.62 kV unit serves a 7.2 kV feeder as well.
        joined, regulators, stepping = nx.utils.UnionFind(), [], []
        for windings in filter(None, map(self._usable, ratings.transformers)):
            levels = list(map(self._level, windings))
            if _within(min(levels), max(levels), 1.001):
                joined.union(*(islands[winding.port.bus] for winding in windings))
                regulators.append(windings[0])
            else:
                stepping.append(windings)
        self._zone = zone = {bus: joined[island] for bus, island in islands.items()}

        feeding, fed = self._sides(self._usable(ratings.sources), stepping)
        fed += self._usable(ratings.devices)
        # Taps and the source's setting move a voltage, but a series winding is far from it.
        supplies = self._by_zone(
            r for r in feeding if _within(no_load_kv[r.port.bus], self._level(r), 1.35)
        )
        demands = self._by_zone(fed)
        self._rated = {name: _rated(supplies[name], demands[name]) for name in supplies}

        # An open-delta regulator moves the voltages to ground, which then matter only if used.
        self._three_wire = {
            zone[r.port.bus] for r in regulators if r.phases == 1 and self._is_between_phases(r)
        } - {zone[r.port.bus] for r in fed if not self._is_between_phases(r)}

    def level(self, bus: str) -> float | None:
        """None if nothing with a credible rating feeds it."""
        rated = self._rated.get(self._zone[bus])
        return rated and rated.level(self._buses[bus].base_kv, self._no_load_kv.get(bus, 0.0))

    def is_three_wire(self, bus: str) -> bool:
        return self._zone[bus] in self._three_wire

    def _usable(self, ratings: Iterable[Rating]) -> list[Rating]:
        return [r for r in ratings if r.kv > 0 and r.port.bus in self._no_load_kv]

    def _level(self, rating: Rating) -> float:
        return rating.kv / self._buses[rating.port.bus].nominal_pu(rating.port)

    def _is_between_phases(self, rating: Rating) -> bool:
        return len(self._buses[rating.port.bus].without_neutrals(rating.port.phases)) == 2

    def _by_zone(self, ratings: Iterable[Rating]) -> dict[str, list[float]]:
        levels = defaultdict(list)
        for rating in ratings:
            levels[self._zone[rating.port.bus]].append(self._level(rating))
        return levels

    def _sides(
        self, sources: list[Rating], transformers: list[list[Rating]]
    ) -> tuple[list[Rating], list[Rating]]:
        """What feeds its zone, and the windings that are fed: those nearest to a source."""
        zone, graph = self._zone, nx.Graph()
        nx.add_star(graph, [0, *(zone[source.port.bus] for source in sources)])
        for windings in transformers:
            nx.add_star(graph, [zone[winding.port.bus] for winding in windings])
        depth = nx.single_source_shortest_path_length(graph, 0)
        feeding, fed = list(sources), list[Rating]()
        for windings in transformers:
            depths = [depth.get(zone[winding.port.bus], 0) for winding in windings]
            for winding, own in zip(windings, depths, strict=True):
                (fed if own == min(depths) else feeding).append(winding)
        return feeding, fed


class _Rated(NamedTuple):
    """The levels that a zone's equipment is rated for."""

    supply: float
    demand: float | None
    """The usual one among the devices that suit the supply."""
    usual: float | None
    """And among all of them."""

    def level(self, base: float, no_load: float) -> float:
        if self._bears_out(base, no_load):
            return base
        is_american = any(_within(self.supply, kv, SAME_VOLTAGE) for kv in _AMERICAN_KV)
        if self.demand and self.demand * SAME_VOLTAGE < self.supply and not is_american:
            return self.demand  # the winding makes up for the drop, as 433 V does on 400 V
        return self.supply

    def _bears_out(self, base: float, no_load: float) -> bool:
        """A base stands unless the ratings on both sides speak against it."""
        if _within(base, self.supply, SAME_VOLTAGE):
            return True
        is_tapped_to_base = abs(no_load - base) < abs(no_load - self.supply)
        if self.usual and _within(base, self.usual, SAME_VOLTAGE) and is_tapped_to_base:
            return True
        if self.demand is None:
            return base < self.supply < base * _MOST_BOOST
        if _within(self.demand, self.supply, SAME_VOLTAGE):
            return False
        low, high = sorted((self.demand, self.supply))
        return low / _SLACK < base < high * SAME_VOLTAGE


def _rated(supplies: list[float], demands: list[float]) -> _Rated:
    supply = median_high(supplies)
    suited = [kv for kv in demands if _within(kv, supply, _MOST_BOOST)]
    return _Rated(supply, *(median_high(some) if some else None for some in (suited, demands)))


def _within(a: float, b: float, ratio: float) -> bool:
    return a < b * ratio and b < a * ratio

"""Which nodes the source reaches, and which of them are one electrical node."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import networkx as nx
import numpy as np

from feeders.errors import InputError
from feeders.model import TAP_STEP_PU, Branch, Feeder, Flags, Floats, Integers
from feeders.state import Switching


class Topology:
    """Works node by node, since a single-phase tie feeds one phase and leaves the others dead."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        source = feeder.buses[feeder.source.bus]
        self.source_nodes = feeder.indices(source.name, source.phases)

    def conductors(self, branch: Branch) -> Iterator[tuple[int, int]]:
        index = self.feeder.index
        return ((index[branch.from_bus, p], index[branch.to_bus, p]) for p in branch.phases)

    def energised(self, closed: Sequence[bool]) -> Flags:
        feeder = self.feeder
        graph = nx.Graph()
        graph.add_nodes_from(range(len(feeder.nodes)))
        lines = (line for line, on in zip(feeder.lines, closed, strict=True) if on)
        for branch in (*lines, *feeder.regulators):
            graph.add_edges_from(self.conductors(branch))
        island = np.empty(len(feeder.nodes), dtype=np.int64)
        for number, nodes in enumerate(nx.connected_components(graph)):
            island[list(nodes)] = number

        # A winding passes power on only once both of its ends are live.
        feeds = defaultdict(list)
        for transformer in feeder.transformers:
            for unit in transformer.units:
                first, second = (set(island[feeder.indices(p.bus, p.phases)]) for p in unit)
                for needed, fed in ((first, second), (second, first)):
                    for number in needed:
                        feeds[number].append((needed, fed))
        live = set(island[self.source_nodes])
        waiting = list(live)
        while waiting:
            for needed, fed in feeds[waiting.pop()]:
                if needed <= live:
                    waiting.extend(fed - live)
                    live |= fed
        return np.isin(island, list(live))

    def merge(self, switching: Switching, live: Flags) -> tuple[Integers, Floats]:
        """For each node, a leader and a ratio: its voltage is exactly ratio times the leader's.

        Switches, zero-impedance lines and regulators tie nodes in this way. A tiny impedance in
        their place would cost about half the digits of every solve.
        """
        links: list[tuple[int, int, float, str]] = []
        for line, closed in zip(self.feeder.lines, switching.closed, strict=True):
            if closed and not line.impedance_ohm.any():
                links += [(a, b, 1.0, line.name) for a, b in self.conductors(line)]
        for regulator, taps in zip(self.feeder.regulators, switching.taps, strict=True):
            for (a, b), tap in zip(self.conductors(regulator), taps, strict=True):
                links.append((a, b, 1 + TAP_STEP_PU * tap, regulator.name))
        links = [link for link in links if live[link[0]]]

        graph = nx.DiGraph()
        for a, b, gain, _ in links:
            graph.add_edge(a, b, gain=gain)
            graph.add_edge(b, a, gain=1 / gain)
        leader, ratio = np.arange(len(live)), live.astype(np.float64)
        for nodes in nx.weakly_connected_components(graph):
            first = min(nodes.intersection(self.source_nodes) or nodes)
            for a, b in nx.bfs_edges(graph, first):
                leader[b], ratio[b] = first, ratio[a] * graph.edges[a, b]["gain"]
        for a, b, gain, name in links:
            if abs(ratio[a] * gain - ratio[b]) > 1e-12:
                raise InputError(
                    f"{name!r} is in a loop without impedance that shorts a regulator; "
                    "open the loop, or set the regulator's tap to 0"
                )
        return leader, ratio


def bus_graph(feeder: Feeder, closed: Sequence[bool]) -> nx.Graph:
    graph = nx.Graph()
    graph.add_nodes_from(feeder.buses)
    lines = (line for line, on in zip(feeder.lines, closed, strict=True) if on)
    branches = (*lines, *feeder.regulators, *feeder.transformers)
    graph.add_edges_from((branch.from_bus, branch.to_bus) for branch in branches)
    return graph

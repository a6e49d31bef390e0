"""Which inverters are electrical neighbours: on one phase, with no third between them."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations

import networkx as nx
import numpy as np

from cosim.scenario.setup.fleet import Unit
from feeders.flow.admittance import incidence
from feeders.flow.network import Circuit
from feeders.flow.sensitivity import Sensitivity
from feeders.state import Switching
from feeders.topology import bus_graph


def by_phase(
    circuit: Circuit, switching: Switching, units: Sequence[Unit], members: Sequence[int]
) -> dict[tuple[int, int], list[int]]:
    """The members whose voltages are in phase, whatever their conductors are called.

    Three-phase units go apart from single phases. One whose voltage cannot be moved stands alone.
    The key is the number of phases and the angle in steps of 30°, or else 0 and the member.
    """
    ports = incidence(circuit.feeder, [units[i].port for i in members])
    sensitivity = Sensitivity(circuit.network(switching), ports)
    sectors = np.round(np.angle(sensitivity.no_load, deg=True) / 30).astype(int) % 6
    sizes, found = Counter(unit.leader for unit in units), defaultdict(list)
    for i, sector, responds in zip(members, sectors, sensitivity.responsive, strict=True):
        phases = sizes[units[i].name]
        found[(phases, sector * (phases < 3)) if responds else (0, i)].append(i)
    return found


def neighbours(
    circuit: Circuit, switching: Switching, units: Sequence[Unit], members: Sequence[int]
) -> Iterator[tuple[int, int]]:
    """Each pair once. Inverters that share a node part nobody, as if each had a short service."""
    feeder, network = circuit.feeder, circuit.network(switching)
    graph = bus_graph(feeder, switching.closed)
    # An ideal source holds its voltage, so nothing passes through it.
    graph.remove_nodes_from({bus for (bus, _), k in feeder.index.items() if network.held[k]})
    for alike in by_phase(circuit, switching, units, members).values():
        ports = incidence(feeder, [units[i].port for i in alike])
        nodes = Sensitivity(network, ports).classes
        at_bus = Counter(units[i].port.bus for i in alike)
        alone = {
            units[i].port.bus: i
            for i, node in zip(alike, nodes, strict=True)
            if at_bus[units[i].port.bus] == 1 and (nodes == node).sum() == 1
        }
        parts = nx.connected_components(graph.subgraph(graph.nodes - alone.keys()))
        part_of = {bus: k for k, buses in enumerate(parts) for bus in buses}
        touching, pairs = defaultdict(set), set()
        for i in alike if len(alike) > 1 else ():
            bus = units[i].port.bus
            for near in graph[bus] if bus in alone else [bus]:
                if near in alone:
                    pairs.add((min(i, alone[near]), max(i, alone[near])))
                else:
                    touching[part_of[near]].add(i)
        for around in touching.values():
            pairs.update(combinations(sorted(around), 2))
        yield from sorted(pair for pair in pairs if pair[0] != pair[1])

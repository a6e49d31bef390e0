"""Where to draw each bus."""

import networkx as nx
import numpy as np

from feeders.model import Feeder
from feeders.topology import bus_graph


def bus_positions(feeder: Feeder) -> dict[str, tuple[float, float]]:
    """The feeder's own coordinates where it has most of them; otherwise a tree, left to right."""
    graph = bus_graph(feeder, [line.closed for line in feeder.switchable])
    known = {name: bus.xy for name, bus in feeder.buses.items() if bus.xy is not None}
    whole = bus_graph(feeder, [True] * len(feeder.switchable))
    if 2 * len(known) > len(feeder.buses):
        for depth, layer in enumerate(nx.bfs_layers(whole, list(known))):
            for name in layer if depth else ():
                known[name] = next(known[other] for other in whole[name] if other in known)
        middle = tuple(np.median(list(known.values()), axis=0))
        return {name: known.get(name, middle) for name in feeder.buses}

    # A root that no bus's name can equal holds the source, and any part that is cut off.
    graph = graph if nx.is_connected(graph) else whole
    for part in list(nx.connected_components(graph)):
        graph.add_edge(0, feeder.source.bus if feeder.source.bus in part else min(part))
    source = 0
    tree = nx.bfs_tree(graph, source)
    depths = nx.shortest_path_length(tree, source)
    heights: dict[str, float] = {}
    leaves = 0
    for name in nx.dfs_postorder_nodes(tree, source):
        below = [heights[child] for child in tree[name]]
        heights[name] = (min(below) + max(below)) / 2 if below else leaves
        leaves += not below
    stretch = 2 * leaves / max(max(depths.values()), 1)
    return {name: (depths[name] * stretch, heights[name]) for name in feeder.buses}

"""Where to draw each bus."""

import networkx as nx

from feeders.model import Feeder
from feeders.topology import bus_graph


def bus_positions(feeder: Feeder) -> dict[str, tuple[float, float]]:
    """The feeder's own coordinates where it has most of them; otherwise a tree, left to right."""
    graph = bus_graph(feeder, [line.closed for line in feeder.lines])
    known = {name: bus.xy for name, bus in feeder.buses.items() if bus.xy is not None}
    whole = bus_graph(feeder, [True] * len(feeder.lines))
    if 2 * len(known) > len(feeder.buses):
        for depth, layer in enumerate(nx.bfs_layers(whole, list(known))):
            for name in layer if depth else ():
                known[name] = next(known[other] for other in whole[name] if other in known)
        return known

    source = feeder.source.bus
    tree = nx.bfs_tree(graph if nx.is_connected(graph) else whole, source)
    depths = nx.shortest_path_length(tree, source)
    heights: dict[str, float] = {}
    leaves = 0
    for name in nx.dfs_postorder_nodes(tree, source):
        below = [heights[child] for child in tree[name]]
        heights[name] = (min(below) + max(below)) / 2 if below else leaves
        leaves += not below
    stretch = 2 * leaves / max(max(depths.values()), 1)
    return {name: (depths[name] * stretch, heights[name]) for name in feeder.buses}

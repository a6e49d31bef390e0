"""The branches in which a planner watches for reverse flow: the feeder's head, and regulators."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import networkx as nx

from feeders.branches import Metered, metered_branches
from feeders.model import MEDIUM_KV, Feeder
from feeders.state import Closed
from feeders.topology import bus_graph

HEAD, REGULATOR = "head", "regulator"
_SAME_LEVEL = 1.3
_LINES = ("line", "switch")


class Watched(NamedTuple):
    role: str
    name: str
    branch: Metered
    sign: int
    """−1 if its first end is the one further from the source."""


@lru_cache(maxsize=4)
def watched_branches(feeder: Feeder, closed: tuple[Closed, ...]) -> tuple[Watched, ...]:
    """Forward is away from the source, with the switches as they stand here."""
    graph, branches = bus_graph(feeder, closed), metered_branches(feeder)
    layers = nx.bfs_layers(graph, list({source.bus: None for source in feeder.sources}))
    depth = {bus: k for k, layer in enumerate(layers) for bus in layer}
    is_open = {id(branch) for branch, on in zip(feeder.switchable, closed, strict=True) if not on}
    live = [b for b in branches if id(b.branch) not in is_open and b.branch.to_bus in depth]
    live = [b for b in live if b.branch.from_bus in depth]
    tapped = {id(feeder.elements[r.winding[0]]): r.name for r in feeder.regulators if r.winding}
    found = [(HEAD, each.name, each) for each in _heads(feeder, live, depth)]
    found += [
        (REGULATOR, tapped.get(id(each.branch), each.name).removeprefix("transformer."), each)
        for each in live
        if each.kind == REGULATOR or id(each.branch) in tapped
    ]
    return tuple(
        Watched(role, name, b, 1 if depth[b.branch.from_bus] <= depth[b.branch.to_bus] else -1)
        for role, name, b in found
    )


def _heads(feeder: Feeder, live: list[Metered], depth: dict[str, int]) -> Iterator[Metered]:
    """The first lines at the feeder's own voltage. A switch to a bus bar has more behind it."""
    levels = Counter(round(feeder.line_kv(b.branch.from_bus), 2) for b in live if b.kind in _LINES)
    if not levels:
        return
    own_kv = max(levels, key=lambda kv: (kv > MEDIUM_KV[0], levels[kv], -kv))
    onward: dict[str, list[tuple[Metered, str]]] = {bus: [] for bus in depth}
    for each in live:
        near, far = sorted((each.branch.from_bus, each.branch.to_bus), key=depth.__getitem__)
        onward[near] += [(each, far)] * (depth[far] > depth[near])
    substation = list({source.bus: None for source in feeder.sources})
    for bus in substation:
        for each, far in onward[bus]:
            ratio = feeder.line_kv(far) / own_kv
            is_head = each.kind in _LINES and 1 / _SAME_LEVEL < ratio < _SAME_LEVEL
            if is_head:
                yield each
            is_bar = each.kind == "switch" and len(onward[far]) > 1
            if (is_bar or not is_head) and ratio > 1 / _SAME_LEVEL and far not in substation:
                substation.append(far)

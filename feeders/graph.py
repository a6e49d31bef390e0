"""A feeder as a NetworkX graph, for users. A figure that the feeder lacks is NaN."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import networkx as nx

from feeders.branches import metered_branches
from feeders.distances import line_ohms, needs_length, shortest_routes
from feeders.model import Feeder, Flags, Line
from feeders.state import Closed, is_closed


def feeder_graph(
    feeder: Feeder, closed: Sequence[Closed], live: Flags, with_open: bool
) -> nx.MultiGraph:
    # With None or no attribute, NetworkX would skip the edge or count it as 1, in silence.
    lengths = [
        math.nan if needed and line.length_km is None else line.length_km or 0.0
        for line, needed in zip(feeder.lines, needs_length(feeder), strict=True)
    ]
    graph = nx.MultiGraph(name=feeder.name)
    graph.add_nodes_from(_buses(feeder, closed, live, lengths))
    for ends, about in _branches(feeder, closed, lengths):
        if (with_open or about["closed"]) and all(bus in feeder.buses for bus in ends):
            graph.add_edge(*ends, about["name"], **about)
    return graph


def _buses(
    feeder: Feeder, closed: Sequence[Closed], live: Flags, lengths: Sequence[float]
) -> Iterator[tuple[str, dict[str, Any]]]:
    def distances(spans: Sequence[float]) -> dict[str, float]:
        return {bus: far for bus, (far, _) in shortest_routes(feeder, spans, closed).items()}

    # A distance is known if it is the same whatever the missing lengths are.
    least, most = (
        distances([unknown if math.isnan(km) else km for km in lengths])
        for unknown in (0.0, math.inf)
    )
    known = {bus: km for bus, km in least.items() if km == most[bus]}
    ohms, sources = distances(line_ohms(feeder)), {source.bus for source in feeder.sources}
    for name, bus in feeder.buses.items():
        x, y = bus.xy or (math.nan, math.nan)
        phases = bus.without_neutrals()
        about = {
            "phases": phases,
            "live_phases": tuple(phase for phase in phases if live[feeder.index[name, phase]]),
            "is_source": name in sources,
            "nominal_kv": bus.level_kv,
            "x": x,
            "y": y,
            "distance_km": float(known.get(name, math.nan)),
            "distance_ohm": float(ohms.get(name, math.nan)),
        }
        yield name, about


def _branches(
    feeder: Feeder, closed: Sequence[Closed], lengths: Sequence[float]
) -> Iterator[tuple[tuple[str, str], dict[str, Any]]]:
    states = dict(zip(map(id, feeder.switchable), closed, strict=True))
    # A regulator that operates is split into elements, and those are what an event opens.
    split = {
        (r.name, r.buses): closed[len(lengths) + r.winding[0]]
        for r in feeder.regulators
        if r.winding
    }
    for i, each in enumerate(metered_branches(feeder)):
        branch = each.branch
        state = states.get(id(branch), split.get((branch.name, branch.buses), True))
        bus = feeder.buses.get(branch.from_bus)
        phases = bus.without_neutrals(each.phases) if bus else ()
        opened = [phase for k, phase in enumerate(each.phases) if not is_closed(state, k)]
        about = {
            "name": each.name,
            "kind": each.kind,
            "from_bus": branch.from_bus,
            "phases": phases,
            "closed": bool(state),
            "open_phases": tuple(phase for phase in phases if phase in opened),
            "length_km": lengths[i] if isinstance(branch, Line) else 0.0,
            "rating_amps": each.rating_amps,
            "rating_is_default": each.has_default_rating,
        }
        yield from ((ends, about) for ends in branch.edges)

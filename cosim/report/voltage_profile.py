"""Voltage against distance from the source."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from cosim.recording.recorder import Moment
from cosim.report.page import COLOURS, Figure, Trace, figure, label, numbers, under
from cosim.report.series import Limits, limit_marks
from feeders.distances import Route, line_ohms, needs_length, shortest_routes
from feeders.model import Feeder, Floats

_MOST_NODES = 1500  # of each phase
_UNMEASURED_SHARE = 0.1
_SYMBOLS = ("circle", "square-open", "triangle-up")


def profile_figure(feeder: Feeder, shown: Sequence[Moment], limits: Limits) -> tuple[str, Figure]:
    """A note on the distance, and a figure with a layer for each seen."""
    lines = zip(feeder.lines, needs_length(feeder), strict=True)
    lengths = [line.length_km for line, is_needed in lines if is_needed]
    if (unmeasured := lengths.count(None)) < _UNMEASURED_SHARE * len(lengths):
        spans, axis = [line.length_km or 0.0 for line in feeder.lines], "Distance from source (km)"
        note = "Distance is along the lines."
        if unmeasured:
            note += f" It leaves out {unmeasured:,} of {len(lengths):,}, whose length is not given."
    else:
        spans, axis = line_ohms(feeder), "Electrical distance from source (Ω)"
        note = "The feeder lacks lengths of lines, so distance is the sum of their impedances."
    route = cache(lambda closed: shortest_routes(feeder, spans, closed))
    data = []
    for k, seen in enumerate(shown):
        closed = tuple(seen.stage.feeder.switching.closed)
        data += under([k], _phases(feeder, seen.voltage_pu, route(closed)))
    live = np.concatenate([each.voltage_pu[each.voltage_pu > 0] for each in shown])
    marks = limit_marks(limits, live.min(), live.max(), {}) if len(live) else {}
    note += " An upright step is a regulator or a transformer."
    return note, figure(data, axis, "Voltage (pu)", showlegend=True, **marks)


def _phases(feeder: Feeder, voltage_pu: Floats, route: Route) -> list[Trace]:
    """For each phase, its nodes, and a line from each to the same phase of the bus before."""
    live = {
        node: float(voltage_pu[i])
        for node, i in feeder.index.items()
        if voltage_pu[i] > 0 and not feeder.neutral[i] and node[0] in route
    }
    traces: list[Trace] = []
    for k, phase in enumerate(sorted({phase for _, phase in live})):
        ranked = sorted((bus for bus, own in live if own == phase), key=lambda b: live[b, phase])
        buses = [*ranked[: -1 : -(-len(ranked) // _MOST_NODES)], ranked[-1]]
        ends = [(route[bus][1], bus) for bus in buses if (route[bus][1], phase) in live]
        path = [[*((route[b][0], live[b, phase]) for b in pair), (np.nan,) * 2] for pair in ends]
        x, y = np.array(path).reshape(-1, 2).T
        colour, name = COLOURS[k % len(COLOURS)], f"phase {phase}"
        wires: Trace = {"x": numbers(x, 4), "y": numbers(y, 5), "mode": "lines"}
        wires |= {"hoverinfo": "skip", "line": {"color": colour, "width": 1}, "showlegend": False}
        size = 7 if len(buses) < 30 else 5 if len(buses) < 300 else 3
        nodes = {
            "x": numbers([route[bus][0] for bus in buses], 4),
            "y": numbers([live[bus, phase] for bus in buses], 5),
            "text": [label(f"{bus}.{phase}") for bus in buses],
            "mode": "markers",
            "marker": {"color": colour, "size": size, "symbol": _SYMBOLS[k % len(_SYMBOLS)]},
            "hovertemplate": "%{text}: %{y:.4f} pu<extra></extra>",
            "showlegend": not feeder.single_phase,
        }
        traces += [each | {"name": name, "legendgroup": name} for each in (wires, nodes)]
    return traces

"""The feeder drawn and coloured by voltage, at a few moments of a run."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from agents.ticks import to_seconds
from cosim.report.page import Figure, figure, label, numbers
from cosim.results.recorder import Snapshot
from cosim.study.study import Study
from feeders.layout import bus_positions
from feeders.model import Branch, Feeder, Floats

_SCALE = [[0, "#053061"], [0.25, "#4393c3"], [0.5, "#ececec"], [0.75, "#e0824b"], [1, "#8c2d04"]]
_MOST_BUSES = 2500
_MOST_BRANCHES = 30_000
_MOST_CAPTIONS = 12
Positions = dict[str, tuple[float, float]]


def map_figure(study: Study, snapshots: Sequence[Snapshot]) -> Figure:
    """A button for each snapshot shows that moment's layer over the fixed wires."""
    feeder = study.feeder
    xy = _centred(bus_positions(feeder))
    voltages = [_worst_by_bus(feeder, snapshot.voltage_pu) for snapshot in snapshots]
    states = [snapshot.stage.feeder.switching.closed for snapshot in snapshots]
    switched = {i for closed in states for i, on in enumerate(closed) if not on}
    moved = [i for i in sorted(switched) if any(closed[i] for closed in states)]
    captioned = sorted(switched) if len(switched) <= 3 else moved[:_MOST_CAPTIONS]
    size = 11 if len(feeder.buses) < 400 else 5
    reach = max(0.01, *(float(abs(v[v > 0] - 1).max(initial=0)) for v in voltages))

    fixed = [
        b for i, b in enumerate((*feeder.switchable, *feeder.fixed_branches)) if i not in switched
    ]
    hosts = dict.fromkeys(unit.port.bus for unit in study.units)
    ring = {"symbol": "circle-open", "size": size + 8, "color": "#009E73", "line": {"width": 2}}
    data = [
        _segments(fixed[:_MOST_BRANCHES], xy, "line", color="#8a8a8a", width=1.2)
        | {"showlegend": False},
        _markers(
            [source.bus for source in feeder.sources],
            xy,
            "source",
            symbol="square-open",
            size=20,
            color="#000000",
        ),
        _markers(hosts, xy, "inverter", **ring) | {"visible": len(hosts) < 200 or "legendonly"},
    ]
    base = len(data)
    names, shown = list(feeder.buses), _shown_buses(voltages)
    for closed, voltage in zip(states, voltages, strict=True):
        off, on = (
            [feeder.switchable[i] for i in sorted(switched) if closed[i] == k] for k in (0, 1)
        )
        dead = [names[i] for i in shown if not voltage[i]]
        data += [
            _segments(on, xy, "closed", color="#000000", width=3),
            _segments(off, xy, "open", color="#D55E00", dash="dot", width=3),
            _markers(dead, xy, "de-energised", symbol="x", color="#777777", size=size),
            _coloured({names[i]: voltage[i] for i in shown if voltage[i] > 0}, xy, size, reach),
            _captions([(feeder.switchable[i], closed[i]) for i in captioned], xy),
        ]

    layers = list(range(base, len(data)))
    moments = [i * len(snapshots) // len(layers) for i in range(len(layers))]
    for i, moment in zip(layers, moments, strict=True):
        data[i]["visible"] = moment == moments[-1]
    buttons = [
        {
            "label": f"{to_seconds(snapshot.tick):g} s",
            "method": "restyle",
            "args": [{"visible": [moment == k for moment in moments]}, layers],
        }
        for k, snapshot in enumerate(snapshots)
    ]
    menu = {"type": "buttons", "direction": "right", "x": 0, "xanchor": "left", "y": 1.08}
    return figure(
        data,
        "",
        "",
        height=620,
        margin={"l": 10, "r": 10, "t": 50, "b": 10},
        xaxis={"visible": False},
        yaxis={"visible": False, "scaleanchor": "x"},
        legend={"orientation": "h", "y": 0},
        updatemenus=[menu | {"buttons": buttons, "active": len(buttons) - 1}],
    )


def _markers(buses: Iterable[str], xy: Positions, name: str, **marker: Any) -> dict[str, Any]:
    x, y = np.array([xy[bus] for bus in buses]).reshape(-1, 2).T
    trace = {"x": numbers(x, 5), "y": numbers(y, 5), "mode": "markers", "hoverinfo": "skip"}
    return trace | {"name": name, "marker": marker}


def _coloured(voltages: dict[str, float], xy: Positions, size: int, reach: float) -> dict[str, Any]:
    trace = _markers(
        voltages,
        xy,
        "bus",
        color=numbers(list(voltages.values()), 5),
        colorscale=_SCALE,
        cmin=1 - reach,
        cmax=1 + reach,
        size=size,
        line={"width": 0.5 if size > 5 else 0, "color": "#555555"},
        colorbar={"title": {"text": "Voltage (pu)"}, "thickness": 14},
    )
    return trace | {
        "text": list(map(label, voltages)),
        "showlegend": False,
        "hoverinfo": "all",
        "hovertemplate": "%{text}: %{marker.color:.4f} pu<extra></extra>",
    }


def _captions(lines: Sequence[tuple[Branch, bool]], xy: Positions) -> dict[str, Any]:
    """A switch is often too short to see, so its state is written beside it."""
    pairs = [("closed" if on else "open", line) for line, on in lines if line.to_bus in xy]
    middles = [np.add(xy[line.from_bus], xy[line.to_bus]) / 2 for _, line in pairs]
    x, y = np.array(middles).reshape(-1, 2).T
    return {
        "x": numbers(x, 5),
        "y": numbers(y, 5),
        "text": [label(f"  {line.from_bus}-{line.to_bus} {state}") for state, line in pairs],
        "mode": "text",
        "textposition": "middle right",
        "textfont": {"size": 12, "color": "#000000", "shadow": "0 0 3px #fff, 0 0 3px #fff"},
        "showlegend": False,
        "hoverinfo": "skip",
    }


def _centred(xy: Positions) -> Positions:
    """Map coordinates are large numbers with small differences; only the differences are kept."""
    points = np.array(list(xy.values()))
    return dict(zip(xy, map(tuple, points - points.min(axis=0)), strict=True))


def _worst_by_bus(feeder: Feeder, voltage_pu: Floats) -> Floats:
    """Each bus's live phase that is farthest from 1 pu; 0 if it is dead, and NaN if unknown."""
    starts = np.cumsum([0, *(len(bus.phases) for bus in feeder.buses.values())])[:-1]
    live = np.where((voltage_pu > 0) & ~feeder.neutral, voltage_pu, np.nan)
    low, high = np.fmin.reduceat(live, starts), np.fmax.reduceat(live, starts)
    is_unknown = np.logical_or.reduceat(np.isnan(voltage_pu) & ~feeder.neutral, starts)
    worst = np.where(1 - low > high - 1, low, high)
    return np.where(np.isnan(worst) & ~is_unknown, 0.0, worst)


def _shown_buses(voltages: Sequence[Floats]) -> list[int]:
    """All of them, or of a huge feeder an even sample and the extremes."""
    count = len(voltages[0])
    sample = set(range(0, count, -(-count // _MOST_BUSES)))
    for voltage in voltages:
        lowest = np.where(voltage > 0, voltage, np.inf).argmin()
        sample |= {int(np.nan_to_num(voltage).argmax()), int(lowest)}
    return sorted(sample)


def _segments(branches: Sequence[Branch], xy: Positions, name: str, **style: Any) -> dict[str, Any]:
    points = [
        (xy[a], xy[b], (np.nan, np.nan))
        for branch in branches
        for a, b in branch.edges
        if a in xy and b in xy
    ]
    x, y = np.array(points).reshape(-1, 2).T
    trace = {"x": numbers(x, 5), "y": numbers(y, 5), "mode": "lines", "hoverinfo": "skip"}
    return trace | {"name": name, "line": style}

"""The feeder drawn and coloured: by voltage or loading at moments of a run, or bus by bus."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.report.moments import View
from cosim.report.page import Figure, Trace, colour_bar, figure, label, numbers, under
from cosim.scenario.setup.resolved import Setup
from feeders.branches import Metered, metered_branches
from feeders.layout import bus_positions
from feeders.model import Branch, Feeder, Flags, Floats
from feeders.state import Closed

_SCALE = [[0, "#053061"], [0.25, "#4393c3"], [0.5, "#ececec"], [0.75, "#e0824b"], [1, "#8c2d04"]]
_HALO = {"size": 12, "color": "#000000", "shadow": "0 0 3px #fff, 0 0 3px #fff, 0 0 3px #fff"}
_OVERLOAD = "#7a0c06"
_MOST_BUSES = 2500
_MOST_BRANCHES = 30_000
_MOST_CAPTIONS = 12
_MOST_RINGS = 60
Positions = dict[str, tuple[float, float]]


def map_figure(setup: Setup, views: Sequence[View], band: tuple[Floats, Floats]) -> Figure:
    """A layer for each view, over the fixed wires. `band` has each node's limits of voltage."""
    feeder = setup.feeder
    xy = _centred(bus_positions(feeder))
    states = [view.seen.stage.feeder.switching.closed for view in views]
    switched = {i for closed in states for i, on in enumerate(closed) if _state(on) != "closed"}
    moved = [i for i in sorted(switched) if any(closed[i] for closed in states)]
    captioned = moved[:_MOST_CAPTIONS]
    size = 11 if len(feeder.buses) < 50 else 8 if len(feeder.buses) < 400 else 5
    voltages = [view.seen.voltage_pu for view in views]
    reach = max(0.01, *(float(abs(v[v > 0] - 1).max(initial=0)) for v in voltages))

    branches = (*feeder.switchable, *feeder.fixed_branches)
    fixed = [branch for i, branch in enumerate(branches) if i not in switched]
    metered = [each for each in metered_branches(feeder) if set(each.branch.buses) <= xy.keys()]
    hosts = dict.fromkeys(unit.port.bus for unit in setup.units)
    ring = {"symbol": "circle-open", "size": size + 8, "color": "#009E73", "line": {"width": 1.5}}
    rings = _markers(hosts, xy, "inverter", **ring)
    rings["visible"] = len(hosts) <= _MOST_RINGS or "legendonly"
    data = [*_backdrop(feeder, fixed, xy), rings]
    limit = setup.scenario.limits.loading_percent or 100
    for k, (view, closed) in enumerate(zip(views, states, strict=True)):
        on = [feeder.switchable[i] for i in sorted(switched) if _state(closed[i]) == "closed"]
        off = [feeder.switchable[i] for i in sorted(switched) if _state(closed[i]) != "closed"]
        worst = _worst_by_bus(feeder, view.seen.voltage_pu)
        dead = [name for name, voltage in zip(feeder.buses, worst, strict=True) if not voltage]
        layer = [
            _segments(on, xy, "closed", color="#000000", width=3),
            _segments(off, xy, "open", color="#000000", dash="dot", width=2),
            _markers(_sample(dead), xy, "de-energised", symbol="x", color="#444444", size=size),
        ]
        if view.shows_loading:
            layer += _loadings(metered, view.seen.loading_percent, xy, limit)
        else:
            layer += _voltages(feeder, view.seen.voltage_pu, band, xy, size, reach)
        layer.append(_captions([(feeder.switchable[i], closed[i]) for i in captioned], xy))
        data += under([k], [trace for trace in layer if trace["x"]])

    return _framed(data, xy)


def _framed(data: list[Trace], xy: Positions) -> Figure:
    width, height = np.ptp(list(xy.values()), axis=0)
    aspect = float(height / width) if width else 1.0
    return figure(
        data,
        "",
        "",
        height=600,
        margin={"l": 5, "r": 5, "t": 25, "b": 5},
        xaxis={"visible": False},
        yaxis={"visible": False, "scaleanchor": "x"},
    ) | {"aspect": aspect}


def bus_map(feeder: Feeder, sets: Sequence[tuple[Sequence[str], Trace]]) -> Figure:
    """Each set of buses comes with the keys of its trace."""
    xy = _centred(bus_positions(feeder))
    wires = [b for b in feeder.switchable if b.closed] + list(feeder.fixed_branches)
    markers = [_markers(buses, xy, "") | keys for buses, keys in sets]
    return _framed(_backdrop(feeder, wires, xy) + markers, xy)


def _backdrop(feeder: Feeder, wires: Sequence[Branch], xy: Positions) -> list[Trace]:
    lines = _segments(wires[:_MOST_BRANCHES], xy, "line", color="#8a8a8a", width=1.2)
    sources = [source.bus for source in feeder.sources]
    return [
        lines | {"showlegend": False},
        _markers(sources, xy, "source", symbol="square-open", size=20, color="#000000"),
    ]


def _voltages(
    feeder: Feeder,
    voltage_pu: Floats,
    band: tuple[Floats, Floats],
    xy: Positions,
    size: int,
    reach: float,
) -> list[Trace]:
    """Buses beyond a limit are triangles, which stand out in grey too."""
    worst, names = _worst_by_bus(feeder, voltage_pu), list(feeder.buses)
    live = np.where((voltage_pu > 0) & ~feeder.neutral, voltage_pu, np.nan)
    if np.isnan(live).all():
        return []
    below, above = (_any_by_bus(feeder, flags) for flags in (live < band[0], live > band[1]))
    kinds = {
        "bus": ("circle", (worst > 0) & ~below & ~above),
        "over the limit": ("triangle-up", above),
        "under the limit": ("triangle-down", below & ~above),
    }
    bar = colour_bar("Voltage (pu)") | {"nticks": 6}
    style = {"colorscale": _SCALE, "cmin": 1 - reach, "cmax": 1 + reach, "colorbar": bar}
    style |= {"line": {"width": 0.5 if size > 5 else 0, "color": "#555555"}}
    traces: list[Trace] = []
    for name, (symbol, flags) in kinds.items():
        if shown := _sample(np.flatnonzero(flags).tolist()):
            buses = [names[i] for i in shown]
            own = {"color": numbers(worst[shown], 5), "symbol": symbol, "showscale": not traces}
            trace = _markers(buses, xy, name, size=size + 3 * (name != "bus"), **style, **own)
            trace |= {"text": list(map(label, buses)), "showlegend": name != "bus"}
            hover = "%{text}: %{marker.color:.4f} pu<extra></extra>"
            traces.append(trace | {"hoverinfo": "all", "hovertemplate": hover})
    nodes = list(feeder.index)
    extremes = ("highest", np.nanargmax(live), "diamond"), ("lowest", np.nanargmin(live), "star")
    for word, i, symbol in extremes:
        text = f"{word}: {feeder.nodes[i]}, {live[i]:.3f} pu"
        traces.append(_callout(xy[nodes[i][0]], text, symbol))
    return traces


def _loadings(
    branches: Sequence[Metered], percent: dict[str, float], xy: Positions, limit: float
) -> list[Trace]:
    """The heavier a branch is loaded, the wider and the darker it is drawn."""
    rated = [b for b in branches if b.name in percent]
    rated = sorted(rated, key=lambda branch: -percent[branch.name])[:_MOST_BUSES]
    if not rated:
        return []
    half, near = 0.5 * limit, 0.8 * limit
    grades = (
        (f"up to {half:g}%", -1, half, {"color": "#8fbfdd", "width": 2.5}),
        (f"{half:g} to {near:g}%", half, near, {"color": "#E69F00", "width": 4}),
        (f"{near:g} to {limit:g}%", near, limit, {"color": "#D55E00", "width": 6}),
        (f"over {limit:g}%", limit, np.inf, {"color": _OVERLOAD, "width": 9}),
    )
    traces = [
        _segments([b.branch for b in rated if low < percent[b.name] <= high], xy, name, **style)
        for name, low, high, style in grades
    ]
    texts = [f"{branch.name}: {percent[branch.name]:.0f}%" for branch in rated]
    middles = [_middle(each.branch, xy) for each in rated]
    points = _trace(middles, mode="markers", hoverinfo="text", showlegend=False)
    points["text"] = list(map(label, texts))
    # A transformer has no length, so an overloaded branch also gets a dot.
    sizes = [14 if percent[branch.name] > limit else 0 for branch in rated]
    points["marker"] = {"size": sizes, "color": _OVERLOAD, "opacity": 1, "line": {"width": 0}}
    return [*traces, points, _callout(middles[0], f"highest: {texts[0]}", "diamond")]


def _trace(points: Sequence[ArrayLike], **keys: Any) -> Trace:
    x, y = np.array(points).reshape(-1, 2).T
    return {"x": numbers(x, 5), "y": numbers(y, 5), "hoverinfo": "skip"} | keys


def _callout(point: ArrayLike, text: str, symbol: str) -> Trace:
    """The legend has its text, which the map would bury."""
    marker = {"symbol": f"{symbol}-open", "size": 20, "color": "#000000", "line": {"width": 2}}
    return _trace([point], mode="markers", name=label(text), marker=marker)


def _markers(buses: Iterable[str], xy: Positions, name: str, **marker: Any) -> Trace:
    return _trace([xy[bus] for bus in buses], mode="markers", name=name, marker=marker)


def _middle(branch: Branch, xy: Positions) -> Floats:
    return np.array([xy[branch.from_bus], xy[branch.to_bus]], dtype=float).mean(axis=0)


def _state(closed: Closed) -> str:
    return "partly open" if isinstance(closed, frozenset) else "closed" if closed else "open"


def _captions(lines: Sequence[tuple[Branch, Closed]], xy: Positions) -> Trace:
    """A switch is often too short to see, so its state is written beside it."""
    pairs = [(_state(on), line) for line, on in lines if line.to_bus in xy]
    return _trace(
        [_middle(line, xy) for _, line in pairs],
        text=[label(f"{line.from_bus}-{line.to_bus} {state}") for state, line in pairs],
        mode="text",
        textposition="top center",
        textfont=_HALO,
        showlegend=False,
    )


def _centred(xy: Positions) -> Positions:
    """Map coordinates are large numbers with small differences; only the differences are kept."""
    points = np.array(list(xy.values()))
    return dict(zip(xy, map(tuple, points - points.min(axis=0)), strict=True))


def _starts(feeder: Feeder) -> list[int]:
    return [feeder.index[name, bus.phases[0]] for name, bus in feeder.buses.items()]


def _any_by_bus(feeder: Feeder, flags: Flags) -> Flags:
    return np.asarray(np.logical_or.reduceat(flags, _starts(feeder)))


def _worst_by_bus(feeder: Feeder, voltage_pu: Floats) -> Floats:
    """Each bus's live phase that is farthest from 1 pu; 0 if it is dead, and NaN if unknown."""
    starts = _starts(feeder)
    live = np.where((voltage_pu > 0) & ~feeder.neutral, voltage_pu, np.nan)
    low, high = np.fmin.reduceat(live, starts), np.fmax.reduceat(live, starts)
    is_unknown = _any_by_bus(feeder, np.isnan(voltage_pu) & ~feeder.neutral)
    worst = np.where(1 - low > high - 1, low, high)
    return np.where(np.isnan(worst) & ~is_unknown, 0.0, worst)


def _sample(items: list[Any]) -> list[Any]:
    return items[:: max(-(-len(items) // _MOST_BUSES), 1)]


def _segments(branches: Sequence[Branch], xy: Positions, name: str, **style: Any) -> Trace:
    points = [
        (xy[a], xy[b], (np.nan, np.nan))
        for branch in branches
        for a, b in branch.edges
        if a in xy and b in xy
    ]
    return _trace(points, mode="lines", name=name, line=style)

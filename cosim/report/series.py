"""Figures of a trace over time. Long traces are thinned without losing their extremes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cosim.report.page import COLOURS, Figure, Trace, figure, label, numbers
from cosim.report.time_axis import TIME
from feeders.model import Flags, Floats

MOST_LINES = 5
MOST_ROWS_OF_ACTIONS = 40
_MOST_BINS = 1000
_VALUES_AT_ONCE = 500_000
_MOST_MARKS = 60
_MOST_ACTIONS = 30_000
_LINES = (*COLOURS[:-1], "#5D3A9B")  # grey is the band's
_SYMBOLS = ("circle", "square-open", "triangle-up", "diamond-open", "x", "circle-open", "square")
_OWN_DOINGS = ("voltage_trip", "return_to_service", "nudge")
_SILENT = ("energised", "de-energised", "not applied")
Limits = Mapping[float, str]
"""Levels to draw across a plot, each with its caption."""


class Survey(NamedTuple):
    """One pass over a (time, column) variable."""

    low: Floats
    high: Floats
    """Like `low`: for each column, over all time."""
    row_low: Floats
    row_high: Floats


def _blocks(variable: xr.DataArray, gaps: bool, scale: Floats | float = 1.0) -> Iterator[Floats]:
    rows = max(_VALUES_AT_ONCE // max(variable.shape[1], 1), 1)
    for start in range(0, variable.shape[0], rows):
        block = variable[start : start + rows].to_numpy() * scale
        yield np.where(block == 0, np.nan, block) if gaps else block


def survey(variable: xr.DataArray, gaps: bool = False, scale: Floats | float = 1.0) -> Survey:
    """With `gaps`, zeros are de-energised nodes and do not count; nor do those scaled by NaN."""
    low, high = np.full(variable.shape[1], np.nan), np.full(variable.shape[1], np.nan)
    row_low, row_high = [], []
    for block in _blocks(variable, gaps, scale):
        low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
        row_low.append(np.fmin.reduce(block, axis=1))
        row_high.append(np.fmax.reduce(block, axis=1))
    return Survey(low, high, np.concatenate(row_low), np.concatenate(row_high))


def total(variable: xr.DataArray) -> xr.DataArray:
    sums = np.concatenate([block.sum(axis=1) for block in _blocks(variable, gaps=False)])
    return xr.DataArray(sums, {"time": variable["time"]})


def thin(time: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Keep the lowest and the highest point of each bin, in their own order."""
    if len(time) <= 2 * _MOST_BINS:
        return time, values
    return _extremes(time, values, -(-len(time) // _MOST_BINS))


def _extremes(time: Floats, values: Floats, width: int) -> tuple[Floats, Floats]:
    bins = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    picks = [np.nan_to_num(sign * bins, nan=np.inf).argmin(axis=1) for sign in (1, -1)]
    kept = np.concatenate([[0, len(time) - 1], *(p + width * np.arange(len(bins)) for p in picks)])
    kept = np.unique(np.minimum(kept, len(time) - 1))
    return time[kept], values[kept]


def line(time: Floats, values: Floats, name: str, **style: Any) -> Trace:
    time, values = thin(time, values)
    mode = "lines" if len(time) > 1 else "markers"
    return {
        "x": numbers(time, 10),
        "y": numbers(values),
        "name": label(name),
        "mode": mode,
        **style,
    }


def look(k: int, **stroke: Any) -> dict[str, Any]:
    """The style of a plot's k-th line. A few markers tell it from the others in grey, too."""
    marker = {"symbol": _SYMBOLS[k % len(_SYMBOLS)], "size": 7, "maxdisplayed": 7}
    stroke = {"color": _LINES[k % len(_LINES)], "width": 1.5} | stroke
    return {"mode": "lines+markers", "line": stroke, "marker": marker}


def limit_marks(
    limits: Limits, low: float, high: float, marks: Mapping[str, Any]
) -> dict[str, Any]:
    """`marks`, with a dashed line at each limit that values from `low` to `high` come near."""
    room = max(0.5 * (high - low), 0.01 * abs(high))
    near = {level: text for level, text in limits.items() if low - room < level < high + room}
    shapes = [
        {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": level, "y1": level}
        | {"line": {"dash": "dash", "width": 1.5, "color": "#b3261e"}}
        # A caption on the line would hide the very peaks that cross it.
        | {"name": text, "showlegend": True}
        for level, text in near.items()
    ]
    return {**marks, "shapes": [*marks.get("shapes", ()), *shapes]}


def _band(time: Floats, low: Floats, high: Floats, name: str) -> list[Trace]:
    starts = np.arange(0, len(time), -(-len(time) // (2 * _MOST_BINS)))
    style = {"line": {"width": 1, "color": "#c4c4c4"}, "legendgroup": "band"}
    return [
        line(time[starts], np.fmin.reduceat(low, starts), name, showlegend=False, **style),
        line(time[starts], np.fmax.reduceat(high, starts), name, fill="tonexty", **style)
        | {"fillcolor": "rgba(150,150,150,0.16)"},
    ]


def _lines(time: Floats, blocks: Iterator[Floats], names: Sequence[str]) -> list[Trace]:
    """Each block is thinned as it is read, so that no column of a long trace is held whole."""
    pieces: list[list[Floats]] = [[] for _ in names]
    start, bin_rows = 0, max(len(time) // (10 * _MOST_BINS), 1)
    for block in blocks:
        times, start = time[start : start + len(block)], start + len(block)
        for own, column in zip(pieces, block.T, strict=True):
            own.append(np.array(_extremes(times, column, bin_rows)))
    width = 1 if len(time) > _MOST_BINS else 2
    joined = [np.hstack(own) for own in pieces]
    return [
        line(points[0], points[1], name, **look(k, width=width))
        for k, (points, name) in enumerate(zip(joined, names, strict=True))
    ]


def _node_lines(voltage: xr.DataArray, scale: Floats, preferred: Sequence[str]) -> list[Trace]:
    """Of the nodes that have a scale: the extreme ones, and the `preferred` that moved most."""
    if np.isnan(scale).all():
        return []
    seen, names = survey(voltage, gaps=True, scale=scale), voltage["node"].to_numpy()
    moved = np.argsort(-np.nan_to_num(seen.high - seen.low), kind="stable")
    moved = moved[~np.isnan(scale[moved])]
    wanted = moved[np.isin(names, list(preferred))[moved]]
    ends = [np.nan_to_num(seen.high).argmax(), np.nan_to_num(seen.low, nan=np.inf).argmin()]
    ranked = [*ends, *wanted[: MOST_LINES - 2], moved[0]]
    chosen = [int(i) for i in dict.fromkeys(ranked) if not np.isnan(scale[i])][:MOST_LINES]
    blocks = (block[:, chosen] for block in _blocks(voltage, True, scale))
    return _lines(voltage["time"].to_numpy(), blocks, names[chosen].tolist())


def nodes_figure(
    voltage: xr.DataArray, shown: Flags, preferred: Sequence[str], marks: dict[str, Any]
) -> Figure:
    """Nodes as the trace has them, with no range to be held against."""
    data = _node_lines(voltage, np.where(shown, 1.0, np.nan), preferred)
    return figure(data, TIME, "Voltage to ground (pu of base)", showlegend=True, **marks)


def voltage_figure(
    trace: xr.Dataset,
    scale: Floats,
    preferred: Sequence[str],
    limits: Limits,
    marks: dict[str, Any],
) -> Figure:
    """The envelope and some nodes, which `scale` brings to the envelope's per unit."""
    low, high = trace["voltage_min"].to_numpy(), trace["voltage_max"].to_numpy()
    data = _band(trace["time"].to_numpy(), low, high, "all nodes")
    data += _node_lines(trace["voltage"], scale, preferred)
    marks = limit_marks(limits, low.min(), high.max(), marks)
    return figure(data, TIME, "Voltage (pu)", height=400, **marks)


def sums_figure(
    variable: xr.DataArray,
    groups: Mapping[str, Sequence[int]],
    title: str,
    marks: dict[str, Any],
    scales: Floats | float = 1.0,
) -> Figure:
    """A line for each group of columns, such as the phases of a plant, times its scale."""
    blocks = (
        np.column_stack([block[:, list(own)].sum(axis=1) for own in groups.values()]) * scales
        for block in _blocks(variable, gaps=False)
    )
    data = _lines(variable["time"].to_numpy(), blocks, list(groups))
    return figure(data, TIME, title, showlegend=True, height=300, **marks)


def error_figure(error: pd.Series, title: str, floor: float, marks: dict[str, Any]) -> Figure:
    data = [line(error.index.to_numpy(), np.maximum(error.to_numpy(), floor), title)]
    axis = {"type": "log", "exponentformat": "power"}
    return figure(data, TIME, title, yaxis=axis, height=320, **marks)


def taps_figure(events: pd.DataFrame, first: dict[str, float], end_s: float) -> Figure:
    """`first` has the regulators to draw, each with its tap before any move."""
    moves = events[events["event"] == "tap"]
    data = []
    for k, (name, tap) in enumerate(first.items()):
        own = moves[moves["target"].isin([name, name.rpartition(".")[0]])]
        taps = np.array([tap, *own["tap"]])
        start = int((own["time_s"] == 0).sum())  # the run never had the taps before these
        times = np.array([0, *own["time_s"], end_s])[start:]
        data.append(line(times, np.append(taps, taps[-1])[start:], name, **look(k, shape="hv")))
    few = np.ptp([tap for each in data for tap in each["y"]]) < 6
    axes = {"xaxis": {"range": [0, end_s]}, "yaxis": {"dtick": 1} if few else {}}
    return figure(data, TIME, "Tap", height=300, showlegend=True, **axes)


def actions_figure(actions: pd.DataFrame, inverters: Sequence[str]) -> Figure:
    """A row for each inverter and a tick for each action, opening on the first thirty or so."""
    picked = np.unique(np.linspace(0, len(inverters) - 1, MOST_ROWS_OF_ACTIONS).round()).astype(int)
    names = [inverters[i] for i in picked]
    rows = actions["inverter"].map({name: row for row, name in enumerate(names)}).to_numpy(float)
    shown = np.flatnonzero(~np.isnan(rows))[:_MOST_ACTIONS]
    time, rows = actions["time_s"].to_numpy()[shown], rows[shown]
    gap = np.full(len(time), np.nan)
    # One broken line draws far faster than thousands of markers.
    ticks = {
        "x": numbers(np.column_stack([time, time, gap]), 10),
        "y": numbers(np.column_stack([rows - 0.35, rows + 0.35, gap])),
        "mode": "lines",
        "line": {"width": 1.5},
        "hoverinfo": "x",
    }
    end = float(time[min(30 * len(names), len(time) - 1)]) if len(time) else 0.0
    y_axis = {
        "tickvals": list(range(len(names))),
        "ticktext": list(map(label, names)),
        "range": [len(names) - 0.5, -0.5],
        "showgrid": False,
        "fixedrange": True,
    }
    x_axis = {"range": [-0.01 * end, 1.01 * end]} if end else {}
    return figure([ticks], TIME, "", xaxis=x_axis, yaxis=y_axis, height=130 + 16 * len(names))


def outside_events(events: pd.DataFrame) -> pd.DataFrame:
    """Without what devices, protection and the search for rest did by themselves."""
    return events[events["cause"].isna() & ~events["event"].isin(_OWN_DOINGS)]


def event_marks(events: pd.DataFrame, end_s: float) -> dict[str, Any]:
    """Layout keys that draw a line at each event, with a caption where there is room."""
    shapes, notes, free_from = [], [], -np.inf
    told = outside_events(events[~events["event"].isin(_SILENT)])
    for time, rows in list(told[told["time_s"] > 0].groupby("time_s"))[:_MOST_MARKS]:
        style = {"dash": "dot", "width": 1.5, "color": "#555555"}
        upright = {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "x0": time, "x1": time}
        shapes.append(upright | {"line": style})
        text = ", ".join(
            f"{e} {t}".strip() for e, t in zip(rows["event"], rows["target"], strict=True)
        )
        caption = text if len(text) <= 30 else f"{text[:29]}…"
        # On a phone, about fifty letters span the plot.
        width = len(caption) / 50 * end_s
        side = "left" if time + width <= end_s or time < width else "right"
        left = time - width * (side == "right")
        if left >= free_from:
            free_from = left + width
            notes.append(
                {"x": time, "y": 1, "yref": "paper", "yanchor": "bottom", "showarrow": False}
                | {"text": label(caption), "hovertext": label(text[:300]), "font": {"size": 11}}
                | {"xanchor": side}
            )
    return {"shapes": shapes, "annotations": notes, "xaxis": {"range": [0, end_s]} if end_s else {}}

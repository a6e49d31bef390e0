"""Figures of a trace over time. Long traces are thinned without losing their extremes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cosim.report.page import COLOURS, Figure, figure, label, numbers
from cosim.results.statistics import RANGE_PU
from cosim.study.events import BY_ITSELF
from feeders.model import Flags, Floats

MOST_LINES = 8
MOST_ROWS_OF_ACTIONS = 40
_MOST_BINS = 1000
_VALUES_AT_ONCE = 500_000
_MOST_MARKS = 60
_MOST_ACTIONS = 30_000
_LINES = (*COLOURS[:-1], "#5D3A9B")  # grey is the band's
_SILENT = ("energised", "de-energised", "not applied", "voltage_trip", "return_to_service")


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


def line(time: Floats, values: Floats, name: str, **style: Any) -> dict[str, Any]:
    time, values = thin(time, values)
    mode = "lines" if len(time) > 1 else "markers"
    return {
        "x": numbers(time, 10),
        "y": numbers(values),
        "name": label(name),
        "mode": mode,
        **style,
    }


def _band(time: Floats, low: Floats, high: Floats, name: str) -> list[dict[str, Any]]:
    starts = np.arange(0, len(time), -(-len(time) // (2 * _MOST_BINS)))
    style = {"line": {"width": 1, "color": "#c4c4c4"}, "legendgroup": "band"}
    return [
        line(time[starts], np.fmin.reduceat(low, starts), name, showlegend=False, **style),
        line(time[starts], np.fmax.reduceat(high, starts), name, fill="tonexty", **style)
        | {"fillcolor": "rgba(150,150,150,0.16)"},
    ]


def _columns(
    variable: xr.DataArray, chosen: Sequence[int], gaps: bool, scale: Floats | float = 1.0
) -> list[dict[str, Any]]:
    time, names = variable["time"].to_numpy(), variable[variable.dims[1]].to_numpy()
    # Each block is thinned as it is read, so that no column of a long trace is held whole.
    pieces: list[list[Floats]] = [[] for _ in chosen]
    start, bin_rows = 0, max(len(time) // (10 * _MOST_BINS), 1)
    for block in _blocks(variable, gaps, scale):
        times, start = time[start : start + len(block)], start + len(block)
        for own, i in zip(pieces, chosen, strict=True):
            own.append(np.array(_extremes(times, block[:, i], bin_rows)))
    width = 1 if len(time) > 2 * _MOST_BINS else 2
    lines = []
    for own, i, colour in zip(pieces, chosen, _LINES, strict=False):
        times, values = np.hstack(own)
        lines.append(line(times, values, str(names[i]), line={"color": colour, "width": width}))
    return lines


def _node_lines(
    voltage: xr.DataArray, scale: Floats, preferred: Sequence[str]
) -> list[dict[str, Any]]:
    """Of the nodes that have a scale: the extreme ones, and the `preferred` that moved most."""
    if np.isnan(scale).all():
        return []
    seen = survey(voltage, gaps=True, scale=scale)
    moved = np.argsort(-np.nan_to_num(seen.high - seen.low), kind="stable")
    wanted = np.isin(voltage["node"].to_numpy(), list(preferred))
    moved = moved[~np.isnan(scale[moved])]
    ends = [np.nan_to_num(seen.low, nan=np.inf).argmin(), np.nan_to_num(seen.high).argmax()]
    ranked = [*moved[wanted[moved]][: MOST_LINES - 2], *ends, *moved[:MOST_LINES]]
    chosen = [int(i) for i in dict.fromkeys(ranked) if not np.isnan(scale[i])]
    return _columns(voltage, chosen[:MOST_LINES], gaps=True, scale=scale)


def nodes_figure(
    voltage: xr.DataArray, shown: Flags, preferred: Sequence[str], marks: dict[str, Any]
) -> Figure:
    """Nodes as the trace has them, with no range to be held against."""
    data = _node_lines(voltage, np.where(shown, 1.0, np.nan), preferred)
    return figure(data, "Time (s)", "Voltage to ground (pu of base)", showlegend=True, **marks)


def voltage_figure(
    trace: xr.Dataset, scale: Floats, preferred: Sequence[str], marks: dict[str, Any]
) -> Figure:
    """The envelope and some nodes, which `scale` brings to the envelope's per unit."""
    low, high = trace["voltage_min"].to_numpy(), trace["voltage_max"].to_numpy()
    data = _band(trace["time"].to_numpy(), low, high, "all nodes")
    data += _node_lines(trace["voltage"], scale, preferred)
    limits = [
        {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": limit, "y1": limit}
        | {"line": {"dash": "dash", "width": 1, "color": "#D55E00"}}
        for limit in RANGE_PU
        if low.min() - 0.01 < limit < high.max() + 0.01
    ]
    return figure(data, "Time (s)", "Voltage (pu)", **marks | {"shapes": marks["shapes"] + limits})


def power_figure(variable: xr.DataArray, title: str, marks: dict[str, Any]) -> Figure:
    seen = survey(variable)
    largest = np.argsort(-np.maximum(abs(seen.low), abs(seen.high)), kind="stable")[:MOST_LINES]
    data = _columns(variable, sorted(largest), gaps=False)
    if variable.shape[1] > MOST_LINES:
        data = (
            _band(variable["time"].to_numpy(), seen.row_low, seen.row_high, "all inverters") + data
        )
    return figure(data, "Time (s)", title, showlegend=True, **marks)


def error_figure(error: pd.Series, title: str, floor: float, marks: dict[str, Any]) -> Figure:
    data = [line(error.index.to_numpy(), np.maximum(error.to_numpy(), floor), title)]
    axis = {"type": "log", "exponentformat": "power"}
    return figure(data, "Time (s)", title, yaxis=axis, height=320, **marks)


def taps_figure(events: pd.DataFrame, first: dict[str, float], end_s: float) -> Figure | None:
    moves = events[events["event"] == "tap"]
    data = []
    for name, tap in list(first.items())[: 2 * MOST_LINES]:
        own = moves[moves["target"].isin([name, name.rpartition(".")[0]])]
        taps = [tap, *(float(detail.split()[1].rstrip(",")) for detail in own["detail"])]
        times = np.array([0, *own["time_s"], end_s])
        data.append(line(times, np.array([*taps, taps[-1]]), name, line={"shape": "hv"}))
    return figure(data, "Time (s)", "Tap", height=320, showlegend=True) if data else None


def in_hours(plot: Figure, start_time_s: float | None) -> Figure:
    """The same figure against hours: those of the day, if the run has a time of day."""

    def hours(seconds: Sequence[float]) -> list[float | None]:
        return numbers((np.array(seconds) + (start_time_s or 0)) / 3600, 10)

    def moved(mark: dict[str, Any]) -> dict[str, Any]:
        keys = [] if "xref" in mark else [key for key in ("x", "x0", "x1") if key in mark]
        return mark | dict(zip(keys, hours([mark[key] for key in keys]), strict=True))

    layout = plot["layout"]
    title = "Time (h)" if start_time_s is None else "Time of day (h)"
    axis = layout["xaxis"] | {"title": {"text": title}}
    axis |= {"range": hours(axis["range"])} if "range" in axis else {}
    marks = {key: list(map(moved, layout.get(key, ()))) for key in ("shapes", "annotations")}
    data = [trace | {"x": hours(trace["x"])} for trace in plot["data"]]
    return {"data": data, "layout": layout | marks | {"xaxis": axis}}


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
    return figure([ticks], "Time (s)", "", xaxis=x_axis, yaxis=y_axis, height=130 + 16 * len(names))


def event_marks(events: pd.DataFrame, end_s: float) -> dict[str, Any]:
    """Layout keys that draw a line at each event, with a caption where there is room."""
    shapes, notes, last_caption = [], [], -np.inf
    told = events[~events["event"].isin(_SILENT) & ~events["detail"].str.endswith(BY_ITSELF)]
    for time, rows in list(told[told["time_s"] > 0].groupby("time_s"))[:_MOST_MARKS]:
        style = {"dash": "dot", "width": 1.5, "color": "#555555"}
        shapes.append(
            {
                "type": "line",
                "yref": "paper",
                "y0": 0,
                "y1": 1,
                "x0": time,
                "x1": time,
                "line": style,
            }
        )
        text = ", ".join(
            f"{e} {t}".strip() for e, t in zip(rows["event"], rows["target"], strict=True)
        )
        caption = text if len(text) <= 30 else f"{text[:29]}…"
        if time - last_caption >= 0.22 * end_s:
            last_caption = time
            notes.append(
                {"x": time, "y": 1, "yref": "paper", "yanchor": "bottom", "showarrow": False}
                | {"text": label(caption), "hovertext": label(text[:300]), "font": {"size": 12}}
            )
    return {"shapes": shapes, "annotations": notes, "xaxis": {"range": [0, end_s]} if end_s else {}}

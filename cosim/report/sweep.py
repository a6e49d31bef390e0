"""The report of a sweep."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.report.page import COLOURS, Figure, Section, cell, figure, label, numbers, render_page

VERDICTS = {"settled": "#8fd3bf", "moving": "#f7dc9b", "oscillating": "#e8935a", "failed": "#999"}
"""From best to worst."""
_MOST_PANELS = 12
_MOST_ROWS = 500
_MOST_LABELLED_CELLS = 150
_FIGURES = {
    "settling_time_s": "Settling time (s)",
    "voltage_min_pu": "Lowest voltage (pu)",
    "voltage_max_pu": "Highest voltage (pu)",
}


def render_sweep(title: str, axes: Sequence[str], table: pd.DataFrame) -> str:
    runs = table.reindex(columns=[*axes, "seed", "verdict", "reason", *_FIGURES])
    runs = runs.astype(dict.fromkeys(_FIGURES, float) | dict.fromkeys([*axes, "seed"], str))
    counts = runs["verdict"].value_counts()
    tally = ", ".join(f"{counts[verdict]:,} {verdict}" for verdict in VERDICTS if verdict in counts)
    sections = [*_maps(runs, list(axes) or ["seed"]), *_spreads(runs, list(axes))]
    listed = runs.head(_MOST_ROWS).drop(columns="reason")
    listed["reason"] = runs["reason"].where(runs["verdict"] == "failed", "")
    columns = [*axes, "Seed", "Verdict", *_FIGURES.values(), "Why it failed"]
    note = "runs.csv has every run, with all its figures and warnings."
    sections.append(Section("Runs", note, None, columns, listed.map(cell).to_numpy().tolist()))
    heading = f"Sweep: {title}" if title else "A sweep"
    return render_page(heading, "", [f"{len(runs):,} runs: {tally}."], [], sections)


def _maps(runs: pd.DataFrame, axes: list[str]) -> Iterator[Section]:
    """The two keys with most values span each map, and the others choose among maps."""
    x, *others = sorted(axes, key=lambda axis: -runs[axis].nunique())
    y, rest = others[:1], others[1:]
    panels = list(runs.groupby(rest, sort=False)) if rest else [((), runs)]
    ranks = runs["verdict"].map({verdict: rank for rank, verdict in enumerate(VERDICTS)})
    slowest = runs["settling_time_s"].max()
    for values, panel in panels[:_MOST_PANELS]:
        where = "".join(f", {key} = {value}" for key, value in zip(rest, values, strict=True))
        panel = panel.assign(rank=ranks, row=panel[y[0]] if y else "")
        order = {"index": panel["row"].unique(), "columns": panel[x].unique()}
        cells = panel.groupby(["row", x])
        worst, words, times = (
            part.unstack().reindex(**order)
            for part in (
                cells["rank"].max(),
                cells["rank"].agg(_worst_in_words),
                cells["settling_time_s"].median(),
            )
        )
        steps = [[(k + end) / 4, c] for k, c in enumerate(VERDICTS.values()) for end in (0, 1)]
        bar = {"tickvals": list(range(4)), "ticktext": list(VERDICTS)}
        style = {"colorscale": steps, "zmin": -0.5, "zmax": 3.5, "colorbar": bar}
        note = "The worst over the seeds."
        yield Section(f"Verdict{where}", note, _heat_map(worst, words, x, y, style))
        if times.notna().any(axis=None):
            style = {"colorscale": "Viridis", "zmin": 0, "zmax": slowest}
            plot = _heat_map(
                times, times.map(cell), x, y, style | {"colorbar": {"title": {"text": "s"}}}
            )
            note = "The median over the seeds that settled; blank where none did."
            yield Section(f"Settling time{where}", note, plot)
    if len(panels) > _MOST_PANELS:
        note = f"These are the first {_MOST_PANELS} of {len(panels)} maps; runs.csv has the rest."
        yield Section("More combinations", note)


def _worst_in_words(ranks: pd.Series) -> str:
    count, word = (ranks == ranks.max()).sum(), list(VERDICTS)[ranks.max()]
    return word if count == len(ranks) else f"{count}/{len(ranks)} {word}"


def _ticks(names: Sequence[str]) -> dict[str, Any]:
    shown = range(0, len(names), -(-len(names) // 40))
    return {"tickvals": list(shown), "ticktext": [label(names[k]) for k in shown]}


def _heat_map(
    values: pd.DataFrame, words: pd.DataFrame, x: str, y: list[str], style: dict[str, Any]
) -> Figure:
    data: dict[str, Any] = {
        "type": "heatmap",
        "z": [numbers(row) for row in values.to_numpy(float)],
    }
    data |= {"text": words.to_numpy().tolist(), "hoverinfo": "text", "xgap": 2, "ygap": 2}
    data |= {"texttemplate": "%{text}"} if values.size <= _MOST_LABELLED_CELLS else {}
    axes = {
        name: _ticks(list(names)) | {"showgrid": False}
        for name, names in (("xaxis", values.columns), ("yaxis", values.index))
    }
    height = min(170 + 36 * len(values), 700)
    return figure([data | style], label(x), label("".join(y)), height=height, **axes)


def _spreads(runs: pd.DataFrame, axes: list[str]) -> Iterator[Section]:
    names = runs[axes].agg(", ".join, axis=1) if axes else pd.Series("all", runs.index)
    if names.is_unique:
        return
    for key, title in _FIGURES.items():
        spread = runs[key].groupby(names, sort=False).agg(["min", "median", "max"])
        if spread["median"].notna().any():
            bars = {"array": numbers(spread["max"] - spread["median"]), "symmetric": False}
            bars |= {"arrayminus": numbers(spread["median"] - spread["min"]), "color": COLOURS[0]}
            points = {"x": np.arange(len(spread)).tolist(), "y": numbers(spread["median"])}
            points |= {"mode": "markers", "error_y": bars, "text": list(map(label, spread.index))}
            axis = _ticks(list(spread.index)) | {"range": [-0.5, len(spread) - 0.5]}
            plot = figure([points], label(", ".join(axes)), title, xaxis=axis, height=360)
            note = "The median over the seeds, and a bar from the lowest to the highest."
            yield Section(f"Across seeds: {title.partition(' (')[0].lower()}", note, plot)

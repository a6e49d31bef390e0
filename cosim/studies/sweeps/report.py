"""The report of a sweep."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cosim.report.criteria import assumptions_table, criteria_table
from cosim.report.page import (
    COLOURS,
    Figure,
    Menu,
    Opening,
    Section,
    Trace,
    cell,
    figure,
    first_finding,
    label,
    numbers,
    render_page,
    under,
)
from cosim.scenario.time_style import TimeStyle

# Each runs from best to worst, and from light to dark.
_OUTCOMES = {"pass": "#c9eadf", "not judged": "#c4c4c4", "fail": "#b3261e"}
_VERDICTS = {"settled": "#c9eadf", "moving": "#f2c56b", "oscillating": "#d55e00", "failed": "#444"}
_SCALE = [[0, "#f1f6fb"], [0.5, "#6baed6"], [1, "#08306b"]]
_MOST_PANELS = 12
_MOST_ROWS = 500
_MOST_LABELLED_CELLS = 150
_MOST_VALUES = 500_000
_NAMES = {
    "voltage_min_pu": "Lowest voltage (pu)",
    "voltage_max_pu": "Highest voltage (pu)",
    "loading_max_percent": "Highest loading (%)",
    "unbalance_max_percent": "Largest unbalance (%)",
}
_UNITS = {"s": "s", "pu": "pu", "percent": "%", "kw": "kW", "kwh": "kWh", "kvarh": "kvarh"}
_UNITS |= {"kvar": "kvar", "kva": "kVA", "pu2": "pu²"}
_TELLING = {  # the figure that shows most of each kind of failure
    "loading": "loading_max_percent",
    "voltage_change": "voltage_change_max_percent",
    "unbalance": "unbalance_max_percent",
    "tap_operations": "tap_operations",
}
_USUAL = ("settling_time_s", "curtailed_kwh", "voltage_max_pu", "voltage_min_pu")


def _outcomes(table: pd.DataFrame) -> pd.Series:
    """Runs that an earlier release finished have neither passed nor failed."""
    passed = table.reindex(columns=["passed"])["passed"]
    return passed.map({True: "pass", False: "fail"}).astype(object).fillna("not judged")


def _failures(table: pd.DataFrame) -> Counter[str]:
    return Counter(" ".join(table.get("failed_on", pd.Series()).dropna()).split())


def _counted(words: pd.Series, grades: dict[str, str]) -> str:
    counts = words.value_counts()
    return ", ".join(f"{counts[word]:,} {word}" for word in grades if word in counts)


def tally(table: pd.DataFrame) -> tuple[str, str]:
    """A sentence on how many runs passed, and one on their verdicts."""
    outcomes = _outcomes(table)
    text = f"{len(table):,} runs: {_counted(outcomes, _OUTCOMES)}."
    if failures := _failures(table).most_common():
        kinds = ", ".join(f"{kind.replace('_', ' ')} ({count:,})" for kind, count in failures)
        text += f" They fail on: {kinds}."
    if (outcomes == "not judged").any():
        text += " An earlier release checked no limits; --force makes its runs again."
    return text, f"Verdicts: {_counted(table['verdict'], _VERDICTS)}."


def render_sweep(
    title: str, axes: Sequence[str], table: pd.DataFrame, first: Sequence[str] = ()
) -> str:
    """`first` are the figures that were asked for."""
    keys = list(dict.fromkeys([*axes, "seed"]))
    figures = _figures(table.drop(columns=keys), first)
    texts = table.reindex(columns=["verdict", "reason", "findings", "failed_on"]).astype(object)
    runs = table[keys].astype(str).join(texts.fillna("")).assign(outcome=_outcomes(table))
    sections = [*_maps(runs, figures, list(axes) or ["seed"])]
    sections += [*_spreads(runs, figures, list(axes)), _runs(runs, list(axes))]
    outcome, _ = tally(table)
    tone = runs["outcome"].iloc[0] if runs["outcome"].nunique() == 1 else ""
    opening = Opening(outcome, tone, [("verdict", f"{_counted(table['verdict'], _VERDICTS)}.")])
    worst = criteria_table(
        table.attrs.get("criteria", ()), TimeStyle(None, 0), "Criteria, each in its worst run"
    )
    opening, sections = (
        opening._replace(tables=worst),
        [*sections, *assumptions_table(table.attrs.get("assumptions", ()))],
    )
    return render_page(f"Sweep: {title}" if title else "A sweep", opening, sections)


def _figures(table: pd.DataFrame, first: Sequence[str]) -> pd.DataFrame:
    """Every number of the summary, named for a reader. The most telling of them come first."""
    known = table.infer_objects().select_dtypes("number").dropna(axis=1, how="all").astype(float)
    ends = known.reindex(columns=["voltage_min_pu", "voltage_max_pu"])
    by_kind = _TELLING | {"voltage": (ends - 1).abs().max().fillna(0).idxmax()}
    telling = [by_kind.get(kind) for kind, _ in _failures(table).most_common()]
    order = [key for key in dict.fromkeys([*first, *telling, *_USUAL, *known]) if key in known]
    order.sort(key=lambda key: known[key].nunique(dropna=False) == 1)
    names = [_name(str(key)) for key in order]
    unique = (
        name if names.count(name) == 1 else key for key, name in zip(order, names, strict=True)
    )
    return known[order].set_axis(list(unique), axis=1)


def _name(key: str) -> str:
    words, _, unit = key.rpartition("_")
    text = f"{words} ({_UNITS[unit]})" if unit in _UNITS else key
    return _NAMES.get(key, text[0].upper() + text[1:].replace("_", " "))


def _runs(runs: pd.DataFrame, axes: list[str]) -> Section:
    listed = runs.head(_MOST_ROWS)
    keys = axes + ["seed"] * (runs["seed"].nunique() > 1 or not axes)
    columns = {", ".join(keys): listed[keys].agg(", ".join, axis=1)}
    columns |= {"Result": listed["outcome"] + ", " + listed["verdict"]}
    leading = listed["findings"].map(first_finding)
    columns["Leading finding"] = leading.mask(listed["verdict"] == "failed", listed["reason"])
    note = f"These are the first {_MOST_ROWS}. " * (len(runs) > _MOST_ROWS)
    note += "runs.csv has every run, with all its figures, findings and warnings."
    rows = [*zip(*columns.values(), strict=True)]
    return Section("Runs", note, None, list(columns), rows)


def _maps(runs: pd.DataFrame, figures: pd.DataFrame, axes: list[str]) -> Iterator[Section]:
    """The two keys with most values span each map, and the others choose among maps."""
    y, *others = sorted(axes, key=lambda axis: -runs[axis].nunique())
    x, rest = others[:1], others[1:]
    runs = runs.assign(row=runs[y], column=runs[x[0]] if x else "")
    groups = list(runs.groupby(rest, sort=False)) if rest else [((), runs)]
    rows, columns = runs["row"].unique().tolist(), runs["column"].unique().tolist()
    most = min(_MOST_PANELS, len(groups))
    figures = figures.iloc[:, : max(_MOST_VALUES // (most * len(rows) * len(columns)), 1)]
    several = runs["seed"].nunique() > 1 and axes != ["seed"]

    def grid(values: pd.Series) -> pd.DataFrame:
        return values.unstack().reindex(index=rows, columns=columns)

    def framed(data: list[Trace]) -> Figure:
        layout: dict[str, Any] = {"height": min(150 + 44 * len(rows), 700)}
        for name, levels in (("xaxis", columns), ("yaxis", rows)):
            layout[name] = _ticks(levels) | {"showgrid": False, "fixedrange": True}
        return figure(data, label("".join(x)), label(y), **layout)

    places, layers = [], []
    for k, (values, panel) in enumerate(groups[:most]):
        places.append(", ".join(f"{a} = {b}" for a, b in zip(rest, values, strict=True)))
        cells = [panel["row"], panel["column"]]
        worst, words = map(grid, _worst(panel["outcome"], cells, _OUTCOMES))
        why = grid(panel["failed_on"].groupby(cells).agg(_commonest))
        plot = framed([_graded(worst, words + why, _OUTCOMES)])
        note = "The worst over the seeds. " * several + "A failure names its commonest cause."
        if len(groups) > most and k == most - 1:
            note += f" These are the first {most} of {len(groups)} maps; runs.csv has the rest."
        yield Section(", ".join(filter(None, ["Pass or fail", places[-1]])), note, plot)
        medians = figures.loc[panel.index].groupby(cells).median()
        for i, name in enumerate(figures):
            layers += under([i, k], [_shaded(grid(medians[name]), figures[name])])
        worst, words = map(grid, _worst(panel["verdict"], cells, _VERDICTS))
        layers += under([figures.shape[1], k], [_graded(worst, words, _VERDICTS)])
    note = "Choose any figure of the summary. A cell is blank where no run has it."
    note += " It shows the median over the seeds, or their worst verdict." * several
    menus = [Menu("Figure", [*figures, "Verdict"]), Menu("Other keys", places)]
    yield Section("Figures", note, framed(layers), menus=menus)


def _worst(
    words: pd.Series, cells: list[pd.Series], grades: dict[str, str]
) -> tuple[pd.Series, pd.Series]:
    """The rank of each cell's worst run, and how many of its runs are that bad."""

    def in_words(ranks: pd.Series) -> str:
        count, word = (ranks == ranks.max()).sum(), list(grades)[ranks.max()]
        return word if count == len(ranks) else f"{count}/{len(ranks)} {word}"

    ranks = words.map({word: rank for rank, word in enumerate(grades)}).groupby(cells)
    return ranks.max(), ranks.agg(in_words)


def _commonest(failed_on: pd.Series) -> str:
    kinds = Counter(" ".join(failed_on).split()).most_common(1)
    return "".join(f"<br>{kind.replace('_', ' ')}" for kind, _ in kinds)


def _ticks(names: Sequence[str]) -> dict[str, Any]:
    shown = range(0, len(names), -(-len(names) // 40))
    return {"tickvals": list(shown), "ticktext": [label(names[k]) for k in shown]}


def _heat_map(values: pd.DataFrame, words: pd.DataFrame) -> Trace:
    """Its cells say what they hold, unless there are too many."""
    data: Trace = {"type": "heatmap", "z": [numbers(row) for row in values.to_numpy(float)]}
    data |= {"text": words.to_numpy().tolist(), "hoverinfo": "text", "hoverongaps": False}
    if values.size > _MOST_LABELLED_CELLS:
        return data
    return data | {"texttemplate": "%{text}", "showscale": False, "xgap": 2, "ygap": 2}


def _graded(ranks: pd.DataFrame, words: pd.DataFrame, grades: dict[str, str]) -> Trace:
    count = len(grades)
    steps = [[(k + end) / count, c] for k, c in enumerate(grades.values()) for end in (0, 1)]
    bar = {"tickvals": list(range(count)), "ticktext": list(grades), "thickness": 12}
    style = {"colorscale": steps, "zmin": -0.5, "zmax": count - 0.5, "colorbar": bar}
    return _heat_map(ranks, words) | style


def _shaded(values: pd.DataFrame, every: pd.Series) -> Trace:
    """All the maps of one figure share a scale."""
    low, high = every.min(), every.max()
    style = {"colorscale": _SCALE, "zmin": low, "zmax": high if high > low else low + 1}
    return _heat_map(values, values.map(cell)) | style | {"colorbar": {"thickness": 12}}


def _spreads(runs: pd.DataFrame, figures: pd.DataFrame, axes: list[str]) -> Iterator[Section]:
    names = runs[axes].agg(", ".join, axis=1) if axes else pd.Series("all", runs.index)
    if names.is_unique or figures.empty:
        return
    data, levels = [], names.unique().tolist()
    figures = figures.iloc[:, : max(_MOST_VALUES // (8 * len(levels)), 1)]
    for k, key in enumerate(figures):
        spread = figures[key].groupby(names, sort=False).agg(["min", "mean", "max", "sem", "count"])
        half = spread["sem"] * special.stdtrit(spread["count"] - 1, 0.975)
        ends = {"array": numbers(spread["max"] - spread["mean"]), "symmetric": False}
        ends |= {"arrayminus": numbers(spread["mean"] - spread["min"]), "color": "#999999"}
        interval = {"array": numbers(half), "color": COLOURS[0], "thickness": 5, "width": 0}
        points = {"x": np.arange(len(levels)).tolist(), "y": numbers(spread["mean"])}
        points |= {"mode": "markers", "text": list(map(label, levels)), "showlegend": False}
        mean = {"error_y": interval, "hoverinfo": "text+y", "marker": {"color": "#222", "size": 9}}
        data += under([k], [points | {"error_y": ends, "hoverinfo": "skip"}, points | mean])
    axis = _ticks(levels) | {"range": [-0.5, len(levels) - 0.5]}
    axis |= {"tickangle": -45} if len(levels) > 4 else {}
    plot = figure(data, label(", ".join(axes)), "", xaxis=axis)
    note = (
        "The mean over the seeds. The thick bar is its 95% interval of confidence, by Student's t; "
    )
    note += "the thin one runs from the lowest to the highest."
    yield Section("Across seeds", note, plot, menus=[Menu("Figure", list(figures))])

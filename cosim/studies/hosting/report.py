"""The report of a search for hosting capacity."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from cosim.recording.criteria import HEADINGS, aligned, cells
from cosim.recording.limits import LIMITS
from cosim.report.criteria import assumptions_table, criteria_table
from cosim.report.feeder_map import bus_map
from cosim.report.page import (
    Opening,
    Section,
    Trace,
    colour_bar,
    figure,
    label,
    numbers,
    render_page,
)
from cosim.scenario.setup.assumptions import in_lines
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.time_style import TimeStyle
from feeders.errors import counted, some

_MOST_LABELS = 25
_LIMITS = {  # in words, with a colour and a shape, so that they differ in grey too
    "voltage": ("voltage", "#0072B2", "circle"),
    "loading": ("loading", "#E69F00", "square"),
    "voltage_change": ("voltage change", "#009E73", "triangle-up"),
    "oscillation": ("oscillation", "#D55E00", "star"),
    "curtailment": ("curtailment", "#CC79A7", "diamond"),
    "power_flow": ("collapse of the power flow", "#000000", "cross"),
    "up_to": ("the end of the search", "#999999", "hexagon"),
    "no_supply": ("lack of supply", "#444444", "x"),
}
_LIMITS |= {k: (k.replace("_", " "), "#5D3A9B", "pentagon") for k in LIMITS if k not in _LIMITS}
_MOST_ROWS = 500


def tally(table: pd.DataFrame) -> list[str]:
    """The outcome in a sentence or two, for the terminal and the page."""
    if "bus" not in table:
        kept = table[(table["share_passing"] == 1).cummin()]
        first, last = table.iloc[0], table.iloc[-1]
        end = f"At {last['penetration']:.0%}, {last['share_passing']:.0%} of them"
        if kept.empty:
            lead = f"Even at {first['penetration']:.0%} of the load, some placements fail."
            return [lead, f"{end} pass."]
        best = kept.iloc[-1]
        share, kw = best["penetration"], _kw(best["kw"])
        lead = f"Every placement passes up to {share:.0%} of the load ({kw} kW)."
        return [lead, f"{end} do."] if len(kept) < len(table) else [lead]
    table = _named(table)
    low, high = (table.loc[table["kw"].agg(end)] for end in ("idxmin", "idxmax"))
    least = "at least " * (high["limit"] == "up_to")
    lead = f"Bus {high['bus']} can host {least}{_kw(high['kw'])} kW."
    if len(table) > 1:
        lead = (
            f"{counted(len(table), 'bus', 'es')} can each host from {_kw(low['kw'])} kW "
            f"(bus {low['bus']}) to {least}{_kw(high['kw'])} kW (bus {high['bus']})."
        )
    counts = table["limit"].value_counts().items()
    causes = (f"{_LIMITS[limit][0]} at {counted(count, 'bus', 'es')}" for limit, count in counts)
    lines = [lead, f"Limited by {', '.join(causes)}."]
    for key, text in (
        (
            "own_taps_kw",
            "Other taps at which the feeder may rest decide at {}; from its own, {} fit.",
        ),
        (
            "tolerant_kw",
            "A violation without the plant decides at {}; if it may grow a little, {} fit.",
        ),
    ):
        if len(own := table[key].dropna()):
            sizes = " to ".join(dict.fromkeys(map(_kw, (own.min(), own.max()))))
            lines.append(text.format(counted(len(own), "bus", "es"), f"{sizes} kW"))
    if len(table) == 1 and low["taps"]:
        lines.append(f"The taps there are {some(low['taps'].split(', '))}.")
    return lines


def tables(table: pd.DataFrame) -> list[str]:
    """For the terminal."""
    rows = [cells(x | {"time_s": None}, TimeStyle(None, 0)) for x in table.attrs["headroom"]]
    lines = aligned([["Without the plant", *HEADINGS[1:-1], "Where"], *rows])
    return [*["", *lines] * bool(rows), "", *in_lines(table.attrs["assumptions"]), ""]


def _named(table: pd.DataFrame) -> pd.DataFrame:
    """A bus that is tried in several ways gets its phases."""
    is_shared = table["bus"].duplicated(keep=False)
    return table.assign(bus=table["bus"].mask(is_shared, table["bus"] + " on " + table["phases"]))


def _kw(value: float) -> str:
    """Never rounded up, since a little more would not fit."""
    if value != value:
        return ""
    return f"{np.floor(value):,.0f}" if value >= 100 else f"{np.floor(10 * value) / 10:g}"


def render_hosting(setup: Setup, table: pd.DataFrame, notes: Sequence[str]) -> str:
    lead, *rest = tally(table)
    remarks = [("result", text) for text in rest]
    remarks += [("warning", f"{note[0].upper()}{note[1:]}.") for note in notes]
    sections = _by_bus(setup, table) if "bus" in table else _by_penetration(table)
    title = setup.scenario.title
    heading = f"Hosting capacity: {title}" if title else "Hosting capacity"
    times = TimeStyle(setup.scenario.run.start_time, setup.scenario.run.duration)
    headroom = criteria_table(table.attrs["headroom"], times, "Criteria, without the plant")
    assumed = assumptions_table(table.attrs["assumptions"])
    return render_page(heading, Opening(lead, "", remarks, tables=headroom), [*assumed, *sections])


def _by_bus(setup: Setup, table: pd.DataFrame) -> Iterator[Section]:
    ranked = table.assign(name=_named(table)["bus"]).sort_values("kw", kind="stable")
    shown = ranked.drop_duplicates("bus")[::-1]  # the least of a bus's plants, drawn on top
    size = 14 if len(shown) < 50 else 11 if len(shown) < 400 else 6

    def hover(rows: pd.DataFrame) -> Trace:
        texts = [f"{x.bus}: {_kw(x.kw)} kW, by {_LIMITS[x.limit][0]}" for x in rows.itertuples()]
        named = {
            "mode": "markers+text",
            "text": list(map(label, rows["bus"])),
            "textposition": "top center",
        }
        return {"hovertext": list(map(label, texts)), "hoverinfo": "text"} | (
            named if len(shown) <= _MOST_LABELS else {}
        )

    logs = np.log10(np.maximum(shown["kw"], max(shown["kw"].max() / 1e4, 0.1)))
    steps = (1,) if np.ptp(logs) > 2.5 else (1, 3) if np.ptp(logs) > 1.3 else (1, 2, 5)
    marks = [step * 10.0**k for k in range(-1, 8) for step in steps]
    marks = [m for m in marks if logs.min() <= np.log10(m) <= logs.max()]
    marks = (
        marks
        if len(marks) > 1
        else [round(10**x, 1) for x in np.linspace(logs.min(), logs.max(), 6)[[1, 4]]]
    )
    bar = colour_bar("Capacity (kW)") | {"tickangle": 0}
    bar |= {"tickvals": numbers(np.log10(marks)), "ticktext": list(map(_kw, marks))}
    style = {"size": size, "line": {"width": 0.5, "color": "#333333"}}
    graded = style | {"color": numbers(logs, 4), "colorscale": "Viridis", "colorbar": bar}
    by_capacity = [(shown["bus"], hover(shown) | {"marker": graded, "showlegend": False})]
    by_limit = [
        (
            rows["bus"],
            hover(rows) | {"name": name, "marker": style | {"color": colour, "symbol": shape}},
        )
        for limit, (name, colour, shape) in _LIMITS.items()
        if len(rows := shown[shown["limit"] == limit])
    ]
    note = "Each figure is for one new plant, at that bus alone."
    yield Section("Capacity", note, bus_map(setup.feeder, by_capacity))
    yield Section("What limits it", "", bus_map(setup.feeder, by_limit))

    alone = [k for k in _LIMITS if f"{k}_kw" in table and table[f"{k}_kw"].notna().any()]
    columns = ["Bus", "kW", "Limit", "Where", *(f"By {_LIMITS[k][0]}" for k in alone)]
    rows = [
        [
            x["name"],
            _kw(x["kw"]),
            _LIMITS[x["limit"]][0],
            x["where"],
            *(_kw(x[f"{k}_kw"]) for k in alone),
        ]
        for x in ranked.head(_MOST_ROWS).to_dict("records")
    ]
    note = "The least come first. A blank limit was not reached. hosting.csv has every bus"
    note += ", with its taps and a remark." if table["remark"].any() else "."
    yield Section("Buses", note, None, columns, rows)


def _by_penetration(table: pd.DataFrame) -> Iterator[Section]:
    kinds = {"passing": ("passes", "#c9eadf")}
    kinds |= {k: (f"fails on {x[0]}", x[1]) for k, x in _LIMITS.items() if f"share_{k}" in table}
    kinds = {k: x for k, x in kinds.items() if table[f"share_{k}"].any()}
    levels = numbers(100 * table["penetration"], 4)
    data = [
        {"type": "bar", "x": levels, "y": numbers(100 * table[f"share_{k}"], 4), "name": name}
        | {"marker": {"color": colour, "line": {"width": 0.5, "color": "#555555"}}}
        for k, (name, colour) in kinds.items()
    ]
    plot = figure(
        data, "PV, in % of the nominal load", "Placements (%)", barmode="stack", showlegend=True
    )
    yield Section("Placements", "A failure counts under the first limit that it breaks.", plot)
    rows = [
        [f"{x['penetration']:.0%}", _kw(x["kw"]), *(f"{x[f'share_{k}']:.0%}" for k in kinds)]
        for x in table.to_dict("records")
    ]
    columns = ["Penetration", "kW", *(name.capitalize() for name, _ in kinds.values())]
    yield Section("Shares", "placements.csv has each placement.", None, columns, rows)

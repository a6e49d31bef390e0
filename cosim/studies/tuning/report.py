"""The report of a design of curves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agents.ticks import TICKS_PER_SECOND
from cosim.report.criteria import assumptions_table, side_by_side
from cosim.report.page import (
    Opening,
    Section,
    cell,
    figure,
    first_finding,
    label,
    numbers,
    render_page,
)
from cosim.scenario.setup.resolved import Setup
from feeders.errors import some

_COLOURS = {
    "no control": "#999999",
    "default curve": "#E69F00",
    "as given": "#CC79A7",
    "published bound": "#56B4E9",
    "design": "#0072B2",
    "best dispatch": "#009E73",
}
_MOST_CURVES, _SPELLS = 300, 48


def tally(table: pd.DataFrame) -> list[str]:
    """The outcome in a few sentences, for the terminal and the page."""
    default = table.loc["default curve"]
    if refusal := table.attrs["refusal"]:
        lead = f"{refusal} The present settings are kept."
    else:
        time_s = table.loc["design", "response_time_s"]
        rival = "the present settings" if "as given" in table.index else "the default curve"
        lead = f"The design is better than {rival}, with a response time of {time_s:g} s."
    means = ", ".join(f"{k} {_small(x)}" for k, x in table["deviation_pu2"].items())
    lines = [lead, f"Mean squared deviation on unseen moments, in pu²: {means}."]
    if table["tap_operations"].any():
        steps = ", ".join(f"{k} {x:,.0f}" for k, x in table["tap_operations"].dropna().items())
        lines.append(f"Tap steps: {steps}.")
        if refusal and "Set points" not in (x["topic"] for x in table.attrs["assumptions"]):
            lines.append("Regulators can undo what curves gain; try --regulators.")
    if moved := table.attrs["set_points"]:
        volts = (f"{each['regulator']} {each['set_volts']:g} V" for each in moved)
        lines.append(f"Set points: {some(volts, 12)}.")
    if default["hunts"]:
        lines.append("The default curve hunts here.")
    if "design" in table.index and not table.loc["design", "passed"]:
        lines.append(f"With the design: {first_finding(table.loc['design', 'findings'])}")
    return lines


def _small(value: float) -> str:
    return f"{value:.2e}".replace("e-0", "e-") if math.isfinite(value) else "(the run fails)"


def render_tuning(
    setup: Setup,
    tables: Sequence[Any],
    courses: Mapping[str, list[list[float]]],
    costs: Mapping[float, float],
    target_pu: float,
    check: Mapping[str, Any] | None,
    exports: tuple[Sequence[str], str],
) -> str:
    """`exports` has the warnings about them, and what their check has confirmed."""
    table, curves = tables
    lead, *rest = tally(table)
    unseen = "in the half of the run that the design did not see"
    if check:
        unseen = f"with another {', '.join(check)}, which the design did not see"
    sections = list(
        _comparison(table, f"From {target_pu:g} pu, over every judged voltage, {unseen}.")
    )
    sections.append(_course(courses, target_pu))
    if len(curves):
        sections += _curves(curves, "as given" if table.attrs["refusal"] else "design")
    rows = [[f"{time:g}", _small(x) if x == x else "no stable design"] for time, x in costs.items()]
    note = "A slower response allows steeper curves, but follows the clouds later."
    sections.append(
        Section("Response times", note, None, ["Seconds", "Cost, on the moments seen"], rows)
    )
    if moved := table.attrs["set_points"]:
        columns = ["Regulator", "Given (V)", "Designed (V)", "Least (V)", "Most (V)"]
        sections.insert(
            2, Section("Set points", "", None, columns, [[*map(cell, x.values())] for x in moved])
        )
    sections[:0] = assumptions_table(table.attrs["assumptions"])
    tone, judged = (
        "fail" if table.attrs["refusal"] else "pass",
        side_by_side(table.attrs["criteria"]),
    )
    title = f"Tuned curves: {setup.scenario.title}" if setup.scenario.title else "Tuned curves"
    warnings, agreement = exports
    remarks = [("result", text) for text in (*rest, agreement) if text]
    remarks += [("warning", text) for text in warnings]
    return render_page(title, Opening(lead, tone, remarks, tables=judged), sections)


def _comparison(table: pd.DataFrame, note: str) -> Iterator[Section]:
    values = table["deviation_pu2"].where(np.isfinite(table["deviation_pu2"]))
    bars: dict[str, Any] = {
        "type": "bar",
        "orientation": "h",
        "y": list(table.index),
        "x": numbers(values, 4),
    }
    bars |= {"marker": {"color": [_COLOURS[k] for k in table.index]}, "hoverinfo": "skip"}
    bars |= {"text": list(map(_small, table["deviation_pu2"])), "textposition": "auto"}
    axes: dict[str, Any] = {
        "yaxis": {"autorange": "reversed", "ticksuffix": " "},
        "xaxis": {"tickformat": ".1e", "nticks": 6},
    }
    yield Section(
        "Deviation", note, figure([bars], "Mean squared deviation (pu²)", "", height=280, **axes)
    )

    def column(row: pd.Series) -> list[str]:
        first = [_small(row["deviation_pu2"]), f"{row['reactive_share']:.1%}"]
        if row.name == "best dispatch":
            return first + [""] * 8
        volts = [
            f"{row[k]:.3f}" if pd.notna(row[k]) else ""
            for k in ("voltage_min_pu", "voltage_max_pu")
        ]
        amounts = [f"{row[k]:,.0f}" for k in ("curtailed_kwh", "losses_kwh", "tap_operations")]
        return [
            *first,
            *volts,
            *amounts,
            f"{row['margin_used']:.0%}",
            *("yes" if row[k] else "no" for k in ("hunts", "passed")),
        ]

    names = ["Deviation (pu²)", "Mean kvar / kVA", "Lowest (pu)", "Highest (pu)", "Curtailed (kWh)"]
    names += ["Losses (kWh)", "Tap moves", "Margin used", "Hunts", "Passes"]
    rows = list(zip(names, *(column(row) for _, row in table.iterrows()), strict=True))
    note = (
        "The first two rows are of the unseen moments, and the others of the whole run. The best "
        "dispatch knows every voltage, has no lag, and keeps the design's taps. The published "
        "bound is a design that takes no credit for a slow response."
    )
    yield Section("Side by side", note, None, ["", *(k.capitalize() for k in table.index)], rows)
    failing = [[k.capitalize(), x] for k, x in table["findings"].dropna().items() if x]
    if failing:
        yield Section(
            "Findings that fail a run", "", None, ["Settings", "Findings"], failing, folded=True
        )


def _course(courses: Mapping[str, list[list[float]]], target_pu: float) -> Section:
    data, end = [], max((course[-1][0] for course in courses.values() if course), default=1) + 1
    per, unit = (3600, "h") if end > 7200 * TICKS_PER_SECOND else (1, "s")
    for kind, course in courses.items():
        looks = pd.DataFrame(course, columns=["tick", "error"], dtype=float)
        means = looks.groupby(looks["tick"] * _SPELLS // end).mean()
        line = {"color": _COLOURS[kind], "width": 3 if kind == "design" else 1.5}
        x, y = numbers(means["tick"] / TICKS_PER_SECOND / per, 5), numbers(means["error"] ** 0.5, 4)
        data.append({"x": x, "y": y, "name": kind, "mode": "lines", "line": line})
    plot = figure(
        data,
        f"Time since the start ({unit})",
        f"RMS deviation from {target_pu:g} pu",
        yaxis={"rangemode": "tozero"},
    )
    return Section("Through the run", "", plot)


def _curves(curves: pd.DataFrame, kind: str) -> Iterator[Section]:
    volts, shares = (
        curves[[key.format(k) for k in range(1, 5)]].to_numpy() for key in ("v{}_pu", "q{}")
    )
    ends = min(volts.min(), 0.92) - 0.01, max(volts.max(), 1.08) + 0.01
    distinct = np.unique(np.hstack([volts, shares]), axis=0, return_index=True)[1][:_MOST_CURVES]
    data = [
        {
            "x": numbers([ends[0], *volts[k], ends[1]], 5),
            "y": numbers(shares[k, [0, 0, 1, 2, 3, 3]], 4),
        }
        | {"mode": "lines", "line": {"color": _COLOURS[kind], "width": 1.5}, "name": kind}
        | {"opacity": max(0.25, len(distinct) ** -0.5), "showlegend": bool(k == distinct[0])}
        | {"text": label(curves["inverter"][k]), "hoverinfo": "text"}
        for k in distinct
    ]
    default = {
        "x": [ends[0], 0.92, 0.98, 1.02, 1.08, ends[1]],
        "y": [0.44, 0.44, 0, 0, -0.44, -0.44],
    }
    line = {"color": _COLOURS["default curve"], "dash": "dash", "width": 3}
    data.append(default | {"mode": "lines", "name": "Category B's default", "line": line})
    note = "curves.csv has each inverter's points, and the folder settings has its file."
    title = "The curves" if kind == "design" else "The present curves, which are kept"
    yield Section(title, note, figure(data, "Voltage (pu)", "kvar per kVA"))

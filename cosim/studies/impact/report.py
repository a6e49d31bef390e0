"""The report of an impact study, and its outcome in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from cosim.recording.criteria import aligned, amount, limit_text, whereabouts, worst_of
from cosim.report import series
from cosim.report.criteria import assumptions_table, side_by_side
from cosim.report.page import Opening, Section, figure, in_volts, label, numbers, render_page
from cosim.report.run import drawn_limits
from cosim.report.time_axis import TIME, timed
from cosim.scenario.setup.assumptions import in_lines
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.service_voltages import usual_volts, voltage_band
from cosim.scenario.time_style import TimeStyle
from cosim.studies.hosting.template import plants
from cosim.studies.impact.cases import PROFILES
from cosim.studies.impact.effects import AFTER, ALREADY, BEFORE, FURTHER, NEWLY, WORSE, Outcomes
from feeders.errors import some

Rows = Sequence[dict[str, Any]]
_DASHES = ("dot", "solid", "dash", "dashdot")


def _faults(table: pd.DataFrame, variant: str, *effects: str) -> str:
    """Customers' voltages are among the network's, and are not named again."""
    own = table[(table["variant"] == variant) & table["effect"].isin(effects)]
    own = own[~own["criterion"].str.contains("customer_")]
    cases = own.groupby("name", sort=False)["case"]
    return "; ".join(f"{name[0].lower()}{name[1:]} ({', '.join(x)})" for name, x in cases)


def tally(table: pd.DataFrame) -> list[tuple[str, str]]:
    """A sentence for the plant and for each mitigation, each after its tag."""
    lines = []
    for variant in table["variant"].unique()[1:]:
        subject = "The plant" if variant == AFTER else f"With {variant}, it"
        if faults := _faults(table, variant, NEWLY, FURTHER):
            lines.append(("fail", f"{subject} fails on: {faults}."))
        else:
            kept = "none further" if _faults(table, variant, ALREADY) else "no limit"
            lines.append(("pass", f"{subject} passes: it breaks {kept}."))
    before = table.assign(effect=table["passed"].eq(False).map({True: ALREADY}))
    if faults := _faults(before, BEFORE, ALREADY):
        lines.append(("warning", f"Without the plant, the feeder already fails on: {faults}."))
    return lines


def _records(table: pd.DataFrame) -> Rows:
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    limited = {row["name"] for row in rows if row["limit"] is not None}
    for row in rows:
        row["is_lower"] = row["criterion"].endswith("voltage_min")
        # What may pass its limit for a while must not hide behind the cases in which it may not.
        if row["limit"] is None and row["name"] in limited and "voltage_m" in row["criterion"]:
            row["name"] += ", for a moment"
    return list(rows)


def _worst(rows: Rows) -> dict[str, list[dict[str, Any]]]:
    """For each variant, each criterion in the case where it is worst."""
    variants = dict.fromkeys(row["variant"] for row in rows)
    return {name: worst_of(row for row in rows if row["variant"] == name) for name in variants}


def tables(table: pd.DataFrame) -> list[str]:
    """For the terminal."""
    lines = [""]
    for worst in side_by_side(_worst(_records(table))):
        lines += [*aligned([["In the worst case", *worst.columns[1:]], *worst.rows]), ""]
    missing = "; ".join(f"{x[0].lower()}{x[1:]}" for x in table.attrs["not_assessed"])
    return [*lines, *in_lines(table.attrs["assumptions"]), f"Not assessed: {missing}.", ""]


def render_impact(
    setup: Setup,
    table: pd.DataFrame,
    outcomes: Outcomes,
    mitigations: Mapping[str, str],
    path: Mapping[str, float],
    notes: Sequence[str],
) -> str:
    rows, run = _records(table), setup.scenario.run
    (tone, lead), *remarks = tally(table)
    remarks += [("warning", f"{note[0].upper()}{note[1:].removesuffix('.')}.") for note in notes]
    times = TimeStyle(run.start_time, run.duration)
    sections = [Section("Mitigations", rows=list(mitigations.items()))] * bool(mitigations)
    sections += [_made_worse(rows, times), *assumptions_table(table.attrs["assumptions"])]
    sections.append(Section("Not assessed", rows=[[f"{x}."] for x in table.attrs["not_assessed"]]))
    for case, own in table.groupby("case", sort=False):
        by_variant = {
            str(name): _records(part) for name, part in own.groupby("variant", sort=False)
        }
        for section in side_by_side(by_variant, str(case).capitalize()):
            results = {variant: row for (name, variant), row in outcomes.items() if name == case}
            section.note, plot = (
                _course(setup, results) if case == PROFILES else _along(setup, results, path)
            )
            if plot and (volts := usual_volts(setup.feeder, setup.scenario.limits)):
                section.note += (
                    f" Nodes of any other level are scaled so that 1 pu is {volts:.1f} V."
                )
                plot = in_volts(plot, volts)
            section.figure = plot and timed(plot, times)
            sections.append(section)
    units = [setup.units[i] for plant in plants(setup) for i in plant]
    kw, kva = (sum(getattr(unit, key) for unit in units) for key in ("kw", "kva"))
    subject = (
        f"{kw:,.5g} kW and {kva:,.5g} kVA at {some((unit.port.bus for unit in units), 3)}, on the "
        f"feeder {setup.feeder.name}. Before is without the plant, and after is with it."
    )
    worst = side_by_side(_worst(rows), "Criteria, each in its worst case")
    title = f"Impact study: {setup.scenario.title}" if setup.scenario.title else "Impact study"
    return render_page(title, Opening(lead, tone, remarks, subject, tables=worst), sections)


def _made_worse(rows: Rows, times: TimeStyle) -> Section:
    """Of those that stay within their limits, only the case that comes nearest."""
    old = {(x["case"], x["name"]): x for x in rows if x["variant"] == BEFORE}
    own = [x for x in rows if x["variant"] == AFTER]
    chosen = [x for x in own if x["effect"] in (NEWLY, FURTHER)]
    names = {x["name"] for x in chosen}
    chosen += _worst([x for x in own if x["effect"] == WORSE and x["name"] not in names]).get(
        AFTER, []
    )
    body = []
    for row in chosen:
        was = old.get((row["case"], row["name"]))
        where = whereabouts(row if row["case"] == PROFILES else row | {"time_s": None}, times)
        effect = f"{row['effect'].capitalize()}{f' at {where}' * bool(where)}"
        if row["effect"] == FURTHER and row["newly_broken_at"]:
            effect += f"; newly at {row['newly_broken_at']}"
        figures = f"{amount(was) if was else 'none'} → {amount(row)}"
        body.append([row["name"], row["case"], limit_text(row), figures, effect])
    tones = ["fail" * (row["effect"] != WORSE) for row in chosen]
    columns = ["Criterion", "Case", "Limit", "Before → after", "Effect"]
    return Section(
        "What the plant makes worse", "" if body else "Nothing.", None, columns, body, tones=tones
    )


def _limit_marks(setup: Setup, values: Iterator[float | None]) -> dict[str, Any]:
    seen = [x for x in values if x]
    limits = drawn_limits(setup, voltage_band(setup.feeder, setup.scenario.limits))
    return series.limit_marks(limits, min(seen), max(seen), {}) if seen else {}


def _look(k: int) -> dict[str, Any]:
    return series.look(k, dash=_DASHES[k % len(_DASHES)])


def _along(setup: Setup, results: Mapping[str, Any], path: Mapping[str, float]) -> tuple[str, Any]:
    curves = {name: row["along"] for name, row in results.items() if row.get("along")}
    if not curves:
        return (
            "The step is before any tap or inverter answers. The rest follows the recovery.",
            None,
        )
    data = [
        {"x": numbers([*path.values()], 5), "y": curves[name], "name": label(name), **_look(k)}
        | {"text": list(map(label, path))}
        for k, name in enumerate(results)
        if name in curves
    ]
    marks = _limit_marks(setup, (x for curve in curves.values() for x in curve))
    plot = figure(
        data, "Electrical distance from the source (Ω)", "Voltage (pu)", height=280, **marks
    )
    return "The figure has the highest phase, on the way from the source to the plant.", plot


def _course(setup: Setup, results: Mapping[str, Any]) -> tuple[str, Any]:
    data: list[dict[str, Any]] = [
        {"x": numbers(time, 10), "y": numbers(values), "name": label(name), **_look(k)}
        | {"legendgroup": label(name), "showlegend": not end}
        for k, (name, row) in enumerate(results.items())
        for end, (time, values) in enumerate(row.get("course", ()))
    ]
    marks = _limit_marks(setup, (x for trace in data for x in trace["y"]))
    plot = figure(data, TIME, "Voltage (pu)", height=340, **marks) if data else None
    return "The figure has the highest and the lowest voltage anywhere on the feeder.", plot

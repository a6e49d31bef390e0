"""The report of one run."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from agents.ticks import to_ticks
from cosim.analysis.equilibrium import DENSE_UP_TO, QUICK_UP_TO
from cosim.report import series
from cosim.report.feeder_map import map_figure
from cosim.report.page import Section, render_page
from cosim.results.recorder import Snapshot
from cosim.results.result import Result
from cosim.results.wording import details, engineering_figures, headline
from cosim.scenario.files import scenario_text
from cosim.study.study import Study

_MOST_EVENTS = 200
_MOST_STAGES = 20
_HOURS_FROM_S = 4 * 3600


def render_report(study: Study, result: Result, snapshots: Sequence[Snapshot]) -> str:
    summary = result.summary
    sections = [*_plots(study, result)] if result.trace.sizes["time"] else []
    if summary["end_s"] >= _HOURS_FROM_S:
        for section in sections:
            if section.figure:
                section.figure = series.in_hours(section.figure, result.scenario.run.start_time)
    sections += _actions(study, result)
    if snapshots:
        note = "Each bus shows its phase that is farthest from 1 pu. Choose a moment above the map."
        if extremes := _extreme_moments(study, result, snapshots):
            note += " The rows with the lowest and the highest voltage are among them."
            snapshots = sorted([*snapshots, *extremes], key=lambda snapshot: snapshot[0])
        sections.insert(2, Section("The feeder", note, map_figure(study, snapshots)))
    sections += [Section("Figures", rows=_figures(study, summary)), *_events(result)]
    sections.append(Section("Scenario", code=scenario_text(result.scenario)))
    title = result.scenario.title or f"A run on {study.feeder.name}"
    lead = [headline(summary), *details(summary)]
    return render_page(title, result.verdict, lead, summary["warnings"], sections)


def _plots(study: Study, result: Result) -> Iterator[Section]:
    trace = result.trace
    marks = series.event_marks(result.events, result.summary["end_s"])
    preferred = result.summary["oscillation_nodes"] or [
        f"{unit.port.bus}.{unit.port.phase}" for unit in study.units
    ]
    yield Section(
        "Voltage",
        "The grey band spans every energised node. The lines are the lowest and highest nodes, "
        "and those that moved most; a gap means de-energised.",
        series.voltage_figure(trace, preferred, marks),
    )
    if taps := series.taps_figure(result.events, _first_taps(study), result.summary["end_s"]):
        yield Section("Regulator taps", figure=taps)
    if not study.units:
        return
    many = len(study.units) > series.MOST_LINES
    yield Section(
        "Reactive power",
        "Positive is injected." + (" The lines are the largest outputs." if many else ""),
        series.power_figure(trace["q_kvar"], "Reactive power (kvar)", marks),
    )
    summary = result.summary
    if not study.driving.is_constant or summary["curtailed_kwh"] > 1e-9:
        note = "The sunshine is synthetic, not measured." if summary["synthetic_sun"] else ""
        yield Section(
            "Active power", note, series.power_figure(trace["p_kw"], "Active power (kW)", marks)
        )
    yield from _convergence(study, result, marks)


def _actions(study: Study, result: Result) -> Iterator[Section]:
    if len(result.actions):
        note = "One mark for each action. Double-click to see all that were logged"
        if len(result.actions) == result.scenario.record.actions:
            note += f", which are the first {len(result.actions):,}"
        if len(study.units) > series.MOST_ROWS_OF_ACTIONS:
            note += f". This is a sample of the {len(study.units):,} inverters"
        figure = series.actions_figure(result.actions, [unit.name for unit in study.units])
        yield Section("When each inverter acted", f"{note}.", figure)


def _extreme_moments(study: Study, result: Result, snapshots: Sequence[Snapshot]) -> list[Snapshot]:
    """Under profiles, the moments that matter are seldom those of events."""
    voltage = result.trace["voltage"]
    is_switched = any(event.at and (event.open or event.close) for event in result.scenario.events)
    is_whole = voltage.shape[0] and voltage.shape[1] == len(study.feeder.nodes)
    if study.driving.is_constant or is_switched or not is_whole:
        return []
    neutral = study.feeder.neutral
    phases = voltage.isel(node=~neutral) if neutral.any() else voltage
    seen = series.survey(phases, gaps=True)
    rows = {int(np.nanargmin(seen.row_low)), int(np.nanargmax(seen.row_high))}
    ticks = {to_ticks(float(voltage["time"][row])): row for row in rows}
    new = ticks.keys() - {tick for tick, _, _ in snapshots}
    return [(tick, snapshots[0][1], voltage[ticks[tick]].to_numpy()) for tick in new]


def _first_taps(study: Study) -> dict[str, float]:
    taps = study.stages[0].feeder.switching.taps
    return {d.name: taps[d.regulator][0] for d in study.devices if d.regulator is not None}


def _convergence(study: Study, result: Result, marks: dict[str, Any]) -> Iterator[Section]:
    title = "Distance from the central solution"
    if not study.is_steady:
        return
    stages = 1 + len({event.at for event in result.scenario.events})
    if stages > _MOST_STAGES or len(study.units) > QUICK_UP_TO:
        note = f"Too costly here. Result.convergence() handles {DENSE_UP_TO:,} inverters."
        yield Section(title, note)
        return
    if not len(result.actions) or all(unit.rule == "none" for unit in study.units):
        return
    table = result.convergence()
    if table["relative_cost_error"].notna().all():
        note = "Against the minimiser of the paper's cost, found centrally for each stage"
        error, axis, floor = table["relative_cost_error"], "Relative cost error", 1e-12
    elif table["distance_kvar"].notna().any():
        note = "Against the point where the rules would rest, found centrally for each stage"
        error, axis, floor = table["distance_kvar"], "Distance (kvar)", 1e-6
    else:
        yield Section(title, "No equilibrium was found to compare with.")
        return
    note += f". Values below {floor:g} are drawn at {floor:g}."
    yield Section(title, note, series.error_figure(error, axis, floor, marks))


def _figures(study: Study, summary: dict[str, Any]) -> list[tuple[str, str]]:
    scenario, feeder = study.scenario, study.feeder
    rules = Counter(unit.rule for unit in study.units)
    phases = "single-phase equivalent" if feeder.single_phase else "multiphase"
    model = "AC" if scenario.grid.model == "ac" else "linear (losses estimated)"
    return [
        ("Feeder", f"{feeder.name}, {phases}, {summary['nodes']:,} nodes"),
        ("Grid model", f"{model}, {summary['solves']:,} solves in {summary['end_s']:g} s"),
        ("Inverters", ", ".join(f"{n:,} with {rule}" for rule, n in rules.items()) or "none"),
        *engineering_figures(summary),
    ]


def _events(result: Result) -> Iterator[Section]:
    if len(result.events):
        rows = [
            (f"{time:g}", event, target if len(target) < 200 else f"{target[:200]}…", detail)
            for time, event, target, detail in result.events.head(_MOST_EVENTS).itertuples(False)
        ]
        cut = len(result.events) > _MOST_EVENTS
        note = f"The first {_MOST_EVENTS}; events.csv has them all." if cut else ""
        yield Section("Events", note, columns=("Time (s)", "Event", "Target", "Detail"), rows=rows)

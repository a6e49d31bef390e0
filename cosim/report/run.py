"""The report of one run."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from agents.rules import Feedback
from cosim.engine.optimum.convergence import convergence
from cosim.engine.optimum.equilibrium import QUICK_UP_TO
from cosim.recording.folders.run_data import RunData
from cosim.recording.recorder import Moment
from cosim.recording.summary_text import (
    details,
    engineering_figures,
    headline,
    outcome,
    profile_sentences,
)
from cosim.report import equipment, moments, series
from cosim.report.criteria import assumptions_table, criteria_table
from cosim.report.feeder_map import map_figure
from cosim.report.links import links
from cosim.report.page import Menu, Opening, Section, in_volts, render_page
from cosim.report.time_axis import timed
from cosim.report.voltage_profile import profile_figure
from cosim.scenario.files import scenario_text
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.service_voltages import usual_volts, voltage_band
from cosim.scenario.time_style import TimeStyle
from feeders.errors import some
from feeders.model import Floats

_MOST_EVENTS = 200
_MOST_STAGES = 20
_MOST_PROFILES = 10
_LEAST_SHARE = 0.1


def render_report(setup: Setup, result: RunData, shown: Sequence[Moment]) -> str:
    summary, times = result.summary, TimeStyle.of(result.summary)
    # NaN prevails, so a node has a scale only if it was judged to ground at every moment.
    scales = (each.scale for each in shown if not np.isnan(each.voltage_pu).all())
    scale = np.max([np.zeros(len(setup.feeder.nodes)), *scales], axis=0)
    band = voltage_band(setup.feeder, result.scenario.limits)
    limits, marks = drawn_limits(setup, band), series.event_marks(result.events, summary["end_s"])

    voltages = [*_voltages(setup, result, scale[setup.recorded_nodes], limits, marks)]
    feeder_map, profile = _places(setup, summary, shown, band, limits)
    devices = [*equipment.devices(setup, result)]
    branches = [*equipment.branches(result, marks)]
    inverters = [*equipment.inverters(result, marks), *equipment.batteries(setup, result, marks)]
    if moments.leading_finding(summary)["kind"] in ("loading", "lost_load"):
        sections = [*feeder_map, *branches, *voltages, *profile, *devices, *inverters]
    else:
        sections = [*voltages, *devices, *inverters, *feeder_map, *profile, *branches]
    sections[:0] = assumptions_table(summary["assumptions"])
    sections += [*links(result), *_convergence(setup, result, marks), *_actions(setup, result)]
    sections += [*_events(result, times), _figures(setup, summary)]
    sections.append(Section("Scenario", code=scenario_text(result.scenario), folded=True))
    for section in sections:
        section.figure = section.figure and timed(section.figure, times)
    title = result.scenario.title or f"A run on {setup.feeder.name}"
    return render_page(title, _opening(setup, summary, times), sections)


def _opening(setup: Setup, summary: dict[str, Any], times: TimeStyle) -> Opening:
    remarks = [(finding["severity"], finding["sentence"]) for finding in summary["findings"]]
    remarks.append(("verdict", headline(summary)))
    remarks += [("profile", text) for text in profile_sentences(summary, _MOST_PROFILES)]
    remarks += [("input", f"{text}.") for text in summary["warnings"]]
    kva = float(f"{sum(unit.kva for unit in setup.units):.4g}")
    fleet = f"with {kva:,.10g} kVA of inverters" if setup.units else "with no inverters"
    span = f"from {times.moment(0)} to {times.moment(summary['end_s'])}"
    subject = f"Feeder {setup.feeder.name} {fleet}, simulated {span}."
    tone = "pass" if summary["passed"] else "fail"
    table = criteria_table(summary["criteria"], times)
    return Opening(outcome(summary), tone, remarks, subject, " ".join(details(summary)), table)


def drawn_limits(setup: Setup, band: tuple[Floats, Floats]) -> series.Limits:
    """By their value in per unit. One for a few nodes is not drawn."""
    given, limits = setup.scenario.limits, {}
    for end, levels in enumerate(band):
        values, counts = np.unique(levels.round(9), return_counts=True)
        for level in values[counts >= _LEAST_SHARE * len(levels)].tolist():
            if given.voltage_volts and not np.isclose(level, given.voltage[end]):
                limits[level] = f"limit {given.voltage_volts[end]:g} V"
            else:
                limits[level] = f"limit {level:g} pu"
    return limits


def _places(
    setup: Setup,
    summary: dict[str, Any],
    shown: Sequence[Moment],
    band: tuple[Floats, Floats],
    limits: series.Limits,
) -> tuple[list[Section], list[Section]]:
    """The map and the voltage profile, each open at its worst moment."""

    def menu(views: list[moments.View]) -> list[Menu]:
        return [Menu("Moment", [view.name for view in views], moments.worst(views, summary, band))]

    feeder_map, profile = [], []
    if views := moments.views(shown, TimeStyle.of(summary)):
        note = "It opens at the worst moment. A bus shows its phase that is farthest from nominal."
        plot = map_figure(setup, views, band)
        feeder_map.append(Section("The feeder", note, plot, menus=menu(views)))
    if views := [view for view in views if not view.shows_loading]:
        note, plot = profile_figure(setup.feeder, [view.seen for view in views], limits)
        plot = in_volts(plot, usual_volts(setup.feeder, setup.scenario.limits))
        profile.append(Section("Voltage along the feeder", note, plot, menus=menu(views)))
    return feeder_map, profile


def _voltages(
    setup: Setup, result: RunData, scale: Floats, limits: series.Limits, marks: dict[str, Any]
) -> Iterator[Section]:
    """A node's line shares an axis with the range only if it can be held against it."""
    if not result.trace.sizes["time"]:
        return
    voltage, names = result.trace["voltage"], result.trace["node"].to_numpy()
    preferred = result.summary["oscillation_nodes"] or [
        f"{unit.port.bus}.{unit.port.phase}" for unit in setup.units
    ]
    apart = np.isnan(scale) & ~setup.feeder.neutral[setup.recorded_nodes]
    note = (
        "The grey band spans every energised node. The lines are the highest and the lowest "
        "recorded node, and those that moved most."
    )
    if volts := usual_volts(setup.feeder, result.scenario.limits):
        note += f" Nodes of any other level are scaled so that 1 pu is {volts:.1f} V."
    if (result.events["event"] == "de-energised").any():
        note += " A gap means de-energised."
    if (rebased := abs(scale - 1) > 0).any():
        note += (
            " All are per unit of the nominal voltage, while trace.nc has "
            f"{some(names[rebased], 3)} per unit of the model's base."
        )
    extremes = [result.summary[f"voltage_{end}_node"] for end in ("min", "max")]
    is_missed = np.isin(names[apart], preferred).any()
    if apart.any() and (is_missed or not np.isin(extremes, names[~apart]).all()):
        note += (
            f" At {some(names[apart], 3)} the band has the voltage to another phase or to the "
            "neutral, so they have no line here."
        )
    plot = series.voltage_figure(result.trace, scale, preferred, limits, marks)
    yield Section("Voltage", note, in_volts(plot, volts))
    if is_missed:
        yield Section(
            "Voltage to ground",
            "The nodes that have no line above, as trace.nc has them. This shows how they moved; "
            "it is not what their loads see, and the range does not apply to it.",
            series.nodes_figure(voltage, apart, preferred, marks),
        )


def _actions(setup: Setup, result: RunData) -> Iterator[Section]:
    clocks = {unit.hardware.clock for unit in setup.all_units}
    is_random = any(
        clock.jitter or clock.poisson or 0 < clock.update_probability < 1 for clock in clocks
    )
    differ = any(len({u.hardware.clock for u in each.units}) > 1 for each in setup.stages.values())
    if len(result.actions) and (differ or is_random):
        note = "One mark for each action. Double-click to see all that were logged"
        if len(result.actions) == result.scenario.record.actions:
            note += f", which are the first {len(result.actions):,}"
        if len(setup.units) > series.MOST_ROWS_OF_ACTIONS:
            note += f". This is a sample of the {len(setup.units):,} inverters"
        figure = series.actions_figure(result.actions, [unit.name for unit in setup.units])
        yield Section("When each inverter acted", f"{note}.", figure)


def _convergence(setup: Setup, result: RunData, marks: dict[str, Any]) -> Iterator[Section]:
    stages = 1 + len({event.at for event in result.scenario.events})
    is_cheap = stages <= _MOST_STAGES and len(setup.units) <= QUICK_UP_TO
    is_on = (unit.declaration.feedback is not Feedback.OFF for unit in setup.units)
    has_acted = len(result.actions) and any(is_on)
    if not (setup.is_steady and is_cheap and has_acted and result.trace.sizes["time"]):
        return
    try:
        table = convergence(setup, result.trace, is_brief=True)
    except Exception:  # whatever stopped the run, an event or a user's rule, may stop this too
        if result.verdict != "failed":
            raise
        return
    if table["relative_cost_error"].notna().all():
        note = "Against the minimiser of the rules' cost, found centrally for each stage"
        error, axis, floor = table["relative_cost_error"], "Relative cost error", 1e-12
    elif table["distance_kvar"].notna().any():
        note = "Against the point where the rules would rest, found centrally for each stage"
        error, axis, floor = table["distance_kvar"], "Distance (kvar)", 1e-6
    else:
        return
    note += f". Values below {floor:g} are drawn at {floor:g}."
    plot = series.error_figure(error, axis, floor, marks)
    yield Section("Distance from the central solution", note, plot, folded=True)


def _figures(setup: Setup, summary: dict[str, Any]) -> Section:
    scenario, feeder = setup.scenario, setup.feeder
    rules = Counter(unit.rule for unit in setup.units)
    phases = "single-phase equivalent" if feeder.single_phase else "multiphase"
    model = "AC" if scenario.grid.model == "ac" else "linear (losses estimated)"
    rows = [
        ("Feeder", f"{feeder.name}, {phases}, {summary['nodes']:,} nodes"),
        ("Grid model", f"{model}, {summary['solves']:,} solves"),
        (
            "Inverter phases",
            ", ".join(f"{n:,} with rule {rule}" for rule, n in rules.items()) or "none",
        ),
    ]
    figures = engineering_figures(summary)
    rows += [(label, text) for label, (text, value) in figures.items() if value != 0]
    zeros = [label for label, figure in figures.items() if figure.value == 0]
    note = f"These are zero: {'; '.join(zeros).lower()}." if zeros else ""
    return Section("Figures", note, rows=rows)


def _events(result: RunData, times: TimeStyle) -> Iterator[Section]:
    if len(events := series.outside_events(result.events)):
        rows = [
            (times.moment(time), event, target if len(target) < 80 else f"{target[:80]}…", detail)
            for time, event, target, detail, *_ in events.head(_MOST_EVENTS).itertuples(False)
        ]
        note = f"These are the first {_MOST_EVENTS}. " * (len(events) > _MOST_EVENTS)
        if len(rows) < len(result.events):
            note += "events.csv has them all, with every trip and every move of a device."
        yield Section("Events", note, columns=("Time", "Event", "Target", "Detail"), rows=rows)

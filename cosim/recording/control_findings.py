"""The findings about what the controls did: hunting, trips, scatter, and running out of range."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agents.ticks import to_seconds, to_ticks
from cosim.recording.findings import FAIL, NOTE, WARNING, Finding
from cosim.recording.metering.trip_cycles import may_repeat
from cosim.recording.verdict.judge import Judge
from cosim.recording.verdict.oscillations import Cycle
from cosim.recording.verdict.settling import INVERTERS
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.time_style import TimeStyle, lasting
from feeders.errors import counted, some
from feeders.model import Integers

_NOTABLE_SCATTER_PU = 0.002
_NOTABLE_SHARE = 0.05  # of the run, spent at a limit


def hunting_findings(cycles: Sequence[Cycle], times: TimeStyle) -> Iterator[Finding]:
    """One for each cause, where it was worst."""
    by_cause: dict[str | None, list[Cycle]] = {}
    for cycle in sorted(cycles, key=lambda cycle: -cycle.amplitude_pu):
        by_cause.setdefault(cycle.judgement.oscillation_cause, []).append(cycle)
    for own in by_cause.values():
        worst = own[0].judgement
        first_s = to_seconds(min(cycle.first_tick for cycle in own))
        last_s = to_seconds(max(cycle.last_tick for cycle in own))
        sentence = (
            f"{worst.reason[0].upper()}{worst.reason[1:]}. The swing is up to "
            f"±{own[0].amplitude_pu:.2g} pu with a period of "
            f"{lasting(worst.oscillation_period_s or 0)}, seen between {times.moment(first_s)} "
            f"and {times.moment(last_s)}."
        )
        culprits = (name for cycle in own for name in cycle.judgement.oscillation_culprits)
        others = [name for name in culprits if name not in worst.oscillation_culprits]
        if others and worst.oscillation_cause != INVERTERS:
            sentence += f" Others that hunt: {some(others)}."
        place = (*worst.oscillation_culprits, "")[0]
        yield Finding("hunting", FAIL, place, first_s, own[0].amplitude_pu, "pu", sentence)


def trips_of_units(setup: Setup, trips: Integers) -> Integers:
    """Phases that act as one have the count of the most affected, at their leader's place."""
    most = np.zeros_like(trips)
    np.maximum.at(most, setup.gangs, trips)
    return most


def trip_findings(
    setup: Setup, inverters: pd.DataFrame, events: pd.DataFrame, summary: dict[str, Any]
) -> Iterator[Finding]:
    if count := summary["trips"]:
        trips = trips_of_units(setup, inverters["trips"].to_numpy())
        time_s = float(events.loc[events["event"] == "voltage_trip", "time_s"].iloc[0])
        place = setup.units[int(trips.argmax())].name
        sentence = (
            f"{counted(int((trips > 0).sum()), 'inverter')} tripped on voltage, "
            f"{counted(count, 'time')} in all, first at {TimeStyle.of(summary).moment(time_s)}"
        )
        sentence += f"; {place} most often." if trips.max() > 1 else f", such as {place}."
        yield Finding("trips", WARNING, place, time_s, float(count), "trips", sentence)


def ringing_findings(ringing: Cycle | None, times: TimeStyle) -> Iterator[Finding]:
    if ringing and ringing.amplitude_pu >= _NOTABLE_SCATTER_PU:
        time_s, (place, *_) = to_seconds(ringing.first_tick), ringing.judgement.oscillation_nodes
        sentence = (
            f"The voltage at {place} rang by ±{ringing.amplitude_pu:.2g} pu with a period of "
            f"{lasting(ringing.judgement.oscillation_period_s or 0)} at {times.moment(time_s)}. "
            "It dies away without the profiles and the noise, so it is not hunting."
        )
        yield Finding("ringing", NOTE, place, time_s, ringing.amplitude_pu, "pu", sentence)


def scatter_findings(scatter_pu: float) -> Iterator[Finding]:
    if scatter_pu >= _NOTABLE_SCATTER_PU:
        sentence = (
            f"The inverters turn their sensors' noise into ±{scatter_pu:.2g} pu of scatter in the "
            "voltage. A filter_time, or a smaller step or slope, would lessen it."
        )
        yield Finding("scatter", WARNING, "", None, scatter_pu, "pu", sentence)


def saturation_findings(
    setup: Setup, customers: np.ndarray, summary: dict[str, Any]
) -> Iterator[Finding]:
    following, times = int((~np.isnan(customers["most_kvar"])).sum()), TimeStyle.of(summary)
    pinned = np.flatnonzero(customers["at_limit_since"] >= 0)
    ticks = customers["ticks_at_limit"]
    often = np.flatnonzero(to_seconds(1) * ticks > _NOTABLE_SHARE * summary["end_s"])
    if len(pinned) and summary["verdict"] == "settled":
        names, is_all = [setup.units[i].name for i in pinned], len(pinned) == following
        time_s = to_seconds(int(customers["at_limit_since"][pinned].max()))
        subject = f"{len(pinned):,} of the {following:,} inverters that control voltage"
        if is_all:
            subject = f"All {following:,} inverters that control voltage"
        if following == 1:
            subject = "The one inverter that controls voltage"
        since = times.moment(time_s)
        sentence = f"{subject} ended at a reactive limit, from {since} on: {some(names, 3)}."
        if is_all:
            sentence += " The voltages settled because no reactive power was left to give."
        severity = WARNING if 2 * len(pinned) >= following else NOTE
        yield Finding("saturation", severity, names[0], time_s, len(pinned), "inverters", sentence)
    elif len(often):
        place = setup.units[int(ticks.argmax())].name
        sentence = (
            f"{counted(len(often), 'inverter')} stood at a reactive limit for over "
            f"{_NOTABLE_SHARE:.0%} of the run; {place} for {lasting(to_seconds(int(ticks.max())))}."
        )
        yield Finding("saturation", NOTE, place, None, len(often), "inverters", sentence)


def tap_limit_findings(setup: Setup, ends: dict[str, float]) -> Iterator[Finding]:
    if names := [device.name for device in setup.devices if device.name in ends]:
        sentence = f"Regulator {names[0]} reached the end of its range, at tap {ends[names[0]]:g}."
        sentence += f" So did {some(names[1:], 3)}." if names[1:] else ""
        yield Finding("tap_limit", NOTE, names[0], None, float(ends[names[0]]), "tap", sentence)


def not_looked_for(
    setup: Setup, judge: Judge, trips: np.ndarray, summary: dict[str, Any]
) -> Iterator[Finding]:
    """Kinds of hunting that this run could have had, and could not show."""
    gaps, verdict, end = [], summary["verdict"], to_ticks(summary["end_s"])
    if setup.scenario.grid.update == "rest":
        if summary["reactive_kvarh"] or summary["curtailed_kwh"] or setup.batteries:
            sentence = (
                'With grid.update = "rest" the inverters cannot oscillate, so that was not looked '
                "for; cosim analyze, or a run in steps of a second, tells whether they would."
            )
            yield Finding("unchecked", NOTE, "", None, None, "", sentence)
    elif verdict != "oscillating" and judge.unseen_from is not None:
        gaps.append(
            f"From {TimeStyle.of(summary).moment(to_seconds(judge.unseen_from))}, the run is too "
            "short, or its events too close, to show whether the controls hunt; give it more "
            "solves between events."
        )
    elif verdict == "moving" and not (summary["moving_with"] or judge.scatter_pu):
        gaps.append("The run ends before the voltages settle, so it does not show that they will.")
    if verdict != "oscillating" and (unsure := judge.devices.may_hunt(setup.devices, end)):
        gaps.append(
            f"The run ends soon after {some(setup.devices[k].name for k in unsure)} reversed with "
            "no push from outside; a longer run would show whether that is hunting."
        )
    if len(waiting := may_repeat(trips, end)):
        names = some([setup.units[i].name for i in waiting], 3)
        gaps.append(
            f"The run ends too soon after {names} tripped, which removed the cause of the trip; "
            "a longer run would show whether the trips repeat."
        )
    yield from (Finding("unchecked", WARNING, "", None, None, "", each) for each in gaps)

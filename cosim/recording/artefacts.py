"""Findings that come from how a study is set up, and not from the feeder."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import pandas as pd

from agents.ticks import to_seconds, to_ticks
from cosim.recording.findings import FAIL, WARNING, Finding
from cosim.recording.folders.run_data import RunData
from cosim.recording.limits import LIMITS
from cosim.scenario.setup.events import NO_REST, Cause
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.time_style import TimeStyle, lasting
from cosim.stability import periods
from cosim.stability.conditions import loops
from cosim.stability.steps import Steps, steepest_slopes
from feeders.errors import some
from feeders.model import Floats

Summary = dict[str, Any]
FromRest = Callable[[float], RunData]
"""Runs the first so many seconds again, from rest."""

_START_S, _START_SOLVES = 600.0, 10
"""What comes later than both of these is not put down to the start."""
_NOTABLE_PU = 0.002
_UNJUDGED = ", so no limit is judged there, nor any on the run's tap operations or curtailment"
_MAY_REST = "; if its memory comes to rest too, give register_rule rests=True"
_OTHER_LIMITS = {
    **{kind: limit.thing for kind, limit in LIMITS.items() if limit.thing},
    "failure": "the failure of the power flow",
}


def artefacts(
    setup: Setup, steps: Steps, from_rest: FromRest | None, summary: Summary, events: pd.DataFrame
) -> list[Finding]:
    """`summary` has all the other findings. Without `from_rest`, it may not be repeated."""
    scenario = setup.scenario
    found = list(_no_rest(setup, summary, events))
    if scenario.grid.update != "rest":
        found += _coarse_period(setup, steps, summary, events)
        if scenario.run.start == "cold" and from_rest:
            found += _cold_start(setup, from_rest, summary, events)
    return found


def _no_rest(setup: Setup, summary: Summary, events: pd.DataFrame) -> Iterator[Finding]:
    style = TimeStyle.of(summary)
    for cause, rows in events[events["event"] == NO_REST].groupby("cause", sort=False):
        names = list(dict.fromkeys(chain(*rows["targets"])))
        first_s, count = float(rows["time_s"].iloc[0]), rows["time_s"].nunique()
        if setup.scenario.grid.update == "rest":
            when = f"at {count:,} solves from" if count > 1 else "at"
            when, outcome = f"{when} {style.moment(first_s)}", "Those solves are not a steady state"
            outcome += _UNJUDGED * (cause is Cause.RESTLESS)
            outcome += '; grid.update = "periodic" with a short period shows what happens'
        else:
            when, outcome = "at the start", "The run shows what follows from there"
            outcome = "The run starts cold instead" if cause is Cause.RESTLESS else outcome
            outcome += _MAY_REST * (cause is Cause.REMEMBERS)
        sentence = f"There is no rest for {some(names, 3)} {when}: {cause.value}. {outcome}."
        is_all = cause is Cause.RESTLESS and summary["solves"] and summary["voltage_min_pu"] is None
        yield Finding(
            "no_rest", FAIL if is_all else WARNING, names[0], first_s, len(names), "", sentence
        )
        is_named = any(each["kind"] == "hunting" for each in summary["findings"])
        if setup.scenario.grid.update == "rest" and cause is Cause.HUNTS and not is_named:
            sentence = f"The control of {some(names, 3)} hunts, with moves that cancel in a period."
            yield Finding("hunting", FAIL, names[0], first_s, None, "", sentence)


def _cold_start(
    setup: Setup, from_rest: FromRest, summary: Summary, events: pd.DataFrame
) -> Iterator[Finding]:
    """Whatever went wrong early is looked for again, in a run of that part from rest."""
    scenario, limits = setup.scenario, setup.scenario.limits
    if not (setup.devices or any(unit.acts for unit in setup.stages[0].units)):
        return
    early_s = max(_START_S, _START_SOLVES * scenario.grid.period)
    swings = [each["amplitude_pu"] for each in summary["earlier_oscillations"]]
    swings += [summary["oscillation_amplitude_pu"]] if _inverters_oscillate(summary) else []
    if swings:
        early_s = 0.0  # from rest, an oscillation merely takes longer to grow
    kinds = {each["kind"]: each["time_s"] or 0.0 for each in summary["findings"][::-1]}
    if summary["verdict"] == "failed":
        kinds["failure"] = summary["end_s"]
    ends = {
        word: (sign, limit)
        for word, sign, limit in zip(("min", "max"), (-1, 1), limits.voltage, strict=True)
        if summary[f"voltage_{word}_pu"] is not None
        and sign * (summary[f"voltage_{word}_pu"] - limit) > _NOTABLE_PU
        and summary[f"voltage_{word}_time_s"] <= early_s
        and (limits.voltage_volts is None or "voltage" in kinds)
    }
    others = [kind for kind in _OTHER_LIMITS if kinds.get(kind, early_s + 1) <= early_s]
    trips_s = _trip_times(setup, events)
    times = [summary[f"voltage_{word}_time_s"] for word in ends] + [kinds[k] for k in others]
    times += [2 * time_s + scenario.grid.period for time_s in trips_s[trips_s <= early_s][-1:]]
    if not times:
        return
    until_s = min(max(times), scenario.run.duration)
    rerun = from_rest(until_s)
    rested, style = rerun.summary, TimeStyle.of(summary)
    if rested["verdict"] == "failed":
        return

    caused, instead = [], []
    place, figure, unit = "", None, ""
    for word, (sign, limit) in ends.items():
        cold, warm = summary[f"voltage_{word}_pu"], rested[f"voltage_{word}_pu"]
        if sign * (cold - warm) >= max([sign * (cold - limit) / 2, *(2 * x for x in swings)]):
            place, figure, unit = summary[f"voltage_{word}_node"], cold, "pu"
            moment = style.moment(summary[f"voltage_{word}_time_s"])
            caused.append(f"{cold:.3f} pu at {place} ({moment})")
            instead.append(f"{'at most' if sign > 0 else 'at least'} {warm:.3f} pu")
    cold_trips, warm_trips = int((trips_s <= until_s).sum()), rested["trips"]
    is_put_off = (rerun.events["cause"] == Cause.WOULD_TRIP).any()
    if cold_trips and warm_trips <= cold_trips / 2 and not is_put_off:
        caused.append(_trips(cold_trips))
        instead.append(_trips(warm_trips))
        figure, unit = (figure, unit) if figure else (cold_trips, "trips")
    remaining = {each["kind"] for each in rested["findings"]}
    caused += [_OTHER_LIMITS[kind] for kind in others if kind not in remaining]
    if caused:
        sentence = (
            f"The cold start caused {_listed(caused)}. From rest, the same part of the run has "
            f'{_listed(instead) or "none of this"}. Set run.start = "rest".'
        )
        yield Finding("cold_start", WARNING, place, 0.0, figure, unit, sentence)


def _coarse_period(
    setup: Setup, steps: Steps, summary: Summary, events: pd.DataFrame
) -> Iterator[Finding]:
    period_s = setup.scenario.grid.period
    oscillates = _inverters_oscillate(summary)
    if not oscillates and period_s <= 1:
        return
    response_s, opening = periods.quickest_response_s(setup), f"grid.period = {period_s:g} s"
    fine_s, faults = None, []
    if oscillates and periods.can_be_finer(setup):
        unstable = [loop.tick for loop in loops(setup, steps) if not periods.is_stable(loop)]
        fine_s = periods.stable_period_s(setup, steps, unstable) if unstable else None
    place = "grid.period" if fine_s else ""
    if response_s and (place or period_s > max(response_s, 1)):
        faults.append(f"the inverters' response time of {lasting(response_s)}")
    if period_s > 1:
        if names := _held_back(setup, events):
            faults.append(f"the delays of {some(names, 3)}, which moved only one step in a period")
        if count := _hasty_trips(setup, events):
            faults.append(f"the trip times ({_trips(count)}, each on a single solve)")
    if faults:
        sentence = f"{opening} is too coarse for {_listed(faults)}."
        if place:
            sentence += " That causes the oscillation: at a fine period the same loop is stable."
        remedies = periods.remedies(setup, fine_s)
        sentence += f" {remedies[0].upper()}{remedies[1:]}."
        yield Finding("coarse_period", WARNING, place, None, period_s, "s", sentence)


def _held_back(setup: Setup, events: pd.DataFrame) -> list[str]:
    """Regulators that went on in one direction at the next solve, long after their delay."""
    period = to_ticks(setup.scenario.grid.period)
    quick = {
        device.name
        for device in setup.devices
        if max(device.settings.raise_delay, device.settings.repeat_delay) < period
    }
    moves = events[(events["event"] == "tap") & events["target"].isin(quick)]
    if moves.empty:
        return []
    names = []
    for name, rows in moves[moves["cause"] == Cause.CONTROL].groupby("target", sort=False):
        taps = rows["tap"].diff()
        is_next = rows["time_s"].diff() < 1.5 * to_seconds(period)
        if (is_next & (taps * taps.shift() > 0)).any():
            names.append(str(name))
    return names


def _hasty_trips(setup: Setup, events: pd.DataFrame) -> int:
    """Of inverters whose curves, or the feeder's devices, had no chance to answer first."""
    tripped = events["target"][events["event"] == "voltage_trip"]
    if tripped.empty:
        return 0
    period_s = setup.scenario.grid.period
    hasty = {
        unit.leader
        for unit in setup.units
        if (setup.devices or any(steepest_slopes(unit)))
        and all(time_s < period_s for _, time_s in unit.settings.trip_levels or ())
    }
    return int(tripped.isin(hasty).sum())


def _inverters_oscillate(summary: Summary) -> bool:
    cause = summary.get("oscillation_cause")
    return summary["verdict"] == "oscillating" and cause in (None, "inverters")


def _trip_times(setup: Setup, events: pd.DataFrame) -> Floats:
    """A three-phase unit trips once."""
    trips = events[events["event"] == "voltage_trip"]
    leaders = {unit.leader for unit in setup.units}
    return trips["time_s"][trips["target"].isin(leaders)].to_numpy(float)


def _trips(count: int) -> str:
    return {0: "no trips", 1: "1 trip"}.get(count, f"{count:,} trips")


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))

"""The findings about a scenario's limits on voltage, taps and curtailment, and about lost load."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agents.ticks import to_seconds
from cosim.recording.findings import FAIL, WARNING, Finding
from cosim.recording.metering import excursions
from cosim.recording.metering.inverter_figures import by_plant
from cosim.recording.metering.operations import REGULATOR
from cosim.recording.metering.voltages import place_name
from cosim.recording.time_style import TimeStyle, lasting
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.service_voltages import volts_per_unit
from feeders.errors import counted, some
from feeders.flow.admittance import energised_ports, incidence
from feeders.model import Flags

ROUNDING_PERCENT = 1e-4


class Supply(NamedTuple):
    """From this tick on."""

    tick: int
    stage: Stage
    live: Flags


def voltage_findings(
    setup: Setup, found: excursions.Excursions, summary: dict[str, Any]
) -> Iterator[Finding]:
    limits, times = setup.scenario.limits, TimeStyle.of(summary)
    ends = sorted((excursions.LOW, excursions.HIGH), key=lambda k: -found.breaches["excess"][k])
    for end in ends:
        if found.breaches["excess"][end]:
            yield _out_of_band(setup, found, end, times)
    step = found.breaches[excursions.CHANGE]
    if (percent := 100 * float(step["excess"])) > (limits.voltage_change_percent or math.inf):
        place, time_s = _where(setup, step), to_seconds(int(step["tick"]))
        sentence = (
            f"The voltage at {place} {'rose' if step['value'] > 0 else 'fell'} by {percent:.3g}% "
            f"in one step at {times.moment(time_s)}; "
            f"the limit is {limits.voltage_change_percent:g}%."
        )
        yield Finding("voltage_change", FAIL, place, time_s, percent, "%", sentence)
    if (percent := summary["unbalance_max_percent"] or 0) > (limits.unbalance_percent or math.inf):
        place, time_s = summary["unbalance_max_bus"], summary["unbalance_max_time_s"]
        sentence = (
            f"The unbalance at {place} reached {percent:.3g}% at {times.moment(time_s)}; "
            f"the limit is {limits.unbalance_percent:g}%."
        )
        yield Finding("unbalance", FAIL, place, time_s, percent, "%", sentence)


def _where(setup: Setup, breach: np.void) -> str:
    return place_name(setup.feeder, int(breach["node"]), int(breach["other"]))


def _out_of_band(setup: Setup, found: excursions.Excursions, end: int, times: TimeStyle) -> Finding:
    breach, limits = found.breaches[end], setup.scenario.limits
    place, time_s = _where(setup, breach), to_seconds(int(breach["tick"]))
    volts = float(volts_per_unit(setup.feeder, limits)[breach["node"]])
    scale, unit, digits = (1.0, "pu", 4) if math.isnan(volts) else (volts, "V", 1)
    value, limit = scale * float(breach["value"]), scale * float(breach["limit"])
    while digits < 9 and round(value, digits) == round(limit, digits):
        digits += 1
    subject = "voltage"
    if limits.voltage_averaging:
        subject = f"mean voltage over {lasting(limits.voltage_averaging)}"
    went, side = ("rose", "above") if end == excursions.HIGH else ("fell", "below")
    count = len(np.unique(found.slots["node"][found.slots["has_broken"][:, end] > 0]))
    longest = to_seconds(int(breach["longest"]))
    sentence = (
        f"The {subject} at {place} {went} to {value:.{digits}f} {unit} at {times.moment(time_s)}, "
        f"{side} the limit of {limit:.6g} {unit}. {counted(count, 'node')} went {side} it"
    )
    sentence += f", for up to {lasting(longest)} at a time." if longest else "."
    return Finding("voltage", FAIL, place, time_s, value, unit, sentence)


def tap_findings(setup: Setup, devices: pd.DataFrame) -> Iterator[Finding]:
    most, taps = setup.scenario.limits.tap_operations, devices[devices["kind"] == REGULATOR]
    if most is not None and (over := int((taps["operations"] > most).sum())):
        name, count = taps.loc[taps["operations"].idxmax(), ["device", "operations"]]
        sentence = f"Regulator {name} made {counted(count, 'tap operation')}; the limit is {most}."
        sentence += f" {over} tap changers are over it." if over > 1 else ""
        yield Finding("tap_operations", FAIL, name, None, float(count), "operations", sentence)


def curtailment_findings(setup: Setup, inverters: pd.DataFrame) -> Iterator[Finding]:
    if (most := setup.scenario.limits.curtailment_percent) is None:
        return
    plants = by_plant(inverters[[unit.battery is None for unit in setup.units]])
    if over := int((plants["curtailed_percent"] > most + ROUNDING_PERCENT).sum()):
        name, percent = plants.loc[
            plants["curtailed_percent"].idxmax(), ["plant", "curtailed_percent"]
        ]
        sentence = f"The plant at {name} lost {percent:.3g}% of its energy; the limit is {most:g}%."
        sentence += f" {over} plants are over it." if over > 1 else ""
        yield Finding("curtailment", FAIL, name, None, float(percent), "%", sentence)


def lost_load(
    setup: Setup, supplies: Sequence[Supply], end: int, times: TimeStyle
) -> Iterator[Finding]:
    """Loads that the feeder's own file leaves dead are not the scenario's doing."""
    if all(supply.live.all() for supply in supplies):
        return
    loads, owners = setup.feeder.loads, setup.circuit.load_owner
    ports = incidence(setup.feeder, [port for load in loads for port in load.ports])
    nominal_kw = np.array([max(x.kw, 0) / len(x.ports) * (x.kind == "load") for x in loads])[owners]
    always = ~energised_ports(ports, setup.circuit.network(setup.initial.feeder.switching).live)

    def dead_kw(supply: Supply) -> np.ndarray:
        scales = np.array(supply.stage.feeder.load_scales)[owners]
        return np.asarray(nominal_kw * scales * ~energised_ports(ports, supply.live))

    def named(kw: np.ndarray) -> tuple[list[str], str]:
        buses = list(dict.fromkeys(loads[i].bus for i in owners[np.argsort(-kw)[: (kw > 0).sum()]]))
        count = counted(len(set(owners[kw > 0])), "load")
        return buses, f"{count} with {kw.sum():,.5g} kW of nominal demand"

    lost = [dead_kw(supply) * ~always for supply in supplies]
    totals = np.array([kw.sum() for kw in lost])
    if totals.any():
        worst, ticks = int(totals.argmax()), [*(supply.tick for supply in supplies), end]
        buses, subject = named(lost[worst])
        time_s, span_s = to_seconds(ticks[worst]), to_seconds(int(np.diff(ticks)[totals > 0].sum()))
        sentence = f"{subject} lost supply at {times.moment(time_s)}, at {some(buses, 3)}. "
        sentence += (
            "Load was still dead at the end."
            if totals[-1]
            else f"Load was dead for {lasting(span_s)} in all."
        )
        yield Finding("lost_load", FAIL, buses[0], time_s, float(totals[worst]), "kW", sentence)
    if (kw := dead_kw(supplies[0]) * always).any():
        buses, subject = named(kw)
        sentence = f"The feeder itself leaves {subject} without supply, at {some(buses, 3)}."
        yield Finding("lost_load", WARNING, buses[0], 0.0, float(kw.sum()), "kW", sentence)


def unchecked_limits(
    setup: Setup, found: excursions.Excursions, summary: dict[str, Any]
) -> Iterator[Finding]:
    """A limit that could not be broken has not been kept."""
    scenario, gaps = setup.scenario, []
    limits, end_s = scenario.limits, summary["end_s"]
    if limits.voltage_volts and np.isnan(volts_per_unit(setup.feeder, limits)).all():
        gaps.append(
            "No node's nominal voltage is near limits.voltage_volts, so it applied nowhere."
        )
    if limits.voltage_averaging > end_s:
        gaps.append("The run is shorter than limits.voltage_averaging; its whole mean was judged.")
    if excursions.ends_outside(found):
        gaps.append(
            "The voltage is outside its limits in the run's last part, which is too short to have "
            "a mean; make the duration a multiple of limits.voltage_averaging."
        )
    if limits.voltage_duration and limits.voltage_duration >= end_s:
        gaps.append("The run is no longer than limits.voltage_duration, so no voltage could fail.")
    if limits.unbalance_percent and summary["unbalance_max_percent"] is None:
        gaps.append("No bus has three live phases, so limits.unbalance_percent was not checked.")
    if limits.tap_operations is not None and all(d.regulator is None for d in setup.devices):
        gaps.append(
            'No regulator moves by itself; limits.tap_operations needs regulators = "auto".'
        )
    return (Finding("unchecked", WARNING, "", None, None, "", sentence) for sentence in gaps)

"""The findings about lost load, and about power that flows back into the source."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.ticks import to_seconds
from cosim.recording.criteria import REVERSE_FLOW, Criterion
from cosim.recording.findings import FAIL, NOTE, WARNING, Finding
from cosim.recording.metering.flows import ROUNDING_KW, FlowRecord
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.time_style import TimeStyle, lasting
from feeders.errors import counted, some
from feeders.flow.admittance import energised_ports, incidence
from feeders.heads import HEAD, REGULATOR
from feeders.model import Flags

_ANOTHER_FIGURE = 1.1


class Supply(NamedTuple):
    """From this tick on."""

    tick: int
    stage: Stage
    live: Flags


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


def reverse_flow(summary: dict[str, Any], caveat: str) -> Iterator[Finding]:
    kw, time_s = -(summary["head_min_kw"] or 0), summary["head_min_time_s"]
    if kw > ROUNDING_KW:
        moment = TimeStyle.of(summary).moment(time_s)
        sentence = f"Up to {_size(kw)} kW flows back into the source, at {moment}."
        if seconds := summary["reverse_flow_s"]:
            energy = _size(summary["reverse_flow_kwh"])
            sentence += f" The flow is reversed for {lasting(seconds)}, and exports {energy} kWh."
        yield Finding("reverse_flow", NOTE, "", time_s, kw, "kW", sentence + caveat)


def reverse_flow_within(summary: dict[str, Any], flows: FlowRecord) -> Iterator[Finding]:
    """A head that only repeats the figure of the source is passed over."""
    source_kw, times = max(-(summary["head_min_kw"] or 0), 0), TimeStyle.of(summary)
    every = sorted((x for x in flows.reversals() if x[1]), key=lambda each: -each[1])
    for role, subject in ((HEAD, "the feeder's head, {}"), (REGULATOR, "regulator {}")):
        own = [each for each in every if each[0].role == role]
        if own and (role == REGULATOR or own[0][1] > _ANOTHER_FIGURE * source_kw):
            (first, kw, time_s, seconds), others = own[0], [each[0].name for each in own[1:]]
            sentence = (
                f"Up to {_size(kw)} kW flows back through {subject.format(first.name)}, at "
                f"{times.moment(time_s or 0)}."
            )
            sentence += f" The flow is reversed for {lasting(seconds)}." * bool(seconds)
            sentence += f" Power also flows back through {some(others, 3)}." if others else ""
            yield Finding(
                "reverse_flow", NOTE, first.name, time_s, kw, "kW", sentence + flows.caveat
            )


def reverse_flow_criteria(summary: dict[str, Any], flows: FlowRecord) -> Iterator[Criterion]:
    kw = -(summary["head_min_kw"] or 0)
    worst = (kw, "", summary["head_min_time_s"]) if kw > ROUNDING_KW else (0.0, "", None)
    yield Criterion(REVERSE_FLOW, "Reverse flow into the source", "kW", *worst)
    for each, kw, time_s, _ in flows.reversals():
        name = f"Reverse flow at {'the head,' if each.role == HEAD else REGULATOR} {each.name}"
        yield Criterion(f"{REVERSE_FLOW}_{each.role}", name, "kW", kw, each.name, time_s)


def _size(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

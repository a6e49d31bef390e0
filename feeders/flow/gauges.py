"""Read loadings, currents and powers from a solution, in compiled code."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from feeders.branches import Metered
from feeders.flow import injection, kernels, movables, row_sums
from feeders.flow.bundles import bundled
from feeders.flow.compiling import compiler
from feeders.flow.currents import Currents, Sums
from feeders.flow.models import GridModel
from feeders.flow.network import Circuit
from feeders.flow.pairs import square
from feeders.model import Complexes, Floats

MODULES = (kernels, *kernels.MODULES)
inlined = compiler(*MODULES, inline=True)

_RATED = np.dtype([("row", np.uint32), ("branch", np.uint32), ("scale", float)])
"""`scale` turns a squared current into a squared loading in percent."""
_SHOWN = np.dtype(
    [(name, np.uint32) for name in ("row", "reading", "node")] + [("kv", float), ("scale", float)]
)
"""`scale` turns a current into amperes, or is 0 if the conductor does not count."""
_READING = np.dtype([("amps", float), ("percent", float), ("kva", complex), ("rating", float)])


class Gauges(NamedTuple):
    sums: Sums
    currents: Complexes
    rated: np.ndarray
    squared_loadings: Floats
    shown: np.ndarray
    readings: np.ndarray
    """Of each branch that is shown, and last of all the sources together."""


class Panel:
    """Gauges that give the loading of the `rated` branches, and all about those `shown`."""

    def __init__(
        self, circuit: Circuit, rated: Sequence[Metered], shown: Sequence[Metered]
    ) -> None:
        feeder = circuit.feeder
        wanted = {k for b in rated for k in b.counted} | {k for b in shown for k in b.conductors}
        self.currents = currents = Currents(circuit, sorted(wanted))
        self.to_amps = to_amps = 1 / math.sqrt(3) if feeder.single_phase else 1.0
        row = currents.row.tolist()
        loadings = [
            (row[k], i, (100 * to_amps / b.rating_amps) ** 2)
            for i, b in enumerate(rated)
            for k in b.counted
        ]
        ends = [
            (row[k], i, to_amps * (k in b.counted))
            for i, b in enumerate(shown)
            for k in b.conductors
        ]
        ends += [(k, len(shown), 0) for k in range(currents.first_source, len(currents.nodes))]
        kv, nodes = np.append(feeder.base_kv, 0.0), currents.nodes
        readings = np.zeros(len(shown) + 1, _READING)
        readings["rating"] = [*(b.rating_amps for b in shown), math.nan]
        unwired: Any = None
        self.gauges = Gauges(
            unwired,
            np.zeros(len(nodes), dtype=complex),
            np.array(loadings, _RATED),
            np.zeros(len(rated)),
            np.array(
                [(k, i, nodes[k] % len(feeder.nodes), kv[nodes[k]], on) for k, i, on in ends],
                _SHOWN,
            ),
            readings,
        )

    def wired_to(self, model: GridModel) -> Gauges:
        """The last readings stay."""
        return self.gauges._replace(sums=self.currents.sums(model))


@inlined
def _find_currents(sums: Sums, solver: kernels.Solver, currents: Complexes) -> None:
    """The linear model takes every injection at the voltage of no load."""
    progress, ports, u = solver.progress[0], solver.ports, solver.u
    source_pu = progress.source_pu
    if len(solver.sources.shares):
        row_sums.follow_sources(sums.by_voltage, solver.sources.shares)
    row_sums.evaluate(sums.by_voltage, source_pu, u, currents)
    movables.add(sums.by_moves, solver.moving.factors, 1.0, u, currents)
    for k in range(len(sums.by_injection)):
        feed = sums.by_injection[k]
        ends, response = ports.ends[feed.column], ports.responses[feed.column]
        voltage = injection.across(ends, u)
        if progress.is_linear:
            voltage = source_pu * injection.across(ends, solver.no_load)
        squared = square(voltage)
        if squared > 0:
            y = injection.admittance(response, ports.power_kva[feed.column], squared)
            currents[feed.row] += feed.value * (y - response.ballast) * voltage


@compiler(*MODULES, entry=True)
def read(gauges: Gauges, solver: kernels.Solver) -> None:
    currents, loadings, readings = gauges.currents, gauges.squared_loadings, gauges.readings
    _find_currents(gauges.sums, solver, currents)
    for k in range(len(loadings)):
        loadings[k] = 0.0
    for k in range(len(gauges.rated)):
        gauge = gauges.rated[k]
        current = currents[gauge.row]
        squared = gauge.scale * square(current)
        loadings[gauge.branch] = max(loadings[gauge.branch], squared)

    progress = solver.progress[0]
    for k in range(len(readings)):
        readings[k].amps, readings[k].kva = 0.0, 0j
    for k in range(len(gauges.shown)):
        gauge = gauges.shown[k]
        reading, current = readings[gauge.reading], currents[gauge.row]
        voltage = kernels.phasor(solver, gauge.node)
        if progress.is_linear:  # its flows have no losses
            no_load = solver.no_load[solver.node_slots[gauge.node]]
            voltage = progress.source_pu * solver.node_gains[gauge.node] * no_load
        reading.kva += gauge.kv * voltage * current.conjugate()
        reading.amps = max(reading.amps, gauge.scale * math.sqrt(square(current)))
        reading.percent = 100 * reading.amps / reading.rating


def read_branches(
    circuit: Circuit, model: GridModel, branches: Sequence[Metered]
) -> tuple[np.ndarray, list[dict[int, float]]]:
    """In the model's last solution: each branch's reading, and its amperes by node."""
    panel = Panel(circuit, (), branches)
    gauges = panel.wired_to(model)
    read(bundled(gauges), model.bundle)
    amps = (panel.to_amps * abs(gauges.currents)[panel.currents.row]).tolist()
    by_node = [{p: amps[k] for p, k in zip(b.phases, b.conductors, strict=True)} for b in branches]
    return gauges.readings[:-1], by_node

"""The summary's figures, gathered over every node and every solve."""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.ticks import TICKS_PER_SECOND, to_seconds
from feeders.flow import kernels
from feeders.flow.compiling import compiler
from feeders.flow.pairs import add_product
from feeders.model import Feeder, Flags, Floats

compiled = compiler(kernels, *kernels.MODULES, fast=True)

RANGE_PU = (0.95, 1.05)
_ROUNDING_PU = 1e-9  # a source set to exactly 1.05 pu is within the range
_LOW_PU, _HIGH_PU = RANGE_PU[0] - _ROUNDING_PU, RANGE_PU[1] + _ROUNDING_PU
_TURN = 0.5j * math.sqrt(3)

RATES = ("reactive_kvarh", "losses_kwh", "generated_kwh", "curtailed_kwh", "clipped_kwh")
KVAR, LOSS, GENERATED, CURTAILED, CLIPPED = range(len(RATES))
_EXTREMES = ("min", "max", "unbalance")
_TOTALS = np.dtype(
    [(name, np.int64) for name in ("solves", "tick", "outside", "most_outside", "ticks_outside")]
    + [(name, float) for name in ("node_seconds", "low", "high")]
)
_EXTREME = np.dtype([("value", float), ("node", np.int64), ("tick", np.int64)])


class Tally(NamedTuple):
    """Each solution holds until the next one."""

    totals: np.ndarray
    extremes: np.ndarray
    rates: Floats
    """At present, in kW or kvar, in the order of `RATES`."""
    energies: Floats
    ignored: Floats
    """Infinite at nodes that are dead or neutral, and otherwise 0."""
    ever_outside: Flags
    three_phase: np.ndarray
    """The nodes of each bus that has three phases."""


def new_tally(feeder: Feeder) -> Tally:
    buses = (bus for bus in feeder.buses.values() if bus.without_neutrals() == (1, 2, 3))
    triples = [feeder.indices(bus.name, (1, 2, 3)) for bus in buses]
    return Tally(
        np.zeros(1, _TOTALS),
        np.array([(math.inf, 0, 0), (-math.inf, 0, 0), (-math.inf, 0, 0)], _EXTREME),
        np.zeros(len(RATES)),
        np.zeros(len(RATES)),
        np.zeros(len(feeder.nodes)),
        np.zeros(len(feeder.nodes), dtype=bool),
        np.array(triples, dtype=np.uint32).reshape(-1, 3),
    )


@compiler(entry=True)
def advance(tally: Tally, tick: int) -> None:
    totals = tally.totals[0]
    elapsed, totals.tick = tick - totals.tick, tick
    totals.ticks_outside += elapsed if totals.outside else 0
    totals.node_seconds += totals.outside * elapsed / TICKS_PER_SECOND
    for k in range(len(tally.rates)):
        tally.energies[k] += tally.rates[k] * (elapsed / TICKS_PER_SECOND)


@compiled
def _note(extreme: Any, value: float, voltage: Floats, ignored: Floats, tick: int) -> None:
    extreme.value, extreme.tick = value, tick
    for i in range(len(voltage)):
        if voltage[i] == value and not ignored[i]:
            extreme.node = i
            return


@compiled
def _unbalance(tally: Tally, solver: kernels.Solver, tick: int) -> None:
    """Negative over positive sequence, in whichever order the bus's phases come."""
    record = tally.extremes[2]
    largest = record.value
    for k in range(len(tally.three_phase)):
        i, j, n = tally.three_phase[k, 0], tally.three_phase[k, 1], tally.three_phase[k, 2]
        a, b, c = kernels.phasor(solver, i), kernels.phasor(solver, j), kernels.phasor(solver, n)
        along, aside = add_product(a, -0.5, add_product(b, 1.0, c)), add_product(b, -1.0, c)
        one, other = add_product(along, _TURN, aside), add_product(along, -_TURN, aside)
        first, second = one.real**2 + one.imag**2, other.real**2 + other.imag**2
        negative, positive = min(first, second), max(first, second)
        if negative > largest * positive and not (
            tally.ignored[i] + tally.ignored[j] + tally.ignored[n]
        ):
            largest = negative / positive
            record.value, record.node, record.tick = largest, i, tick


@compiled
def take_in(tally: Tally, solver: kernels.Solver, tick: int) -> None:
    """Count a new solution. `advance` comes first, and the caller sets the inverters' rates."""
    totals, voltage, ignored = tally.totals[0], solver.voltage_pu, tally.ignored
    # Positive floats order as their bit patterns do, and integer comparisons vectorise.
    bits, masks = voltage.view(np.int64), ignored.view(np.int64)
    lowest, highest, outside = np.int64(2**63 - 1), np.int64(0), 0
    for i in range(len(voltage)):
        counts = masks[i] == 0
        lowest = min(lowest, max(bits[i], masks[i]))
        highest = max(highest, bits[i] if counts else np.int64(0))
        outside += counts & ((voltage[i] < _LOW_PU) | (voltage[i] > _HIGH_PU))
    low, high = np.int64(lowest).view(np.float64), np.int64(highest).view(np.float64)
    if low < tally.extremes[0].value:
        _note(tally.extremes[0], low, voltage, ignored, tick)
    if high > tally.extremes[1].value:
        _note(tally.extremes[1], high, voltage, ignored, tick)
    if outside:
        ever = tally.ever_outside
        for i in range(len(voltage)):
            ever[i] |= (masks[i] == 0) & ((voltage[i] < _LOW_PU) | (voltage[i] > _HIGH_PU))
    _unbalance(tally, solver, tick)
    tally.rates[LOSS] = solver.progress[0].loss_kw
    totals.low, totals.high, totals.outside = low, high, outside
    totals.most_outside = max(totals.most_outside, outside)
    totals.solves += 1


def figures(tally: Tally, feeder: Feeder) -> dict[str, Any]:
    totals, found = tally.totals[0], dict[str, Any]()
    for word, (value, node, tick) in zip(_EXTREMES, tally.extremes.tolist(), strict=True):
        keys, place = (
            (f"voltage_{word}_pu", f"voltage_{word}_node", f"voltage_{word}_time_s"),
            feeder.nodes[node],
        )
        if word == "unbalance":
            keys = ("unbalance_max_percent", "unbalance_max_bus", "unbalance_max_time_s")
            value, place = (
                100 * math.sqrt(value) if value >= 0 else math.nan,
                place.rpartition(".")[0],
            )
        values = (value, place, to_seconds(tick)) if math.isfinite(value) else (None,) * 3
        found |= dict(zip(keys, values, strict=True))
    return found | {
        "time_outside_range_s": to_seconds(int(totals["ticks_outside"])),
        "nodes_outside_range": int(tally.ever_outside.sum()),
        "most_nodes_outside_range": int(totals["most_outside"]),
        "node_seconds_outside_range": float(totals["node_seconds"]),
        **dict(zip(RATES, (tally.energies / 3600).tolist(), strict=True)),
        "solves": int(totals["solves"]),
    }

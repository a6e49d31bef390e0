"""The summary's figures, gathered over every node and every solve."""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.ticks import TICKS_PER_SECOND, to_seconds
from cosim.results.judged import Judged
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
    + [(name, np.int64) for name in ("is_scaled", "live_pairs", "live_three_phase")]
    + [(name, float) for name in ("node_seconds", "low", "high")]
)
_EXTREME = np.dtype([("value", float), *((name, np.int64) for name in ("node", "other", "tick"))])
_PAIR = np.dtype([("node", np.uint32), ("other", np.uint32), ("gain", float), ("value", float)])


class Tally(NamedTuple):
    """Each solution holds until the next one."""

    totals: np.ndarray
    extremes: np.ndarray
    rates: Floats
    """At present, in kW or kvar, in the order of `RATES`."""
    energies: Floats
    ignored: Floats
    """0 at live nodes whose voltage to ground is judged, and otherwise infinite."""
    scale: Floats
    """From the base to the nominal voltage, at those nodes."""
    scaled: Floats
    pairs: np.ndarray
    """The voltages between two nodes that are judged, by first node. The live ones come first."""
    ever_outside: Flags
    three_phase: np.ndarray
    """The nodes of each bus that has three phases. The live ones come first."""


def new_tally(feeder: Feeder) -> Tally:
    buses = (bus for bus in feeder.buses.values() if bus.without_neutrals() == (1, 2, 3))
    triples = [feeder.indices(bus.name, (1, 2, 3)) for bus in buses]
    return Tally(
        np.zeros(1, _TOTALS),
        np.array([(sign * math.inf, 0, 0, 0) for sign in (1, -1, -1)], _EXTREME),
        np.zeros(len(RATES)),
        np.zeros(len(RATES)),
        np.zeros(len(feeder.nodes)),
        np.ones(len(feeder.nodes)),
        np.zeros(len(feeder.nodes)),
        np.zeros(2 * len(feeder.nodes), _PAIR),
        np.zeros(len(feeder.nodes), dtype=bool),
        np.array(triples, dtype=np.uint32).reshape(-1, 3),
    )


def watch(tally: Tally, feeder: Feeder, judged: Judged, live: Flags) -> None:
    """From now on, count these voltages where they are live. The engines hold the arrays."""
    counts = live & ~np.isnan(judged.scale)
    tally.ignored[:] = np.where(counts, 0.0, np.inf)
    tally.scale[:] = np.where(counts, judged.scale, 1.0)
    pairs = sorted(
        (*nodes, 1 / feeder.buses[port.bus].nominal_pu(port), math.nan)
        for port in judged.pairs
        if live[nodes := feeder.indices(port.bus, port.phases)].all()
    )
    tally.pairs[: len(pairs)] = pairs
    whole = live[tally.three_phase].all(axis=1)
    tally.three_phase[:] = tally.three_phase[np.lexsort((tally.three_phase[:, 0], ~whole))]
    flags = (tally.scale != 1).any(), len(pairs), whole.sum()
    tally.totals[["is_scaled", "live_pairs", "live_three_phase"]] = flags


def as_judged(tally: Tally, voltage_pu: Floats) -> Floats:
    """The last solution as it counted: each node's worst voltage, 0 if dead, NaN if it has none."""
    worst = np.where((tally.ignored > 0) & (voltage_pu > 0), np.nan, voltage_pu * tally.scale)
    for node, _, _, value in tally.pairs[: tally.totals["live_pairs"][0]].tolist():
        if not abs(worst[node] - 1) > abs(value - 1):
            worst[node] = value
    return worst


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
            extreme.node = extreme.other = i
            return


@compiled
def _unbalance(tally: Tally, solver: kernels.Solver, tick: int) -> None:
    """Negative over positive sequence, in whichever order the bus's phases come."""
    record = tally.extremes[2]
    largest = record.value
    for k in range(tally.totals[0].live_three_phase):
        i, j, n = tally.three_phase[k, 0], tally.three_phase[k, 1], tally.three_phase[k, 2]
        a, b, c = kernels.phasor(solver, i), kernels.phasor(solver, j), kernels.phasor(solver, n)
        along, aside = add_product(a, -0.5, add_product(b, 1.0, c)), add_product(b, -1.0, c)
        one, other = add_product(along, _TURN, aside), add_product(along, -_TURN, aside)
        first, second = one.real**2 + one.imag**2, other.real**2 + other.imag**2
        negative, positive = min(first, second), max(first, second)
        if negative > largest * positive:
            largest = negative / positive
            record.value, record.node, record.tick = largest, i, tick


@compiled
def _take_in_pairs(tally: Tally, solver: kernels.Solver, voltage: Floats, tick: int) -> None:
    """A pair counts as its first node, and no node counts twice."""
    totals, counted = tally.totals[0], -1
    slots, gains, no_load = solver.node_slots, solver.node_gains, solver.no_load
    for k in range(totals.live_pairs):
        pair = tally.pairs[k]
        i, j = pair.node, pair.other
        across = pair.gain * (kernels.phasor(solver, i) - kernels.phasor(solver, j))
        if solver.progress[0].is_linear:
            unloaded = pair.gain * (gains[i] * no_load[slots[i]] - gains[j] * no_load[slots[j]])
            value = kernels.magnitude(solver, across, unloaded)
        else:
            value = math.sqrt(across.real**2 + across.imag**2)
        pair.value = value
        totals.low, totals.high = min(totals.low, value), max(totals.high, value)
        for end, sign in enumerate((-1.0, 1.0)):
            extreme = tally.extremes[end]
            if sign * value > sign * extreme.value:
                extreme.value, extreme.node, extreme.other, extreme.tick = value, i, j, tick
        if (value < _LOW_PU or value > _HIGH_PU) and i != counted:
            counted, tally.ever_outside[i] = int(i), True
            totals.outside += tally.ignored[i] > 0 or _LOW_PU <= voltage[i] <= _HIGH_PU


@compiled
def take_in(tally: Tally, solver: kernels.Solver, tick: int) -> None:
    """Count a new solution. `advance` comes first, and the caller sets the inverters' rates."""
    totals, voltage, ignored = tally.totals[0], solver.voltage_pu, tally.ignored
    if totals.is_scaled:
        for i in range(len(voltage)):
            tally.scaled[i] = voltage[i] * tally.scale[i]
        voltage = tally.scaled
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
    if totals.live_pairs:
        _take_in_pairs(tally, solver, voltage, tick)
    totals.most_outside = max(totals.most_outside, totals.outside)
    totals.solves += 1


def figures(tally: Tally, feeder: Feeder) -> dict[str, Any]:
    totals, found = tally.totals[0], dict[str, Any]()
    for word, (value, node, other, tick) in zip(_EXTREMES, tally.extremes.tolist(), strict=True):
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
        elif other != node and not feeder.neutral[other]:
            place += "." + feeder.nodes[other].rpartition(".")[2]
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

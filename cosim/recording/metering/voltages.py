"""The summary's figures, gathered over every node and every solve."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.ticks import TICKS_PER_SECOND, to_seconds
from cosim.recording.metering import customer_meters, excursions, inverter_figures, trip_cycles
from cosim.recording.metering.tallies import Tallies, most, state, sums
from cosim.scenario.limits import Limits
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.service_voltages import Judged, at_customers, usual_volts, voltage_band
from feeders.flow import kernels
from feeders.flow.bundles import bundled
from feeders.flow.compiling import compiler
from feeders.flow.pairs import add_product, square
from feeders.model import Feeder, Flags, Floats

MODULES = (customer_meters, inverter_figures, excursions, trip_cycles, kernels, *kernels.MODULES)
compiled = compiler(*MODULES)

_ROUNDING_PU = 1e-9  # a source set to exactly 1.05 pu is within the range
_TURN = 0.5j * math.sqrt(3)

_EXTREMES = ("min", "max", "unbalance")
TOTALS = Tallies(
    sums(np.int64, "solves", "ticks_outside"),
    sums(float, "node_seconds", "loss_kws"),
    most(np.int64, "most_outside", start=0),
    state(np.int64, "tick", "outside", "is_scaled", "live_pairs", "live_three_phase"),
    state(np.int64, "has_protection", "has_moved"),
    state(float, "low", "high", "safe_low", "safe_high", "source_pu", "loss_kw"),
)
_EXTREME = np.dtype([("value", float), *((name, np.int64) for name in ("node", "other", "tick"))])
_PAIR = np.dtype([("node", np.uint32), ("other", np.uint32), ("gain", float), ("value", float)])


class Tally(NamedTuple):
    """Each solution holds until the next one."""

    totals: np.ndarray
    extremes: np.ndarray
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
    band: Floats
    """Each node's lowest allowed voltage, and below that its highest."""
    values: Floats
    """The voltages that count, in the order of the excursions' slots."""
    worst: Floats
    """The solutions with the lowest and the highest voltage, as `as_judged` gives them."""
    excursions: excursions.Excursions
    customers: np.ndarray
    trips: np.ndarray
    meters: customer_meters.Meters


def new_tally(setup: Setup) -> Tally:
    feeder, limits = setup.feeder, setup.scenario.limits
    band = np.array(voltage_band(feeder, limits)) + np.array([[-_ROUNDING_PU], [_ROUNDING_PU]])
    totals = TOTALS.new()
    totals["safe_low"], totals["safe_high"] = band[0].max(), band[1].min()
    buses = (bus for bus in feeder.buses.values() if bus.without_neutrals() == (1, 2, 3))
    triples = [feeder.indices(bus.name, (1, 2, 3)) for bus in buses]
    has_trip = any(event.trip for event in setup.scenario.events)
    watches_steps = has_trip or limits.voltage_change_percent is not None
    return Tally(
        totals,
        np.array([(sign * math.inf, 0, 0, 0) for sign in (1, -1, -1)], _EXTREME),
        np.zeros(len(feeder.nodes)),
        np.ones(len(feeder.nodes)),
        np.zeros(len(feeder.nodes)),
        np.zeros(2 * len(feeder.nodes), _PAIR),
        np.zeros(len(feeder.nodes), dtype=bool),
        np.array(triples, dtype=np.uint32).reshape(-1, 3),
        band,
        np.zeros(3 * len(feeder.nodes)),
        np.zeros((2, len(feeder.nodes))),
        excursions.new_excursions(3 * len(feeder.nodes), limits, watches_steps),
        inverter_figures.CUSTOMERS.new(len(setup.units)),
        trip_cycles.RECORDS.new(len(setup.units)),
        customer_meters.new_meters(setup),
    )


def watch(tally: Tally, feeder: Feeder, judged: Judged, live: Flags) -> None:
    """From now on, count these voltages where they are live. The engines hold the arrays."""
    counts = live & ~np.isnan(judged.scale)
    tally.ignored[:] = np.where(counts, 0.0, np.inf)
    tally.scale[:] = np.where(counts, judged.scale, live)  # a dead node may be back-fed
    pairs = sorted(
        (*nodes, 1 / feeder.buses[port.bus].nominal_pu(port), math.nan)
        for port in judged.pairs
        if live[nodes := feeder.indices(port.bus, port.phases)].all()
    )
    tally.pairs[: len(pairs)] = pairs
    whole = live[tally.three_phase].all(axis=1)
    tally.three_phase[:] = tally.three_phase[np.lexsort((tally.three_phase[:, 0], ~whole))]
    flags = (tally.scale[counts] != 1).any(), len(pairs), whole.sum()
    tally.totals[["is_scaled", "live_pairs", "live_three_phase"]] = flags
    alone = np.arange(len(feeder.nodes)).repeat(2).reshape(-1, 2)
    ends = np.array([pair[:2] for pair in pairs], dtype=np.int64).reshape(-1, 2)
    excursions.watch(tally.excursions, np.vstack([alone, ends]), *tally.band)


def watch_inverters(tally: Tally, units: Sequence[Unit], period: int) -> None:
    inverter_figures.watch(tally.customers, units)
    tally.totals["has_protection"] = any(unit.settings.trips for unit in units)
    if tally.totals["has_protection"][0]:
        trip_cycles.watch(tally.trips, units, period)


@compiler(entry=True)
def _write_as_judged(tally: Tally, voltage_pu: Floats, worst: Floats) -> None:
    ignored, scale = tally.ignored, tally.scale
    for i in range(len(worst)):
        value = voltage_pu[i] * scale[i]
        worst[i] = math.nan if ignored[i] > 0 and value > 0 else value
    for k in range(tally.totals[0].live_pairs):
        pair = tally.pairs[k]
        if not abs(worst[pair.node] - 1) > abs(pair.value - 1):
            worst[pair.node] = pair.value


def as_judged(tally: Tally, voltage_pu: Floats) -> Floats:
    """The last solution as it counted: each node's worst voltage, 0 if dead, NaN if it has none."""
    worst = np.empty(len(voltage_pu))
    _write_as_judged(bundled(tally), voltage_pu, worst)
    return worst


@compiler(*MODULES, entry=True)
def advance(tally: Tally, tick: int) -> None:
    totals = tally.totals[0]
    elapsed, totals.tick = tick - totals.tick, tick
    totals.ticks_outside += elapsed if totals.outside else 0
    totals.node_seconds += totals.outside * elapsed / TICKS_PER_SECOND
    totals.loss_kws += totals.loss_kw * (elapsed / TICKS_PER_SECOND)
    if elapsed:
        inverter_figures.hold(tally.customers, elapsed)
        excursions.hold(tally.excursions, tick)


@compiled
def _note(extreme: Any, value: float, voltage: Floats, ignored: Floats, tick: int) -> None:
    extreme.value, extreme.tick = value, tick
    for i in range(len(voltage)):
        if voltage[i] == value and not ignored[i]:
            extreme.node = extreme.other = i
            return


@compiler(*MODULES, inline=True)
def _unbalance(tally: Tally, solver: kernels.Solver, tick: int) -> None:
    """Negative over positive sequence, in whichever order the bus's phases come."""
    record = tally.extremes[2]
    largest, limit = record.value, tally.excursions.terms[0].squared_unbalance
    for k in range(tally.totals[0].live_three_phase):
        i, j, n = tally.three_phase[k, 0], tally.three_phase[k, 1], tally.three_phase[k, 2]
        a, b, c = kernels.phasor(solver, i), kernels.phasor(solver, j), kernels.phasor(solver, n)
        along, aside = add_product(a, -0.5, add_product(b, 1.0, c)), add_product(b, -1.0, c)
        one, other = add_product(along, _TURN, aside), add_product(along, -_TURN, aside)
        first, second = square(one), square(other)
        negative, positive = min(first, second), max(first, second)
        if negative > largest * positive:
            largest = negative / positive
            record.value, record.node, record.tick = largest, i, tick
        if largest > limit and negative > limit * positive:
            slot = tally.excursions.slots[i]
            slot.squared_unbalance = max(slot.squared_unbalance, negative / positive)


@compiler(*MODULES, inline=True)
def _across_pu(pair: Any, solver: kernels.Solver) -> float:
    i, j, slots, gains = pair.node, pair.other, solver.node_slots, solver.node_gains
    across = pair.gain * (kernels.phasor(solver, i) - kernels.phasor(solver, j))
    if not solver.progress[0].is_linear:
        return math.sqrt(square(across))
    unloaded = gains[i] * solver.no_load[slots[i]] - gains[j] * solver.no_load[slots[j]]
    return kernels.magnitude(solver, across, pair.gain * unloaded)


@compiler(*MODULES, entry=True)
def read_values(tally: Tally, solver: kernels.Solver, values: Floats) -> None:
    """The voltages that count, in the order of the excursions' slots; NaN for the other slots."""
    voltage, count = solver.voltage_pu, len(solver.voltage_pu)
    for i in range(count):
        values[i] = math.nan if tally.ignored[i] else voltage[i] * tally.scale[i]
    for k in range(tally.totals[0].live_pairs):
        values[count + k] = _across_pu(tally.pairs[k], solver)


@compiled
def _take_in_pairs(tally: Tally, solver: kernels.Solver, voltage: Floats, tick: int) -> None:
    """A pair counts as its first node, and no node counts twice."""
    totals, counted = tally.totals[0], -1
    for k in range(totals.live_pairs):
        pair = tally.pairs[k]
        i, j, value = pair.node, pair.other, _across_pu(pair, solver)
        pair.value, low, high = value, tally.band[0, i], tally.band[1, i]
        excursions.note_peaks(tally.excursions, 0, len(voltage) + k, value, tick)
        totals.low, totals.high = min(totals.low, value), max(totals.high, value)
        for end, sign in enumerate((-1.0, 1.0)):
            extreme = tally.extremes[end]
            if sign * value > sign * extreme.value:
                extreme.value, extreme.node, extreme.other, extreme.tick = value, i, j, tick
        if not low <= value <= high and i != counted:
            counted, tally.ever_outside[i] = int(i), True
            totals.outside += tally.ignored[i] > 0 or low <= voltage[i] <= high


@compiled
def take_in(tally: Tally, solver: kernels.Solver, tick: int, is_guess: int) -> None:
    """Count a solution that differs from the last. `advance` comes first."""
    totals, voltage, ignored = tally.totals[0], solver.voltage_pu, tally.ignored
    records = tally.extremes[0].value, tally.extremes[1].value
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
    low, high = np.int64(lowest).view(np.float64), np.int64(highest).view(np.float64)
    totals.low, totals.high, totals.outside = low, high, 0
    totals.loss_kw = solver.progress[0].loss_kw
    if is_guess:
        values = tally.values[: len(voltage) + totals.live_pairs]
        for i in range(len(values)):
            values[i] = math.nan
        excursions.take_in(tally.excursions, values, tick)
        return
    excursions.note_node_peaks(tally.excursions, voltage, ignored, tick)
    if low < tally.extremes[0].value:
        _note(tally.extremes[0], low, voltage, ignored, tick)
    if high > tally.extremes[1].value:
        _note(tally.extremes[1], high, voltage, ignored, tick)
    if low < totals.safe_low or high > totals.safe_high:
        ever, lows, highs = tally.ever_outside, tally.band[0], tally.band[1]
        for i in range(len(voltage)):
            is_outside = (masks[i] == 0) & ((voltage[i] < lows[i]) | (voltage[i] > highs[i]))
            ever[i] |= is_outside
            outside += is_outside
    _unbalance(tally, solver, tick)
    totals.outside = outside
    if totals.live_pairs:
        _take_in_pairs(tally, solver, voltage, tick)
    totals.most_outside = max(totals.most_outside, totals.outside)
    for end in range(2):
        if tally.extremes[end].value != records[end]:
            _write_as_judged(tally, solver.voltage_pu, tally.worst[end])
    if totals.outside or excursions.wants_every_solve(tally.excursions):
        values = tally.values[: len(voltage) + totals.live_pairs]
        for i in range(len(voltage)):
            values[i] = math.nan if masks[i] else voltage[i]
        for k in range(totals.live_pairs):
            values[len(voltage) + k] = tally.pairs[k].value
        excursions.take_in(tally.excursions, values, tick)


@compiler(*MODULES, inline=True)
def take_in_inverters(
    tally: Tally,
    solver: kernels.Solver,
    fleet: np.ndarray,
    terminals: Floats,
    outputs: tuple[Floats, Floats],
) -> None:
    totals, source_pu = tally.totals[0], solver.progress[0].source_pu
    inverter_figures.take_in(
        tally.customers,
        fleet,
        terminals,
        outputs,
        solver.ports.power_kva,
        solver.port_pu,
        totals.tick,
    )
    inverter_figures.note_meters(tally.customers, tally.meters, outputs[0])
    if totals.has_protection:
        gain = source_pu / totals.source_pu if totals.source_pu else 1.0
        trip_cycles.take_in(tally.trips, fleet, terminals, gain, totals.has_moved != 0, totals.tick)
    totals.source_pu, totals.has_moved = source_pu, 0


def place_name(feeder: Feeder, node: int, other: int) -> str:
    """Of the voltage between two nodes, or of one node's own."""
    if other == node or feeder.neutral[other]:
        return feeder.nodes[node]
    return f"{feeder.nodes[node]}.{feeder.nodes[other].rpartition('.')[2]}"


def figures(tally: Tally, feeder: Feeder, limits: Limits) -> dict[str, Any]:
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
        else:
            place = place_name(feeder, node, other)
        values = (value, place, to_seconds(tick)) if math.isfinite(value) else (None,) * 3
        found |= dict(zip(keys, values, strict=True))
    step_pu = float(tally.excursions.breaches["excess"][excursions.CHANGE])
    watches_steps = tally.excursions.terms["watches_steps"][0]
    at_loads = at_customers(feeder)[excursions.in_use(tally.excursions)["node"]]
    for word, sign, peaks in zip(_EXTREMES, (-1, 1), tally.excursions.peaks, strict=False):
        peak = peaks[: len(at_loads)][at_loads].max(initial=-math.inf)
        found[f"customer_voltage_{word}_pu"] = float(sign * peak) if peak > -math.inf else None
    return found | {
        "voltage_change_max_percent": 100 * step_pu if watches_steps else None,
        "voltage_range_pu": None if limits.voltage_volts else list(limits.voltage),
        "nominal_volts": usual_volts(feeder, limits),
        "voltage_averaging_s": limits.voltage_averaging,
        "time_outside_range_s": to_seconds(int(totals["ticks_outside"])),
        "nodes_outside_range": int(tally.ever_outside.sum()),
        "most_nodes_outside_range": int(totals["most_outside"]),
        "node_seconds_outside_range": float(totals["node_seconds"]),
        **inverter_figures.totals(tally.customers),
        "losses_kwh": float(totals["loss_kws"]) / 3600,
        "solves": int(totals["solves"]),
    }

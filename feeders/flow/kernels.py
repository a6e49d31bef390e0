"""The compiled solver of both grid models.

Vectors run over the unknown voltages in their order of elimination, then the sources', then ground.
Indices are unsigned, which saves Numba a check for negative ones at every use.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from feeders.flow import injection, mixing, pairs, trend
from feeders.flow.compiling import compiler
from feeders.flow.injection import across
from feeders.flow.pairs import add_product, load, store
from feeders.model import Complexes, Floats

MODULES = (injection, mixing, pairs, trend)
compiled = compiler(*MODULES, fast=True)

ENTRY = np.dtype([("row", np.uint32), ("column", np.uint32), ("value", complex)])
PROGRESS = np.dtype(
    [(name, float) for name in ("source_pu", "tolerance_pu", "contraction", "loss_kw")]
    + [(name, np.int64) for name in ("is_linear", "iterations", "is_slow", "unchecked")]
)
MOST_ITERATIONS = 1000
_MOST_MIXED_ITERATIONS = 15
_MOST_UNCHECKED = 16  # solves in a row that end after one round, and so show no contraction
_SLOW_RATIO, _RISKY_RATIO = 0.2, 0.8
NO_PHASE_PU = 0.2
"""Below this no-load voltage a node is a neutral, with nothing to linearise about."""


class Solver(NamedTuple):
    """Y = L·D·U. A triangle is its negated entries, in an order in which they can be applied."""

    lower: np.ndarray
    inverse_pivots: Complexes
    upper: np.ndarray
    passive_rows: np.ndarray
    """The rest of U: it gives the first unknowns, at which nothing is injected, from the others."""
    passive_origin: Complexes
    """The constant term that goes with those rows."""
    no_load: Complexes
    origin: Complexes
    """The voltages with no current at the ports. Like `no_load`, for a source at 1 pu."""
    source_slots: np.ndarray
    source_row: Complexes
    not_losses: np.ndarray

    ports: np.ndarray
    """The model's own, then the loads'."""
    power_kva: Complexes
    windows: Floats
    """For each port, the range of squared voltage in which its power is simply constant."""
    responses: np.ndarray
    node_slots: np.ndarray
    node_gains: Floats

    u: Complexes
    current: Complexes
    change: Complexes
    sizes: Floats
    voltage_pu: Floats
    port_pu: Floats
    progress: np.ndarray
    mixer: mixing.Mixer
    trend: trend.Trend


@compiler(*MODULES, fast=True, inline=True)
def phasor(solver: Solver, node: int) -> complex:
    return add_product(0j, solver.node_gains[node], load(solver.u, solver.node_slots[node]))


@compiled
def _eliminate(entries: np.ndarray, x: Complexes) -> None:
    for k in range(len(entries)):
        entry = entries[k]
        store(x, entry.row, add_product(load(x, entry.row), entry.value, load(x, entry.column)))


@compiled
def _scale(out: Complexes, factor: float, values: Complexes) -> None:
    for i in range(len(out)):
        store(out, i, add_product(0j, factor, load(values, i)))


@compiled
def _update(u: Complexes, origin: Complexes, source_pu: float, change: Complexes) -> float:
    """u ← origin + change. Returns the largest move, squared; NaN counts as very large."""
    largest, total = np.int64(0), 0.0
    for i in range(len(u)):
        real = source_pu * origin[i].real + change[i].real
        imag = source_pu * origin[i].imag + change[i].imag
        move = (real - u[i].real) ** 2 + (imag - u[i].imag) ** 2
        # Positive floats order as their bit patterns do, and integer comparisons vectorise.
        largest = max(largest, np.float64(move).view(np.int64))
        total += move
        u[i] = complex(real, imag)
    return np.int64(largest).view(np.float64) if total < math.inf else math.inf


@compiled
def _pass(solver: Solver, first: int, last: int) -> float:
    """One round of u ← origin + Z·current(u) on the active unknowns; returns the largest move."""
    change, current = solver.change[first:last], solver.current[first:]
    for i in range(len(current)):
        current[i] = 0
    injection.inject(
        solver.ports, solver.power_kva, solver.windows, solver.responses, solver.u, solver.current
    )
    for i in range(len(change)):
        change[i] = current[i]
    _eliminate(solver.lower, solver.change)
    for i in range(len(change)):
        change[i] *= solver.inverse_pivots[i]
    _eliminate(solver.upper, solver.change)
    source_pu = solver.progress[0].source_pu
    return math.sqrt(_update(solver.u[first:last], solver.origin[first:last], source_pu, change))


@compiled
def _is_close(progress: Any, step: float) -> bool:
    """Steps that shrink by a ratio r leave an error of step·r/(1 − r), which must be small."""
    ratio, tolerance = (
        min(1.5 * progress.contraction, (1 + progress.contraction) / 2),
        progress.tolerance_pu,
    )
    return step <= 1e-3 * tolerance or step * ratio <= tolerance * (1 - ratio)


@compiled
def _iterate(solver: Solver, first: int, last: int) -> bool:
    """One ratio of steps can be small by chance, so r is the largest seen lately, with a floor."""
    progress, previous = solver.progress[0], math.inf
    for _ in range(MOST_ITERATIONS):
        step = _pass(solver, first, last)
        progress.iterations += 1
        if not step < 1e3:
            return False
        if previous < math.inf and step > 1e-3 * progress.tolerance_pu:
            progress.contraction = max(step / previous, 0.9 * progress.contraction, 0.1)
            progress.is_slow = step > _SLOW_RATIO * previous
        progress.unchecked = 0 if previous < math.inf else progress.unchecked + 1
        if _is_close(progress, step) and progress.unchecked <= _MOST_UNCHECKED:
            return True
        previous = step
    return False


@compiled
def _iterate_mixed(solver: Solver, first: int, last: int) -> bool:
    """Here r never falls. Beyond a mild contraction, the plain iteration decides."""
    progress, x = solver.progress[0], solver.u[first:last].view(np.float64)
    for done in range(_MOST_MIXED_ITERATIONS):
        mixing.note_start(solver.mixer, x)
        step = _pass(solver, first, last)
        progress.iterations += 1
        if _is_close(progress, step):
            return True
        ratio = mixing.note_result(solver.mixer, x, done > 0)
        if not (step < 0.05 and ratio < _RISKY_RATIO):
            break
        progress.contraction = max(progress.contraction, ratio)
        mixing.leap(solver.mixer, x)
    solver.mixer.rounds[0] = 0
    if not step < 0.05:  # a leap may have gone astray
        progress.contraction = 0.5
        _scale(solver.u[first:last], progress.source_pu, solver.no_load[first:last])
    return _iterate(solver, first, last)


@compiled
def _linear_magnitude(voltage: complex, w: complex) -> float:
    """The root of |w|² + 2·Re(w̄·(u − w)), or NaN where the model has left its range."""
    if w.real * w.real + w.imag * w.imag < NO_PHASE_PU**2:
        return abs(voltage)
    squared = (w.conjugate() * (2 * voltage - w)).real
    return math.sqrt(squared) if 0 < squared < 1e4 else math.nan


@compiled
def magnitude(solver: Solver, voltage: complex, no_load: complex) -> float:
    """Of any linear measure of the voltages, given also its value at no load and 1 pu."""
    progress = solver.progress[0]
    if progress.is_linear:
        return _linear_magnitude(voltage, progress.source_pu * no_load)
    return abs(voltage)


@compiled
def _linear_magnitudes(solver: Solver) -> bool:
    """Returns whether all of them exist."""
    source_pu, total = solver.progress[0].source_pu, 0.0
    for k in range(len(solver.voltage_pu)):
        w = source_pu * solver.node_gains[k] * solver.no_load[solver.node_slots[k]]
        solver.voltage_pu[k] = _linear_magnitude(phasor(solver, k), w)
        total += solver.voltage_pu[k]
    for k in range(len(solver.port_pu)):
        w = source_pu * across(solver.ports[k], solver.no_load)
        solver.port_pu[k] = _linear_magnitude(across(solver.ports[k], solver.u), w)
        total += solver.port_pu[k]
    return total < math.inf


@compiled
def _ac_magnitudes(solver: Solver) -> None:
    u, sizes, voltage_pu, port_pu = solver.u, solver.sizes, solver.voltage_pu, solver.port_pu
    for i in range(len(u)):
        sizes[i] = math.sqrt(u[i].real * u[i].real + u[i].imag * u[i].imag)
    for k in range(len(voltage_pu)):
        voltage_pu[k] = abs(solver.node_gains[k]) * sizes[solver.node_slots[k]]
    for k in range(len(port_pu)):
        voltage = across(solver.ports[k], u)
        port_pu[k] = math.sqrt(voltage.real * voltage.real + voltage.imag * voltage.imag)


@compiled
def _loss_kw(solver: Solver, first: int, last: int) -> float:
    """Re(uᴴ·Y·u): what the sources and the injections together put into the network."""
    u, from_sources, total = solver.u, 0.0, 0.0
    for k in range(len(solver.source_slots)):
        from_sources += (solver.source_row[k] * u[solver.source_slots[k]]).real
    active, current = u[first:last], solver.current[first:last]
    for i in range(len(active)):
        total += active[i].real * current[i].real + active[i].imag * current[i].imag
    for k in range(len(solver.not_losses)):
        entry = solver.not_losses[k]
        total -= (u[entry.row].conjugate() * entry.value * u[entry.column]).real
    return total + solver.progress[0].source_pu * from_sources


@compiled
def _solve_ac(solver: Solver, first: int, last: int) -> bool:
    progress = solver.progress[0]
    if progress.is_slow and len(solver.mixer.sample):
        return _iterate_mixed(solver, first, last)
    # Close to voltage collapse, a start beyond the last solution might not come back.
    least_pu = progress.tolerance_pu if progress.contraction < _RISKY_RATIO else math.inf
    trend.extrapolate(solver.trend, solver.u[first:last].view(np.float64), least_pu)
    return _iterate(solver, first, last)


@compiler(*MODULES, entry=True, fast=True)
def solve(solver: Solver, first: int) -> bool:
    """Solve for `power_kva`, from the last solution. `first` is the count of passive unknowns."""
    progress, u = solver.progress[0], solver.u
    last = first + len(solver.inverse_pivots)
    fixed = first if progress.is_linear else last
    _scale(u[fixed:], progress.source_pu, solver.no_load[fixed:])
    if progress.is_linear:
        _pass(solver, first, last)
    elif not _solve_ac(solver, first, last):
        return False
    _scale(u[:first], progress.source_pu, solver.passive_origin)
    _eliminate(solver.passive_rows, u)
    progress.loss_kw = _loss_kw(solver, first, last)
    if progress.is_linear:
        return _linear_magnitudes(solver)
    _ac_magnitudes(solver)
    return True


@compiler(entry=True, allocates=True)
def depths(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """For entries in an order in which they can be applied: the earliest round for each.

    Entries of one round do not wait for each other, so the processor can overlap them.
    """
    ready, rounds = np.zeros(size, dtype=np.int64), np.empty(len(rows), dtype=np.int64)
    for k in range(len(rows)):
        rounds[k] = max(ready[columns[k]], ready[rows[k]])
        ready[rows[k]] = rounds[k] + 1
    return rounds

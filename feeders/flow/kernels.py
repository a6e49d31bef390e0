"""The compiled solver of both grid models.

Vectors run over the unknown voltages in their order of elimination, then the sources', then ground.
Indices are unsigned, which saves Numba a check for negative ones at every use.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from feeders.flow import mixing
from feeders.flow.compiling import compiler
from feeders.model import Complexes, Floats

compiled = compiler(mixing, fast=True)

ENTRY = np.dtype([("row", np.uint32), ("column", np.uint32), ("value", complex)])
PORT = np.dtype([("a", np.uint32), ("b", np.uint32), ("gain_a", float), ("gain_b", float)])
"""The voltage across a port is gain_a·u[a] + gain_b·u[b]; both gains are 0 where it is dead."""
RESPONSE = np.dtype(
    [
        (name, float)
        for name in ("p_z", "p_i", "p_p", "q_z", "q_i", "q_p", "p_exponent", "q_exponent")
    ]
    + [(name, float) for name in ("v_low", "v_min", "v_max", "cutoff")]
    + [("ballast", complex)]
)
PROGRESS = np.dtype(
    [(name, float) for name in ("source_pu", "tolerance_pu", "contraction", "loss_kw")]
    + [(name, np.int64) for name in ("is_linear", "iterations", "is_slow")]
)
MOST_ITERATIONS = 1000
_MOST_MIXED_ITERATIONS = 15
_SLOW_RATIO = 0.2
NO_PHASE_PU = 0.2
"""Below this no-load voltage a node is a neutral, with nothing to linearise about."""


class Solver(NamedTuple):
    """Y = L·D·U. Each triangle is a list of entries, in an order in which they can be applied."""

    lower: np.ndarray
    inverse_pivots: Complexes
    upper: np.ndarray
    passive_rows: np.ndarray
    """The rest of U: it gives the first unknowns, at which nothing is injected, from the others."""
    no_load: Complexes
    origin: Complexes
    """The voltages with no current at the ports. Like `no_load`, for a source at 1 pu."""
    source_row: Complexes
    not_losses: np.ndarray

    ports: np.ndarray
    """The model's own, then the loads'."""
    power_kva: Complexes
    windows: Floats
    """For each port, the range of squared voltage in which its power is simply constant."""
    responses: np.ndarray
    nodes: np.ndarray

    u: Complexes
    current: Complexes
    change: Complexes
    voltage_pu: Floats
    port_pu: Floats
    progress: np.ndarray
    mixer: mixing.Mixer


@compiled
def across(port: Any, u: Complexes) -> complex:
    a, b = u[port.a], u[port.b]
    real = port.gain_a * a.real + port.gain_b * b.real
    return complex(real, port.gain_a * a.imag + port.gain_b * b.imag)


@compiled
def _share(z: float, i: float, p: float, exponent: float, v: float, load: Any) -> float:
    """The power drawn at voltage v over the nominal power, divided by v²."""
    if v <= load.v_low:
        return 1.0
    if v <= load.v_min:
        slope = (v - load.v_low) / (load.v_min - load.v_low)
        of_current = load.v_low + slope * (1 - load.v_low)
        of_power = load.v_low + slope * (1 / load.v_min - load.v_low)
        return z + (i * of_current + p * of_power) / v
    if v > load.v_max:
        return z + (i + p / load.v_max) / load.v_max
    return z + (i * v + (p * v**exponent if exponent else p)) / (v * v)


@compiled
def _admittance(load: Any, power_kva: complex, squared: float) -> complex:
    """Injected current over voltage, for a port whose power follows its voltage."""
    v = math.sqrt(squared)
    p = power_kva.real * _share(load.p_z, load.p_i, load.p_p, load.p_exponent, v, load)
    q = power_kva.imag * _share(load.q_z, load.q_i, load.q_p, load.q_exponent, v, load)
    staying = (
        (1 + math.tanh(500 * (v - load.cutoff))) / 2 if load.cutoff and v > load.v_low else 1.0
    )
    return complex(staying * p, -staying * q) + load.ballast


@compiled
def _inject(solver: Solver, u: Complexes, first: int) -> None:
    """The current at each unknown, from the ports' powers at these voltages."""
    ports, power_kva, windows, current = (
        solver.ports,
        solver.power_kva,
        solver.windows,
        solver.current,
    )
    tail = current[first:]
    for i in range(len(tail)):
        tail[i] = 0
    for k in range(len(ports)):
        port = ports[k]
        voltage = across(port, u)
        squared = voltage.real * voltage.real + voltage.imag * voltage.imag
        if windows[k, 0] < squared <= windows[k, 1]:
            scale = 1 / squared
            injected = complex(power_kva[k].real * scale, -power_kva[k].imag * scale) * voltage
        elif squared == 0:
            continue
        else:
            injected = _admittance(solver.responses[k], power_kva[k], squared) * voltage
        current[port.a] += complex(port.gain_a * injected.real, port.gain_a * injected.imag)
        if port.gain_b:
            current[port.b] += complex(port.gain_b * injected.real, port.gain_b * injected.imag)


@compiled
def _eliminate(entries: np.ndarray, x: Complexes) -> None:
    for k in range(len(entries)):
        entry = entries[k]
        x[entry.row] -= entry.value * x[entry.column]


@compiled
def _update(u: Complexes, origin: Complexes, source_pu: float, change: Complexes) -> float:
    """u ← origin + change. Returns the largest move, squared; NaN counts as very large."""
    largest, total = 0.0, 0.0
    for i in range(len(u)):
        real = source_pu * origin[i].real + change[i].real
        imag = source_pu * origin[i].imag + change[i].imag
        move = (real - u[i].real) ** 2 + (imag - u[i].imag) ** 2
        largest = move if move > largest else largest
        total += move
        u[i] = complex(real, imag)
    return largest if total < math.inf else math.inf


@compiled
def _pass(solver: Solver, first: int, last: int) -> float:
    """One round of u ← origin + Z·current(u) on the active unknowns; returns the largest move."""
    _inject(solver, solver.u, first)
    change, current = solver.change[first:last], solver.current[first:last]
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
        if _is_close(progress, step):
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
        if not (step < 0.05 and ratio < 0.8):
            break
        progress.contraction = max(progress.contraction, ratio)
        mixing.leap(solver.mixer, x)
    solver.mixer.rounds[0] = 0
    if not step < 0.05:  # a leap may have gone astray
        progress.contraction = 0.5
        for i in range(first, last):
            solver.u[i] = progress.source_pu * solver.no_load[i]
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
def _magnitudes(solver: Solver, ports: np.ndarray, out: Floats) -> bool:
    u, progress, total = solver.u, solver.progress[0], 0.0
    if progress.is_linear:
        for k in range(len(out)):
            w = progress.source_pu * across(ports[k], solver.no_load)
            out[k] = _linear_magnitude(across(ports[k], u), w)
            total += out[k]
    else:
        for k in range(len(out)):
            voltage = across(ports[k], u)
            out[k] = voltage.real * voltage.real + voltage.imag * voltage.imag
        for k in range(len(out)):
            out[k] = math.sqrt(out[k])
    return total < math.inf


@compiled
def _loss_kw(solver: Solver, first: int, last: int) -> float:
    """Re(uᴴ·Y·u): what the sources and the injections together put into the network."""
    u, row, from_sources, total = solver.u, solver.source_row, 0.0, 0.0
    for i in range(len(u)):
        from_sources += row[i].real * u[i].real - row[i].imag * u[i].imag
    active, current = u[first:last], solver.current[first:last]
    for i in range(len(active)):
        total += active[i].real * current[i].real + active[i].imag * current[i].imag
    for k in range(len(solver.not_losses)):
        entry = solver.not_losses[k]
        total -= (u[entry.row].conjugate() * entry.value * u[entry.column]).real
    return total + solver.progress[0].source_pu * from_sources


@compiler(mixing, entry=True, fast=True)
def solve(solver: Solver, first: int) -> bool:
    """Solve for `power_kva`, from the last solution. `first` is the count of passive unknowns."""
    progress, u = solver.progress[0], solver.u
    last = first + len(solver.inverse_pivots)
    for i in range(first if progress.is_linear else last, len(u)):
        u[i] = progress.source_pu * solver.no_load[i]
    if progress.is_linear:
        _pass(solver, first, last)
    elif progress.is_slow and len(solver.mixer.sample):
        if not _iterate_mixed(solver, first, last):
            return False
    elif not _iterate(solver, first, last):
        return False
    passive = solver.change[:first]
    for i in range(first):
        passive[i] = 0
    _eliminate(solver.passive_rows, solver.change)
    _update(u[:first], solver.origin, progress.source_pu, passive)
    progress.loss_kw = _loss_kw(solver, first, last)
    fine = _magnitudes(solver, solver.nodes, solver.voltage_pu)
    return _magnitudes(solver, solver.ports, solver.port_pu) and fine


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

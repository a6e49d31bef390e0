"""The compiled solver of both grid models.

Vectors run over the unknown voltages in their order of elimination, then the sources', then ground.
Indices are unsigned, which saves Numba a check for negative ones at every use.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from feeders.flow import factors, injection, jumps, movables, pairs, row_sums, tangent, trend
from feeders.flow.compiling import compiler
from feeders.flow.injection import across
from feeders.flow.pairs import add_product, dot, load, square, store
from feeders.model import Complexes, Floats, Integers

MODULES = (factors, injection, jumps, movables, pairs, row_sums, tangent, trend)
compiled, inlined = compiler(*MODULES), compiler(*MODULES, inline=True)

PROGRESS = np.dtype(
    [(name, float) for name in ("source_pu", "tolerance_pu", "contraction", "step_pu", "loss_kw")]
    + [(name, np.int64) for name in ("is_linear", "iterations", "slow_rounds", "unchecked")]
    + [(name, np.int64) for name in ("on_tangent", "has_curves", "held", "damped_solves")]
    + [("stride", float)]
)
MOST_ITERATIONS = 1000
_MOST_UNCHECKED = 16  # solves in a row that end after one round, and so show no contraction
TANGENT_ROUNDS = 8  # about what a new tangent costs; one is taken once as many have been wasted
# Ratios of one round's step to the last's:
FIRST_RATIO = 0.5  # that is assumed until one has been seen
_LEAST_RATIO = 0.1  # that is ever relied on
_LEAST_TANGENT_RATIO = 0.5  # since a tangent goes stale at once when a load passes a kink
_SLOW_RATIO, _STALE_RATIO = 0.2, 0.01  # that call for a tangent, and for a fresh one
_RISKY_RATIO = 0.8  # near voltage collapse, where no shortcut is taken
_STALLED_ROUNDS = 3  # without a smaller step, after which loads are watched for jumps
_WIDEST_JUMP_PU = 0.02  # a wider swing across a jump may be a stiff load's, so damping goes first
_LEAST_STRIDE = 1 / 128  # the share of its step that a damped round takes: 1/2, 1/8, and so on
_DAMPED_SOLVES = 100  # before whole steps are tried again
NO_PHASE_PU = 0.2
"""Below this no-load voltage a node is a neutral, with nothing to linearise about."""


class Moving(NamedTuple):
    """What a move of a tap or a capacitor changes. None touches a passive unknown."""

    positions: np.ndarray
    factors: Floats
    changes: np.ndarray
    """Of Y, between slots."""
    at_sources: np.ndarray
    """Those of them in a source's row."""
    entries: Integers
    """For each change, the entry of the factors that it belongs to, or −1."""
    home_admittance: Complexes
    """For each change, that entry's Y at home."""
    rows: Integers
    """Of the factors."""


class Sources(NamedTuple):
    """Each source's part in the solver's vectors of these names. Empty if all move together."""

    shares: Floats
    no_load: Complexes
    origin: Complexes
    source_row: Complexes


class Solver(NamedTuple):
    passive: row_sums.RowSums
    """It gives the first unknowns, at which nothing is injected, from the others."""
    active: factors.Factors
    moving: Moving
    no_load: Complexes
    """With everything that moves at home."""
    origin: Complexes
    """The voltages with no current at the ports. Like `no_load`, for a source at 1 pu."""
    source_slots: np.ndarray
    source_row: Complexes
    not_losses: np.ndarray
    sources: Sources

    ports: injection.Ports
    node_slots: np.ndarray
    node_gains: Floats

    u: Complexes
    current: Complexes
    change: Complexes
    sizes: Floats
    voltage_pu: Floats
    port_pu: Floats
    progress: np.ndarray
    tangent: tangent.Tangent
    trend: trend.Trend


@inlined
def phasor(solver: Solver, node: int) -> complex:
    return add_product(0j, solver.node_gains[node], load(solver.u, solver.node_slots[node]))


@compiled
def _scale(out: Complexes, factor: float, values: Complexes) -> None:
    for i in range(len(out)):
        store(out, i, add_product(0j, factor, load(values, i)))


@compiled
def _update(u: Complexes, origin: Complexes, source_pu: float, change: Complexes) -> float:
    """u ← origin + change. Returns the largest move, squared; NaN counts as the largest."""
    largest = np.int64(0)
    for i in range(len(u)):
        real = source_pu * origin[i].real + change[i].real
        imag = source_pu * origin[i].imag + change[i].imag
        move = square(complex(real - u[i].real, imag - u[i].imag))
        # Positive floats order as their bit patterns do, and integer comparisons vectorise.
        largest = max(largest, np.float64(abs(move)).view(np.int64))
        u[i] = complex(real, imag)
    return np.int64(largest).view(np.float64)


@compiled
def _damp(
    change: Complexes, stride: float, u: Complexes, origin: Complexes, source_pu: float
) -> None:
    for i in range(len(change)):
        change[i] = stride * change[i] + (1 - stride) * (u[i] - source_pu * origin[i])


@inlined
def _pass(solver: Solver, first: int, last: int) -> float:
    """One round of u ← origin + Z·current(u) on the active unknowns; returns the largest move."""
    u, change, current = solver.u[first:last], solver.change[first:last], solver.current[first:]
    progress = solver.progress[0]
    for i in range(len(current)):
        current[i] = 0
    injection.inject(solver.ports, solver.u, solver.current)
    if progress.on_tangent:
        tangent.add(solver.tangent.slopes, -1.0, u, current)
    for i in range(len(change)):
        change[i] = current[i]
    if progress.on_tangent:
        tangent.solve(solver.tangent.blocks, change)
    else:
        factors.solve(solver.active.entries, change)
    origin = solver.tangent.origin if progress.on_tangent else solver.origin[first:last]
    if progress.stride < 1:
        _damp(change, progress.stride, u, origin, progress.source_pu)
    return math.sqrt(_update(u, origin, progress.source_pu, change))


@compiled
def _is_close(progress: Any, step: float) -> bool:
    """Steps that shrink by a ratio r leave an error of step·r/(1 − r), which must be small."""
    ratio, tolerance = (
        min(1.5 * progress.contraction, (1 + progress.contraction) / 2),
        progress.tolerance_pu,
    )
    return step <= 1e-3 * tolerance or step * ratio <= tolerance * (1 - ratio)


@inlined
def _iterate(solver: Solver, first: int, last: int) -> bool:
    """One ratio of steps can be small by chance, so r is the largest seen lately, with a floor."""
    progress, previous = solver.progress[0], math.inf
    least = _LEAST_TANGENT_RATIO if progress.on_tangent else _LEAST_RATIO
    least = max(least, 1 - progress.stride)
    slow = _STALE_RATIO if progress.on_tangent else _SLOW_RATIO
    smallest, stalled, may_release = math.inf, 0, True
    for _ in range(max(MOST_ITERATIONS, int(30 / progress.stride))):
        if progress.held and may_release:
            progress.held = jumps.release(solver.ports, solver.u)
        step = _pass(solver, first, last)
        progress.iterations, progress.step_pu = progress.iterations + 1, step
        if not step < 1e3:
            return False
        # Steps that are tiny, or small and not shrinking, may be mere rounding.
        if 0.1 * progress.tolerance_pu < previous < math.inf:
            is_noise = previous <= step < progress.tolerance_pu
            ratio = 0.0 if is_noise else step / previous
            progress.contraction = max(ratio, 0.9 * progress.contraction, least)
            progress.slow_rounds += ratio > slow and not _is_close(progress, step)
            if progress.on_tangent and progress.contraction > _RISKY_RATIO:
                return False
        progress.unchecked = 0 if previous < math.inf else progress.unchecked + 1
        if _is_close(progress, step) and progress.unchecked <= _MOST_UNCHECKED:
            return True
        previous = step
        smallest, stalled = (step, 0) if step < 0.9 * smallest else (smallest, stalled + 1)
        if stalled >= _STALLED_ROUNDS and progress.has_curves:
            widest_pu = _WIDEST_JUMP_PU if progress.stride == 1 else math.inf
            is_first = stalled == _STALLED_ROUNDS
            if jumps.hold(solver.ports, solver.u, is_first, widest_pu, progress.stride):
                progress.held, progress.contraction = 1, max(FIRST_RATIO, least)
                previous, may_release = math.inf, False
    return False


@compiled
def _linear_magnitude(voltage: complex, w: complex) -> float:
    """The root of |w|² + 2·Re(w̄·(u − w)), or NaN where the model has left its range."""
    if square(w) < NO_PHASE_PU**2:
        return abs(voltage)
    squared = (w.conjugate() * (2 * voltage - w)).real
    return math.sqrt(squared) if 0 < squared < 1e4 else math.nan


@compiled
def magnitude(solver: Solver, voltage: complex, no_load: complex) -> float:
    """Of any linear measure of the voltages, given also its value at no load and 1 pu."""
    progress = solver.progress[0]
    if progress.is_linear:
        return _linear_magnitude(voltage, progress.source_pu * no_load)
    return math.sqrt(square(voltage))


@compiled
def _linear_magnitudes(solver: Solver) -> bool:
    """Returns whether all of them exist."""
    source_pu, total = solver.progress[0].source_pu, 0.0
    for k in range(len(solver.voltage_pu)):
        w = source_pu * solver.node_gains[k] * solver.no_load[solver.node_slots[k]]
        solver.voltage_pu[k] = _linear_magnitude(phasor(solver, k), w)
        total += solver.voltage_pu[k]
    for k in range(len(solver.port_pu)):
        w = source_pu * across(solver.ports.ends[k], solver.no_load)
        solver.port_pu[k] = _linear_magnitude(across(solver.ports.ends[k], solver.u), w)
        total += solver.port_pu[k]
    return total < math.inf


@inlined
def _ac_magnitudes(solver: Solver) -> None:
    u, sizes, voltage_pu, port_pu = solver.u, solver.sizes, solver.voltage_pu, solver.port_pu
    for i in range(len(u)):
        sizes[i] = math.sqrt(square(u[i]))
    for k in range(len(voltage_pu)):
        voltage_pu[k] = abs(solver.node_gains[k]) * sizes[solver.node_slots[k]]
    for k in range(len(port_pu)):
        voltage = across(solver.ports.ends[k], u)
        port_pu[k] = math.sqrt(square(voltage))


@inlined
def _loss_kw(solver: Solver, first: int, last: int) -> float:
    """Re(uᴴ·Y·u): what the sources and the injections together put into the network."""
    u, from_sources = solver.u, 0.0
    for k in range(len(solver.source_slots)):
        from_sources += (solver.source_row[k] * u[solver.source_slots[k]]).real
    total = dot(u[first:last].view(np.float64), solver.current[first:last].view(np.float64))
    for k in range(len(solver.not_losses)):
        entry = solver.not_losses[k]
        total -= (u[entry.row].conjugate() * entry.value * u[entry.column]).real
    changes, shares = solver.moving.at_sources, solver.moving.factors
    for k in range(len(changes)):
        change = changes[k]
        kva = u[change.row].conjugate() * change.value * u[change.column]
        total += (shares[change.f] * shares[change.g] - 1) * kva.real
    return total + solver.progress[0].source_pu * from_sources


@inlined
def _solve_ac(solver: Solver, first: int, last: int) -> bool:
    """Where the tangent fails, the plain iteration decides, and then ever more damped ones.

    Damping reaches a solution that whole steps overshoot, as at a load that is an impedance
    below the network's own. It cannot help constant powers, and never finds their low root.
    """
    progress, u = solver.progress[0], solver.u[first:last]
    least_pu = progress.tolerance_pu if progress.contraction < _RISKY_RATIO else math.inf
    trend.extrapolate(solver.trend, u.view(np.float64), least_pu)
    if progress.stride < 1:
        progress.damped_solves -= 1
        progress.stride = progress.stride if progress.damped_solves else 1.0
    while not _iterate(solver, first, last):
        if progress.on_tangent:
            progress.on_tangent = 0
        elif progress.has_curves and progress.stride > _LEAST_STRIDE:
            progress.stride = progress.stride / 4 if progress.stride < 1 else 0.5
            progress.damped_solves = _DAMPED_SOLVES
        else:
            return False
        progress.contraction = max(FIRST_RATIO, 1 - progress.stride)
        progress.held = 0
        jumps.release_all(solver.ports)
        _scale(u, progress.source_pu, solver.origin[first:last])
    if progress.on_tangent:  # the losses need the whole current
        tangent.add(solver.tangent.slopes, 1.0, u, solver.current[first:last])
    # Only at a solution: the slope of an impossible power would freeze the voltage at its port.
    is_worth_it = progress.slow_rounds >= TANGENT_ROUNDS and len(solver.tangent.blocks)
    if is_worth_it and progress.contraction < _RISKY_RATIO:
        origin = solver.origin[first:last]
        tangent.linearise(solver.tangent, solver.active, solver.ports, solver.u, origin)
        progress.on_tangent, progress.slow_rounds, progress.contraction = 1, 0, _LEAST_TANGENT_RATIO
        progress.stride = 1.0
    return True


@compiler(*MODULES, entry=True)
def solve(solver: Solver) -> bool:
    """Solve for `power_kva`, from the last solution."""
    progress, u, first = solver.progress[0], solver.u, len(solver.passive.heads)
    last = first + len(solver.active.diagonal)
    fixed = first if progress.is_linear else last
    _scale(u[fixed:], progress.source_pu, solver.no_load[fixed:])
    if progress.is_linear:
        _pass(solver, first, last)
    elif not _solve_ac(solver, first, last):
        return False
    row_sums.evaluate(solver.passive, progress.source_pu, u, u)
    progress.loss_kw = _loss_kw(solver, first, last)
    if progress.is_linear:
        return _linear_magnitudes(solver)
    _ac_magnitudes(solver)
    return True


@compiler(*MODULES, entry=True)
def follow_moves(solver: Solver) -> None:
    """Some positions have changed. Only the rows that they reach are factored again.

    All is worked out from home, so that no rounding gathers over the moves of a long run.
    """
    moving, active, progress = solver.moving, solver.active, solver.progress[0]
    first, shares, entries = len(solver.passive.heads), moving.factors, moving.entries
    last = first + len(active.diagonal)
    movables.find_factors(moving.positions, shares)
    for k in range(len(entries)):
        if entries[k] >= 0:
            active.admittance[entries[k]] = moving.home_admittance[k]
    for k in range(len(entries)):
        if entries[k] >= 0:
            change = moving.changes[k]
            share = shares[change.f] * shares[change.g] - 1
            active.admittance[entries[k]] += share * change.value
    for k in range(len(moving.rows)):
        factors.factor_row(active, moving.rows[k])

    shift, origin, home = solver.change[first:], solver.origin[first:last], solver.no_load[first:]
    for i in range(len(shift)):
        shift[i] = 0
    movables.add(moving.changes, shares, -1.0, solver.no_load, solver.change)
    factors.solve(active.entries, shift[: len(origin)])
    for i in range(len(origin)):
        origin[i] = home[i] + shift[i]
    if progress.on_tangent:
        for k in range(len(moving.rows)):
            tangent.factor_row(solver.tangent, active, moving.rows[k])
        tangent.find_origin(solver.tangent, origin)
    # What the last steps showed of the iteration need not hold after a jump.
    progress.contraction = max(progress.contraction, FIRST_RATIO)
    progress.unchecked = _MOST_UNCHECKED
    trend.forget(solver.trend, solver.u[first:last].view(np.float64))


@compiler(*MODULES, entry=True)
def follow_sources(solver: Solver) -> None:
    """The sources' shares have changed. The network is linear, so their parts add up."""
    parts = solver.sources
    for i in range(len(solver.no_load)):
        solver.no_load[i] = row_sums.blended(parts.no_load, i, parts.shares)
        solver.origin[i] = row_sums.blended(parts.origin, i, parts.shares)
    for i in range(len(solver.source_row)):
        solver.source_row[i] = row_sums.blended(parts.source_row, i, parts.shares)
    row_sums.follow_sources(solver.passive, parts.shares)
    if not solver.progress[0].is_linear:
        follow_moves(solver)

"""One solve of the grid process, from the profiles to the trace. Both engines call this."""

import math
from typing import NamedTuple

import numpy as np

from agents import terminal as columns
from agents.output import deliver
from agents.parts.sensor import COUNT, Past
from agents.terminal import VOLTAGE
from agents.ticks import TICKS_PER_SECOND
from cosim.engine import (
    batteries,
    compiled_laws,
    delayed_voltages,
    export_limits,
    meters,
    prefetch,
    pv_and_storage,
    sensing,
)
from cosim.profiles import sampling
from cosim.recording.folders import trace
from cosim.recording.metering import customer_meters, flows, history, voltages
from feeders.flow import injection, kernels
from feeders.flow.compiling import compiler
from feeders.model import Complexes, Floats, Integers

_CALLED = (
    kernels,
    batteries,
    meters,
    delayed_voltages,
    export_limits,
    prefetch,
    pv_and_storage,
    sampling,
    sensing,
    flows,
    *flows.MODULES,
    history,
    voltages,
    *voltages.MODULES,
    trace,
)
MODULES = (*_CALLED, *compiled_laws.MODULES, *kernels.MODULES)
compiled = compiler(*MODULES)

# What a solve can ask Python to attend to.
NO_SOLUTION, BAD_OUTPUT, TRACE_FULL, RING_FULL, REVIEW = (1 << k for k in range(5))

NO_ROWS = 2**62
"""As `row_ticks`, it keeps no trace."""
PACE = np.dtype(
    [(name, np.int64) for name in ("row_ticks", "source_channel", "loads_move", "review_at")]
    + [(name, np.int64) for name in ("is_solved", "is_counted", "culprit", "held_at", "period")]
    + [("is_guess", np.int64), ("source_pu", float), ("drive", float)]
)
"""Unless `held_at` is 0, the profiles and the batteries' charge stay as they are at that tick.
No limit is judged on a solution that `is_guess`: one where the search for rest has given up."""


class Core(NamedTuple):
    """Every array that a solve touches."""

    pace: np.ndarray
    solver: kernels.Solver
    fleet: np.ndarray
    terminals: Floats
    sensing: sensing.Sensing
    yielding: Integers
    """The inverters whose output follows their voltage outside some range."""
    p_kw: Floats
    q_kvar: Floats
    bank: sampling.Bank
    resources: pv_and_storage.Resources
    source_channels: Integers
    """Empty unless the sources move apart."""
    sun_channels: Integers
    export_channels: Integers
    """Empty unless some inverter reads its customer's meter."""
    load_channels: Integers
    load_kva: Complexes
    past: Past
    meters: meters.Meters
    tally: voltages.Tally
    flows: flows.Flows
    history: history.History
    rows: trace.Rows
    batteries: np.ndarray


@compiled
def _inject(core: Core, tick: int) -> int:
    """Put each inverter's output into the solver. Returns −1, or one whose is not a number."""
    levels, power_kva, pace = core.bank.levels, core.solver.ports.power_kva, core.pace[0]
    is_same = True
    for i in range(len(core.fleet)):
        inverter, terminal, sun = core.fleet[i], core.terminals[i], levels[core.sun_channels[i]]
        prefetch.for_solve(inverter)
        if not math.isfinite(terminal[columns.TARGET_KVAR] + terminal[columns.CAP_KW]):
            return i
        p_kw, q_kvar = deliver(inverter, terminal, sun, tick)
        is_same = is_same and complex(p_kw, q_kvar) == power_kva[i]
        core.p_kw[i], core.q_kvar[i], power_kva[i] = p_kw, q_kvar, complex(p_kw, q_kvar)
    pace.is_solved &= is_same
    return -1


@compiled
def _follow_profiles(core: Core) -> None:
    pace, levels, progress = core.pace[0], core.bank.levels, core.solver.progress[0]
    source_pu = pace.source_pu * levels[pace.source_channel]
    pace.is_solved &= source_pu == progress.source_pu
    progress.source_pu = source_pu
    shares, has_moved = core.solver.sources.shares, False
    for k in range(len(core.source_channels)):
        has_moved |= shares[k] != levels[core.source_channels[k]]
        shares[k] = levels[core.source_channels[k]]
    if has_moved:
        kernels.follow_sources(core.solver)
        pace.is_solved = 0
    if pace.loads_move:
        loads, channels = core.solver.ports.power_kva[len(core.fleet) :], core.load_channels
        for k in range(len(loads)):
            nominal = core.load_kva[k]
            power = complex(
                nominal.real * levels[channels[k, 0]], nominal.imag * levels[channels[k, 1]]
            )
            pace.is_solved &= power == loads[k]
            loads[k] = power


@compiled
def _note_real_outputs(core: Core) -> None:
    solver = core.solver
    for k in range(len(core.yielding)):
        i = core.yielding[k]
        if not solver.ports.windows[i, 0] < solver.port_pu[i] ** 2 <= solver.ports.windows[i, 1]:
            kva = injection.delivered(solver.ports, i, solver.u)
            core.p_kw[i], core.q_kvar[i] = kva.real, kva.imag


@compiled
def _remember_voltages(ring: Past, terminals: Floats, tick: int) -> None:
    row = ring.counts[COUNT] % len(ring.ticks)
    for i in range(len(terminals)):
        ring.voltage_pu[row, i] = terminals[i, VOLTAGE]
    for i in range(ring.voltage_pu.shape[1] - len(terminals)):
        ring.voltage_pu[row, len(terminals) + i] = terminals[i, columns.ROOM_KW]
    ring.ticks[row] = tick
    ring.counts[COUNT] += 1


@compiler(*MODULES, entry=True)
def try_solve(core: Core, tick: int) -> int:
    """A trial, which is there to be read. Returns 0, or what needs attention."""
    pace, solver = core.pace[0], core.solver
    voltages.advance(core.tally, tick)
    profile_tick = pace.held_at or tick
    pace.drive = sampling.sample(core.bank, profile_tick / TICKS_PER_SECOND)
    if len(core.resources.links):
        pace.drive += pv_and_storage.advance(
            core.resources, core.bank.levels, core.terminals, profile_tick
        )
    if len(core.batteries):
        batteries.offer_all(core.batteries, core.terminals, profile_tick, pace.period)
    _follow_profiles(core)
    pace.culprit = _inject(core, tick)
    if pace.culprit >= 0:
        return BAD_OUTPUT
    if not pace.is_solved:
        if not kernels.solve(solver):
            return NO_SOLUTION
        if len(core.meters.meters):
            meters.read_meters(core.meters, solver)
        if len(core.resources.stores):
            pv_and_storage.meter_stores(core.resources, solver)
        sensing.publish(core.sensing, solver, core.terminals)
        pace.is_solved, pace.is_counted = 1, 0
    if len(core.yielding):
        _note_real_outputs(core)
    if len(core.export_channels):
        customers, outputs = core.tally.meters, (core.p_kw, core.q_kvar)
        customer_meters.read_loads(customers, solver)
        export_limits.publish(
            customers, core.fleet, core.terminals, outputs, core.bank.levels, core.export_channels
        )
    return 0


@compiler(*MODULES, entry=True)
def keep(core: Core, tick: int, periodic: bool) -> int:
    """Record the last trial as the solution that stands. Returns 0, or what needs attention."""
    pace, solver, rows, time_s = core.pace[0], core.solver, core.rows, tick / TICKS_PER_SECOND
    drive, is_new, pace.is_counted = pace.drive, not pace.is_counted, 1
    if len(core.batteries) and not pace.held_at:
        drive += batteries.take_in(core.batteries, core.p_kw, rows.present, tick, pace.period)
    _remember_voltages(core.past, core.terminals, tick)
    if is_new:
        voltages.take_in(core.tally, solver, tick, pace.is_guess)
        if not len(core.export_channels):
            customer_meters.read_loads(core.tally.meters, solver)
    core.tally.totals[0].solves += 1
    outputs = core.p_kw, core.q_kvar
    voltages.take_in_inverters(core.tally, solver, core.fleet, core.terminals, outputs)
    flows.take_in(core.flows, solver, tick, is_new, pace.is_guess)
    history.remember(core.history, tick, solver.voltage_pu, core.q_kvar, drive)
    totals = core.tally.totals[0]
    rows.envelope[0], rows.envelope[1] = (
        min(rows.envelope[0], totals.low),
        max(rows.envelope[1], totals.high),
    )
    needs = RING_FULL if delayed_voltages.is_full(core.past, tick) else 0
    if periodic and not tick % pace.row_ticks:
        needs |= TRACE_FULL * trace.append_row(
            rows, time_s, solver.voltage_pu, core.q_kvar, core.p_kw, core.flows
        )
    return needs | REVIEW * (core.history.counts[0].solves == pace.review_at)

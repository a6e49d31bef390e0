"""Inverters that trip, return, and trip again because of their own output.

A trip that removes its own cause lets the inverter return, and so leads to the next trip. One that
a swell or a sag from outside has caused does not. So the test is how far the voltage jumps towards
the return range at the moments when inverters trip or devices move.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents import terminal as columns
from agents.ticks import to_ticks
from cosim.recording.metering.tallies import Tallies, most, state, sums
from cosim.scenario.setup.fleet import Unit
from feeders.flow.compiling import compiler
from feeders.model import Floats, Integers

compiled = compiler(columns)

FEWEST_CYCLES = 2
_CURE = 0.5  # of the way to the return range
_LEAST_EXCESS_PU = 0.004
_SLOWEST_CAUSE_S = 600  # a ten-minute mean, or a regulator's run of taps

RECORDS = Tallies(
    state(np.int64, "is_off", start=1),
    state(np.int64, "patience", "tripped_at", "chain", "chain_from", "first_tick", "last_tick"),
    state(float, "low_pu", "high_pu", "return_low_pu", "return_high_pu", "excess_pu", "relief_pu"),
    sums(np.int64, "trips", "cycles", "cycle_ticks"),
    most(float, "swing_pu", start=0),
)
"""`excess_pu` is how far above (or, if negative, below) the return range it tripped. A *chain* is
a run of trips of which each led to the next; `cycles` counts those in long enough chains."""


def watch(records: np.ndarray, units: Sequence[Unit], period: int) -> None:
    """From now on, the inverters have these settings."""
    ranges = np.array([unit.settings.return_range or (0, 0) for unit in units]).reshape(-1, 2)
    records["return_low_pu"], records["return_high_pu"] = ranges.T
    records["patience"] = [_patience(unit, period) for unit in units]


def _patience(unit: Unit, period: int) -> int:
    """The longest time between two trips of one cycle."""
    wait = to_ticks((unit.settings.return_delay or 0) + (unit.settings.return_ramp or 0))
    return 3 * (wait + max(period, unit.hardware.clock.period)) + to_ticks(_SLOWEST_CAUSE_S)


def may_repeat(records: np.ndarray, tick: int) -> Integers:
    """Those whose last trip may yet prove to be the start of a cycle, if none has been seen."""
    excess_pu = records["excess_pu"]
    was_cured = (excess_pu != 0) & (records["relief_pu"] * excess_pu >= _CURE * excess_pu**2)
    is_recent = tick - records["tripped_at"] <= records["patience"]
    return np.flatnonzero(was_cured & is_recent & ~records["cycles"].any())


@compiled
def _note_trip(record: Any, tick: int) -> None:
    gap = tick - record.tripped_at
    was_cured = record.excess_pu != 0 and record.relief_pu / record.excess_pu >= _CURE
    if was_cured and gap <= record.patience:
        record.chain += 1
    else:
        record.chain, record.chain_from = 0, tick
    if record.chain >= FEWEST_CYCLES:
        is_new = record.chain == FEWEST_CYCLES
        record.first_tick = record.first_tick if record.cycles else record.chain_from
        record.cycles += FEWEST_CYCLES if is_new else 1
        record.cycle_ticks += tick - record.chain_from if is_new else gap
        record.last_tick, record.swing_pu = tick, max(record.swing_pu, abs(record.relief_pu))
    above, below = record.high_pu - record.return_high_pu, record.return_low_pu - record.low_pu
    record.excess_pu = math.copysign(max(above, below, _LEAST_EXCESS_PU), above - below)
    record.tripped_at, record.relief_pu = tick, 0.0


@compiled
def take_in(
    records: np.ndarray,
    fleet: np.ndarray,
    terminals: Floats,
    source_gain: float,
    has_moved: bool,
    tick: int,
) -> None:
    """`source_gain` is the source's voltage over that of the solve before."""
    has_jumped = has_moved
    for i in range(len(records)):
        is_off = terminals[i, columns.ONLINE] == 0
        if is_off and not records[i].is_off and fleet[i].running:
            _note_trip(records[i], tick)
            has_jumped = True
        records[i].is_off = is_off
    for i in range(len(records)):
        record, low, high = records[i], terminals[i, columns.LOWEST], terminals[i, columns.HIGHEST]
        if has_jumped and record.is_off and high and record.high_pu:
            if record.excess_pu > 0:
                record.relief_pu += source_gain * record.high_pu - high
            else:
                record.relief_pu += source_gain * record.low_pu - low
        record.low_pu, record.high_pu = low, high

"""Move taps and capacitors without leaving the compiled loop. Python reads the log later."""

from typing import Any, NamedTuple

import numpy as np

from cosim.engine import grid
from cosim.recording.verdict.device_hunting import Moves
from cosim.scenario.setup.resolved import Setup
from feeders.flow import kernels
from feeders.flow.compiling import compiler
from feeders.model import Floats, Integers

compiled = compiler(*grid.MODULES, grid)

_REACH = np.dtype([(name, np.int64) for name in ("first", "last")] + [("range", float, 2)])
"""A regulator's movable and its range of taps; or a bank's steps, and NaN."""
_MADE = np.dtype([("tick", np.int64), ("node", np.int64), ("jump_pu", float), ("source_pu", float)])
_MOST_LOGGED, _VALUES_IN_THE_LOG = 256, 200_000


class Movers(NamedTuple):
    reaches: np.ndarray
    """One for each device, or none at all if Python makes the moves."""
    bank_steps: Integers
    """The movables of each, from the first up to the second."""
    voltage_pu: Floats
    filled: Integers
    """The rows in the log, which is all that follows."""
    made: np.ndarray
    steps: Integers
    before: Floats
    after: Floats
    levels: Floats


def new_movers(setup: Setup, core: grid.Core, is_wanted: bool) -> Movers:
    reaches, steps, place = list[Any](), list[tuple[int, int]](), 0
    for device in setup.devices if is_wanted else ():
        if device.regulator is not None:
            reaches.append((place, place + 1, setup.feeder.regulators[device.regulator].tap_range))
            place += 1
        else:
            reaches.append((len(steps), len(steps) + len(device.steps), (np.nan, np.nan)))
            for parts in device.steps:
                steps.append((place, place := place + len(parts)))
    readings, levels = core.meters.readings, core.bank.levels
    rows = min(_VALUES_IN_THE_LOG // (3 * readings.size + len(levels)) + 1, _MOST_LOGGED)
    return Movers(
        np.array(reaches, _REACH),
        np.array(steps, dtype=np.int64).reshape(-1, 2),
        np.zeros(len(setup.feeder.nodes) if reaches else 0),
        np.zeros(1, np.int64),
        np.zeros(rows, _MADE),
        np.zeros((rows, len(readings)), np.int64),
        np.zeros((rows, *readings.shape)),
        np.zeros((rows, *readings.shape)),
        np.zeros((rows, len(levels))),
    )


def take_log(movers: Movers) -> list[Moves]:
    """The `node` is −1 where no solution followed."""
    count, movers.filled[0] = int(movers.filled[0]), 0
    if not count:
        return []
    before, after, levels = (x[:count].copy() for x in (movers.before, movers.after, movers.levels))
    steps = [{k: n for k, n in enumerate(row) if n} for row in movers.steps[:count].tolist()]
    return [
        Moves(tick, steps[k], before[k], after[k], jump_pu, node, levels[k], source_pu)
        for k, (tick, node, jump_pu, source_pu) in enumerate(movers.made[:count].tolist())
    ]


@compiled
def is_full(movers: Movers) -> bool:
    return bool(movers.filled[0] == len(movers.made))


@compiled
def _move_tap(reach: Any, device: Any, positions: np.ndarray, steps: int) -> None:
    low, high, tap = reach.range[0], reach.range[1], positions[reach.first]
    device.tap = tap.now = min(max(tap.now + steps, low), high)
    device.can_raise, device.can_lower = tap.now < high, tap.now > low


@compiled
def _switch_step(spans: Integers, device: Any, positions: np.ndarray, goes_on: bool) -> None:
    """The first step that is off goes on, or the last that is on goes off."""
    for n in range(len(spans)):
        k = n if goes_on else len(spans) - 1 - n
        if (positions[spans[k, 0]].now != 0) != goes_on:
            for part in range(spans[k, 0], spans[k, 1]):
                positions[part].now = goes_on
            device.tap += 1 if goes_on else -1
            break
    device.can_raise, device.can_lower = device.tap < len(spans), device.tap > 0


@compiled
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@compiled
def move(core: grid.Core, movers: Movers, devices: np.ndarray, steps: Integers, tick: int) -> bool:
    """Returns whether anything has changed. With `measure`, this is `_move_and_measure`."""
    solver, readings, row, has_changed = core.solver, core.meters.readings, movers.filled[0], False
    for k in range(len(devices)):
        reach, device, tap = movers.reaches[k], devices[k], devices[k].tap
        if steps[k] and np.isnan(reach.range[0]):
            spans = movers.bank_steps[reach.first : reach.last]
            _switch_step(spans, device, solver.moving.positions, steps[k] > 0)
        elif steps[k]:
            _move_tap(reach, device, solver.moving.positions, steps[k])
        movers.steps[row, k], has_changed = steps[k], has_changed or device.tap != tap
        _copy(readings[k], movers.before[row, k])
    made = movers.made[row]
    made.tick, made.node, made.jump_pu = tick, -1, -1.0
    made.source_pu, movers.filled[0] = solver.progress[0].source_pu, row + 1
    if not has_changed:
        return False
    _copy(core.bank.levels, movers.levels[row])
    _copy(solver.voltage_pu, movers.voltage_pu)
    kernels.follow_moves(solver)
    core.pace[0].is_solved = 0
    return True


@compiled
def measure(core: grid.Core, movers: Movers) -> None:
    """Once the last move has been solved for."""
    solver, readings, row = core.solver, core.meters.readings, movers.filled[0] - 1
    made = movers.made[row]
    for k in range(len(readings)):
        _copy(readings[k], movers.after[row, k])
    for i in range(len(movers.voltage_pu)):
        jump_pu = abs(solver.voltage_pu[i] - movers.voltage_pu[i])
        if jump_pu > made.jump_pu:
            made.jump_pu, made.node = jump_pu, i
    core.tally.totals[0].has_moved = 1

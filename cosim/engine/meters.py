"""What the controls of regulators and capacitors read from a solution."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from agents.equipment.device_control import KVAR, KW, LOCAL_VOLTS, MAIN, REVERSE_VOLTS
from cosim.scenario.setup.regulators_and_capacitors import Device
from feeders.flow import kernels, movables
from feeders.flow.compiling import compiler
from feeders.flow.factors import as_entries
from feeders.flow.meters import Reading, currents_into, moves_into
from feeders.flow.models import GridModel
from feeders.flow.network import Circuit
from feeders.flow.pairs import square
from feeders.model import Complexes, Floats

compiled = compiler(kernels, *kernels.MODULES)

_VOLTAGE, _COMPENSATED, _KVAR, _CURRENT = range(4)
_QUANTITIES = {"compensated": _COMPENSATED, "kvar": _KVAR, "current": _CURRENT}
MEAN, MOST, LEAST = -1, -2, -3
# A meter's rows, from each of these on: sensed volts, local volts, amperes, and kV for the power.
_STARTS = ("voltages", "local", "currents", "kilovolts")
_METER = np.dtype(
    [(name, np.int64) for name in ("quantity", *_STARTS, "voltage_phase", "current_phase")]
    + [("drop", complex), ("per_ampere", float)]
    + [("reverse_drop", complex), ("reverse_per_ampere", float)]
)


class Meters(NamedTuple):
    meters: np.ndarray
    entries: np.ndarray
    by_moves: np.ndarray
    no_load: Complexes
    measured: Complexes
    sizes: Floats
    readings: Floats
    """For each device, the columns that `agents.equipment.device_control` names."""


def wire_meters(
    devices: Sequence[Device], circuit: Circuit, model: GridModel, readings: Floats
) -> Meters:
    rows: list[Reading] = []
    meters, moved = [], [movables.NO_CHANGES]
    in_elements = model.movables.in_elements(circuit, model.network)
    for meter in (device.meter for device in devices):
        every = currents_into(circuit, model.network, *meter.branch) if meter.branch else []
        starts = []
        for part in (meter.voltages, meter.local, [every[k] for k in meter.conductors]):
            starts.append(len(rows))
            rows += part
        for row, k in enumerate(meter.conductors, starts[-1]):
            assert meter.branch
            moved.append(moves_into(circuit, in_elements, *meter.branch, k))
            moved[-1]["row"] = row
        phases = (selector(meter.voltage_phase), selector(meter.current_phase))
        drops = (*meter.per_ampere, *meter.reverse_per_ampere)
        meters.append((_QUANTITIES.get(meter.quantity, 0), *starts, len(rows), *phases, *drops))
        rows += meter.kilovolts
    weights = np.concatenate([np.zeros(0, dtype=complex), *(row.weights for row in rows)])
    nodes = np.array([node for row in rows for node in row.nodes], dtype=np.int64)
    ends = np.cumsum([0, *(len(row.nodes) for row in rows)])
    matrix = sparse.csr_array((weights, nodes, ends), (len(rows), len(circuit.feeder.nodes)))
    matrix = sparse.coo_array(matrix @ model.expand)
    entries, solver = as_entries(matrix.row, matrix.col, matrix.data), model.solver
    by_moves = movables.reading_slots(np.concatenate(moved), solver.node_slots, solver.node_gains)
    no_load = np.array(matrix.tocsr() @ solver.no_load, dtype=complex)
    work = no_load * 0, np.zeros(len(rows))
    return Meters(np.array(meters, _METER), entries, by_moves, no_load, *work, readings)


def selector(phase: str) -> int:
    return int(phase) - 1 if phase.isdigit() else {"avg": MEAN, "max": MOST, "min": LEAST}[phase]


@compiled
def _size(phasor: complex) -> float:
    """Several times as quick as `abs`, which guards against overflow."""
    return math.sqrt(square(phasor))


@compiled
def chosen(sizes: Floats, first: int, last: int, choice: int) -> tuple[float, int]:
    """The value that a control takes from these rows, and which of them it is."""
    row, total = first + max(choice, 0), 0.0
    for k in range(first, last):
        total += sizes[k]
        if (choice == MOST and sizes[k] > sizes[row]) or (
            choice == LEAST and sizes[k] < sizes[row]
        ):
            row = k
    return total / (last - first) if choice == MEAN else sizes[row], row - first


@compiled
def _compensated(phasor: complex, amperes: complex, drop: complex, per_ampere: float) -> float:
    """The current is into the winding, so adding its drop subtracts that of the load's."""
    if per_ampere:
        return abs(_size(phasor) - per_ampere * _size(amperes))
    return _size(phasor + drop * amperes)


@compiled
def _read(meter: Any, measured: Complexes, sizes: Floats, reading: Floats) -> None:
    volts, k = chosen(sizes, meter.voltages, meter.local, meter.voltage_phase)
    reading[LOCAL_VOLTS] = chosen(sizes, meter.local, meter.currents, meter.voltage_phase)[0]
    kva = 0j
    for i in range(meter.kilovolts - meter.currents):
        kva += measured[meter.kilovolts + i] * measured[meter.currents + i].conjugate()
    reading[KW], reading[KVAR] = kva.real, kva.imag
    reading[MAIN] = reading[REVERSE_VOLTS] = volts
    if meter.quantity == _COMPENSATED and volts:
        phasor, amperes = measured[meter.voltages + k], measured[meter.currents + k]
        phasor *= volts / _size(phasor)
        reading[MAIN] = _compensated(phasor, amperes, meter.drop, meter.per_ampere)
        reading[REVERSE_VOLTS] = _compensated(
            phasor, amperes, meter.reverse_drop, meter.reverse_per_ampere
        )
    elif meter.quantity == _CURRENT:
        size = chosen(sizes, meter.currents, meter.kilovolts, meter.current_phase)[0]
        reading[MAIN] = size * meter.per_ampere
    elif meter.quantity == _KVAR:
        reading[MAIN] = kva.imag


@compiled
def read_meters(meters: Meters, solver: kernels.Solver) -> None:
    measured, sizes = meters.measured, meters.sizes
    for k in range(len(measured)):
        measured[k] = 0
    for k in range(len(meters.entries)):
        entry = meters.entries[k]
        measured[entry.row] += entry.value * solver.u[entry.column]
    if len(solver.sources.shares) and solver.progress[0].is_linear:
        for k in range(len(measured)):
            meters.no_load[k] = 0
        for k in range(len(meters.entries)):
            entry = meters.entries[k]
            meters.no_load[entry.row] += entry.value * solver.no_load[entry.column]
    movables.add(meters.by_moves, solver.moving.factors, 1.0, solver.u, measured)
    for d in range(len(meters.meters)):
        meter = meters.meters[d]
        for k in range(meter.voltages, meter.kilovolts):
            sizes[k] = _size(measured[k])
        for k in range(meter.voltages, meter.currents if solver.progress[0].is_linear else 0):
            # The linear model's own magnitude is one of per-unit voltages.
            unit = _size(meters.no_load[k]) or 1.0
            own = kernels.magnitude(
                solver, measured[k] * (1 / unit), meters.no_load[k] * (1 / unit)
            )
            sizes[k] = unit * own
        _read(meter, measured, sizes, meters.readings[d])

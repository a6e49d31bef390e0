"""What the controls of regulators and capacitors read from a solution."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosim.study.devices import Device
from feeders.flow import kernels
from feeders.flow.compiling import compiler
from feeders.flow.meters import Reading, currents_into
from feeders.flow.models import GridModel
from feeders.flow.network import Circuit
from feeders.model import Complexes, Floats

compiled = compiler(kernels, *kernels.MODULES)

_COMPENSATED, _VOLTAGE, _KVAR, _CURRENT, _TIME = range(5)
_QUANTITIES = ("compensated", "voltage", "kvar", "current", "time")
_MEAN, _MOST, _LEAST = -1, -2, -3
_METER = np.dtype(
    [(name, np.int64) for name in ("quantity", "first", "phases", "voltage_phase", "current_phase")]
    + [("volts_per_pu", float), ("local_volts_per_pu", float), ("per_ampere", complex)]
)
_ROWS = 3  # for each phase: the sensed voltage, the local voltage, and the current


class Meters(NamedTuple):
    meters: np.ndarray
    entries: np.ndarray
    no_load: Complexes
    measured: Complexes
    sizes: Floats
    readings: Floats
    """For each device: its main reading, and its local volts."""


def wire_meters(
    devices: Sequence[Device], circuit: Circuit, model: GridModel, readings: Floats
) -> Meters:
    rows: list[Reading] = []
    meters = []
    for meter in (device.meter for device in devices):
        currents = [Reading([], np.zeros(0, dtype=complex))] * len(meter.voltages)
        if meter.branch:
            every = currents_into(circuit, model.network, *meter.branch)
            currents = [every[k] for k in meter.conductors]
        phases = (_selector(meter.voltage_phase), _selector(meter.current_phase))
        scales = (meter.volts_per_pu, meter.local_volts_per_pu, meter.per_ampere)
        meters.append(
            (_QUANTITIES.index(meter.quantity), len(rows), len(currents), *phases, *scales)
        )
        rows += [
            row
            for three in zip(meter.voltages, meter.local, currents, strict=True)
            for row in three
        ]
    weights = np.concatenate([np.zeros(0, dtype=complex), *(row.weights for row in rows)])
    nodes = np.array([node for row in rows for node in row.nodes], dtype=np.int64)
    starts = np.cumsum([0, *(len(row.nodes) for row in rows)])
    matrix = sparse.csr_array((weights, nodes, starts), (len(rows), len(circuit.feeder.nodes)))
    matrix = sparse.coo_array(matrix @ model.expand)
    entries = np.empty(matrix.nnz, kernels.ENTRY)
    entries["row"], entries["column"], entries["value"] = matrix.row, matrix.col, matrix.data
    no_load = np.array(matrix.tocsr() @ model.solver.no_load, dtype=complex)
    return Meters(
        np.array(meters, _METER), entries, no_load, no_load * 0, np.zeros(len(rows)), readings
    )


def _selector(phase: str) -> int:
    return int(phase) - 1 if phase.isdigit() else {"avg": _MEAN, "max": _MOST, "min": _LEAST}[phase]


@compiled
def _chosen(sizes: Floats, first: int, phases: int, selector: int) -> tuple[float, int]:
    """The value that a control takes from its phases, and the row that it is in."""
    row, total = first + _ROWS * max(selector, 0), 0.0
    for k in range(first, first + _ROWS * phases, _ROWS):
        total += sizes[k]
        if (selector == _MOST and sizes[k] > sizes[row]) or (
            selector == _LEAST and sizes[k] < sizes[row]
        ):
            row = k
    return total / phases if selector == _MEAN else sizes[row], row


@compiled
def _reading(meter: Any, measured: Complexes, sizes: Floats) -> float:
    size, row = _chosen(sizes, meter.first, meter.phases, meter.voltage_phase)
    if meter.quantity == _COMPENSATED and size:
        # The current is into the winding, so adding its drop subtracts that of the load's.
        phasor = measured[row] * (size * meter.volts_per_pu / abs(measured[row]))
        return abs(phasor + meter.per_ampere * measured[row + 2])
    if meter.quantity == _CURRENT:
        return (
            _chosen(sizes, meter.first + 2, meter.phases, meter.current_phase)[0]
            * meter.per_ampere.real
        )
    if meter.quantity == _KVAR:
        kvar = 0.0
        for k in range(meter.first, meter.first + _ROWS * meter.phases, _ROWS):
            kvar += (measured[k] * measured[k + 2].conjugate()).imag * meter.per_ampere.real
        return kvar
    return size * meter.volts_per_pu


@compiled
def read_meters(meters: Meters, solver: kernels.Solver) -> None:
    measured, sizes = meters.measured, meters.sizes
    for k in range(len(measured)):
        measured[k] = 0
    for k in range(len(meters.entries)):
        entry = meters.entries[k]
        measured[entry.row] += entry.value * solver.u[entry.column]
    for k in range(len(measured)):
        sizes[k] = kernels.magnitude(
            solver, measured[k], meters.no_load[k] if k % _ROWS < 2 else 0j
        )
    for d in range(len(meters.meters)):
        meter = meters.meters[d]
        local, _ = _chosen(sizes, meter.first + 1, meter.phases, meter.voltage_phase)
        meters.readings[d, 0] = _reading(meter, measured, sizes)
        meters.readings[d, 1] = local * meter.local_volts_per_pu

"""Hand each inverter the voltage that it acts on."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents import terminal as columns
from agents.terminal import HIGHEST, LOWEST, VOLTAGE
from cosim.engine import meters
from cosim.scenario.setup.sensed_voltages import OWN, Gang
from feeders.flow import kernels
from feeders.flow.compiling import compiler
from feeders.model import Feeder, Floats

compiled = compiler(columns, meters, kernels, *kernels.MODULES)

_GANG = np.dtype(
    [(key, np.int64) for key in ("first", "last", "probes", "probes_end", "choice", "reads_own")]
)
_PROBE = np.dtype([("a", np.int64), ("b", np.int64), ("gain", float)])


class Sensing(NamedTuple):
    gangs: np.ndarray
    probes: np.ndarray
    """Each reads node `a`, less node `b` unless that is −1."""
    sizes: Floats


def new_sensing(gangs: Sequence[Gang], feeder: Feeder) -> Sensing:
    rows, probes = [], list[tuple[int, int, float]]()
    for members, phase, own in gangs:
        span = (len(probes), len(probes) + len(own))
        choice = meters.selector("avg" if phase == OWN else phase)
        rows.append((members.start, members.stop, *span, choice, phase == OWN))
        for (bus, a, b), gain in own:
            probes.append((feeder.index[bus, a], feeder.index[bus, b] if b else -1, gain))
    return Sensing(np.array(rows, _GANG), np.array(probes, _PROBE), np.zeros(len(probes)))


@compiled
def _no_load(solver: kernels.Solver, node: int) -> complex:
    return solver.node_gains[node] * solver.no_load[solver.node_slots[node]]


@compiled
def publish(sensing: Sensing, solver: kernels.Solver, terminals: Floats) -> None:
    port_pu = solver.port_pu
    for i in range(len(port_pu)):
        terminals[i, VOLTAGE] = terminals[i, LOWEST] = terminals[i, HIGHEST] = port_pu[i]
    for k in range(len(sensing.probes)):
        probe = sensing.probes[k]
        voltage, no_load = kernels.phasor(solver, probe.a), _no_load(solver, probe.a)
        if probe.b >= 0:
            voltage -= kernels.phasor(solver, probe.b)
            no_load -= _no_load(solver, probe.b)
        sensing.sizes[k] = probe.gain * kernels.magnitude(solver, voltage, no_load)
    for k in range(len(sensing.gangs)):
        gang, low, high = sensing.gangs[k], math.inf, 0.0
        for i in range(gang.first, gang.last):
            low, high = min(low, port_pu[i]), max(high, port_pu[i])
        if gang.probes < gang.probes_end:
            sensed = meters.chosen(sensing.sizes, gang.probes, gang.probes_end, gang.choice)[0]
        else:
            sensed = meters.chosen(port_pu, gang.first, gang.last, gang.choice)[0]
        for i in range(gang.first, gang.last):
            terminals[i, VOLTAGE] = (port_pu[i] if gang.reads_own else sensed) if low else 0.0
            terminals[i, LOWEST], terminals[i, HIGHEST] = low, high

"""Sparse admittance matrices between a feeder's nodes.

Voltages are per unit and powers are in kVA, so an admittance is in kVA per unit squared.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.model import Complexes, Feeder, Flags, Floats, Integers, Port
from feeders.state import Switching

_ANCHOR = 1e-6
"""Admittance from a delta winding to ground, relative to the transformer's own."""


class Admittance(NamedTuple):
    series: sparse.csr_array
    shunt: sparse.csr_array
    """Line charging and capacitors."""
    anchor: sparse.csr_array
    """Keeps an ungrounded section's voltages defined; it draws only zero-sequence current."""


class _Lines(NamedTuple):
    """All lines with one number of conductors, stacked."""

    positions: Integers
    from_nodes: Integers
    to_nodes: Integers
    impedance: Complexes
    charging: Floats


def incidence(feeder: Feeder, ports: Sequence[Port]) -> sparse.csr_array:
    """Maps node voltages to the voltage across each port, per unit of its own nominal value."""
    rows, columns, values = [], [], []
    for row, port in enumerate(ports):
        for node, sign in zip(feeder.indices(port.bus, port.phases), (1, -1), strict=False):
            rows.append(row)
            columns.append(node)
            values.append(sign / math.sqrt(3) if port.other else 1.0)
    return sparse.csr_array((values, (rows, columns)), shape=(len(ports), len(feeder.nodes)))


def energised_ports(ports: sparse.csr_array, live: Flags) -> Flags:
    return np.asarray(abs(ports) @ ~live == 0)


def diagonal(values: Floats | Complexes | Flags) -> sparse.csr_array:
    return sparse.diags_array(values * 1.0, format="csr")


class Assembler:
    """Holds a feeder's elements as arrays, so that a switching costs no loop over them."""

    def __init__(self, feeder: Feeder) -> None:
        self.size = len(feeder.nodes)
        self._lines = _stack_lines(feeder)

        units = [(t, unit) for t in feeder.transformers for unit in t.units]
        self._windings = [incidence(feeder, [unit[side] for _, unit in units]) for side in (0, 1)]
        self._turns = [
            np.array([_nominal_kv(feeder, unit[side]) / t.winding_kv[side] for t, unit in units])
            for side in (0, 1)
        ]
        self._leakage = np.array([t.kva / len(t.units) / t.impedance_pu for t, _ in units])

        deltas = [(t, port) for t in feeder.transformers for port in t.units[0] if port.other]
        self._anchors = [
            (feeder.indices(port.bus, t.phases), _ANCHOR * t.kva / abs(t.impedance_pu))
            for t, port in deltas
        ]

        banks = [(i, c) for i, c in enumerate(feeder.capacitors) for _ in c.ports]
        self._capacitors = incidence(feeder, [p for c in feeder.capacitors for p in c.ports])
        self._bank = np.array([i for i, _ in banks], dtype=np.int64)
        self._kvar = np.array([c.kvar / len(c.ports) for _, c in banks])

    def assemble(self, switching: Switching, live: Flags) -> Admittance:
        series, shunt = self._line_matrices(np.array(switching.closed, dtype=bool), live)

        first, second = self._windings
        fed = energised_ports(first, live) & energised_ports(second, live)
        drop = diagonal(self._turns[0]) @ first - diagonal(self._turns[1]) @ second
        series += drop.T @ diagonal(self._leakage * fed) @ drop

        on = np.array(switching.capacitors_on, dtype=bool)[self._bank]
        on &= energised_ports(self._capacitors, live)
        shunt += self._capacitors.T @ diagonal(1j * self._kvar * on) @ self._capacitors

        anchor = sparse.lil_array((self.size, self.size))
        for nodes, strength in self._anchors:
            anchor[np.ix_(nodes, nodes)] += strength * np.outer(live[nodes], live[nodes])
        return Admittance(series.tocsr(), shunt.tocsr(), anchor.tocsr())

    def _line_matrices(
        self, closed: Flags, live: Flags
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        series = sparse.csr_array((self.size, self.size), dtype=complex)
        shunt = series.copy()
        for lines in self._lines:
            a, b = lines.from_nodes, lines.to_nodes
            carrying = closed[lines.positions, None] & live[a]
            pairs = carrying[:, :, None] & carrying[:, None, :]
            # A dead conductor carries no current, so it leaves the impedance matrix before
            # that is inverted. Lines of zero impedance are merged instead of stamped.
            used = pairs & lines.impedance.any(axis=(1, 2), keepdims=True)
            y = np.linalg.inv(np.where(used, lines.impedance, np.eye(a.shape[1]))) * used
            series += self._stamp(a, a, y) + self._stamp(b, b, y)
            series -= self._stamp(a, b, y) + self._stamp(b, a, y)
            half = 0.5j * lines.charging * pairs
            shunt += self._stamp(a, a, half) + self._stamp(b, b, half)
        return series, shunt

    def _stamp(self, rows: Integers, columns: Integers, blocks: np.ndarray) -> sparse.csr_array:
        i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
        return sparse.csr_array((blocks.ravel(), (i.ravel(), j.ravel())), (self.size, self.size))


def _nominal_kv(feeder: Feeder, port: Port) -> float:
    return feeder.buses[port.bus].base_kv * (math.sqrt(3) if port.other else 1)


def _stack_lines(feeder: Feeder) -> list[_Lines]:
    by_size = defaultdict(list)
    for position, line in enumerate(feeder.lines):
        by_size[len(line.phases)].append(position)
    stacks = []
    for positions in by_size.values():
        lines = [feeder.lines[i] for i in positions]
        base_kv = np.array([feeder.buses[line.from_bus].base_kv for line in lines])
        base_ohm = (1000 * base_kv**2)[:, None, None]
        stacks.append(
            _Lines(
                np.array(positions),
                np.array([feeder.indices(line.from_bus, line.phases) for line in lines]),
                np.array([feeder.indices(line.to_bus, line.phases) for line in lines]),
                np.array([line.impedance_ohm for line in lines]) / base_ohm,
                np.array([line.charging_siemens for line in lines]) * base_ohm,
            )
        )
    return stacks

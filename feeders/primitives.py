"""All of a feeder's `Element`s as one block-diagonal matrix over their conductors."""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from feeders.model import Feeder, Flags, Floats
from feeders.state import Switching


class Primitives:
    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        rows = [
            (i, k, node)
            for i, element in enumerate(feeder.elements)
            for k, terminal in enumerate(element.terminals)
            for node in feeder.indices(*terminal)
        ]
        self.element, self.terminal, self.node = np.array(rows, dtype=np.int64).reshape(-1, 3).T
        blocks = [element.admittance_siemens for element in feeder.elements]
        self.matrix = sparse.csr_array(sparse.block_diag(blocks or [np.zeros((0, 0), complex)]))
        self.matrix.eliminate_zeros()
        self._tapped = [
            (i, np.flatnonzero((self.element == r.winding[0]) & (self.terminal == r.winding[1])))
            for i, r in enumerate(feeder.regulators)
            if r.winding
        ]

        # The single-phase units of a bank are not coupled, so one can be live without the others.
        wired = self.node < len(feeder.nodes)
        self._unit = np.full(len(rows), -1)
        self._unit[wired] = connected_components(abs(self.matrix[wired][:, wired]), False)[1]
        windings: dict[tuple[int, int], dict[int, list[int]]] = defaultdict(dict)
        for (i, k, node), unit in zip(rows, self._unit.tolist(), strict=True):
            if unit >= 0:
                windings[i, unit].setdefault(k, []).append(node)
        self.units = [(i, list(nodes.values())) for (i, _), nodes in windings.items()]
        """For each unit: its element, and the nodes of each of its windings."""

    def gains(self, switching: Switching, live: Flags) -> Floats:
        """What each conductor's row and column are multiplied by: 0 if idle, else 1/ratio."""
        feeder = self._feeder
        closed = np.array(switching.closed[len(feeder.lines) :], dtype=bool)[self.element]
        dead_units = self._unit[~np.append(live, True)[self.node]]
        gains = 1.0 * (closed & ~np.isin(self._unit, dead_units))
        for i, conductors in self._tapped:
            gains[conductors] /= 1 + feeder.regulators[i].step_pu * switching.taps[i][0]
        return gains

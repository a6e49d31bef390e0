"""All of a feeder's `Element`s as one block-diagonal matrix over their conductors."""

from collections import Counter, defaultdict
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from feeders.model import Element, Feeder, Flags, Floats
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
        self.tapped = {
            i: np.flatnonzero((self.element == r.winding[0]) & (self.terminal == r.winding[1]))
            for i, r in enumerate(feeder.regulators)
            if r.winding
        }
        """By regulator, the conductors of its winding."""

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

    @cached_property
    def legs(self) -> dict[int, list[list[list[int]]]]:
        """By element, the legs of each bank, as in `units`. A delta or a neutral joins them there.

        A bank with a floating star point is left out, since none of its legs works alone.
        """
        feeder, ground = self._feeder, len(self._feeder.nodes)
        uses = Counter(self.node.tolist())
        for line in feeder.lines:
            uses.update(feeder.indices(line.from_bus, line.phases))
            uses.update(feeder.indices(line.to_bus, line.to_phases))
        found = {}
        for i, element in enumerate(feeder.elements):
            ends = [feeder.indices(*terminal) for terminal in element.terminals]
            legs = [
                [
                    [end[k] for k in pair if end[k] < ground]
                    for end, pair in zip(ends, leg, strict=True)
                ]
                for leg in _legs(element)
            ]
            if legs and all(end[-1] >= ground or uses[end[-1]] > 1 for end in ends):
                found[i] = legs
        return found

    def gains(self, switching: Switching, live: Flags) -> Floats:
        """What each conductor's row and column are multiplied by: 0 if idle, else 1/ratio."""
        feeder = self._feeder
        closed = np.array(switching.closed[len(feeder.lines) :], dtype=bool)[self.element]
        dead_units = self._unit[~np.append(live, True)[self.node]]
        gains = 1.0 * (closed & ~np.isin(self._unit, dead_units))
        for i, conductors in self.tapped.items():
            gains[conductors] /= 1 + feeder.regulators[i].step_pu * switching.taps[i][0]
        return gains


def _legs(element: Element) -> list[list[tuple[int, int]]]:
    """For each leg of a three-phase bank, the two conductors of each winding; or else nothing.

    An imported terminal lists three phases and a star point, which a delta leaves unused.
    """
    count = len(element.terminals)
    if not element.kva or count < 2 or any(len(end.phases) != 4 for end in element.terminals):
        return []
    size = abs(element.admittance_siemens)
    coupled = (size > 1e-10 * size.max()).reshape(count, 4, count, 4)
    is_wye = [coupled[k, 3, k, :3].any() for k in range(count)]
    for turn in (1, -1):
        legs = [[(k, 3 if wye else (k + turn) % 3) for wye in is_wye] for k in range(3)]
        on_leg = np.diff(np.eye(4)[np.array(legs)], axis=2)[:, :, 0]
        expected = np.tensordot(on_leg, on_leg, (0, 0)) != 0
        if (expected[0, :, 1:] == coupled[0, :, 1:]).all():
            return legs
    return []

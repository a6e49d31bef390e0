"""The taps and capacitors that controls move, and how the admittances change when they do.

A network is factored with all of them *at home*, where they were at first. Each has a factor, which
is 1 there. An admittance that depends on them changes by a value times (f·g − 1), for two factors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feeders.flow import pairs
from feeders.flow.compiling import compiler
from feeders.flow.network import Circuit, Network
from feeders.flow.pairs import add_product, load, store
from feeders.model import Complexes, Floats, Integers
from feeders.state import Switching

compiled = compiler(pairs)

CHANGE = np.dtype(
    [(name, np.uint32) for name in ("row", "column", "f", "g")] + [("value", complex)]
)
"""`f` and `g` are places among the factors, of which the first is always 1."""
POSITION = np.dtype([(name, float) for name in ("now", "home", "step_pu")])
"""A tap, or 1 for a capacitor that is on. A capacitor has no `step_pu`."""
NO_CHANGES = np.zeros(0, CHANGE)


class Movables(NamedTuple):
    """Positions in the feeder's lists. A regulator must be the only one on a winding."""

    regulators: Sequence[int] = ()
    capacitors: Sequence[int] = ()

    def positions(self, switching: Switching) -> list[float]:
        taps = [switching.taps[i][0] for i in self.regulators]
        return [*taps, *(float(switching.capacitors_on[i]) for i in self.capacitors)]

    def placed(self, switching: Switching, positions: Sequence[float]) -> Switching:
        taps, on = list(switching.taps), list(switching.capacitors_on)
        for i, tap in zip(self.regulators, positions, strict=False):
            taps[i] = (tap,) * len(taps[i])
        for i, position in zip(self.capacitors, positions[len(self.regulators) :], strict=True):
            on[i] = bool(position)
        return Switching(switching.closed, tuple(taps), tuple(on))

    def at_home(self, circuit: Circuit, network: Network) -> np.ndarray:
        homes = np.zeros(len(self.regulators) + len(self.capacitors), POSITION)
        homes["now"] = homes["home"] = self.positions(network.switching)
        steps = [circuit.feeder.regulators[i].step_pu for i in self.regulators]
        homes["step_pu"][: len(steps)] = steps
        return homes

    def in_elements(self, circuit: Circuit, network: Network) -> np.ndarray:
        """In amperes, from a node's voltage to the current into one of the elements' conductors."""
        if not self.regulators:
            return NO_CHANGES
        primitives = circuit.topology.primitives
        factor = np.zeros(len(primitives.node), np.int64)
        for k, i in enumerate(self.regulators):
            factor[primitives.tapped[i]] = k + 1
        gains = primitives.gains(network.switching, network.charged)
        volts = 1000 * np.append(circuit.feeder.base_kv, 0.0)[primitives.node]
        matrix = primitives.matrix.tocoo()
        own, other = matrix.row, matrix.col
        amps = matrix.data * gains[own] * gains[other] * volts[other]
        changes = _changes(own, primitives.node[other], factor[own], factor[other], amps)
        return changes[(factor[own] + factor[other] > 0) & (amps != 0)]

    def between_nodes(self, circuit: Circuit, network: Network) -> np.ndarray:
        """Of the admittance matrix."""
        found = self.in_elements(circuit, network).copy()
        found["row"] = circuit.topology.primitives.node[found["row"]]
        found["value"] *= np.append(circuit.feeder.base_kv, 0.0)[found["row"]]
        parts = [found[found["value"] != 0]]
        for k, i in enumerate(self.capacitors, len(self.regulators) + 1):
            alone = np.arange(len(circuit.feeder.capacitors)) == i
            kva = circuit.assembler.capacitors(alone.tolist(), network.charged).tocoo()
            parts.append(_changes(kva.row, kva.col, k, 0, kva.data))
        return np.concatenate(parts)


def _changes(rows: Integers, columns: Integers, *rest: object) -> np.ndarray:
    changes = np.empty(len(rows), CHANGE)
    for name, values in zip(CHANGE.names or (), (rows, columns, *rest), strict=True):
        changes[name] = values
    return changes


def reading_slots(changes: np.ndarray, slots: np.ndarray, gains: Floats) -> np.ndarray:
    """Their columns were nodes, each of which is a gain times one of the solver's slots."""
    moved = changes.copy()
    moved["column"] = slots[changes["column"]]
    moved["value"] *= gains[changes["column"]]
    return moved


@compiled
def find_factors(positions: np.ndarray, factors: Floats) -> None:
    for k in range(len(positions)):
        now, home, step_pu = positions[k].now, positions[k].home, positions[k].step_pu
        factors[k + 1] = (1 + step_pu * home) / (1 + step_pu * now) if step_pu else 1 + now - home


@compiled
def add(changes: np.ndarray, factors: Floats, sign: float, x: Complexes, out: Complexes) -> None:
    """out ← out + sign·changes·x."""
    for k in range(len(changes)):
        change = changes[k]
        share = sign * (factors[change.f] * factors[change.g] - 1)
        value = add_product(0j, share, load(x, change.column))
        store(out, change.row, add_product(load(out, change.row), change.value, value))

"""The currents in branches and sources, as sums over a solution's voltages and injections.

A current here is siemens times volts. In a single-phase equivalent that is √3 times the amperes.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.branches import metered_branches
from feeders.flow.admittance import diagonal
from feeders.flow.factors import as_entries
from feeders.flow.models import GridModel
from feeders.flow.movables import reading_slots
from feeders.flow.network import Circuit, Network
from feeders.flow.row_sums import RowSums, new_row_sums
from feeders.model import Complexes, Integers, Regulator, Transformer
from feeders.state import is_closed

_ROWS_IN_A_ROUND = 1024  # so that the voltages that they read lie close together


class Sums(NamedTuple):
    """Each current is the sum of its rows in all three."""

    by_voltage: RowSums
    by_moves: np.ndarray
    """The columns of these two are the solver's slots."""
    by_injection: np.ndarray
    """Their columns are the solver's ports."""


class _Terms(NamedTuple):
    rows: Integers
    columns: Integers
    values: Complexes


class _Switched(NamedTuple):
    """What holds until a branch is switched."""

    series: _Terms
    shunt: _Terms
    whole: _Terms
    """Both of those, in fewer terms."""
    balance: sparse.csr_array
    """From what leaves each node otherwise, to the currents that no impedance gives away."""


class Currents:
    """Its rows are the `conductors` of `metered_branches`, and then the nodes of the sources."""

    def __init__(self, circuit: Circuit, conductors: Sequence[int]) -> None:
        self._circuit, feeder = circuit, circuit.feeder
        self._branches = metered_branches(feeder)
        primitives, ports = circuit.topology.primitives, circuit.source_ports
        self._fixed = self._branches[len(feeder.lines) :][: len(feeder.fixed_branches)]
        sizes = [len(b.phases) for b in (*self._branches[: len(feeder.lines)], *self._fixed)]
        self._starts = np.cumsum([0, *sizes])
        self.row = np.full(self._starts[-1] + len(primitives.node), -1)
        """Of each conductor; −1 if it is not wanted."""
        self.row[list(conductors)] = np.arange(len(conductors))
        self._kv = np.append(feeder.base_kv, 0.0)

        self._held = circuit.topology.held_nodes
        behind = np.unique(ports.indices)
        sources = [*self._held, *behind.tolist()]
        self.first_source = len(conductors)
        count = len(conductors) + len(sources)
        self.nodes = np.full(count, len(feeder.nodes))
        """The node of each row."""
        for each in self._branches:
            for k, phase in zip(each.conductors, each.phases, strict=True):
                if phase and self.row[k] >= 0:
                    self.nodes[self.row[k]] = feeder.index[each.branch.from_bus, phase]
        self.nodes[len(conductors) :] = sources

        # A source with an impedance injects `_driven`, less `_drawn` times the voltages.
        into = ports.T @ circuit.source_admittance
        self._driven = into @ circuit.emf_pu[len(self._held) :]
        self._drawn = sparse.csr_array(into @ ports)
        rows = np.arange(count - len(behind), count)
        picked = sparse.csr_array(
            (1 / self._kv[behind], (rows, behind)), (count, len(self._kv) - 1)
        )
        self._constants, self._sources = picked @ self._driven, _terms(-picked @ self._drawn)

        own, other, siemens = _terms(primitives.matrix)
        amps = 1000 * siemens * self._kv[primitives.node[other]]
        kept = (self.row[self._starts[-1] + own] >= 0) & (amps != 0)
        self._elements = _Terms(own[kept], other[kept], amps[kept])
        self._closed: object = None

    def sums(self, model: GridModel) -> Sums:
        network, solver = model.network, model.solver
        if network.switching.closed != self._closed:
            self._closed, self._switched = network.switching.closed, self._switch(network)
        switched, series, shunts = self._switched, [self._tapped(network)], []
        constants, injected = self._constants.astype(complex), _joined([])
        moved = [self._moved_in_elements(model)]
        if switched.balance.nnz:
            # Power is kept through a regulator, so a current goes as the inverse of its ratio.
            balance = switched.balance.copy()
            nodes = np.repeat(self.nodes, np.diff(balance.indptr))
            ratio = solver.node_gains
            balance.data *= ratio[balance.indices] / (ratio[nodes] * self._kv[nodes])
            series.append(_terms(balance @ network.branches))
            shunts.append(_terms(balance @ network.shunt))
            rows, which, shares = _terms(balance[:, model.changes["row"].astype(np.int64)])
            moved.append(model.changes[which])
            moved[-1]["row"], moved[-1]["value"] = rows, shares * moved[-1]["value"]
            injected = _terms(-balance @ model.incidence.T)
            if self._drawn.nnz:
                series.append(_terms(balance @ self._drawn))
                constants -= balance @ self._driven
        if solver.progress["is_linear"][0]:  # there a shunt draws its current of no load
            rows, nodes, values = _joined([switched.shunt, *shunts])
            kept = network.keeps_shunts[nodes]
            no_load = (network.expand @ network.linear[0].no_load_parts)[nodes]
            np.add.at(constants, rows, (values * ~kept)[:, None] * no_load)
            series += [switched.series, _Terms(rows[kept], nodes[kept], values[kept])]
        else:
            series += [switched.whole, *shunts]
        rows, nodes, values = _joined(series)
        entries = values * solver.node_gains[nodes], (rows, solver.node_slots[nodes])
        matrix = sparse.csr_array(entries, (len(self.nodes), len(solver.u)))
        by_voltage = new_row_sums(matrix, constants, np.arange(len(self.nodes)) // _ROWS_IN_A_ROUND)
        by_moves = reading_slots(np.concatenate(moved), solver.node_slots, solver.node_gains)
        return Sums(by_voltage, by_moves, as_entries(*injected))

    def _moved_in_elements(self, model: GridModel) -> np.ndarray:
        changes = model.movables.in_elements(self._circuit, model.network)
        rows = self.row[self._starts[-1] + changes["row"].astype(np.int64)]
        changes = changes[rows >= 0]
        changes["row"] = rows[rows >= 0]
        return changes

    def _tapped(self, network: Network) -> _Terms:
        primitives, (own, other, amps) = self._circuit.topology.primitives, self._elements
        if not len(own):
            return self._elements
        gains = primitives.gains(network.switching, network.charged)
        rows = self.row[self._starts[-1] + own]
        return _Terms(rows, primitives.node[other], amps * gains[own] * gains[other])

    def _switch(self, network: Network) -> _Switched:
        series, shunts = [self._sources, self._transformers(network)], list[_Terms]()
        for stack in self._circuit.wiring(network.switching.closed).stacks:
            y, size = stack.series, stack.series.shape[1]
            rows = self.row[self._starts[stack.positions, None] + np.arange(size)]
            rows, nodes = np.broadcast_arrays(rows[:, :, None], stack.nodes[:, None, :])
            for found, siemens in ((series, np.dstack([y, -y])), (shunts, stack.shunt[:, :size])):
                amps = 1000 * siemens * self._kv[nodes]
                kept = (rows >= 0) & (amps != 0)
                found.append(_Terms(rows[kept], nodes[kept], amps[kept]))
        whole = _terms(self._matrix(_joined([*series, *shunts])))
        balance = self._matrix(_joined(self._balances(network)))
        return _Switched(_joined(series), _joined(shunts), whole, balance)

    def _transformers(self, network: Network) -> _Terms:
        """A conductor carries the currents of the windings that end on it."""
        feeder = self._circuit.feeder
        banks = [b for b in self._fixed if isinstance(b.branch, Transformer)]
        if not banks:
            return _joined([])
        owners = [b for b, t in zip(banks, feeder.transformers, strict=True) for _ in t.units]
        windings, drop, leakage = self._circuit.assembler.transformers(network.charged)
        units, nodes, turns = _terms(windings)
        rows = np.zeros_like(units)
        for k, (unit, node) in enumerate(zip(units.tolist(), nodes.tolist(), strict=True)):
            bank = owners[unit]
            place = feeder.indices(bank.branch.from_bus, bank.phases).index(node)
            rows[k] = self.row[bank.conductors[place]]
        kept = rows >= 0
        entries = ((turns / self._kv[nodes])[kept], (rows[kept], units[kept]))
        ends = sparse.csr_array(entries, (len(self.nodes), len(owners)))
        return _terms(ends @ diagonal(leakage) @ drop)

    def _balances(self, network: Network) -> Iterator[_Terms]:
        """Kirchhoff's current law, for ideal sources, switches and regulators.

        A loop with no impedance shares its current as if all its branches had the same.
        """
        closed = network.switching.closed
        ideal = [(self._branches[i], closed[i]) for i in self._circuit.topology.ideal_lines]
        ideal += [(b, True) for b in self._fixed if isinstance(b.branch, Regulator)]
        links = defaultdict(list)
        for each, state in ideal:
            on = (c for k, c in enumerate(each.conductors) if is_closed(state, k))
            ends = self._circuit.topology.conductors(each.branch, state)
            for conductor, (a, b) in zip(on, ends, strict=False):
                if network.charged[a]:
                    links[network.slot[a]].append((self.row[conductor], a, b))
        held = {network.slot[node]: node for node in self._held}
        for k, node in enumerate(self._held):
            nodes = np.flatnonzero(network.slot == network.slot[node])
            rows = np.full(len(nodes), self.first_source + k)
            yield _Terms(rows, nodes, np.ones(len(nodes), dtype=complex))
        for slot, joined in links.items():
            rows = np.array([row for row, _, _ in joined])
            if (rows >= 0).any():
                yield _shares(rows, [link[1:] for link in joined], held.get(slot, joined[0][1]))

    def _matrix(self, terms: _Terms) -> sparse.csr_array:
        return sparse.csr_array((terms.values, terms[:2]), (len(self.nodes), len(self._kv) - 1))


def _shares(rows: Integers, links: Sequence[tuple[int, int]], root: int) -> _Terms:
    """How much of what leaves each node flows in each wanted link, if `root` supplies it all."""
    nodes = np.array(sorted(set(chain(*links)) - {root}), dtype=np.int64)
    first, second = np.array(links).T
    arriving = 1.0 * (nodes[:, None] == second) - (nodes[:, None] == first)
    shares = np.linalg.solve(arriving @ arriving.T, arriving[:, rows >= 0])
    node, link = np.nonzero(abs(shares) > 1e-9)
    return _Terms(rows[rows >= 0][link], nodes[node], shares[node, link])


def _terms(matrix: sparse.sparray) -> _Terms:
    matrix = matrix.tocsr()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return _Terms(rows, matrix.indices, matrix.data)


def _joined(parts: Iterable[_Terms]) -> _Terms:
    none = _Terms(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, complex))
    return _Terms(*map(np.concatenate, zip(none, *parts, strict=True)))

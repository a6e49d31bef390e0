"""The two grid models behind one interface: injections in, voltages out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from feeders.errors import PowerFlowError, some
from feeders.flow import collapse, factors, injection, kernels, tangent
from feeders.flow.admittance import diagonal, energised_ports, incidence
from feeders.flow.bundles import bundled
from feeders.flow.movables import Movables, reading_slots
from feeders.flow.network import Circuit, Network, factor_in_order
from feeders.flow.ordering import rounds_of_rows
from feeders.flow.row_sums import apart, new_row_sums
from feeders.flow.trend import new_trend
from feeders.model import Complexes, Floats, Port, Response
from feeders.state import FeederState

MODELS = ("ac", "linear")
TOLERANCE_PU = 1e-8
_LARGEST_ROUNDING_PU = 1e-8
_BACK_FED_PU = (0.5, 0.95)  # v_low and v_min, as OpenDSS has them by default


class Solution(NamedTuple):
    voltage_pu: Floats
    """The magnitude at every node; 0 where it is de-energised."""
    port_pu: Floats
    """The magnitude across each of the ports that the model was given."""
    loss_kw: float


class GridModel:
    """A feeder with power injected at `ports`.

    The AC model iterates on the current injections. The linear one is the paper's
    v = Rp + Xq + v₀ in squared voltage: the first pass of that iteration, from no load.
    """

    def __init__(
        self,
        circuit: Circuit,
        state: FeederState,
        kind: str,
        ports: Sequence[Port] = (),
        tolerance_pu: float = TOLERANCE_PU,
        port_responses: Sequence[Response] = (),
        movables: Movables | None = None,
    ) -> None:
        """Without `port_responses`, the power at each port is constant.

        In the AC model, the `movables` can change at about the cost of a solve.
        """
        self.movables = movables if movables and kind != "linear" else Movables()
        self._home = self.movables.positions(state.switching)
        self._circuit, self._is_linear, self._tolerance_pu = circuit, kind == "linear", tolerance_pu
        feeder, self._count, self._ports = circuit.feeder, len(ports), ports
        responses = list(port_responses) or [Response()] * len(ports)
        responses += [feeder.loads[i].response for i in circuit.load_owner]
        self._responses = np.array([_as_record(r) for r in responses], injection.RESPONSE)
        self._windows = np.array([_window(r) for r in responses]).reshape(-1, 2)
        self.incidence = sparse.vstack([incidence(feeder, ports), circuit.load_ports], "csr")
        """From node voltages to those of the model's ports, and then of the loads'."""
        self._voltage_pu, self._port_pu = np.zeros(len(feeder.nodes)), np.zeros(len(ports))
        self.network = circuit.network(state.switching)
        """With all that is movable where it was at first."""
        self._factor()
        self.configure(state)

    def configure(self, state: FeederState) -> None:
        """Take on a new state; only a change of switching costs a factorisation."""
        if not self.is_factored_for(state):
            self.network = self._circuit.network(self.movables.placed(state.switching, self._home))
            self._factor()
        self.move(state)
        if state.source_shares:
            self.solver.sources.shares[:] = state.source_shares
            kernels.follow_sources(self.bundle)
        scales = np.array(state.load_scales)[self._circuit.load_owner]
        self.load_kva = -self._circuit.load_kva * scales
        """What each load's port injects at its rated voltage."""
        self.solver.ports.power_kva[self._count :] = self.load_kva
        self.solver.progress["source_pu"] = state.source_pu
        self.start_afresh()

    def is_factored_for(self, state: FeederState) -> bool:
        return self.movables.placed(state.switching, self._home) == self.network.switching

    def move(self, state: FeederState) -> bool:
        """To a state that differs in the movables alone. Returns whether any was not there yet."""
        positions, wanted = (
            self.solver.moving.positions["now"],
            self.movables.positions(state.switching),
        )
        if has_moved := positions.tolist() != wanted:
            positions[:] = wanted
            kernels.follow_moves(self.bundle)
        return has_moved

    @property
    def _present(self) -> Network:
        positions = self.solver.moving.positions["now"].tolist()
        return self._circuit.network(self.movables.placed(self.network.switching, positions))

    def solve(self, p_kw: Floats, q_kvar: Floats) -> Solution:
        """Solve for these injections at the ports, or raise `PowerFlowError`."""
        self.solver.ports.power_kva[: self._count] = p_kw + 1j * q_kvar
        if not kernels.solve(self.bundle):
            raise self.failure()
        loss_kw = float(self.solver.progress["loss_kw"][0])
        return Solution(self._voltage_pu.copy(), self._port_pu.copy(), loss_kw)

    def phasors(self) -> Complexes:
        """Every node's complex voltage in the last solution."""
        return np.asarray(self.expand @ self.solver.u)

    def angles_deg(self) -> Floats:
        """The angle at every node in the last solution; 0 where it is de-energised."""
        u = self.phasors()
        if self._is_linear:
            w = self.solver.progress["source_pu"] * (self.expand @ self.solver.no_load)
            phase = abs(w) >= kernels.NO_PHASE_PU
            turn = np.divide(u, w, out=np.zeros_like(w), where=phase).imag
            u = np.where(phase, w * np.exp(1j * turn), u)
        return np.angle(u + 0.0, deg=True)

    def failure(self) -> PowerFlowError:
        """The error for a solve that found nothing, with its likely cause."""
        step_pu = float(self.solver.progress["step_pu"][0] / self.solver.progress["stride"][0])
        self.start_afresh()
        if 0 < step_pu < _LARGEST_ROUNDING_PU:
            return PowerFlowError(
                f"the AC power flow gets no closer than about {step_pu:.0e} pu here, through "
                "rounding or at the very edge of collapse; raise grid.tolerance"
            )
        symptom = "the AC power flow found no solution"
        if self._is_linear:
            symptom = "the linear model gives no meaningful voltage"
        loads, network = self._circuit.feeder.loads, self._present
        if back_fed := [loads[i].name for i in self._circuit.load_owner[network.back_fed_loads]]:
            return PowerFlowError(
                f"{symptom} while the loads {some(dict.fromkeys(back_fed))} are back-fed beyond "
                "an open phase; open the other phases too"
            )
        owners = np.unique(self._circuit.load_owner[network.ballast != 0])
        if stranded := [loads[i].name for i in owners]:
            return PowerFlowError(
                f"{symptom}: the wye loads {some(stranded)} are behind a delta winding and have "
                "no return path; connect them in delta"
            )
        names = [f"the inverters at {port.name}" for port in self._ports]
        names += [
            f"load {loads[i].name}" if loads[i].kind == "load" else loads[i].name
            for i in self._circuit.load_owner
        ]
        power_kva = self.solver.ports.power_kva
        node, is_rise, culprits = collapse.weakest(network, self.incidence, power_kva, names)
        place = self._circuit.feeder.nodes[node]
        return collapse.Collapse(symptom, place, is_rise, some(culprits, 3))

    def mismatch_kva(self, phasors: Complexes) -> Floats:
        """How far these voltages are from satisfying Kirchhoff's current law, at each node."""
        solver, matrix = self.solver, self._present.ac
        no_load, count = solver.progress["source_pu"] * matrix.no_load, matrix.unknowns
        u, current = self._on_slots(phasors), np.zeros_like(no_load)
        injection.add_currents(bundled(solver.ports), u[self._order], current)
        mismatch = np.zeros(len(u))
        injected = current[np.argsort(self._order)][:count]
        mismatch[:count] = abs(matrix.admittance @ (u - no_load)[:count] - injected)
        return mismatch[self.network.slot]

    def start_from(self, phasors: Complexes) -> None:
        """Have the next solve begin at these voltages of the nodes."""
        self.start_afresh()
        self.solver.u[:] = self._on_slots(phasors)[self._order]

    def _on_slots(self, phasors: Complexes) -> Complexes:
        expand, count = self.network.expand, self.network.ac.unknowns
        u = self.solver.progress["source_pu"] * self.network.ac.no_load
        u[:count] = (expand.T @ phasors)[:count] / (expand.T @ expand).diagonal()[:count]
        return np.asarray(u)

    def start_afresh(self) -> None:
        solver = self.solver
        solver.u[:] = solver.progress["source_pu"] * (
            solver.no_load if self._is_linear else solver.origin
        )
        solver.progress[["contraction", "slow_rounds", "on_tangent"]] = kernels.FIRST_RATIO, 0, 0
        solver.progress[["stride", "held"]] = 1, 0
        solver.ports.responses["shift"] = 0
        solver.trend.solution[:] = 0

    def _factor(self) -> None:
        network = self.network
        matrix, shunts = network.linear if self._is_linear else (network.ac, None)
        count, size = matrix.unknowns, len(matrix.no_load)
        fed = energised_ports(self.incidence, network.live)
        fed[self._count :] |= network.back_fed_loads
        self.live_ports = fed[: self._count]
        self.changes = changes = self.movables.between_nodes(self._circuit, network)
        """How the movables change the admittances between nodes."""
        injecting = np.zeros(size, dtype=bool)
        injecting[network.slot[self.incidence[np.flatnonzero(fed)].indices]] = True
        injecting[network.slot[changes["row"]]] = True
        order, first = self._circuit.ordering(matrix.admittance, injecting[:count])
        self._order = order = np.append(order, np.arange(count, size))
        self.passive = first
        place = np.argsort(order)
        self.expand = network.expand[:, order]
        """From the solver's vector to node voltages."""

        lu = factor_in_order(matrix.admittance, order[:count])
        rows = lu.U.tocsr()[:first]
        upper = sparse.csr_array(diagonal(1 / rows.diagonal()) @ sparse.triu(rows, 1))

        # The linear model takes its shunts as the constant currents that they draw at no load.
        no_load = matrix.no_load_parts
        constant = np.zeros_like(no_load) if shunts is None else -(shunts @ no_load)
        constant[count:] = 0
        responses, windows = self._responses.copy(), self._windows.copy()
        responses["ballast"][self._count :] = network.ballast
        # No constant power can be drawn through another load.
        yielding = self._count + np.flatnonzero(network.back_fed_loads)
        yielding = yielding[responses["v_min"][yielding] == 0]
        responses["v_low"][yielding], responses["v_min"][yielding] = _BACK_FED_PU
        windows[responses["ballast"] != 0, 0] = math.inf
        extra, nodes = network.not_losses, _ports(self.expand.copy())
        ends = _ports(diagonal(fed) @ self.incidence @ self.expand)
        origin = (no_load + matrix.solve(constant))[order]
        source_rows = (matrix.source_rows + constant.conj())[order]
        source_slots = np.flatnonzero(source_rows.any(axis=1)).astype(np.uint32)
        parts = [apart(each) for each in (no_load[order], origin, source_rows[source_slots])]
        progress = np.zeros(1, kernels.PROGRESS)
        progress[["tolerance_pu", "is_linear"]] = self._tolerance_pu, self._is_linear
        progress["has_curves"] = (windows != (0, math.inf)).any()
        active, slopes = self._active_part(lu, ends, nodes["a"])
        self.solver = kernels.Solver(
            passive=new_row_sums(
                -upper, origin[:first] + upper @ origin[:count], rounds_of_rows(upper.tocoo())
            ),
            active=active,
            moving=self._moving(active, nodes),
            no_load=matrix.no_load[order],
            origin=origin.sum(axis=1),
            source_slots=source_slots,
            source_row=source_rows[source_slots].sum(axis=1),
            sources=kernels.Sources(np.ones(parts[0].shape[1]), *parts),
            not_losses=factors.as_entries(place[extra.row], place[extra.col], extra.data),
            ports=injection.Ports(ends, np.zeros(len(ends), dtype=complex), windows, responses),
            node_slots=nodes["a"].copy(),
            node_gains=nodes["gain_a"].copy(),
            u=np.zeros(size, dtype=complex),
            current=np.zeros(size, dtype=complex),
            change=np.zeros(size, dtype=complex),
            sizes=np.zeros(size),
            voltage_pu=self._voltage_pu,
            port_pu=self._port_pu,
            progress=progress,
            tangent=slopes,
            trend=new_trend(count - first),
        )
        self.bundle = bundled(self.solver)

    def _active_part(
        self, lu: SuperLU, ends: np.ndarray, slots: np.ndarray
    ) -> tuple[factors.Factors, tangent.Tangent]:
        first, size = self.passive, lu.shape[0] - self.passive
        more = np.array([slots[self.changes[key]] for key in ("row", "column")], np.int64) - first
        more = more[:, (more < size).all(axis=0)]
        places = np.column_stack([ends["a"], ends["b"]]).astype(np.int64) - first
        has_tangent = not self._is_linear and size >= tangent.FEWEST_UNKNOWNS
        if has_tangent:
            corners = tangent.corners(places, size)
            more = np.hstack([more, corners[0]])
        active = factors.new_factors(lu.L[first:, first:], lu.U[first:, first:], more)
        factors.factor(bundled(active))
        return active, tangent.new_tangent(active, *corners) if has_tangent else tangent.NONE

    def _moving(self, active: factors.Factors, nodes: np.ndarray) -> kernels.Moving:
        changes = reading_slots(self.changes, nodes["a"], nodes["gain_a"])
        changes["value"] *= nodes["gain_a"][changes["row"]]
        changes["row"] = nodes["a"][changes["row"]]
        rows, columns = (changes[key].astype(np.int64) - self.passive for key in ("row", "column"))
        inside = np.maximum(rows, columns) < len(active.diagonal)
        entries, at_home = np.full(len(changes), -1), np.zeros(len(changes), complex)
        entries[inside] = factors.entries_at(active, rows[inside], columns[inside])
        at_home[inside] = active.admittance[entries[inside]]
        positions = self.movables.at_home(self._circuit, self.network)
        return kernels.Moving(
            positions,
            np.ones(len(positions) + 1),
            changes,
            changes[rows >= len(active.diagonal)],
            entries,
            at_home,
            factors.rows_after(active, rows[inside]),
        )


def _as_record(response: Response) -> tuple[float, ...]:
    return (*response.p_shares, *response.q_shares, *response.exponents, *response[3:], *[0.0] * 4)


def _window(response: Response) -> tuple[float, float]:
    constant = response[:3] == Response()[:3] and not response.cutoff
    return max(response.v_low, response.v_min) ** 2 if constant else math.inf, response.v_max**2


def _ports(matrix: sparse.csr_array) -> np.ndarray:
    matrix.eliminate_zeros()
    matrix.sort_indices()
    ports = np.zeros(matrix.shape[0], injection.PORT)
    ports["a"] = ports["b"] = matrix.shape[1] - 1
    for k, (slot, gain) in enumerate((("a", "gain_a"), ("b", "gain_b"))):
        rows = np.flatnonzero(np.diff(matrix.indptr) > k)
        ports[slot][rows] = matrix.indices[matrix.indptr[rows] + k]
        ports[gain][rows] = matrix.data[matrix.indptr[rows] + k]
    return ports

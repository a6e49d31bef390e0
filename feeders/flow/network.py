"""A feeder in one switching state, reduced to its distinct live nodes and factored."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feeders.errors import InputError
from feeders.flow.admittance import Assembler, diagonal, energised_ports
from feeders.flow.kernels import Factors, Ports, Triangle
from feeders.model import Complexes, Feeder, Flags
from feeders.reduction import phase_rotation
from feeders.state import Switching
from feeders.topology import Topology


class Factored:
    """An admittance matrix between slots, with the source held at 1 pu."""

    def __init__(self, matrix: sparse.csr_array, held: Complexes) -> None:
        self.unknowns = count = matrix.shape[0] - len(held) - 1
        self.no_load = np.concatenate([np.zeros(count), held, [0]])
        self.source_row = matrix.T @ self.no_load.conj()
        """Its product with the voltages is the conjugate of the source's power."""
        self.admittance = matrix[:count, :count].tocsc()
        try:
            self._lu = splu(
                self.admittance,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise InputError(
                "the network's admittance matrix is singular; check the impedances, "
                "and that every transformer winding is connected"
            ) from None
        self.no_load -= self.solve(matrix @ self.no_load)

    def solve(self, current: Complexes, transposed: bool = False) -> Complexes:
        """The voltage change at every slot that these currents (a vector, or columns) cause."""
        change = np.zeros(current.shape, dtype=np.complex128)
        if self.unknowns:
            right = np.asarray(current[: self.unknowns], dtype=np.complex128)
            change[: self.unknowns] = self._lu.solve(right, "T" if transposed else "N")
        return change

    @cached_property
    def factors(self) -> Factors:
        lu = self._lu
        return Factors(
            _triangle(sparse.tril(lu.L, -1)),
            _triangle(sparse.triu(lu.U, 1)),
            1 / lu.U.diagonal(),
            lu.perm_r.astype(np.int64),
            lu.perm_c.astype(np.int64),
        )


def _triangle(matrix: sparse.coo_array) -> Triangle:
    rows = sparse.csr_array(matrix)
    return Triangle(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)


class Network:
    def __init__(self, topology: Topology, assembler: Assembler, switching: Switching) -> None:
        feeder = topology.feeder
        self.live = topology.energised(switching.closed)
        leader, self.ratio = topology.merge(switching, self.live)
        unknown = np.setdiff1d(leader[self.live], topology.source_nodes)
        ground = len(unknown) + len(topology.source_nodes)
        slot_of_leader = np.full(len(leader), ground)
        slot_of_leader[np.concatenate([unknown, topology.source_nodes])] = np.arange(ground)
        self.slot = slot_of_leader[leader]
        self.held = self.live & (self.slot >= len(unknown))
        """The nodes whose voltage the source fixes."""
        self.expand = sparse.csr_array(
            (self.ratio, (np.arange(len(leader)), self.slot)), (len(leader), ground + 1)
        )
        series, self._shunt, anchor = (
            self.expand.T @ matrix @ self.expand
            for matrix in assembler.assemble(switching, self.live)
        )
        turn = np.exp(1j * np.radians(feeder.source.angle_deg))
        self._source = turn * phase_rotation(feeder.buses[feeder.source.bus].phases)

        # A section is ungrounded if it follows its anchors when those are lifted off ground.
        # Only there are the anchors kept, so that they disturb nothing else.
        self._floating = np.zeros(ground + 1, dtype=bool)
        if anchor.count_nonzero():
            lifted = Factored(series + anchor, self._source).solve(anchor @ np.ones(ground + 1))
            self._floating = abs(lifted) > 0.01
        self._series = series + diagonal(self._floating) @ anchor

    @cached_property
    def ac(self) -> Factored:
        return Factored(self._series + self._shunt, self._source)

    @property
    def ungrounded(self) -> Flags:
        """The nodes with no return path through ground."""
        return self._floating[self.slot]

    @cached_property
    def linear(self) -> tuple[Factored, sparse.csr_array]:
        """The matrix of the linear model, and the shunts that it leaves out.

        Those enter as constant injections, as in the paper. An ungrounded section keeps its own,
        because they are what sets its voltage to ground.
        """
        kept = diagonal(self._floating) @ self._shunt
        return Factored(self._series + kept, self._source), self._shunt - kept

    def port_matrix(self, incidence: sparse.csr_array) -> sparse.csr_array:
        """From slot voltages to port voltages. A port with a dead end is out of service."""
        matrix = diagonal(energised_ports(incidence, self.live)) @ incidence @ self.expand
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def ports(self, incidence: sparse.csr_array) -> Ports:
        matrix = self.port_matrix(incidence)
        count, slots = matrix.shape
        ports = Ports(np.full((count, 2), slots - 1, dtype=np.int64), np.zeros((count, 2)))
        rows = np.repeat(np.arange(count), np.diff(matrix.indptr))
        ends = np.arange(matrix.nnz) - matrix.indptr[rows]
        ports.slots[rows, ends] = matrix.indices
        ports.gains[rows, ends] = matrix.data
        return ports


class Circuit:
    """A feeder, with the networks of its last few switching states ready to use."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        topology, assembler = Topology(feeder), Assembler(feeder)

        @lru_cache(maxsize=4)
        def network(switching: Switching) -> Network:
            return Network(topology, assembler, switching)

        self.network = network

"""A feeder in one switching state, reduced to its distinct live nodes and factored."""

from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from feeders.errors import InputError
from feeders.flow.admittance import (
    Assembler,
    between,
    diagonal,
    energised_ports,
    incidence,
    nominal_kv,
)
from feeders.flow.ordering import elimination_order
from feeders.model import Complexes, Feeder, Flags, Integers, Port
from feeders.state import Closed, Switching, open_conductors
from feeders.topology import Topology

SINGULAR = (
    "the network's admittance matrix is singular; check the impedances, "
    "and that every transformer winding is connected"
)
_VERY_SPARSE = {"relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
"""For SuperLU, whose dense panels only cost time on a feeder."""
_LEAK_KVA = 1e-6  # to ground, which keeps a back-fed node defined when nothing loads it


def factor(matrix: sparse.csc_array, is_ordered: bool = False) -> SuperLU:
    """For a matrix with a feeder's pattern."""
    order = "NATURAL" if is_ordered else "MMD_AT_PLUS_A"
    return splu(matrix, permc_spec=order, diag_pivot_thresh=0.01, **_VERY_SPARSE)


def factor_in_order(matrix: sparse.csc_array, order: Integers) -> SuperLU:
    """The last rows of its factors multiply to the network with the first unknowns eliminated."""
    try:
        ordered = matrix[order][:, order].tocsc()
        lu = splu(ordered, permc_spec="NATURAL", diag_pivot_thresh=0.0, **_VERY_SPARSE)
    except RuntimeError:
        raise InputError(SINGULAR) from None
    if (lu.perm_r != np.arange(len(order))).any() or (lu.perm_c != lu.perm_r).any():
        raise InputError(SINGULAR)
    return lu


class Factored:
    """An admittance matrix between slots, with the source held at 1 pu.

    `held`, `no_load_parts` and `source_rows` have the columns of `Circuit.emf_pu`.
    """

    def __init__(self, matrix: sparse.csr_array, held: Complexes) -> None:
        self.unknowns = count = matrix.shape[0] - len(held) - 1
        fixed = np.pad(held, ((count, 1), (0, 0)))
        self.source_rows = matrix.T @ fixed.conj()
        """Their product with the voltages is the conjugate of the sources' power."""
        self.admittance = matrix[:count, :count].tocsc()
        try:
            self._lu = factor(self.admittance)
        except RuntimeError:
            raise InputError(SINGULAR) from None
        self.no_load_parts = fixed - self.solve(matrix @ fixed)
        self.no_load = self.no_load_parts.sum(axis=1)

    def solve(self, current: Complexes, transposed: bool = False) -> Complexes:
        """The voltage change at every slot that these currents (a vector, or columns) cause."""
        change = np.zeros(current.shape, dtype=np.complex128)
        if self.unknowns:
            right = np.asarray(current[: self.unknowns], dtype=np.complex128)
            change[: self.unknowns] = self._lu.solve(right, "T" if transposed else "N")
        return change


class _Wiring:
    """What depends only on which branches are closed, and so survives a tap or a capacitor."""

    def __init__(self, circuit: "Circuit", closed: tuple[Closed, ...]) -> None:
        self.live = self.charged = circuit.topology.energised(closed)
        self.has_open_phases = bool(open_conductors(closed))
        if self.has_open_phases:
            self.charged = self.live | circuit.topology.back_fed(closed, self.live)
        self.stacks = list(circuit.assembler.line_stacks(closed, self.charged))
        self.series, self.shunt = circuit.assembler.lines(self.stacks, self.charged)
        if self.has_open_phases:
            self.series += _LEAK_KVA * diagonal(self.charged & ~self.live)
        self.anchors = circuit.assembler.anchors(self.charged)
        self.lifted: Complexes | None = None


class Network:
    """Its vectors run over *slots*: the unknown voltages, then the sources' own, then ground."""

    def __init__(self, circuit: "Circuit", switching: Switching) -> None:
        self._circuit, self.switching = circuit, switching
        topology, assembler = circuit.topology, circuit.assembler
        wiring = circuit.wiring(switching.closed)
        self.live = wiring.live
        """The nodes that a source supplies."""
        self.charged = wiring.charged
        """Those, and the dead ones that are back-fed beyond an open phase."""
        leader, ratio = topology.merge(switching, self.charged)
        is_unknown = np.zeros(len(leader), dtype=bool)
        is_unknown[leader[self.charged]] = True
        is_unknown[topology.held_nodes] = False
        unknown = np.flatnonzero(is_unknown)
        ground = len(unknown) + len(circuit.emf_pu)
        slot_of_leader = np.full(len(leader), ground)
        order = np.append(unknown, topology.held_nodes).astype(np.int64)
        slot_of_leader[order] = np.arange(len(order))
        self.slot = slot_of_leader[leader]
        self.held = self.live & (self.slot >= len(unknown))
        """The nodes whose voltage an ideal source fixes."""
        self.expand = sparse.csr_array(
            (ratio, self.slot, np.arange(len(leader) + 1)), (len(leader), ground + 1)
        )

        count = circuit.source_ports.shape[0]
        drop = circuit.source_ports @ self.expand - sparse.eye_array(
            count, ground + 1, k=ground - count
        )
        behind_sources = sparse.csr_array(drop.T @ circuit.source_admittance @ drop)
        self.branches = wiring.series + assembler.elements(switching, self.charged)
        """Between nodes, like `shunt`."""
        self._series = self._on_slots(self.branches) + behind_sources
        if wiring.lifted is None and wiring.has_open_phases:
            whole = switching._replace(closed=tuple(map(bool, switching.closed)))
            wiring.lifted = circuit.network(whole)._lifted * self.charged
        elif wiring.lifted is None:
            wiring.lifted = self._lift(circuit)
        self._lifted: Complexes = wiring.lifted
        if wiring.anchors.nnz:
            self._series += self._on_slots(diagonal(self.ungrounded) @ wiring.anchors)
        self.shunt = wiring.shunt + assembler.capacitors(switching.capacitors_on, self.charged)

        loads = circuit.load_ports
        fed = energised_ports(loads, self.live)
        self.back_fed_loads = np.zeros_like(fed)
        if wiring.has_open_phases:
            draws = np.array([load.kind == "load" for load in circuit.feeder.loads], dtype=bool)
            charged = energised_ports(loads, self.charged)
            self.back_fed_loads = charged & ~fed & draws[circuit.load_owner]
        self.ballast = circuit.load_kva.conj() * (self.stranded(loads) & fed | self.back_fed_loads)
        """Loads that are their own return path stay in the matrix, or iterating would diverge."""
        ballast = self._on_slots(between(loads, self.ballast))
        self._series += ballast
        self.not_losses = sparse.coo_array(behind_sources + ballast)

    def _on_slots(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(self.expand.T @ matrix @ self.expand)

    def _lift(self, circuit: "Circuit") -> Complexes:
        """Each node's voltage if windings are pulled weakly towards 1, and neutrals towards −1.

        It stays near 0 wherever there is a real path to ground.
        """
        kva, neutral = circuit.assembler.winding_kva[:-1], circuit.feeder.neutral
        if not (kva.any() or neutral.any()):
            return np.zeros(len(kva), dtype=complex)
        pull = 1e-4 * kva + 1e-6
        towards = np.where(neutral & (kva == 0), -1.0, 1.0)
        probed = Factored(self._series + self._on_slots(diagonal(pull)), circuit.emf_pu)
        return np.asarray(self.expand @ probed.solve(self.expand.T @ (pull * towards)))

    @property
    def ungrounded(self) -> Flags:
        return abs(self._lifted) > 0.5

    @property
    def keeps_shunts(self) -> Flags:
        """The nodes whose voltage to ground rests on their shunts, even in the linear model."""
        return self.ungrounded | (self.charged & ~self.live)

    def stranded(self, ports: sparse.csr_array) -> Flags:
        """The ports whose current would have no way back."""
        return np.asarray(abs(ports.sign() @ self._lifted) > 0.5)

    @cached_property
    def clusters(self) -> tuple[Integers, Flags]:
        return self._circuit.topology.clusters(self.switching.closed)

    @cached_property
    def ac(self) -> Factored:
        return Factored(self._series + self._on_slots(self.shunt), self._circuit.emf_pu)

    @cached_property
    def linear(self) -> tuple[Factored, sparse.csr_array]:
        """The matrix of the linear model, and the shunts that it leaves out.

        Those enter as constant injections, as in the paper.
        """
        kept = diagonal(self.keeps_shunts) @ self.shunt
        matrix = Factored(self._series + self._on_slots(kept), self._circuit.emf_pu)
        return matrix, self._on_slots(self.shunt - kept)

    def port_matrix(self, incidence: sparse.csr_array) -> sparse.csr_array:
        """From slot voltages to port voltages. A port with a dead end is out of service."""
        matrix = diagonal(energised_ports(incidence, self.live)) @ incidence @ self.expand
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix


class Circuit:
    """A feeder, with the networks of its last few switching states ready to use."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.topology = Topology(feeder)
        self.assembler = Assembler(feeder, self.topology.primitives)
        self._orderings: dict[int, tuple[Integers, int]] = {}
        self.wiring = lru_cache(maxsize=4)(partial(_Wiring, self))
        self.network = lru_cache(maxsize=4)(partial(Network, self))

        parts = [(i, load, port) for i, load in enumerate(feeder.loads) for port in load.ports]
        self.load_owner = np.array([i for i, _, _ in parts], dtype=np.int64)
        self.load_kva = np.array(
            [complex(x.kw, x.kvar) / len(x.ports) for _, x, _ in parts], complex
        )
        rated = np.array([load.rated_pu for _, load, _ in parts])
        self.load_ports = diagonal(1 / rated) @ incidence(feeder, [port for _, _, port in parts])
        """From node voltages to each load's own, per unit of its rating."""

        # Ideal sources come first, as their nodes do among the slots.
        sources = sorted(feeder.sources, key=lambda source: source.impedance_ohm is not None)
        emf, ports, blocks = [], list[Port](), [np.zeros((0, 0))]
        for source in sources:
            kv = np.array([nominal_kv(feeder, port) for port in source.ports])
            emf.append(source.emf_kv / kv * source.voltage_pu / feeder.source.voltage_pu)
            if source.impedance_ohm is not None:
                ports += source.ports
                blocks.append(1000 * np.outer(kv, kv) * np.linalg.inv(source.impedance_ohm))
        self.emf_pu = np.concatenate(emf)[:, None]
        """One column; or one for each source, if shapes can move them apart."""
        if len(sources) > 1 and any(source.shapes for source in sources):
            owners = [feeder.sources.index(source) for source in sources for _ in source.ports]
            self.emf_pu = self.emf_pu * np.eye(len(sources))[owners]
        self.source_ports = incidence(feeder, ports)
        self.source_admittance = sparse.csr_array(sparse.block_diag(blocks))

    def ordering(self, matrix: sparse.csc_array, injecting: Flags) -> tuple[Integers, int]:
        """`elimination_order`, remembered for the last few patterns."""
        key = hash((matrix.indptr.tobytes(), matrix.indices.tobytes(), injecting.tobytes()))
        if key not in self._orderings:
            self._orderings = dict(list(self._orderings.items())[-3:])
            self._orderings[key] = elimination_order(matrix, injecting)
        return self._orderings[key]

    def natural_ports(self, network: Network) -> list[Port]:
        """A port for each phase of each bus: to neutral or ground, or else between phases."""
        buses = [bus for bus in self.feeder.buses.values() if bus.without_neutrals()]
        wyes = [bus.connect(bus.without_neutrals(), "wye") for bus in buses]
        stranded = network.stranded(incidence(self.feeder, [wye[0] for wye in wyes]))
        return [
            port
            for bus, wye, lost in zip(buses, wyes, stranded, strict=True)
            for port in (wye if not lost else bus.connect(bus.phases, "delta") if wye[1:] else ())
        ]

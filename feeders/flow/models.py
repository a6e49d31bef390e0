"""The two grid models behind one interface: injections in, voltages out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.errors import PowerFlowError, some
from feeders.flow import kernels
from feeders.flow.admittance import energised_ports, incidence
from feeders.flow.network import Circuit, Factored
from feeders.model import Floats, Port
from feeders.state import FeederState

TOLERANCE_PU = 1e-8
_MOST_ITERATIONS = 1000
_EXPONENTS = {"power": 0, "current": 1, "impedance": 2}


class Solution(NamedTuple):
    voltage_pu: Floats
    """The magnitude at every node; 0 where it is de-energised."""
    port_pu: Floats
    """The magnitude across each of the ports that the model was given."""
    loss_kw: float


class GridModel(ABC):
    """A feeder with power injected at `ports`."""

    def __init__(
        self,
        circuit: Circuit,
        state: FeederState,
        ports: Sequence[Port] = (),
        tolerance_pu: float = TOLERANCE_PU,
    ) -> None:
        self._circuit = circuit
        self._tolerance_pu = tolerance_pu
        feeder = circuit.feeder
        self._count = len(ports)
        parts = [(i, load, port) for i, load in enumerate(feeder.loads) for port in load.ports]
        self._owner = np.array([i for i, _, _ in parts], dtype=np.int64)
        self._demand = np.array([complex(x.kw, x.kvar) / len(x.ports) for _, x, _ in parts])
        self._exponent = np.array(
            [0] * len(ports) + [_EXPONENTS[load.model] for _, load, _ in parts], dtype=np.int64
        )
        self._power_kva = np.zeros(len(self._exponent), dtype=np.complex128)
        self._incidence = incidence(feeder, [*ports, *(port for _, _, port in parts)])
        self._state: FeederState | None = None
        self.configure(state)

    def configure(self, state: FeederState) -> None:
        """Take on a new state; only a change of switching costs a factorisation."""
        switched = self._state is None or state.switching != self._state.switching
        if switched:
            self.network = self._circuit.network(state.switching)
            self._ports = self.network.ports(self._incidence)
            self._own = self.network.ports(self._incidence[: self._count])
            self._nodes = self.network.ports(sparse.eye_array(len(self.network.live), format="csr"))
            self.live_ports = energised_ports(self._incidence, self.network.live)[: self._count]
        self._state = state
        self._matrix = self._factored()
        self._no_load = state.source_pu * self._matrix.no_load
        self._source_row = state.source_pu * self._matrix.source_row
        self._power_kva[self._count :] = -self._demand * np.array(state.load_scales)[self._owner]
        self._u = self._no_load.copy()
        self._current = np.zeros_like(self._u)

    def solve(self, p_kw: Floats, q_kvar: Floats) -> Solution:
        """Solve for these injections at the ports, or raise `PowerFlowError`."""
        self._power_kva.real[: self._count] = p_kw
        self._power_kva.imag[: self._count] = q_kvar
        voltage_pu, port_pu = self._solve()
        unknowns = self._matrix.unknowns
        loss_kw = kernels.absorbed_kw(self._u, self._current, self._source_row, unknowns)
        return Solution(voltage_pu, port_pu, loss_kw)

    @abstractmethod
    def angles_deg(self) -> Floats:
        """The angle at every node in the last solution; 0 where it is de-energised."""

    @abstractmethod
    def _factored(self) -> Factored: ...

    @abstractmethod
    def _solve(self) -> tuple[Floats, Floats]: ...

    def _no_solution(self, symptom: str) -> PowerFlowError:
        self._u = self._no_load.copy()
        feeder, ungrounded = self._circuit.feeder, self.network.ungrounded
        stranded = [
            load.name
            for load in feeder.loads
            if any(not p.other and ungrounded[feeder.index[p.bus, p.phase]] for p in load.ports)
        ]
        if stranded:
            return PowerFlowError(
                f"{symptom}: the wye loads {some(stranded)} are behind a delta winding and have "
                "no return path; connect them in delta"
            )
        return PowerFlowError(
            f"{symptom}: the feeder probably cannot carry this much power; "
            "reduce the load or the inverters' output"
        )


class AcModel(GridModel):
    """The full unbalanced power flow: current injections, iterated from the last solution."""

    def _factored(self) -> Factored:
        return self.network.ac

    def _solve(self) -> tuple[Floats, Floats]:
        if not kernels.iterate_ac(
            self._matrix.factors,
            self._ports,
            self._power_kva,
            self._exponent,
            self._no_load,
            self._u,
            self._current,
            self._tolerance_pu,
            _MOST_ITERATIONS,
        ):
            raise self._no_solution("the AC power flow found no solution")
        return kernels.magnitudes(self._nodes, self._u), kernels.magnitudes(self._own, self._u)

    def angles_deg(self) -> Floats:
        return np.angle(self._u, deg=True)[self.network.slot]


class LinearModel(GridModel):
    """The paper's v = Rp + Xq + v₀ in squared voltage, without ever forming R or X."""

    def configure(self, state: FeederState) -> None:
        super().configure(state)
        self._shunt_current = -(self.network.linear[1] @ self._no_load)

    def _factored(self) -> Factored:
        return self.network.linear[0]

    def _solve(self) -> tuple[Floats, Floats]:
        self._current[:] = self._shunt_current
        kernels.step_linear(
            self._matrix.factors,
            self._ports,
            self._power_kva,
            self._exponent,
            self._no_load,
            self._u,
            self._current,
        )
        voltage_pu = kernels.linear_magnitudes(self._nodes, self._u, self._no_load)
        port_pu = kernels.linear_magnitudes(self._own, self._u, self._no_load)
        if not voltage_pu.max() < 100 or np.isnan(port_pu.sum()):
            raise self._no_solution("the linear model gives no meaningful voltage")
        return voltage_pu, port_pu

    def angles_deg(self) -> Floats:
        w = self._no_load
        turn = np.divide(self._u, w, out=np.zeros_like(w), where=w != 0).imag
        return np.angle(w * np.exp(1j * turn), deg=True)[self.network.slot]


MODELS: dict[str, type[GridModel]] = {"ac": AcModel, "linear": LinearModel}

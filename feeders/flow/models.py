"""The two grid models behind one interface: injections in, voltages out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.errors import PowerFlowError, some
from feeders.flow import kernels
from feeders.flow.admittance import energised_ports, incidence
from feeders.flow.network import Circuit, Factored
from feeders.model import Complexes, Floats, Port, Response
from feeders.state import FeederState

TOLERANCE_PU = 1e-8
_MOST_ITERATIONS = 1000


class Solution(NamedTuple):
    voltage_pu: Floats
    """The magnitude at every node; 0 where it is de-energised."""
    port_pu: Floats
    """The magnitude across each of the ports that the model was given."""
    loss_kw: float


@cache
def _as_record(response: Response) -> tuple[float, ...]:
    constant = response._replace(v_low=0.0, v_min=0.0, v_max=math.inf) == Response()
    above = max(response.v_low, response.v_min) ** 2 if constant else math.inf
    shares = (*response.p_shares, *response.q_shares, *response.exponents)
    return (above, response.v_max**2, *shares, *response[3:], 0.0)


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
        own = (Response(),) * len(ports)
        responses = (*own, *(feeder.loads[i].response for i in circuit.load_owner))
        self._given_responses = np.array(list(map(_as_record, responses)), kernels.RESPONSE)
        self._power_kva = np.zeros(len(responses), dtype=np.complex128)
        self._incidence = sparse.vstack([incidence(feeder, ports), circuit.load_ports], "csr")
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
            self._responses = self._given_responses.copy()
            self._responses["ballast"][self._count :] = self.network.ballast
            self._responses["constant_above"][self._responses["ballast"] != 0] = np.inf
        self._state = state
        self._matrix = self._factored()
        self._no_load = state.source_pu * self._matrix.no_load
        self._source_row = state.source_pu * self._matrix.source_row
        scales = np.array(state.load_scales)[self._circuit.load_owner]
        self._power_kva[self._count :] = -self._circuit.load_kva * scales
        self._u = self._no_load.copy()
        self._current = np.zeros_like(self._u)

    def solve(self, p_kw: Floats, q_kvar: Floats) -> Solution:
        """Solve for these injections at the ports, or raise `PowerFlowError`."""
        self._power_kva.real[: self._count] = p_kw
        self._power_kva.imag[: self._count] = q_kvar
        voltage_pu, port_pu = self._solve()
        unknowns = self._matrix.unknowns
        loss_kw = kernels.absorbed_kw(self._u, self._current, self._source_row, unknowns)
        extra = self.network.not_losses
        loss_kw -= (self._u[extra.row].conj() * extra.data * self._u[extra.col]).real.sum()
        return Solution(voltage_pu, port_pu, loss_kw)

    def phasors(self) -> Complexes:
        """Every node's complex voltage in the last solution."""
        return np.asarray(self.network.expand @ self._u)

    @abstractmethod
    def angles_deg(self) -> Floats:
        """The angle at every node in the last solution; 0 where it is de-energised."""

    @abstractmethod
    def _factored(self) -> Factored: ...

    @abstractmethod
    def _solve(self) -> tuple[Floats, Floats]: ...

    def _no_solution(self, symptom: str) -> PowerFlowError:
        self._u = self._no_load.copy()
        loads = self._circuit.feeder.loads
        owners = np.unique(self._circuit.load_owner[self.network.ballast != 0])
        stranded = [loads[i].name for i in owners]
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
            self._responses,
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
            self._responses,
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
        phase = abs(w) >= 0.2
        turn = np.divide(self._u, w, out=np.zeros_like(w), where=phase).imag
        return np.angle(np.where(phase, w * np.exp(1j * turn), self._u), deg=True)[
            self.network.slot
        ]


MODELS: dict[str, type[GridModel]] = {"ac": AcModel, "linear": LinearModel}

"""Long strides for the paper's gradient rules, which would take a million turns to come to rest.

A stride is a turn with a huge step, made stable by reading the voltage that it will lead to:
q' = S(q − h·(g + X·(q' − q))), with g = v − v_ref². It stands still exactly where the rules do.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from cosim.scenario.setup.resolved import Setup
from feeders.flow.admittance import diagonal
from feeders.flow.network import factor, factor_in_order
from feeders.model import Flags, Floats, Integers
from feeders.state import Switching

FIRST_LENGTH, _LONGEST = 1e4, 1e10
"""Of a stride, in turns of the longest stable step."""
_NEWTON_PASSES = 8


class Pull(NamedTuple):
    """Where the inverters stand, and what draws them away."""

    q_kvar: Floats
    error: Floats
    cost: Floats
    low: Floats
    high: Floats

    def turn(self, step: Floats, change: Floats | float = 0.0) -> tuple[Floats, Flags]:
        """Where this step leads, and whether that is off the limits and the dead band.

        `change` adds to the error. Near rest the error and the cost all but cancel, so they are
        summed first: after a huge step, rounding would have lost what is left of them.
        """
        injecting = self.q_kvar - step * ((self.error + self.cost) + change)
        absorbing = self.q_kvar - step * ((self.error - self.cost) + change)
        q_kvar = np.maximum(injecting, 0) + np.minimum(absorbing, 0)
        is_free = ((q_kvar != 0) | (self.cost == 0)) & (self.low < q_kvar) & (q_kvar < self.high)
        return np.clip(q_kvar, self.low, self.high), is_free


class Strides:
    """X is kept as C·G⁻¹·B in real arithmetic, so a stride costs a few sparse factorisations.

    G is the network without the chains and stubs on which no member injects.
    """

    def __init__(self, setup: Setup, switching: Switching, members: Integers, mu: Floats) -> None:
        network = setup.circuit.network(switching)
        matrix, ports = network.linear[0], network.port_matrix(setup.incidence)[members]
        w = (ports @ matrix.no_load).conj()
        injecting = np.isin(np.arange(matrix.unknowns), ports.indices)
        order, first = setup.circuit.ordering(matrix.admittance, injecting)
        lu = factor_in_order(matrix.admittance, order)
        ports, y = ports[:, order[first:]], lu.L[first:, first:] @ lu.U[first:, first:]
        gangs = np.unique(setup.gangs[members], return_inverse=True)[1]
        joined = sparse.csr_array((np.ones(len(gangs)), (np.arange(len(gangs)), gangs)))
        self._mean = joined @ diagonal(1 / np.bincount(gangs)) @ joined.T
        into = ports.T @ diagonal(np.divide(1, w, out=np.zeros_like(w), where=w != 0))
        out = 2 * self._mean @ diagonal(w) @ ports
        paired = np.arange(2 * y.shape[0]).reshape(2, -1).T.ravel()  # which keeps that order
        g = sparse.block_array([[y.real, -y.imag], [y.imag, y.real]], format="csr")
        self._g = g[paired][:, paired]
        self._b = sparse.vstack([into.real, into.imag], "csr")[paired]
        self._c = sparse.hstack([out.imag, out.real], "csr")[:, paired]
        self._last: tuple[Floats, SuperLU] | None = None
        gain = abs(self._response(0 * mu, mu)).max()
        self._step = mu / (gain if gain > 1e-12 else 1.0)

    def take(self, pull: Pull, length: float) -> tuple[Floats, float]:
        """The next outputs, from the longest stride that works; and a length to try next."""
        while length >= 1:
            if (q_kvar := self._newton(pull, length * self._step)) is not None:
                return q_kvar, min(8 * length, _LONGEST)
            length /= 16
        return pull.turn(self._step / 2)[0], 1.0

    def _newton(self, pull: Pull, step: Floats) -> Floats | None:
        """Guess who is free, solve for them, and repeat until the guess holds."""
        held, is_free = pull.turn(self._step)
        for _ in range(_NEWTON_PASSES):
            slopes, sign = step * is_free, np.sign(held)
            move = np.where(is_free, -step * (pull.error + sign * pull.cost), held - pull.q_kvar)
            change = self._response(slopes, move)
            guess = np.where(is_free, sign * (pull.cost > 0), held), is_free
            held, is_free = pull.turn(step, change)
            found = np.where(is_free, np.sign(held) * (pull.cost > 0), held), is_free
            if np.array_equal(guess, found):
                return np.asarray(self._mean @ held)
        return None

    def _response(self, slopes: Floats, move: Floats) -> Floats:
        """X·Δq, where Δq = move − slopes·X·Δq."""
        if self._last is None or not np.array_equal(self._last[0], slopes):
            matrix = self._g + self._b @ diagonal(slopes) @ self._c
            self._last = slopes, factor(matrix.tocsc(), is_ordered=True)
        return np.asarray(self._c @ self._last[1].solve(self._b @ move))

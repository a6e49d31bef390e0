"""Spectra of a weighted sensitivity matrix: dense where it is small, iterative where large."""

from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, eigsh

from feeders.flow.sensitivity import Sensitivity
from feeders.model import Complexes, Floats

ITERATIVE_ABOVE = 300
"""Ports, for what an iterative method finds reliably."""
DENSE_UP_TO = 1500
"""Ports, for what needs every entry of the matrix."""
_DOMINANT = 12


def largest_eigenvalue(operator: LinearOperator) -> float:
    """Of a symmetric operator, by magnitude."""
    size = operator.shape[0]
    if size <= 20:
        values = np.linalg.eigvalsh(operator @ np.eye(size))
    else:
        values = eigsh(operator, 1, v0=_start(size), tol=1e-13, return_eigenvectors=False)
    return float(values[abs(values).argmax()])


def _start(size: int) -> Floats:
    """Fixed, so that results repeat bit for bit."""
    return np.random.default_rng(0).uniform(0.5, 1.5, size)


class Matrix:
    """W^½·X·W^½ for port weights W, with the ports of one electrical node summed into one row.

    With `loop`, it is (W·|w|²)^½·S·(W·|w|²)^½ instead. That has the eigenvalues of W·X, as the
    first form does, but regulators' taps do not spoil its symmetry.
    """

    def __init__(self, sensitivity: Sensitivity, weights: Floats, loop: bool = False) -> None:
        self.sensitivity = sensitivity
        used = np.flatnonzero((weights > 0) & sensitivity.responsive)
        _, first, rows = np.unique(sensitivity.classes[used], True, True)
        self.ports = used[first]
        self.size = len(first)
        scale = sensitivity.row_scale[used]
        left, right = (
            np.sqrt(np.bincount(rows, weights[used] * scale**power, self.size))
            for power in ((1, 1) if loop else (2, 0))
        )
        self.symmetric = sensitivity.symmetric and np.allclose(left, right, rtol=1e-10, atol=0)
        self._left, self._right = left / scale[first], right
        self.is_small = sensitivity.size <= ITERATIVE_ABOVE or self.size <= 2 * _DOMINANT
        self.can_be_dense = sensitivity.size <= DENSE_UP_TO

    @cached_property
    def dense(self) -> Floats:
        if not self.can_be_dense:
            return np.asarray(self.operator @ np.eye(self.size))
        block = self.sensitivity.dense[np.ix_(self.ports, self.ports)]
        return self._left[:, None] * block * self._right

    @cached_property
    def operator(self) -> LinearOperator:
        def apply(x: Floats, transposed: bool = False) -> Floats:
            left, right = (self._right, self._left) if transposed else (self._left, self._right)
            q = np.zeros(self.sensitivity.size)
            q[self.ports] = right * x.ravel()
            return left * self.sensitivity.apply(q, transposed)[self.ports]

        shape = (self.size, self.size)
        return LinearOperator(shape, apply, lambda x: apply(x, True), dtype=float)

    def inverse(self) -> LinearOperator:
        inverse = self.sensitivity.inverse(self.ports)
        return LinearOperator(
            inverse.shape,
            lambda x: inverse.matvec(x.ravel() / self._left) / self._right,
            lambda x: inverse.rmatvec(x.ravel() / self._right) / self._left,
            dtype=float,
        )

    def symmetrised_inverse(self) -> LinearOperator:
        """(A + Aᵀ)⁻¹, taking the left and right weights as equal."""
        inverse = self.sensitivity.inverse(self.ports, symmetrised=True)
        root = np.sqrt(self._left * self._right)
        return LinearOperator(
            inverse.shape, lambda x: inverse.matvec(x.ravel() / root) / root, dtype=float
        )

    @cached_property
    def norm(self) -> float:
        """The largest singular value."""
        if not self.size:
            return 0.0
        if self.is_small:
            return float(np.linalg.norm(self.dense, 2))
        return largest_eigenvalue(self.operator.T @ self.operator) ** 0.5

    @cached_property
    def smallest(self) -> float:
        """The smallest singular value; 0 if the matrix is singular to rounding."""
        if self.is_small:
            value = float(linalg.svdvals(self.dense)[-1])
        else:
            try:
                inverse = self.inverse()
            except RuntimeError:
                return 0.0
            value = largest_eigenvalue(inverse.T @ inverse) ** -0.5
        return value if value > 1e-14 * self.norm else 0.0

    @cached_property
    def eigenvalues(self) -> Complexes:
        """All of them, or of a large matrix the dominant ones. Zeros are left out."""
        if not self.size:
            return np.zeros(0, dtype=complex)
        if self.is_small:
            values = (np.linalg.eigvalsh if self.symmetric else np.linalg.eigvals)(self.dense)
        else:
            solver, start = eigsh if self.symmetric else eigs, _start(self.size)
            try:
                values = solver(
                    self.operator, _DOMINANT, v0=start, tol=1e-10, return_eigenvectors=False
                )
            except ArpackNoConvergence as partial:
                values = np.append(partial.eigenvalues, self.norm)
        return np.asarray(values[abs(values) > 1e-10 * abs(values).max(initial=0)], dtype=complex)

    @cached_property
    def all_eigenvalues(self) -> Complexes:
        """If it is symmetric or too large, the least stands for those that are not dominant."""
        if self.is_small:
            return self.eigenvalues
        if self.symmetric or not self.can_be_dense:
            return np.append(self.eigenvalues, [self.smallest] if self.smallest else [])
        values = np.linalg.eigvals(self.dense)
        return np.asarray(values[abs(values) > 1e-10 * abs(values).max()], dtype=complex)

    @cached_property
    def absolute_radius(self) -> float | None:
        """The spectral radius of the entries' magnitudes, where the matrix can be formed."""
        if not self.can_be_dense:
            return None
        magnitudes = abs(self.dense)
        if self.size <= ITERATIVE_ABOVE:
            return float(abs(np.linalg.eigvals(magnitudes)).max(initial=0))
        return float(abs(eigs(magnitudes, 1, v0=_start(self.size), return_eigenvectors=False)[0]))

    @cached_property
    def contraction_bound(self) -> float | None:
        """λ_min(A⁻¹ + A⁻ᵀ): the largest t with ‖I − t·A‖₂ ≤ 1. None if there is no such t > 0."""
        a = self.dense
        last = [self.size - 1] * 2
        try:
            return 1 / float(linalg.eigvalsh(a.T @ a, a + a.T, subset_by_index=last)[0])
        except np.linalg.LinAlgError:
            return None

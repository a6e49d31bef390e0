"""An order of elimination that leaves a small system for the iteration to work on."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feeders.model import Flags, Integers

_WIDEST = 16  # neighbours, beyond which eliminating an unknown is not even considered


def elimination_order(matrix: sparse.csr_array, injecting: Flags) -> tuple[Integers, int]:
    """The unknowns in order, and how many at the start are *passive*.

    No current is injected at those, so an iteration can skip them. They are taken only while
    that makes the rest sparser: chains and stubs go, and junctions stay.
    """
    pattern = sparse.csr_array(abs(matrix) + abs(matrix).T + sparse.eye_array(len(injecting)))
    starts, columns = pattern.indptr.tolist(), pattern.indices.tolist()
    near = [set(columns[a:b]) for a, b in pairwise(starts)]
    free = (~injecting).tolist()
    waiting, passive = np.flatnonzero(~injecting).tolist(), []
    while waiting:
        i = waiting.pop()
        if not free[i] or len(near[i]) > _WIDEST:
            continue
        # The phases of a bus have the same neighbours, and only pay off together.
        twins = {j for j in near[i] if free[j] and near[j] == near[i]}
        others = near[i] - twins
        fill = sum(len(others - near[j]) for j in others) // 2
        if fill < len(twins) * len(others) or not others:
            for j in others:
                near[j] -= twins
                near[j] |= others
            for j in sorted(twins):
                free[j], near[j] = False, set()
                passive.append(j)
            waiting += sorted(j for j in others if free[j])

    rest = np.flatnonzero([bool(neighbours) for neighbours in near])
    lengths = np.array([len(near[i]) for i in rest], dtype=np.int64)
    entries = np.searchsorted(rest, [j for i in rest for j in near[i]])
    left = sparse.csc_array(
        (np.ones(len(entries)), entries, np.append(0, lengths.cumsum())), 2 * rest.shape
    )
    # SciPy offers its minimum-degree ordering only as part of a factorisation.
    stand_in = sparse.csc_array(left + sparse.diags_array(1.0 + lengths))
    order = splu(stand_in, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c
    return np.append(passive, rest[np.argsort(order)]).astype(np.int64), len(passive)

"""Orders of elimination: of the unknowns, to leave a small system, and of a factor's entries."""

from collections.abc import Callable
from functools import lru_cache, wraps
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feeders.flow.compiling import compiler
from feeders.model import Flags, Integers

T = TypeVar("T")

_ENTRIES_AT_ONCE = 512  # rounds over more would stray out of the processor's cache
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


def _remembered(function: Callable[[Integers, Integers, int], T]) -> Callable[[Any, Any, int], T]:
    """Many models of one feeder have the same pattern."""

    @lru_cache(maxsize=5)
    def by_content(rows: bytes, columns: bytes, size: int) -> T:
        return function(np.frombuffer(rows, np.int64), np.frombuffer(columns, np.int64), size)

    @wraps(function)
    def remembered(rows: np.ndarray, columns: np.ndarray, size: int) -> T:
        return by_content(rows.astype(np.int64).tobytes(), columns.astype(np.int64).tobytes(), size)

    return remembered


@_remembered
def filled_pattern(rows: Integers, columns: Integers, size: int) -> tuple[Integers, Integers]:
    """Every entry that the factors of a matrix with these can have, by row and then column."""
    later: list[set[int]] = [set() for _ in range(size)]
    firsts, seconds = np.minimum(rows, columns).tolist(), np.maximum(rows, columns).tolist()
    for first, second in zip(firsts, seconds, strict=True):
        later[first].add(second)
    for i, others in enumerate(later):
        others.discard(i)
        if others:
            later[min(others)] |= others
    above = np.repeat(np.arange(size), [len(others) for others in later])
    right = np.array([j for others in later for j in others], dtype=np.int64)
    keys = [above * size + right, right * size + above, np.arange(size) * (size + 1)]
    return np.divmod(np.sort(np.concatenate(keys)), size)


@_remembered
def schedule(rows: Integers, columns: Integers, size: int) -> Integers:
    """An order in which to apply a triangle's entries, in rounds.

    Entries of one round do not wait for each other, so the processor can overlap them.
    """
    order, rounds = _in_rounds(rows, columns, size)
    return order[np.argsort(rounds, kind="stable")]


def rounds_of_rows(triangle: sparse.coo_array) -> Integers:
    """Likewise for whole rows: each reads only those of earlier rounds."""
    rows, columns = triangle.row.astype(np.int64), triangle.col.astype(np.int64)
    order, rounds = _in_rounds(rows, columns, triangle.shape[1])
    last = np.full(triangle.shape[0], -1)
    np.maximum.at(last, rows[order], rounds)
    return last


def _in_rounds(rows: Integers, columns: Integers, size: int) -> tuple[Integers, Integers]:
    order = np.lexsort((columns, rows))[:: -1 if (rows < columns).any() else 1]
    return order, _earliest_rounds(rows[order], columns[order], size)


@compiler(entry=True, allocates=True)
def _earliest_rounds(rows: Integers, columns: Integers, size: int) -> Integers:
    ready, rounds = np.zeros(size, dtype=np.int64), np.empty(len(rows), dtype=np.int64)
    earliest = latest = 0
    for k in range(len(rows)):
        if k % _ENTRIES_AT_ONCE == 0:
            earliest = latest
        rounds[k] = max(ready[columns[k]], ready[rows[k]], earliest)
        ready[rows[k]] = rounds[k] + 1
        latest = max(latest, rounds[k] + 1)
    return rounds

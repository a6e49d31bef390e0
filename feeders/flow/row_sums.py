"""A sparse matrix times a vector, plus a constant that goes with the source's voltage."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.flow import pairs
from feeders.flow.compiling import compiler
from feeders.flow.pairs import add_product, row_sum, store
from feeders.model import Complexes, Floats, Integers

_HEAD = np.dtype([("row", np.uint32), ("end", np.uint32), ("constant", complex)])


class RowSums(NamedTuple):
    heads: np.ndarray
    """Each row's terms run from the `end` of the one before to its own."""
    columns: np.ndarray
    values: Complexes
    parts: Complexes
    """Of each head's constant; see `apart`."""


def apart(parts: Complexes) -> Complexes:
    """These have a column for each source. With one for all of them, none need be kept."""
    return np.array(parts if parts.shape[1] > 1 else parts[:, :0], dtype=complex, order="C")


def new_row_sums(matrix: sparse.csr_array, parts: Complexes, rounds: Integers) -> RowSums:
    """Within a round, rows of one length come together, so that the processor can foresee ends."""
    order = np.lexsort((np.diff(matrix.indptr), rounds))
    matrix, heads = matrix[order], np.empty(len(order), _HEAD)
    heads["row"], heads["end"], heads["constant"] = order, matrix.indptr[1:], parts[order].sum(1)
    columns, values = matrix.indices.astype(np.uint32), matrix.data.astype(complex)
    return RowSums(heads, columns, values, apart(parts[order]))


@compiler(pairs)
def blended(parts: Complexes, row: int, shares: Floats) -> complex:
    total = 0j
    for k in range(len(shares)):
        total += shares[k] * parts[row, k]
    return total


@compiler(pairs)
def follow_sources(sums: RowSums, shares: Floats) -> None:
    for n in range(len(sums.heads)):
        sums.heads[n].constant = blended(sums.parts, n, shares)


@compiler(pairs)
def evaluate(sums: RowSums, source_pu: float, x: Complexes, out: Complexes) -> None:
    """`out` may be `x`, if each row reads only those of earlier rounds."""
    heads, columns, values, start = sums.heads, sums.columns, sums.values, np.uint32(0)
    for n in range(len(heads)):
        head = heads[n]
        total, start = row_sum(values, columns, x, start, head.end), head.end
        store(out, head.row, add_product(total, source_pu, head.constant))

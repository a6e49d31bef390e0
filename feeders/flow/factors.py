"""Y = L·D·U among the active unknowns, kept so that any of its rows can be factored again."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.flow import pairs
from feeders.flow.compiling import compiler
from feeders.flow.ordering import filled_pattern, schedule
from feeders.flow.pairs import add_product, load, square, store
from feeders.model import Complexes, Integers

compiled = compiler(pairs)

ENTRY = np.dtype([("row", np.uint32), ("column", np.uint32), ("value", complex)])


class Factors(NamedTuple):
    entries: np.ndarray
    """In an order in which they can be applied: L negated, D inverted, and U negated."""
    admittance: Complexes
    """Y, for each entry."""
    by_row: Integers
    """The entries, sorted by row and column. Row i has those from `starts[i]` on."""
    starts: Integers
    diagonal: Integers
    """Where each row's pivot is in `by_row`."""
    places: Integers


def as_entries(rows: Integers, columns: Integers, values: Complexes | complex) -> np.ndarray:
    entries = np.empty(len(rows), ENTRY)
    entries["row"], entries["column"], entries["value"] = rows, columns, values
    return entries


def new_factors(left: sparse.csc_array, right: sparse.csc_array, more: Integers) -> Factors:
    """From two factors of Y, with room for `more` entries: their rows, and below those columns."""
    size = left.shape[0]
    given, pattern = sparse.coo_array(left @ right), sparse.coo_array(abs(left) + abs(right))
    row, column = filled_pattern(
        np.append(pattern.row, more[0]), np.append(pattern.col, more[1]), size
    )
    lower, pivots, upper = map(np.flatnonzero, (row > column, row == column, row < column))
    lower = lower[schedule(row[lower], column[lower], size)]
    upper = upper[schedule(row[upper], column[upper], size)]
    order = np.concatenate([lower, pivots, upper])
    factors = Factors(
        as_entries(row[order], column[order], 0j),
        np.zeros(len(order), complex),
        np.argsort(order),
        np.searchsorted(row, np.arange(size + 1)),
        pivots,
        np.zeros(size, np.int64),
    )
    factors.admittance[entries_at(factors, given.row, given.col)] = given.data
    return factors


def entries_at(factors: Factors, rows: np.ndarray, columns: np.ndarray) -> Integers:
    size, entries = len(factors.diagonal), factors.entries[factors.by_row]
    keys = entries["row"].astype(np.int64) * size + entries["column"]
    return factors.by_row[np.searchsorted(keys, rows.astype(np.int64) * size + columns)]


def rows_after(factors: Factors, changed: np.ndarray) -> Integers:
    """These rows, and all that the elimination carries a change in them to."""
    found = set[int]()
    for i in changed.tolist():
        while i not in found:
            found.add(i)
            if (right := factors.diagonal[i] + 1) < factors.starts[i + 1]:
                i = int(factors.entries["column"][factors.by_row[right]])
    return np.array(sorted(found), dtype=np.int64)


@compiled
def factor_row(factors: Factors, i: int) -> None:
    """Doolittle's elimination. The rows before it must be up to date."""
    entries, by_row, starts, diagonal = (
        factors.entries,
        factors.by_row,
        factors.starts,
        factors.diagonal,
    )
    for n in range(starts[i], starts[i + 1]):
        entry = entries[by_row[n]]
        entry.value, factors.places[entry.column] = factors.admittance[by_row[n]], by_row[n]
    for n in range(starts[i], diagonal[i]):
        left = entries[by_row[n]]
        for m in range(diagonal[left.column] + 1, starts[left.column + 1]):
            above = entries[by_row[m]]
            entries[factors.places[above.column]].value += left.value * above.value
        left.value *= -entries[by_row[diagonal[left.column]]].value
    pivot = entries[by_row[diagonal[i]]]
    pivot.value = pivot.value.conjugate() * (1 / square(pivot.value))
    for n in range(diagonal[i] + 1, starts[i + 1]):
        entries[by_row[n]].value *= -pivot.value


@compiler(pairs, entry=True)
def factor(factors: Factors) -> None:
    for i in range(len(factors.diagonal)):
        factor_row(factors, i)


@compiled
def _eliminate(entries: np.ndarray, x: Complexes) -> None:
    for k in range(len(entries)):
        entry = entries[k]
        store(x, entry.row, add_product(load(x, entry.row), entry.value, load(x, entry.column)))


@compiled
def solve(entries: np.ndarray, x: Complexes) -> None:
    """x ← Y⁻¹·x."""
    triangle = (len(entries) - len(x)) // 2
    _eliminate(entries[:triangle], x)
    pivots = entries[triangle:]
    for i in range(len(x)):
        store(x, i, add_product(0j, pivots[i].value, load(x, i)))
    _eliminate(entries[triangle + len(x) :], x)

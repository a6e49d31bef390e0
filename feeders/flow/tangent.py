"""The chord method, for large feeders on which the plain iteration is slow.

It is slow because the ports' currents I(u) depend on the voltages. With B their slope at a recent
solution, (Y − B)·u = I(u) − B·u + Y·origin has the same solution, and a right side that hardly
depends on u. A stale B only slows the iteration, which then takes a fresh one.

A constant power's current follows the conjugate of the voltage, so no complex number can be its
slope. Each entry is a real 2×2 block instead, held as what it makes of 1 and of j.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from feeders.flow import injection, pairs
from feeders.flow.compiling import compiler
from feeders.flow.ordering import filled_pattern, schedule
from feeders.flow.pairs import add_product, load, store
from feeders.model import Complexes, Integers

compiled = compiler(injection, pairs, fast=True)
inlined = compiler(injection, pairs, fast=True, inline=True)

BLOCK = np.dtype([("row", np.uint32), ("column", np.uint32), ("one", complex), ("j", complex)])
FEWEST_UNKNOWNS = 1000
"""Active ones. With fewer, setting this up at each change of a tap costs more than it saves."""


class Tangent(NamedTuple):
    """Its vectors run over the active unknowns alone."""

    blocks: np.ndarray
    """The factors of Y − B in working order: L negated, D inverted, and U negated."""
    admittance: Complexes
    """Y, for each block."""
    by_row: Integers
    """The blocks, sorted by row and column. Row i has those from `starts[i]` on."""
    starts: Integers
    diagonal: Integers
    """Where each row's pivot is in `by_row`."""
    slopes: np.ndarray
    """B."""
    homes: Integers
    """The block that each of `slopes` belongs to."""
    port_slopes: Integers
    """For each port, its entries in `slopes`: aa, ab, ba and bb, or −1."""
    origin: Complexes
    places: Integers


_NO_BLOCKS, _NO_VALUES, _NO_INDICES = (np.zeros(0, kind) for kind in (BLOCK, complex, np.int64))
NONE = Tangent(
    _NO_BLOCKS,
    _NO_VALUES,
    _NO_INDICES,
    _NO_INDICES,
    _NO_INDICES,
    _NO_BLOCKS,
    _NO_INDICES,
    _NO_INDICES.reshape(0, 4),
    _NO_VALUES,
    _NO_INDICES,
)


def new_tangent(left: sparse.csc_array, right: sparse.csc_array, ends: Integers) -> Tangent:
    """From Y's two factors, and each port's ends; one that is no active unknown is out of range."""
    size = left.shape[0]
    rows, columns = ends[:, [0, 0, 1, 1]], ends[:, [0, 1, 0, 1]]
    used = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < size)
    keys, which = np.unique(rows[used] * size + columns[used], return_inverse=True)
    port_slopes = np.full(rows.shape, -1, dtype=np.int64)
    port_slopes[used] = which
    slopes = np.zeros(len(keys), BLOCK)
    slopes["row"], slopes["column"] = np.divmod(keys, size)

    given, pattern = sparse.coo_array(left @ right), sparse.coo_array(abs(left) + abs(right))
    row, column = filled_pattern(
        np.append(pattern.row, slopes["row"]), np.append(pattern.col, slopes["column"]), size
    )
    lower, pivots, upper = map(np.flatnonzero, (row > column, row == column, row < column))
    lower = lower[schedule(row[lower], column[lower], size)]
    upper = upper[schedule(row[upper], column[upper], size)]
    order = np.concatenate([lower, pivots, upper])
    by_row, blocks = np.argsort(order), np.zeros(len(order), BLOCK)
    blocks["row"], blocks["column"] = row[order], column[order]

    def blocks_at(wanted: Integers) -> Integers:
        return by_row[np.searchsorted(row * size + column, wanted)]

    values = np.zeros(len(order), complex)
    values[blocks_at(given.row.astype(np.int64) * size + given.col)] = given.data
    starts = np.searchsorted(row, np.arange(size + 1))
    work = np.zeros(size, complex), np.zeros(size, np.int64)
    return Tangent(
        blocks, values, by_row, starts, pivots, slopes, blocks_at(keys), port_slopes, *work
    )


@inlined
def _plus(total: complex, block: Any, value: complex) -> complex:
    """total + block·value."""
    return add_product(add_product(total, value.real, block.one), value.imag, block.j)


@compiled
def add(blocks: np.ndarray, sign: float, x: Complexes, out: Complexes) -> None:
    """out ← out + sign·blocks·x."""
    for k in range(len(blocks)):
        block = blocks[k]
        value = add_product(0j, sign, load(x, block.column))
        store(out, block.row, _plus(load(out, block.row), block, value))


@compiled
def _eliminate(blocks: np.ndarray, x: Complexes) -> None:
    for k in range(len(blocks)):
        block = blocks[k]
        store(x, block.row, _plus(load(x, block.row), block, load(x, block.column)))


@compiled
def solve(blocks: np.ndarray, x: Complexes) -> None:
    """x ← (Y − B)⁻¹·x."""
    triangle = (len(blocks) - len(x)) // 2
    _eliminate(blocks[:triangle], x)
    pivots = blocks[triangle:]
    for i in range(len(x)):
        store(x, i, _plus(0j, pivots[i], load(x, i)))
    _eliminate(blocks[triangle + len(x) :], x)


@compiled
def _measure_slopes(tangent: Tangent, ports: injection.Ports, u: Complexes) -> None:
    slopes = tangent.slopes
    for k in range(len(slopes)):
        slopes[k].one = slopes[k].j = 0
    for k in range(len(ports.ends)):
        port = ports.ends[k]
        one, j = injection.slope(ports, k, injection.across(port, u))
        for corner in range(4):
            if tangent.port_slopes[k, corner] >= 0:
                slope = slopes[tangent.port_slopes[k, corner]]
                gain = port.gain_b if corner // 2 else port.gain_a
                gain *= port.gain_b if corner % 2 else port.gain_a
                slope.one, slope.j = slope.one + gain * one, slope.j + gain * j


@compiled
def _factor(tangent: Tangent) -> None:
    """Doolittle's elimination in place, a row at a time."""
    blocks, by_row, starts, diagonal = (
        tangent.blocks,
        tangent.by_row,
        tangent.starts,
        tangent.diagonal,
    )
    for i in range(len(diagonal)):
        for k in by_row[starts[i] : starts[i + 1]]:
            tangent.places[blocks[k].column] = k
        for k in by_row[starts[i] : diagonal[i]]:
            left = blocks[k]
            for m in by_row[diagonal[left.column] + 1 : starts[left.column + 1]]:
                above, here = blocks[m], blocks[tangent.places[blocks[m].column]]
                here.one, here.j = _plus(here.one, left, above.one), _plus(here.j, left, above.j)
            pivot = blocks[by_row[diagonal[left.column]]]
            left.one, left.j = -_plus(0j, left, pivot.one), -_plus(0j, left, pivot.j)
        pivot = blocks[by_row[diagonal[i]]]
        a, c, b, d = pivot.one.real, pivot.one.imag, pivot.j.real, pivot.j.imag
        scale = 1 / (a * d - b * c)
        pivot.one, pivot.j = complex(d * scale, -c * scale), complex(-b * scale, a * scale)
        for k in by_row[diagonal[i] + 1 : starts[i + 1]]:
            right = blocks[k]
            right.one, right.j = -_plus(0j, pivot, right.one), -_plus(0j, pivot, right.j)


@compiled
def linearise(tangent: Tangent, ports: injection.Ports, u: Complexes, origin: Complexes) -> None:
    """Take B at the voltages `u`. `origin` is that of the plain iteration's active unknowns."""
    _measure_slopes(tangent, ports, u)
    for k in range(len(tangent.blocks)):
        block = tangent.blocks[k]
        block.one, block.j = tangent.admittance[k], 1j * tangent.admittance[k]
    for k in range(len(tangent.slopes)):
        block, slope = tangent.blocks[tangent.homes[k]], tangent.slopes[k]
        block.one, block.j = block.one - slope.one, block.j - slope.j
    _factor(tangent)
    # (Y − B)⁻¹·Y·origin, in a form that is spared the cancellation in Y·origin.
    for i in range(len(origin)):
        tangent.origin[i] = 0
    add(tangent.slopes, 1.0, origin, tangent.origin)
    solve(tangent.blocks, tangent.origin)
    for i in range(len(origin)):
        tangent.origin[i] += origin[i]

"""The chord method, for large feeders on which the plain iteration is slow.

It is slow because the ports' currents I(u) depend on the voltages. With B their slope at a recent
solution, (Y − B)·u = I(u) − B·u + Y·origin has the same solution, and a right side that hardly
depends on u. A stale B only slows the iteration, which then takes a fresh one.

A constant power's current follows the conjugate of the voltage, so no complex number can be its
slope. Each entry is a real 2×2 block instead, held as what it makes of 1 and of j.
"""

from typing import Any, NamedTuple

import numpy as np

from feeders.flow import factors, injection, pairs
from feeders.flow.compiling import compiler
from feeders.flow.factors import Factors, entries_at
from feeders.flow.pairs import add_product, load, store
from feeders.model import Complexes, Integers

compiled = compiler(factors, injection, pairs)
inlined = compiler(factors, injection, pairs, inline=True)

BLOCK = np.dtype([("row", np.uint32), ("column", np.uint32), ("one", complex), ("j", complex)])
FEWEST_UNKNOWNS = 1000
"""Active ones. With fewer, the plain iteration is as quick."""


class Tangent(NamedTuple):
    """Its vectors run over the active unknowns alone."""

    blocks: np.ndarray
    """The factors of Y − B, laid out as those of Y are."""
    slopes: np.ndarray
    """B."""
    slope_of: Integers
    """For each block, its entry in `slopes`, or −1."""
    port_slopes: Integers
    """For each port, its entries in `slopes`: aa, ab, ba and bb, or −1."""
    origin: Complexes


_NO_BLOCKS, _NO_INDICES = np.zeros(0, BLOCK), np.zeros(0, np.int64)
NONE = Tangent(_NO_BLOCKS, _NO_BLOCKS, _NO_INDICES, _NO_INDICES.reshape(0, 4), np.zeros(0, complex))


def corners(ends: Integers, size: int) -> tuple[Integers, Integers]:
    """B's rows and columns, and each port's places among them.

    A port's end that is no active unknown is out of range.
    """
    rows, columns = ends[:, [0, 0, 1, 1]], ends[:, [0, 1, 0, 1]]
    used = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < size)
    keys, which = np.unique(rows[used] * size + columns[used], return_inverse=True)
    port_slopes = np.full(rows.shape, -1, dtype=np.int64)
    port_slopes[used] = which
    return np.array(np.divmod(keys, size)), port_slopes


def new_tangent(plain: Factors, places: Integers, port_slopes: Integers) -> Tangent:
    """With what `corners` gives, for which the plain factors have room."""
    slopes, blocks = np.zeros(places.shape[1], BLOCK), np.zeros(len(plain.entries), BLOCK)
    slopes["row"], slopes["column"] = places
    blocks["row"], blocks["column"] = plain.entries["row"], plain.entries["column"]
    slope_of = np.full(len(blocks), -1, dtype=np.int64)
    slope_of[entries_at(plain, *places)] = np.arange(len(slopes))
    return Tangent(blocks, slopes, slope_of, port_slopes, np.zeros(len(plain.diagonal), complex))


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
def factor_row(tangent: Tangent, plain: Factors, i: int) -> None:
    """As `factors.factor_row`, in blocks."""
    blocks, by_row, starts, diagonal = tangent.blocks, plain.by_row, plain.starts, plain.diagonal
    for n in range(starts[i], starts[i + 1]):
        k = by_row[n]
        block, plain.places[blocks[k].column] = blocks[k], k
        block.one, block.j = plain.admittance[k], 1j * plain.admittance[k]
        if tangent.slope_of[k] >= 0:
            slope = tangent.slopes[tangent.slope_of[k]]
            block.one, block.j = block.one - slope.one, block.j - slope.j
    for n in range(starts[i], diagonal[i]):
        left = blocks[by_row[n]]
        for m in range(diagonal[left.column] + 1, starts[left.column + 1]):
            above = blocks[by_row[m]]
            here = blocks[plain.places[above.column]]
            here.one, here.j = _plus(here.one, left, above.one), _plus(here.j, left, above.j)
        pivot = blocks[by_row[diagonal[left.column]]]
        left.one, left.j = -_plus(0j, left, pivot.one), -_plus(0j, left, pivot.j)
    pivot = blocks[by_row[diagonal[i]]]
    a, c, b, d = pivot.one.real, pivot.one.imag, pivot.j.real, pivot.j.imag
    scale = 1 / (a * d - b * c)
    pivot.one, pivot.j = complex(d * scale, -c * scale), complex(-b * scale, a * scale)
    for n in range(diagonal[i] + 1, starts[i + 1]):
        right = blocks[by_row[n]]
        right.one, right.j = -_plus(0j, pivot, right.one), -_plus(0j, pivot, right.j)


@compiled
def find_origin(tangent: Tangent, origin: Complexes) -> None:
    """(Y − B)⁻¹·Y·origin, in a form that is spared the cancellation in Y·origin."""
    own = tangent.origin
    for i in range(len(origin)):
        own[i] = 0
    add(tangent.slopes, 1.0, origin, own)
    solve(tangent.blocks, own)
    for i in range(len(origin)):
        own[i] += origin[i]


@compiled
def linearise(
    tangent: Tangent, plain: Factors, ports: injection.Ports, u: Complexes, origin: Complexes
) -> None:
    """Take B at the voltages `u`. `origin` is that of the plain iteration's active unknowns."""
    _measure_slopes(tangent, ports, u)
    for i in range(len(origin)):
        factor_row(tangent, plain, i)
    find_origin(tangent, origin)

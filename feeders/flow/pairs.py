"""Complex arithmetic that works on both parts at once, for compiled code.

Numba treats a complex number as two separate reals, and the solver's loops jump about too much to
be vectorised across entries. These are LLVM's portable vectors, so they suit any processor.
Each does the operations of its Python form, in the same order.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable

from feeders.flow.compiling import compiler
from feeders.model import Complexes, Floats

_PAIR = ir.VectorType(ir.DoubleType(), 2)
_VECTOR = types.complex128[::1]
_FLAGS = ("nsz",)  # so that adding to zero costs nothing


@compiler(inline=True)
def square(value: complex) -> float:
    """Of its magnitude. Python's `**` can round otherwise than a product does."""
    return value.real * value.real + value.imag * value.imag


@compiler()
def dot(one: Floats, other: Floats) -> float:
    """In four parts, which the processor can add side by side."""
    a = b = c = d = 0.0
    for i in range(len(one) // 4):
        a, b = a + one[4 * i] * other[4 * i], b + one[4 * i + 1] * other[4 * i + 1]
        c, d = c + one[4 * i + 2] * other[4 * i + 2], d + one[4 * i + 3] * other[4 * i + 3]
    for i in range(len(one) // 4 * 4, len(one)):
        a += one[i] * other[i]
    return (a + b) + (c + d)


def load(array: Complexes, index: int) -> complex:
    """For a contiguous array, and an index that is not negative."""
    return array.item(index)


def store(array: Complexes, index: int, value: complex) -> None:
    array[index] = value


def add_product(total: complex, factor: complex, value: complex) -> complex:
    """The factor may be real."""
    return total + factor * value


def row_sum(values: Complexes, columns: np.ndarray, x: Complexes, start: Any, end: Any) -> complex:
    """Σ values[k]·x[columns[k]], from `start` up to `end`. The columns are unsigned 32-bit."""
    along = across = 0j
    for k in range(start, end):
        value, term = load(values, k), load(x, columns[k])
        along, across = along + value.real * term, across + value.imag * term
    return along + 1j * across


type_callable(row_sum)(lambda _: lambda values, columns, x, start, end: types.complex128)
type_callable(load)(lambda _: lambda array, index: types.complex128)
type_callable(store)(lambda _: lambda array, index, value: types.void)
type_callable(add_product)(lambda _: lambda total, factor, value: types.complex128)


def _pair(builder: Any, number: Any) -> Any:
    pair = ir.Constant(_PAIR, ir.Undefined)
    for k in (0, 1):
        part = number if number.type == ir.DoubleType() else builder.extract_value(number, k)
        pair = builder.insert_element(pair, part, ir.IntType(32)(k))
    return pair


def _complex(context: Any, builder: Any, pair: Any) -> Any:
    number = context.make_complex(builder, types.complex128)
    number.real, number.imag = (builder.extract_element(pair, ir.IntType(32)(k)) for k in (0, 1))
    return number._getvalue()


def _shuffled(builder: Any, pair: Any, *order: int) -> Any:
    return builder.shuffle_vector(pair, pair, ir.VectorType(ir.IntType(32), 2)(list(order)))


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of an element, where the first arguments are a contiguous complex array and an index."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _PAIR.as_pointer()), [index])


@lower_builtin(load, _VECTOR, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    place = _place(context, builder, signature, arguments)
    return _complex(context, builder, builder.load(place, align=8))


@lower_builtin(store, _VECTOR, types.Integer, types.complex128)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    place = _place(context, builder, signature, arguments)
    builder.store(_pair(builder, arguments[2]), place, align=8)
    return context.get_dummy_value()


@lower_builtin(add_product, types.complex128, types.float64, types.complex128)
@lower_builtin(add_product, types.complex128, types.complex128, types.complex128)
def _add_product(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    total, a, b = (_pair(builder, argument) for argument in arguments)
    product = builder.fmul(_shuffled(builder, a, 0, 0), b, flags=_FLAGS)
    if signature.args[1] == types.complex128:
        signed = builder.fmul(_shuffled(builder, a, 1, 1), _PAIR([-1.0, 1.0]))
        turned = builder.fmul(signed, _shuffled(builder, b, 1, 0), flags=_FLAGS)
        product = builder.fadd(product, turned, flags=_FLAGS)
    return _complex(context, builder, builder.fadd(total, product, flags=_FLAGS))


@lower_builtin(row_sum, _VECTOR, types.uint32[::1], _VECTOR, types.Integer, types.Integer)
def _row_sum(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Left to itself LLVM would unroll this short loop, and take its sums apart in every round."""
    given = list(zip(arguments, signature.args, strict=True))
    values, columns, x = (context.make_array(k)(context, builder, a).data for a, k in given[:3])
    start, end = (context.cast(builder, *each, types.intp) for each in given[3:])
    sums = [cgutils.alloca_once_value(builder, _PAIR([0.0, 0.0])) for _ in range(2)]
    with cgutils.for_range(builder, end, start) as loop:
        column = builder.zext(builder.load(builder.gep(columns, [loop.index])), end.type)
        term = builder.load(builder.gep(builder.bitcast(x, _PAIR.as_pointer()), [column]), align=8)
        for part, total in enumerate(sums):
            place = builder.gep(values, [loop.index, ir.IntType(32)(part)])
            product = builder.fmul(_pair(builder, builder.load(place)), term, flags=_FLAGS)
            builder.store(builder.fadd(builder.load(total), product, flags=_FLAGS), total)
        body = builder.block
    metadata = builder.module.add_metadata
    rolled = metadata([metadata(["llvm.loop.unroll.disable"])])
    rolled.operands = (rolled, *rolled.operands)  # a loop's mark names itself first
    body.terminator.set_metadata("llvm.loop", rolled)
    along, across = map(builder.load, sums)
    turned = builder.fmul(_shuffled(builder, across, 1, 0), _PAIR([-1.0, 1.0]))
    return _complex(context, builder, builder.fadd(along, turned))

"""Complex arithmetic that works on both parts at once, for compiled code.

Numba treats a complex number as two separate reals, and the solver's loops jump about too much to
be vectorised across entries. These are LLVM's portable vectors, so they suit any processor.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

_PAIR = ir.VectorType(ir.DoubleType(), 2)
_FUSED = ("contract", "nsz")
Typed = tuple[Any, Callable[..., Any]]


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


def _load(typing_context: Any, array: Any, index: Any) -> Typed:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _place(context, builder, signature, arguments)
        return _complex(context, builder, builder.load(place, align=8))

    return types.complex128(types.complex128[::1], index), generate


def _store(typing_context: Any, array: Any, index: Any, value: Any) -> Typed:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _place(context, builder, signature, arguments)
        builder.store(_pair(builder, arguments[2]), place, align=8)

    return types.void(types.complex128[::1], index, types.complex128), generate


def _add_product(typing_context: Any, total: Any, factor: Any, value: Any) -> Typed:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result, a, b = (_pair(builder, argument) for argument in arguments)
        terms = [(_shuffled(builder, a, 0, 0), b)]
        if factor == types.complex128:
            signed = builder.fmul(_shuffled(builder, a, 1, 1), _PAIR([-1.0, 1.0]))
            terms.append((signed, _shuffled(builder, b, 1, 0)))
        for term in terms:
            result = builder.fadd(result, builder.fmul(*term, flags=_FUSED), flags=_FUSED)
        return _complex(context, builder, result)

    return types.complex128(types.complex128, factor, types.complex128), generate


load: Any = intrinsic(_load)
"""array[index], for an index that is not negative."""
store: Any = intrinsic(_store)
add_product: Any = intrinsic(_add_product)
"""total + factor·value, where the factor is real or complex."""

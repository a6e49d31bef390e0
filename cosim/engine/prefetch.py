"""Inverters' records lie too far apart for the processor to guess which comes next."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

_AHEAD = 8
_HOT_BYTES = (
    0,
    64,
    128,
    135,
)  # in each cache line that the first fields of `InverterState` can touch


def _look_ahead(typing_context: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        start = builder.bitcast(arguments[0], pointer)
        for offset in _HOT_BYTES:
            place = builder.gep(start, [word(_AHEAD * record.size + offset)])
            builder.call(prefetch, [place, word(0), word(3), word(1)])  # read, keep, data

    return types.void(record), generate


look_ahead: Any = intrinsic(_look_ahead)
"""Start fetching a later record of the same array. Past its end this does nothing."""

"""Inverters' records lie too far apart for the processor to guess which comes next."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import lower_builtin, type_callable

from agents.inverter import InverterState
from agents.records import record_type

_AHEAD = 8


def _fetcher(*paths: str) -> Any:
    """It starts fetching these fields of a later record. Past the array's end it does nothing."""
    offsets = []
    for path in paths:
        kind: Any = record_type(InverterState)
        offset = 0
        for name in path.split("."):
            kind, offset = kind[name], offset + kind.fields[name][1]
        offsets.append(offset)

    def look_ahead(record: Any) -> None:
        pass

    type_callable(look_ahead)(lambda _: lambda record: types.void)

    @lower_builtin(look_ahead, types.Record)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        start = builder.bitcast(arguments[0], pointer)
        for offset in offsets:
            place = builder.gep(start, [word(_AHEAD * signature.args[0].size + offset)])
            builder.call(prefetch, [place, word(0), word(3), word(1)])  # read, keep, data
        return context.get_dummy_value()

    return look_ahead


for_solve = _fetcher("running", "actuator.kvar_per_tick", "power_stage.has_capability")
for_turn = _fetcher(
    *("running", "clock.update_probability", "sensor.is_exact", "actuator.delay"),
    *("controller.q_kvar", "controller.is_timed"),
)

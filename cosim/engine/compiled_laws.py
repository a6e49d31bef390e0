"""Importing this lets compiled code call the agents' laws, which are plain Python functions."""

import inspect
import pkgutil
from functools import cache
from importlib import import_module
from typing import Any, cast

import numba
import numpy as np
from numba.extending import intrinsic, overload, register_jitable

import agents
from agents import streams
from agents.parts.controller import Controller
from agents.records import record_type
from agents.rules import BUILT_IN
from agents.rules.own import Own

_NAMES = sorted(module.name for module in pkgutil.walk_packages(agents.__path__, "agents."))
_NEVER_COMPILED = ("agents.agent", "agents.environment")
MODULES = tuple(import_module(name) for name in _NAMES if name not in _NEVER_COMPILED)
_OPTIONS: Any = {"error_model": "numpy", "_nrt": False, "forceinline": True}
_IN_BLOCKS = {streams.uniform_draw: streams.uniform, streams.normal_draw: streams.normal}


def _draw_singly(draw: Any, law: Any) -> None:
    """Compiled code is quick enough to need no blocks of random numbers."""

    def implement(key: Any, counter: Any) -> Any:
        def one(key: Any, counter: Any) -> Any:
            return law(key, np.uint64(counter))

        one.__qualname__ += law.__name__
        return one

    overload(draw, jit_options=_OPTIONS, strict=False)(implement)


@cache
def allow_view(own: type[Own]) -> None:
    """In compiled code, `own(controller)` is the same record under other names."""
    whole: Any = record_type(Controller)
    offsets = [whole.fields[slot.array][1] + 8 * own.places[k] for k, slot in own.slots.items()]
    layout: Any = {"names": [*own.slots], "formats": [float] * len(offsets), "offsets": offsets}
    kind = numba.from_dtype(np.dtype(layout | {"itemsize": whole.itemsize}, align=True))
    retyped: Any = intrinsic(lambda _, record: (kind(record), lambda _c, _b, _s, given: given[0]))

    def view(controller: Any) -> Any:
        return retyped(controller)

    view.__qualname__ += f"{own.__name__}_{'_'.join(own.slots)}"
    overload(own, jit_options=_OPTIONS, strict=False)(lambda controller: view)


for _rule in BUILT_IN.values():
    if _rule.own.slots:
        allow_view(cast(type, _rule.own))
        register_jitable(**_OPTIONS)(_rule.decide)
for _module in MODULES:
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ != _module.__name__:
            continue
        if _function in _IN_BLOCKS:
            _draw_singly(_function, _IN_BLOCKS[_function])
        else:
            register_jitable(**_OPTIONS)(_function)

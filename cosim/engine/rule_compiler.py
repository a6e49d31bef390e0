"""Compile a user's rule as it stands now.

Numba takes every global as a constant. So a rule is compiled from a snapshot of all that it
reads, and from nothing else, and is compiled again whenever its snapshot differs.
"""

import builtins
import ctypes
import math
import sys
import textwrap
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, cast

import numba
import numpy as np
from numba.core import types
from numba.extending import intrinsic, is_jitted, overload, register_jitable

from agents.parts.controller import Controller
from agents.records import record_type
from agents.rules import RULES, Rule
from agents.rules.own import Own
from cosim.engine.compiled_laws import allow_view
from cosim.engine.own_rules import as_number, curtailed, obey
from cosim.errors import warn
from cosim.scenario.extensions import names_in, own_module
from feeders.errors import InputError
from feeders.flow import compiling

_KNOWN_TO_NUMBA = {*sys.stdlib_module_names, "numpy", "scipy", "numba", "agents"}


class CompiledRule(NamedTuple):
    address: int
    """Of a function which gives NaN where the rule fails."""
    failures: list[tuple[float, ...]]
    """For each failed turn: the voltage, and `q_kvar` and `memory` as the rule found them."""
    code: object
    """Kept alive for that address, with the callback that fills `failures`."""


def compile_rule(name: str) -> CompiledRule:
    """Quick if nothing that the rule reads has changed."""
    try:
        law, own = RULES[name].law, RULES[name].own
        return _compile(_snapshot(law), _Value(None, content=law), cast(type, own))
    except Exception as error:  # Numba refuses with errors of many classes
        lines = [line for line in str(error).splitlines() if line and "pipeline" not in line]
        cause = textwrap.shorten(lines[0] if lines else repr(error), 120, placeholder=" ...")
        if isinstance(error, KeyError):  # as Numba reports a field that a record lacks
            cause = f"there is no field, setting or memory called {cause}"
        raise InputError(
            f"the compiled engine cannot run the rule {name!r} ({cause}); "
            "keep it to arithmetic on the inverter's fields, with a number at every `return`, "
            'or use engine = "simpy"'
        ) from None


def can_be_compiled(rule: Rule) -> bool:
    with suppress(InputError):
        return bool(compile_rule(rule.name) if rule.compiles is None else rule.compiles)
    return False


@dataclass(frozen=True)
class _Value:
    """Equal to another if compiled code would see no difference."""

    key: object
    kind: str = "constant"
    content: Any = field(default=None, compare=False)


_Named = tuple[tuple[str, _Value], ...]


class _Function(NamedTuple):
    code: CodeType
    globals: _Named
    cells: _Named
    defaults: _Value
    keyword_defaults: _Named
    signatures: tuple[Any, ...]
    """Those that its own `numba.njit` declares."""


def _snapshot(law: Any) -> tuple[_Function, ...]:
    """The rule, and then the functions that it calls."""
    found: list[Any] = [getattr(law, "py_func", law)]
    if not isinstance(found[0], FunctionType):
        raise TypeError(f"it is a {type(law).__name__}, and not a plain function")

    declared: dict[object, tuple[Any, ...]] = {}

    def taken(value: Any, names: tuple[str, ...], within: tuple[ModuleType, ...] = ()) -> _Value:
        if is_jitted(value) or (isinstance(value, FunctionType) and _is_users(value.__module__)):
            if (function := getattr(value, "py_func", value)) not in found:
                found.append(function)
            if not (isinstance(value, FunctionType) or getattr(value, "_can_compile", True)):
                declared[function] = tuple(value.nopython_signatures)
            return _Value(found.index(function), "function")
        if isinstance(value, ModuleType) and _is_users(value.__name__) and value not in within:
            return _Value(named(vars(value), names, (*within, value)), "module")
        if isinstance(value, tuple):
            parts = tuple(taken(each, names, within) for each in value)
            return _Value((type(value), parts), "tuple")
        if isinstance(value, np.ndarray | np.void) and not value.dtype.hasobject:
            return _Value((value.dtype, value.shape, value.tobytes()), "array", type(value))
        if isinstance(value, int | float | complex | str | bytes | np.generic):
            return _Value((type(value), repr(value)), content=value)
        return _Value(id(value), content=value)

    def named(
        space: dict[str, Any], names: tuple[str, ...], within: tuple[ModuleType, ...] = ()
    ) -> _Named:
        return tuple((name, taken(space[name], names, within)) for name in names if name in space)

    functions: list[_Function] = []
    for function in found:  # which grows meanwhile
        code, cells = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # it has no value yet
                cells[name] = cell.cell_contents
        names, keywords = names_in(code), function.__kwdefaults__ or {}
        functions.append(
            _Function(
                code,
                named(function.__globals__, names),
                tuple((name, taken(value, names)) for name, value in cells.items()),
                taken(function.__defaults__, names),
                tuple((name, taken(value, names)) for name, value in keywords.items()),
                declared.get(function, ()) if functions else (),
            )
        )
    return tuple(functions)


def _is_users(module: str | None) -> bool:
    """A user's own file may have a library's name, such as profile.py."""
    is_known = (module or "").partition(".")[0] in _KNOWN_TO_NUMBA
    return not is_known or bool(own_module(sys.modules.get(module or "")))


def _rebuilt(functions: tuple[_Function, ...]) -> Any:
    """The rule again, with its own copy of each value and each function."""
    copies = [
        FunctionType(
            each.code,
            {"__builtins__": builtins, "__name__": __name__},
            closure=tuple(CellType() for _ in each.code.co_freevars),
        )
        for each in functions
    ]

    def made(value: _Value) -> Any:
        key: Any = value.key
        if value.kind == "function":
            return jitted(key)
        if value.kind == "module":
            module = ModuleType("snapshot")
            vars(module).update((name, made(each)) for name, each in key)
            return module
        if value.kind == "tuple":
            return getattr(key[0], "_make", tuple)(map(made, key[1]))
        if value.kind == "array":
            array = np.frombuffer(key[2], key[0]).reshape(key[1]).copy()
            return array[()] if value.content is np.void else array
        return value.content

    @cache
    def jitted(k: int) -> Any:
        """Numba reads the defaults at once, and all else only when it compiles."""
        copies[k].__defaults__ = made(functions[k].defaults)
        copies[k].__kwdefaults__ = {name: made(v) for name, v in functions[k].keyword_defaults}
        return numba.njit(boundscheck=True)(copies[k])

    for copy, each in zip(copies, functions, strict=True):
        copy.__globals__.update((name, made(value)) for name, value in each.globals)
        cells = dict(zip(each.code.co_freevars, copy.__closure__ or (), strict=True))
        for name, value in each.cells:
            cells[name].cell_contents = made(value)
    for k, each in reversed(list(enumerate(functions))):
        for signature in each.signatures:
            jitted(k).compile(signature)
        if each.signatures:
            jitted(k).disable_compile()
    return jitted(0)


register_jitable(curtailed)


@overload(obey, strict=False)
def _for_one_or_two(answer: Any, controller: Any) -> Any:
    if isinstance(answer, types.BaseTuple) and len(answer) == 2:
        return lambda answer, controller: curtailed(
            as_number(answer[0]), as_number(answer[1]), controller
        )
    return lambda answer, controller: as_number(answer)


@overload(as_number, strict=False)
def _for_each_type(answer: Any) -> Any:
    if isinstance(answer, types.Optional):
        return lambda answer: math.nan if answer is None else as_number(_present(answer))
    if isinstance(answer, types.Array):
        return lambda answer: as_number(answer.item()) if answer.size == 1 else math.nan
    if isinstance(answer, types.Float | types.Integer | types.Boolean):
        return lambda answer: np.float64(answer)
    return lambda answer: math.nan


def _unwrap(typing_context: Any, optional: Any) -> Any:
    """Numba casts the argument to the type that the signature names."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, optional.type, arguments[0])
        return arguments[0]

    return optional.type(optional.type), generate


_present: Any = intrinsic(_unwrap)


@lru_cache(maxsize=64)
def _compile(functions: tuple[_Function, ...], original: _Value, own: Any) -> CompiledRule:
    law = original.content
    try:
        return _guarded(_rebuilt(functions), own)
    except numba.NumbaError:  # a helper may have an `@overload`, which its copy lacks
        rule = _guarded(numba.njit(boundscheck=True)(getattr(law, "py_func", law)), own)
    warn(
        [
            f"the helpers of {law.__name__}() cannot be compiled anew, so they will not see later "
            "changes to the values that they read; pass those to them as arguments"
        ]
    )
    return rule


def _guarded(law: Any, own: type[Own]) -> CompiledRule:
    rule = law
    if own.slots:
        allow_view(cast(type, own))
        rule = numba.njit(Rule("", law, own=own).decide)
    failures = list[tuple[float, ...]]()
    note = ctypes.CFUNCTYPE(None, *[ctypes.c_double] * 10)(lambda *turn: failures.append(turn))

    def guarded(voltage_pu: float, inverter: Controller) -> float:
        m = inverter.memory
        turn = (voltage_pu, inverter.q_kvar, m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7])
        try:  # an exception cannot cross into the loop
            q_kvar = obey(rule(voltage_pu, inverter), inverter)
        except Exception:
            q_kvar = math.nan
        if math.isfinite(q_kvar):
            return q_kvar
        note(*turn)
        return math.nan

    if compiling.IS_DISABLED:
        return CompiledRule(id(guarded), failures, guarded)
    compiling.expect(math.inf)  # only a compiled loop can call it
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        signature = numba.float64(numba.float64, numba.from_dtype(record_type(Controller)))
        code: Any = numba.cfunc(signature)(guarded)
    return CompiledRule(code.address, failures, (code, note))

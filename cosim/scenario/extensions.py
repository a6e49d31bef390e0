"""Rules and clocks of the user's own."""

import re
import runpy
import site
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from inspect import getattr_static
from pathlib import Path
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

from agents.agent import Coordinator
from agents.parts.clock import BUILT_IN_CLOCKS, OWN_CLOCKS, OwnClock
from agents.rules import BUILT_IN, RULES, Rule
from agents.rules.own import Own, setting
from agents.rules.own import memory as in_memory
from cosim.scenario.traits import TRAITS
from feeders.errors import InputError
from feeders.fields import listed, number


def register_rule(
    name: str,
    rule: Callable[..., float] | type[Coordinator],
    *,
    settings: Mapping[str, float] | None = None,
    memory: Sequence[str] | None = None,
    copyable: bool | None = None,
    compiles: bool | None = None,
    forgets: bool | None = None,
    rests: bool | None = None,
) -> None:
    """Make `rule` available as `rule = name`; docs/reference/python.md describes the traits.

    It is a class derived from `Agent` or `Coordinator`, or a function `rule(voltage_pu, inverter)`
    that returns kvar. With `settings` or `memory`, the function gets them as a third argument.
    """
    if isinstance(rule, Coordinator):
        raise InputError(f"register the class {type(rule).__name__} itself, and not an instance")
    name = _checked("rule", name, rule, BUILT_IN)
    given = {"settings": settings, "memory": memory, "copyable": copyable, "compiles": compiles}
    given |= {"forgets": forgets, "rests": rests}
    RULES[name] = as_rule(name, rule, {k: v for k, v in given.items() if v is not None})


def as_rule(name: str, own: Any, given: Mapping[str, Any]) -> Rule:
    traits = {key: value for key, value in given.items() if key in TRAITS}
    if not all(isinstance(value, bool) for value in traits.values()):
        raise InputError(f"{name!r}: each trait must be True or False")
    if not (isinstance(own, type) and issubclass(own, Coordinator)):
        return Rule(name, own, own=_own_slots(name, given), given=given, **traits)
    if others := [key for key, value in given.items() if value and key != "copyable"]:
        raise InputError(f"{name!r} is an agent, which can be declared copyable, not {others[0]}")
    if given.get("copyable") and own.live is not Coordinator.live:
        raise InputError(f"{name!r} has a live(), which cannot be copied; write on_turn() instead")
    traits |= {"compiles": False, "rests": False}
    return Rule(name, lambda _, controller: controller.q_kvar, agent=own, given=given, **traits)


def _own_slots(name: str, given: Mapping[str, Any]) -> type[Own]:
    try:
        settings = tuple((key, number()(x)) for key, x in dict(given.get("settings", {})).items())
        return _slots_named(settings, tuple(listed(given.get("memory", ()))))
    except (TypeError, ValueError) as error:
        raise InputError(
            f'{name!r}: {error}; write settings={{"gain": 0.5}} and memory=["mean_pu"]'
        ) from None


@cache
def _slots_named(settings: tuple[tuple[str, float], ...], remembered: tuple[str, ...]) -> type[Own]:
    slots = {key: setting(default) for key, default in settings}
    for key in (*slots, *remembered):
        is_taken = hasattr(Own, key) or [*slots, *remembered].count(key) > 1
        if is_taken or not re.fullmatch(r"[A-Za-z]\w*", key, re.ASCII):
            raise ValueError(f"{key!r} is taken, or is not a plain word")
    return type("Own", (Own,), slots | dict.fromkeys(remembered, in_memory()) | {"__slots__": ()})


def register_clock(name: str, clock: OwnClock) -> None:
    """Make `clock(inverter_name, rng)`, which yields seconds, available as `clock = name`."""
    OWN_CLOCKS[_checked("clock", name, clock, BUILT_IN_CLOCKS)] = clock


def _checked(kind: str, name: str, function: object, taken: Iterable[str]) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"[\w-]+", name) and callable(function)):
        raise InputError(f"register_{kind}() takes a one-word name, and then a function")
    if name.lower() in taken:
        raise InputError(f"{name!r} is a built-in {kind}; choose another name")
    return name.lower()


def load_plugins(paths: Iterable[Path]) -> None:
    for path in paths:
        if not path.is_file():
            raise InputError(f"--plugin {path}: no such file; check the path")
        try:
            runpy.run_path(str(path))
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
            place = f"{path}{lines[-1] if lines else ''}"
            raise InputError(f"{place}: {type(error).__name__}: {error}; mend the plugin") from None


@lru_cache(maxsize=256)
def names_in(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that this code, and any function within it, may read."""
    inner = (
        name for each in code.co_consts if isinstance(each, CodeType) for name in names_in(each)
    )
    return tuple(dict.fromkeys((*code.co_names, *inner)))


@cache
def own_module(module: ModuleType | None) -> tuple[ModuleType, ...]:
    """The module if it is a file of the user's, and nothing if it is an installed one."""
    file = getattr(module, "__file__", None)
    if not (module and file) or module.__name__.partition(".")[0] in ("agents", "cosim", "feeders"):
        return ()
    installed = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    path = Path(file).resolve()
    return () if any(path.is_relative_to(Path(each).resolve()) for each in installed) else (module,)


def fingerprint(
    function: object,
    modules: set[ModuleType] | None = None,
    installed: dict[tuple[str, str], str] | None = None,
) -> str:
    """Changes with a function's code, and with the plain values and functions that it names.

    `modules` receives the user's own modules in which those were found, and `installed` the plain
    values that it reads from other modules, by module and name.
    """
    seen: set[int] = set()
    local = set() if modules is None else modules
    attributes: dict[str, None] = {}
    spaces: list[ModuleType | type] = []

    def constants(values: Iterable[object], names: Iterable[str]) -> Iterator[object]:
        for module in (each for each in values if isinstance(each, ModuleType)):
            for name in names:
                if isinstance(constant := vars(module).get(name), int | float | str):
                    if installed is not None and not own_module(module):
                        installed[module.__name__, name] = repr(constant)
                    yield constant

    def parts(value: Any, names: dict[str, Any]) -> Iterator[object]:
        value = getattr(value, "py_func", value)
        if isinstance(value, staticmethod | classmethod | property):
            value = value.fget if isinstance(value, property) else value.__func__
        if isinstance(value, FunctionType) and id(value) not in seen:
            seen.add(id(value))
            local.update(own_module(sys.modules.get(value.__module__)))
            cells = []
            for cell in value.__closure__ or ():
                with suppress(ValueError):  # it has no value yet
                    cells.append(cell.cell_contents)
            for part in (value.__code__, value.__defaults__, value.__kwdefaults__, *cells):
                yield from parts(part, value.__globals__)
            yield from constants([*cells, *(value.__defaults__ or ())], names_in(value.__code__))
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_names
            attributes.update(dict.fromkeys(value.co_names))
            named = list(map(names.get, value.co_names))
            for part in (*value.co_consts, *named, *constants(named, value.co_names)):
                yield from parts(part, names)
        elif isinstance(value, partial):
            yield from parts((value.func, value.args, value.keywords), names)
        elif isinstance(value, MethodType):
            yield from parts((value.__func__, value.__self__), names)
        elif isinstance(value, set | frozenset):
            yield sorted(map(repr, value))
        elif isinstance(value, tuple | list | dict):
            for part in value.items() if isinstance(value, dict) else value:
                yield from parts(part, names)
        elif isinstance(value, int | float | str):
            yield value
        elif type(value).__module__ == "numpy" and hasattr(value, "tobytes"):
            yield value.tobytes()
        elif hasattr(value, "to_csv"):
            yield value.to_csv()
        elif isinstance(value, ModuleType | type):
            home = sys.modules.get(value.__module__) if isinstance(value, type) else value
            if value not in spaces and (own_module(home) or home is sys.modules["__main__"]):
                spaces.append(value)
                local.update(own_module(home))
            if isinstance(value, type) and issubclass(value, Coordinator) and id(value) not in seen:
                seen.add(id(value))
                for kind in (
                    k for k in value.__mro__[:-1] if k.__module__ != Coordinator.__module__
                ):
                    own = {k: v for k, v in vars(kind).items() if not k.startswith("__")}
                    yield from parts((own, vars(kind).get("__init__")), names)
        elif id(value) not in seen:
            seen.add(id(value))
            yield from parts(type(value), names)
            call = vars(type(value)).get("__call__")
            yield from parts((call, getattr(value, "__dict__", None)), names)
            for kind in type(value).__mro__ if "__slots__" in dir(type(value)) else ():
                slots = (k for k, v in vars(kind).items() if isinstance(v, MemberDescriptorType))
                yield from parts([getattr(value, slot, None) for slot in slots], names)

    found, read = list(parts(function, {})), set[tuple[object, str]]()
    while unread := [(s, name) for s in spaces for name in attributes if (s, name) not in read]:
        read.update(unread)
        found += parts([getattr_static(space, name, None) for space, name in unread], {})
    return repr(found)

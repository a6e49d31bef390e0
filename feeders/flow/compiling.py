"""Compile with Numba where that pays, and keep the result on disk for as long as it is valid."""

import hashlib
import logging
import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import cache, update_wrapper
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event, types

from feeders.flow import bundles, uncompiled

F = TypeVar("F", bound=Callable[..., object])

IS_DISABLED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
NOTICES = logging.getLogger("cosim.compiling")
_LARGEST_UNCOMPILED = 400_000  # records and indices, with which one call can take seconds
_WITHIN_UNCOMPILED = ContextVar("within_uncompiled", default=False)
patience_s = 15.0
"""How much longer this process will run functions uncompiled, rather than wait for Numba."""


def expect(uncompiled_s: float) -> None:
    """Work is coming that would take this long uncompiled."""
    global patience_s
    patience_s *= uncompiled_s < patience_s


class _NotCached(Exception):
    pass


class _Gate(event.Listener):
    """Numba tells it of a function that it is about to compile, and of none that is cached."""

    shut_to: object = None

    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] is self.shut_to:
            raise _NotCached
        if hasattr(compiling.data["dispatcher"].py_func, "dispatcher"):  # one of ours
            _say_why_nothing_happens()

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _GATE := _Gate())


class _Entry:
    """A function that Python calls. It takes cached code, or else runs uncompiled for a while."""

    def __init__(self, function: Any) -> None:
        update_wrapper(self, function)
        self._function, self.is_ready, self._is_missing = function, False, IS_DISABLED
        self._dispatcher = function.dispatcher

    def __call__(self, *arguments: Any) -> Any:
        if _WITHIN_UNCOMPILED.get():  # the arguments are then no longer those that Numba takes
            return self._function(*arguments)
        if self.is_ready or self._gets_ready(arguments):
            return self._dispatcher(*arguments)
        return copy_context().run(self._run_uncompiled, arguments)

    def _run_uncompiled(self, arguments: tuple[Any, ...]) -> Any:
        global patience_s
        start = time.monotonic()
        _WITHIN_UNCOMPILED.set(True)
        with np.errstate(all="ignore"):
            found = self._function(*map(bundles.readable, arguments))
        patience_s -= time.monotonic() - start
        return found

    @property
    def seems_cached(self) -> bool:
        folder = None if IS_DISABLED else self._dispatcher.stats.cache_path
        pattern = f"*.{self._function.__qualname__}-*.nbi"
        return self.is_ready or bool(folder and any(Path(folder).glob(pattern)))

    def _gets_ready(self, arguments: tuple[Any, ...]) -> bool:
        if not self._is_missing:
            try:
                _GATE.shut_to = self._dispatcher
                self._compile(arguments)
            except _NotCached:
                self._is_missing = True
                size = uncompiled.size_of(tuple(map(bundles.content_of, arguments)))
                expect(math.inf if size > _LARGEST_UNCOMPILED else 0)
            finally:
                _GATE.shut_to = None
        if patience_s <= 0 and not (self.is_ready or IS_DISABLED):
            with _one_at_a_time(self._dispatcher.stats.cache_path):
                self._compile(arguments)
        return self.is_ready

    def _compile(self, arguments: tuple[Any, ...]) -> None:
        self._dispatcher.compile(tuple(map(numba.typeof, arguments)))
        self.is_ready = True


@cache
def _say_why_nothing_happens() -> None:
    NOTICES.warning(
        "note: compiling the solver for this machine, which can take a minute; later runs reuse it"
    )


def _one_at_a_time(folder: str | None) -> AbstractContextManager[Any]:
    """Of processes that start together one compiles, and the others then find its code."""
    from filelock import FileLock

    return FileLock(Path(folder, "compiling.lock")) if folder else nullcontext()


def compiler(
    *used: ModuleType,
    entry: bool = False,
    allocates: bool = False,
    inline: bool = False,
) -> Callable[[F], F]:
    """A decorator for functions that call into the modules `used`.

    The function stays as it is, and Numba sees its compiled form. Only an `entry` is compiled for
    Python too: the code that unpacks its arguments takes longer to compile than the function.
    Unless it `allocates`, a function is spared reference counting, which would cost as much as a
    small feeder's solve. No arithmetic is reordered or fused, so that compiling changes no result.

    Numba notices a change only in a function's own file, so the others go into the cache's key.
    So does its own, since Numba fails on an old entry that names a module which has since moved.
    """
    sources = b"".join(_digest(str(module.__file__)) for module in (*used, bundles))
    options: dict[str, Any] = {
        "error_model": "numpy",
        "_nrt": allocates,
        "no_cpython_wrapper": not entry,
        "no_cfunc_wrapper": True,
        "forceinline": inline,
    }

    def compile_(function: Any) -> Any:
        own = _digest(function.__code__.co_filename)
        function.__qualname__ += f"_{hashlib.sha256(sources + own).hexdigest()[:8]}"
        function.dispatcher = dispatcher = numba.njit(**options)(function)
        if not IS_DISABLED:
            function._numba_type_ = types.Dispatcher(dispatcher)
            with suppress(RuntimeError):  # there is nowhere to write
                dispatcher.enable_caching()
        return _Entry(function) if entry else function

    return cast(Callable[[F], F], compile_)


@cache
def _digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()

"""Compile with Numba, and keep the result on disk for as long as it is valid."""

import hashlib
import logging
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from feeders.flow import bundles

F = TypeVar("F", bound=Callable[..., object])

_REORDERING = {"contract", "reassoc", "nsz"}
_WORTH_SAYING_S = 2.0
NOTICES = logging.getLogger("cosim.compiling")


class _Notice(event.Listener):
    """Says once why nothing seems to happen. Numba tells it nothing of code that is cached."""

    def __init__(self) -> None:
        self.functions: set[object] = set()
        self._starts: list[float] = []
        self._spent_s, self._has_spoken = 0.0, False

    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"].py_func in self.functions:
            self._starts.append(now := time.monotonic())
            if self._spent_s + now - self._starts[0] > _WORTH_SAYING_S and not self._has_spoken:
                self._has_spoken = True
                NOTICES.warning(
                    "note: compiling the solver for this machine, which can take a minute; "
                    "later runs reuse it"
                )

    def on_end(self, compiling: Any) -> None:
        if compiling.data["dispatcher"].py_func in self.functions:
            start = self._starts.pop()
            self._spent_s += 0 if self._starts else time.monotonic() - start


event.register("numba:compile", _NOTICE := _Notice())


def compiler(
    *used: ModuleType,
    entry: bool = False,
    allocates: bool = False,
    fast: bool = False,
    inline: bool = False,
) -> Callable[[F], F]:
    """A decorator for functions that call into the modules `used`.

    Numba notices a change only in a function's own file, so the others go into the cache's key.
    So does its own, since Numba fails on an old entry that names a module which has since moved.
    Only an `entry` can be called from Python: the code that unpacks its arguments takes longer
    to compile than the function. Unless it `allocates`, a function is spared reference counting,
    which would cost as much as a small feeder's solve. `fast` lets sums be reordered, so that they
    vectorise.
    """
    sources = b"".join(Path(str(module.__file__)).read_bytes() for module in (*used, bundles))
    options: dict[str, Any] = {
        "error_model": "numpy",
        "_nrt": allocates,
        "no_cpython_wrapper": not entry,
        "no_cfunc_wrapper": True,
        "forceinline": inline,
        "fastmath": _REORDERING if fast else False,
    }

    def compile_(function: F) -> F:
        own = Path(function.__code__.co_filename).read_bytes()
        function.__qualname__ += f"_{hashlib.sha256(sources + own).hexdigest()[:8]}"
        _NOTICE.functions.add(function)
        try:
            return cast(F, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # there is nowhere to write
            return cast(F, numba.njit(**options)(function))

    return compile_

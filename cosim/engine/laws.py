"""Importing this lets compiled code call the agents' laws, which are plain Python functions."""

import inspect
import pkgutil
from importlib import import_module

from numba.extending import register_jitable

from agents import laws, state, streams

_NAMES = sorted(module.name for module in pkgutil.iter_modules(laws.__path__))
_LAWS = (*(import_module(f"agents.laws.{name}") for name in _NAMES), streams)
MODULES = (*_LAWS, state)

for _module in _LAWS:
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ == _module.__name__:
            register_jitable(error_model="numpy", _nrt=False, forceinline=True)(_function)

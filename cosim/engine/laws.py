"""Importing this lets compiled code call the agents' laws, which are plain Python functions."""

import inspect

from numba.extending import register_jitable

from agents import state, streams
from agents.laws import clock, devices, ieee1547, power_stage, protection, proximal, steps

_LAWS = (clock, devices, ieee1547, power_stage, protection, proximal, steps, streams)
MODULES = (*_LAWS, state)

for _module in _LAWS:
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ == _module.__name__:
            register_jitable(error_model="numpy", _nrt=False, forceinline=True)(_function)

"""Commands from outside, for the inverters whose rule is `external`."""

import math
from typing import Any

import numpy as np

from agents.terminal import (
    ALLOWED_KW,
    CAP_KW,
    RAMP_FROM_KVAR,
    TARGET_KVAR,
    TOLD_KVAR,
    TOLD_KW,
)
from cosim.engine.system import System
from cosim.scenario.setup.resolved import Setup
from feeders.errors import InputError, counted, some
from feeders.model import Floats

NONE_IS_EXTERNAL = 'no inverter is external; give a group rule = "external"'


def external_names(setup: Setup, marks: Any = slice(None)) -> list[str]:
    return [setup.units[i].name for i in setup.external[marks]]


def checked(setup: Setup, key: str, given: Any) -> Floats:
    """One number for each external inverter. A pandas Series is matched by its names."""
    count = len(setup.external)
    if not count:
        raise InputError(NONE_IS_EXTERNAL)
    if hasattr(given, "reindex") and given.index.inferred_type == "string":
        if strangers := sorted({*given.index} ^ {*external_names(setup)}):
            raise InputError(f"{key} must name just the external inverters; see {some(strangers)}")
        given = given[external_names(setup)]
    try:
        values = np.asarray(given)
        values = values.astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{key} must be an array of real numbers, not {given!r:.60}") from None
    if values.shape != (count,):
        raise InputError(
            f"{key} must be {counted(count, 'number')}, one for each of Simulation.external, and "
            f"not an array of shape {values.shape}"
        )
    if math.isnan(values.max()):
        raise InputError(f"{key} is NaN for {some(external_names(setup, np.isnan(values)))}")
    return values


def tell(system: System, q_kvar: Any, p_kw: Any) -> None:
    """Either may be None. Nothing is changed unless both are sound."""
    setup, terminals = system.setup, system.core.terminals
    if q_kvar is not None:
        q_kvar = checked(setup, "q_kvar", q_kvar)
    if p_kw is not None:
        p_kw = checked(setup, "p_kw", p_kw)
        if (
            p_kw.min() < 0
            and (draws := (p_kw < 0) & ~np.isin(setup.external, setup.batteries)).any()
        ):
            raise InputError(
                f"p_kw is below 0 for {some(external_names(setup, draws))}, which have no battery "
                "to charge; give at least 0"
            )
        terminals[setup.external, TOLD_KW] = p_kw
    if q_kvar is not None:
        terminals[setup.external, TOLD_KVAR] = q_kvar


def start_as_told(system: System) -> None:
    """What an inverter was told before the start is the output that it starts with."""
    fleet, terminals = system.core.fleet, system.core.terminals
    own = terminals[on := fleet["is_external"] & fleet["running"]]
    kva, most_kw = fleet["controller"]["kva"][on], own[:, ALLOWED_KW]
    own[:, TARGET_KVAR] = own[:, RAMP_FROM_KVAR] = np.clip(own[:, TOLD_KVAR], -kva, kva)
    told_kw = own[:, TOLD_KW]
    own[:, CAP_KW] = np.where(told_kw < math.inf, told_kw.clip(-most_kw, most_kw), own[:, CAP_KW])
    terminals[on] = own

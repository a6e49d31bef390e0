"""Copy the whole state of a paused run into a fresh engine."""

import copy
from typing import Any

import numpy as np

from cosim.engine.base import Engine
from cosim.engine.grid import Core
from cosim.recording.folders.trace import VARIABLES
from cosim.scenario.setup.events import Stage


def copy_state(source: Engine, target: Engine, stage: Stage) -> None:
    target.rewire(stage)
    target.replace_core(target.core._replace(past=copy.deepcopy(source.core.past)))
    copy_arrays(in_use(source.core), target.core)
    target.copy_agents(source)

    old, new = source.recorder, target.recorder
    new.trace.kept, new.actions = list(old.trace.kept), copy.deepcopy(old.actions)
    new.journal = old.journal.copy()


def in_use(core: Core) -> Core:
    """Large arrays are cut to the part that is filled, and those that never change to nothing."""
    history, rows = core.history, core.rows
    used = dict.fromkeys(("low", "high", "ticks"), -(-history.solves // history.block_size))
    used |= dict.fromkeys(("probe", "drive", "probe_ticks", "close_up"), history.solves)
    filled = {name: getattr(rows, name)[: rows.filled[0]] for name in (*VARIABLES, "signals")}
    return core._replace(
        bank=core.bank._replace(times_s=np.zeros(0), values=np.zeros(0)),
        history=history._replace(**{k: getattr(history, k)[:n] for k, n in used.items()}),
        rows=rows._replace(**filled),
    )


def copy_arrays(source: Any, target: Any) -> None:
    """An array that is shorter than its target fills the start of it."""
    if isinstance(source, np.ndarray):
        if source is not target:
            target[: len(source)] = source
    else:
        for theirs, ours in zip(source, target, strict=True):
            copy_arrays(theirs, ours)

"""Copy the whole state of a paused run into a fresh engine."""

import copy
from typing import Any

import numpy as np

from cosim.engine.base import Engine
from cosim.setup.events import Stage


def copy_state(source: Engine, target: Engine, stage: Stage) -> None:
    target.rewire(stage)
    target.replace_core(target.core._replace(past=copy.deepcopy(source.core.past)))
    copy_arrays(source.core, target.core)
    target.copy_agents(source)

    old, new = source.recorder, target.recorder
    new.trace.kept, new.actions = list(old.trace.kept), copy.deepcopy(old.actions)
    new.journal = old.journal.copy()


def copy_arrays(source: Any, target: Any) -> None:
    """An array that is shorter than its target fills the start of it."""
    if isinstance(source, np.ndarray):
        if source is not target:
            target[: len(source)] = source
    else:
        for theirs, ours in zip(source, target, strict=True):
            copy_arrays(theirs, ours)

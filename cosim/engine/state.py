"""A paused run as a value, from which any engine can go on."""

import pickle
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.ticks import to_seconds
from cosim.engine.grid import Core
from cosim.recording.folders.trace import VARIABLES
from cosim.recording.recorder import Journal
from cosim.scenario.schema import Event
from cosim.version import __version__
from feeders.errors import InputError
from feeders.model import Floats
from feeders.state import Switching

COMMAND = np.dtype(
    [("inverter", np.int64), ("tick", np.int64), ("q_kvar", float), ("cap_kw", float)]
)
Hook = Callable[[Any], object]
Change = Event | tuple[int, int]
"""An event, or a device's position and its step."""
Waiting = tuple[int, int, Change | Hook]
"""Its tick, and its place in the order of asking."""


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """All that a run has come to, without its hooks. Only `time` is public."""

    tick: int
    """Everything up to this has happened; −1 before the start."""
    seed: int
    core: Core
    """As `in_use` cuts it."""
    devices: np.ndarray
    commands: np.ndarray
    """Those on their way through actuators, by inverter and then by arrival."""
    links: tuple[Any, ...]
    agents: dict[int, Any]
    """Users', by their numbers."""
    measured_on: Switching
    """The topology by which `step` is scaled."""
    waiting: list[Waiting]
    """Changes that are not among the scenario's events."""
    journal: Journal
    """It has the stage."""
    rows: Iterable[dict[str, Floats]]
    """Blocks of the trace, before the rows in `core`."""
    is_reseeded: bool = False
    inputs: str = ""
    """The `identity` of its setup, where users hold it."""

    @property
    def time(self) -> float:
        """In seconds."""
        return to_seconds(max(self.tick, 0))

    def __repr__(self) -> str:
        return f"<State at {self.time:g} s>"

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # it also takes the classes of agents that cannot be imported

        return unpickled, (__version__, cloudpickle.dumps(vars(self)))


def unpickled(release: str, content: bytes) -> State:
    """Users' pickles name this function, so it must stay here in every release."""
    if release != __version__:
        raise InputError(
            f"release {release} of inverter-cosim took this snapshot, and this is {__version__}; "
            "run the scenario up to it again, or install that release"
        )
    return State(**pickle.loads(content))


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
        target[: len(source)] = source
    else:
        for theirs, ours in zip(source, target, strict=True):
            copy_arrays(theirs, ours)

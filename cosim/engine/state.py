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
_NOTHING: Any = np.zeros(0)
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
    """The trace so far, in blocks that never change."""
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
    used["high"] *= history.block_size > 1
    used |= dict.fromkeys(("probe", "drive", "probe_ticks", "close_up"), history.solves)
    return core._replace(
        bank=core.bank._replace(times_s=_NOTHING, values=_NOTHING),
        history=history._replace(**{k: getattr(history, k)[:n] for k, n in used.items()}),
        rows=rows._replace(**dict.fromkeys((*VARIABLES, "signals", "filled"), _NOTHING)),
    )


def copied(tree: Any) -> Any:
    if not isinstance(tree, np.ndarray):
        return tree._make(map(copied, tree))
    return _plain(tree).copy().view(tree.dtype) if tree.dtype.names else tree.copy()


def copy_arrays(source: Any, target: Any) -> None:
    """An array that is shorter than its target fills the start of it."""
    for theirs, ours in zip(source, target, strict=True):
        if not isinstance(theirs, np.ndarray):
            copy_arrays(theirs, ours)
        elif len(theirs):
            _plain(ours)[: len(theirs)] = _plain(theirs)


def _plain(array: np.ndarray) -> np.ndarray:
    """NumPy copies a record field by field, which takes many times as long as its bytes do."""
    return array.view(f"V{array.itemsize}") if array.dtype.names else array

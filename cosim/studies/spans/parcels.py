"""Spans and states as bytes, for a worker or for the disk."""

import io
import pickle
from typing import Any

from cosim.engine.state import State
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.resolved import Setup

_OURS = ("cosim.", "feeders.", "agents.")
_OTHERS = {
    "array": ("array", "_array_reconstructor"),
    "collections": ("Counter",),
    "numpy": ("dtype", "ndarray", "_reconstruct", "_frombuffer", "scalar"),
}
_SETTINGS = ("units", "controls")
_PLAIN_CLASSES = ("Operations", "FirstActions", "Cause")


def packed(setup: Setup, content: object) -> bytes:
    """A stage's settings are not sent. Both sides have them, in the stages of their setup."""
    ticks: dict[tuple[str, int], int] = {}

    def tick_of(key: str, value: object) -> int:
        if (key, id(value)) not in ticks:
            alike = (tick for tick, stage in setup.stages.items() if getattr(stage, key) == value)
            ticks[key, id(value)] = next(alike, -1)
        return ticks[key, id(value)]

    class Packer(pickle.Pickler):
        def persistent_id(self, each: object) -> Any:
            if not isinstance(each, Stage):
                return None
            return vars(each) | {key: tick_of(key, getattr(each, key)) for key in _SETTINGS}

        def reducer_override(self, each: object) -> Any:
            return (State, (*vars(each).values(),)) if isinstance(each, State) else NotImplemented

    Packer(file := io.BytesIO(), protocol=5).dump(content)
    return file.getvalue()


def unpacked(setup: Setup, parcel: bytes) -> Any:
    """It builds arrays and our own records, and calls nothing else that a file may name."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, saved: Any) -> Stage:
            stages = {key: setup.stages.get(saved[key], setup.initial) for key in _SETTINGS}
            return Stage(**saved | {key: getattr(stage, key) for key, stage in stages.items()})

        def find_class(self, module: str, name: str) -> Any:
            if name in _OTHERS.get(module.partition(".")[0], ()):
                return super().find_class(module, name)
            if module.startswith(_OURS) and "." not in name and "__main__" not in module:
                kind = super().find_class(module, name)
                is_record = hasattr(kind, "_fields") or hasattr(kind, "__dataclass_fields__")
                if (is_record or name in _PLAIN_CLASSES) and kind.__module__ == module:
                    return kind
            raise pickle.UnpicklingError(f"it names {module}.{name}")

    return Unpacker(io.BytesIO(parcel)).load()

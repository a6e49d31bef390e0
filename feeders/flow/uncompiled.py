"""Let the interpreter run the functions that are written for Numba, on the same arrays."""

from typing import Any

import numpy as np


def readable(value: Any) -> Any:
    """With an object for each record, whose fields are attributes as they are in compiled code.

    NumPy's own `recarray` does that too, but takes ten times as long.
    """
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(readable, value))
    if not (isinstance(value, np.ndarray) and value.dtype.names):
        return value
    fields = {name: _field(value.reshape(-1)[name]) for name in value.dtype.names}
    kind, records = type("Record", (_Record,), fields | {"__slots__": ()}), range(value.size)
    return np.fromiter(map(kind, records), object, value.size).reshape(value.shape)


class _Record:
    __slots__ = ("_row",)

    def __init__(self, row: int) -> None:
        self._row = row


def _field(values: np.ndarray) -> property:
    """Whole numbers are Python's, which do not wrap; reals are NumPy's, which divide by zero."""
    column = readable(values)
    read = column.item if column.ndim == 1 and column.dtype.kind != "f" else column.__getitem__

    def write(record: _Record, value: Any) -> None:
        column[record._row] = value

    return property(lambda record: read(record._row), write)


def size_of(value: Any) -> int:
    """The records and indices in it. Loops run over those, while a mere store can be far larger."""
    if isinstance(value, np.ndarray):
        return value.size * (value.dtype.kind != "f")
    return sum(map(size_of, value)) if isinstance(value, tuple) else 0

"""An agent's state is a dataclass in SimPy, and a NumPy record with the same fields in Numba."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import Field, field, fields, is_dataclass
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np


def several(size: int, value: float = 0.0) -> Any:
    """A field that holds this many numbers."""
    return field(default_factory=lambda: [value] * size, metadata={"dtype": (float, size)})


def random_key() -> Any:
    """A field that holds the key of a random stream."""
    return field(default=0, metadata={"dtype": np.uint64})


def power() -> Any:
    """A field in kW, kvar or kVA, which therefore grows with the inverter's size."""
    return field(default=0.0, metadata={"is_power": True})


def numbers(cls: Any, records: np.ndarray) -> Iterator[tuple[str, np.ndarray, bool]]:
    """For each field: the part that it is in, a view of its values, and whether it is a power."""
    for each in fields(cls):
        if _is_part(each):
            for _, values, is_power in numbers(each.type, records[each.name]):
                yield each.name, values, is_power
        else:
            yield "", records[each.name], "is_power" in each.metadata


def _is_part(each: Field[Any]) -> bool:
    return is_dataclass(each.type)


@cache
def record_type(cls: Any) -> np.dtype:
    def kind(each: Any) -> Any:
        return record_type(each.type) if _is_part(each) else each.type

    return np.dtype([(f.name, f.metadata.get("dtype") or kind(f)) for f in fields(cls)], align=True)


@cache
def _layout(cls: Any) -> tuple[Callable[[Any], tuple[Any, ...]], list[int]]:
    """What reads all its fields, and the places of those that are parts."""
    parts = [k for k, each in enumerate(fields(cls)) if _is_part(each)]
    return attrgetter(*cls.__slots__), parts


def to_record(state: Any) -> tuple[Any, ...]:
    read, parts = _layout(state.__class__)
    values = list(read(state))
    for k in parts:
        values[k] = to_record(values[k])
    return tuple(values)


def from_record(state: Any, record: np.void | tuple[Any, ...]) -> None:
    """Its parts stay the same objects, since a process may be holding them."""
    values = record if isinstance(record, tuple) else record.item()
    for name, value in zip(state.__slots__, values, strict=True):
        if isinstance(value, tuple):
            from_record(getattr(state, name), value)
        else:
            setattr(state, name, value.tolist() if isinstance(value, np.ndarray) else value)


def as_records(cls: type, states: Iterable[Any]) -> np.ndarray:
    return np.array(list(map(to_record, states)), record_type(cls))

"""Records whose fields say how two spans of a run add up."""

import math
from typing import Any, NamedTuple

import numpy as np


class Fields(NamedTuple):
    kind: Any
    names: tuple[str, ...]
    adds: Any = None
    """How the values of two spans make one. None: the later stands."""
    start: float = 0.0
    when: str = ""
    """The field that has the tick of an extreme."""


def state(kind: Any, *names: str, start: float = 0.0) -> Fields:
    return Fields(kind, names, None, start)


def sums(kind: Any, *names: str) -> Fields:
    return Fields(kind, names, np.add)


def most(kind: Any, *names: str, start: float = -math.inf, when: str = "") -> Fields:
    return Fields(kind, names, np.maximum, start, when)


def least(kind: Any, *names: str, when: str = "") -> Fields:
    return Fields(kind, names, np.minimum, math.inf, when)


class Tallies:
    def __init__(self, *groups: Fields) -> None:
        groups += tuple(state(np.int64, each.when) for each in groups if each.when)
        self._fields = {name: each for each in groups for name in each.names}
        self.dtype = np.dtype([(name, each.kind) for name, each in self._fields.items()])

    def new(self, count: int = 1) -> np.ndarray:
        records = np.zeros(count, self.dtype)
        for name, each in self._fields.items():
            records[name] = each.start
        return records

    def begin_span(self, records: np.ndarray) -> None:
        for name, each in self._fields.items():
            if each.adds:
                records[name] = each.start

    def join(self, later: np.ndarray, earlier: np.ndarray) -> None:
        """`later` began its span where `earlier` ends, and from now on covers both."""
        for name, each in self._fields.items():
            if each.adds:
                later[name] = each.adds(later[name], earlier[name])
            if each.when:
                stands = later[name] == earlier[name]
                later[each.when][stands] = earlier[each.when][stands]

"""The first turns that inverters took, which a run keeps to show their timing."""

import math
from array import array
from copy import copy

import numpy as np

from feeders.model import Integers


class FirstActions:
    def __init__(self, most: int) -> None:
        self.wants_more = most > 0
        self._most, self._last_tick = most, math.inf
        # Flat, since so many tuples would set off Python's collector.
        self._pairs = array("q")

    def copy(self) -> "FirstActions":
        twin = copy(self)
        twin._pairs = self._pairs[:] if self.wants_more else self._pairs  # which then never change
        return twin

    def note(self, tick: int, inverter: int) -> bool:
        """For actions that come in order of time. Returns whether more are wanted."""
        self.wants_more &= tick <= self._last_tick
        if self.wants_more:
            self._pairs.extend((tick, inverter))
            if len(self._pairs) == 2 * self._most:
                self._last_tick = tick
        return self.wants_more

    def note_many(self, pairs: Integers, complete_before: int) -> None:
        """For actions in any order, of which none is missing before the tick given."""
        self._pairs.frombytes(pairs.tobytes())
        if len(pairs) and len(self._pairs) >= 2 * self._most:
            self._pairs = array("q", self.in_order().tobytes())
            self.wants_more &= self._pairs[-2] >= complete_before

    def in_order(self) -> Integers:
        """A row for each: its tick and its inverter."""
        pairs = np.array(self._pairs, dtype=np.int64).reshape(-1, 2)
        return pairs[np.lexsort(pairs.T[::-1])[: self._most]]

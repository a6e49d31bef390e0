"""The summary's figures, gathered over every node and every solve."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.ticks import to_seconds
from feeders.flow.models import Solution
from feeders.model import Flags, Floats

RANGE_PU = (0.95, 1.05)
_ROUNDING_PU = 1e-9  # a source set to exactly 1.05 pu is within the range


class _Extreme(NamedTuple):
    voltage_pu: float
    node: int
    tick: int


class Statistics:
    """Each solution holds until the next one."""

    def __init__(self, nodes: Sequence[str]) -> None:
        self._nodes = nodes
        self._dead_penalty: Floats | None = None
        self._lowest = _Extreme(math.inf, 0, 0)
        self._highest = _Extreme(-math.inf, 0, 0)
        self._tick = 0
        self._held = (False, 0.0, 0.0)
        self._ticks_outside = 0
        self._kvar_s = self._loss_kw_s = 0.0
        self.solves = 0

    def set_live(self, live: Flags) -> None:
        self._dead_penalty = None if live.all() else np.where(live, 0.0, np.inf)

    def add(self, tick: int, solution: Solution, q_kvar: Floats) -> tuple[float, float]:
        """Take in a solution, and return its lowest and highest energised voltage."""
        self.advance(tick)
        voltage = solution.voltage_pu
        energised = voltage if self._dead_penalty is None else voltage + self._dead_penalty
        lowest, highest = energised.argmin(), voltage.argmax()
        low, high = float(voltage[lowest]), float(voltage[highest])
        if low < self._lowest.voltage_pu:
            self._lowest = _Extreme(low, int(lowest), tick)
        if high > self._highest.voltage_pu:
            self._highest = _Extreme(high, int(highest), tick)
        outside = low < RANGE_PU[0] - _ROUNDING_PU or high > RANGE_PU[1] + _ROUNDING_PU
        self._held = (outside, float(np.abs(q_kvar).sum()), solution.loss_kw)
        self.solves += 1
        return low, high

    def advance(self, tick: int) -> None:
        elapsed, self._tick = tick - self._tick, tick
        outside, kvar, loss_kw = self._held
        self._ticks_outside += elapsed * outside
        self._kvar_s += to_seconds(elapsed) * kvar
        self._loss_kw_s += to_seconds(elapsed) * loss_kw

    def figures(self) -> dict[str, Any]:
        figures: dict[str, Any] = {}
        for word, extreme in (("min", self._lowest), ("max", self._highest)):
            values = (extreme.voltage_pu, self._nodes[extreme.node], to_seconds(extreme.tick))
            for suffix, value in zip(("pu", "node", "time_s"), values, strict=True):
                figures[f"voltage_{word}_{suffix}"] = value if self.solves else None
        return figures | {
            "time_outside_range_s": to_seconds(self._ticks_outside),
            "reactive_kvarh": self._kvar_s / 3600,
            "losses_kwh": self._loss_kw_s / 3600,
            "solves": self.solves,
        }

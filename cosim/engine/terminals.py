"""The exchange between the grid process and the inverters."""

from array import array
from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import simpy

from agents.actuators import clip
from feeders.model import Floats


class _Ramp(NamedTuple):
    since: int
    from_kvar: float
    to_kvar: float
    kvar_per_tick: float

    def at(self, tick: int) -> float:
        reach = self.kvar_per_tick * (tick - self.since)
        return self.from_kvar + clip(self.to_kvar - self.from_kvar, reach)


class Exchange:
    """Injections going one way, and recent solutions going the other."""

    def __init__(self, env: simpy.Environment, count: int, memory: int, most_actions: int) -> None:
        self.env = env
        self.p_kw = np.zeros(count)
        self.q_kvar = np.zeros(count)
        self.ramps: dict[int, _Ramp] = {}
        self.solutions: deque[tuple[int, array[float]]] = deque()
        self.on_change: Callable[[], None] | None = None
        self.actions: list[tuple[int, int]] = []
        self.most_actions = most_actions
        self._memory = memory

    def advance_ramps(self, tick: int) -> None:
        for i, ramp in self.ramps.items():
            self.q_kvar[i] = ramp.at(tick)

    def publish(self, tick: int, port_pu: Floats) -> None:
        solutions = self.solutions
        solutions.append((tick, array("d", port_pu.tobytes())))
        while len(solutions) > 1 and solutions[1][0] <= tick - self._memory:
            solutions.popleft()


class PortTerminal:
    """One inverter's end of the exchange."""

    def __init__(self, exchange: Exchange, index: int) -> None:
        self._exchange = exchange
        self._index = index

    def voltage_pu(self, as_of: int) -> float:
        solutions = self._exchange.solutions
        tick, port_pu = solutions[-1]
        if tick > as_of:
            position = bisect_right(solutions, as_of, key=itemgetter(0))
            if not position:
                return 0.0
            port_pu = solutions[position - 1][1]
        return port_pu[self._index]

    def inject_kw(self, p_kw: float) -> None:
        self._exchange.p_kw[self._index] = p_kw

    def inject_kvar(self, q_kvar: float) -> None:
        exchange = self._exchange
        exchange.q_kvar[self._index] = q_kvar
        if exchange.on_change:
            exchange.on_change()

    def ramp_kvar(self, q_kvar: float, kvar_per_tick: float) -> None:
        now, present_kvar = int(self._exchange.env.now), self._output_kvar()
        self._exchange.ramps[self._index] = _Ramp(now, present_kvar, q_kvar, kvar_per_tick)
        self.inject_kvar(present_kvar)

    def limit_kvar(self, limit_kvar: float) -> None:
        exchange = self._exchange
        exchange.q_kvar[self._index] = present_kvar = clip(self._output_kvar(), limit_kvar)
        if ramp := exchange.ramps.get(self._index):
            exchange.ramps[self._index] = _Ramp(
                int(exchange.env.now),
                present_kvar,
                clip(ramp.to_kvar, limit_kvar),
                ramp.kvar_per_tick,
            )

    def note_action(self, tick: int) -> None:
        exchange = self._exchange
        if len(exchange.actions) < exchange.most_actions:
            exchange.actions.append((tick, self._index))

    def _output_kvar(self) -> float:
        exchange = self._exchange
        ramp = exchange.ramps.get(self._index)
        return ramp.at(int(exchange.env.now)) if ramp else float(exchange.q_kvar[self._index])

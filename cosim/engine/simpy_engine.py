"""The reference engine: a SimPy process for the grid and one for each inverter."""

from collections.abc import Callable, Generator, Sequence

import numpy as np
import simpy

from agents.inverter import Inverter
from agents.rules import RULES, Tuning
from agents.ticks import Order, Wake, to_ticks
from cosim.engine.terminals import Exchange, PortTerminal
from cosim.study.events import Stage
from cosim.study.fleet import Unit
from cosim.study.study import Study
from feeders.flow.models import Solution

OnSolve = Callable[[int, Solution, bool], None]
"""Called with the tick, the solution, and whether the solve is a periodic one."""


class _Carrier(Exception):
    """SimPy rebuilds a process's exception from its arguments, which not every class survives."""


class SimpyEngine:
    def __init__(self, study: Study, on_solve: OnSolve) -> None:
        scenario = study.scenario
        self.env = simpy.Environment()
        self.period = to_ticks(scenario.grid.period)
        self.end = to_ticks(scenario.run.duration)
        self.model = study.grid_model(study.initial.feeder)
        sensing = [unit.hardware.sensing for unit in study.units]
        memory = max((s.delay + s.delay_spread for s in sensing), default=0)
        self.exchange = Exchange(self.env, len(sensing), memory, scenario.record.actions)
        if scenario.grid.update == "on_change":
            self.exchange.on_change = self._solve_again
        self._inverters = [
            Inverter(
                self.env,
                unit.name,
                unit.hardware,
                PortTerminal(self.exchange, i),
                scenario.run.seed,
            )
            for i, unit in enumerate(study.units)
        ]
        self._running: list[tuple[Unit, float] | None] = [None] * len(sensing)
        self._on_solve = on_solve
        self._solve_due = False

    @property
    def now(self) -> int:
        return int(self.env.now)

    def call_at(self, tick: int, order: Order, action: Callable[[], None]) -> None:
        Wake(self.env, tick, order).callbacks.append(lambda _: action())

    def configure(self, stage: Stage, mu: Sequence[float]) -> None:
        """Put the grid and every inverter into this stage."""
        self.model.configure(stage.feeder)
        live = np.asarray(self.model.live_ports).tolist()
        for i, (unit, inverter) in enumerate(zip(stage.units, self._inverters, strict=True)):
            wanted = (unit, mu[i]) if live[i] and not unit.tripped else None
            if wanted == self._running[i]:
                continue
            self._running[i] = wanted
            if wanted:
                tuning = Tuning(mu[i], unit.cost, unit.v_ref, unit.reset_every)
                inverter.start(unit.kva, unit.kw, RULES[unit.rule], tuning)
            else:
                inverter.stop()
        if self.exchange.on_change and self.now % self.period:
            self.call_at(self.now, Order.SOLVE, lambda: self._solve(periodic=False))

    def run(self) -> None:
        self.env.process(self._grid())
        for inverter in self._inverters:
            self.env.process(inverter.process(self.end))
        try:
            self.env.run(until=self.end + 1)
        except _Carrier as carrier:
            error = carrier.args[0]
        else:
            return
        raise error

    def _grid(self) -> Generator[Wake, None, None]:
        for tick in range(0, self.end + 1, self.period):
            yield Wake(self.env, tick, Order.SOLVE)
            try:
                self._solve(periodic=True)
            except BaseException as error:
                raise _Carrier(error) from None

    def _solve(self, periodic: bool) -> None:
        exchange, tick = self.exchange, self.now
        exchange.advance_ramps(tick)
        solution = self.model.solve(exchange.p_kw, exchange.q_kvar)
        exchange.publish(tick, solution.port_pu)
        self._on_solve(tick, solution, periodic)

    def _solve_again(self) -> None:
        """Once, after all the inverters that act at this instant."""

        def solve() -> None:
            self._solve_due = False
            self._solve(periodic=False)

        if not self._solve_due:
            self._solve_due = True
            self.call_at(self.now, Order.SOLVE_AGAIN, solve)

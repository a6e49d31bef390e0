"""Step through time with every inverter at rest at each solve, as OpenDSS's time modes do."""

import math
from typing import Any

import numpy as np

from agents.laws import controls, steps
from agents.state import CAP_KW, LIMIT_KVAR, NEVER, TARGET_KVAR, VOLTAGE
from cosim.engine import turns
from cosim.engine.base import Engine
from cosim.results.recorder import Recorder
from cosim.study.study import Study
from feeders.flow import injection
from feeders.flow.compiling import compiler
from feeders.model import Complexes, Floats

compiled = compiler(*turns.MODULES, turns, entry=True)

_AT_REST = 1e-9  # of the rating
_MOST_PASSES = 5000
_LEAST_SHARE = 1e-4


@compiled
def _wishes(fleet: np.ndarray, terminals: Floats, wishes: Floats) -> None:
    """The kvar and the cap on kW that each would come to, if its voltage stayed as it is."""
    for i in range(len(fleet)):
        inverter, terminal = fleet[i], terminals[i]
        wishes[i, 0], wishes[i, 1] = terminal[TARGET_KVAR], terminal[CAP_KW]
        if inverter.running and terminal[VOLTAGE]:
            inverter.limit_kvar, inverter.decided_at = terminal[LIMIT_KVAR], NEVER + 1
            steps.take_stock(inverter, terminal, terminal[VOLTAGE], 0)
            wishes[i, 0] = turns.built_in(inverter.rule, terminal[VOLTAGE], inverter)
            wishes[i, 1] = inverter.cap_kw


@compiled
def _delivered(ports: injection.Ports, u: Complexes, kva: Complexes) -> None:
    for k in range(len(kva)):
        kva[k] = injection.delivered(ports, k, u)


class RestingEngine(Engine):
    """For the rules that follow curves. It records nothing, and knows no events.

    With `is_static`, regulators and capacitors come to rest too, in the order of their delays.
    """

    def __init__(self, study: Study, is_static: bool) -> None:
        nobody: Any = None
        super().__init__(study, Recorder(study), nobody)
        self.stage, self._is_static = study.initial, is_static
        self.configure(self.stage, [0.0] * len(study.units))
        self._ratings = self.core.fleet["kva"][:, None]
        self.has_settled = True

    def run(self, until: int) -> None:
        """Solve at this tick alone. The devices first see it before the inverters have answered."""
        self.core.terminals[:, CAP_KW] = self.core.fleet["most_kw"] * self.core.fleet["running"]
        self.try_solve(until)
        if self._is_static:
            self._sample(until)
        else:
            self._move_devices(until)
        for _ in range(controls.MOST_ROUNDS):
            self.has_settled = self._settle_inverters(until)
            if not self._move_devices(until):
                return
        self._settle_inverters(until)
        self.has_settled = False

    def delivered_kva(self) -> Complexes:
        """At each inverter's port, and then at each load's."""
        solver = self.core.solver
        kva = np.zeros(len(solver.ports.ends), dtype=complex)
        _delivered(solver.ports, solver.u, kva)
        return kva

    def _settle_inverters(self, tick: int) -> bool:
        """Go a share of the way to their wishes, and a smaller one whenever they overshoot."""
        columns, wishes = [TARGET_KVAR, CAP_KW], np.zeros((len(self.inverters), 2))
        terminals, share, before = self.core.terminals, 0.5, np.zeros_like(wishes)
        self.try_solve(tick)
        for _ in range(_MOST_PASSES):
            _wishes(self.core.fleet, terminals, wishes)
            gap = (wishes - terminals[:, columns]) / self._ratings
            if abs(gap).max(initial=0) <= _AT_REST:
                return True
            has_overshot = np.vdot(gap, before) < -0.5 * np.vdot(before, before)
            share = max(share / 2, _LEAST_SHARE) if has_overshot else min(1.1 * share, 1.0)
            terminals[:, columns] += share * gap * self._ratings
            before = gap
            self.try_solve(tick)
        return False

    def _sample(self, tick: int) -> None:
        for state, meter in zip(self.devices, self.core.meters.readings.tolist(), strict=True):
            controls.sample(state, meter, tick)

    def _move_devices(self, tick: int) -> bool:
        """Returns whether any has acted."""
        readings, edit = self.core.meters.readings.tolist(), self.study.edit(self.stage)
        if self._is_static:
            self._sample(tick)
        soonest = min(map(controls.next_due, self.devices), default=math.inf)
        for device, state, meter in zip(self.study.devices, self.devices, readings, strict=True):
            if not self._is_static:
                moved = controls.take_round(state, meter, tick)
            else:
                moved = controls.move(state, soonest, tick, True) if soonest < math.inf else 0
            if moved:
                edit.move(device, moved)
        if edit.log:
            self.stage = edit.finish()
            self.configure(self.stage, None)
        return bool(edit.log) or (self._is_static and soonest < math.inf)

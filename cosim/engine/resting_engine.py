"""For `grid.update = "rest"`: nobody takes turns, and each solve is a rest."""

import math
from contextlib import suppress

import numpy as np

from agents.environment import Order
from agents.inverter import switch
from agents.parts.protection import TRIPS
from agents.records import from_record, to_record
from agents.terminal import CAP_KW, HIGHEST, LOWEST
from cosim.engine.base import Engine
from cosim.engine.rest.settler import Settler, check_protection, has_given_up, why_unknown
from cosim.engine.state import State
from cosim.errors import RuleError
from cosim.recording.metering.operations import Operations
from cosim.scenario.setup.events import Cause, Happening
from feeders.errors import PowerFlowError

_SPARED = 0.9
"""Of those that are due to trip, the share that waits to see whether the others relieve it."""


class RestingEngine(Engine):
    records_lead = True
    controls: str | None = None
    """For `verify`: OpenDSS's control mode, by which devices then move, from their first taps."""

    def begin(self, state: State | None) -> None:
        super().begin(state)
        self._settler = Settler(self)
        self.call_at(self.solve_ticks[0], Order.SOLVE, self._come_to_rest)

    def run(self, until: int) -> None:
        self.env.run_through(until)

    def _come_to_rest(self) -> None:
        stage, before = self.stage, [device.tap for device in self.devices]
        if self.controls:
            self._look_before_the_inverters()
        self.unrest = unrest = self._protect(self._settle(self.period))
        self.core.pace[["is_guess", "is_counted"]] = has_given_up(unrest), 0
        self.recorder.journal.has_guesses |= has_given_up(unrest)
        self.recorder.log(self.now, [each for each in unrest if each.cause is not Cause.WOULD_TRIP])
        # Only where a device ends up counts. The event handler takes it there, as in any run.
        moves = [round(now.tap - tap) for now, tap in zip(self.devices, before, strict=True)]
        if any(moves):
            self.configure(stage, None)
            with suppress(PowerFlowError):
                self.try_solve(self.now)
        for k, net in enumerate(moves):
            is_regulator = self.setup.devices[k].regulator is not None
            for move in filter(None, [net] if is_regulator else [1 if net > 0 else -1] * abs(net)):
                self.move_now(k, move)
        self.call_at(self.now, Order.SOLVE, self._solve_at_rest)
        self.call_at(self.now + self.period, Order.SOLVE, self._come_to_rest)

    def _look_before_the_inverters(self) -> None:
        """OpenDSS's devices first see a step before the inverters have answered it."""
        fleet, self._settler.is_timed = self.core.fleet, self.controls != "static"
        self.core.terminals[:, CAP_KW] = fleet["power_stage"]["most_kw"] * fleet["running"]
        self.try_solve(self.now)
        self._settler.look(self.now)

    def _solve_at_rest(self) -> None:
        if not self.now:  # the moves of the first rest are still part of the start
            self.recorder.journal.operations = Operations(
                self.setup.feeder, self.stage.feeder.switching
            )
        self.solve(periodic=True)

    def _settle(self, elapsed: int = 0) -> list[Happening]:
        unrest = self._settler.settle(self.now, math.inf if self.controls else self.period, elapsed)
        if reason := why_unknown(unrest):
            raise RuleError(f'{reason}, or else use grid.update = "periodic"')
        return unrest

    def _protect(self, unrest: list[Happening]) -> list[Happening]:
        """Each rest counts as having lasted a period. The worst placed inverters trip first."""
        fleet, terminals = self.core.fleet, self.core.terminals
        unchecked = fleet["is_protected"] & fleet["running"]
        while unchecked.any() and not has_given_up(unrest):
            trial = fleet.copy()
            changes = check_protection(trial, terminals, self.now) * unchecked
            chosen = unchecked
            if (changes == TRIPS).any():
                depth = np.maximum(terminals[:, HIGHEST] - 1, 1 - terminals[:, LOWEST])
                chosen = (changes == TRIPS) & (
                    depth >= np.quantile(depth[changes == TRIPS], _SPARED)
                )
            is_ramping = (trial["protection"]["returned"] != fleet["protection"]["returned"])[
                chosen
            ].any()
            fleet[chosen], unchecked = trial[chosen], unchecked & ~chosen
            for i in np.flatnonzero(changes * chosen).tolist():
                self._switch(i, int(changes[i]))
            if is_ramping or changes.any():
                unrest = self._settle()
        return unrest

    def _switch(self, i: int, change: int) -> None:
        record, terminal = self.core.fleet[i], self.core.terminals[i]
        state = self.states[i]
        from_record(state, record)
        switch(state, terminal, change)
        self.core.fleet[i] = to_record(state)
        self.recorder.note_protection(self.now, i, change)

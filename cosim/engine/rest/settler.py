"""Where inverters, taps and capacitors come to rest: see docs/explanation/rest.md."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.equipment import control_rounds
from agents.parts.protection import TRIPS, protect
from agents.ticks import to_ticks
from cosim.engine.base import Engine
from cosim.engine.rest.inverters import FOR_EVER, Relaxation, compiled
from cosim.recording.recorder import Recorder
from cosim.scenario.setup.events import (
    HUNTS,
    NO_REST,
    REMEMBERS,
    RESTLESS,
    WOULD_TRIP,
    Happening,
    Stage,
)
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from feeders.model import Flags, Floats, Integers

_MOST_ROUNDS = 1000


class Rest(NamedTuple):
    stage: Stage
    """With the taps and capacitors where they have come to."""
    voltage_pu: Floats
    p_kw: Floats
    q_kvar: Floats
    slopes: Floats
    """See `Relaxation.slopes`."""
    unrest: list[Happening]
    """Empty if everything is at rest."""


def has_given_up(unrest: Iterable[Happening]) -> bool:
    """Whether the search has left the inverters at a mere guess."""
    return any(each.detail == RESTLESS for each in unrest)


def find_rest(
    setup: Setup, stage: Stage, mu: Sequence[float], time_s: float = 0.0, hold_devices: bool = False
) -> Rest:
    """From the taps of `stage`, with the profiles at this time. It may raise `PowerFlowError`.

    `mu` is from `Steps.mu`. No inverter trips: one that would is listed under `unrest`.
    """
    engine = IdleEngine(setup, stage, mu)
    settler = Settler(engine)
    unrest = settler.settle(to_ticks(time_s), None if hold_devices else math.inf)
    core, slopes = engine.core, settler.inverters.slopes()
    return Rest(engine.stage, core.solver.voltage_pu, core.p_kw, core.q_kvar, slopes, unrest)


class IdleEngine(Engine):
    """A grid and its agents, for a `Settler` to work on. It records nothing."""

    def __init__(self, setup: Setup, stage: Stage, mu: Sequence[float]) -> None:
        nobody: Any = None
        super().__init__(setup, Recorder(setup), nobody)
        self.configure(stage, mu)

    def run(self, until: int) -> None:
        self.try_solve(until)

    def replace_inverter(self, i: int, unit: Unit, mu: float) -> None:
        """Without a change of `stage`."""
        self._set_inverter(i, unit, mu)


class Settler:
    """The inverters come to rest; the devices whose delays end first move; and so on."""

    def __init__(self, engine: Engine, is_timed: bool = False) -> None:
        """With `is_timed`, devices move only as in a run under OpenDSS's logic, step by step."""
        self._engine, self.is_timed = engine, is_timed
        self.inverters = Relaxation(engine)

    def settle(self, tick: int, wait: float | None, elapsed: int = FOR_EVER) -> list[Happening]:
        """Leaves the engine at rest, and returns whatever has found none.

        Devices move if their delays end within `wait` ticks; with None, they are held.
        """
        engine = self._engine
        active = set() if wait is None else set(range(len(engine.devices)))
        hunting, visits, rounds = set[int](), Counter[object](), list[tuple[object, list[int]]]()
        ways = set[tuple[int, bool]]()
        is_restless = self.inverters.settle(tick, elapsed)
        while moves := self._moves(active - hunting, tick, wait or 0):
            self.move(moves)
            ways.update((k, steps > 0) for k, steps in moves.items() if steps)
            is_restless = self.inverters.settle(tick, elapsed)
            place = tuple((device.tap, device.is_reversed) for device in engine.devices)
            visits[place] += not rounds or place != rounds[-1][0]
            rounds.append((place, list(moves)))
            # Those that keep coming back to one place are stopped, so that the others get a turn.
            if visits[place] > 2 or len(rounds) > _MOST_ROUNDS:
                since = [other for other, _ in rounds[:-1]][::-1]
                cycle = rounds[-1 - (since.index(place) if place in since else 0) :]
                hunting.update(k for _, moved in cycle for k in moved)
                visits.clear()
        if not self.is_timed:
            # One that went there and back, and waits out a dead time to go again, hunts unseen.
            hunting.update(k for k, up in ways if (k, not up) in ways and engine.devices[k].wish)
        self.inverters.hold()
        self._sample(hunting, tick)
        unrest = [
            Happening(NO_REST, engine.setup.devices[k].name, HUNTS)
            for k in sorted(hunting)
            if control_rounds.next_due(engine.devices[k]) < math.inf or self.is_timed
        ]
        for detail, chosen in (
            (RESTLESS, is_restless),
            (REMEMBERS, self.inverters.with_memory),
            (WOULD_TRIP, self._beyond_trip_levels()),
        ):
            if chosen.any():
                names = (engine.setup.units[i].leader for i in np.flatnonzero(chosen))
                unrest.append(Happening(NO_REST, " ".join(dict.fromkeys(names)), detail))
        return unrest

    def move(self, moves: dict[int, int]) -> None:
        """Each of these devices by so many steps."""
        engine = self._engine
        if any(moves.values()):
            edit = engine.setup.edit(engine.stage)
            for k in filter(moves.get, moves):
                edit.move(engine.setup.devices[k], moves[k])
            engine.configure(edit.finish(), None)

    def _sample(self, chosen: set[int], tick: int) -> None:
        readings = self._engine.core.meters.readings
        for k in chosen:
            control_rounds.sample(self._engine.devices[k], readings[k].tolist(), tick)

    def _moves(self, active: set[int], tick: int, wait: float) -> dict[int, int]:
        """The steps of those that act next. A regulator that only reverses takes none."""
        devices, readings = self._engine.devices, self._engine.core.meters.readings
        if self.is_timed:
            taken = {
                k: control_rounds.take_round(devices[k], readings[k].tolist(), tick) for k in active
            }
            return {k: steps for k, steps in taken.items() if steps}
        self._sample(active, tick)
        due = {k: control_rounds.next_due(devices[k]) for k in sorted(active)}
        soonest = min(due.values(), default=math.inf)
        if soonest == math.inf or soonest > tick + wait:
            return {}
        return {
            k: control_rounds.move(devices[k], soonest, tick, True)
            for k in due
            if due[k] == soonest
        }

    def _beyond_trip_levels(self) -> Flags:
        fleet, terminals = self._engine.core.fleet, self._engine.core.terminals
        trial = fleet.copy()
        trial["protection"]["checked_at"] = -FOR_EVER
        return check_protection(trial, terminals, 0) == TRIPS


def check_protection(fleet: np.ndarray, terminals: Floats, tick: int) -> Integers:
    """For each inverter: TRIPS, RETURNS or 0."""
    changes = np.zeros(len(fleet), dtype=np.int64)
    _protect(fleet, terminals, tick, changes)
    return changes


@compiled
def _protect(fleet: np.ndarray, terminals: Floats, tick: int, changes: Integers) -> None:
    for i in range(len(fleet)):
        if fleet[i].running and fleet[i].is_protected:
            changes[i] = protect(fleet[i].protection, terminals[i], tick, fleet[i].clock.period)

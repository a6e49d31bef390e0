"""Where inverters, taps and capacitors come to rest: see docs/how-to/start-at-rest.md."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from agents.equipment import control_rounds
from agents.parts.protection import TRIPS, protect
from agents.ticks import to_ticks
from cosim.engine.rest.inverters import FOR_EVER, Relaxation, compiled
from cosim.engine.system import System
from cosim.scenario.setup.events import NO_REST, Cause, Happening, Stage
from cosim.scenario.setup.resolved import Setup
from feeders.errors import some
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
    return any(each.cause is Cause.RESTLESS for each in unrest)


def why_unknown(unrest: Iterable[Happening]) -> str | None:
    for names in (each.targets for each in unrest if each.cause is Cause.REMEMBERS):
        return (
            f"the rule of {some(names)} writes to `memory`, so its rest cannot be worked out; "
            "if its memory comes to rest too, give register_rule rests=True"
        )
    return None


def find_rest(
    setup: Setup, stage: Stage, mu: Sequence[float], time_s: float = 0.0, hold_devices: bool = False
) -> Rest:
    """From the taps of `stage`, with the profiles at this time. It may raise `PowerFlowError`.

    `mu` is from `Steps.mu`. No inverter trips: one that would is listed under `unrest`.
    """
    system = System.standing(setup, stage, mu)
    settler = Settler(system)
    unrest = settler.settle(to_ticks(time_s), None if hold_devices else math.inf)
    core, slopes = system.core, settler.inverters.slopes()
    return Rest(system.stage, core.solver.voltage_pu, core.p_kw, core.q_kvar, slopes, unrest)


class Settler:
    """The inverters come to rest; the devices whose delays end first move; and so on."""

    def __init__(self, system: System) -> None:
        self._system, self.inverters = system, Relaxation(system)
        self.is_timed = False
        """If so, devices move only as in a run under OpenDSS's logic, step by step."""

    def settle(self, tick: int, wait: float | None, elapsed: int = FOR_EVER) -> list[Happening]:
        """Leaves the system at rest, and returns whatever has found none.

        Devices move if their delays end within `wait` ticks; with None, they are held.
        """
        system = self._system
        active = set() if wait is None else set(range(len(system.devices)))
        hunting, visits, rounds = set[int](), Counter[object](), list[tuple[object, list[int]]]()
        ways = set[tuple[int, bool]]()
        is_restless = self.inverters.settle(tick, elapsed)
        while moves := self._moves(active - hunting, tick, wait or 0):
            self.move(moves)
            ways.update((k, steps > 0) for k, steps in moves.items() if steps)
            is_restless = self.inverters.settle(tick, elapsed)
            place = tuple((device.tap, device.is_reversed) for device in system.devices)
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
            hunting.update(k for k, up in ways if (k, not up) in ways and system.devices[k].wish)
        self.inverters.hold()
        self._sample(hunting, tick)
        unrest = [
            Happening(NO_REST, (system.setup.devices[k].name,), cause=Cause.HUNTS)
            for k in sorted(hunting)
            if control_rounds.next_due(system.devices[k]) < math.inf or self.is_timed
        ]
        for cause, chosen in (
            (Cause.RESTLESS, is_restless),
            (Cause.REMEMBERS, self.inverters.with_memory),
            (Cause.WOULD_TRIP, self._beyond_trip_levels()),
        ):
            if chosen.any():
                names = (system.setup.units[i].leader for i in np.flatnonzero(chosen))
                unrest.append(Happening(NO_REST, tuple(dict.fromkeys(names)), cause=cause))
        return unrest

    def look(self, tick: int) -> None:
        """Every device reads the present solution. If they are timed, those that are due move."""
        every = set(range(len(self._system.devices)))
        self.move(self._moves(every, tick, 0)) if self.is_timed else self._sample(every, tick)

    def move(self, moves: dict[int, int]) -> None:
        """Each of these devices by so many steps."""
        system = self._system
        if any(moves.values()):
            edit = system.setup.edit(system.stage)
            for k in filter(moves.get, moves):
                edit.move(system.setup.devices[k], moves[k])
            system.configure(edit.finish(), None)

    def _sample(self, chosen: set[int], tick: int) -> None:
        readings = self._system.core.meters.readings
        for k in chosen:
            control_rounds.sample(self._system.devices[k], readings[k].tolist(), tick)

    def _moves(self, active: set[int], tick: int, wait: float) -> dict[int, int]:
        """The steps of those that act next. A regulator that only reverses takes none."""
        devices, readings = self._system.devices, self._system.core.meters.readings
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
        fleet, terminals = self._system.core.fleet, self._system.core.terminals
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

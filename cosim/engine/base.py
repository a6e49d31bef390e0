"""What all the engines share: a system that goes through time, with its events and its hooks."""

from abc import ABC, abstractmethod
from bisect import insort
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from agents.environment import Order
from agents.equipment.device_control import DeviceState
from agents.records import as_records
from agents.terminal import TOLD_KVAR
from agents.ticks import NEVER_AGAIN, to_ticks
from cosim.engine import commands, grid
from cosim.engine.state import COMMAND, Change, Hook, State, Waiting, copied, in_use
from cosim.engine.system import System
from cosim.recording.verdict.device_hunting import Moves
from cosim.recording.verdict.settling import Judgement
from cosim.recording.verdict.suspects import Suspect
from cosim.scenario.schema import Event
from cosim.scenario.setup.events import Edit, Happening, Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from cosim.stability.steps import Steps
from feeders.errors import InputError, PowerFlowError
from feeders.model import Flags

_LOOKS = 6
_LEAST_ROOM = 1024  # solves between looks, however short the run is
_CYCLES_BETWEEN_LOOKS = 3


class Engine(System, ABC):
    def __init__(self, setup: Setup, steps: Steps, state: State | None = None) -> None:
        super().__init__(setup, state.seed if state else None, bool(state and state.tick >= 0))
        self.steps = steps
        self.begin(state)

    def begin(self, state: State | None) -> None:
        """Set going from this state. One that is under way can go on from any after the start."""
        setup, recorder, before = self.setup, self.recorder, self.bundle and self._settings
        self.reached = state.tick if state else -1
        """Everything up to this tick has happened."""
        self.start = start = self.reached + 1
        """The first tick at which anything happens here."""
        self.solve_ticks = range(-(-start // self.period) * self.period, NEVER_AGAIN, self.period)
        if state:
            self.steps = self.steps.measured_on(state.measured_on)
            recorder.journal = state.journal.copy()
            recorder.trace.go_on_from(state.rows)
        if state and start:
            self.take_up(state)
        elif state:
            self.core.terminals[:, TOLD_KVAR:] = state.core.terminals[:, TOLD_KVAR:]
        self.waiting: list[Waiting] = []
        self.watches: list[tuple[Hook | None, Hook]] = []
        """Hooks for every solve, or for the first at which their condition holds."""
        self.subject: Any = None
        """What hooks receive."""
        self._asked = 0
        self._edit: Edit | None = None
        self._moves: dict[int, int] = {}
        self._applying: list[Event] = []
        self._has_events = not self.start  # the start counts as one
        self._live = self.model.network.live | (not self.start)
        self._is_held = bool(self.core.pace["held_at"][0])
        for event in () if self._is_held else setup.scenario.events:
            if (tick := to_ticks(event.at)) >= self.start:
                self.call_at(tick, Order.SCENARIO, partial(self.apply, event, is_listed=True))
        for entry in state.waiting if state else ():
            self.put_back(entry)
        if not start:
            self._open_edit()
        elif self._settings != before:
            self.running = self.wanted(self.stage, self.steps.mu(self.stage.units))

    @property
    def _settings(self) -> object:
        """All that decides what each inverter runs with."""
        return self.stage.units, self.stage.feeder.switching.closed, self.steps

    def wanted(self, stage: Stage, mu: Sequence[float]) -> list[tuple[Unit, float] | None]:
        return [x and (self.steps.completed(x[0]), x[1]) for x in super().wanted(stage, mu)]

    @abstractmethod
    def run(self, until: int) -> None:
        """Do everything that happens up to and including this tick."""

    def command(self, q_kvar: Any, p_kw: Any) -> None:
        commands.tell(self, q_kvar, p_kw)
        totals = self.core.tally.totals[0]
        if totals["solves"]:
            self.obey(int(totals["tick"]) // self.period * self.period)

    def obey(self, since: int) -> None:
        """Pass on the commands of the external inverters that have had a turn since this tick."""

    def advance(self, until: int) -> None:
        """Like `run`, with a pause wherever the judge may want to try a copy."""
        try:
            while self.reached < until:
                pause = min(self.recorder.journal.judge.next_pause, self.end)
                self.run(tick := min(pause, until))
                self.reached = tick
                if tick == pause:
                    self.recorder.pause(self._try_held, tick)
        except BaseException:
            self.reached = min(self.now, until)
            raise

    def rewind(self, first: State, running: Sequence[Any]) -> None:
        """Back to before the start. Both were taken once the first stage was configured."""
        self.take_up(first)
        self.running = list(running)
        self.begin(first)

    def snapshot(self) -> State:
        rows = self.recorder.trace.so_far()
        return State(
            tick=self.reached,
            seed=self.seed,
            core=copied(in_use(self.core)),
            devices=as_records(DeviceState, self.devices),
            commands=np.zeros(0, COMMAND),
            links=self.wiring.snapshot(),
            agents={},
            measured_on=self.steps.switching,
            waiting=[entry for entry in self.waiting if not callable(entry[2])],
            journal=self.recorder.journal.copy(),
            rows=rows,
        )

    def _try_held(self, suspect: Suspect) -> Judgement:
        """The verdict on a copy with its profiles held still, and no noise, events or trace."""
        state, tick, period = self.snapshot(), self.reached, self.period
        pace = state.core.pace
        pace[["held_at", "review_at", "row_ticks"]] = tick, 0, grid.NO_ROWS
        state.core.fleet["sensor"]["noise_pu"] = 0
        moves = [entry for entry in state.waiting if not isinstance(entry[2], Event)]
        twin = type(self)(self.setup, self.steps, replace(state, waiting=moves))
        twin.env.tend, recorder = self.env.tend, twin.recorder
        recorder.hold_profiles(tick, self._live)
        stride = max(round(_CYCLES_BETWEEN_LOOKS * suspect.cycle_ticks), 32 * period)
        room = max(self.end, _LEAST_ROOM * period)
        # If not even one cycle would fit in all the looks, only a quick swing can show.
        stride = 32 * period if suspect.cycle_ticks > _LOOKS * room else min(stride, room)
        moved = recorder.journal.operations.totals()
        for look in range(1, _LOOKS + 1):
            try:
                twin.run(tick + look * stride)
            except PowerFlowError:
                return suspect.seen or Judgement("failed", "the copy's power flow failed")
            judgement = recorder.verdict(twin.is_pending)[0]
            before, moved = moved, recorder.journal.operations.totals()
            has_stopped = not suspect.size and moved == before and not twin.is_pending
            if judgement.verdict == "settled" or has_stopped:
                break
        twin.discard()
        return judgement

    def discard(self) -> None:
        """Its parts refer to each other, so their arrays would wait for a rare full collection."""
        vars(self.recorder).clear()
        vars(self).clear()

    def configure(self, stage: Stage, mu: Sequence[float] | None) -> None:
        super().configure(stage, mu)
        if self.on_change and mu is not None and self.now % self.period:
            self.call_at(self.now, Order.SOLVE, lambda: self.solve(periodic=False))

    def solve(self, periodic: bool) -> None:
        self.try_solve(self.now)
        if needs := grid.keep(self.bundle, self.now, periodic):
            self.attend(needs)
        self.after_solve()

    def after_solve(self) -> None:
        """After every solve if there are watches, and otherwise from time to time."""
        for watch in tuple(self.watches):
            condition, hook = watch
            if condition is None:
                hook(self.subject)
            elif condition(self.subject):
                self.watches.remove(watch)
                hook(self.subject)
        self.env.tend()

    def schedule(self, tick: int, change: Change | Hook) -> None:
        self.put_back((tick, self._asked + 1, change))

    def put_back(self, entry: Waiting) -> None:
        """Each alarm takes the first that waits, so the order of asking survives a snapshot."""
        self._asked = max(self._asked, entry[1])
        insort(self.waiting, entry, key=itemgetter(0, 1))
        self.call_at(entry[0], Order.EVENT, self._take_next)

    def _take_next(self) -> None:
        change = self.waiting.pop(0)[2]
        change(self.subject) if callable(change) else self.apply(change)

    def move_later(self, device: int, step: int) -> None:
        """At the next periodic solve. Only a held copy goes on beyond the end."""
        if (tick := (self.now // self.period + 1) * self.period) <= self.end or self._is_held:
            self.schedule(tick, (device, step))

    def move_now(self, device: int, steps: int) -> None:
        self.apply((device, steps))

    def apply(self, change: Change, is_listed: bool = False) -> None:
        """Make it one of the changes of this instant. `is_listed`: the scenario has it."""
        if isinstance(change, Event):
            # It was checked, but a hook's own changes may since have made it wrong.
            for key, message in self._open_edit().add(change):
                raise InputError(f"the event's {key}: {message}")
            self._has_events = True
            self._applying += [] if is_listed else [change]
        else:
            self._open_edit().move(self.setup.devices[change[0]], change[1])
            self._moves[change[0]] = self._moves.get(change[0], 0) + change[1]

    def _open_edit(self) -> Edit:
        if self._edit is None:
            self._edit = self.setup.edit(self.stage)
            self.call_at(self.now, Order.COMMIT, self._commit)
        return self._edit

    def _commit(self) -> None:
        edit, recorder = self._open_edit(), self.recorder
        try:
            tick, stage = self.now, edit.finish()
        except InputError as error:  # a hook's changes could not be checked before the run
            raise InputError(f"an event {error}") from None
        recorder.journal.applied += self._applying  # only now, so that none is saved if refused
        is_event, moves = self._has_events, self._moves
        self._edit, self._has_events, self._applying, self._moves = None, False, [], {}
        switching = stage.feeder.switching
        if is_event and not tick and switching != self.setup.stages[0].feeder.switching:
            self.steps = self.steps.measured_on(switching)  # a hook has changed time 0
        changed = not tick or stage != self.stage
        if changed and is_event:
            self.configure(stage, self.steps.mu(stage.units))
        elif changed:
            self._move_and_measure(stage, moves)
        live = self.model.network.live
        recorder.log(tick, [*edit.log, *self._energisation(live)])
        if not tick and len(self.setup.external):
            commands.start_as_told(self)
        if is_event and not tick and self.starts_at_rest:
            from cosim.engine.rest.start import start_at_rest

            stage = start_at_rest(self, stage, self.steps)
        if changed:
            recorder.change_stage(tick, stage, live, self.core.solver.voltage_pu, is_event)
            if is_event:
                self.core.pace["review_at"] = 1
        self._live = live

    def _energisation(self, live: Flags) -> Iterable[Happening]:
        nodes, before = self.setup.feeder.nodes, self._live
        for word, mask in (("de-energised", before & ~live), ("energised", live & ~before)):
            if names := tuple(nodes[i] for i in np.flatnonzero(mask)):
                yield Happening(word, names, f"{len(names)} of {len(nodes)} nodes")

    def _move_and_measure(self, stage: Stage, steps: dict[int, int]) -> None:
        """Go to the stage that these steps lead to, and solve it with the last solve's inputs."""
        core = self.core
        before, voltage_pu = core.meters.readings.copy(), core.solver.voltage_pu.copy()
        inputs = core.bank.levels.copy(), float(core.solver.progress["source_pu"][0])
        self.configure(stage, None)
        with suppress(PowerFlowError):  # the solve that counts will say so, if it fails too
            self.try_solve(int(core.tally.totals["tick"][0]))
            after, jumps_pu = core.meters.readings.copy(), abs(core.solver.voltage_pu - voltage_pu)
            jump = float(jumps_pu.max()), int(jumps_pu.argmax())
            core.tally.totals["has_moved"] = 1
            self.recorder.note_moves(Moves(self.now, steps, before, after, *jump, *inputs))

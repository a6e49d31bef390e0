"""Applies events and devices' moves to a running engine, and keeps their log."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from agents.environment import Order
from agents.ticks import to_ticks
from cosim.engine.base import Engine
from cosim.recording.verdict.device_hunting import Moves
from cosim.scenario.schema import Event
from cosim.scenario.setup.events import Edit, Happening, Stage
from cosim.scenario.setup.resolved import Setup
from cosim.stability.steps import Steps
from feeders.errors import InputError, PowerFlowError
from feeders.model import Flags

Change = Event | tuple[int, int]
"""An event, or a device's position and its step."""


@dataclass
class Agenda:
    """All that the event handler remembers."""

    steps: Steps
    stage: Stage
    live: Flags
    waiting: list[tuple[int, Change]] = field(default_factory=list)
    """By tick, in the order in which they were asked for."""
    applied: list[Event] = field(default_factory=list)
    """The events that were not in the scenario."""


class EventHandler:
    def __init__(self, engine: Engine, agenda: Agenda) -> None:
        self._engine, self.agenda = engine, agenda
        self._edit: Edit | None = None
        self._steps: dict[int, int] = {}
        self._applying: list[Event] = []
        self._has_events = not engine.start  # the start counts as one
        engine.move_now, engine.note_moves = self._move_now, self._note_moves
        self._own = {id(event) for event in engine.setup.scenario.events}
        for entry in agenda.waiting:
            order = Order.SCENARIO if id(entry[1]) in self._own else Order.EVENT
            self._engine.call_at(entry[0], order, partial(self._apply_waiting, entry))
        if not engine.start:
            self._open_edit()

    def schedule(self, tick: int, change: Change) -> None:
        self.agenda.waiting.append(entry := (tick, change))
        self._engine.call_at(tick, Order.EVENT, partial(self._apply_waiting, entry))

    def apply(self, change: Change) -> None:
        """Make it one of the changes of this instant."""
        if isinstance(change, Event):
            # It was checked, but a hook's own changes may since have made it wrong.
            for key, message in self._open_edit().add(change):
                raise InputError(f"the event's {key}: {message}")
            self._has_events = True
            if id(change) not in self._own:
                self._applying.append(change)
        else:
            self._open_edit().move(self._engine.setup.devices[change[0]], change[1])
            self._steps[change[0]] = self._steps.get(change[0], 0) + change[1]

    def _move_now(self, device: int, steps: int) -> None:
        self.apply((device, steps))

    def _note_moves(self, made: Sequence[Moves]) -> None:
        engine, agenda = self._engine, self.agenda
        recorder, edit = engine.recorder, engine.setup.edit(agenda.stage)
        for moves in made:
            for device, steps in moves.steps.items():
                edit.move(engine.setup.devices[device], steps)
            recorder.log(moves.tick, edit.log)
            edit.log.clear()
            if moves.node >= 0:
                recorder.note_moves(moves)
            agenda.stage = edit.finish()
            recorder.note_positions(agenda.stage)
        engine.configure(agenda.stage, None)

    def _apply_waiting(self, entry: tuple[int, Change]) -> None:
        waiting = self.agenda.waiting
        del waiting[next(i for i, other in enumerate(waiting) if other is entry)]
        self.apply(entry[1])

    def _open_edit(self) -> Edit:
        if self._edit is None:
            self._edit = self._engine.setup.edit(self.agenda.stage)
            self._engine.call_at(self._engine.now, Order.COMMIT, self._commit)
        return self._edit

    def _commit(self) -> None:
        engine, agenda, edit = self._engine, self.agenda, self._open_edit()
        try:
            tick, stage = engine.now, edit.finish()
        except InputError as error:  # a hook's changes could not be checked before the run
            raise InputError(f"an event {error}") from None
        agenda.applied += self._applying  # only now, so that none is saved that was refused
        self._applying = []
        is_event, self._edit, self._has_events = self._has_events, None, False
        switching = stage.feeder.switching
        if is_event and not tick and switching != engine.setup.stages[0].feeder.switching:
            agenda.steps = agenda.steps.measured_on(switching)  # a hook has changed time 0
        changed = not tick or stage != agenda.stage
        steps, self._steps = self._steps, {}
        if changed and is_event:
            engine.configure(stage, agenda.steps.mu(stage.units))
        elif changed:
            move_and_measure(engine, stage, steps)
        live = engine.model.network.live
        engine.recorder.log(tick, [*edit.log, *self._energisation(live)])
        if is_event and not tick and engine.starts_at_rest:
            from cosim.engine.rest.start import start_at_rest

            stage = start_at_rest(engine, stage, agenda.steps)
        if changed:
            voltage_pu = engine.core.solver.voltage_pu
            engine.recorder.change_stage(tick, stage, live, voltage_pu, is_event)
            if is_event:
                engine.core.pace["review_at"] = 1
        agenda.stage, agenda.live = stage, live

    def _energisation(self, live: Flags) -> Iterable[Happening]:
        nodes, before = self._engine.setup.feeder.nodes, self.agenda.live
        for word, mask in (("de-energised", before & ~live), ("energised", live & ~before)):
            if names := [nodes[i] for i in np.flatnonzero(mask)]:
                yield Happening(word, " ".join(names), f"{len(names)} of {len(nodes)} nodes")


def scenario_events(setup: Setup) -> list[tuple[int, Change]]:
    return sorted(((to_ticks(e.at), e) for e in setup.scenario.events), key=lambda entry: entry[0])


def first_agenda(steps: Steps, setup: Setup) -> Agenda:
    live = np.ones(len(setup.feeder.nodes), dtype=bool)
    return Agenda(steps, setup.initial, live, scenario_events(setup))


def move_and_measure(engine: Engine, stage: Stage, steps: dict[int, int]) -> None:
    """Go to the stage that these steps lead to, and solve it with the last solve's inputs."""
    core = engine.core
    before, voltage_pu = core.meters.readings.copy(), core.solver.voltage_pu.copy()
    inputs = core.bank.levels.copy(), float(core.solver.progress["source_pu"][0])
    engine.configure(stage, None)
    with suppress(PowerFlowError):  # the solve that counts will say so, if it fails too
        engine.try_solve(int(core.tally.totals["tick"][0]))
        after, jumps_pu = core.meters.readings.copy(), abs(core.solver.voltage_pu - voltage_pu)
        jump = float(jumps_pu.max()), int(jumps_pu.argmax())
        core.tally.totals["has_moved"] = 1
        engine.recorder.note_moves(Moves(engine.now, steps, before, after, *jump, *inputs))

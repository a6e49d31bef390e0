"""A run on the compiled engine that can be put down at a tick, and taken up in another process."""

import math
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from agents.parts.clock import wind
from agents.parts.sensor import COUNT, PERIOD
from agents.records import from_record
from cosim.engine import compiled_laws
from cosim.engine.compiled_engine import CompiledEngine
from cosim.engine.event_handler import Agenda, Change, EventHandler, scenario_events
from cosim.engine.forking import copy_arrays, in_use
from cosim.engine.grid import Core
from cosim.engine.rest.settler import Settler
from cosim.engine.rest.start import stop_timers
from cosim.recording.folders.output_folder import OutputFolder
from cosim.recording.metering.actions import FirstActions
from cosim.recording.recorder import Journal, Recorder
from cosim.result import Result
from cosim.scenario.schema import Event
from cosim.scenario.setup.events import Happening
from cosim.scenario.setup.resolved import Setup
from cosim.simulation import Simulation
from cosim.stability.steps import Steps
from feeders.errors import CosimError
from feeders.flow.compiling import compiler
from feeders.model import Flags, Floats

Log = list[tuple[int, int, Happening]]
Blocks = list[dict[str, Floats]]


class Turns(NamedTuple):
    """The arrays of the compiled loop that change."""

    loop: np.ndarray
    posts: np.ndarray
    queues: np.ndarray
    devices: np.ndarray


@dataclass
class Checkpoint:
    """A run after all that happens at `tick`, without its log and its trace."""

    tick: int
    core: Core
    turns: Turns
    journal: Journal
    actions: FirstActions
    moves: list[tuple[int, Change]]
    """Those that devices have decided on, for the next solve."""
    live: Flags


class Relay(Simulation):
    _engine: CompiledEngine

    @classmethod
    def taken_up(cls, setup: Setup, steps: Steps, known: Checkpoint, tick: int) -> Self:
        """If `tick` is later than the checkpoint's, by whole windows, it goes on from rest."""
        self = cls.__new__(cls)
        self._set_up(setup, tick + 1)
        self._state, engine, stage = "paused", self._engine, known.journal.stage
        engine.configure(stage, steps.mu(stage.units))
        engine.replace_core(engine.core._replace(past=deepcopy(known.core.past)))
        copy_arrays(known.core, engine.core)
        engine.replace_agents(engine.agents._replace(**deepcopy(known.turns)._asdict()))
        self._recorder.journal, self._recorder.actions = (
            known.journal.copy(),
            deepcopy(known.actions),
        )
        moves = known.moves
        if tick > known.tick:
            self._skip(known.tick, tick)
            moves, self._recorder.journal.stage = [], engine.stage
        events = [entry for entry in scenario_events(setup) if entry[0] > tick]
        self._handler = EventHandler(
            engine, Agenda(steps, engine.stage, known.live, events + moves)
        )
        return self

    def _skip(self, first: int, tick: int) -> None:
        """The laws need no telling: they see that a long time has passed."""
        engine, core, agents = self._engine, self._engine.core, self._engine.agents
        _wind_past(core.fleet, engine.times, tick)
        agents.posts["due"], agents.posts["queued"] = core.fleet["clock"]["next_tick"], 0
        agents.loop["now"], agents.loop["next_solve"] = tick, tick + engine.period
        if core.past.counts[PERIOD]:
            core.past.counts[COUNT] += (tick - first) // engine.period
        core.tally.excursions.terms["tick"] = tick
        for device, record in zip(engine.devices, agents.devices, strict=True):
            from_record(device, record)
        stop_timers(engine)
        Settler(engine).settle(tick, math.inf)
        stop_timers(engine)
        engine.adopt_rest()
        self._recorder.journal.judge.skip(tick - first)

    @property
    def steps(self) -> Steps:
        return self._handler.agenda.steps

    @property
    def recorder(self) -> Recorder:
        return self._recorder

    @property
    def core(self) -> Core:
        return self._engine.core

    def go_to(self, tick: int) -> None:
        if error := self._advance(tick, progress=False):
            raise error

    def reaches(self, tick: int) -> bool:
        """Whether it gets there without failing."""
        try:
            self.go_to(tick)
        except CosimError:
            return False
        return True

    def lead_in(self, tick: int) -> None:
        """Go to this tick, and keep no log, no trace and no actions of the way."""
        pace, recorder = self.core.pace, self._recorder
        most = self._setup.scenario.record.actions * recorder.actions.wants_more
        recorder.actions.wants_more = False
        row_ticks, pace["row_ticks"] = pace["row_ticks"].copy(), 2**62
        self.go_to(tick)
        pace["row_ticks"], recorder.actions = row_ticks, FirstActions(most)
        self.hand_over()

    def checkpoint(self) -> Checkpoint:
        agents, agenda = self._engine.agents, self._handler.agenda
        self._recorder.trace.flush()
        return Checkpoint(
            self._reached,
            deepcopy(in_use(self.core)),
            deepcopy(Turns(agents.loop, agents.posts, agents.queues, agents.devices)),
            replace(self._recorder.journal, log=[]).copy(),
            deepcopy(self._recorder.actions),
            [entry for entry in agenda.waiting if not isinstance(entry[1], Event)],
            agenda.live,
        )

    def hand_over(self) -> tuple[Log, Blocks]:
        """What it has logged and traced since it last did."""
        trace, journal = self._recorder.trace, self._recorder.journal
        trace.flush()
        log, journal.log, blocks, trace.kept = journal.log, [], trace.kept, []
        return log, [block for block in blocks if len(block["time"])]

    def finish(self, warnings: list[str], folder: OutputFolder | None, report: bool) -> Result:
        """The user has been given these `warnings` already."""
        self._state, self._recorder.warnings = "paused", warnings
        return self._outcome(self._run_into(folder, report, progress=False))


@compiler(*compiled_laws.MODULES, entry=True)
def _wind_past(fleet: np.ndarray, times: Any, tick: int) -> None:
    """Each turn's number picks its random draws, so none may be left out."""
    for i in range(len(fleet)):
        clock = fleet[i].clock
        if clock.next_tick <= tick and not (clock.jitter or clock.poisson or clock.times_end):
            wind(clock, times)  # its first gap may be one from before an event
            turns = max((tick - clock.next_tick) // clock.period, 0)
            clock.turn, clock.next_tick = clock.turn + turns, clock.next_tick + turns * clock.period
            clock.later_tick += turns * clock.period
        while clock.next_tick <= tick:
            wind(clock, times)

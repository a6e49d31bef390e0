"""Applies events to a running engine, and keeps their log."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from agents.ticks import Order, to_ticks
from cosim.analysis.steps import Steps
from cosim.engine.simpy_engine import SimpyEngine
from cosim.results.recorder import Recorder
from cosim.scenario.schema import Event
from cosim.study.events import Edit, Happening
from cosim.study.study import Study
from feeders.model import Flags


class Director:
    def __init__(self, study: Study, steps: Steps, engine: SimpyEngine, recorder: Recorder) -> None:
        self._study, self._steps, self._engine, self._recorder = study, steps, engine, recorder
        self._stage = study.initial
        self._live = np.ones(len(study.feeder.nodes), dtype=bool)
        self._edit: Edit | None = None
        self._open_edit()
        for event in study.scenario.events:
            self.schedule(event)

    def schedule(self, event: Event) -> None:
        self._engine.call_at(to_ticks(event.at), Order.EVENT, partial(self.apply, event))

    def apply(self, event: Event) -> None:
        """Make an event one of the changes of this instant."""
        self._open_edit().add(event)

    def _open_edit(self) -> Edit:
        if self._edit is None:
            self._edit = self._study.edit(self._stage)
            self._engine.call_at(self._engine.now, Order.COMMIT, self._commit)
        return self._edit

    def _commit(self) -> None:
        edit, self._edit = self._open_edit(), None
        tick = self._engine.now
        stage = edit.finish()
        switching = stage.feeder.switching
        if tick == 0 and switching != self._study.stages[0].feeder.switching:
            self._steps = self._steps.measured_on(switching)  # a hook has changed time 0
        changed = tick == 0 or stage != self._stage
        if changed:
            self._engine.configure(stage, self._steps.mu(stage.units))
        live = self._engine.model.network.live
        self._recorder.log(tick, [*edit.log, *self._energisation(live)])
        if changed:
            self._recorder.begin_stage(tick, stage, live)
        self._stage, self._live = stage, live

    def _energisation(self, live: Flags) -> Iterable[Happening]:
        nodes = self._study.feeder.nodes
        for word, mask in (("de-energised", self._live & ~live), ("energised", live & ~self._live)):
            if names := [nodes[i] for i in np.flatnonzero(mask)]:
                yield Happening(word, " ".join(names), f"{len(names)} of {len(nodes)} nodes")

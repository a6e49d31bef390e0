"""One span, in whichever process it lands."""

import pickle
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from cosim.engine.running import new_engine
from cosim.engine.state import State
from cosim.recording.folders.folder import SPAN
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.stability.default_step import choose_steps
from cosim.stability.steps import Steps
from cosim.studies.driver.store import Outcome
from cosim.studies.driver.worker import located
from cosim.studies.spans.guessing import guess, lead_in
from cosim.studies.spans.joining import begin_span
from cosim.studies.spans.parcels import packed, unpacked
from feeders.errors import CosimError


@dataclass
class Span:
    guessed_from: int | None
    """The tick of the state that it was guessed from; None if it began from the true one."""
    at_join: State | None = None
    """Of a guess."""
    end: State | None = None
    """With the span's own log and trace; None if it stopped early."""


@dataclass(eq=False)
class SpanWork:
    number: int
    scenario: dict[str, Any]
    is_quickened: bool
    known: bytes
    start: int
    join: int
    end: int
    """It starts at the tick of the `known` state, unless it is a guess."""

    def __call__(self, home: Path) -> Outcome:
        setup, steps = _prepared(pickle.dumps(self.scenario), self.is_quickened, home)
        known = unpacked(setup, self.known)
        span = Span(known.tick if known.tick < self.join else None)
        with suppress(CosimError):  # if it is the run's own, the main process meets it too
            if self.start > known.tick:
                engine = guess(setup, steps, known, self.start)
            else:
                engine = new_engine(setup, steps, known)
            if span.guessed_from is not None:
                lead_in(engine, self.join)
                span.at_join = without_past(engine.snapshot())
                engine.recorder.trace.go_on_from(())
                begin_span(setup.feeder, engine.core, engine.recorder.journal, known.journal)
            engine.advance(self.end)
            span.end = engine.snapshot()
        return Outcome({}, {SPAN: packed(setup, span)})


def without_past(state: State) -> State:
    return replace(state, rows=(), journal=replace(state.journal, log=[]))


@lru_cache(maxsize=1)
def _prepared(scenario: bytes, is_quickened: bool, home: Path) -> tuple[Setup, Steps]:
    setup = replace(prepare(located(pickle.loads(scenario), home)), is_quickened=is_quickened)
    return setup, choose_steps(setup)

"""One span, in whichever process it lands."""

import pickle
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.stability.default_step import choose_steps
from cosim.stability.steps import Steps
from cosim.studies.driver.worker import at_work, located
from cosim.studies.spans.checkpoint import Blocks, Checkpoint, Log, Relay
from cosim.studies.spans.joining import begin_span
from cosim.studies.spans.parcels import packed, unpacked
from feeders.errors import CosimError


@dataclass
class Span:
    guessed_from: int | None
    """The tick of the state that it was guessed from; None if it began from the true one."""
    at_join: Checkpoint | None
    """Of a guess."""
    end: Checkpoint | None
    """None if it stopped early."""
    log: Log
    blocks: Blocks


@dataclass(eq=False)
class SpanTask:
    number: int
    scenario: dict[str, Any]
    known: bytes
    start: int
    join: int
    end: int
    """It starts at the tick of the `known` checkpoint, unless it is a guess."""

    def __call__(self, payload: bytes) -> bytes:
        with at_work(payload) as home:
            setup, steps = _prepared(pickle.dumps(self.scenario), home)
            known = unpacked(setup, self.known)
            guessed_from, at_join = (known.tick if known.tick < self.join else None), None
            try:
                relay = Relay.taken_up(setup, steps, known, self.start)
                if guessed_from is not None:
                    relay.lead_in(self.join)
                    at_join = relay.checkpoint()
                    begin_span(setup.feeder, relay.core, relay.recorder.journal, known.journal)
                relay.go_to(self.end)
            except CosimError:  # if it is the run's own, the main process meets it too
                return packed(setup, Span(guessed_from, at_join, None, [], []))
            return packed(
                setup, Span(guessed_from, at_join, relay.checkpoint(), *relay.hand_over())
            )


@lru_cache(maxsize=1)
def _prepared(scenario: bytes, home: Path) -> tuple[Setup, Steps]:
    setup = prepare(located(pickle.loads(scenario), home))
    return setup, choose_steps(setup)

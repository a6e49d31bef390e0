"""Choose a run's engine, begin the run, and conclude it."""

from functools import partial
from typing import Any

from agents.rules import declared
from agents.ticks import to_seconds
from cosim.engine.base import Engine
from cosim.engine.choice import uncompiled_s
from cosim.engine.simpy_engine import SimpyEngine
from cosim.engine.state import State
from cosim.errors import RuleError, in_words, warn
from cosim.recording.artefacts import artefacts
from cosim.recording.folders.run_data import RunData
from cosim.recording.verdict.collapse import explain
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.written_defaults import with_defaults
from cosim.stability.default_step import choose_steps, step_warnings
from cosim.stability.steps import Steps
from feeders.errors import PowerFlowError
from feeders.flow import compiling
from feeders.flow.collapse import Collapse


def new_engine(setup: Setup, steps: Steps | None = None, state: State | None = None) -> Engine:
    """The one way to start a run: from the beginning, or from a state."""
    compiling.expect(uncompiled_s(setup))
    kind: type[Engine] = SimpyEngine
    if setup.scenario.grid.update == "rest":
        from cosim.engine.resting_engine import RestingEngine

        kind = RestingEngine
    elif setup.engine == "compiled":
        from cosim.engine.compiled_engine import CompiledEngine

        kind = CompiledEngine
    return kind(setup, steps or choose_steps(setup), state)


def give_warnings(engine: Engine) -> None:
    """Those that a run begins with."""
    found = [*map(str, engine.setup.notes), *step_warnings(engine.setup, engine.steps)]
    engine.recorder.journal.warnings = found
    warn(found)


def conclude(engine: Engine, error: BaseException | None = None) -> RunData:
    """`error` is what stopped it early. Its `events` have all the columns of the log."""
    setup, recorder, reason = engine.setup, engine.recorder, None
    when = f"at {to_seconds(max(engine.reached, 0)):g} s"
    if isinstance(error, KeyboardInterrupt):
        reason = f"interrupted {when}"
    elif isinstance(error, Collapse):
        reason = f"{when}, {explain(error, recorder.history, setup.feeder.nodes)}"
    elif error is not None:
        reason = f"{when}, {in_words(error)}"
    steps = engine.steps
    scenario = with_defaults(setup, steps.default, steps.momentum, recorder.journal.applied)
    rules = setup.rules + [declared(e.set.rule) for e in scenario.events if e.set and e.set.rule]
    can_repeat = isinstance(error, PowerFlowError | None) and all(x.copyable for x in rules)
    from_rest = partial(_from_rest, engine) if can_repeat and not engine.is_coupled else None
    engine.count_messages()
    return recorder.close(
        engine.reached,
        scenario,
        engine.core.solver.voltage_pu,
        reason,
        engine.is_pending,
        partial(artefacts, setup, steps, from_rest),
    )


def run_through(engine: Engine, failures: Any = (PowerFlowError, RuleError)) -> RunData:
    """For a study, to which a run that ends in one of the `failures` is an answer too."""
    try:
        engine.advance(engine.end)
    except failures as error:
        return conclude(engine, error)
    return conclude(engine)


def _from_rest(engine: Engine, duration_s: float) -> RunData:
    """The start of this run again, without its hooks but with the events that they applied."""
    events = (*engine.setup.scenario.events, *engine.recorder.journal.applied)
    setup = engine.setup.changed(events, start="rest", duration=duration_s).untraced()
    (rested := new_engine(setup, engine.steps)).is_nudged = False
    return run_through(rested, BaseException)  # the run must be saved

"""Run a scenario: to the end or step by step, with hooks and processes of one's own."""

import os
from collections.abc import Callable, Generator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import simpy
from numpy.typing import ArrayLike

from agents.environment import Alarm, Order
from agents.ticks import to_seconds, to_ticks
from cosim.engine.base import Engine
from cosim.engine.choice import could_be_compiled
from cosim.engine.readout import Readout
from cosim.engine.running import conclude, give_warnings, new_engine
from cosim.engine.standing import unseen_oscillation
from cosim.engine.state import State, Waiting
from cosim.errors import FederationError, RuleError, RunError, warn
from cosim.progress import SpeedTip, Supervisor
from cosim.recording.folders.folder import claim_for_run
from cosim.recording.folders.output_folder import OutputFolder, owned
from cosim.recording.folders.run_data import EVENT_COLUMNS, RunData
from cosim.result import Result
from cosim.scenario.files import ScenarioLike
from cosim.scenario.schema import SEED
from cosim.scenario.setup.checks import checked_event
from cosim.scenario.setup.events import Happening
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.scenario.setup.written_defaults import with_defaults
from feeders.errors import CosimError, InputError, PowerFlowError

if TYPE_CHECKING:
    from cosim.engine.trial_rest import TrialRest

Hook = Callable[["Simulation"], object]
Process = Callable[["Simulation"], Generator[simpy.Event, Any, Any]]
_Hooks = tuple[list[Waiting], list[Any]]
"""Those that wait for their time, and those that watch the solves."""


class Simulation(Readout):
    """One run of a scenario. Each hook and process receives this object."""

    def __init__(self, scenario: ScenarioLike | Setup) -> None:
        setup = scenario if isinstance(scenario, Setup) else prepare(scenario)
        self._setup, self._speed_tip = setup, SpeedTip(partial(could_be_compiled, setup))
        self._hooks_at = WeakKeyDictionary[State, _Hooks]()
        """For the snapshots that it and its forks have taken."""
        self._spare: Engine | None = None
        self._go_on_with(new_engine(setup), ([], []))

    def _go_on_with(self, engine: Engine, hooks: _Hooks) -> None:
        self._engine, self._is_running, self._is_finished = engine, False, False
        engine.subject, engine.watches = self, list(hooks[1])
        for entry in hooks[0]:
            if entry[0] > engine.reached:
                engine.put_back(entry)

    @property
    def _hooks(self) -> _Hooks:
        return [x for x in self._engine.waiting if callable(x[2])], list(self._engine.watches)

    def at(self, time_s: float, hook: Hook) -> None:
        """Call `hook` at this time, after the scenario's events there and before the solve."""
        event = checked_event(self._setup, {"at": time_s}, "the hook's time", is_whole=False)
        if to_ticks(event.at) < self._engine.now + self._is_too_late:
            raise InputError(f"the hook's time, {time_s:g} s, has passed; choose a later one")
        self._engine.schedule(to_ticks(event.at), hook)

    def after_solve(self, hook: Hook) -> None:
        """Call `hook` after every solve."""
        self._engine.watches.append((None, hook))

    def when(self, condition: Hook, hook: Hook) -> None:
        """Call `hook` once, after the first solve for which `condition` is true."""
        self._engine.watches.append((condition, hook))

    def process(self, generator: Process | Generator[simpy.Event, Any, Any]) -> simpy.Process:
        """Start a SimPy process, which may yield `wait(seconds)` or any other SimPy event."""
        return self.env.process(generator(self) if callable(generator) else generator)

    def wait(self, seconds: float) -> simpy.Event:
        """For a process to yield. It resumes before that instant's solve, like an `at` hook."""
        if not 0 <= seconds < 1e10:
            raise InputError(f"wait() needs a finite number of seconds, at least 0, not {seconds}")
        env = self._engine.env
        env.plain_events.add(alarm := Alarm(env, env.tick + to_ticks(float(seconds)), Order.EVENT))
        return alarm

    def apply(self, **event: Any) -> None:
        """Do what an event with these keys does, such as `apply(open="97-197")`.

        From an `at` hook or a process it happens at once. Otherwise it happens at the next
        periodic solve. The saved scenario lists it among its events.
        """
        if "at" in event:
            raise InputError("apply() takes no `at`; call it from a hook attached with at()")
        engine = self._engine
        at_once = self._is_running and not self._is_too_late
        tick = engine.now if at_once else self._next_solve()
        keys = event | {"at": to_seconds(min(tick, engine.end))}
        checked = checked_event(self._setup, keys, "apply()", stage=engine.stage)
        if tick > engine.end:
            detail = f"{', '.join(event)}: the run ends first"
            engine.recorder.log(engine.end, [Happening("not applied", (), detail)])
        elif at_once:
            engine.apply(checked)
        else:
            engine.schedule(tick, checked)

    @property
    def env(self) -> simpy.Environment:
        """The run's SimPy environment, whose time is in seconds."""
        return self._engine.env

    @property
    def time(self) -> float:
        """In seconds."""
        return to_seconds(self._engine.now if self._is_running else max(self._engine.reached, 0))

    def command(self, q_kvar: ArrayLike | None = None, p_kw: ArrayLike | None = None) -> None:
        """Tell the inverters of `external`, in that order, their kvar and the most kW to give.

        Each holds until it is given again. A battery charges at a negative `p_kw`.
        """
        if self._is_finished:
            self._check_paused()
        self._engine.command(q_kvar, p_kw)

    def rest_under(
        self,
        q_kvar: ArrayLike | None = None,
        p_kw: ArrayLike | None = None,
        state: State | None = None,
    ) -> "TrialRest":
        """Where all would come to rest under this command, from a snapshot or else from now.

        The profiles stand still, and the run itself is not changed.
        """
        from cosim.engine.trial_rest import rest_under

        state = self._snapshot() if state is None else self._own(state)
        if state.tick < 0:
            raise CosimError("there is no solution yet; call step() before rest_under()")
        self._spare = self._spare or new_engine(self._setup, self._engine.steps, state)
        return rest_under(self._spare, state, q_kvar, p_kw)

    def step(self, seconds: float | None = None) -> None:
        """Go on by this long, or through the next periodic solve, and pause."""
        if seconds is not None and not 0 <= seconds < 1e10:
            raise InputError(f"step() needs a finite number of seconds, at least 0, not {seconds}")
        self._check_paused()
        engine = self._engine
        until = (
            self._next_solve() if seconds is None else max(engine.reached, 0) + to_ticks(seconds)
        )
        engine.recorder.check_fits_in_memory(until := min(until, engine.end))
        self._begin()
        self._speed_tip.resume(engine.now)
        try:  # no file is being written, so Ctrl-C need not be held back
            self._is_running, engine.env.tend = True, self._tend
            engine.advance(until)
        except BaseException as error:
            self._is_finished = True
            if not isinstance(error, PowerFlowError | RuleError):
                raise
            failure = error
        else:
            return
        finally:
            self._is_running = False
        outcome(conclude(engine, failure), failure)

    def _tend(self) -> None:
        self._speed_tip.note(self._engine.now, self._engine.end)

    def snapshot(self) -> State:
        """All that the run has come to, for `restore`. It can be pickled, without the hooks."""
        state = replace(self._snapshot(), inputs=self._setup.identity)
        self._hooks_at[state] = self._hooks
        return state

    def restore(self, state: State) -> None:
        """Go back to a snapshot of this scenario, even after the run has ended.

        The hooks become those that it had then. With a snapshot from elsewhere, it keeps its own.
        """
        self._check_not_running()
        self._own(state)
        if state not in self._hooks_at and self._engine.env.has_waiting_guests:
            raise CosimError("restore() would end your running process; start it afterwards")
        engine, hooks = self._engine, self._hooks_at.get(state) or self._hooks
        if self._is_finished or min(state.tick, engine.reached) < 0:
            engine = new_engine(self._setup, engine.steps, state)
        else:
            engine.begin(state)
        self._go_on_with(engine, hooks)

    def _own(self, state: State) -> State:
        if not isinstance(state, State):
            raise InputError(f"a state is what snapshot() returns, not {type(state).__name__}")
        if state.inputs != self._setup.identity:
            raise InputError(
                "this snapshot is of another scenario, feeder or profile, or of a rule with other "
                "settings or memory; restore it to the same inputs, and then apply() your changes"
            )
        return state

    def fork(self, seed: int | None = None) -> "Simulation":
        """An independent copy that goes on from the same state, with the same hooks.

        With a `seed`, its clocks, sensors, links and agents draw by that from now on.
        """
        state, twin = self._snapshot(), copy(self)
        if seed is not None:
            try:
                state = replace(state, seed=int(SEED(seed)), is_reseeded=True)
            except ValueError as error:
                raise InputError(f"fork(): the seed {error}") from None
            state.journal.log.append((max(state.tick, 0), -1, Happening("seed", (), f"{seed}")))
        twin._go_on_with(new_engine(self._setup, self._engine.steps, state), self._hooks)
        return twin

    def _snapshot(self) -> State:
        self._check_paused()
        if self._engine.env.has_waiting_guests:
            raise CosimError(
                "a running process cannot be copied, nor can a pending timeout; "
                "use hooks, or start it after the fork"
            )
        return self._engine.snapshot()

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        force: bool = False,
        report: bool = True,
        progress: bool = False,
    ) -> Result:
        """Run to the end, in memory or streaming to the folder `out`.

        If the run stops early, what it has so far is saved first. A power flow with no solution
        raises `RunError`, whose `result` is that part; users' exceptions and Ctrl-C pass on.
        """
        self._check_paused()
        if out is None:
            self._engine.recorder.check_fits_in_memory(self._engine.end)
        with owned(out, "run", force, self._setup.inputs) as folder:
            if folder:
                claim_for_run(folder, self._setup, report)
            self._begin()
            try:
                advance = partial(self._advance, self._engine.end, progress)
                data, error = run_into(self._engine, folder, report, advance)
            finally:
                self._is_finished = True
        return outcome(data, error)

    def _begin(self) -> None:
        if self._engine.reached < 0:
            give_warnings(self._engine)

    def _advance(self, until: int, progress: bool) -> BaseException | None:
        self._is_running = True
        try:
            return supervised(self._engine, until, progress, self._speed_tip)
        finally:
            self._is_running = False

    def _check_paused(self) -> None:
        self._check_not_running()
        if self._is_finished:
            raise CosimError(
                f"this simulation has already run, up to {self.time:g} s; restore() a snapshot, "
                "or make a new one"
            )

    def _check_not_running(self) -> None:
        if self._is_running:
            raise CosimError(
                "a hook cannot step, fork or run its own simulation, nor take or restore a "
                "snapshot; do that outside it"
            )

    @property
    def _is_too_late(self) -> bool:
        """Whether a change can no longer enter the present instant."""
        return self._engine.has_solved_now or self._engine.now <= self._engine.reached

    def _next_solve(self) -> int:
        last = self._engine.now if self._is_running else self._engine.reached
        return (last // self._engine.period + 1) * self._engine.period


def supervised(
    engine: Engine,
    until: int,
    progress: bool = False,
    tip: SpeedTip | None = None,
    advance: Callable[[int], None] | None = None,
) -> BaseException | None:
    """Returns what stopped it early, which must not pass for a failure to write.

    `advance` takes the place of the engine's own.
    """

    def tend() -> int:
        engine.recorder.keep_fresh()
        if tip:
            tip.note(engine.now, engine.end)
        return engine.now

    if tip:
        tip.resume(engine.now)
    with Supervisor(until, progress, tend) as supervisor:
        engine.env.tend = supervisor.check
        try:
            (advance or engine.advance)(until)
        except BaseException as error:
            return error
    return None


def run_into(
    engine: Engine, folder: OutputFolder | None, report: bool, advance: Callable[[], Any]
) -> tuple[RunData, BaseException | None]:
    """`advance` takes it to the end, as `supervised` does."""
    if folder:
        steps = engine.steps
        engine.recorder.stream_to(
            folder, with_defaults(engine.setup, steps.default, steps.momentum)
        )
    if not (error := advance()):
        engine.recorder.journal.warnings += (unseen := list(unseen_oscillation(engine)))
        warn(unseen)
    data = conclude(engine, error)
    if folder and report:
        from cosim.report.run import render_report

        page = render_report(engine.setup, data, engine.recorder.journal.moments)
        folder.write("report.html", page)
    return data, error


def outcome(data: RunData, error: BaseException | None) -> Result:
    result = Result(**vars(data) | {"events": data.events[EVENT_COLUMNS]})
    if isinstance(error, PowerFlowError | RuleError | FederationError):
        raise RunError(result.summary["reason"], result)
    if error is not None:
        raise error
    return result

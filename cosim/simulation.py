"""Run a scenario: to the end or step by step, with hooks and processes of one's own."""

import os
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import simpy

from agents.environment import Alarm, Order
from agents.rules import BUILT_IN, declared
from agents.ticks import to_seconds, to_ticks
from cosim.engine.base import Engine
from cosim.engine.event_handler import Agenda, EventHandler, first_agenda
from cosim.engine.forking import copy_state
from cosim.engine.held_profiles import hold_profiles
from cosim.engine.simpy_engine import SimpyEngine
from cosim.errors import RuleError, RunError, in_words, warn
from cosim.progress import SpeedTip, Supervisor
from cosim.recording.artefacts import artefacts
from cosim.recording.folders.folder import claim_for_run
from cosim.recording.folders.output_folder import OutputFolder, owned
from cosim.recording.recorder import Recorder
from cosim.recording.verdict.collapse import explain
from cosim.result import Result
from cosim.scenario.files import ScenarioLike
from cosim.scenario.setup.checks import checked_event
from cosim.scenario.setup.events import Happening
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.scenario.setup.written_defaults import with_defaults
from cosim.stability.default_step import choose_steps, step_warnings
from feeders.errors import CosimError, InputError, PowerFlowError
from feeders.flow.collapse import Collapse
from feeders.model import Floats, locate

Hook = Callable[["Simulation"], object]
Process = Callable[["Simulation"], Generator[simpy.Event, Any, Any]]


class Simulation:
    """One run of a scenario. Each hook and process receives this object."""

    def __init__(self, scenario: ScenarioLike | Setup) -> None:
        setup = scenario if isinstance(scenario, Setup) else prepare(scenario)
        self._set_up(setup, 0)
        self._handler = EventHandler(self._engine, first_agenda(choose_steps(setup), setup))
        self._speed_tip = SpeedTip(partial(_could_be_compiled, setup))

    def _set_up(self, setup: Setup, start: int) -> None:
        self._setup = setup
        self._recorder = Recorder(setup)
        self._listener = _Listener(self)
        self._engine = _engine_class(setup)(setup, self._recorder, self._listener, start)
        self._speed_tip = SpeedTip(would_help=lambda: False)
        self._timed: list[tuple[int, Hook]] = []
        self._reached = start - 1
        """Everything up to this tick has happened."""
        self._state = "new"

    def at(self, time_s: float, hook: Hook) -> None:
        """Call `hook` at this time, after the scenario's events there and before the solve."""
        event = checked_event(self._setup, {"at": time_s}, "the hook's time", is_whole=False)
        if to_ticks(event.at) < self._engine.now + self._is_too_late:
            raise InputError(f"the hook's time, {time_s:g} s, has passed; choose a later one")
        self._call_at(to_ticks(event.at), hook)

    def after_solve(self, hook: Hook) -> None:
        """Call `hook` after every solve."""
        self._listener.watch(None, hook)

    def when(self, condition: Hook, hook: Hook) -> None:
        """Call `hook` once, after the first solve for which `condition` is true."""
        self._listener.watch(condition, hook)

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
        at_once = self._state == "running" and not self._is_too_late
        tick = engine.now if at_once else self._next_solve()
        keys = event | {"at": to_seconds(min(tick, engine.end))}
        checked = checked_event(self._setup, keys, "apply()", stage=self._handler.agenda.stage)
        if tick > engine.end:
            detail = f"{', '.join(event)}: the run ends first"
            self._recorder.log(engine.end, [Happening("not applied", "", detail)])
        elif at_once:
            self._handler.apply(checked)
        else:
            self._handler.schedule(tick, checked)

    @property
    def env(self) -> simpy.Environment:
        """The run's SimPy environment, whose time is in seconds."""
        return self._engine.env

    @property
    def time(self) -> float:
        """In seconds."""
        return to_seconds(self._engine.now if self._state == "running" else max(self._reached, 0))

    def voltage(self, node: str) -> float:
        """One node's magnitude in the last solution, in pu."""
        feeder = self._setup.feeder
        bus, phases = locate(feeder.buses, str(node))
        if len(phases) > 1:
            raise InputError(
                f"{node!r} has several phases; name one, such as '{bus.name}.{phases[0]}'"
            )
        return float(self._last_voltages()[feeder.index[bus.name, phases[0]]])

    @property
    def voltages(self) -> pd.Series:
        """Every phase's magnitude in the last solution, in pu; 0 where de-energised."""
        voltages = pd.Series(self._last_voltages(), self._recorder.node_index, copy=True)
        return voltages[~self._setup.feeder.neutral]

    @property
    def q_kvar(self) -> pd.Series:
        """Every inverter's reactive power in the last solution."""
        return pd.Series(self._engine.core.q_kvar, self._recorder.inverter_index, copy=True)

    @property
    def p_kw(self) -> pd.Series:
        """Every inverter's active power in the last solution."""
        return pd.Series(self._engine.core.p_kw, self._recorder.inverter_index, copy=True)

    def step(self, seconds: float | None = None) -> None:
        """Go on by this long, or through the next periodic solve, and pause."""
        if seconds is not None and not 0 <= seconds < 1e10:
            raise InputError(f"step() needs a finite number of seconds, at least 0, not {seconds}")
        until = self._next_solve() if seconds is None else max(self._reached, 0) + to_ticks(seconds)
        until = min(until, self._engine.end)
        self._check_paused()
        self._recorder.check_fits_in_memory(until)
        if error := self._advance(until, progress=False):
            self._finish(error)
            self._outcome(error)

    def fork(self) -> "Simulation":
        """An independent copy that goes on from the same state, with the same hooks."""
        self._check_paused()
        if self._engine.env.has_waiting_guests:
            raise CosimError(
                "a running process cannot be copied, nor can a pending timeout; "
                "use hooks, or start it after the fork"
            )
        self._engine.check_can_be_copied()
        twin, agenda = Simulation.__new__(Simulation), self._handler.agenda
        twin._set_up(self._setup, self._reached + 1)
        if self._reached >= 0:
            copy_state(self._engine, twin._engine, agenda.stage)
        own: Agenda = replace(agenda, waiting=list(agenda.waiting), applied=list(agenda.applied))
        twin._handler = EventHandler(twin._engine, own)
        twin._state, twin._recorder.warnings = self._state, self._recorder.warnings
        twin._speed_tip = self._speed_tip
        for tick, hook in self._timed:
            twin._call_at(tick, hook)
        for condition, hook in self._listener.watches:
            twin._listener.watch(condition, hook)
        return twin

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
            self._recorder.check_fits_in_memory(self._engine.end)
        with owned(out, "run", force, self._setup.inputs) as folder:
            if folder:
                claim_for_run(folder, self._setup, report)
            error = self._run_into(folder, report, progress)
        return self._outcome(error)

    def _run_into(
        self, folder: OutputFolder | None, report: bool, progress: bool
    ) -> BaseException | None:
        """Returns what stopped it early, which must not pass for a failure to write."""
        setup = self._setup
        self._begin()
        try:
            if folder:
                scenario = with_defaults(setup, self._handler.agenda.steps.default)
                self._recorder.stream_to(folder, scenario)
            error = self._advance(self._engine.end, progress)
        finally:
            self._state = "finished"
        self._finish(error)
        if folder and report:
            from cosim.report.run import render_report

            page = render_report(setup, self._result, self._recorder.journal.snapshots)
            folder.write("report.html", page)
        return error

    def _begin(self) -> None:
        if self._state == "new":
            self._state = "paused"
            steps = self._handler.agenda.steps
            self._recorder.warnings = [*self._setup.notes, *step_warnings(self._setup, steps)]
            warn(self._recorder.warnings)

    def _advance(self, until: int, progress: bool) -> BaseException | None:
        self._begin()
        if until <= self._reached:
            return None
        self._state = "running"
        self._speed_tip.resume(self._engine.now)
        with Supervisor(until, progress, self._tend) as self._listener.supervisor:
            self._engine.env.tend = self._listener.supervisor.check
            try:
                self._run_and_judge(until)
            except BaseException as error:
                until = min(self._engine.now, until)
                return error
            finally:
                self._state, self._reached = "paused", until
        return None

    def _run_and_judge(self, until: int) -> None:
        """Pause wherever the judge may want to see the run go on with its profiles held."""
        engine, recorder, tick = self._engine, self._recorder, self._reached
        while tick < until:
            pause = min(recorder.journal.judge.next_pause, engine.end)
            engine.run(tick := min(pause, until))
            if tick == pause:
                tend = self._listener.supervisor.check
                trial = partial(hold_profiles, engine, self._handler.agenda, tick, tend)
                recorder.pause(trial, tick)

    def _tend(self) -> int:
        self._recorder.keep_fresh()
        self._speed_tip.note(self._engine.now, self._engine.end)
        return self._engine.now

    def _finish(self, error: BaseException | None) -> None:
        self._state, agenda, engine = "finished", self._handler.agenda, self._engine
        reason = None
        if isinstance(error, KeyboardInterrupt):
            reason = f"interrupted at {self.time:g} s"
        elif isinstance(error, Collapse):
            cause = explain(error, self._recorder.history, self._setup.feeder.nodes)
            reason = f"at {self.time:g} s, {cause}"
        elif error is not None:
            reason = f"at {self.time:g} s, {in_words(error)}"
        scenario = with_defaults(self._setup, agenda.steps.default, agenda.applied)
        voltage_pu = engine.core.solver.voltage_pu
        rules = {event.set.rule for event in agenda.applied if event.set} - {None}
        can_repeat = isinstance(error, PowerFlowError | None) and rules <= BUILT_IN.keys()
        can_repeat &= not self._setup.links.own_coordinators
        engine.count_messages()
        data = self._recorder.close(
            self._reached,
            scenario,
            voltage_pu,
            reason,
            engine.is_pending,
            partial(artefacts, self._setup, agenda.steps, self._from_rest if can_repeat else None),
        )
        self._result = Result(**vars(data))

    def _from_rest(self, duration_s: float) -> Result:
        """The start of this run again, without its hooks but with the events that they applied."""
        scenario, agenda = self._setup.scenario, self._handler.agenda
        changes = {
            "run": scenario.run.model_copy(update={"start": "rest", "duration": duration_s}),
            "record": scenario.record.model_copy(update={"every": 10**12, "actions": 0}),
            "events": (*scenario.events, *agenda.applied),
        }
        setup = replace(self._setup, scenario=scenario.model_copy(update=changes))
        twin = Simulation.__new__(Simulation)
        twin._set_up(setup, 0)
        twin._handler = EventHandler(twin._engine, first_agenda(agenda.steps, setup))
        twin._state = "paused"
        twin._finish(twin._advance(twin._engine.end, progress=False))
        return twin._result

    def _outcome(self, error: BaseException | None) -> Result:
        if isinstance(error, PowerFlowError | RuleError):
            raise RunError(self._result.summary["reason"], self._result)
        if error is not None:
            raise error
        return self._result

    def _check_paused(self) -> None:
        if self._state == "finished":
            raise CosimError("this simulation has already run; make a new one, or fork it earlier")
        if self._state == "running":
            raise CosimError(
                "a hook cannot step, fork or run its own simulation; do that outside it"
            )

    @property
    def _is_too_late(self) -> bool:
        """Whether a change can no longer enter the present instant."""
        return self._engine.has_solved_now or self._engine.now <= self._reached

    def _next_solve(self) -> int:
        last = self._engine.now if self._state == "running" else self._reached
        return (last // self._engine.period + 1) * self._engine.period

    def _call_at(self, tick: int, hook: Hook) -> None:
        def call(entry: tuple[int, Hook]) -> None:
            self._timed.remove(entry)
            hook(self)

        self._timed.append((tick, hook))
        self._engine.call_at(tick, Order.EVENT, partial(call, self._timed[-1]))

    def _last_voltages(self) -> Floats:
        if not self._recorder.tally.totals["solves"][0]:
            raise CosimError("there is no solution yet; read voltages after the first solve")
        return self._engine.core.solver.voltage_pu


class _Listener:
    """Answers the engine's calls."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self.watches: list[tuple[Hook | None, Hook]] = []
        self.wants_every_solve = False
        self.supervisor: Supervisor

    def watch(self, condition: Hook | None, hook: Hook) -> None:
        self.watches.append((condition, hook))
        self.wants_every_solve = True

    def solved(self) -> None:
        simulation = self._simulation
        for watch in tuple(self.watches):
            condition, hook = watch
            if condition is None:
                hook(simulation)
            elif condition(simulation):
                self.watches.remove(watch)
                self.wants_every_solve = bool(self.watches)
                hook(simulation)
        self.supervisor.check()

    def move(self, device: int, step: int) -> None:
        simulation = self._simulation
        if (tick := simulation._next_solve()) <= simulation._engine.end:
            simulation._handler.schedule(tick, (device, step))


def _engine_class(setup: Setup) -> type[Engine]:
    if setup.scenario.grid.update == "rest":
        from cosim.engine.resting_engine import RestingEngine

        return RestingEngine
    if setup.scenario.run.engine == "simpy":
        return SimpyEngine
    from cosim.engine.compiled_engine import CompiledEngine

    return CompiledEngine


def on_quicker_engine(setup: Setup) -> Setup:
    """The compiled one, if all the rules are built in."""
    if any(unit.rule not in BUILT_IN for stage in setup.stages.values() for unit in stage.units):
        return setup
    run = setup.scenario.run.model_copy(update={"engine": "compiled"})
    return replace(setup, scenario=setup.scenario.model_copy(update={"run": run}))


def _could_be_compiled(setup: Setup) -> bool:
    if _engine_class(setup) is not SimpyEngine:
        return False
    from cosim.engine.rule_compiler import can_be_compiled

    names = {unit.rule for stage in setup.stages.values() for unit in stage.units}
    has_agents = any(declared(name).agent for name in names) or setup.links.own_coordinators
    return not has_agents and all(map(can_be_compiled, names))

"""Run a scenario, with hooks of one's own if wanted."""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from agents.ticks import Order, to_seconds, to_ticks
from cosim.analysis.defaults import choose_steps, step_warnings
from cosim.engine.director import Director
from cosim.engine.simpy_engine import SimpyEngine
from cosim.engine.supervision import Interruption, progress_bar
from cosim.errors import RunError, warn
from cosim.results.folder import RunFolder
from cosim.results.recorder import Recorder
from cosim.results.result import Result
from cosim.scenario.files import ScenarioLike
from cosim.scenario.schema import Event
from cosim.study.checks import event_faults
from cosim.study.filled import with_defaults
from cosim.study.study import Study, prepare
from feeders.errors import CosimError, InputError, PowerFlowError
from feeders.flow.models import Solution
from feeders.io.document import Document
from feeders.model import locate

Hook = Callable[["Simulation"], object]

_PROGRESS_EVERY_S = 0.1


class Simulation:
    """One run of a scenario. Attach hooks, then call `run`; each hook receives this object."""

    def __init__(self, scenario: ScenarioLike | Study) -> None:
        self._study = study = scenario if isinstance(scenario, Study) else prepare(scenario)
        self._steps = choose_steps(study)
        self._engine = SimpyEngine(study, self._on_solve)
        self._recorder = Recorder(study)
        self._director = Director(study, self._steps, self._engine, self._recorder)
        self._after_solve: list[Hook] = []
        self._hook_events: list[Event] = []
        self._solution: Solution | None = None
        self._in_timed_hook = False
        self._started = False
        self._supervise: Callable[[int], None] = lambda tick: None

    def at(self, time_s: float, hook: Hook) -> None:
        """Call `hook` at this time, after the scenario's events there and before the solve."""
        tick = to_ticks(self._event({"at": time_s}, "the hook's time", partial_ok=True).at)
        passed = self._started and not self._in_timed_hook
        if tick < self._engine.now + passed:
            raise InputError(f"the hook's time, {time_s:g} s, has passed; choose a later one")
        self._engine.call_at(tick, Order.EVENT, partial(self._call_timed, hook))

    def after_solve(self, hook: Hook) -> None:
        """Call `hook` after every solve."""
        self._after_solve.append(hook)

    def when(self, condition: Hook, hook: Hook) -> None:
        """Call `hook` once, after the first solve for which `condition` is true."""

        def watch(simulation: Simulation) -> None:
            if condition(simulation):
                self._after_solve.remove(watch)
                hook(simulation)

        self.after_solve(watch)

    def apply(self, **event: Any) -> None:
        """Do what an event with these keys does, such as `apply(open="97-197")`.

        From an `at` hook it happens at once. After a solve it happens at the next periodic
        solve, and before `run` at time 0. The saved scenario lists it among its events.
        """
        engine = self._engine
        tick = engine.now
        if self._started and not self._in_timed_hook:
            tick += engine.period - tick % engine.period
        if "at" in event:
            raise InputError("apply() takes no `at`; call it from a hook attached with at()")
        checked = self._event({**event, "at": to_seconds(min(tick, engine.end))}, "apply()")
        if tick > engine.end:
            detail = ", ".join(event)
            self._recorder.note(engine.now, "not applied", f"{detail}: the run ends first")
        elif self._in_timed_hook:
            self._apply_now(checked)
        else:
            engine.call_at(tick, Order.EVENT, partial(self._apply_now, checked))

    @property
    def time(self) -> float:
        """In seconds."""
        return to_seconds(self._engine.now)

    def voltage(self, node: str) -> float:
        """One node's magnitude in the last solution, in pu."""
        feeder = self._study.feeder
        bus, phases = locate(feeder.buses, str(node))
        if len(phases) > 1:
            raise InputError(
                f"{node!r} has several phases; name one, such as '{bus.name}.{phases[0]}'"
            )
        return float(self._last_solution().voltage_pu[feeder.index[bus.name, phases[0]]])

    @property
    def voltages(self) -> pd.Series:
        """Every node's magnitude in the last solution, in pu; 0 where de-energised."""
        return pd.Series(self._last_solution().voltage_pu, self._recorder.node_index, copy=True)

    @property
    def q_kvar(self) -> pd.Series:
        """Every inverter's reactive output."""
        return pd.Series(self._engine.exchange.q_kvar, self._recorder.inverter_index, copy=True)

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
        raises `RunError`, whose `result` is that part; a hook's exception and Ctrl-C pass on.
        """
        if self._started:
            raise CosimError("this simulation has already run; make a new one")
        study = self._study
        if out is None:
            self._recorder.check_fits_in_memory()
        folder = None if out is None else RunFolder(Path(out), study, force)
        cautions = [*study.notes, *step_warnings(study, self._steps)]
        warn(cautions)
        self._started = True
        scenario = with_defaults(study, self._steps.default)
        try:
            self._recorder.open(folder, scenario, cautions)
            error = self._run_engine(progress)
            events = (*scenario.events, *self._hook_events)
            result = self._recorder.close(
                self._engine.now,
                scenario.model_copy(update={"events": events}),
                self._engine.exchange.actions,
                None if error is None else self._reason(error),
            )
            if folder and report:
                from cosim.report.run import render_report

                page = render_report(study, result, self._recorder.snapshots)
                folder.write("report.html", page)
        except OSError as failure:
            reason = failure.strerror or failure
            raise RunError(f"{out}: cannot write ({reason}); free some space there") from None
        if isinstance(error, PowerFlowError):
            raise RunError(result.summary["reason"], result)
        if error is not None:
            raise error
        return result

    def _run_engine(self, progress: bool) -> BaseException | None:
        with (
            progress_bar("Simulating", self._engine.end, progress) as show,
            Interruption() as interruption,
        ):
            next_show = 0.0

            def supervise(tick: int) -> None:
                nonlocal next_show
                interruption.check()
                if time.monotonic() > next_show:
                    next_show = time.monotonic() + _PROGRESS_EVERY_S
                    show(tick)
                    self._recorder.keep_fresh()

            self._supervise = supervise
            try:
                self._engine.run()
            except BaseException as error:
                return error
        return None

    def _reason(self, error: BaseException) -> str:
        if isinstance(error, KeyboardInterrupt):
            return f"interrupted at {self.time:g} s"
        cause = str(error) if isinstance(error, CosimError) else repr(error)
        return f"at {self.time:g} s, {cause}"

    def _on_solve(self, tick: int, solution: Solution, periodic: bool) -> None:
        exchange = self._engine.exchange
        self._solution = solution
        self._recorder.record(tick, solution, exchange.p_kw, exchange.q_kvar, periodic)
        for hook in tuple(self._after_solve):
            hook(self)
        self._supervise(tick)

    def _call_timed(self, hook: Hook) -> None:
        self._in_timed_hook = True
        try:
            hook(self)
        finally:
            self._in_timed_hook = False

    def _apply_now(self, event: Event) -> None:
        self._hook_events.append(event)
        self._director.apply(event)

    def _event(self, keys: dict[str, Any], label: str, partial_ok: bool = False) -> Event:
        document = Document(label, keys)
        event = document.validate(Event)
        if event is not None:
            faults = [*event_faults(event, self._study.scenario.run.duration, not partial_ok)]
            faults += self._study.edit(self._study.initial).add(event)
            for key, message in faults:
                document.fault((key,) if key else (), message)
        document.raise_faults()
        assert event is not None
        return event

    def _last_solution(self) -> Solution:
        if self._solution is None:
            raise CosimError("there is no solution yet; read voltages after the first solve")
        return self._solution


def run(
    scenario: ScenarioLike,
    out: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
    report: bool = True,
    progress: bool = False,
) -> Result:
    """Run a scenario without hooks; see `Simulation.run`."""
    return Simulation(scenario).run(out, force=force, report=report, progress=progress)

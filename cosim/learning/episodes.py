"""Short runs from any moment of a scenario's profiles, which both environments are made of."""

import math
import os
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from agents.inverter import Hardware
from agents.ticks import to_seconds, to_ticks
from cosim.engine.base import Engine
from cosim.engine.choice import on_quicker_engine
from cosim.engine.running import give_warnings, new_engine
from cosim.errors import RunError
from cosim.learning.controls import Controls, Options
from cosim.recording.folders.folder import claim_for_run
from cosim.recording.folders.output_folder import owned
from cosim.result import Result
from cosim.scenario.setup.resolved import Setup
from cosim.simulation import outcome, run_into
from cosim.stability.default_step import choose_steps
from feeders.errors import CosimError, InputError, PowerFlowError, unknown
from feeders.flow import compiling
from feeders.model import Floats

_USUAL_STEPS = 300
_AN_HOUR_S = 3600


class Episodes:
    def __init__(self, setup: Setup, options: Options, controls: Controls) -> None:
        """`controls` may be of a scenario in which other inverters are external."""
        run, self.controls, self._options = setup.scenario.run, controls, options
        self._period, duration = to_ticks(setup.scenario.grid.period), to_ticks(run.duration)
        self.step_ticks = _whole("step_s", options.step_s, self._period, "grid.period", 1)
        usual = max(min(duration // self.step_ticks, _USUAL_STEPS), 1)
        length = _whole("episode_s", options.episode_s, self.step_ticks, "the step", usual)
        self._count, self._latest = length // self.step_ticks, duration - length
        if self._latest < 0:
            raise InputError("an episode is longer than run.duration; raise that, or shorten it")
        setup = setup if "start" in run.model_fields_set else setup.changed(start="rest")
        self.setup = setup if "engine" in run.model_fields_set else on_quicker_engine(setup)
        self._steps = choose_steps(setup)
        compiling.expect(math.inf)
        self._bare = self.setup.later(0, to_seconds(length)).untraced()
        self.engine = engine = self._for_episodes(new_engine(self._bare, self._steps))
        self._blank, self._first = engine.snapshot(), None
        if _can_rewind(self._bare) and not _is_random(setup):
            engine.configure(stage := self._bare.stages[0], self._steps.mu(stage.units))
            self._first = engine.snapshot(), list(engine.running)
        self.start_s = self.seed = 0
        self.has_late_events = len(self._bare.scenario.events) < len(setup.scenario.events)
        self.taken: list[Floats | None] = []
        self.collapse: str | None = None
        self.is_over = True

    def draw(self, rng: np.random.Generator, options: Any = None) -> tuple[float, int]:
        """The moment at which an episode starts, and the seed of its clocks and sensors."""
        periods, seed = rng.integers([self._latest // self._period + 1, 2**31]).tolist()
        for key in (k for k in options or () if k != "start_s" and str(k).startswith("start")):
            raise InputError(unknown("option", key, ["start_s"]))  # others may be a wrapper's
        start_s = (options or {}).get("start_s", to_seconds(periods * self._period))
        latest_s = to_seconds(self._latest)
        if not (isinstance(start_s, int | float | np.number) and 0 <= start_s <= latest_s):
            raise InputError(f"start_s must be from 0 to {latest_s:g} s, not {start_s!r}")
        return float(start_s), seed

    def reset(self, start_s: Any, seed: int) -> None:
        self.start_s, self.seed, self.taken, self.is_over = start_s, seed, [], False
        if self._first:
            self.engine.rewind(*self._first)
            self.engine.core.bank.channels["shift_s"] += start_s
        else:
            self.engine = self._new_engine(self._bare.later(start_s, to_seconds(self.engine.end)))
        self.collapse = None
        self._run(0)

    def _new_engine(self, setup: Setup) -> Engine:
        state = replace(self._blank, seed=self.seed, rows=())
        return self._for_episodes(new_engine(setup, self._steps, state))

    def _for_episodes(self, engine: Engine) -> Engine:
        engine.is_nudged, engine.starts_cold = False, self.controls.chosen
        return engine

    def _run(self, until: int) -> None:
        """With none of the judge's pauses."""
        engine = self.engine
        try:
            engine.run(until)
        except PowerFlowError as error:
            self.collapse = str(error)
        engine.reached = until

    def step(self, shares: Floats | None) -> Any:
        """Returns the mean reward of the step's solves."""
        if self.is_over:
            raise CosimError("no episode is under way; call reset()")
        engine, total, solves = self.engine, 0.0, self.step_ticks // self._period
        if shares is not None:
            self.controls.act(engine, shares)
        self.taken.append(shares)
        left = self._count - len(self.taken)
        for _ in range(solves):
            if not self.collapse:
                self._run(engine.reached + self._period)
            if self.collapse:
                self.is_over = True
                return self._options.collapse_reward * (left + 1)
            total = total + self.controls.reward(engine)
        self.is_over = not left
        return total / solves

    @property
    def info(self) -> dict[str, Any]:
        time_s = self.start_s + to_seconds(self.engine.reached)
        return {"time_s": time_s} | ({"collapse": self.collapse} if self.collapse else {})

    def save(self, out: str | os.PathLike[str] | None, force: bool, report: bool) -> Result:
        """It is run again, this time with its trace and its verdict."""
        if not self.taken:
            raise CosimError("there is no episode to save; call reset() and step()")
        setup = self.setup.later(self.start_s, to_seconds(len(self.taken) * self.step_ticks))
        title = f"{setup.scenario.title or 'A run'}: the episode from {self.start_s:g} s"
        setup = replace(setup, scenario=setup.scenario.model_copy(update={"title": title}))
        engine = self._new_engine(setup)

        def replay() -> PowerFlowError | None:
            try:
                engine.advance(0)
                for shares in self.taken:
                    if shares is not None:
                        self.controls.act(engine, shares)
                    engine.advance(engine.reached + self.step_ticks)
            except PowerFlowError as error:
                return error
            return None

        with owned(out, "run", force, setup.inputs) as folder:
            if folder:
                claim_for_run(folder, setup, report)
            give_warnings(engine)
            ended = run_into(engine, folder, report, replay)
        try:
            return outcome(*ended)
        except RunError as error:
            return error.result


def _whole(key: str, seconds: Any, unit: int, name: str, usual: int) -> int:
    """In ticks."""
    if seconds is None:
        return usual * unit
    ticks = (
        to_ticks(float(seconds)) if isinstance(seconds, Real) and abs(float(seconds)) < 1e10 else 0
    )
    if ticks <= 0 or ticks % unit:
        raise InputError(f"{key} must be a multiple of {name}, {to_seconds(unit):g} s")
    return ticks


def _draws(hardware: Hardware) -> bool:
    clock, sensing = hardware.clock, hardware.sensing
    is_uneven = clock.jitter or clock.poisson or clock.update_probability < 1
    return bool(is_uneven or sensing.delay_spread or sensing.loss_probability or sensing.noise_pu)


def _is_random(setup: Setup) -> bool:
    has_links = any(rule.has_links for rule in setup.rules)
    return has_links or any(_draws(unit.hardware) for unit in setup.all_units)


def _can_rewind(setup: Setup) -> bool:
    """Whether its arrays hold all, and its profiles alone know the time of day."""
    later = setup.later(_AN_HOUR_S, 0).devices
    has_clock = setup.profiles.resources or [x.settings for x in later] != [
        x.settings for x in setup.devices
    ]
    return setup.engine == "compiled" and setup.scenario.grid.update != "rest" and not has_clock

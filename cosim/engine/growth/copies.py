"""Copies of one stage, with the profiles held: bring them to rest, nudge them and sample them."""

import math
from dataclasses import replace

import numpy as np

from agents.parts.sensor import COUNT
from agents.rules import Feedback
from agents.rules.proximal import Momentum
from agents.terminal import VOLTAGE
from agents.ticks import NEVER_AGAIN, to_seconds, to_ticks
from cosim.engine.base import Engine
from cosim.engine.choice import on_quicker_engine
from cosim.engine.running import new_engine
from cosim.recording.verdict.settling import Actors, Judgement
from cosim.scenario.setup.events import NO_REST, Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from cosim.stability.steps import Steps
from feeders.errors import CosimError
from feeders.model import Floats

_TOLERANCE_PU = 1e-12
_USUAL, _SINGLE_PRECISION = (1e-6, 3e-13), (5e-5, 3e-8)
"""A nudge and the rounding, in pu. A trained policy works with 32 bits."""
_STILL_PU, _STILL_SHARE = 1e-4, 2e-3
# In loops, which are the usual times from a change in voltage to its answer:
PULSE, MOST_LOOPS = 4, 6144
_CHUNK, _CALMING_LAG, _MOST_CALMING = 12, 8, 288
_SAMPLES_IN_A_LOOP, _FEW_FOR_SIMPY = 8, 20
_LONG_AGO = 1e6  # updates, after which apgd's momentum is 1


def held_stage(setup: Setup, stage: Stage) -> Setup:
    """With that stage from the start, and no trace."""
    return replace(setup.untraced(), initial=stage, stages={0: stage})


def _smooth(unit: Unit, horizon: int) -> Unit:
    """Rounding would hide a nudge, and noise the rest. A list of turns repeats."""
    clock, sensing = unit.hardware.clock, unit.hardware.sensing
    if clock.times:
        times = np.array(clock.times) - clock.times[0]
        span = int(times[-1]) + clock.period
        repeated = times + span * np.arange(horizon // span + 1)[:, None]
        clock = replace(clock, times=tuple(repeated.ravel().tolist()))
    sensing = replace(sensing, noise_pu=0.0, resolution_pu=0.0)
    return replace(unit, hardware=replace(unit.hardware, clock=clock, sensing=sensing))


def _show(engine: Engine, voltage_pu: Floats) -> None:
    """Have the sensors see this, in place of the last solution."""
    core = engine.core
    core.terminals[:, VOLTAGE], core.pace["is_solved"] = voltage_pu, 0
    row = (core.past.counts[COUNT] - 1) % len(core.past.ticks)
    core.past.voltage_pu[row, : len(voltage_pu)] = voltage_pu


class _Calming:
    """Shows the sensors a running mean of their voltages, and only a share of what is quicker.

    That steadies a loop with too much gain, and leaves its rest where it is.
    """

    def __init__(self, engine: Engine, share: float) -> None:
        self._engine, self._tick, self.share, self.lag = engine, engine.now, share, 1.0
        self._mean_pu = engine.core.terminals[:, VOLTAGE].copy()

    def __call__(self, _: object) -> None:
        engine = self._engine
        gap = engine.core.terminals[:, VOLTAGE] - self._mean_pu
        taken, self._tick = -math.expm1((self._tick - engine.now) / self.lag), engine.now
        _show(engine, self._mean_pu + self.share * gap)
        self._mean_pu += taken * gap


class Copies:
    def __init__(self, setup: Setup, steps: Steps, stage: Stage, tick: int, patience: int) -> None:
        """`patience` multiplies the length of a loop, for a rule that lets turns pass."""
        acting, grid = [unit for unit in stage.units if unit.acts], setup.scenario.grid
        period, actors = to_ticks(grid.period), Actors.in_stage(setup, stage, acting)
        turn = min((unit.hardware.clock.period for unit in acting), default=period)
        grain = turn if grid.update == "on_change" else period
        wanted = max(turn, round(actors.loop_ticks / _SAMPLES_IN_A_LOOP))
        self.stride = max(wanted // grain, 1) * grain
        """Ticks between samples."""
        self._least_loop = patience * max(actors.loop_ticks, self.stride)
        self._start = actors.first_tick
        self.samples = math.ceil(self._least_loop / self.stride)
        """In a loop."""
        horizon = self._start + 2 * MOST_LOOPS * self._loop // patience
        stage = replace(stage, units=tuple(_smooth(unit, horizon) for unit in stage.units))
        setup = setup.changed((), duration=to_seconds(_MOST_CALMING * self._loop))
        setup = held_stage(setup, stage).solved_to(_TOLERANCE_PU)
        self.setup = on_quicker_engine(setup) if len(acting) > _FEW_FOR_SIMPY else setup
        self._steps, self._tick = steps, tick
        self.kva = np.array([unit.kva or 1.0 for unit in stage.units])
        self.is_calm = True
        self.nudge_pu, self.rounding_pu = _SINGLE_PRECISION if setup.has_policy else _USUAL

    @property
    def _loop(self) -> int:
        return self.samples * self.stride

    def begun(self, start: str = "rest") -> Engine:
        """At rest, as far as that can be worked out without running; or else "cold"."""
        engine = new_engine(self.setup.changed(start=start), self._steps)
        engine.core.pace["held_at"], engine.is_nudged = self._tick or 1, False
        engine.run(0)
        engine.reached, engine.core.pace["review_at"], engine.end = 0, 0, NEVER_AGAIN
        return engine

    def from_cold(self, loops: int) -> Judgement:
        engine = self.begun("cold")
        engine.recorder.hold_profiles(0, engine.model.network.live)
        engine.run(self._start + loops * self._loop)
        return engine.recorder.verdict(False)[0]

    def stays_at_rest(self, engine: Engine) -> bool:
        """If all of it has begun at rest, it goes on until every inverter has had a turn."""
        has_unrest = any(x.event == NO_REST for *_, x in engine.recorder.journal.log)
        if has_unrest or self.setup.has_policy or any(rule.has_links for rule in self.setup.rules):
            return False
        self.go_on(engine, self._start // self._loop + 2)
        self._age_momentum(engine)
        return True

    def go_on(self, engine: Engine, loops: int) -> Floats:
        """For each sample: the voltages, the kvar and the kW."""
        rows = np.empty((loops * self.samples, 3, len(self.kva)))
        for row in rows:
            engine.reached += self.stride
            engine.run(engine.reached)
            core = engine.core
            row[0], row[1], row[2] = core.solver.port_pu, core.q_kvar, core.p_kw
        return rows

    def calm(self, engine: Engine, share: float) -> None:
        """Run it towards rest. `is_calm` then says whether it has got there."""
        engine.watches.append((None, calming := _Calming(engine, share)))
        self.samples, travels = math.ceil(self._least_loop / self.stride), [math.inf] * 2
        for k in range(_MOST_CALMING // _CHUNK):
            calming.lag, samples = _CALMING_LAG * self._loop, self.samples
            rows = self.go_on(engine, _CHUNK + (0 if k else self._start // self._loop))
            sleeps = (host.longest_sleep for host in getattr(engine, "hosts", {}).values())
            self.samples = math.ceil((self._least_loop + max(sleeps, default=0)) / self.stride)
            spans = np.ptp(rows, axis=0)
            self.is_calm = spans[0].max() < _STILL_PU and samples == self.samples
            if self.is_calm and (spans[1:] < _STILL_SHARE * self.kva).all():
                break
            travels.append(float(abs(np.diff(rows[:, 0], axis=0)).sum(axis=0).max()))
            if travels[-1] > max(0.7 * travels[-3], 3 * spans[0].max(), 10 * _STILL_PU):
                calming.share, travels = max(calming.share / 3, 0.01), [math.inf] * 2
        engine.watches.clear()
        self._age_momentum(engine)
        engine.recorder.hold_profiles(engine.now, engine.model.network.live)

    def twin_of(self, calmed: Engine, share: float) -> Engine:
        try:
            return new_engine(self.setup, self._steps, calmed.snapshot())
        except CosimError:  # an agent's generator cannot be copied
            self.calm(twin := self.begun(), share)
            return twin

    def _age_momentum(self, engine: Engine) -> None:
        """That of `apgd` grows for ever, and it is in the long run that it undamps the loop."""
        place, records = Momentum.places["updates"], engine.core.fleet["controller"]["memory"]
        for i, unit in enumerate(self.setup.units):
            if unit.declaration.feedback is Feedback.MOMENTUM and not unit.key("reset_every"):
                for memory in (records[i], engine.states[i].controller.memory):
                    memory[place] += _LONG_AGO * bool(memory[place])

    def nudge(self, engine: Engine) -> None:
        """Unevenly, and fading, so that every mode gets a part."""
        start, sizes = (
            engine.now,
            self.nudge_pu * (1 + np.cos(2.4 * np.arange(len(self.kva)) + 0.5)),
        )

        def offset(_: object) -> None:
            voltage_pu, loops = engine.core.terminals[:, VOLTAGE], (engine.now - start) / self._loop
            if loops > PULSE:
                engine.watches.clear()
            else:
                _show(engine, voltage_pu + sizes * 0.5**loops * (voltage_pu > 0))

        engine.watches.append((None, offset))

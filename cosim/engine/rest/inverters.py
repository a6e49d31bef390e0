"""Bring a system's inverters to rest, with its taps and capacitors as they stand."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from agents.inverter import decide
from agents.output import deliver
from agents.parts.controller import Controller
from agents.parts.curves import clip
from agents.parts.export_control import after_rule
from agents.records import from_record
from agents.rules import BUILT_IN, marked
from agents.rules.declaration import INTEGRATING
from agents.rules.own import LAG
from agents.terminal import CAP_KW, LIMIT_KVAR, RAMP_FROM_KVAR, ROOM_KW, TARGET_KVAR, VOLTAGE
from agents.ticks import NEVER, to_seconds
from cosim.engine import compiled_loop
from cosim.engine.own_rules import law_of
from cosim.engine.rest.strides import FIRST_LENGTH, Pull, Strides
from cosim.engine.system import System
from cosim.scenario.setup.events import Stage
from feeders.errors import PowerFlowError
from feeders.flow.compiling import compiler
from feeders.model import Flags, Floats

compiled = compiler(*compiled_loop.MODULES, compiled_loop, entry=True)

FOR_EVER = -NEVER // 2
_COUNT = len(BUILT_IN)
_IS_KNOWN = tuple(rule.is_known for rule in BUILT_IN.values())
_INTEGRATES = np.array([*(rule.feedback in INTEGRATING for rule in BUILT_IN.values()), False])
_AT_REST = 1e-9  # of the rating; for a gradient rule, of squared voltage
_MOST_PASSES, _PASSES_IN_A_LOOK = 5000, 60
_LEAST_HEADWAY = 0.05  # of the way that it has travelled
_LEAST_SHARE, _MOST_HURRY = 1e-4, 1e8
_NEAR_PU = 0.001


@register_jitable(error_model="numpy", _nrt=False)
def _known_law(voltage_pu: float, controller: Any) -> float:
    """A rule of unknown feedback is asked afterwards, from Python."""
    if controller.rule < _COUNT and _IS_KNOWN[controller.rule]:
        return compiled_loop.built_in(controller.rule, voltage_pu, controller)
    return float(controller.q_kvar)


@compiled
def _wish(trial: np.ndarray, terminals: Floats, readings: Floats, wishes: Floats) -> None:
    """The kvar and the cap on kW that each would decide on."""
    for i in range(len(trial)):
        inverter, terminal = trial[i], terminals[i]
        wishes[i, 0], wishes[i, 1] = terminal[TARGET_KVAR], terminal[CAP_KW]
        if inverter.running and terminal[VOLTAGE]:
            controller, actuator = inverter.controller, inverter.actuator
            controller.q_kvar, actuator.kvar_per_tick = terminal[TARGET_KVAR], 0.0
            controller.is_timed = True
            if inverter.reads_meter:
                inverter.export.room_kw = terminal[ROOM_KW]
            decide(inverter, _known_law, terminal, readings[i], 0)
            wishes[i, 0], wishes[i, 1] = controller.q_kvar, controller.cap_kw


@compiled
def _deliver(fleet: np.ndarray, terminals: Floats, sun: Floats, commands: Floats) -> None:
    """Replaces each command with the kvar and kW that it gives."""
    for i in range(len(fleet)):
        terminal = terminals[i]
        terminal[TARGET_KVAR] = terminal[RAMP_FROM_KVAR] = commands[i, 0]
        terminal[CAP_KW] = commands[i, 1]
        commands[i, 1], commands[i, 0] = deliver(fleet[i], terminal, sun[i], 0)


class Relaxation:
    """It runs the inverters' own laws, with their lags taken out, on a copy of their state."""

    def __init__(self, system: System) -> None:
        self._system, self._units, self._acts = system, system.stage.units, _settles(system.stage)
        self.left_out: Any = ()
        """The positions of those that are to stay as they are."""
        self._strides: tuple[object, Strides] | None = None
        self.with_memory = np.zeros(len(self._units), dtype=bool)
        """Those whose unknown rule writes to `memory`, and may not rest. They are left alone."""

    def settle(self, tick: int, elapsed: int = FOR_EVER) -> Flags:
        """Returns those that have found no rest. `elapsed` is for a reference that follows."""
        self._begin(elapsed)
        self._solve_first(tick)
        if not self._trial["running"].any():
            return np.zeros(len(self._trial), dtype=bool)
        terminals, members = self._system.core.terminals, self._members
        kva = self._trial["controller"]["kva"]  # 0 for one that has never had a supply
        ratings = np.where(kva > 0, kva, 1.0)[:, None]
        steps, strides, length = _Damper(0.5), _Damper(1.0), FIRST_LENGTH
        hurried, unknown = _Damper(0.5, _MOST_HURRY), self._unknown
        course = _Course(terminals[:, [TARGET_KVAR, CAP_KW]])
        for _ in range(_MOST_PASSES):
            present = terminals[:, [TARGET_KVAR, CAP_KW]]
            gap = (self._wishes() - present) / ratings
            if len(members):
                pull = self._pull()
                wish = pull.turn(ratings[members, 0])[0]
                gap[members, 0] = (wish - pull.q_kvar) / ratings[members, 0]
            gaps = np.maximum(abs(gap).max(axis=1), self._stirring)
            is_restless = gaps > _AT_REST
            if not is_restless.any() or course.goes_in_circles(present, gaps.max()):
                break
            gap[members, 0] = 0
            move = steps.damped(gap) * ratings
            if unknown and not self._stirring.any():  # many turns at once, if all go one way
                limit, q_kvar = terminals[unknown, LIMIT_KVAR], present[unknown, 0]
                ahead = hurried.damped(gap[unknown, 0]) * ratings[unknown, 0]
                if hurried.share > 1:
                    move[unknown, 0] = np.clip(q_kvar + ahead, -limit, limit) - q_kvar
            if len(members):
                q_kvar, length = self._strides_now().take(pull, length)
                move[members, 0] = strides.damped(q_kvar - present[members, 0])
            self._go(tick, present, move)
        return is_restless

    def hold(self) -> None:
        """Leave every lag and filter where a long stay at the present voltage would have it."""
        core, trial, members = self._system.core, self._trial, self._members
        on, terminals = trial["running"], core.terminals
        if len(members):  # a rule winds up to its own limit, even beyond what it can deliver
            pull, limit = self._pull(), terminals[members, LIMIT_KVAR]
            ends = np.where(pull.error > 0, pull.low, pull.high)
            is_pushed = abs(pull.error) > pull.cost + 10 * _AT_REST
            is_pushed &= abs(pull.q_kvar - ends) <= _AT_REST * trial["controller"]["kva"][members]
            terminals[members, TARGET_KVAR] = np.where(
                is_pushed, -np.sign(pull.error) * limit, pull.q_kvar
            )
        terminals[:, RAMP_FROM_KVAR] = terminals[:, TARGET_KVAR]
        keeps = on & ~self._integrates  # they took no turns
        core.fleet["controller"]["memory"][keeps] = trial["controller"]["memory"][keeps]
        core.fleet["controller"]["limit_kvar"][on] = trial["controller"]["limit_kvar"][on]
        core.fleet["volt_watt"]["smoothed_kw"][on] = trial["volt_watt"]["smoothed_kw"][on]
        core.fleet["controller"]["q_kvar"][on] = terminals[on, TARGET_KVAR]
        core.fleet["controller"]["cap_kw"][on] = terminals[on, CAP_KW]

    def slopes(self) -> Floats:
        """The kvar and the kW with which each answers a squared voltage near its rest.

        The first is infinite for a gradient rule that is free to move. `hold` comes first.
        """
        self._begin(0)
        *sides, middle = (self._outputs(self._wishes(d)) for d in (_NEAR_PU, -_NEAR_PU, 0.0))
        voltage_pu = np.maximum(self._system.core.terminals[:, VOLTAGE], 0.1)
        slopes = np.maximum(*(abs(side - middle).T for side in sides)) / (2 * _NEAR_PU * voltage_pu)
        if len(self._members):
            pull = self._pull()
            is_free = (abs(abs(pull.error) - pull.cost) < 2 * _NEAR_PU) & (pull.low < pull.high)
            slopes[0, self._members] = np.where(is_free, np.inf, 0.0)
        return np.asarray(slopes)

    def _begin(self, elapsed: int) -> None:
        stage, self._elapsed = self._system.stage, elapsed
        if stage.units != self._units:
            self._units, self._acts = stage.units, _settles(stage)
        trial = self._trial = self._system.core.fleet.copy()
        trial["controller"]["parameters"][marked(trial["controller"]["rule"], LAG)] = 0
        trial["volt_watt"]["response_s"], self._stirring = 0, np.zeros(len(trial))
        trial["running"] &= self._acts & ~trial["protection"]["tripped"] & ~self.with_memory
        trial["running"][list(self.left_out)] = False
        rules = np.minimum(trial["controller"]["rule"], _COUNT)
        self._integrates, is_known = _INTEGRATES[rules], np.append(_IS_KNOWN, False)[rules]
        steps = trial["running"] & self._integrates & (trial["controller"]["mu"] > 0)
        self._members = np.flatnonzero(steps)
        self._unknown = np.flatnonzero(trial["running"] & ~is_known).tolist()

    def _solve_first(self, tick: int) -> None:
        try:
            self._system.try_solve(tick)
        except PowerFlowError:  # there may yet be a solution once the curves have curtailed
            curtails = (self._trial["volt_watt"]["points"] > 0) | self._trial["reads_meter"]
            self._system.core.terminals[curtails, CAP_KW] = 0
            self._system.try_solve(tick)
        if self._system.setup.reads_meters:  # the rooms depend on what the curves now allow
            self._wishes()
            self._system.try_solve(tick)

    def _go(self, tick: int, start: Floats, move: Floats) -> None:
        """A move that leaves the grid with no solution is shortened."""
        terminals = self._system.core.terminals
        for part in (1.0, 1 / 4, 1 / 16, 1 / 64):
            terminals[:, TARGET_KVAR], terminals[:, CAP_KW] = (start + part * move).T
            terminals[:, RAMP_FROM_KVAR] = terminals[:, TARGET_KVAR]
            try:
                return self._system.try_solve(tick)
            except PowerFlowError as error:
                failure = error
        raise failure

    def _readings(self) -> Floats:
        return np.asarray(
            self._system.core.terminals[:, VOLTAGE] + self._trial["sensor"]["bias_pu"]
        )

    def _wishes(self, shift_pu: float = 0.0) -> Floats:
        core, trial = self._system.core, self._trial
        readings, wishes = self._readings() + shift_pu, np.empty((len(trial), 2))
        memory = trial["controller"]["memory"]
        carried = memory[self._unknown]  # a known rule takes all the time elapsed in one turn
        memory[:], trial["controller"]["decided_at"] = (
            core.fleet["controller"]["memory"],
            -self._elapsed,
        )
        memory[self._unknown] = carried
        _wish(trial, core.terminals, readings, wishes)
        for i in self._unknown:
            if trial["running"][i]:
                wishes[i] = self._next_turn(i, float(readings[i]))
        return wishes

    def _next_turn(self, i: int, reading_pu: float) -> tuple[float, float]:
        """Ask the law itself, since nothing else is known of the rule."""
        state, record = Controller(), self._trial[i]
        from_record(state, record["controller"])
        state.elapsed_s, memory = to_seconds(record["clock"]["period"]), list(state.memory)
        cap_kw, q_kvar = state.cap_kw, law_of(self._units[i])(reading_pu, state)
        rests = self._units[i].declaration.rests
        if rests is False or (state.memory != memory and not rests):
            self.with_memory[i], self._trial["running"][i] = True, False
            return state.q_kvar, cap_kw
        record["controller"]["memory"] = state.memory
        pairs = zip(memory, state.memory, strict=True)
        self._stirring[i] = max(abs(new - old) / max(abs(new), 1) for old, new in pairs)
        if record["reads_meter"]:
            after_rule(state, self._system.core.terminals[i])
        return clip(q_kvar, state.limit_kvar), state.cap_kw

    def _outputs(self, commands: Floats) -> Floats:
        core = self._system.core
        _deliver(core.fleet, core.terminals.copy(), core.bank.levels[core.sun_channels], commands)
        return commands

    def _pull(self) -> Pull:
        terminals, trial, members = self._system.core.terminals, self._trial, self._members
        low, high = reach_kvar(self._system)[:, members]
        error = (self._readings() ** 2 - trial["controller"]["v_ref"] ** 2)[members]
        q_kvar = np.clip(terminals[members, TARGET_KVAR], low, high)
        return Pull(q_kvar, error, trial["controller"]["cost"][members], low, high)

    def _strides_now(self) -> Strides:
        """On the first taps: X need not be exact, and a fork must find the same one."""
        setup, mu = self._system.setup, self._trial["controller"]["mu"][self._members]
        closed = self._system.stage.feeder.switching.closed
        key = (closed, self._members.tobytes(), mu.tobytes())
        if self._strides is None or self._strides[0] != key:
            switching = setup.initial.feeder.switching._replace(closed=closed)
            self._strides = key, Strides(setup, switching, self._members, mu)
        return self._strides[1]


def reach_kvar(system: System) -> Floats:
    """The least that each inverter could deliver now, and below that the most."""
    core, ends = system.core, []
    for side in (-1, 1):
        commands = np.column_stack(
            [side * core.fleet["controller"]["kva"], core.terminals[:, CAP_KW]]
        )
        _deliver(core.fleet, core.terminals.copy(), core.bank.levels[core.sun_channels], commands)
        ends.append(commands[:, 0])
    return np.array(ends)


def _settles(stage: Stage) -> Flags:
    """Where those that talk would rest depends on their messages, so they are left as they are."""
    return stage.acts & ~np.array([unit.declaration.has_links for unit in stage.units], dtype=bool)


class _Damper:
    """Goes a share of the way, and a smaller one whenever a move would undo the last.

    So too where the moves go round and hardly shrink, as coupled phases make them.
    """

    def __init__(self, share: float, most: float = 1.0) -> None:
        self.share, self._most, self._last = share, most, np.zeros(0)

    def damped(self, move: Floats) -> Floats:
        last, self._last = self._last, move
        along, old, new = (
            np.vdot(*x) if last.size else 0 for x in ((move, last), (last, last), (move, move))
        )
        if along < -0.5 * old or (along < 0.5 * old and new > 0.8 * old):
            self.share = max(self.share / 2, _LEAST_SHARE)
        else:
            self.share = min(1.1 * self.share, self._most)
        return self.share * move


class _Course:
    """Tells a search that gets nowhere from one that is only slow."""

    def __init__(self, start: Floats) -> None:
        self._start = self._last = start
        self._passes, self._travel, self._gaps = 0, 0.0, [np.inf, np.inf]

    def goes_in_circles(self, present: Floats, gap: float) -> bool:
        self._passes, self._gaps[1] = self._passes + 1, min(self._gaps[1], gap)
        self._travel, self._last = self._travel + abs(present - self._last).sum(), present
        if self._passes % _PASSES_IN_A_LOOK:
            return False
        is_closer = self._gaps[1] < self._gaps[0] / 2
        has_got_on = abs(present - self._start).sum() > _LEAST_HEADWAY * self._travel
        self._start, self._travel, self._gaps = present, 0.0, [self._gaps[1], np.inf]
        return not (is_closer or has_got_on)

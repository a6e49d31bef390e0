"""One inverter: its parts, its turn, and its life as a SimPy process."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import simpy

from agents.environment import Alarm, Environment, Life, Order
from agents.exchange import Exchange, find_reach, listen, speak
from agents.parts.actuator import Actuation, Actuator, inject, within_reach
from agents.parts.clock import Clock, ClockState, is_taken, wind
from agents.parts.controller import Controller, Law
from agents.parts.curves import clip
from agents.parts.export_control import ExportControl, after_rule, keep_within, read_meter
from agents.parts.power_stage import PowerStage
from agents.parts.protection import RETURNS, TRIPS, Protection, protect
from agents.parts.sensor import Past, Sensing, Sensor, sense
from agents.parts.volt_watt import VoltWatt, curtail
from agents.terminal import (
    ALLOWED_KW,
    AVAILABLE_KW,
    CAP_KW,
    EXPORT_CAP_KW,
    LIMIT_KVAR,
    ONLINE,
    OWN_CAP_KW,
    RAMP_FROM_KVAR,
    READING,
    TARGET_KVAR,
    TOLD_KVAR,
    TOLD_KW,
    Terminal,
)
from agents.ticks import NEVER, TICKS_PER_SECOND

DECIDES, INJECTS = 4, 8
"""With TRIPS and RETURNS, the flags that say what an inverter has just done."""


@dataclass(slots=True)
class InverterState:
    running: bool = False
    is_protected: bool = False
    talks: bool = False
    reads_meter: bool = False
    is_external: bool = False
    clock: ClockState = field(default_factory=ClockState)
    sensor: Sensor = field(default_factory=Sensor)
    actuator: Actuator = field(default_factory=Actuator)
    power_stage: PowerStage = field(default_factory=PowerStage)
    controller: Controller = field(default_factory=Controller)
    export: ExportControl = field(default_factory=ExportControl)
    volt_watt: VoltWatt = field(default_factory=VoltWatt)
    protection: Protection = field(default_factory=Protection)


def take_turn(inverter: InverterState, law: Law, terminal: Terminal, past: Past, tick: int) -> int:
    """Protect, sense, decide, inject. Both engines run this. Returns what it has done."""
    clock, controller, actuator, done = inverter.clock, inverter.controller, inverter.actuator, 0
    if not (inverter.running and is_taken(clock)):
        return done
    if inverter.is_protected:
        done = protect(inverter.protection, terminal, tick, clock.period)
        switch(inverter, terminal, done)
        if inverter.protection.tripped:
            return done
    voltage_pu = sense(inverter.sensor, terminal, past, tick, clock.turn)
    if not voltage_pu:
        return done
    decide(inverter, law, terminal, voltage_pu, tick)
    if actuator.delay:
        return done | DECIDES  # the engine calls `inject` when the delay is over
    inject(actuator, terminal, controller.q_kvar, controller.cap_kw, tick)
    return done | DECIDES | INJECTS


def decide(
    inverter: InverterState, law: Law, terminal: Terminal, voltage_pu: float, tick: int
) -> None:
    """Set the controller's `q_kvar` and `cap_kw` from a reading."""
    controller, actuator, period = inverter.controller, inverter.actuator, inverter.clock.period
    controller.limit_kvar = terminal[LIMIT_KVAR]
    controller.q_kvar = clip(controller.q_kvar, controller.limit_kvar)
    if controller.is_timed:
        _take_stock(inverter, terminal, voltage_pu, tick)
        if inverter.is_external:
            return
        if inverter.talks:
            find_reach(controller, inverter.power_stage, terminal)
    q_kvar = law(voltage_pu, controller)
    if inverter.reads_meter:
        after_rule(controller, terminal)
    if actuator.kvar_per_tick:
        q_kvar = within_reach(actuator, controller.q_kvar, q_kvar, tick, period)
    controller.q_kvar = q_kvar


def _take_stock(inverter: InverterState, terminal: Terminal, voltage_pu: float, tick: int) -> None:
    """The time, the sun, and all that caps the active power before the rule has its say."""
    controller = inverter.controller
    is_first = controller.decided_at == NEVER
    since = inverter.clock.period if is_first else tick - controller.decided_at
    controller.decided_at, controller.elapsed_s = tick, since / TICKS_PER_SECOND
    controller.available_kw = terminal[AVAILABLE_KW]
    controller.cap_kw = terminal[ALLOWED_KW] = _most_kw(inverter)
    if inverter.volt_watt.points:
        curtail(inverter.volt_watt, controller, terminal, voltage_pu)
    if inverter.power_stage.is_idle:
        controller.cap_kw = 0.0
    if inverter.is_external:
        terminal[READING], controller.q_kvar = voltage_pu, clip(terminal[TOLD_KVAR], controller.kva)
        controller.cap_kw = min(controller.cap_kw, max(terminal[TOLD_KW], -terminal[ALLOWED_KW]))
    if inverter.reads_meter:
        keep_within(inverter.export, controller, terminal, terminal[ALLOWED_KW])


def decide_again(inverter: InverterState, terminal: Terminal, since: int) -> bool:
    """An external inverter that has had a turn since this tick takes a new command as its own."""
    decided_at = inverter.controller.decided_at
    if inverter.is_external and inverter.running and decided_at >= since:
        _take_stock(inverter, terminal, terminal[READING], decided_at)
        return True
    return False


def switch(inverter: InverterState, terminal: Terminal, change: int) -> None:
    """Disconnect for TRIPS, and connect for RETURNS."""
    controller = inverter.controller
    if change == TRIPS:
        controller.q_kvar = controller.cap_kw = 0.0
        inverter.sensor.filtered_at = inverter.actuator.commanded_at = NEVER
        forget(inverter)
        terminal[ONLINE] = terminal[TARGET_KVAR] = terminal[RAMP_FROM_KVAR] = terminal[CAP_KW] = 0.0
    elif change == RETURNS:
        controller.cap_kw = 0.0 if inverter.power_stage.has_set_point else _most_kw(inverter)
        if inverter.reads_meter and not (terminal[ONLINE] and terminal[OWN_CAP_KW]):
            terminal[OWN_CAP_KW] = terminal[EXPORT_CAP_KW] = _most_kw(inverter)
        terminal[ALLOWED_KW] = _most_kw(inverter)
        terminal[ONLINE], terminal[CAP_KW] = 1.0, controller.cap_kw


def forget(inverter: InverterState) -> None:
    """Clear what the rule and the volt-watt curve remember."""
    controller, curve = inverter.controller, inverter.volt_watt
    curve.smoothed_kw = controller.cap_kw if curve.starts_idle else controller.rated_kw
    controller.decided_at = NEVER
    for k in range(len(controller.memory)):
        controller.memory[k] = 0.0


def _most_kw(inverter: InverterState) -> float:
    return inverter.protection.returned * inverter.power_stage.most_kw


@dataclass(frozen=True)
class Hardware:
    """The settings of an inverter's clock, sensor and actuator."""

    clock: Clock
    sensing: Sensing
    actuation: Actuation


class Command(NamedTuple):
    """A decision on its way through the actuator's delay."""

    arrival: int
    q_kvar: float
    cap_kw: float


class Inverter:
    """`report` receives the tick, and the flags of whatever it does then."""

    def __init__(
        self,
        env: Environment,
        number: int,
        state: InverterState,
        terminal: Terminal,
        times: Sequence[int],
        report: Callable[[int, int], None],
    ) -> None:
        self.env, self.state, self.terminal = env, state, terminal
        self._number, self._times, self._report = number, times, report
        self.law: Law = lambda *_: 0.0
        self.past: Past
        self.past_rooms: Past
        self.exchange: Callable[[int], Exchange]
        """For a rule that talks: the links, with room for what this inverter will send."""
        self.on_their_way: deque[Command] = deque()
        self.process = env.start(self._live())

    def _live(self) -> Life:
        """Wait for the clock, take a turn, and set the alarm for the next."""
        state, clock, order = self.state, self.state.clock, Order.ACT + self._number
        alarm = Alarm(self.env, clock.next_tick, order)
        while True:
            try:
                yield alarm
            except simpy.Interrupt:  # an event has changed the clock
                alarm = Alarm(self.env, clock.next_tick, order)
                continue
            tick = clock.next_tick
            if state.reads_meter:
                read_meter(
                    state.export, state.sensor, self.terminal, self.past_rooms, tick, clock.turn
                )
            if state.talks:
                done = self._take_turn_and_talk(tick)
            else:
                done = take_turn(state, self.law, self.terminal, self.past, tick)
            if done & TRIPS:
                self.on_their_way.clear()
            if done & DECIDES and not done & INJECTS:
                self.command()
            self._report(tick, done)
            wind(clock, self._times)
            alarm.set_again(clock.next_tick)

    def _take_turn_and_talk(self, tick: int) -> int:
        state, exchange = self.state, self.exchange(self._number)
        listen(exchange, self._number, state.controller, tick)
        done = take_turn(state, self.law, self.terminal, self.past, tick)
        if done & DECIDES:
            speak(exchange, self._number, state.controller, tick)
        return done

    def command(self, is_reported: bool = True) -> None:
        """Hand the controller's decision to the actuator."""
        actuator, controller, tick = self.state.actuator, self.state.controller, self.env.tick
        if actuator.delay:
            self.send(Command(tick + actuator.delay, controller.q_kvar, controller.cap_kw))
        else:
            inject(actuator, self.terminal, controller.q_kvar, controller.cap_kw, tick)
            self._report(tick, INJECTS * is_reported)

    def send(self, command: Command) -> None:
        self.on_their_way.append(command)
        Alarm(self.env, command.arrival, Order.ARRIVE).callbacks.append(self._arrive)

    def _arrive(self, _: simpy.Event) -> None:
        if self.on_their_way and self.on_their_way[0].arrival == self.env.tick:
            tick, q_kvar, cap_kw = self.on_their_way.popleft()
            inject(self.state.actuator, self.terminal, q_kvar, cap_kw, tick)
            self._report(tick, INJECTS)

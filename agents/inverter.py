"""One inverter, as a SimPy process."""

import math
from collections.abc import Generator
from dataclasses import dataclass

import simpy

from agents.actuators import Actuation, Actuator
from agents.clocks import Clock
from agents.rules import Memory, Rule, Tuning, none
from agents.sensors import Sensing, Sensor
from agents.terminal import Terminal
from agents.ticks import Order, Wake


@dataclass(frozen=True)
class Hardware:
    """What stays fixed for a whole run."""

    clock: Clock
    sensing: Sensing
    actuation: Actuation


def reactive_limit_kvar(kva: float, kw: float) -> float:
    """q̄ = √(s² − p²)."""
    return math.sqrt(max(kva * kva - kw * kw, 0.0))


class Inverter:
    """Idle until `start` is called."""

    def __init__(
        self, env: simpy.Environment, name: str, hardware: Hardware, terminal: Terminal, seed: int
    ) -> None:
        self._env = env
        self._name = name
        self._seed = seed
        self._clock = hardware.clock
        self._terminal = terminal
        self._sensor = Sensor(hardware.sensing, terminal, seed, name)
        self._actuator = Actuator(env, hardware.actuation, terminal)
        self._running = False
        self._rule: Rule = none
        self._tuning = Tuning(0.0)
        self._memory = Memory()

    def process(self, end: int) -> Generator[Wake, None, None]:
        """Wait, sense, decide, inject."""
        actuator, act = self._actuator, int(Order.ACT)
        for turn, tick in self._clock.turns(self._seed, self._name, end):
            yield Wake(self._env, tick, act)
            if not self._running:
                continue
            voltage_pu = self._sensor.read(tick, turn)
            if voltage_pu is None:
                continue
            q_kvar = self._rule(
                voltage_pu, actuator.setpoint_kvar, actuator.limit_kvar, self._tuning, self._memory
            )
            actuator.command(q_kvar, tick, self._clock.period)
            self._terminal.note_action(tick)

    def start(self, kva: float, kw: float, rule: Rule, tuning: Tuning) -> None:
        """Run with these settings, from the present output if already running."""
        if rule is not self._rule or tuning.reset_every != self._tuning.reset_every:
            self._memory = Memory()
        self._running, self._rule, self._tuning = True, rule, tuning
        self._actuator.limit(reactive_limit_kvar(kva, kw))
        self._terminal.inject_kw(kw)

    def stop(self) -> None:
        """Inject nothing and forget the past. The clock keeps running."""
        self._running = False
        self._memory = Memory()
        self._sensor.reset()
        self._actuator.stop()
        self._terminal.inject_kw(0.0)

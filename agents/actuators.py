"""How a decision becomes an output: a delay, then a ramp."""

from dataclasses import dataclass

import simpy

from agents.terminal import Terminal
from agents.ticks import Order, Wake


@dataclass(frozen=True)
class Actuation:
    delay: int = 0
    """In ticks."""
    kvar_per_tick: float | None = None


def clip(value: float, bound: float) -> float:
    return max(-bound, min(value, bound))


class Actuator:
    def __init__(self, env: simpy.Environment, actuation: Actuation, terminal: Terminal) -> None:
        self._env = env
        self._actuation = actuation
        self._terminal = terminal
        self._stops = 0
        self._last_command: int | None = None
        self.limit_kvar = 0.0
        self.setpoint_kvar = 0.0
        """The last command, which the output may not have reached yet."""

    def command(self, q_kvar: float, tick: int, period: int) -> None:
        actuation = self._actuation
        if actuation.kvar_per_tick is not None:
            # A set point that ran ahead of the ramp would wind up and overshoot.
            elapsed = period if self._last_command is None else tick - self._last_command
            reach = actuation.kvar_per_tick * min(elapsed, period)
            q_kvar = self.setpoint_kvar + clip(q_kvar - self.setpoint_kvar, reach)
            self._last_command = tick
        self.setpoint_kvar = q_kvar
        if actuation.delay:
            stops = self._stops
            arrival = Wake(self._env, tick + actuation.delay, Order.ACT)
            arrival.callbacks.append(lambda _: self._arrive(q_kvar, stops))
        else:
            self._output(q_kvar)

    def limit(self, limit_kvar: float) -> None:
        self.limit_kvar = limit_kvar
        self.setpoint_kvar = clip(self.setpoint_kvar, limit_kvar)
        self._terminal.limit_kvar(limit_kvar)

    def stop(self) -> None:
        """Drop to zero at once, and cancel the commands that are on their way."""
        self._stops += 1
        self._last_command = None
        self.limit(0.0)

    def _arrive(self, q_kvar: float, stops: int) -> None:
        if stops == self._stops:
            self._output(clip(q_kvar, self.limit_kvar))

    def _output(self, q_kvar: float) -> None:
        if self._actuation.kvar_per_tick is None:
            self._terminal.inject_kvar(q_kvar)
        else:
            self._terminal.ramp_kvar(q_kvar, self._actuation.kvar_per_tick)

"""How a voltage becomes a reading: delay, loss, bias and noise, quantisation, then a filter."""

from collections.abc import Callable
from dataclasses import dataclass

from agents.laws.steps import measure, reading_age
from agents.state import InverterState
from agents.streams import Stream, normal

Past = Callable[[int], float]
"""An inverter's own voltage in the newest solution at or before a tick; 0 if there is none."""


@dataclass(frozen=True)
class Sensing:
    """Times are in ticks."""

    delay: int = 0
    delay_spread: int = 0
    loss_probability: float = 0.0
    bias_pu: float = 0.0
    noise_pu: float = 0.0
    resolution_pu: float = 0.0
    filter_time: int = 0


class Sensor:
    """For a reading that is late or imperfect; a perfect one comes straight from the terminal."""

    def __init__(self, state: InverterState, past: Past, seed: int, name: str) -> None:
        self._state, self._past = state, past
        self._spread = Stream(seed, name, "delay_spread")
        self._loss = Stream(seed, name, "loss")
        self._noise = Stream(seed, name, "noise", normal)

    def read(self, tick: int, turn: int) -> float:
        """The reading for this turn of the clock, or 0 if there is none."""
        state = self._state
        age = reading_age(state, self._spread[turn]) if state.delay_spread else state.delay
        voltage_pu = self._past(tick - age)
        if state.exact or not voltage_pu:
            return voltage_pu
        if state.loss_probability and self._loss[turn] < state.loss_probability:
            return 0.0
        return measure(state, voltage_pu, tick, self._noise[turn] if state.noise_pu else 0.0)

"""How a voltage becomes a reading: delay, loss, bias and noise, quantisation, then a filter."""

import math
from dataclasses import dataclass

from agents.streams import Stream, normal
from agents.terminal import Terminal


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


def quantise(voltage_pu: float, resolution_pu: float) -> float:
    return math.floor(voltage_pu / resolution_pu + 0.5) * resolution_pu


def low_pass(filtered_pu: float, voltage_pu: float, elapsed: int, filter_time: int) -> float:
    return voltage_pu + (filtered_pu - voltage_pu) * math.exp(-elapsed / filter_time)


class Sensor:
    def __init__(self, sensing: Sensing, terminal: Terminal, seed: int, name: str) -> None:
        self._sensing = sensing
        self._terminal = terminal
        self._exact = sensing == Sensing(sensing.delay)
        if sensing.delay_spread:
            self._spread = Stream(seed, name, "delay_spread")
        if sensing.loss_probability:
            self._loss = Stream(seed, name, "loss")
        if sensing.noise_pu:
            self._noise = Stream(seed, name, "noise", normal)
        self.reset()

    def reset(self) -> None:
        self._filtered: tuple[int, float] | None = None

    def read(self, tick: int, turn: int) -> float | None:
        """The reading for this turn of the clock, or None if there is none."""
        sensing = self._sensing
        if self._exact:
            return self._terminal.voltage_pu(tick - sensing.delay) or None
        age = sensing.delay
        if sensing.delay_spread:
            age += round(sensing.delay_spread * self._spread[turn])
        voltage_pu = self._terminal.voltage_pu(tick - age)
        if not voltage_pu:
            return None
        if sensing.loss_probability and self._loss[turn] < sensing.loss_probability:
            return None
        voltage_pu += sensing.bias_pu
        if sensing.noise_pu:
            voltage_pu += sensing.noise_pu * self._noise[turn]
        if sensing.resolution_pu:
            voltage_pu = quantise(voltage_pu, sensing.resolution_pu)
        if sensing.filter_time:
            then, filtered_pu = self._filtered or (tick, voltage_pu)
            voltage_pu = low_pass(filtered_pu, voltage_pu, tick - then, sensing.filter_time)
            self._filtered = (tick, voltage_pu)
        return voltage_pu

"""How a voltage becomes a reading: delay, loss, bias and noise, quantisation, then a filter."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from agents.records import random_key
from agents.streams import normal_draw, uniform_draw
from agents.terminal import VOLTAGE, Terminal
from agents.ticks import NEVER

COUNT, MEMORY, PERIOD, EARLIEST = range(4)


class Past(NamedTuple):
    """The voltage in the most recent solutions, as a ring, for a sensor that reads late."""

    ticks: Any
    voltage_pu: Any
    counts: Any
    """The solutions so far, the longest delay, and the ticks between solves if that is fixed.

    Then the tick that stands for all before the start: 0 after a start at rest, or else −1.
    """


@dataclass(frozen=True)
class Sensing:
    """A sensor's settings. Times are in ticks."""

    delay: int = 0
    delay_spread: int = 0
    loss_probability: float = 0.0
    bias_pu: float = 0.0
    noise_pu: float = 0.0
    resolution_pu: float = 0.0
    filter_time: int = 0


@dataclass(slots=True)
class Sensor:
    is_exact: bool = True
    """Whether it has no fault but a fixed delay."""
    delay: int = 0
    delay_spread: int = 0
    loss_probability: float = 0.0
    bias_pu: float = 0.0
    noise_pu: float = 0.0
    resolution_pu: float = 0.0
    filter_time: int = 0
    filtered_pu: float = 0.0
    filtered_at: int = NEVER
    spread_key: int = random_key()
    loss_key: int = random_key()
    noise_key: int = random_key()

    def fit(self, sensing: Sensing) -> None:
        if not self.filter_time:
            self.filtered_at = NEVER
        self.is_exact = sensing == Sensing(sensing.delay)
        for name, value in vars(sensing).items():
            setattr(self, name, value)


def sense(sensor: Sensor, terminal: Terminal, past: Past, tick: int, turn: int) -> float:
    """The reading for this turn of the clock, or 0 if there is none."""
    if sensor.is_exact:
        return value_at(past, tick - sensor.delay) if sensor.delay else terminal[VOLTAGE]
    voltage_pu, chance = (
        value_at(past, tick - age_of_reading(sensor, turn)),
        sensor.loss_probability,
    )
    if not voltage_pu or (chance and uniform_draw(sensor.loss_key, turn) < chance):
        return 0.0
    noise_pu = sensor.noise_pu * normal_draw(sensor.noise_key, turn) if sensor.noise_pu else 0.0
    voltage_pu += sensor.bias_pu + noise_pu
    if sensor.resolution_pu:
        voltage_pu = math.floor(voltage_pu / sensor.resolution_pu + 0.5) * sensor.resolution_pu
    if sensor.filter_time:
        if sensor.filtered_at != NEVER:  # it starts at its first input
            decay = math.exp((sensor.filtered_at - tick) / sensor.filter_time)
            voltage_pu += (sensor.filtered_pu - voltage_pu) * decay
        sensor.filtered_at, sensor.filtered_pu = tick, voltage_pu
    return voltage_pu


def age_of_reading(sensor: Sensor, turn: int) -> int:
    if not sensor.delay_spread:
        return sensor.delay
    return sensor.delay + round(sensor.delay_spread * uniform_draw(sensor.spread_key, turn))


def value_at(past: Past, tick: int) -> float:
    """In the newest solution at or before this tick; 0 if there is none."""
    period, tick = past.counts[PERIOD], max(tick, past.counts[EARLIEST])
    row = tick // period % len(past.ticks) if period and tick >= 0 else newest_row(past, tick)
    return float(past.voltage_pu[row]) if row >= 0 else 0.0


def newest_row(past: Past, tick: int) -> int:
    """That of the newest solution at or before this tick, or −1."""
    capacity, high = len(past.ticks), int(past.counts[COUNT])
    low = first = max(high - capacity, 0)
    while low < high:
        middle = (low + high) // 2
        if past.ticks[middle % capacity] <= tick:
            low = middle + 1
        else:
            high = middle
    return (low - 1) % capacity if low > first else -1

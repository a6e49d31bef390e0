"""A regulator's or a capacitor bank's control, as a SimPy process."""

from collections.abc import Callable, Generator, Sequence

import simpy

from agents.laws.devices import DeviceState, operate
from agents.ticks import Alarm, Order


def device_process(
    env: simpy.Environment,
    device: DeviceState,
    meter: Sequence[float],
    move: Callable[[int], None],
    ticks: range,
) -> Generator[Alarm, None, None]:
    """After each solve, read the meter (the main reading, and local volts) and perhaps move."""
    alarm = Alarm(env, Order.ACT)
    for tick in ticks:
        yield alarm.at(tick)
        if step := operate(device, meter[0], meter[1], tick):
            move(step)

"""A device's timers under OpenDSS's logic: it samples, asks to act later, and may withdraw."""

import math

from agents.laws.devices import DeviceState


def start_timer(device: DeviceState, tick: float) -> int:
    """Returns its place. With no place free, it replaces the timer that is due last."""
    place = 0
    for k in range(len(device.timers)):
        if device.timers[k] > device.timers[place]:
            place = k
    device.timers[place] = tick
    return place


def disarm(device: DeviceState) -> None:
    device.wish = 0
    if device.is_armed and device.first_timer >= 0:
        device.timers[device.first_timer], device.first_timer = math.inf, -1
    device.is_armed = False


def take_due_timer(device: DeviceState, as_of: float) -> bool:
    for k in range(len(device.timers)):
        if device.timers[k] <= as_of:
            device.timers[k] = math.inf
            if k == device.first_timer:
                device.first_timer = -1
            return True
    return False

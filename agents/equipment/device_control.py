"""When a regulator moves its tap, and when a capacitor control switches a step.

This is the plain logic, whose move enters the next solve. `regcontrol` and `capcontrol` have
OpenDSS's, on the same state.
"""

import math
from collections.abc import MutableSequence
from dataclasses import dataclass

from agents.records import several
from agents.ticks import NEVER, TICKS_PER_SECOND

REGULATOR, ON_WHEN_LOW, ON_WHEN_HIGH, BY_TIME, BY_POWER_FACTOR = range(5)
MAIN, LOCAL_VOLTS, REVERSE_VOLTS, KW, KVAR = range(5)
METER_COLUMNS = 5
"""What a device reads. The powers are those into the terminal that it watches."""
NO_REVERSE, REVERSIBLE, COGENERATION = range(3)
DAY = 86_400 * TICKS_PER_SECOND


@dataclass(slots=True)
class DeviceState:
    """Times are in ticks. `kind` says on which side of `raise_at` it moves up."""

    kind: int = REGULATOR
    as_opendss: bool = False
    raise_at: float = 0.0
    lower_at: float = 0.0
    lowest_volts: float = 0.0
    highest_volts: float = 0.0
    """Outside these, if they are not 0, the local voltage overrides the main reading."""
    raise_delay: int = 0
    lower_delay: int = 0
    repeat_delay: int = 0
    dead_time: int = 0
    time_of_day: int = 0
    """At tick 0."""
    direction: int = 1
    """−1 where a higher tap lowers the voltage that it reads."""
    can_raise: bool = True
    can_lower: bool = True
    wish: int = 0
    due: int = 0
    lowered_at: int = NEVER

    # Only for OpenDSS's logic.
    is_armed: bool = False
    timers: MutableSequence[float] = several(4, math.inf)
    """The ticks at which it has asked to act."""
    first_timer: int = -1
    """The one that began the present wait, and that the end of its wish cancels."""
    tap: float = 0.0
    step_pu: float = 0.0
    step_volts: float = 0.0
    most_steps: int = 0
    inverse_time: bool = False
    reverse_mode: int = NO_REVERSE
    reverse_raise_at: float = 0.0
    reverse_lower_at: float = 0.0
    reverse_kw: float = 0.0
    reverse_delay: int = 0
    reverse_to_neutral: bool = False
    is_reversed: bool = False
    reverse_due: float = math.inf
    starts_closed: bool = False
    """A bank counts as closed until its first move, even with no step on."""
    first_step_kvar: float = 0.0
    further_step_kvar: float = 0.0
    """The least reactive flow for which a control by power factor closes a step."""


_KEPT = ["can_raise", "can_lower", "tap", "wish", "due", "lowered_at", "is_armed", "timers"]
_KEPT += ["first_timer", "is_reversed", "reverse_due", "starts_closed"]
SETTINGS = [name for name in DeviceState.__slots__ if name not in _KEPT]
"""What a new control replaces. The device keeps its place, and any wait that it has begun."""


def wish_of(device: DeviceState, reading: float, volts: float, tick: int) -> int:
    if device.highest_volts and volts > device.highest_volts:
        return -1
    if volts < device.lowest_volts:
        return 1
    if device.kind == BY_TIME:
        hour = (device.time_of_day + tick) % DAY / DAY * 24
        is_on = (hour - device.raise_at) % 24 < (device.lower_at - device.raise_at) % 24
        return 1 if is_on else -1
    if device.kind == ON_WHEN_HIGH:
        return 1 if reading > device.raise_at else -1 if reading < device.lower_at else 0
    if reading < device.raise_at:
        # A regulator stops a step short of its limit, which it would otherwise hunt around.
        return 0 if device.kind == REGULATOR and 0 < device.highest_volts < 1.007 * volts else 1
    return -1 if reading > device.lower_at else 0


def watch(device: DeviceState, reading: float, volts: float, tick: int) -> None:
    """The timer starts anew whenever the wish changes."""
    wish = device.direction * wish_of(device, reading, volts, tick) if volts else 0
    if (wish > 0 and not device.can_raise) or (wish < 0 and not device.can_lower):
        wish = 0
    if wish != device.wish:
        device.wish = wish
        device.due = tick + (device.raise_delay if wish > 0 else device.lower_delay)


def ready_at(device: DeviceState) -> int:
    """When it may act on its wish."""
    return max(device.due, device.lowered_at + device.dead_time) if device.wish > 0 else device.due


def take_step(device: DeviceState, tick: int) -> int:
    delay = device.raise_delay if device.wish > 0 else device.lower_delay
    device.due = tick + (device.repeat_delay if device.kind == REGULATOR else delay)
    if device.wish < 0:
        device.lowered_at = tick
    return device.wish


def operate(device: DeviceState, reading: float, volts: float, tick: int) -> int:
    """+1 or −1 to move one step now, or 0."""
    watch(device, reading, volts, tick)
    return take_step(device, tick) if device.wish and tick >= ready_at(device) else 0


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

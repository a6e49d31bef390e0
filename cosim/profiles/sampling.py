"""All the profiles of a run in flat arrays, and their value at a time."""

from typing import Any, NamedTuple

import numpy as np

from feeders.flow.compiling import compiler
from feeders.model import Floats

LINE, NEAREST, LAST = range(3)
"""What a series is between its points. NEAREST is a line too, unless they are evenly spaced."""
_SAME_TIME_S = 0.036  # as OpenDSS has it
CHANNEL = np.dtype(
    [(name, np.int64) for name in ("start", "count", "cursor", "repeats", "between")]
    + [(name, float) for name in ("interval_h", "shift_s", "scale")]
)
"""One series as one user sees it."""


class Bank(NamedTuple):
    times_s: Floats
    values: Floats
    channels: np.ndarray
    levels: Floats
    """Each channel's present value, and after them a constant 1."""


@compiler()
def hours(time_s: float) -> float:
    """Rounded as OpenDSS's clock is, which decides the point that a time halfway between gets."""
    return time_s // 3600 + time_s % 3600 / 3600


@compiler(inline=True)
def _value(channel: Any, times: Floats, values: Floats, t: float) -> float:
    last = channel.count - 1
    if channel.interval_h:
        place = hours(t) / channel.interval_h
        return values[int(np.rint(place) if channel.between == NEAREST else np.floor(place)) % last]
    if channel.repeats and not times[0] <= t <= times[last]:
        t = times[0] + (t - times[0]) % (times[last] - times[0])
    if t <= times[0] or t >= times[last]:
        return values[0 if t <= times[0] else last]
    k = channel.cursor if times[channel.cursor] <= t else 0
    while times[k + 1] <= t:
        k += 1
    channel.cursor = k
    if channel.between != LINE:
        if times[k + 1] - t < _SAME_TIME_S:
            return values[k + 1]
        if t - times[k] < _SAME_TIME_S:
            while k and times[k - 1] == times[k]:  # of a step, the value before it
                k -= 1
            return values[k]
    if channel.between == LAST:
        return values[k]
    return values[k] + (values[k + 1] - values[k]) * (t - times[k]) / (times[k + 1] - times[k])


@compiler()
def sample(bank: Bank, time_s: float) -> float:
    """Bring every channel to this time. Returns the sum of their values, as a sign of change."""
    total = 0.0
    for c in range(len(bank.channels)):
        channel = bank.channels[c]
        own = slice(channel.start, channel.start + channel.count)
        value = _value(channel, bank.times_s[own], bank.values[own], time_s + channel.shift_s)
        bank.levels[c] = channel.scale * value
        total += bank.levels[c]
    return total

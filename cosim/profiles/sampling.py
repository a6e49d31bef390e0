"""All the profiles of a run in flat arrays, and their value at a time."""

from typing import NamedTuple

import numpy as np

from feeders.flow.compiling import compiler
from feeders.model import Floats

CHANNEL = np.dtype(
    [(name, np.int64) for name in ("start", "count", "cursor", "repeats")]
    + [(name, float) for name in ("shift_s", "scale")]
)
"""One series as one user sees it."""


class Bank(NamedTuple):
    times_s: Floats
    values: Floats
    channels: np.ndarray
    levels: Floats
    """Each channel's present value, and after them a constant 1."""


@compiler()
def sample(bank: Bank, time_s: float) -> float:
    """Interpolate every channel. Returns the sum of their values, as a sign of change."""
    total = 0.0
    for c in range(len(bank.channels)):
        channel = bank.channels[c]
        times = bank.times_s[channel.start : channel.start + channel.count]
        values = bank.values[channel.start : channel.start + channel.count]
        t, last = time_s + channel.shift_s, channel.count - 1
        if channel.repeats and not times[0] <= t < times[last]:
            t = times[0] + (t - times[0]) % (times[last] - times[0])
        if t <= times[0] or t >= times[last]:
            value = values[0 if t <= times[0] else last]
        else:
            k = channel.cursor if times[channel.cursor] <= t else 0
            while times[k + 1] <= t:
                k += 1
            channel.cursor = k
            value = values[k] + (values[k + 1] - values[k]) * (t - times[k]) / (
                times[k + 1] - times[k]
            )
        bank.levels[c] = channel.scale * value
        total += bank.levels[c]
    return total

"""How much of its profiles a run sees."""

from typing import NamedTuple

import numpy as np

from cosim.profiles.sampling import LAST, Bank
from feeders.model import Floats, Integers

_MOST_CHANNELS = 32


class Coverage(NamedTuple):
    """All are shares: of the profiles' length, and the last two of their peaks."""

    time: float
    lowest: float
    highest: float


def coverage(bank: Bank, channels: Integers, kw: Floats, duration_s: float) -> Coverage | None:
    """A mean over the channels that drive the most power. None if none of them moves."""
    weights = np.bincount(channels[channels >= 0], abs(kw[channels >= 0]) + 1e-9)
    weights *= bank.channels["count"][: len(weights)] > 1
    chosen = [k for k in np.argsort(-weights, kind="stable")[:_MOST_CHANNELS] if weights[k]]
    found = {k: x for k in chosen if (x := _of_one(bank, bank.channels[k], duration_s))}
    if not found:
        return None
    return Coverage(*np.average([*found.values()], axis=0, weights=weights[[*found]]).tolist())


def _of_one(bank: Bank, channel: np.void, duration_s: float) -> Coverage | None:
    own = slice(channel["start"], channel["start"] + channel["count"])
    times, values = bank.times_s[own], abs(bank.values[own])
    length_s, peak, start_s = times[-1] - times[0], values.max(), channel["shift_s"]
    if not (length_s and peak):
        return None
    spans = [(start_s, start_s + duration_s)]
    if channel["repeats"]:
        start_s = times[0] + (start_s - times[0]) % length_s
        spans = [
            (start_s, start_s + duration_s),
            (start_s - length_s, start_s + duration_s - length_s),
        ]
    seen = []
    for span in (each for each in spans if each is spans[0] or each[1] >= times[0]):
        first, last = np.searchsorted(times, span, "right")
        ends = (
            values[[max(first - 1, 0)]]
            if channel["between"] == LAST
            else np.interp(span, times, values)
        )
        seen += [ends, values[first:last]]
    lowest, highest = (
        pick(each(x) for x in seen if len(x)) for pick, each in ((min, np.min), (max, np.max))
    )
    return Coverage(min(duration_s / length_s, 1), lowest / peak, highest / peak)

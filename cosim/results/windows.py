"""Find an oscillation while profiles are moving the voltages too.

Clouds and loads spread their changes over all periods; an unstable loop repeats one. So the test
is for a single line in the spectrum of the voltage's changes, which the profiles do not share.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from agents.ticks import TICKS_PER_SECOND
from cosim.results.history import History
from cosim.results.verdict import Judgement, oscillation
from feeders.model import Floats

_SMALLEST_PU = 2e-4
_FEWEST_CYCLES = 4
_PURITY = 0.6
_taper = lru_cache(maxsize=2)(np.hanning)
DRIVEN = Judgement("moving", "the voltages follow the profiles, and do not oscillate")


def window_length(loop_ticks: float, period: int) -> int:
    """In solves: enough for several cycles of the slowest oscillation that the loop could have."""
    return int(min(max(256, 64 * loop_ticks / period), 2**15))


def is_driven(history: History, solves: int) -> bool:
    """Whether any profile has changed in this many of the latest solves."""
    drive = history.recent(solves)[2]
    return bool(len(drive) and (drive != drive[0]).any())


def judge_driven(history: History, nodes: Sequence[str]) -> Judgement:
    ticks, probe, drive = history.recent()
    if len(ticks) < 4 * _FEWEST_CYCLES:
        return DRIVEN
    gaps = ticks[1:] - ticks[:-1]
    if (gaps != gaps[0]).any():
        even = np.linspace(ticks[0], ticks[-1], len(ticks))
        probe, drive = np.interp(even, ticks, probe), np.interp(even, ticks, drive)
    cycles, purity = _line(probe)
    if purity < _PURITY or cycles < _FEWEST_CYCLES:
        return DRIVEN
    their_cycles, their_purity = _line(drive)
    if their_purity > _PURITY / 2 and abs(their_cycles - cycles) <= 2:
        return DRIVEN

    # The median over single cycles is blind to a cloud's edge, and to ringing that dies away.
    _, low, high = history.blocks()
    starts = np.arange(0, len(low), int(np.ceil(len(low) / cycles)) + (history.block_size == 1))[
        :-1
    ]
    spans = np.maximum.reduceat(high[:, : history.nodes], starts) - np.minimum.reduceat(
        low[:, : history.nodes], starts
    )
    amplitude = np.median(spans, axis=0) / 2
    if amplitude.max() < _SMALLEST_PU:
        return DRIVEN
    period_s = (ticks[-1] - ticks[0]) / cycles / TICKS_PER_SECOND
    return oscillation(
        "the voltages swing with a period that the profiles do not have", amplitude, period_s, nodes
    )


def _line(signal: Floats) -> tuple[float, float]:
    """The cycles of the strongest period in the signal's changes, and its share of their power."""
    changes = signal[1:] - signal[:-1]
    tapered = (changes - changes.mean()) * _taper(len(changes))
    power = abs(np.fft.rfft(tapered, 4 * len(changes))) ** 2
    peak = int(power.argmax())
    return peak / 4, float(power[max(peak - 8, 0) : peak + 9].sum() / max(power.sum(), 1e-300))

"""Find an oscillation while profiles are moving the voltages too.

Clouds and loads spread their changes over all periods; an unstable loop repeats one. So the test
is for a single line in the spectrum of the voltage's changes, which the profiles do not share.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from agents.ticks import TICKS_PER_SECOND
from cosim.recording.metering.history import History
from cosim.recording.verdict.device_hunting import FULL_SWING_PU
from cosim.recording.verdict.settling import Judgement, oscillation
from feeders.model import Floats

_SMALLEST_PU = 2e-4
_FEWEST_CYCLES = 4
_PURITY = 0.6
_taper = lru_cache(maxsize=2)(np.hanning)
_FOLLOWING = "the voltages follow the profiles"
_SEEN, _UNSEEN = "{}, and no hunting was found", "{}; this run cannot show every kind of hunting"
DRIVEN = Judgement("moving", _SEEN.format(_FOLLOWING), moving_with="profiles")
DRIVEN_UNSEEN = replace(DRIVEN, reason=_UNSEEN.format(_FOLLOWING))


def with_batteries(judgement: Judgement, is_flowing: bool, are_alone: bool) -> Judgement:
    """Their charge has counted as a profile. `are_alone`: the run has no other."""
    if is_flowing and judgement.verdict == "settled":
        return Judgement("moving", "a battery is still charging or discharging")
    if not (wording := {DRIVEN: _SEEN, DRIVEN_UNSEEN: _UNSEEN}.get(judgement)):
        return judgement
    if are_alone:
        late = "the batteries charge or discharge until late in the run"
        return Judgement("moving", wording.format(late))
    return replace(judgement, reason=wording.format(f"{_FOLLOWING} and the batteries"))


def window_length(loop_ticks: float, period: int) -> int:
    """In solves: enough for several cycles of the slowest oscillation that the loop could have."""
    return int(min(max(256, 64 * loop_ticks / period), 2**15))


def is_driven(history: History, solves: int) -> bool:
    """Whether any profile has changed in this many of the latest solves."""
    drive = history.recent(solves)[2]
    return bool(len(drive) and (drive != drive[0]).any())


def judge_driven(history: History, nodes: Sequence[str], focused: int) -> Judgement:
    """`focused`: for how many of the latest solves the close-up has been on one node."""
    ticks, probe, drive = history.recent()
    close_up, aimed = history.close_up[history.latest(focused)], slice(len(ticks) - focused, None)
    period = _own_period(ticks, probe, drive) or _own_period(ticks[aimed], close_up, drive[aimed])
    if not period:
        return DRIVEN
    cycles = (ticks[-1] - ticks[0]) / period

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
    reason = "the voltages swing with a period that the profiles do not have"
    return oscillation(reason, amplitude, period / TICKS_PER_SECOND, nodes)


def restless_pu(history: History, focused: int) -> float:
    """Half the close-up's range, if it goes back and forth far more than the profiles do."""
    if focused < 4 * _FEWEST_CYCLES:
        return 0.0
    close_up, drive = history.close_up[history.latest(focused)], history.recent(focused)[2]
    own, theirs = (abs(np.diff(x)).sum() / (np.ptp(x) or 1) for x in (close_up, drive))
    size_pu = float(np.ptp(close_up)) / 2
    return size_pu if own >= max(2 * _FEWEST_CYCLES, 1.5 * theirs) and size_pu > _SMALLEST_PU else 0


def scatter_pu(history: History, focused: int, noise_pu: float) -> float:
    """Three deviations of the close-up from a smooth course, as far as noise can explain them."""
    if focused < 4 * _FEWEST_CYCLES:
        return 0.0
    bends = np.diff(history.close_up[history.latest(focused)], 2)
    deviation = np.median(abs(bends)) / 0.6745 / np.sqrt(6)
    drive = history.recent(focused)[2]
    is_smooth = np.median(abs(np.diff(drive, 2))) * FULL_SWING_PU < deviation * abs(drive).max()
    return float(3 * deviation) if deviation <= 4 * noise_pu and is_smooth else 0.0


def _own_period(ticks: Floats, signal: Floats, drive: Floats) -> float:
    """In ticks; 0 unless the signal has one that the profiles lack."""
    if len(ticks) < 4 * _FEWEST_CYCLES:
        return 0.0
    gaps = ticks[1:] - ticks[:-1]
    if (gaps != gaps[0]).any():
        even = np.linspace(ticks[0], ticks[-1], len(ticks))
        signal, drive = np.interp(even, ticks, signal), np.interp(even, ticks, drive)
    cycles, purity = _line(signal)
    if purity < _PURITY or cycles < _FEWEST_CYCLES:
        return 0.0
    their_cycles, their_purity = _line(drive)
    if their_purity > _PURITY / 2 and abs(their_cycles - cycles) <= 2:
        return 0.0
    return float(ticks[-1] - ticks[0]) / cycles


def _line(signal: Floats) -> tuple[float, float]:
    """The cycles of the strongest period in the signal's changes, and its share of their power."""
    changes = signal[1:] - signal[:-1]
    tapered = (changes - changes.mean()) * _taper(len(changes))
    power = abs(np.fft.rfft(tapered, 4 * len(changes))) ** 2
    peak = int(power.argmax())
    return peak / 4, float(power[max(peak - 8, 0) : peak + 9].sum() / max(power.sum(), 1e-300))

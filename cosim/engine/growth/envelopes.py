"""The rate, the period and the shape of a recorded disturbance."""

import math

import numpy as np

from feeders.model import Floats

_WINDOWS, _PADDING = 6, 16
_STEADY, _LIKELY = 20, 4  # standard errors
_FEWEST_REVERSALS = 8
_DIED, _FADED = 1e-5, 1e-3


class Envelope:
    """Of `gaps`, which have the voltages, the kvar and the kW for each sample.

    It goes by their changes, which leave out an offset that lasts, as between integrators on one
    node. Times are in samples, and the nudge lasts for `pulse` of them.
    """

    def __init__(self, gaps: Floats, pulse: int, rounding_pu: float) -> None:
        changes, quarter = np.diff(gaps, axis=0, prepend=0), -(-len(gaps) // 4)
        sizes = np.linalg.norm(changes[:, 0], axis=1)
        floor_pu = max(rounding_pu * math.sqrt(gaps.shape[2]), _DIED * sizes[: 2 * pulse].max())
        count = int(np.flatnonzero(np.append(True, sizes > floor_pu))[-1])
        has_died, is_quiet = 2 * count < len(sizes), sizes[-quarter:].max() < _FADED * sizes.max()
        if sizes[-quarter:].max() <= floor_pu:
            changes, sizes = changes[: count or 1], sizes[: count or 1]
        first = min(max(len(sizes) // 8, pulse), len(sizes) // 2)
        rates = _rates(sizes[first:] ** 2)
        rate = float(rates.mean()) if len(rates) else 0.0
        self.error = float(rates.std() / math.sqrt(len(rates) / 2)) if len(rates) else math.inf
        level = changes[first:] * np.exp(-rate * np.arange(len(sizes) - first))[:, None, None]
        shares = np.sqrt((level[:, 1:] ** 2).sum(axis=(0, 1)))
        self.shares = shares / (shares.max() or 1)
        """Of each inverter, beside the one that takes most part."""
        signal = level[:, 0, (level[:, 0] ** 2).sum(axis=0).argmax()]
        reversals = np.count_nonzero(np.diff(np.sign(signal[signal != 0])))
        self.period = _period(signal) if reversals >= 3 else None

        # A slow swing begins like a growth that goes one way, and turns like a decay that hastens.
        swings, is_steady = reversals >= _FEWEST_REVERSALS, abs(rate) > _STEADY * self.error
        is_marked = abs(rate) > _LIKELY * self.error and abs(rate) * len(level) > 3
        self.is_clear = (
            has_died
            or ((is_steady or is_quiet) and rate < 0)
            or ((is_steady or is_marked) and swings)
        )
        self.may_be_slow = not (swings or (len(rates) and rates[0] <= rates[-1] <= rates.max() < 0))
        has_stuck = abs(gaps[-quarter:, 0]).max() > 0.5 * abs(gaps[:, 0]).max()
        self.rate = -math.inf if has_died and (has_stuck or rate >= 0) else rate
        """−∞ if it has stopped moving, at no rate that can be measured."""


def _rates(energy: Floats) -> Floats:
    """Of the amplitude's growth, between tapered windows that overlap by half."""
    hop = max(len(energy) // (_WINDOWS + 1), 1)
    taper = np.hanning(2 * hop + 1)[1:-1]
    starts = range(len(energy) - len(taper), -1, -hop)[:_WINDOWS][::-1]
    levels = np.array([energy[k : k + len(taper)] @ taper for k in starts])
    if not levels[:1].any():
        return np.zeros(0)
    return np.diff(np.log(np.maximum(levels, 1e-12 * levels.max()))) / (2 * hop)


def _period(signal: Floats) -> float | None:
    size = _PADDING * len(signal)
    peak = int(abs(np.fft.rfft(signal * np.hanning(len(signal) + 2)[1:-1], size)).argmax())
    return size / peak if peak > _PADDING else None

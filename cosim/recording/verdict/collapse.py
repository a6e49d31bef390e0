"""Why a power flow found no solution: an overload, or an oscillation that outgrew the feeder."""

from collections.abc import Sequence

import numpy as np

from agents.ticks import to_seconds
from cosim.recording.metering.history import History
from feeders.flow.collapse import Collapse
from feeders.model import Floats

_LEAST_SWING_PU = 0.03  # several taps' worth, and more than noise gives
_RECENT_SOLVES = 4096
_GROWTH = 1.05


def explain(collapse: Collapse, history: History, nodes: Sequence[str]) -> str:
    ticks, probe, drive = history.recent(_RECENT_SOLVES)
    if len(ticks) < 2 or not np.ptp(probe):
        return str(collapse)
    starts, low, high = history.blocks()
    recent = slice(max(np.searchsorted(starts, ticks[0], "right") - 1, 0), None), slice(len(nodes))
    ranges = high[recent].max(axis=0) - low[recent].min(axis=0)
    # The probe has the timing of every solve, and the node that moves most gives it a scale.
    voltage_pu = probe * ranges.max() / np.ptp(probe)
    turns = _turns(voltage_pu)
    swings = np.diff(voltage_pu[turns])
    if not len(swings):
        return str(collapse)
    # The solve that failed may have been the start of another swing.
    ends = [*turns, len(ticks) - 1] if (swings[-1] > 0) != collapse.is_rise else turns
    if len(ends) < 3 or _follows(probe[ends[-3] :], drive[ends[-3] :]):
        return str(collapse)
    times, sizes = ticks[ends], abs(swings)
    if ticks[-1] - times[-2] > 3 * (times[-2] - times[-3]):  # it had stopped swinging
        return str(collapse)
    seen = f"{sizes.max():.2g} pu at {nodes[ranges.argmax()]}"
    if len(sizes) > 4 and sizes[-2:].max() < _GROWTH * sizes[1:-2][-20:].min():
        return f"{collapse}. The voltage was also oscillating, by up to {seen}"
    return (
        f"{collapse.symptom}: an oscillation grew until the voltage gave way at {collapse.node}. "
        f"Its swings had been over {_LEAST_SWING_PU} pu since {to_seconds(int(times[0])):g} s, and "
        f"reached {seen}; lower the inverters' step or slope, or their delays"
    )


def _turns(voltage_pu: Floats) -> list[int]:
    """The ends of its swings, of which the last may be unfinished. Small wiggles do not count."""
    turns: list[int] = []
    low = high = direction = 0
    for k, value in enumerate(voltage_pu):
        low = k if value < voltage_pu[low] else low
        high = k if value > voltage_pu[high] else high
        if direction <= 0 and value - voltage_pu[low] > _LEAST_SWING_PU:
            turns.append(low)
            direction, high = 1, k
        elif direction >= 0 and voltage_pu[high] - value > _LEAST_SWING_PU:
            turns.append(high)
            direction, low = -1, k
    return [*turns, high if direction > 0 else low]


def _follows(probe: Floats, drive: Floats) -> bool:
    """Whether the profiles, which may swing too, account for the voltage's moves."""
    moves, pushes = np.diff(probe), np.diff(drive)
    return bool(abs(moves @ pushes) > 0.6 * np.linalg.norm(moves) * np.linalg.norm(pushes))

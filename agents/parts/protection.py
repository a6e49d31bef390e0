"""Voltage trips and return to service, as in IEEE 1547-2018, and the trip on a ten-minute mean."""

from collections.abc import MutableSequence, Sequence
from dataclasses import dataclass

from agents.records import several
from agents.terminal import HIGHEST, LOWEST, Terminal
from agents.ticks import NEVER, TICKS_PER_SECOND

TRIPS, RETURNS = 1, 2
MEAN_SLOTS = 20
_ROUNDING_S = 1e-9
_SLOT = 600 * TICKS_PER_SECOND // MEAN_SLOTS


@dataclass(slots=True)
class Protection:
    tripped: bool = False
    returned: float = 1.0
    """The share of its rated power that the ramp after a trip allows."""
    checked_at: int = NEVER
    trip_pu: Sequence[float] = several(4)
    trip_s: Sequence[float] = several(4)
    beyond_s: MutableSequence[float] = several(4)
    return_low_pu: float = 0.0
    return_high_pu: float = 0.0
    return_delay_s: float = 0.0
    return_ramp_s: float = 0.0
    normal_s: float = 0.0
    mean_trip_pu: float = 0.0
    averaged: int = 0
    """For how many ticks the voltage has been integrated."""
    integrals: MutableSequence[float] = several(MEAN_SLOTS + 2)
    """Of the voltage: a ring of its values at the ends of slots, and last the present one."""


def ten_minute_mean(relay: Protection, voltage_pu: float, elapsed: int) -> float:
    """Take in a reading. The mean is 0 until ten minutes have been seen.

    The oldest slot is only partly within the ten minutes, and counts by its own mean. So after a
    jump in voltage, the result can be wrong by up to 1/80 of that jump.
    """
    integrals, ring = relay.integrals, MEAN_SLOTS + 1
    start, end = relay.averaged, relay.averaged + elapsed
    oldest = end // _SLOT - MEAN_SLOTS
    for k in range(max(start // _SLOT + 1, oldest), end // _SLOT + 1):
        integrals[k % ring] = integrals[ring] + voltage_pu * (k * _SLOT - start) / _SLOT
    integrals[ring] += voltage_pu * elapsed / _SLOT
    relay.averaged = end
    if oldest < 0:
        return 0.0
    before, after = integrals[oldest % ring], integrals[(oldest + 1) % ring]
    return (integrals[ring] - before - (after - before) * (end % _SLOT) / _SLOT) / MEAN_SLOTS


def protect(relay: Protection, terminal: Terminal, tick: int, period: int) -> int:
    """Check the true voltage at this turn. Returns TRIPS, RETURNS, or 0 for no change."""
    since = period if relay.checked_at == NEVER else tick - relay.checked_at
    relay.checked_at, elapsed_s = tick, since / TICKS_PER_SECOND
    low, high = terminal[LOWEST], terminal[HIGHEST]
    if not high:  # energised again since the last solve
        return 0
    due = False
    if relay.mean_trip_pu:
        due = ten_minute_mean(relay, high, since) > relay.mean_trip_pu
    for k in range(4):
        level = relay.trip_pu[k]
        beyond = high > level if level > 1 else low < level
        relay.beyond_s[k] = relay.beyond_s[k] + elapsed_s if beyond else 0.0
        due = due or (beyond and relay.beyond_s[k] >= relay.trip_s[k] - _ROUNDING_S)
    normal = relay.return_low_pu <= low and high <= relay.return_high_pu
    relay.normal_s = relay.normal_s + elapsed_s if normal else 0.0

    change = 0
    if relay.tripped:
        if due or not normal or relay.normal_s < relay.return_delay_s - _ROUNDING_S:
            return 0
        relay.tripped, relay.returned, change = False, 0.0, RETURNS
    elif due:
        relay.tripped = True
        return TRIPS
    ramp_s = relay.return_ramp_s
    relay.returned = min(relay.returned + elapsed_s / ramp_s, 1.0) if ramp_s else 1.0
    return change

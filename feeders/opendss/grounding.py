"""Where ground lies among a bus's phases, judged from their voltages."""

import math
from collections.abc import Sequence

import numpy as np

from feeders.model import Bus

_ROOT_3 = math.sqrt(3)
_LEG, _HIGH_LEG, _CORNER = _ROOT_3 / 2, 1.5, _ROOT_3
"""Voltages to ground on a delta, per unit of those from its centre."""


def are_opposite(voltages: Sequence[complex]) -> bool:
    return len(voltages) == 2 and abs(sum(voltages)) < 0.5 * abs(voltages[0])


def measured_level(bus: Bus, voltages: Sequence[complex]) -> float:
    """The line-to-neutral voltage that these amount to, wherever ground is."""
    if bus.phase_pu:
        return abs(voltages[0]) / bus.phase_pu[0]
    sides, top = _sides(voltages), max(map(abs, voltages), default=0.0)
    if max(sides, default=0.0) < 0.5 * top:  # one phase, perhaps on several conductors
        return top
    return max(sides, default=0.0) / (2 if bus.split_phase else _ROOT_3)


def off_centre_level(voltages: Sequence[complex]) -> float | None:
    """The level, if this is a delta grounded at a corner or at the middle of one side."""
    sides = _sides(voltages)
    if not sides or min(sides) < 0.85 * max(sides) or not max(sides):
        return None
    level = float(np.mean(sides)) / _ROOT_3
    patterns = ([_CORNER, _CORNER], [_LEG, _LEG, _HIGH_LEG])
    return level if sorted(shares_to_ground(voltages, level)) in patterns else None


def shares_to_ground(voltages: Sequence[complex], level: float) -> tuple[float, ...]:
    """For the phases of any bus on such a delta; empty if they do not fit."""
    near = [
        [share for share in (_LEG, _HIGH_LEG, _CORNER) if abs(abs(v) / level / share - 1) < 0.06]
        for v in voltages
    ]
    return tuple(shares[0] for shares in near) if all(near) else ()


def _sides(voltages: Sequence[complex]) -> list[float]:
    return [abs(a - b) for i, a in enumerate(voltages) for b in voltages[:i]]

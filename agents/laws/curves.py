"""Piecewise-linear curves, each stored as x₁, y₁, x₂, y₂, …"""

from collections.abc import Sequence


def along(curve: Sequence[float], points: int, x: float) -> float:
    """A piecewise-linear curve that is flat beyond its ends."""
    if x <= curve[0]:
        return curve[1]
    for k in range(2, 2 * points, 2):
        if x < curve[k]:
            share = (x - curve[k - 2]) / (curve[k] - curve[k - 2])
            return curve[k - 1] + share * (curve[k + 1] - curve[k - 1])
    return curve[2 * points - 1]


def line_at(curve: Sequence[float], points: int, x: float) -> tuple[float, float]:
    """The slope and intercept of the piece at x; beyond the ends, those of the nearest piece."""
    k = 2
    while k < 2 * points - 2 and x > curve[k]:
        k += 2
    slope = (curve[k + 1] - curve[k - 1]) / (curve[k] - curve[k - 2])
    return slope, curve[k - 1] - slope * curve[k - 2]


def extrapolated(curve: Sequence[float], points: int, x: float) -> float:
    """A curve that goes straight on beyond its ends. With no points it is 1."""
    if not points:
        return 1.0
    slope, intercept = line_at(curve, points, x)
    return slope * x + intercept


def first_reaching(curve: Sequence[float], points: int, y: float) -> float:
    """The lowest x at which the curve has this value, or else its last x."""
    for k in range(2, 2 * points, 2):
        before, after = curve[k - 1], curve[k + 1]
        if min(before, after) <= y <= max(before, after):
            share = (y - before) / (after - before) if after != before else 0.0
            return curve[k - 2] + share * (curve[k] - curve[k - 2])
    return curve[2 * points - 2]

"""Where one mode of the linear closed loop stops being stable.

An eigenvalue λ of diag(μ)·X gives a scalar recursion. With a lag of d rounds and a sensor filter
whose pole is a, its characteristic equation is zᵈ·(z − pole)·(z − a)/((1 − a)·z) + λ = 0. The pole
is 1 for a rule that integrates, and 0 for a droop. A constant momentum β multiplies the first term
by (z − β)/((1 + β)·z − β).
"""

import math

import numpy as np

from feeders.model import Complexes, Flags, Floats

_ANGLES = np.unique(np.append(np.geomspace(1e-9, np.pi, 4000), np.linspace(0, np.pi, 8000)))
_MOST_ROUNDS = 20_000
_MOST_MODES = 12


def first_order_load(
    values: Complexes, lag: float, pole: float, filter_pole: float, momentum: float = 0.0
) -> float:
    """The factor by which the eigenvalues are beyond the margin; below 1 is stable."""
    if not len(values):
        return 0.0
    phase_left = np.pi - abs(np.angle(values))
    if pole == 1 and not (filter_pole or momentum):
        gain = 2 * np.sin((2 * phase_left - np.pi) / (4 * lag + 2))
    else:
        # The factors grow in size with the angle, so the first crossing is the one that binds.
        z = np.exp(1j * _ANGLES)
        response = (1 - pole / z) * (1 - filter_pole / z) / (1 - filter_pole)
        response *= (z - momentum) / ((1 + momentum) * z - momentum)
        phase = np.maximum.accumulate(_ANGLES * (lag + 1) + np.unwrap(np.angle(response)))
        gain = np.interp(phase_left, phase, abs(response))
    return float((abs(values) / gain).max()) if (gain > 0).all() else np.inf


def restart_penalty(lag: float) -> float:
    """How much smaller the margin of the restarting rules is than pgd's.

    A fit to simulations on all built-in feeders with lags of 0 to 20, not a theorem.
    """
    return 1.6 * (1 + 0.3 * lag + 0.02 * lag**2)


def momentum_load(
    values: Complexes, lag: int, reset_every: int, filter_pole: float, refine: bool
) -> float:
    """As `first_order_load`, for apgd. Infinite if a far smaller step is unstable too."""

    def stable(factors: Floats) -> Flags:
        damped = _damped(np.outer(factors, values).ravel(), lag, reset_every, filter_pole)
        return np.asarray(damped.reshape(len(factors), -1).all(axis=1))

    if not len(values):
        return 0.0
    holds = bool(stable(np.ones(1))[0])
    if not refine:
        return 0.5 if holds else 2.0
    # With resets, stable and unstable bands alternate, so walk out to the nearest edge.
    values = values[np.argsort(-abs(values))[: _MOST_MODES if reset_every else None]]
    near, far = 1.0, max(4 / abs(values).max(), 2.0) if holds else 1e-4
    for _ in range(2 if reset_every else 5):
        factors = np.geomspace(near, far, 512 if reset_every else 64)
        flipped = np.flatnonzero(stable(factors[1:]) != holds)
        if not len(flipped):
            return 1 / far if holds else math.inf
        near, far = factors[flipped[0] : flipped[0] + 2]
    return 1 / math.sqrt(near * far)


def _damped(values: Complexes, lag: int, reset_every: int, filter_pole: float) -> Flags:
    """Whether `apgd` damps each mode in the long run."""
    if not reset_every:
        # β tends to 1. The slow modes then have no damping to spare for a whole round of lag.
        if lag:
            return np.zeros(len(values), dtype=bool)
        a, gain = filter_pole, values * (1 - filter_pole)
        # The companion matrix of (z − 1)²(z − a) + λ(1 − a)·z·(2z − 1).
        companion = np.tile(np.eye(3, k=-1, dtype=complex), (len(values), 1, 1))
        companion[:, 0] = np.column_stack([2 + a - 2 * gain, gain - 1 - 2 * a, a + 0 * gain])
        return np.asarray(abs(np.linalg.eigvals(companion)).max(axis=1) < 1 + 1e-9)
    cycles = max(min(max(40 * reset_every, 100 * lag, 1000), _MOST_ROUNDS) // reset_every // 2, 2)
    past = np.ones((lag + 1, len(values)), dtype=complex)
    q, reading, last_target = past[0].copy(), past[0].copy(), past[0].copy()
    growth = np.zeros(len(values))
    for round_ in range(2 * cycles * reset_every):
        k = round_ % reset_every + 1
        past[round_ % (lag + 1)] = q
        reading = filter_pole * reading + (1 - filter_pole) * past[(round_ + 1) % (lag + 1)]
        target = q - values * reading
        q, last_target = target + (k - 1) / (k + 2) * (target - last_target), target
        if k == reset_every or not round_ % 16:
            size = np.maximum(abs(past).max(axis=0), abs(q)) + 1e-300
            for state in (past, q, reading, last_target):
                state /= size
            growth += np.log(size) * (round_ >= cycles * reset_every)
    return growth < 1e-9

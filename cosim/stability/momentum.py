"""The momentum, and the step with it, under which `apgd_damped` settles soonest.

With a lag of k rounds, each eigenvalue λ obeys zᵏ·(z − 1)·(z − β) + λ·((1+β)·z − β) = 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.stability.margins import first_order_load
from feeders.model import Complexes, Floats

_MOMENTA = np.unique((1 - np.geomspace(1, 0.02, 40)).round(2))
_SHORTER = np.geomspace(1, 0.3, 12)
"""Steps, as shares of the longest that is allowed."""
_LONGEST_LAG = 6  # rounds; momentum has stopped helping well before
_WORTH_IT = 1.05
_SAMPLED = 8


class Modes(NamedTuple):
    """Of one stage, at a step of 1 if that is to be chosen."""

    values: Complexes
    lag: int
    round_ticks: float
    share: float
    """Of the margin, that may be used."""

    def longest_step(self, momentum: float) -> float:
        return self.share / first_order_load(self.values, self.lag, 1.0, 0.0, momentum)

    def is_stable_again(self, momentum: float) -> bool:
        """Beyond the margin. Under much momentum a complex mode can grow only at a small gain."""
        return self.lag <= _LONGEST_LAG and bool(self.decay(np.ones(1), momentum)[0] > 0)

    def decay(self, steps: Floats, momentum: float) -> Floats:
        """A tick, of the slowest mode."""
        values = self.values[self.values.imag >= 0]
        by_size, by_angle = np.argsort(abs(values)), np.argsort(np.angle(values))
        extremes = [by_size[:_SAMPLED], by_size[-_SAMPLED:], by_angle[-_SAMPLED:]]
        gains, size = np.outer(steps, values[np.unique(extremes)]), self.lag + 2
        companion = np.tile(np.eye(size, k=-1, dtype=complex), (*gains.shape, 1, 1))
        companion[..., 0, :2] = 1 + momentum, -momentum
        companion[..., 0, -2] -= (1 + momentum) * gains
        companion[..., 0, -1] += momentum * gains
        radius = abs(np.linalg.eigvals(companion)).max(axis=(1, 2))
        return np.asarray(-np.log(np.maximum(radius, 1e-3)) / self.round_ticks)


def fastest(
    stages: Sequence[Modes], chooses_step: bool, momentum: float | None = None
) -> tuple[float, float]:
    """The step and the momentum. A step of 0: none is stable."""

    def best_with(momentum: float) -> tuple[float, float, float]:
        longest = min(each.longest_step(momentum) for each in stages)
        if not longest or (longest < 1 and not chooses_step):
            return 0.0, 0.0, momentum
        steps = longest * _SHORTER if chooses_step else np.ones(1)
        if is_slow:
            return 0.0, float(steps[0]), momentum
        decays = np.min([each.decay(steps, momentum) for each in stages], axis=0)
        return float(decays.max()), float(steps[decays.argmax()]), momentum

    is_slow = max(each.lag for each in stages) > _LONGEST_LAG
    plain = best_with(momentum or 0.0)
    if is_slow or momentum is not None:
        return plain[1:]
    best = max(map(best_with, _MOMENTA[1:].tolist()))
    return (best if best[0] > _WORTH_IT * plain[0] else plain)[1:]

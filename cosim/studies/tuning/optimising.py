"""The curves that give the least cost at rest, over linearised operating points.

The gradient is implicit, after Murzakhanov, Gupta, Chatzivasileiadis and Kekatos
(arXiv 2210.12805).
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from cosim.studies.tuning.layout import BAND, CENTRE, DEPTH, LEAST, MOST, WIDTH, Layout
from cosim.studies.tuning.linearised import Points
from feeders.model import Floats

_ITERATIONS, _MOST_PASSES, _AT_REST = 80, 3000, 1e-6
_PENALTY = 20.0
_POWER_PASSES = 30
_SOFTNESS = 0.01  # of the rating: |q| is rounded off within this


class Problem:
    def __init__(self, layout: Layout, points: Sequence[Points], var_weight: float) -> None:
        self._points, self._weight = points, var_weight
        self._curve_of = np.array(layout.curve_of)
        self._inject, self._absorb = np.array(layout.limits)[self._curve_of].T
        self._kva = np.max([each.kva.max(axis=0) for each in points], axis=0)
        self._count = sum(len(each.c) for each in points)
        self._rests = [each.q_kvar.copy() for each in points]
        self._adjoints = [np.zeros_like(each.q_kvar) for each in points]
        self._modes = [np.ones(len(self._kva)) for _ in points]

    def slopes(self, design: Floats) -> Floats:
        """Each inverter's steepest, in kvar per unit of voltage."""
        own = design[self._curve_of]
        return np.asarray(
            self._kva * np.maximum(self._inject, self._absorb) * own[:, DEPTH] / own[:, WIDTH]
        )

    def loop_gain(self, slopes: Floats) -> tuple[float, Floats]:
        """The largest ‖√S·X·√S‖ of any topology, and its gradient by the slopes."""
        roots, worst = np.sqrt(slopes + 1e-12), (0.0, np.zeros(len(slopes)))
        for k, each in enumerate(self._points):
            right = self._modes[k] + 1e-3
            for _ in range(_POWER_PASSES):
                left = roots * (each.gain @ (roots * right))
                left /= np.linalg.norm(left) or 1
                right = roots * (each.gain.T @ (roots * left))
                right /= (size := float(np.linalg.norm(right))) or 1
            self._modes[k] = right
            if size > worst[0]:
                worst = size, size * (left**2 + right**2) / (2 * roots**2)
        return worst

    def sums(self, slopes: Floats) -> list[tuple[Floats, Floats]]:
        """For each topology, the sums of the rows of |S·X| and of its columns."""
        return [(slopes * abs(x.gain).sum(axis=1), slopes @ abs(x.gain)) for x in self._points]

    def cost(self, design: Floats) -> tuple[float, Floats]:
        """And its gradient."""
        centre, band, width, depth = design[self._curve_of].T
        share = 1 / (1 + 1.2 * self.loop_gain(self.slopes(design))[0])
        total, gradient = 0.0, np.zeros((len(centre), 4))
        for points, q_kvar, adjoint in zip(self._points, self._rests, self._adjoints, strict=True):
            up, down = points.kva * self._inject, points.kva * self._absorb
            for _ in range(_MOST_PASSES):
                offset = points.sensed_pu + q_kvar @ points.gain.T - centre
                along = (abs(offset) - band) / width
                full = np.where(offset > 0, -down, up)
                wish = full * (depth * np.clip(along, 0, 1))
                gap = np.clip(wish, points.low_kvar, points.high_kvar) - q_kvar
                q_kvar += share * gap
                if (abs(gap) <= _AT_REST * points.kva).all():
                    break
            soft = np.sqrt(q_kvar**2 + (_SOFTNESS * points.kva) ** 2)
            price = self._weight / points.kva.sum(axis=1, keepdims=True)
            pull = q_kvar @ points.h + points.g
            total += float(
                (q_kvar * (pull + points.g)).sum() + points.c.sum() + (price * soft).sum()
            )
            pull = 2 * pull + price * q_kvar / soft

            is_free = (points.low_kvar < wish) & (wish < points.high_kvar)
            steep = is_free * ((along > 0) & (along < 1)) * full * depth / width
            slope = steep * np.sign(offset)
            for _ in range(_MOST_PASSES):
                gap = pull + (slope * adjoint) @ points.gain - adjoint
                adjoint += share * gap
                if abs(gap).max() <= 1e-4 * abs(pull).max():
                    break
            by_depth = is_free * full * np.clip(along, 0, 1)
            for column, part in (
                (CENTRE, -slope),
                (BAND, -steep),
                (WIDTH, -steep * along),
                (DEPTH, by_depth),
            ):
                gradient[:, column] += (adjoint * part).sum(axis=0)
        return total / self._count, self._by_curve(design, gradient / self._count)

    def _by_curve(self, design: Floats, gradient: Floats) -> Floats:
        summed = np.zeros_like(design)
        np.add.at(summed, self._curve_of, gradient)
        return summed

    def penalty(self, design: Floats, most_gain: float | None) -> tuple[float, Floats]:
        """For going beyond this loop gain; or, with None, beyond sums of 1."""
        slopes, own = self.slopes(design), design[self._curve_of]
        if most_gain is None:
            value, by_slope = 0.0, np.zeros(len(slopes))
            for (rows, columns), points in zip(self.sums(slopes), self._points, strict=True):
                rows, columns = np.maximum(rows - 1, 0), np.maximum(columns - 1, 0)
                value += float(rows @ rows + columns @ columns)
                by_slope += 2 * (rows * abs(points.gain).sum(axis=1) + abs(points.gain) @ columns)
        else:
            gain, by_slope = self.loop_gain(slopes)
            excess = max(gain / most_gain - 1, 0)
            value, by_slope = excess**2, 2 * excess / most_gain * by_slope
        gradient = np.zeros_like(own)
        gradient[:, WIDTH] = -by_slope * slopes / own[:, WIDTH]
        gradient[:, DEPTH] = (
            by_slope * self._kva * np.maximum(self._inject, self._absorb) / own[:, WIDTH]
        )
        return value, self._by_curve(design, gradient)

    def solve(self, start: Floats, most_gain: float | None) -> Floats:
        scale, ranges = self.cost(start)[0] or 1.0, MOST - LEAST

        def objective(shares: Floats) -> tuple[float, Floats]:
            design = LEAST + ranges * shares.reshape(start.shape)
            (cost, gradient), (penalty, push) = self.cost(design), self.penalty(design, most_gain)
            slope = (gradient / scale + _PENALTY * push) * ranges
            return cost / scale + _PENALTY * penalty, slope.ravel()

        first = ((start - LEAST) / ranges).ravel()
        found = minimize(
            objective,
            first,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, 1)] * len(first),
            options={"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS},
        )
        return np.asarray(LEAST + ranges * found.x.reshape(start.shape))


def flattened(design: Floats, share: float) -> Floats:
    """With its slopes times this share: wider first, and then less deep."""
    flat = design.copy()
    flat[:, WIDTH] = np.minimum(design[:, WIDTH] / share, MOST[WIDTH])
    flat[:, DEPTH] *= share * flat[:, WIDTH] / design[:, WIDTH]
    return flat

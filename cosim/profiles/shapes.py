"""A feeder's own shapes as series, read as OpenDSS reads them."""

from collections.abc import Mapping

import numpy as np

from cosim.profiles.sampling import LAST, LINE, NEAREST
from cosim.profiles.series import Series
from feeders.model import Floats
from feeders.settings import Shape


def shape_name(names: Mapping[str, str], kind: str | None) -> str:
    """A kind that is not named falls back on the daily shape; "" is for none."""
    return names.get(kind, names.get("daily", "")) if kind else ""


def reactive_values(shape: Shape, kvar_per_kw: float) -> Floats:
    """Where a shape of actual kW has no kvar, they follow from the power factor."""
    if not shape.actual:
        return shape.values if shape.q_values is None else shape.q_values
    implied = kvar_per_kw * shape.values
    return implied if shape.q_values is None else np.where(shape.q_values, shape.q_values, implied)


def as_series(shape: Shape, values: Floats, takes_nearest: bool) -> Series:
    """The first value ends the first interval, and the shape repeats."""
    times, interval_h = shape.times_s, 0.0
    between = LAST if shape.stepped else NEAREST if takes_nearest else LINE
    if times is None:
        assert shape.step_s is not None
        times = np.arange(1, len(values) + 1, dtype=np.float64) * shape.step_s
        interval_h = 0.0 if between == LINE else shape.step_s / 3600
    if times[0] > 0:
        times, values = np.append(0, times), np.append(values[-1], values)
    return Series(times, values, len(times) > 1, between, interval_h)


def falls_between_points(shape: Shape, start_s: float, period_s: float) -> bool:
    """Whether a straight line gives some solve another value than OpenDSS's nearest point."""
    if shape.step_s is None or shape.stepped or not np.ptp(shape.values):
        return False
    steps = np.array([start_s, period_s]) / shape.step_s
    return not np.allclose(steps, steps.round(), rtol=0, atol=1e-9)

"""What a run took from a profile's file, and whether that suits what the profile drives."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.profiles.keys import Profile
from cosim.profiles.sampling import LAST
from cosim.profiles.series import Column, Series
from cosim.profiles.time_series.readings import Source
from cosim.profiles.time_series.timestamps import DAY_S
from feeders.errors import some
from feeders.model import Floats

_MOST = {"sun": 3.0, "battery": 3.0, "load": 20.0}
"""A plausible peak, in nominal powers."""
_LEAST = 0.01
_MOST_AT_NIGHT = 0.05
"""Of the sun's energy, within two hours of 01:00."""
_MOST_NAMED = 3


class Use(NamedTuple):
    """A column, and all that follow it."""

    column: Column
    scale: float
    kw_per_value: float
    """From a value of the column to the power of them all."""
    nominal_kw: float


@dataclass(frozen=True)
class Understanding:
    """An entry of the summary's `profiles`; docs/reference/results.md describes it."""

    key: str
    file: str | None
    columns: list[str]
    column_count: int
    followers: int
    scale: float | str
    units: list[str]
    kinds: list[str]
    interval_s: float
    span_s: float
    peak: float
    nominal_kw: float | None
    peak_kw: float | None
    kwh_per_day: float | None
    peak_kvar: float | None


def understand(
    key: str,
    profile: Profile,
    table: Source,
    role: str,
    count: int,
    uses: Sequence[Use],
    kvar: Sequence[Use],
) -> Understanding:
    """Over the whole file, of which the run may see only a part."""
    columns, has_power = [use.column for use in uses], role in _MOST
    means = [_mean(column) for column in columns]
    mean_kw = sum(use.kw_per_value * mean for use, (mean, _) in zip(uses, means, strict=True))
    return Understanding(
        key=key,
        file=table.path.name if profile.file else None,
        columns=[column.name for column in columns[:_MOST_NAMED]],
        column_count=len(columns),
        followers=count,
        scale=profile.scale,
        units=sorted({column.unit for column in columns if column.unit}),
        kinds=sorted({column.kind for column in columns}),
        interval_s=float(np.median([column.interval_s for column in columns])),
        span_s=max(span_s for _, span_s in means),
        peak=max(map(_own_peak, uses)),
        nominal_kw=sum(use.nominal_kw for use in uses) if has_power else None,
        peak_kw=_joint_peak(uses) if has_power else None,
        kwh_per_day=24 * mean_kw if has_power else None,
        peak_kvar=_joint_peak(kvar) if kvar else None,
    )


def _own_peak(use: Use) -> float:
    return use.scale * float(abs(use.column.series.values).max())


def _weights(column: Column) -> Floats:
    """The seconds for which each point counts."""
    series, step_s = column.series, column.interval_s
    steps, is_held = np.diff(series.times_s), series.between == LAST
    beyond = step_s if (is_held or column.kind != "instant") and not series.repeats else 0.0
    is_open = steps.sum() and not series.repeats and (column.kind == "total" or not beyond)
    if is_open and abs(math.remainder(steps.sum() + beyond + step_s, DAY_S)) < 0.01 * step_s:
        beyond += step_s * (step_s < DAY_S)  # rows from 00:00 to 23:00 stand for a whole day
    if is_held:
        return np.append(steps, beyond)
    return (np.append(beyond, steps) + np.append(steps, beyond)) / 2


def _mean(column: Column) -> tuple[float, float]:
    """And the seconds that it is taken over."""
    weights, values = _weights(column), column.series.values
    span_s = float(weights.sum())
    return float(weights @ values / span_s if span_s else values[0]), span_s


def _joint_peak(uses: Sequence[Use]) -> float:
    """Columns with times of their own are added at the longest one's, and at each one's peak."""
    each = [use.column.series for use in uses]
    times = max((series.times_s for series in each), key=len)
    if all(np.array_equal(series.times_s, times) for series in each):
        values: Iterator[Floats] = (series.values for series in each)
    else:
        times = np.union1d(times, [series.times_s[abs(series.values).argmax()] for series in each])
        values = (_at(series, times) for series in each)
    total = np.zeros(len(times))
    for use, own in zip(uses, values, strict=True):
        total += use.kw_per_value * own
    return float(total[abs(total).argmax()])


def _at(series: Series, times: Floats) -> Floats:
    if series.between != LAST:
        return np.interp(times, series.times_s, series.values)
    return series.values[(np.searchsorted(series.times_s, times, "right") - 1).clip(0)]


def doubts(
    profile: Profile, table: Source, role: str, uses: Sequence[Use], kvar: Sequence[Use]
) -> Iterator[str]:
    """Each column is held against its own followers, so that one odd meter among many is named."""
    if role not in _MOST:
        return
    if not profile.in_kw and (peak := max(map(_own_peak, uses))) > _MOST[role]:
        yield (
            f"multiplies power by up to {peak:.4g}; "
            'if its values are not shares, set scale (to "peak", say) or in_kw'
        )
    ratios = {
        use.column.name: abs(use.kw_per_value / use.nominal_kw * use.column.series.values).max()
        for use in (*kvar, *uses)
        if profile.in_kw and use.nominal_kw
    }
    remedy = "the nominal power of what it drives; check `unit`, `cumulative` and `shared`"
    if high := [name for name, ratio in ratios.items() if ratio > _MOST[role]]:
        yield f"the peak of {some(high)} is up to {max(ratios.values()):,.4g} times {remedy}"
    if low := [x.column.name for x in uses if 0 < ratios.get(x.column.name, 0) < _LEAST]:
        yield f"the peak of {some(low)} is below {_LEAST:.0%} of {remedy}"
    is_sun = role == "sun" and not table.is_weather
    if lit := [use.column.name for use in uses if is_sun and _shines_at_night(use.column)]:
        yield (
            f"{some(lit)} has power between 23:00 and 03:00; if that is to be sunshine, "
            "check `time_zone`, `cumulative` and the sign of `scale`"
        )


def _shines_at_night(column: Column) -> bool:
    """A short file may begin at midnight for want of a better time, and so tells nothing."""
    series, weights = column.series, _weights(column)
    if column.clock_s is None or weights.sum() < 0.8 * DAY_S or not np.ptp(series.values):
        return False
    energy = weights * series.values
    is_night = (series.times_s + column.clock_s + 3600) % DAY_S < 4 * 3600
    return bool(energy[is_night].sum() > _MOST_AT_NIGHT * energy.sum())

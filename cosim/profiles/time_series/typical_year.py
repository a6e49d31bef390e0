"""A typical year takes each month from another year, and is read as one year."""

import calendar

import numpy as np
import pandas as pd

from cosim.profiles.time_series.timestamps import DAY_S, as_date, as_seconds
from feeders.model import Floats


def as_one_year(
    seconds: Floats, is_weather: bool = False, end_intervals: bool = False
) -> Floats | None:
    """The times of a typical year, moved into a single year. None for any other times.

    Weather is known to be in order, so its year may change anywhere, and may lack its leap day.
    """
    if len(seconds) < 2 or np.ptp(seconds) < 2 * DAY_S:
        return None
    # Midnight belongs to the day before it where stamps end their intervals.
    for lead_s in (1,) if end_intervals else (0, 1):
        dates = pd.to_datetime(seconds - lead_s, unit="s")
        years, months, days = (part.to_numpy() for part in (dates.year, dates.month, dates.day))
        changes = np.diff(years) != 0
        splits_month = (changes & (np.diff(months) == 0)).any()
        if (np.diff(months) < 0).any() or (splits_month and not is_weather):
            continue
        has_leap_day = bool(((months == 2) & (days == 29)).any())
        year = next(y for y in range(years[0], 0, -1) if calendar.isleap(y) == has_leap_day)
        parts = pd.DataFrame({"year": year, "month": months, "day": days})
        moved = as_seconds(pd.DatetimeIndex(pd.to_datetime(parts)))
        moved = moved + (seconds - lead_s) % DAY_S + lead_s
        if (np.diff(moved) < 0).any():
            continue
        if changes.any():
            # Years that only rise could be true ones, unless the months join without a gap.
            if (np.diff(years) < 0).any() or np.diff(moved)[changes].max() <= DAY_S:
                return np.asarray(moved)
        elif is_weather and year != years[0] and months[0] <= 2 < months[-1]:
            return np.asarray(moved)
    return None


def in_year_of(seconds: float, other_s: float) -> float:
    """The same date and time in the year of `other_s`. A ValueError if it has no such day."""
    date = as_date(seconds)
    return seconds + (date.replace(year=as_date(other_s).year) - date).total_seconds()

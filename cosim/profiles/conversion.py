"""What a column's unit means for a run, and whether `scale` has converted it already."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.profiles.keys import Profile
from cosim.profiles.time_series.readings import Readings, Source
from cosim.profiles.time_series.timestamps import DAY_S
from cosim.profiles.time_series.units import IRRADIANCE, KILO
from feeders.errors import InputError, counted
from feeders.model import Floats

_FULL_SUN = 1000.0  # W/m²
_OTHER_UNIT = re.compile(r"(?i:\b[km]?wh\b)|[,;\t:] ?M?W\s*([,;\t]|$)", re.MULTILINE)
_NOT_KW = re.compile(r"energ|usage|consum|verbrauch|volume|wh\b|kva", re.IGNORECASE)
_REGISTER = re.compile(r"cumul|register|lifetime|counter|odometer|running", re.IGNORECASE)
_DIP = 0.02  # of the largest rise
_OF_THE_DAY = re.compile(r"today|so far|to date", re.IGNORECASE)


class Conversion(NamedTuple):
    factor: float = 1.0
    """Gives kW, kWh or a share."""
    is_energy: bool = False
    unit: str | None = None
    """That the values were taken to have, once scaled; None for plain multipliers."""


def conversion(
    source: Source,
    readings: Readings,
    profile: Profile,
    role: str,
    step_s: float,
    note: Callable[[str], None],
) -> Conversion:
    unit = readings.unit if profile.unit is None else profile.unit
    scale = None if isinstance(profile.scale, str) else abs(profile.scale)
    if profile.cumulative and not (unit or "").endswith("h"):
        raise InputError(f'{source.path}: a running total is of energy; set unit, as to "kWh"')
    if source.is_weather and profile.unit is None:
        return _of_weather(source, readings, profile, note)
    if unit == IRRADIANCE and role == "sun" and scale == 1 and not profile.in_kw:
        note('W/m² are divided by 1,000, so that full sun is 1; unit = "none" stops that')
        return Conversion(1 / _FULL_SUN, unit=unit)
    is_bare = unit is None and profile.in_kw and scale == 1
    if is_bare and (_NOT_KW.search(readings.heading) or _OTHER_UNIT.search(readings.preamble)):
        note(
            f"{readings.heading} is taken as kW, but may be something else; "
            'set unit, as to "kWh" for the energy of each interval, or to "kW"'
        )
    if unit is None or unit not in KILO:
        return Conversion(unit="kW" if profile.in_kw else None)
    if not profile.in_kw:
        if scale == 1 and role != "source":
            note(
                f"its header says {unit}, but the values multiply the nominal power; add "
                'in_kw = true if they are the power itself, or unit = "none" if they are shares'
            )
        return Conversion()
    found = Conversion(KILO[unit], unit.endswith("h"), unit)
    if found.is_energy and not step_s:
        raise InputError(f"{source.path}: one row of {unit} has no interval; add more rows")
    whole = found.factor * (3600 / step_s if found.is_energy else 1)
    if profile.unit or profile.cumulative or scale in (1, None) or math.isclose(whole, 1):
        return found
    if scale and math.isclose(scale, whole, rel_tol=1e-3):
        note(f"scale turns its {unit} into kW, so they are not converted again")
    else:
        note(
            f"its header says {unit}, but scale = {profile.scale:g} alone is taken to give kW; add "
            f'unit = "{unit}" to have it turned into kW before it is scaled, or else unit = "none"'
        )
    return Conversion(unit="kW")


def _of_weather(
    source: Source, readings: Readings, profile: Profile, note: Callable[[str], None]
) -> Conversion:
    if readings.unit == IRRADIANCE and profile.in_kw:
        raise InputError(f"{source.path}: holds sunshine, and not kW; leave out in_kw")
    if readings.unit == IRRADIANCE:
        factor, said = 1 / _FULL_SUN, "1,000 W/m² count as the inverters' kw"
    elif readings.unit != "W":
        return Conversion()
    elif profile.in_kw:
        factor, said = KILO["W"], "its output is taken in kW"
    elif rating_kw := source.rating_kw:
        factor = KILO["W"] / rating_kw
        said = f"its plant's {rating_kw:g} kW (DC) count as the inverters' kw; in_kw keeps its size"
    else:
        raise InputError(f"{source.path}: does not give its plant's size; set in_kw = true")
    if not isinstance(profile.scale, str) and abs(profile.scale) < 0.01:
        if not math.isclose(abs(profile.scale), factor, rel_tol=1e-3):
            raise InputError(
                f"{source.path}: {said}, and scale = {profile.scale:g} may be meant to convert it "
                'again; leave out scale, or add unit = "none" to scale the values as they stand'
            )
        factor = 1.0
    note(said)
    return Conversion(factor, unit=readings.unit)


def refuse_running_total(
    source: Source, readings: Readings, times: Floats, values: Floats, note: Callable[[str], None]
) -> None:
    """A register rises, and may start again each day. It must not pass for intervals' energy."""
    values = _direction(values) * values
    rises = np.diff(values)
    if not len(rises) or not rises.any():
        return
    ups, days = (rises > 0).sum(), np.ptp(times) / DAY_S
    dips = (rises < 0) & (rises > -_DIP * rises.max())  # as when a meter corrects itself
    falls = (rises < 0).sum() - dips.sum() * (10 * dips.sum() <= ups)
    is_rising = not falls and (ups >= 12 or (len(rises) > 1 and values[0] > 10 * rises.max()))
    only_resets = falls <= _resets(values).sum() <= days + 1
    is_daily = (days > 0.8 and ups >= 4 * max(falls, 1)) or _OF_THE_DAY.search(readings.heading)
    if is_rising or (is_daily and only_resets) or _REGISTER.search(readings.heading):
        raise InputError(
            f"{source.path}: {readings.name} looks like a running total; set cumulative = true "
            "if it is, or cumulative = false if each value is the energy of one interval"
        )
    if only_resets and ups > falls > 0 and days > 0.8:
        note(f"{readings.name} only rises within each day; if it is a total, set cumulative = true")


def _direction(totals: Floats) -> int:
    """A register may count downwards, as for generation or for leading kvar."""
    return -1 if np.nanmax(totals) <= 0 else 1


def _resets(totals: Floats) -> np.ndarray:
    """Which steps fall to what one or two of them could have counted from 0."""
    rises = np.diff(totals)
    is_low = totals[1:] <= np.minimum(2 * rises.max(initial=0), totals[:-1] / 2)
    return np.asarray((rises < 0) & is_low & (totals[1:] >= 0))


def _strays(totals: Floats) -> np.ndarray:
    """Readings that seem resets, but after which the total leaps back to where it was."""
    rises, found = np.diff(totals), np.zeros(len(totals), dtype=bool)
    found[1:-1] = (
        (totals[1:-1] <= totals[:-2] / 2) & (totals[:-2] > 0) & (totals[2:] >= totals[:-2])
    )
    found[1:-1] &= rises[1:] > 2 * rises[~found[:-1]].max(initial=0)
    return found


def rates(times: Floats, totals: Floats, note: Callable[[str], None]) -> Floats:
    """Energy per hour from each time to the next. NaN where a total falls, and is not reset."""
    sign, known = _direction(totals), np.flatnonzero(~np.isnan(totals))
    if (is_stray := _strays(sign * totals[known])).any():
        note(f"its total drops and comes back at {counted(int(is_stray.sum()), 'row')}, left out")
    known = known[~is_stray]
    totals, hours = sign * totals[known], np.diff(times[known]) / 3600
    # Where rows are missing beside a reset, nothing tells what was counted before it.
    is_whole = (np.diff(known) == 1) & (hours < 1.5 * np.median(hours) if len(hours) else True)
    found, is_reset = np.diff(totals) / hours, _resets(totals) & is_whole
    found[found < 0] = np.nan
    if is_reset.any() and not np.isnan(found).all():
        # A reading of 0 does not tell what was counted just before the reset.
        around = np.pad(found, 1, constant_values=np.nan)
        lesser = np.nan_to_num(np.fmin(around[:-2], around[2:]))
        found[is_reset] = np.where(totals[1:] > 0, totals[1:] / hours, lesser)[is_reset]
        note(
            f"its total has {counted(int(is_reset.sum()), 'reset')}; an interval "
            "that ends at a reading of 0 gets the lesser power of the two beside it"
        )
    spread = np.full(len(times) - 1, np.nan)
    spread[known[0] : known[-1]] = np.repeat(found, np.diff(known))
    return sign * spread

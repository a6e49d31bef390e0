"""Give each inverter, each load and the source the series that a scenario asks for."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from cosim.profiles import shapes, synthetic
from cosim.profiles.keys import Profile, seconds_of_day
from cosim.profiles.matching import Follower, match_columns, shares
from cosim.profiles.sampling import CHANNEL, Bank
from cosim.profiles.series import Column, Series, Timeline
from cosim.profiles.sources import Sources
from cosim.profiles.time_series.readings import Source
from cosim.profiles.understanding import Understanding, Use, doubts, understand
from feeders.errors import InputError, some
from feeders.model import Feeder, Floats

CONSTANT = -1
"""The channel of whatever has no profile."""


class RunTimes(Protocol):
    """What profiles need of a scenario's `run`."""

    start_time: float | None
    duration: float
    seed: int


class Channels(NamedTuple):
    """One for each follower."""

    power: list[int]
    """Of shares of its nominal kW. With `in_kw`, of kW where it has no nominal."""
    kvar: dict[int, int]
    """By the place of each follower that has a series of kvar."""


class Drive:
    """Gathers the channels of a run. Each file is read once, and each column stored once."""

    def __init__(self, feeder: Feeder, run: RunTimes, period_s: float) -> None:
        self._feeder, self._run, self._period_s = feeder, run, period_s
        self.notes: list[str] = []
        self.understood: list[Understanding] = []
        self.is_synthetic = False
        self._sources = Sources()
        self._series: dict[tuple[object, ...], Series] = {}
        self._columns: dict[tuple[object, ...], Column] = {}
        self._channels: dict[tuple[tuple[object, ...], float, float], int] = {}

    def bank(self) -> Bank:
        """With cursors and levels of its own, for one run."""
        times, values, channels = self._arrays
        return Bank(times, values, channels.copy(), np.ones(len(channels) + 1))

    def later(self, by_s: float) -> "Drive":
        """With every channel this much further on."""
        (times, values, channels), other = self._arrays, copy(self)
        other._arrays = times, values, (channels := channels.copy())
        channels["shift_s"] += by_s
        return other

    def assign(
        self, profile: Profile, role: str, followers: Sequence[Follower], key: str = ""
    ) -> Channels:
        """Of a table or a synthetic day. The role is sun, battery, limit, load or source."""
        if profile.synthetic:
            return Channels(self._synthetic(profile, role, followers), {})
        table = self._sources.open(profile, (name for f in followers for name in f.names))
        if table.is_weather and role != "sun" and profile.column is None:
            raise InputError(f"{table.path}: is weather; use it for inverters, or set `column`")
        if profile.kvar_column and role != "load":
            raise InputError("only loads follow a series of kvar; leave out kvar_column")

        def note(text: str) -> None:
            self.note(f"{table.path}: {text}")

        takes_kvar = role == "load" and profile.in_kw
        columns, partners = match_columns(profile, table, followers, takes_kvar, note)
        found, kvar_table = self._read(profile, role, table, columns), table
        if profile.kvar_column and profile.value_column:  # the same meters, with other values
            kvar_table = self._sources.open(
                profile.model_copy(update={"value_column": profile.kvar_column})
            )
            partners = {k: k for k in found}
        reactive = self._read(profile, "kvar", kvar_table, list(partners.values()))
        for k, q in partners.items():
            _check_alike(profile, table, self._columns[found[k][0]], self._columns[reactive[q][0]])
        if idle := [f.system or f.names[0] for f in followers if not f.kw]:
            if profile.in_kw and role != "load":
                raise InputError(
                    f"in_kw needs a nominal kw above 0, which {some(idle)} lack; give one"
                )
            if not profile.in_kw and (
                role != "load" or profile.match or len(idle) == len(followers)
            ):
                remedy = "give some" + ", or set in_kw" * (
                    role == "load" or bool(followers[0].system)
                )
                note(f"there is no kW for it to multiply at {some(idle)}; {remedy}")

        channels = Channels([], {})
        weights, nominal = dict.fromkeys(found, 0.0), dict.fromkeys(found, 0.0)
        parts = list(zip(followers, columns, shares(profile, followers, columns), strict=True))
        if profile.shared is None and (split := [table.name(k) for _, k, x in parts if x < 1]):
            note(f"the power of {some(split)} is shared among all that match it; see `shared`")
        for i, (follower, k, share) in enumerate(parts):
            series, scale = found[k]
            base = (follower.kw or 1) if profile.in_kw else 1
            channels.power.append(self._channel(series, 0.0, scale * share / base))
            if k in partners:
                channels.kvar[i] = self._channel(reactive[partners[k]][0], 0.0, scale * share)
            weights[k] += scale * (share if profile.in_kw else follower.kw)
            nominal[k] += follower.kw
        uses = {
            k: Use(self._columns[own], scale, weights[k], nominal[k])
            for k, (own, scale) in found.items()
        }
        kvar = [uses[k]._replace(column=self._columns[reactive[q][0]]) for k, q in partners.items()]
        if followers:
            active = list(uses.values())
            self.understood.append(
                understand(key, profile, table, role, len(followers), active, kvar)
            )
            for doubt in doubts(profile, table, role, active, kvar):
                note(doubt)
        return channels

    def _read(
        self, profile: Profile, role: str, table: Source, columns: list[int]
    ) -> dict[int, tuple[tuple[object, ...], float]]:
        if not columns:
            return {}
        timeline = Timeline(table, profile, self._run.start_time, self._run.duration, self.notes)
        return {k: self._column(profile, role, table, timeline, k) for k in dict.fromkeys(columns)}

    def _column(
        self, profile: Profile, role: str, table: Source, timeline: Timeline, column: int
    ) -> tuple[tuple[object, ...], float]:
        """The key of the column's series, and its scale."""
        flipped = not isinstance(profile.scale, str) and profile.scale < 0
        timing = (profile.start, profile.duplicates, profile.after_end, profile.max_gap)
        meaning = (profile.in_kw, profile.unit, profile.stamps, profile.cumulative)
        # Whether a unit is converted depends on the scale.
        is_converted = table.has_unit(column) or profile.unit or role == "kvar"
        scaling = (flipped, profile.scale if is_converted else None)
        roles = (role == "sun", role == "kvar")
        key = (id(table), column, roles, scaling, timing, meaning, profile.interpolation)
        if key not in self._series:
            read = timeline.column(column, role)
            values = -read.series.values if flipped else read.series.values
            if role == "sun" and (values < 0).any():
                self.note(f"{table.path}: negative values, as at night, count as 0")
                values = np.maximum(values, 0)
            self._series[key] = read.series._replace(values=values)
            self._columns[key] = read._replace(series=self._series[key])
        values = self._series[key].values
        peak = float(abs(values).max())
        scale = 1 / (peak or 1) if isinstance(profile.scale, str) else abs(profile.scale)
        if role == "limit" and values.min() < 0:
            raise InputError(f"{table.path}: has an export limit below 0; give the kW as positive")
        if role == "source" and not 0.1 <= scale * values.min() <= scale * peak <= 2:
            raise InputError(
                f"{table.path}: multiplies the source's voltage, so must be near 1; set scale"
            )
        return key, scale

    def shape(
        self,
        profile: Profile,
        name: str,
        scale: float,
        lead_s: float = 0.0,
        kvar_per_kw: float | None = None,
    ) -> int:
        """The channel of one of the feeder's shapes; with `kvar_per_kw`, of its reactive values."""
        if not name:
            return CONSTANT
        shape, takes_nearest = self._feeder.shapes[name], profile.interpolation == "opendss"
        if not shape.actual:
            kvar_per_kw = None if kvar_per_kw is None or shape.q_values is None else 0.0
        start_s = self.clock_s(profile) + lead_s
        if (key := ("shape", name, kvar_per_kw, takes_nearest)) not in self._series:
            values = shape.values
            if kvar_per_kw is not None:
                values = shapes.reactive_values(shape, kvar_per_kw)
            self._series[key] = shapes.as_series(shape, values, takes_nearest)
            if not profile.interpolation and shapes.falls_between_points(
                shape, start_s, self._period_s
            ):
                self.note(
                    "between its points a shape is a straight line here, and the nearest point in "
                    'OpenDSS; choose with interpolation = "linear" or "opendss" in the profile'
                )
        return self._channel(key, start_s, scale)

    def blank(self) -> int:
        """A channel of 0 that the engine overwrites with a value of its own."""
        self._series.setdefault(("blank",), Series(np.zeros(1), np.zeros(1)))
        return self._channel(("blank",), len(self._channels), 1.0)

    def _synthetic(self, profile: Profile, role: str, followers: Sequence[Follower]) -> list[int]:
        if role != "sun":
            raise InputError("a synthetic day is one of sunshine; use it for inverters only")
        self.is_synthetic = True
        cover = profile.cloud_cover if profile.synthetic == "cloudy" else 0.0
        if (key := ("synthetic", cover)) not in self._series:
            values = synthetic.solar_day(self._run.seed, cover)
            self._series[key] = Series(
                np.arange(len(values), dtype=np.float64) * synthetic.STEP_S, values, True
            )
        start_s = self.clock_s(profile)
        if synthetic.is_dark(start_s, self._run.duration):
            self.note(
                "the synthetic sun is up from 06:00 to 18:00, and the whole run is in the dark; "
                'set run.start_time = "10:00"'
            )
        lags = [
            round(self._arrivals[f.bus] * profile.crossing_time) if cover else 0 for f in followers
        ]
        return [self._channel(key, start_s - lag, plain_scale(profile)) for lag in lags]

    def clock_s(self, profile: Profile) -> float:
        try:
            return seconds_of_day(
                self._run.start_time or 0 if profile.start is None else profile.start
            )
        except ValueError as error:
            raise InputError(f"start {error}") from None

    @cached_property
    def _arrivals(self) -> dict[str, float]:
        return synthetic.arrival_shares(self._feeder)

    def _channel(self, key: tuple[object, ...], shift_s: float, scale: float) -> int:
        return self._channels.setdefault((key, shift_s, scale), len(self._channels))

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats, np.ndarray]:
        starts = np.cumsum([0, *(len(series.values) for series in self._series.values())])
        at = dict(zip(self._series, starts, strict=False))
        channels = [
            (at[key], len(self._series[key].values), 0, *self._series[key][2:], shift_s, scale)
            for key, shift_s, scale in self._channels
        ]
        times = np.concatenate([np.zeros(0), *(series.times_s for series in self._series.values())])
        values = np.concatenate([np.zeros(0), *(series.values for series in self._series.values())])
        return times, values, np.array(channels, CHANNEL)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def _check_alike(profile: Profile, table: Source, active: Column, reactive: Column) -> None:
    """One `scale` serves both, and a column without a unit is taken as kW or kvar."""
    units = active.written_unit or "kW", reactive.written_unit or "kW"
    if (
        not profile.unit
        and units[0] != units[1]
        and (profile.scale != 1 or not reactive.written_unit)
    ):
        raise InputError(
            f"{table.path}: {reactive.name} may not be in the unit that matches {active.name}; "
            "give each its unit in the header and leave out scale, or set `unit`"
        )


def plain_scale(profile: Profile) -> float:
    if isinstance(profile.scale, str) or profile.scale < 0:
        raise InputError("scale must be a positive number for a shape or a synthetic day")
    return profile.scale

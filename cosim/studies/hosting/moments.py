"""The moments of a scenario's profiles at which a plant is tried."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.equipment.panels import PanelState
from agents.ticks import TICKS_PER_SECOND, to_ticks
from cosim.profiles.totals import weighted_levels
from cosim.scenario.setup.resolved import Setup
from cosim.studies.hosting.template import plants
from feeders.errors import InputError
from feeders.model import Floats, Integers

_MOST_TIMES, _MOST_LEVELS = 500_000, 2e8
_SPELLS, _ENERGY_SHARES = 48, 48
_DIRECTIONS, _WIDEST_RATIO = 1500, 30.0
_GRAIN = 200  # moments that are alike to one part in this many count as one
_PART_SUNS = (0.75, 0.5, 0.3)


class Moments(NamedTuple):
    """In ticks."""

    screened: list[int]
    """The extremes of the run, and of each part of it. The first has the most sun."""
    swinging: list[int]
    """With more and less sun, since a curve is steep at some outputs and flat at others."""
    yielding: list[int]
    """Each stands for an equal share of the plant's energy."""
    dark: Sequence[int] = ()
    """The extremes while the plant gives nothing, which only tell of the feeder as it is."""


def sampled(setup: Setup, period_s: float) -> tuple[Integers, Floats]:
    """Ticks all through the run, and for each a row of `_sums`."""
    bank, period = setup.profiles.drive.bank(), to_ticks(period_s)
    solves = to_ticks(setup.scenario.run.duration) // period + 1
    stride = -(-solves // int(min(_MOST_TIMES, _MOST_LEVELS / len(bank.levels))))
    ticks = period * np.arange(0, solves, stride)
    levels = weighted_levels(bank, _sums(setup), ticks / TICKS_PER_SECOND)
    if not (levels[:, 0] > 0).any():
        name = setup.units[plants(setup)[0][0]].name
        raise InputError(
            f"the candidate has no sun in this run, at {name}; change run.start_time or duration"
        )
    return ticks, levels


def choose_moments(setup: Setup, period_s: float) -> Moments:
    if setup.profiles.is_constant:
        return Moments([0], [0], [0])
    ticks, levels = sampled(setup, period_s)
    is_sunny = levels[:, 0] > 0  # only while the plant produces can it make anything worse
    night, unlit = ticks[~is_sunny], levels[~is_sunny, 1:]
    dark = np.unique(night[[unlit.argmin(axis=0), unlit.argmax(axis=0)]]) if len(night) else night
    ticks, levels = ticks[is_sunny], levels[is_sunny]
    sun, spread = levels[:, 0], np.column_stack([_spread(each) for each in levels.T])
    bright, light = sun / sun.max(), _spread(levels[:, 1] - levels[:, 2])
    scores = np.array([bright + 1e-6 * light, bright + light, bright - light])
    first = int(scores[0].argmax())
    chosen = _corners(spread)
    for spell in np.array_split(np.arange(len(ticks)), min(_SPELLS, len(ticks))):
        chosen += spell[scores[:2, spell].argmax(axis=1)].tolist()
    swinging = [first, *scores[1:].argmax(axis=1).tolist()]
    swinging += [int(abs(bright - share).argmin()) for share in _PART_SUNS]
    # In order of time within each band of sun, so that the load is sampled evenly too.
    shares = (np.arange(_ENERGY_SHARES) + 0.5) / _ENERGY_SHARES
    order = np.argsort(np.round(8 * bright), kind="stable")
    yielding = order[np.searchsorted(sun[order].cumsum(), shares * sun.sum())]

    def distinct(moments: list[int]) -> list[int]:
        found: dict[bytes, int] = {}
        for k in moments:
            found.setdefault(np.round(_GRAIN * spread[k]).tobytes(), int(ticks[k]))
        return list(found.values())

    return Moments(
        distinct([first, *chosen]), distinct(swinging), ticks[yielding].tolist(), dark.tolist()
    )


def _corners(spread: Floats) -> list[int]:
    """Of the hull of these rows, where any limit that is linear in them has its worst moment.

    How much each column matters is not known yet, so weights of all sizes and signs are tried.
    """
    rng, shape = np.random.default_rng(0), (_DIRECTIONS, spread.shape[1])
    weights = _WIDEST_RATIO ** rng.uniform(-1, 1, shape) * rng.choice([-1, 0, 1], shape)
    weights[:, 0] = 1
    weights[:, np.ptp(spread, axis=0) == 0] = 0
    return [int((spread @ each).argmax()) for each in np.unique(weights, axis=0)]


def _spread(values: Floats) -> Floats:
    return np.asarray((values - values.min()) / (np.ptp(values) or 1))


def _sums(setup: Setup) -> list[tuple[np.ndarray, Floats | float]]:
    """The plants' sun, the other generation, the load, and the source's voltage."""
    profiles, own = setup.profiles, [i for plant in plants(setup) for i in plant]
    others = sorted({*range(len(setup.units))} - {*own})
    panels = [each for each in profiles.resources if isinstance(each.state, PanelState)]
    channels = [*profiles.sun[others], *(each.level for each in panels if each.converter)]
    kw = [setup.units[i].kw for i in others]
    kw += [getattr(each.state, "kw_per_sun", 0.0) for each in panels if each.converter]
    return [
        (profiles.sun[own], np.array([setup.units[i].kw for i in own])),
        (np.array(channels, dtype=np.int64), np.array(kw)),
        (profiles.load_p, profiles.load_kva.real * setup.initial.feeder.load_scales),
        *((np.array([channel]), 1.0) for channel in (profiles.source, *profiles.sources)),
        *[(profiles.export, 1.0)] * bool((profiles.export >= 0).any()),
    ]

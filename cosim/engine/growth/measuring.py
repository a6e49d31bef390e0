"""Follow the difference between two copies of a run, of which one is nudged.

Both make the same random draws. docs/explanation/method.md describes the measurement.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from agents.ticks import to_seconds, to_ticks
from cosim.engine.base import Engine
from cosim.engine.growth.copies import MOST_LOOPS, PULSE, Copies
from cosim.engine.growth.envelopes import Envelope
from cosim.errors import CosimWarning, RuleError, in_words
from cosim.profiles.totals import weighted_levels
from cosim.recording.verdict.settling import INVERTERS
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.resolved import Setup
from cosim.stability.steps import Steps
from feeders.errors import PowerFlowError
from feeders.model import Floats

_CEILING_PU = 2e-3  # beyond which limits may cut in
_LEAST_ANSWER = 1e-13  # of the rating
_CALMING_SHARES = (0.4, 0.04)
_FIRST_LOOK, _ENOUGH_LOOPS = 48, 768
_MOMENTS, _MOST_NAMED, _PATIENCE = 288, 5, 16
_CYCLE = 20  # nudges
_NO_ANSWER = (
    "at rest no inverter answers a small change: each is at a limit or in a dead band, or acts "
    "only rarely"
)


class Growth(NamedTuple):
    grows: bool | None
    """None: it cannot tell."""
    reason: str
    rate_per_s: float | None = None
    period_s: float | None = None
    inverters: tuple[str, ...] = ()
    """Those that take most part."""
    silent: int = 0
    """How many give no answer, as at a limit or in a dead band."""
    is_sound: bool = True
    """False if the measurement itself has failed."""

    @property
    def leans_to_growth(self) -> bool:
        return (self.rate_per_s or 0) > 0 if self.grows is None else self.grows


def telling_moments(setup: Setup, first: int) -> list[int]:
    """Of the stage that begins at this tick: then, and under its strongest sun."""
    if setup.profiles.is_constant:
        return [first]
    ends = [*(tick for tick in setup.stages if tick > first), to_ticks(setup.scenario.run.duration)]
    times_s = np.linspace(to_seconds(first), to_seconds(min(ends)), _MOMENTS)
    bank = setup.profiles.drive.bank()
    totals = weighted_levels(bank, [(setup.profiles.sun, 1.0)], times_s)[:, 0]
    sunniest = to_ticks(round(float(times_s[totals.argmax()]))) if np.ptp(totals) else first
    return list(dict.fromkeys([first, sunniest]))


def worst_growth(setup: Setup, steps: Steps, starts: list[int]) -> Growth:
    """Over the stages that begin at these ticks."""
    found = []
    for start in starts:
        for tick in telling_moments(setup, start):
            found.append(growth := measure_growth(setup, steps, setup.stages[start], tick))
            if growth.grows or not growth.is_sound:
                return growth
    return max(found, key=lambda x: -math.inf if x.rate_per_s is None else x.rate_per_s)


def measure_growth(setup: Setup, steps: Steps, stage: Stage, tick: int) -> Growth:
    """With the profiles held at this tick."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CosimWarning)
        try:
            growth = _measure(Copies(setup, steps, stage, tick, 1))
            if growth.reason == _NO_ANSWER and not all(x.declaration.is_known for x in stage.units):
                return _measure(Copies(setup, steps, stage, tick, _PATIENCE))
            return growth
        except PowerFlowError as error:
            return Growth(None, f"no rest was found, since {error}", is_sound=False)
        except Exception as error:
            if not (isinstance(error, RuleError) or hasattr(error, "__notes__")):
                raise
            return Growth(None, in_words(error), is_sound=False)


def swings_from_cold(setup: Setup, steps: Steps, start: int) -> bool:
    """For a stage whose rest is stable. A large disturbance wakes those that rest at a limit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CosimWarning)
        copies = Copies(setup, steps, setup.stages[start], start, 1)
        try:
            return copies.from_cold(_ENOUGH_LOOPS).oscillation_cause == INVERTERS
        except PowerFlowError:  # it has a rest, so only a swing can have done this
            return True


def _measure(copies: Copies) -> Growth:
    base = copies.begun()
    if copies.stays_at_rest(base):  # so a copy that is left alone need not be run
        return _Watch(copies).follow(None, base)
    for share in _CALMING_SHARES:
        try:
            copies.calm(base, share)
            break
        except PowerFlowError:
            base = copies.begun()
    else:
        return Growth(True, "it finds no rest, and swings until the power flow has no solution")
    growth = (watch := _Watch(copies)).follow(base, copies.twin_of(base, share))
    if not growth.is_sound or growth.grows or watch.is_calm:
        return growth
    seen = base.recorder.verdict(False)[0]
    # A small swing of a loop that damps a nudge is an agent's own noise.
    is_passing = watch.has_shrunk or (seen.oscillation_amplitude_pu or 0) < _CEILING_PU
    if seen.oscillation_cause != INVERTERS or (growth.grows is False and is_passing):
        return growth
    reason = f"it finds no rest, and swings by ±{seen.oscillation_amplitude_pu:.2g} pu"
    return Growth(True, reason, None, seen.oscillation_period_s, seen.oscillation_culprits)


class _Watch:
    def __init__(self, copies: Copies) -> None:
        self._copies, self.is_calm, self.has_shrunk = copies, copies.is_calm, True
        """The last two are of the copy that is left alone."""

    def follow(self, base: Engine | None, twin: Engine) -> Growth:
        copies = self._copies
        still = copies.go_on(twin, 1)
        if base and not np.array_equal(copies.go_on(base, 1), still):
            reason = "two copies part without a nudge; keep all state in the rule's own memory"
            return Growth(None, reason, is_sound=False)
        copies.nudge(twin)
        rows, gaps, loops, look, growth = list[Floats](), list[Floats](), 0, _FIRST_LOOK, None
        while not growth:
            loops += (count := max(loops // 8, 1))
            try:
                nudged = copies.go_on(twin, count)
                rows.append(copies.go_on(base, count) if base else still[[-1] * len(nudged)])
            except PowerFlowError:
                return Growth(True, "a small disturbance grows until there is no solution")
            gaps.append(nudged - rows[-1])
            is_wild = self.is_calm and np.ptp(rows[-1][:, 0], axis=0).max() > 2 * _CEILING_PU
            if loops >= look or is_wild or abs(gaps[-1][:, 0]).max() > _CEILING_PU:
                growth = self._judged(np.concatenate(rows), np.concatenate(gaps), loops)
                look = round(1.4 * loops)
        return growth

    def _judged(self, rows: Floats, gaps: Floats, loops: int) -> Growth | None:
        """None: it is too soon to say."""
        copies, stage = self._copies, self._copies.setup.initial
        motion = abs(np.diff(rows[:, 0], axis=0, prepend=rows[:1, 0])).max(axis=1)
        _, early, _, late = (part.max(initial=0) for part in np.array_split(motion, 4))
        is_beyond = abs(gaps[:, 0]).max(axis=1) > _CEILING_PU
        # What was left of the first copy's own way to rest can reach a limit first.
        is_beyond |= self.is_calm & (motion > 2 * _CEILING_PU)
        self.has_shrunk, self.is_calm = late < 0.7 * early, self.is_calm and not is_beyond.any()
        answers = (abs(gaps[:, 1:]) > _LEAST_ANSWER * copies.kva).any(axis=(0, 1))
        responsive = copies.setup.sensitivity(stage.feeder.switching).responsive
        silent = int((stage.acts & responsive & ~answers).sum())
        if not answers.any():
            return Growth(None, _NO_ANSWER, silent=silent)
        kept = gaps[: int(is_beyond.argmax()) + 1 if is_beyond.any() else None]
        envelope = Envelope(kept, PULSE * copies.samples, copies.rounding_pu)
        grows: bool | None = envelope.rate > 0 or bool(abs(kept[-1, 0]).max() > _CEILING_PU)
        if not (envelope.is_clear or (is_beyond.any() and grows)):
            if loops < (MOST_LOOPS if envelope.may_be_slow else _ENOUGH_LOOPS):
                return None
            grows = grows if abs(envelope.rate) > 2 * envelope.error else None
            if (
                abs(np.diff(gaps[-len(gaps) // 8 :, 0], axis=0)).mean(axis=0).max()
                > _CYCLE * copies.nudge_pu
            ):
                grows, envelope.rate = True, math.inf  # into a small cycle, as under a ramp limit
        stride_s, shares = to_seconds(copies.stride), envelope.shares
        ranked = np.argsort(-shares.round(6), kind="stable")[:_MOST_NAMED]
        rate = envelope.rate / stride_s if math.isfinite(envelope.rate) else None
        period_s = envelope.period and float(f"{envelope.period * stride_s:.3g}")
        names = tuple(stage.units[i].name for i in ranked if shares[i] >= 0.2)
        return Growth(grows, _in_words(grows, rate), rate, period_s, names, silent)


def _in_words(grows: bool | None, rate_per_s: float | None) -> str:
    if grows is None:
        return "a small disturbance neither grows nor dies clearly, so it is near the edge"
    if not rate_per_s or (rate_per_s > 0) != grows:
        return f"a small disturbance {'grows into a swing' if grows else 'soon stops moving'}"
    verb = "doubles" if grows else "halves"
    return f"a small disturbance {verb} in {math.log(2) / abs(rate_per_s):.3g} s"

"""Swings under moving profiles, which may be hunting or only an answer to the clouds.

A copy of the run with its profiles held still tells which. That costs time, so each kind of swing
is tried less and less often, unless it has grown; and one conviction stands for the later cases.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from cosim.recording.verdict.oscillations import Cycle
from cosim.recording.verdict.settling import INVERTERS, TOO_SOON, Judgement

SWING, REVERSALS, BETWEEN_EVENTS = range(3)
"""The kinds of suspect."""
_GROWTH = 1.5
_MOST_REMEMBERED = 1000


class Suspect(NamedTuple):
    first_tick: int
    last_tick: int
    size: float
    """Only for comparing it with others of its kind; 0 for a device's reversals."""
    cycle_ticks: float
    """How long one cycle may take."""
    seen: Judgement | None = None
    """If it has one clear period, and so would pass for an oscillation without a trial."""


@dataclass
class _Docket:
    """The suspects of one kind."""

    waiting: list[Suspect] = field(default_factory=list)
    conviction: Judgement | None = None
    cleared: float = 0.0
    _convicted: float = 0.0
    _count: int = 0
    _next_trial: float = 0.0

    def precedent(self, suspect: Suspect) -> Judgement | None:
        if self.conviction and 2 * suspect.size >= self._convicted:
            return suspect.seen or self.conviction
        return None

    def is_like_the_cleared(self, suspect: Suspect) -> bool:
        return suspect.size <= _GROWTH * self.cleared

    def summon(self, suspect: Suspect) -> bool:
        """Returns whether it is to be tried."""
        self._count += 1
        if self._count < self._next_trial and self.is_like_the_cleared(suspect):
            return False
        self._next_trial = _GROWTH * self._count
        self.waiting.append(suspect)
        return True

    def conclude(self, suspect: Suspect, held: Judgement) -> None:
        if held.verdict == "oscillating":
            self.conviction, self._convicted = held, suspect.size
        else:
            self.cleared = max(self.cleared, suspect.size)


@dataclass
class Inquiry:
    swings: list[Cycle] = field(default_factory=list)
    """The oscillations that have been found in the voltages, or in a copy of the run."""
    ringing: Cycle | None = None
    """The largest swing with a clear period that a trial has shown to die away."""
    can_try: bool = False
    stretch_start: int = 0
    _dockets: list[_Docket] = field(default_factory=lambda: [_Docket() for _ in range(3)])

    def adjourn(self) -> None:
        """An event has changed what a copy would start from, so those who wait get no trial."""
        self.can_try = False
        for kind, docket in enumerate(self._dockets):
            while docket.waiting:
                self.accuse(kind, docket.waiting.pop(0))

    def reopen(self, tick: int, can_try: bool, has_new_controls: bool) -> None:
        self.stretch_start, self.can_try = tick, can_try
        for kind in (SWING, REVERSALS, *[BETWEEN_EVENTS] * has_new_controls):
            self._dockets[kind] = _Docket()

    def accuse(self, kind: int, suspect: Suspect) -> None:
        docket = self._dockets[kind]
        if precedent := docket.precedent(suspect):
            self._convict(suspect, precedent)
        elif not (self.can_try and docket.summon(suspect)):
            if suspect.seen and not docket.is_like_the_cleared(suspect):
                self._convict(suspect, suspect.seen)
            else:
                self._acquit(suspect)

    def try_all(self, trial: Callable[[Suspect], Judgement]) -> None:
        for docket in self._dockets:
            while docket.waiting:
                suspect = docket.waiting.pop(0)
                held = trial(suspect)
                if suspect.seen and (held == TOO_SOON or held.oscillation_cause == INVERTERS):
                    held = suspect.seen
                docket.conclude(suspect, held)
                if held.verdict == "oscillating":
                    self._convict(suspect, held)
                else:
                    self._acquit(suspect)

    def remember(self, found: Cycle) -> None:
        """One that goes on from the last, in the same stretch, is part of it."""
        before = self.swings[-1] if self.swings else None
        if before and (
            self.stretch_start < before.last_tick >= found.first_tick
            or len(self.swings) == _MOST_REMEMBERED
        ):
            larger = max(self.swings.pop(), found, key=lambda cycle: cycle.amplitude_pu)
            found = Cycle(
                min(before.first_tick, found.first_tick), found.last_tick, larger.judgement
            )
        self.swings.append(found)

    def _convict(self, suspect: Suspect, judgement: Judgement) -> None:
        self.remember(Cycle(suspect.first_tick, suspect.last_tick, judgement))

    def _acquit(self, suspect: Suspect) -> None:
        if suspect.seen and suspect.size > (self.ringing.amplitude_pu if self.ringing else 0):
            self.ringing = Cycle(suspect.first_tick, suspect.last_tick, suspect.seen)

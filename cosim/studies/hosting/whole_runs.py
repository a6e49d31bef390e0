"""With live taps the worst voltage comes just before a move, at a moment that only a run finds."""

from functools import cached_property
from typing import Any

from agents.ticks import to_ticks
from cosim.engine.choice import on_quicker_engine
from cosim.engine.running import new_engine, run_through
from cosim.recording.limits import LIMITS
from cosim.scenario.schema import NO_TRACE, Scenario
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.studies.hosting.steady_limits import Breach, Point

MOST_SOLVES = 200_000
_VOLTAGE = LIMITS["voltage"]
_PRECISION, _FIRST_CUT, _LEAST_KW = 0.01, 0.9, 0.01


def needs_whole_runs(setup: Setup) -> bool:
    return bool(setup.devices) and not setup.profiles.is_constant


def is_short_enough(scenario: Scenario) -> bool:
    return scenario.run.duration <= MOST_SOLVES * scenario.grid.period


class WholeRuns:
    """Of the scenario from rest, with the candidate at one entry of its `buses`."""

    def __init__(self, scenario: Scenario, entry: int, kva_per_kw: float) -> None:
        self._scenario, self._entry, self._kva_per_kw = scenario, entry, kva_per_kw

    def _findings(self, kw: float) -> dict[int, dict[str, Any]]:
        """Those on voltage, under 1 for the upper limit and −1 for the lower."""
        data = self._scenario.model_dump(exclude_none=True)
        sizes = {"kw": kw, "kva": kw * self._kva_per_kw, "penetration": None, "oversize": None}
        data["inverters"][-1].update(sizes)
        data["run"]["start"], data["record"] = "rest", NO_TRACE
        setup = prepare(data, kept={len(data["inverters"]) - 1: [self._entry]})
        findings = run_through(new_engine(on_quicker_engine(setup))).summary["findings"]
        own = (each for each in findings if each["kind"] == _VOLTAGE.kind)
        return {1 if each["figure"] > each["limit"] else -1: each for each in own}

    @cached_property
    def _without(self) -> dict[int, dict[str, Any]]:
        return self._findings(_LEAST_KW)

    def _breach(self, kw: float) -> Breach | None:
        for side, finding in self._findings(kw).items():
            before = self._without.get(side)
            if (
                before is None
                or side * (finding["figure"] / before["figure"] - 1) > _VOLTAGE.worsening
            ):
                return Breach(finding["place"], Point(0, to_ticks(finding["time_s"])))
        return None

    def lowered(self, kw: float) -> tuple[float, Breach] | None:
        """None if a run keeps the voltage limits at this size; or else a size at which one does."""
        if kw <= _LEAST_KW or (breach := self._breach(kw)) is None:
            return None
        low, high, cut = 0.0, kw, _FIRST_CUT
        while high - low > max(_PRECISION * high, _LEAST_KW):
            kw, cut = (low + high) / 2 if low else cut * high, max(cut**2, 0.1)
            if found := self._breach(kw):
                high, breach = kw, found
            else:
                low = kw
        return low, breach

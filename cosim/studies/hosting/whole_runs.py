"""What only a run finds: the worst moment before a tap moves, and the limits that take time."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from agents.ticks import to_ticks
from cosim.engine.choice import on_quicker_engine
from cosim.engine.running import new_engine, run_through
from cosim.recording.findings import FAIL
from cosim.recording.passing import Breaches, worsened
from cosim.scenario.schema import NO_TRACE, Scenario
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.studies.hosting.ramp import Found
from cosim.studies.hosting.steady_limits import Breach, Point
from cosim.studies.hosting.template import is_passive, plants, resized

MOST_SOLVES = 200_000
_PRECISION, _FINE, _FIRST_CUT, _GROWTH, _LEAST_KW = 0.01, 0.002, 0.9, 1.25, 0.01
_NOTHING_KW = 1e-6
_LIMIT_OF = {"hunting": "oscillation", "failure": "power_flow", "no_rest": "power_flow"}


def allows_time(setup: Setup) -> bool:
    """Whether a voltage that breaks its limits at rest may yet pass."""
    limits = setup.scenario.limits
    return setup.changes_in_time and bool(limits.voltage_averaging or limits.voltage_duration)


def has_limits_of_a_run(setup: Setup) -> bool:
    counts_taps = setup.scenario.limits.tap_operations is not None and bool(setup.devices)
    return allows_time(setup) or (setup.changes_in_time and counts_taps)


def needs_whole_runs(setup: Setup) -> bool:
    limits = setup.scenario.limits
    has_more = limits.voltage_change_percent or limits.unbalance_percent or setup.batteries
    return has_limits_of_a_run(setup) or (
        setup.changes_in_time and bool(has_more or not is_passive(setup))
    )


def is_short_enough(scenario: Scenario, period_s: float) -> bool:
    return scenario.run.duration <= MOST_SOLVES * period_s


def _is_of_time(harm: tuple[str, str, bool]) -> bool:
    """The place to name is that of the worst voltage, and not of the longest."""
    return "(seconds)" in harm[1]


class WholeRuns:
    """Of the scenario from rest, with the candidate at some entries of its `buses`."""

    def __init__(
        self,
        scenario: Scenario,
        grid: Mapping[str, Any],
        entries: Sequence[int],
        other_taps: Sequence[Mapping[str, float]] = (),
    ) -> None:
        """`grid` has the user's own keys. Each of `other_taps` is a further start."""
        data = scenario.model_dump(exclude_none=True)
        data["record"] = NO_TRACE
        data["run"]["start"], data["grid"] = "rest", data["grid"] | dict(grid)
        kept = {len(scenario.inverters) - 1: entries}
        self._setups: list[tuple[Setup, Mapping[str, float] | None]] = [
            (prepare(data, kept=kept), None)
        ]
        for taps in other_taps:
            events = [*data["events"], {"at": 0, "tap": {k: round(x) for k, x in taps.items()}}]
            self._setups.append((prepare(data | {"events": events}, kept=kept), taps))
        self._tried: dict[tuple[float, ...], Found] = {}

    def _run(self, setup: Setup, sizes: Sequence[float]) -> tuple[Breaches, list[dict[str, Any]]]:
        engine = new_engine(on_quicker_engine(resized(setup, sizes)))
        findings = run_through(engine).summary["findings"]
        found = engine.recorder.breaches(), [x for x in findings if x["severity"] == FAIL]
        engine.discard()
        return found

    @cached_property
    def _without(self) -> Sequence[Breaches]:
        nothing = [_NOTHING_KW] * len(plants(self._setups[0][0]))
        found = [dict(self._run(setup, nothing)[0]) for setup, _ in self._setups]
        for (setup, _), breaches in zip(self._setups, found, strict=True):
            own = {setup.units[plant[0]].name for plant in plants(setup)}
            own |= {setup.units[plant[0]].port.bus for plant in plants(setup)}
            curtailed = breaches.get("curtailment", {})
            breaches["curtailment"] = {k: x for k, x in curtailed.items() if k not in own}
        return found

    def broken(self, *sizes: float) -> Found:
        """The limits that plants of these sizes break, or break further. Their kW are of no use."""
        if sizes not in self._tried:
            found = self._tried[sizes] = {}
            for (setup, taps), before in zip(self._setups, self._without, strict=True):
                after, findings = self._run(setup, sizes)
                for kind, place, is_new in sorted(worsened(before, after), key=_is_of_time):
                    own = [each for each in findings if each["kind"] == kind]
                    first = next((x for x in own if place.startswith(x["place"])), own[0])
                    where, tick = (
                        place.partition(" (")[0] or first["place"],
                        to_ticks(first["time_s"] or 0),
                    )
                    stage = max(start for start in setup.stages if start <= tick)
                    breach = Breach(where, Point(stage, tick, bool(taps)), taps, not is_new)
                    found.setdefault(_LIMIT_OF.get(kind, kind), (0.0, breach))
                if found:
                    break
        return self._tried[sizes]

    def largest(self, kw: float, most_kw: float) -> Found:
        """From `kw` on, up or down. Empty if a run keeps every limit up to `most_kw`."""
        low, cut, precision = 0.0, _FIRST_CUT, _FINE if most_kw > kw else _PRECISION
        high = min(max(kw, _LEAST_KW), most_kw)
        while high >= _LEAST_KW and not self.broken(high):
            if high == most_kw:
                return {}
            low, high = high, min(max(_GROWTH * high, min(16 * high, most_kw / 64)), most_kw)
        while high - low > max(precision * high, _LEAST_KW):
            kw, cut = (low + high) / 2 if low else cut * high, max(cut**2, 0.1)
            low, high = (low, kw) if self.broken(kw) else (kw, high)
        return {k: (low, x) for k, (_, x) in self.broken(high).items()} if high >= _LEAST_KW else {}

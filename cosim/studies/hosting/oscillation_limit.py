"""Whether plants make a feeder oscillate: the margin at rest suspects, and a run decides."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from agents.ticks import to_seconds
from cosim.engine.choice import on_quicker_engine
from cosim.engine.growth.copies import held_stage
from cosim.engine.growth.measuring import measure_growth
from cosim.engine.running import new_engine
from cosim.recording.verdict.device_hunting import soon
from cosim.recording.verdict.settling import Actors, Judgement
from cosim.scenario.schema import Event
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.resolved import Setup
from cosim.stability.conditions import Loop
from cosim.stability.steps import Steps, shares_at_work
from cosim.studies.hosting.bench import Bench, Sizes
from cosim.studies.hosting.search import Bracket
from cosim.studies.hosting.steady_limits import Breach, Point
from feeders.errors import PowerFlowError, some

SUSPECT = 0.7
"""Of the estimated margin. Beyond it, a run is made."""
_GROWTH, _PRECISION, _LOWEST_SHARE = 1.25, 0.01, 1 / 8
_LEAST_KW, _MOST_GROWTH = 0.01, 16.0
_WORSE = 1.1  # times a swing that is there without the plant
_KICK = 1.002
_SHORTEST_S, _LOOPS, _LAGS, _WAITS, _MOST_SOLVES = 600, 200, 30, 12, 30_000


def _held_verdict(setup: Setup, stage: Stage, steps: Steps, tick: int) -> Judgement:
    """Of one stage, with the profiles held at one moment."""
    scenario, acting = setup.scenario, [unit for unit in stage.units if unit.acts]
    waits_s = [
        _SHORTEST_S,
        _LOOPS * to_seconds(round(Actors.in_stage(setup, stage, acting).loop_ticks)),
    ]
    waits_s += [_LAGS * max(unit.settings.lags_s) for unit in acting]
    waits_s += [_WAITS * to_seconds(soon(device.settings)) for device in setup.devices]
    waits_s += [
        5 * ((u.settings.return_delay or 0) + (u.settings.return_ramp or 0)) for u in acting
    ]
    start = scenario.run.start if setup.profiles.is_constant else "rest"
    period_s, source_pu = scenario.grid.period, stage.feeder.source_pu
    swell = {period_s: min(_KICK * source_pu, 2), 4 * period_s: source_pu}  # it ends a rest
    events = [Event(at=at, source_pu=pu) for at, pu in swell.items() if start == "rest"]
    setup = setup.changed(events, start=start, duration=min(max(waits_s), _MOST_SOLVES * period_s))
    engine = new_engine(on_quicker_engine(held_stage(setup, stage)), steps)
    engine.core.pace["held_at"] = max(tick, 1)
    try:
        engine.advance(engine.end)
    except PowerFlowError:  # it has a rest, so only a swing can have done this
        return Judgement("oscillating", "", oscillation_amplitude_pu=1.0)
    return engine.recorder.verdict(engine.is_pending)[0]


class OscillationLimit:
    def __init__(self, benches: dict[int, Bench], steps: Steps, ticks: list[int]) -> None:
        self._benches, self._steps, self._ticks = benches, steps, ticks
        self.notes: list[str] = []
        self._without = cache(lambda point: self._run({}, point))

    def risk(self, sizes: Sizes) -> tuple[float, Point] | None:
        """The largest share of the margin that is used, and where. None with no solution."""
        found = []
        for start, bench in self._benches.items():
            stage = bench.stage_with(sizes)
            loop, mu = Loop(bench.setup, self._steps, stage, start), self._steps.mu(stage.units)
            for tick in self._ticks:
                if (reading := bench.rest(sizes, tick)) is None:
                    return None
                load = 0.0
                if reading.unrest or not loop.is_known:
                    load = 1.0
                elif loop.units and (slopes := bench.slopes()).any():
                    free = shares_at_work(stage.units, mu, slopes)
                    load = loop.margin(np.array(mu), loop.fleet, free, refine=False).load or 0.0
                found.append((load, Point(start, tick)))
        return max(found, key=lambda each: each[0])

    def _run(self, sizes: Sizes, point: Point) -> Judgement:
        bench = self._benches[point.stage]
        setup, stage = bench.setup, bench.stage_with(sizes)
        judgement = _held_verdict(setup, stage, self._steps, point.tick)
        if judgement.verdict == "moving":  # near the edge, no run of this length can tell
            growth = measure_growth(setup, self._steps, stage, point.tick)
            if growth.grows:
                return Judgement("oscillating", "", oscillation_culprits=growth.inverters)
        return judgement

    def breach(self, sizes: Sizes, point: Point) -> Breach | None:
        judgement = self._run(sizes, point)
        if judgement.verdict != "oscillating":
            return None
        if (before := self._without(point)).verdict == "oscillating":
            self.notes.append(
                f"without the candidate, the voltage already oscillates at "
                f"{some(before.oscillation_nodes, 1)}; that counts only where a plant worsens it"
            )
            swings = (each.oscillation_amplitude_pu or 0.0 for each in (judgement, before))
            if next(swings) <= _WORSE * next(swings):
                return None
        places = (*judgement.oscillation_culprits, *judgement.oscillation_nodes, "")
        return Breach(places[0], point)

    def first(
        self, sizes_at: Callable[[float], Sizes], steady_kw: float, most_kw: float
    ) -> tuple[Bracket, Breach] | None:
        """`steady_kw` is the capacity under the other limits, which is always put to a run."""
        anchor = steady_kw or most_kw / 64
        powers = np.arange(
            np.log(_LOWEST_SHARE) // np.log(_GROWTH), np.log(most_kw / anchor) / np.log(_GROWTH)
        )
        for kw in dict.fromkeys([*(anchor * _GROWTH**powers).tolist(), most_kw]):
            if (risk := self.risk(sizes_at(kw))) is None:
                return None
            if (risk[0] >= SUSPECT or kw == anchor) and (
                breach := self.breach(sizes_at(kw), risk[1])
            ):
                return self._narrow(sizes_at, kw, breach)
        return None

    def first_among(
        self, sizes_at: Callable[[float], Sizes], suspects: Iterable[float]
    ) -> tuple[Bracket, Breach] | None:
        """Where only devices answer the voltage, and so nothing hunts that finds a rest."""
        for kw in suspects:
            risk = self.risk(sizes := sizes_at(kw))
            if risk and risk[0] >= SUSPECT and (breach := self.breach(sizes, risk[1])):
                return self._narrow(sizes_at, kw, breach)
        return None

    def _narrow(
        self, sizes_at: Callable[[float], Sizes], high: float, breach: Breach
    ) -> tuple[Bracket, Breach]:
        """Down to a size that a run clears, and then by halves."""
        low, growth = 0.0, _GROWTH
        while high - low > max(_PRECISION * high, _LEAST_KW):
            kw, growth = (low + high) / 2 if low else high / growth, min(growth**2, _MOST_GROWTH)
            sizes = sizes_at(kw)
            risk = self.risk(sizes)
            points = dict.fromkeys(
                [breach.point, *([risk[1]] if risk and risk[0] >= SUSPECT else [])]
            )
            if found := next(filter(None, (self.breach(sizes, point) for point in points)), None):
                high, breach = kw, found
            else:
                low = kw
        return Bracket(low, high), breach

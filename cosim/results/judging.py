"""Decide which part of a run the verdict covers, and remember oscillations in earlier parts."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from agents.ticks import to_seconds, to_ticks
from cosim.results import windows
from cosim.results.history import History
from cosim.results.verdict import Actors, Judgement, judge
from cosim.study.events import Stage
from cosim.study.study import Study
from feeders.flow.admittance import energised_ports
from feeders.model import Flags

_SHORTEST_JUDGED = 20  # solves, for a stretch before the last
_MOST_REMEMBERED = 1000


@dataclass
class Judge:
    """A *stretch* runs from one event to the next. Moving profiles cut it into windows."""

    start: int = 0
    """Of the stretch or window that the history holds."""
    actors: Actors = field(default_factory=Actors)
    worst: Judgement | None = None
    """The largest oscillation in a window of this stretch."""
    oscillations: list[dict[str, Any]] = field(default_factory=list)
    reversals: Counter[int] = field(default_factory=Counter)
    last_steps: dict[int, int] = field(default_factory=dict)
    _windowed: bool = False

    def begin(self, study: Study, history: History, tick: int, stage: Stage, live: Flags) -> None:
        if history.solves >= _SHORTEST_JUDGED:
            self._remember(self._judge(study, history), tick)
        fed = energised_ports(study.incidence, live)
        acting = [unit for unit, on in zip(stage.units, fed, strict=True) if on and unit.acts]
        self.actors = Actors.of(
            acting, to_ticks(study.scenario.grid.period) if study.devices else 0
        )
        self.worst = None
        self._restart(history, tick)

    def note_move(self, device: int, step: int) -> None:
        self.reversals[device] += self.last_steps.get(device, step) != step
        self.last_steps[device] = step

    def review(self, study: Study, history: History) -> int:
        """Called after one solve, and then at each length of history that it returns."""
        if study.driving.is_constant:
            return 0
        length = windows.window_length(self.actors.loop_ticks, to_ticks(study.scenario.grid.period))
        if history.solves > 1 and windows.is_driven(history, length):
            judgement = self._judge(study, history, driven=True)
            self._remember(judgement, history.last_tick)
            size = judgement.oscillation_amplitude_pu or 0
            if size > ((self.worst and self.worst.oscillation_amplitude_pu) or 0):
                self.worst = judgement
            self._restart(history, history.last_tick, windowed=True)
        return history.solves + length

    def verdict(self, study: Study, history: History, is_pending: bool) -> Judgement:
        """`is_pending`: some device's timer is running."""
        judgement = self._judge(study, history)
        if self.worst and judgement.verdict != "oscillating":
            return self.worst
        if is_pending and judgement.verdict == "settled":
            return Judgement("moving", "a regulator or a capacitor is about to operate")
        return judgement

    def _judge(self, study: Study, history: History, driven: bool = False) -> Judgement:
        nodes, half = study.feeder.nodes, max(history.solves // 2, 2)
        too_short = self._windowed and history.solves < _SHORTEST_JUDGED
        if (
            driven
            or too_short
            or (not study.driving.is_constant and windows.is_driven(history, half))
        ):
            return (
                windows.judge_driven(history, nodes) if self.actors.loop_ticks else windows.DRIVEN
            )
        actors = self.actors._replace(hunting=max(self.reversals.values(), default=0) >= 3)
        return judge(history, nodes, actors, study.scenario.grid.tolerance)

    def _restart(self, history: History, tick: int, windowed: bool = False) -> None:
        history.restart()
        self.start, self._windowed = tick, windowed
        self.reversals.clear()

    def _remember(self, judgement: Judgement, tick: int) -> None:
        if judgement.verdict != "oscillating":
            return
        found = {"from_s": to_seconds(self.start), "to_s": to_seconds(tick)}
        found |= {"amplitude_pu": judgement.oscillation_amplitude_pu or 0.0}
        found |= {"period_s": judgement.oscillation_period_s or 0.0}
        if (
            self._windowed
            and self.oscillations
            and self.oscillations[-1]["to_s"] == found["from_s"]
        ):
            before = self.oscillations.pop()
            larger = max(before, found, key=lambda each: each["amplitude_pu"])
            found = larger | {"from_s": before["from_s"], "to_s": found["to_s"]}
        if len(self.oscillations) < _MOST_REMEMBERED:
            self.oscillations.append(found)

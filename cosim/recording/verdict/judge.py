"""Decide which part of a run the verdict covers, and which of its oscillations it names."""

from collections import Counter
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from agents.rules import BUILT_IN, declared
from agents.ticks import to_ticks
from cosim.recording.metering.history import History
from cosim.recording.metering.trip_cycles import may_repeat
from cosim.recording.metering.voltages import Tally
from cosim.recording.verdict import oscillations, windows
from cosim.recording.verdict.device_hunting import FEWEST_REVERSALS, HuntWatch, Moves, soon
from cosim.recording.verdict.oscillations import Cycle
from cosim.recording.verdict.settling import INVERTERS, TOO_SOON, Actors, Judgement, judge
from cosim.recording.verdict.suspects import BETWEEN_EVENTS, REVERSALS, SWING, Inquiry, Suspect
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.regulators_and_capacitors import Device
from cosim.scenario.setup.resolved import Setup
from feeders.errors import some
from feeders.flow.admittance import energised_ports
from feeders.model import Flags, Floats

_SHORTEST_JUDGED = 20  # solves, for a stretch before the last
_FIRST_LOOK = 24  # solves, after which the close-up is aimed
_LOOPS_IN_A_CYCLE = 8


class Evidence(NamedTuple):
    """What the judge reads. It keeps none of it, so that a fork can copy the judge alone."""

    setup: Setup
    history: History
    tally: Tally
    is_steady: bool
    """Whether the profiles stand still."""


class _Unjudged(NamedTuple):
    """A run of stretches that were each too short to judge."""

    first_tick: int
    stretches: int = 0
    travel: float = 0.0
    """The most that an inverter's output moved in them, per unit of its rating."""
    has_moves: bool = False


@dataclass
class Judge:
    """A *stretch* runs from one event to the next. Moving profiles cut it into windows."""

    start: int = 0
    """Of the stretch or window that the history holds."""
    actors: Actors = field(default_factory=Actors)
    inquiry: Inquiry = field(default_factory=Inquiry)
    devices: HuntWatch = field(default_factory=HuntWatch)
    scatter_pu: float = 0.0
    unseen_from: int | None = None
    """The first part of the run in which the inverters could have oscillated unnoticed."""
    next_pause: int = 0
    """The tick after which suspects are to be tried."""
    _unjudged: _Unjudged | None = None
    _reversals: Counter[int] = field(default_factory=Counter)
    _directions: dict[int, bool] = field(default_factory=dict)
    _travel: Floats | float = 0.0
    _trips: Floats | float = 0.0
    _kva: Floats | float = 1.0
    _set_power: list[int] = field(default_factory=list)
    """The inverters whose control can move their active power."""
    _may_curtail: list[int] = field(default_factory=list)
    """Those under a user's rule."""
    _focused_at: int = 0
    _windowed: bool = False

    def begin(
        self, evidence: Evidence, tick: int, before: Stage, stage: Stage, live: Flags
    ) -> None:
        setup = evidence.setup
        self.inquiry.adjourn()
        judgement = TOO_SOON
        if evidence.history.solves >= _SHORTEST_JUDGED:
            if (judgement := self._judge(evidence)) == windows.DRIVEN:
                self._look_at_window(evidence, tick)
            elif judgement.verdict == "oscillating":
                self.inquiry.remember(Cycle(self.start, tick, judgement))
        if evidence.history.solves:
            self._note_coverage(evidence, judgement)
        has_new_controls = (before.units, before.feeder.switching.closed) != (
            stage.units,
            stage.feeder.switching.closed,
        )
        self.inquiry.reopen(tick, _can_be_copied(setup, stage), has_new_controls)
        self.devices.restless.clear()
        fed = energised_ports(setup.incidence, live)
        acting = [unit for unit, on in zip(stage.units, fed, strict=True) if on and unit.acts]
        self.actors = Actors.in_stage(setup, stage, acting)
        self._kva = np.array([unit.kva or 1.0 for unit in stage.units])
        self._set_power = [
            i
            for i, unit in enumerate(stage.units)
            if unit.moves_power
            or unit.key("curtailment_weight")
            or unit.declaration.agent
            or unit.declaration.is_external
        ]
        self._may_curtail = [i for i, u in enumerate(stage.units) if u.rule not in BUILT_IN]
        self.devices.events += 1
        self._restart(evidence, tick)

    def skip(self, ticks: int) -> None:
        """The run jumps ahead by whole windows."""
        self.next_pause += ticks
        self.devices.lose_sight()

    def begin_span(self, known: "Judge", trips: Floats) -> None:
        """Forget what it has found since it was `known`. These trips are forgotten too."""
        self.inquiry = replace(deepcopy(known.inquiry), swings=[], ringing=None)
        self.scatter_pu, self.unseen_from, self._trips = 0.0, None, self._trips - trips
        self.devices.begin_span()

    def join(self, earlier: "Judge", trips: Floats, tick: int) -> None:
        """It began its span at this tick, where `earlier` ends with these trips."""
        inquiry, swings = self.inquiry, self.inquiry.swings
        inquiry.swings = list(earlier.inquiry.swings)
        for cycle in swings:
            inquiry.remember(cycle)
        ringing = filter(None, (earlier.inquiry.ringing, inquiry.ringing))
        inquiry.ringing = max(ringing, key=lambda cycle: cycle.amplitude_pu, default=None)
        self.scatter_pu, self._trips = max(self.scatter_pu, earlier.scatter_pu), self._trips + trips
        if earlier.unseen_from is not None:
            self.unseen_from = earlier.unseen_from
        self.devices.join(earlier.devices, tick)

    def note_moves(self, devices: Sequence[Device], moves: Moves) -> None:
        self.devices.take_in(devices, moves)
        for k, steps in moves.steps.items():
            self._reversals[k] += self._directions.get(k, steps > 0) != (steps > 0)
            self._directions[k] = steps > 0

    def review(self, evidence: Evidence) -> int:
        """Called after one solve, and then at each length of history that it returns."""
        setup, history = evidence.setup, evidence.history
        if evidence.is_steady:
            return 0
        if history.solves == 1:
            return _FIRST_LOOK
        length = self.window(setup)
        if history.solves < length:
            self._aim(evidence)
            return length
        if windows.is_driven(history, length):
            self._look_at_window(evidence, history.last_tick)
            self._aim(evidence)
            self._restart(evidence, history.last_tick, windowed=True)
        else:  # the plain criteria may yet apply, but the profiles may also move again
            focused = min(length, history.solves - self._focused_at)
            if size_pu := windows.restless_pu(history, focused):
                self._suspect_swing(self._judge(evidence), size_pu, history.last_tick)
            self._aim(evidence)
        return history.solves + length

    def pause(self, evidence: Evidence, trial: Callable[[Suspect], Judgement], tick: int) -> None:
        """At `next_pause` and at the end, between two instants."""
        setup, history = evidence.setup, evidence.history
        length, period = self.window(setup), to_ticks(setup.scenario.grid.period)
        if is_last := tick == to_ticks(setup.scenario.run.duration):
            if (judgement := self._judge(evidence)) == windows.DRIVEN:
                self._look_at_window(evidence, history.last_tick)
            elif self._is_in_doubt(evidence):
                self._suspect_swing(judgement, 0.0, history.last_tick)
            self._note_coverage(evidence, judgement)
        spell = self._unjudged
        if (
            spell
            and spell.stretches > 1
            and (is_last or tick - spell.first_tick >= length * period)
        ):
            self._suspect_unjudged(setup, spell, tick)
        elif spell and is_last and not evidence.is_steady and self.unseen_from is None:
            self.unseen_from = spell.first_tick
        self.inquiry.try_all(trial)
        self.next_pause = (tick // period + length - history.solves % length) * period

    def verdict(self, evidence: Evidence, is_pending: bool) -> tuple[Judgement, list[Cycle]]:
        """With all the run's oscillations. `is_pending`: some device's timer is running."""
        judgement, end = self._judge(evidence), evidence.history.last_tick
        if judgement.verdict == "oscillating" and self._is_in_doubt(evidence):
            judgement = windows.DRIVEN  # its trial has decided
        last = [Cycle(self.start, end, judgement)] if judgement.verdict == "oscillating" else []
        found = self.oscillations(evidence, last)
        since = min(self.inquiry.stretch_start, end - 1)  # an event at the very end cures nothing
        if present := [cycle for cycle in found if cycle.last_tick > since]:
            judgement = max(present, key=lambda cycle: cycle.amplitude_pu).judgement
        elif is_pending and judgement.verdict == "settled":
            judgement = Judgement("moving", "a regulator or a capacitor is about to operate")
        elif judgement == windows.DRIVEN and (
            evidence.setup.scenario.grid.update == "rest"
            or self.unseen_from is not None
            or len(may_repeat(evidence.tally.trips, end))
            or self.devices.may_hunt(evidence.setup.devices, end)
        ):
            judgement = windows.DRIVEN_UNSEEN
        return judgement, found

    def oscillations(self, evidence: Evidence, last: list[Cycle]) -> list[Cycle]:
        setup, history, tally, is_steady = evidence
        stepping = [
            *oscillations.of_devices(setup, self.devices.hunts),
            *oscillations.of_trips(setup, tally.trips),
        ]
        if is_steady:  # what stops by itself was the devices finding their rest
            stepping = [
                cycle
                for cycle in stepping
                if cycle.last_tick <= self.inquiry.stretch_start
                or cycle.last_tick + 2 * cycle.period_ticks >= history.last_tick
            ]
        swings = [*self.inquiry.swings, *last]
        swings = [x for x in swings if not any(cycle.explains(x) for cycle in stepping)]
        stepping += [x for x in swings if x.judgement.oscillation_cause != INVERTERS]
        loops = [x for x in swings if not any(cycle.explains(x) for cycle in stepping)]
        return sorted([*stepping, *loops], key=lambda cycle: cycle.first_tick)

    def _note_coverage(self, evidence: Evidence, judgement: Judgement) -> None:
        """At the end of a stretch."""
        setup, spell = evidence.setup, self._unjudged
        window, travel = self.window(setup), np.max(self._moved(evidence) / self._kva, initial=0)
        is_long = self._windowed or 2 * evidence.history.solves >= window
        if self.actors.loop_ticks and not is_long and judgement.verdict != "settled":
            spell = spell or _Unjudged(self.start)
            has_moves = spell.has_moves or bool(self._reversals)
            self._unjudged = _Unjudged(
                spell.first_tick, spell.stretches + 1, spell.travel + float(travel), has_moves
            )
        elif spell:
            self._unjudged, span = None, self.start - spell.first_tick
            is_notable = 2 * span >= window * to_ticks(setup.scenario.grid.period)
            if is_notable and spell.travel and self.unseen_from is None:
                self.unseen_from = spell.first_tick

    def _suspect_unjudged(self, setup: Setup, spell: _Unjudged, tick: int) -> None:
        """Frequent events hide an oscillation as moving profiles do."""
        self._unjudged, cycle = None, _LOOPS_IN_A_CYCLE * self.actors.loop_ticks
        if not (spell.travel and self.actors.loop_ticks):
            return
        if not self.inquiry.can_try and self.unseen_from is None:
            self.unseen_from = spell.first_tick
        if spell.has_moves:
            cycle = max(cycle, *(soon(device.settings) for device in setup.devices))
        size = spell.travel / max(tick - spell.first_tick, 1)
        self.inquiry.accuse(BETWEEN_EVENTS, Suspect(spell.first_tick, tick, size, cycle))

    def window(self, setup: Setup) -> int:
        return windows.window_length(self.actors.loop_ticks, to_ticks(setup.scenario.grid.period))

    def _is_driven(self, evidence: Evidence) -> bool:
        """Whether the history is too short, or the profiles too busy, for the plain criteria."""
        history = evidence.history
        return not evidence.is_steady and (
            (self._windowed and history.solves < _SHORTEST_JUDGED)
            or windows.is_driven(history, max(history.solves // 2, 2))
        )

    def _is_in_doubt(self, evidence: Evidence) -> bool:
        """When profiles come to rest, as at night, noise can still make a stable loop ring."""
        return not evidence.is_steady and self.actors.noise_pu > 0

    def _judge(self, evidence: Evidence) -> Judgement:
        if self._is_driven(evidence):
            return windows.DRIVEN
        setup, history = evidence.setup, evidence.history
        actors = self.actors._replace(hunting=max(self._reversals.values(), default=0) >= 3)
        has_curtailed = evidence.tally.customers["energies"][self._may_curtail, 1] > 0
        if setters := [*self._set_power, *compress(self._may_curtail, has_curtailed)]:
            travel = (self._moved(evidence) / self._kva)[setters].max()
            actors = actors._replace(power_travel=float(travel))
        judgement = judge(history, setup.feeder.nodes, actors, setup.scenario.grid.tolerance)
        self.scatter_pu = max(self.scatter_pu, judgement.scatter_pu or 0.0)
        return self._blamed(evidence, judgement)

    def _look_at_window(self, evidence: Evidence, tick: int) -> None:
        setup, history = evidence.setup, evidence.history
        if not (self.actors.loop_ticks and self._moved(evidence).any()):
            return
        focused = history.solves - self._focused_at
        seen = windows.judge_driven(history, setup.feeder.nodes, focused)
        seen = self._blamed(evidence, seen, by_inverters=True)
        self._suspect_swing(seen, windows.restless_pu(history, focused), tick)
        if seen.verdict != "oscillating" and self.actors.noise_pu:
            scatter_pu = windows.scatter_pu(history, focused, self.actors.noise_pu)
            self.scatter_pu = max(self.scatter_pu, scatter_pu)
        for k, turns in self.devices.restless.items():
            is_new = len(turns) == FEWEST_REVERSALS and turns[-1] > self.start
            if is_new and k not in self.devices.hunts:
                cycle = 2 * (turns[-1] - turns[0]) / (FEWEST_REVERSALS - 1)
                self.inquiry.accuse(REVERSALS, Suspect(turns[0], turns[-1], 0.0, cycle))
                break

    def _suspect_swing(self, judgement: Judgement, restless_pu: float, tick: int) -> None:
        seen = judgement if judgement.verdict == "oscillating" else None
        if size_pu := judgement.oscillation_amplitude_pu or restless_pu:
            period = to_ticks(judgement.oscillation_period_s or 0)
            cycle = max(period, _LOOPS_IN_A_CYCLE * self.actors.loop_ticks)
            self.inquiry.accuse(SWING, Suspect(self.start, tick, size_pu, cycle, seen))

    def _moved(self, evidence: Evidence) -> Floats:
        """How far each inverter's control has moved its output, in this part of the history."""
        return np.asarray(evidence.tally.customers["travel"] - self._travel)

    def _blamed(
        self, evidence: Evidence, judgement: Judgement, by_inverters: bool = False
    ) -> Judgement:
        """Steps that are too few to prove a hunt by themselves can still explain a swing."""
        if judgement.verdict != "oscillating":
            return judgement
        setup, activity = evidence.setup, self._moved(evidence)
        trips = evidence.tally.trips["trips"] - self._trips
        names, cause, doing = [unit.name for unit in setup.units], INVERTERS, "overcorrect"
        span_s = (evidence.history.last_tick - self.start) / to_ticks(1)
        least = 0.5 * span_s / (judgement.oscillation_period_s or 1)
        hunter, reversals = (self._reversals.most_common(1) or [(0, 0)])[0]
        if not by_inverters and trips.max(initial=0) >= least:
            activity, cause, doing = trips, oscillations.TRIPS, "trip and return"
        elif not by_inverters and setup.devices and (reversals >= 2 * least or not activity.any()):
            device = setup.devices[hunter]
            cause = oscillations.kind_of(device)
            reason = f"{cause} {device.name} keeps undoing its own moves"
            return replace(
                judgement,
                reason=reason,
                oscillation_cause=cause,
                oscillation_culprits=(device.name,),
            )
        ranked = np.argsort(-activity.round(6), kind="stable")[: oscillations.MOST_NAMED]
        culprits = tuple(names[i] for i in ranked if activity[i] >= 0.2 * activity.max())
        reason = f"{judgement.reason}; the inverters {doing}, most of all at {some(culprits, 3)}"
        return replace(
            judgement, reason=reason, oscillation_cause=cause, oscillation_culprits=culprits
        )

    def _aim(self, evidence: Evidence) -> None:
        """Turn the close-up on the inverter that has been busiest for its size."""
        setup, history = evidence.setup, evidence.history
        if setup.units:
            port = setup.units[int((self._moved(evidence) / self._kva).argmax())].port
            history.counts["focus"] = setup.feeder.index[port.bus, port.phase]
            self._focused_at = history.solves

    def _restart(self, evidence: Evidence, tick: int, windowed: bool = False) -> None:
        evidence.history.restart()
        self.start, self._windowed, self._focused_at = tick, windowed, 0
        self._travel = evidence.tally.customers["travel"].copy()
        self._trips = evidence.tally.trips["trips"].astype(float)
        self._reversals.clear()


def _can_be_copied(setup: Setup, stage: Stage) -> bool:
    """A listed clock ends with the run."""
    rules = [unit.declaration for unit in stage.units]
    rules += [declared(each.rule) for each in setup.links.coordinators.values()]
    is_listed = any(unit.hardware.clock.times for unit in stage.units)
    return setup.scenario.grid.update != "rest" and not is_listed and all(x.copyable for x in rules)

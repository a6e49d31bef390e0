"""Tell a regulator or a capacitor that hunts from one that follows the clouds.

At each move we ask whether the device would have made it had the profiles stood still since its
last move. Its meter would then show the old reading plus the jumps that devices' moves have caused.
A device that keeps reversing with no such push from outside is hunting.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from agents.equipment.capcontrol import calls
from agents.equipment.device_control import (
    BY_TIME,
    LOCAL_VOLTS,
    MAIN,
    REGULATOR,
    REVERSE_VOLTS,
    DeviceState,
    wish_of,
)
from agents.ticks import to_ticks
from cosim.scenario.setup.regulators_and_capacitors import Device
from feeders.model import Floats

FEWEST_REVERSALS = 4
FULL_SWING_PU = 0.15
"""The most that a profile is taken to move a voltage by going from nothing to its peak."""
_OUTWEIGHS = 4
_NUDGE_PU = 2e-4
_INVERTERS_ANSWER_S = 60


class Moves(NamedTuple):
    """What the devices did at one instant. Readings have a row for each device."""

    tick: int
    steps: dict[int, int]
    before: Floats
    after: Floats
    """With the profiles as they were before."""
    jump_pu: float
    node: int
    """The largest change that they made to a voltage, and where."""
    levels: Floats
    """Of the profiles."""
    source_pu: float


class _Inputs(NamedTuple):
    levels: Floats
    source_pu: float
    events: int


@dataclass
class Hunt:
    """All that one device has done while hunting."""

    first_tick: int
    last_tick: int = 0
    reversals: int = 0
    ticks: int = 0
    """Between those reversals."""
    swing_pu: float = 0.0
    node: int = 0
    rival: int | None = None
    """The device whose moves it undoes: itself, another, or None for the inverters."""
    step: float = 0.0
    """How far one of its own moves shifts its reading."""
    partners: tuple[int, ...] = ()
    """Those that move at the same instants, and so have a part in `step`."""
    settings: DeviceState | None = None
    """Those under which it last hunted."""


@dataclass
class _Watch:
    """One device since its last move."""

    tick: int
    direction: int
    inputs: _Inputs
    reading: Floats
    own_jump: Floats
    all_jumps: Floats
    root: int
    """When the profiles or an event last made a device move, on the way to its last move."""
    turns: list[int]
    """The ticks of its latest reversals since then."""
    stroke_pu: float
    """How far its moves in this direction have shifted the voltage."""
    others_root: int = -1
    pushes: dict[int, float] = field(default_factory=dict)


@dataclass
class HuntWatch:
    hunts: dict[int, Hunt] = field(default_factory=dict)
    events: int = 0
    restless: dict[int, list[int]] = field(default_factory=dict)
    """For each device, the ticks of its latest reversals, as long as each came soon."""
    _watches: dict[int, _Watch] = field(default_factory=dict)
    _peaks: Floats | None = None

    def take_in(self, devices: Sequence[Device], moves: Moves) -> None:
        inputs, jumps = (
            _Inputs(moves.levels, moves.source_pu, self.events),
            moves.after - moves.before,
        )
        sizes = abs(moves.levels)
        self._peaks = sizes if self._peaks is None else np.maximum(self._peaks, sizes)
        for k, steps in moves.steps.items():
            self._note(k, devices[k].settings, 1 if steps > 0 else -1, moves, inputs)
            if (hunt := self.hunts.get(k)) and hunt.last_tick == moves.tick:
                hunt.settings = devices[k].settings
        root = max(self._watches[k].root for k in moves.steps)
        for k, watch in self._watches.items():
            watch.all_jumps = watch.all_jumps + jumps[k]
            push = _voltage_share(jumps[k], moves.before[k])
            if k not in moves.steps and push > _NUDGE_PU:
                watch.others_root = max(watch.others_root, root)
                for mover in moves.steps:
                    watch.pushes[mover] = watch.pushes.get(mover, 0.0) + push

    def lose_sight(self) -> None:
        """For a run that skips some time."""
        self._watches.clear()
        self.restless.clear()

    def begin_span(self) -> None:
        """Each hunt keeps its last tick, so that no reversal is counted again."""
        self.hunts = {
            k: Hunt(-1, hunt.last_tick, rival=hunt.rival) for k, hunt in self.hunts.items()
        }

    def join(self, earlier: "HuntWatch", tick: int) -> None:
        """It began its span at this tick, where `earlier` ends."""
        hunts = {k: hunt for k, hunt in self.hunts.items() if hunt.reversals}
        for k, hunt in hunts.items():
            before = earlier.hunts.get(k) or Hunt(tick if hunt.first_tick < 0 else hunt.first_tick)
            hunt.first_tick, hunt.ticks = before.first_tick, hunt.ticks + before.ticks
            hunt.reversals += before.reversals
            hunt.rival = before.rival if hunt.rival == k and before.reversals else hunt.rival
            if before.swing_pu >= hunt.swing_pu:
                hunt.swing_pu, hunt.node = before.swing_pu, before.node
        self.hunts = earlier.hunts | hunts

    def may_hunt(self, devices: Sequence[Device], tick: int) -> list[int]:
        """Those that have just reversed with no push from outside, but too seldom to tell."""
        return [
            k
            for k, watch in self._watches.items()
            if watch.turns
            and tick - watch.turns[-1] <= soon(devices[k].settings)
            and not self.hunts
        ]

    def _note(
        self, k: int, device: DeviceState, direction: int, moves: Moves, inputs: _Inputs
    ) -> None:
        tick, last, reading = moves.tick, self._watches.get(k), moves.before[k]
        root, turns, rival = tick, [], None
        stroke_pu = moves.jump_pu
        if last:
            root, rival = self._cause(k, device, direction, last, reading, inputs, tick)
            turns = [*last.turns, tick] if direction != last.direction else last.turns
            turns = [turn for turn in turns if turn > root][-FEWEST_REVERSALS:]
            if direction != last.direction:
                earlier = self.restless.get(k, [])
                is_soon = earlier and tick - earlier[-1] <= soon(device)
                self.restless[k] = [*earlier[1 - FEWEST_REVERSALS :], tick] if is_soon else [tick]
            if direction == last.direction:
                stroke_pu += last.stroke_pu
            elif len(turns) == FEWEST_REVERSALS:
                self._count(k, turns, rival, last, moves)
        jump = moves.after[k] - reading
        self._watches[k] = _Watch(
            tick, direction, inputs, reading, jump, np.zeros_like(jump), root, turns, stroke_pu
        )

    def _cause(
        self,
        k: int,
        device: DeviceState,
        direction: int,
        last: _Watch,
        reading: Floats,
        inputs: _Inputs,
        tick: int,
    ) -> tuple[int, int | None]:
        """The move's root, and whose doing it answers."""
        if _would_move(device, last.reading + last.own_jump, reading, direction, last.tick):
            return last.root, k
        root, still = max(last.root, last.others_root), last.reading + last.all_jumps
        if last.pushes and _would_move(device, still, reading, direction, last.tick):
            return root, max(last.pushes, key=last.pushes.__getitem__)
        # What is left came from the inverters, if the profiles moved far too little to explain it.
        drift_pu = _voltage_share(reading - still, reading)
        is_explained = drift_pu <= _OUTWEIGHS * self._push_pu(last.inputs, inputs) + _NUDGE_PU
        return tick if is_explained or device.kind == BY_TIME else root, None

    def _push_pu(self, old: _Inputs, new: _Inputs) -> float:
        """A bound on what the inputs can have done to any voltage."""
        assert self._peaks is not None
        if old.events != new.events:
            return np.inf
        share = (abs(new.levels - old.levels) / np.maximum(self._peaks, 1e-12)).max()
        return float(FULL_SWING_PU * share + abs(new.source_pu - old.source_pu))

    def _count(
        self, k: int, turns: list[int], rival: int | None, last: _Watch, moves: Moves
    ) -> None:
        hunt = self.hunts.setdefault(k, Hunt(turns[0], rival=rival))
        new = [turn for turn in turns if turn >= hunt.last_tick]
        hunt.reversals += len(new) - 1
        hunt.ticks += new[-1] - new[0]
        hunt.last_tick, hunt.step = moves.tick, abs(float(last.own_jump[MAIN]))
        hunt.partners = tuple(other for other in moves.steps if other != k)
        if rival != k:  # of two that fight, each also undoes some moves of its own
            hunt.rival = rival
        if last.stroke_pu > hunt.swing_pu:
            hunt.swing_pu, hunt.node = last.stroke_pu, moves.node


def soon(device: DeviceState) -> int:
    """The longest that a hunting device takes to undo a move, unless inverters are slow."""
    wait = max(device.raise_delay, device.lower_delay) + device.repeat_delay
    return 3 * wait + device.dead_time + to_ticks(_INVERTERS_ANSWER_S)


def _voltage_share(change: Floats, reading: Floats) -> float:
    return abs(float(change[LOCAL_VOLTS])) / (float(reading[LOCAL_VOLTS]) or 1.0)


def _would_move(
    device: DeviceState, meter: Floats, real: Floats, direction: int, tick: int
) -> bool:
    """Whether this reading calls for a move in this direction, as the real one did."""
    if device.kind == REGULATOR:
        if wish_of(device, real[MAIN], real[LOCAL_VOLTS], tick) * device.direction == direction:
            wish = wish_of(device, meter[MAIN], meter[LOCAL_VOLTS], tick)
        else:  # it moved by its settings for reverse power
            back = replace(
                device, raise_at=device.reverse_raise_at, lower_at=device.reverse_lower_at
            )
            volts = meter[REVERSE_VOLTS]
            wish = wish_of(back, volts, meter[LOCAL_VOLTS], tick) if device.reverse_mode else 0
        return wish * device.direction == direction
    wants_on, wants_off = calls(replace(device, can_lower=direction < 0), meter.tolist(), tick)
    if direction > 0:
        return wants_on or bool(meter[LOCAL_VOLTS] < device.lowest_volts)
    return wants_off or bool(0 < device.highest_volts < meter[LOCAL_VOLTS])

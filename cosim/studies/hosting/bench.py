"""One stage of a scenario at rest, with candidate plants of any size switched in."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.equipment import control_rounds
from agents.equipment.device_control import MAIN, ON_WHEN_HIGH, DeviceState
from agents.inverter import InverterState
from agents.records import as_records, from_record, numbers
from agents.terminal import AVAILABLE_KW, CAP_KW, ONLINE, RAMP_FROM_KVAR, TARGET_KVAR
from cosim.engine import grid
from cosim.engine.rest.settler import Settler, why_unknown
from cosim.engine.rest.start import stop_timers
from cosim.engine.system import System
from cosim.recording.metering.voltmeter import Voltmeter
from cosim.scenario.setup.events import Happening, Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from cosim.stability.steps import Steps
from cosim.studies.hosting.template import is_passive, plants, sized
from feeders.errors import InputError, PowerFlowError
from feeders.flow import gauges
from feeders.flow.bundles import bundled
from feeders.model import Complexes, Floats

_MOST_RESTS = 8  # for each device
Sizes = Mapping[int, float]
"""The kW of each plant that is switched in, by its place among the bench's plants."""


class Positions(NamedTuple):
    """Of the taps and capacitors."""

    stage: Stage
    devices: np.ndarray


class Reading(NamedTuple):
    voltage_pu: Floats
    loading_percent: Floats
    unbalance_percent: Floats
    currents: Complexes
    """Of the rated conductors."""
    positions: Positions
    urges: Floats
    """How far each device reads below its band, and then above it: over 0 if it would move."""
    unrest: list[Happening]
    tick: int


class Bench:
    def __init__(self, setup: Setup, stage: Stage, steps: Steps) -> None:
        self.setup, self.stage, self.plants = setup, stage, plants(setup)
        self._mu, self._is_passive = steps.mu(stage.units), is_passive(setup)
        self._engine = engine = System.standing(setup, stage, self._mu)
        self._settler, self.voltmeter = Settler(engine), Voltmeter(setup, engine.model)
        self.flows, self._gauges = engine.recorder.flows, engine.core.flows.gauges
        self._own = Positions(stage, as_records(DeviceState, engine.devices))
        self._held: Positions | None = None
        self._gauge_bundle = bundled(self._gauges)
        self._stores = engine.core.resources.stores.copy()
        self._numbers = engine.core.fleet.view(np.float64).reshape(len(stage.units), -1)
        marks = np.zeros(1, engine.core.fleet.dtype)
        for _, values, is_power in numbers(InverterState, marks):
            values[:] = is_power
        self._powers = np.flatnonzero(marks.view(np.float64))
        self._per_kw: dict[tuple[int, int], tuple[Floats, Floats]] = {}
        self._on = [i for plant in self.plants for i in plant]
        self._switch_in({})
        self._terminals = engine.core.terminals.copy()

    def is_live(self, plant: int) -> bool:
        return bool(self._engine.model.live_ports[self.plants[plant]].any())

    def sized(self, i: int, plant_kw: float) -> Unit:
        return sized(self.stage.units[i], self.setup.units[i], plant_kw)

    def stage_with(self, sizes: Sizes) -> Stage:
        units = list(self.stage.units)
        for k, plant in enumerate(self.plants):
            for i in plant:
                units[i] = (
                    self.sized(i, sizes[k]) if k in sizes else replace(units[i], tripped=True)
                )
        return replace(self.stage, units=tuple(units))

    def _switch_in(self, sizes: Sizes) -> None:
        """Building an inverter takes longer than a solve, so its record is scaled instead."""
        engine = self._engine
        running, terminals = engine.core.fleet["running"], engine.core.terminals
        for i in self._on:
            running[i], terminals[i, TARGET_KVAR : RAMP_FROM_KVAR + 1] = False, 0.0
        self._on = []
        for k, kw in sizes.items():
            for i in (i for i in self.plants[k] if engine.running[i]):
                unit, template = self.stage.units[i], self.setup.units[i]
                code = unit.code and unit.code.for_size(kw * template.kva / template.kw)
                if (i, id(code)) not in self._per_kw:
                    engine.set_inverter(i, self.sized(i, kw), self._mu[i])
                    self._per_kw[i, id(code)] = (
                        self._numbers[i].copy(),
                        self._numbers[i, self._powers] / kw,
                    )
                self._numbers[i], powers = self._per_kw[i, id(code)]
                self._numbers[i, self._powers] = kw * powers
                terminals[i, ONLINE] = 1.0
                terminals[i, CAP_KW] = engine.core.fleet["power_stage"]["most_kw"][i]
                self._on.append(i)

    def rest(
        self, sizes: Sizes, tick: int, start: Positions | None = None, hold: bool = False
    ) -> Reading | None:
        """By default from the stage's own taps, as a run that starts at rest. None if there is no
        solution. With `hold`, only the inverters come to rest."""
        engine, unrest, start = self._engine, list[Happening](), start or self._own
        self._switch_in(sizes)
        if len(self._stores):
            engine.core.resources.links["tick"], engine.core.resources.stores[:] = -1, self._stores
        if engine.devices and start is not self._held:
            for device, record in zip(engine.devices, start.devices, strict=True):
                from_record(device, record)
            engine.configure(start.stage, None)
        self._held = start if hold else None
        if self._is_passive:
            if not self._solve(tick):
                return None
        else:
            try:
                unrest = self._settler.settle(tick, None if hold else math.inf)
                engine.try_solve(tick)
            except PowerFlowError:
                engine.core.terminals[:] = self._terminals
                return None
        if reason := why_unknown(unrest):
            raise InputError(f"{reason}, or else use another rule")
        gauges.read(self._gauge_bundle, engine.model.bundle)
        if engine.devices and not hold:
            stop_timers(engine)
            start = self._held = Positions(engine.stage, as_records(DeviceState, engine.devices))
        meter, is_wanted = self.voltmeter, self.setup.scenario.limits.unbalance_percent
        return Reading(
            meter.read(),
            np.sqrt(self._gauges.squared_loadings),
            meter.unbalance_percent() if is_wanted else np.zeros(0),
            self._gauges.currents[self._rated_rows],
            start,
            self._urges(tick),
            unrest,
            tick,
        )

    def _urges(self, tick: int) -> Floats:
        """The law says whether a device would move, and its main reading roughly how soon."""
        urges, readings = [], self._engine.core.meters.readings.tolist()
        for device, meter in zip(self._engine.devices, readings, strict=True):
            control_rounds.sample(trial := replace(device, timers=[*device.timers]), meter, tick)
            sign = -1 if device.kind == ON_WHEN_HIGH else 1
            gaps = [sign * (device.raise_at - meter[MAIN]), sign * (meter[MAIN] - device.lower_at)]
            can = (device.can_raise, device.can_lower)[:: device.direction]
            own = [
                -abs(gap) - 1e-12 if is_free else -1e9
                for gap, is_free in zip(gaps, can, strict=True)
            ]
            if control_rounds.next_due(trial) < math.inf:
                own[int(gaps[1] > gaps[0])] = abs(max(gaps)) + 1e-12
            urges += own
        return np.array(urges)

    def furthest(self, base: Reading, side: int) -> Reading:
        """The rest without any plant whose devices are as far up (1) or down (−1) as will stay."""
        seen, has_moved = {base.positions.stage.feeder}, True
        while has_moved:
            has_moved = False
            for k, device in enumerate(self.setup.devices):
                while found := self._one_further(base, k, side * device.settings.direction):
                    if found.positions.stage.feeder in seen:
                        break
                    seen.add(found.positions.stage.feeder)
                    base, has_moved = found, len(seen) < _MOST_RESTS * len(self.setup.devices)
        return base

    def _one_further(self, base: Reading, k: int, step: int) -> Reading | None:
        stage, devices = base.positions
        if not devices["can_raise" if step > 0 else "can_lower"][k]:
            return None
        (edit := self.setup.edit(stage)).move(self.setup.devices[k], step)
        moved = self.rest({}, base.tick, Positions(edit.finish(), devices), hold=True)
        if moved is None or moved.urges[2 * k : 2 * k + 2].max() > 0:
            return None
        found = self.rest({}, base.tick, moved.positions)
        stays = (
            found and not found.unrest and found.positions.devices["tap"][k] != devices["tap"][k]
        )
        return found if stays else None

    def taps(self, positions: Positions) -> dict[str, float]:
        return {
            d.name: x
            for d, x in zip(self.setup.devices, positions.devices["tap"].tolist(), strict=True)
        }

    def _solve(self, tick: int) -> bool:
        """Without the explanation of a failure, which takes as long as a hundred solves."""
        if has_failed := grid.try_solve(self._engine.bundle, tick):
            self._engine.model.start_afresh()
        return not has_failed

    def after_trip(self, last: Reading) -> Floats | None:
        """The voltages once the plants of the last rest have tripped, and nothing has answered."""
        if not self._on:
            return last.voltage_pu
        self._switch_in({})
        return self.voltmeter.read() if self._solve(last.tick) else None

    def curtailed_shares(self, sizes: Sizes) -> Floats:
        """Of each plant's available power, in the last rest."""
        core, shares = self._engine.core, []
        for k in sizes:
            own = [i for i in self.plants[k] if i in self._on]
            available_kw = core.terminals[own, AVAILABLE_KW].sum()
            shares.append(1 - core.p_kw[own].sum() / available_kw if available_kw else 0.0)
        return np.array(shares)

    def slopes(self) -> Floats:
        """In the last rest; see `Relaxation.slopes`."""
        return self._settler.inverters.slopes()

    def suns(self) -> Floats:
        """Of each plant, at the last moment."""
        core = self._engine.core
        return core.bank.levels[core.sun_channels[[plant[0] for plant in self.plants]]]

    @cached_property
    def _rated_rows(self) -> np.ndarray:
        return self._gauges.rated["row"].astype(np.int64)

    @cached_property
    def conductors(self) -> tuple[np.ndarray, Floats]:
        """For each rated conductor: its branch, and what turns its current into percent."""
        return self._gauges.rated["branch"].astype(np.int64), np.sqrt(self._gauges.rated["scale"])

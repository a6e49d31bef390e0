"""The regulators and capacitor banks that a scenario leaves to their own controls."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from agents.equipment import device_control as laws
from agents.equipment.device_control import DeviceState
from agents.ticks import to_ticks
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.control_changes import CAPACITORS, REGULATORS, Controls, Spot, control_at
from cosim.scenario.setup.equipment_names import Names
from cosim.scenario.setup.meters import Meter, capacitor_meter, regulator_meter
from feeders.errors import InputError, OfRunsOnly, some
from feeders.model import Capacitor, Feeder, Regulator
from feeders.settings import CapacitorControl, RegulatorControl
from feeders.state import Switching

_KINDS = {
    "voltage": laws.ON_WHEN_LOW,
    "kvar": laws.ON_WHEN_HIGH,
    "current": laws.ON_WHEN_HIGH,
    "time": laws.BY_TIME,
    "power_factor": laws.BY_POWER_FACTOR,
}
_REVERSE_MODES = {"reversible": laws.REVERSIBLE, "cogeneration": laws.COGENERATION}


@dataclass(frozen=True)
class Device:
    name: str
    settings: DeviceState
    meter: Meter
    regulator: int | None = None
    steps: Sequence[Sequence[int]] = ()
    """For a capacitor bank: the positions of each step's parts."""

    def position(self, feeder: Feeder, switching: Switching) -> dict[str, float]:
        """The fields of its state that say where it stands."""
        if self.regulator is None:
            on = [switching.capacitors_on[rows[0]] for rows in self.steps]
            return {"can_raise": not all(on), "can_lower": any(on), "tap": sum(on)}
        low, high = feeder.regulators[self.regulator].tap_range
        tap = switching.taps[self.regulator][0]
        return {"can_raise": tap < high, "can_lower": tap > low, "tap": tap}


def find_devices(scenario: Scenario, names: Names, controls: Controls) -> list[Device]:
    """The regulators come first."""
    feeder, start = names.feeder, to_ticks(scenario.run.start_time or 0)
    return [
        new_device(names, (kind, i), control, start)
        for kind in (REGULATORS, CAPACITORS)
        if getattr(scenario.feeder, kind) == "auto"
        for i in range(len(getattr(feeder, kind)))
        if (control := control_at(feeder, controls, (kind, i)))
    ]


def new_device(names: Names, spot: Spot, control: Any, time_of_day: int = 0) -> Device:
    if spot[0] == REGULATORS:
        return _regulator(names.feeder, spot[1], names.feeder.regulators[spot[1]], control)
    return _bank(names, names.feeder.capacitors[spot[1]], control, time_of_day)


def device_notes(
    scenario: Scenario, feeder: Feeder, devices: Sequence[Device], changed: Iterable[Spot]
) -> Iterator[str]:
    if scenario.feeder.regulators == "auto":
        live = {device.regulator for device in devices}
        yield from _fixed(
            REGULATORS, [r.name for i, r in enumerate(feeder.regulators) if i not in live]
        )
        extras = (
            f"{r.name} ({some(r.control.unmodelled)})"
            for r in feeder.regulators
            if r.control and r.control.unmodelled
        )
        if listed := some(extras):
            yield f"these settings of regulators are not modelled: {listed}"
    if scenario.feeder.capacitors == "auto":
        banks = {device.name for device in devices if device.regulator is None}
        yield from _fixed(CAPACITORS, [c.name for c in feeder.capacitors if c.name not in banks])
    for kind in dict.fromkeys(kind for kind, _ in changed):
        if getattr(scenario.feeder, kind) != "auto":
            yield f'the changes to the controls of {kind} have no effect without {kind} = "auto"'


def _fixed(kind: str, names: list[str]) -> list[str]:
    said = f"these {kind} have no control, and stay fixed: {some(names)}"
    return [OfRunsOnly(said)] if names else []


def _regulator(
    feeder: Feeder, position: int, regulator: Regulator, control: RegulatorControl
) -> Device:
    assert regulator.winding is not None
    element = feeder.elements[regulator.winding[0]]
    side = regulator.winding[1] if control.terminal is None else control.terminal - 1
    if side >= len(element.terminals):
        raise InputError(
            f"the control of {regulator.name} names a terminal that it lacks; correct it"
        )
    middle, band = control.set_volts[0], control.band_volts[0]
    delay = to_ticks(control.delay_s)
    settings = DeviceState(
        kind=laws.REGULATOR,
        as_opendss=control.logic == "opendss",
        raise_at=middle - band / 2,
        lower_at=middle + band / 2,
        highest_volts=control.limit_volts or 0.0,
        raise_delay=delay,
        lower_delay=delay,
        repeat_delay=to_ticks(control.tap_delay_s),
        direction=1 if side == regulator.winding[1] else -1,
        step_pu=regulator.step_pu,
        step_volts=control.step_volts or regulator.step_pu * middle,
        most_steps=control.most_steps,
        inverse_time=control.inverse_time,
    )
    if (back := control.reverse) and not control.bus:
        settings = replace(
            settings,
            reverse_mode=_REVERSE_MODES[back.mode],
            reverse_raise_at=back.set_volts - back.band_volts / 2,
            reverse_lower_at=back.set_volts + back.band_volts / 2,
            reverse_kw=back.threshold_kw,
            reverse_delay=to_ticks(back.delay_s),
            reverse_to_neutral=back.neutral,
            is_reversed=back.active,
        )
    meter = regulator_meter(feeder, regulator, control, side)
    has_twins = sum(other.name == regulator.name for other in feeder.regulators) > 1
    name = f"{regulator.name}.{regulator.phases[0]}" if has_twins else regulator.name
    return Device(name, settings, meter, regulator=position)


def _bank(
    names: Names, capacitor: Capacitor, control: CapacitorControl, time_of_day: int
) -> Device:
    own: dict[int, list[int]] = defaultdict(list)
    for i, part in enumerate(names.feeder.capacitors):
        if part.name == capacitor.name:
            own[part.step].append(i)
    low, high = control.override_volts or (0.0, 0.0)
    on, off, as_opendss = control.on, control.off, control.logic == "opendss"
    if control.kind == "power_factor":  # the law counts leading from 1 to 2
        on, off = on + 2 * (on < 0), off + 2 * (off < 0)
    settings = DeviceState(
        kind=_KINDS[control.kind],
        as_opendss=as_opendss,
        raise_at=on,
        lower_at=off,
        lowest_volts=low,
        highest_volts=high,
        raise_delay=to_ticks(control.delay_on_s),
        lower_delay=to_ticks(control.delay_off_s),
        # OpenDSS keeps the dead time only for a bank of one step.
        dead_time=0 if as_opendss and len(own) > 1 else to_ticks(control.dead_time_s),
        time_of_day=time_of_day,
        starts_closed=control.starts_closed,
        first_step_kvar=control.least_kvar[0],
        further_step_kvar=control.least_kvar[1],
    )
    meter = capacitor_meter(names, capacitor.name, capacitor.ports, control)
    return Device(capacitor.name, settings, meter, steps=[own[k] for k in sorted(own)])

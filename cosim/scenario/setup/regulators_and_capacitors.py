"""The regulators and capacitor banks that a scenario leaves to their own controls."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from agents.equipment import device_control as laws
from agents.equipment.device_control import DeviceState
from agents.ticks import to_ticks
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.equipment_names import Names
from cosim.scenario.setup.meters import Meter, capacitor_meter, regulator_meter
from feeders.errors import InputError, OfRunsOnly, some
from feeders.model import Feeder, Regulator
from feeders.settings import RegulatorControl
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


def find_devices(scenario: Scenario, names: Names, notes: list[str]) -> list[Device]:
    feeder, devices = names.feeder, list[Device]()
    if scenario.feeder.regulators == "auto":
        devices += [
            _regulator(feeder, i, r, r.control)
            for i, r in enumerate(feeder.regulators)
            if r.control
        ]
        notes += _fixed("regulators", [r.name for r in feeder.regulators if not r.control])
        extras = (
            f"{r.name} ({some(r.control.unmodelled)})"
            for r in feeder.regulators
            if r.control and r.control.unmodelled
        )
        if listed := some(extras):
            notes.append(f"these settings of regulators are not modelled: {listed}")
    if scenario.feeder.capacitors == "auto":
        banks = list(_banks(names, to_ticks(scenario.run.start_time or 0)))
        controlled = {bank.name for bank in banks}
        notes += _fixed(
            "capacitors", [c.name for c in feeder.capacitors if c.name not in controlled]
        )
        devices += banks
    return devices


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


def _banks(names: Names, time_of_day: int) -> Iterator[Device]:
    feeder = names.feeder
    steps: dict[str, dict[int, list[int]]] = defaultdict(dict)
    for i, capacitor in enumerate(feeder.capacitors):
        steps[capacitor.name].setdefault(capacitor.step, []).append(i)
    for capacitor in feeder.capacitors:
        if control := capacitor.control:
            low, high = control.override_volts or (0.0, 0.0)
            own, as_opendss = steps[capacitor.name], control.logic == "opendss"
            on, off = control.on, control.off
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
            yield Device(capacitor.name, settings, meter, steps=[own[k] for k in sorted(own)])

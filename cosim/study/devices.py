"""The regulators and capacitor banks that a scenario leaves to their own controls."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from agents.laws.devices import BY_TIME, ON_WHEN_HIGH, ON_WHEN_LOW, REGULATOR, DeviceState
from agents.ticks import to_ticks
from cosim.scenario.schema import Scenario
from cosim.study.names import Names
from feeders.errors import InputError, some
from feeders.flow.meters import Reading, terminals_of, voltage_between
from feeders.model import Feeder, Port, Regulator, Terminal, locate
from feeders.settings import CapacitorControl, RegulatorControl
from feeders.state import Switching

_KINDS = {"voltage": ON_WHEN_LOW, "kvar": ON_WHEN_HIGH, "current": ON_WHEN_HIGH, "time": BY_TIME}


@dataclass(frozen=True)
class Meter:
    quantity: str
    """compensated, voltage, kvar or current; "time" reads nothing."""
    voltages: Sequence[Reading]
    """One for each phase, in per unit; so are `local` and the currents."""
    local: Sequence[Reading]
    volts_per_pu: float
    local_volts_per_pu: float
    voltage_phase: str
    branch: tuple[int, int] | None = None
    """The position among the switchable branches, and the terminal, whose currents it reads."""
    conductors: Sequence[int] = ()
    current_phase: str = "1"
    per_ampere: complex = 0
    """The compensator's volts, the secondary's amperes, or kvar per unit of voltage."""


@dataclass(frozen=True)
class Device:
    name: str
    settings: DeviceState
    meter: Meter
    regulator: int | None = None
    steps: Sequence[Sequence[int]] = ()
    """For a capacitor bank: the positions of each step's parts."""

    def room(self, feeder: Feeder, switching: Switching) -> tuple[bool, bool]:
        """Whether it can go up, and down."""
        if self.regulator is None:
            on = [switching.capacitors_on[rows[0]] for rows in self.steps]
            return not all(on), any(on)
        low, high = feeder.regulators[self.regulator].tap_range
        tap = switching.taps[self.regulator][0]
        return tap < high, tap > low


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
    return (
        [f"these {kind} have no control, and stay fixed: {some(dict.fromkeys(names))}"]
        if names
        else []
    )


def _winding_voltages(feeder: Feeder, terminal: Terminal, delta: bool) -> list[Reading]:
    """An imported winding lists its return conductor last; a regulator's own lists only phases."""
    bus, nodes = terminal
    lines = feeder.buses[bus].without_neutrals(nodes)
    if delta:
        pairs = list(zip(lines, (*lines[1:], lines[0]), strict=True))
    else:
        pairs = [(phase, nodes[-1] if nodes[-1] not in lines else 0) for phase in lines]
    return [voltage_between(feeder, bus, a, b) for a, b in pairs]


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
    bus, nodes = terminal = element.terminals[side]
    if element.kva and len(nodes) == 2:  # one winding, between any two nodes
        local = [voltage_between(feeder, bus, *nodes)]
    else:
        local = _winding_voltages(feeder, terminal, control.delta)
    voltages, sensed_bus = local, feeder.buses[bus]
    if control.bus:
        sensed_bus, phases = locate(feeder.buses, control.bus, ground=True)
        across = len(local[0].nodes) == 2 and len(sensed_bus.without_neutrals(phases)) > 1
        if len(local) == 1 and not across:
            phases = sensed_bus.without_neutrals(phases)[:1]
        voltages = _winding_voltages(feeder, Terminal(sensed_bus.name, phases), across)[
            : len(local)
        ]
    middle, band = control.set_volts[0], control.band_volts[0]
    delay = to_ticks(control.delay_s)
    settings = DeviceState(
        kind=REGULATOR,
        raise_at=middle - band / 2,
        lower_at=middle + band / 2,
        highest_volts=control.limit_volts or 0.0,
        raise_delay=delay,
        lower_delay=delay,
        repeat_delay=to_ticks(control.tap_delay_s),
    )
    compensation = complex(control.r_volts[0], control.x_volts[0]) / control.ct_amps
    meter = Meter(
        "compensated",
        voltages,
        local[: len(voltages)],
        1000 * sensed_bus.base_kv / control.pt_ratio,
        1000 * feeder.buses[bus].base_kv / control.pt_ratio,
        _checked_phase(regulator.name, control.phase, len(voltages)),
        (len(feeder.lines) + regulator.winding[0], side),
        range(len(voltages)),
        per_ampere=0 if control.bus else compensation,
    )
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
            settings = DeviceState(
                kind=_KINDS[control.kind],
                raise_at=control.on,
                lower_at=control.off,
                lowest_volts=low,
                highest_volts=high,
                raise_delay=to_ticks(control.delay_on_s),
                lower_delay=to_ticks(control.delay_off_s),
                dead_time=to_ticks(control.dead_time_s),
                time_of_day=time_of_day,
            )
            meter = _capacitor_meter(names, capacitor.name, capacitor.ports, control)
            own = steps[capacitor.name]
            yield Device(capacitor.name, settings, meter, steps=[own[k] for k in sorted(own)])


def _capacitor_meter(
    names: Names, name: str, ports: Sequence[Port], control: CapacitorControl
) -> Meter:
    """At the branch that it names, or else at the bank's own terminals."""
    feeder, branch, conductors = names.feeder, None, list[int]()
    bus, voltages = ports[0].bus, [voltage_between(names.feeder, *port) for port in ports]
    if control.branch:
        position = names.lines(control.branch)[0]
        ends = terminals_of(feeder.switchable[position])
        bus, nodes = ends[min(control.terminal, len(ends)) - 1]
        lines = feeder.buses[bus].without_neutrals(nodes)
        delta = control.kind == "voltage" and len(lines) > 1 and ports[0].other in lines
        voltages = _winding_voltages(feeder, Terminal(bus, lines), delta)
        if control.kind in ("kvar", "current"):
            branch = (position, min(control.terminal, len(ends)) - 1)
            conductors = [nodes.index(phase) for phase in lines]
    needs_current = control.kind in ("kvar", "current")
    line = feeder.lines[branch[0]] if branch and branch[0] < len(feeder.lines) else None
    if needs_current and (branch is None or (line and not line.impedance_ohm.any())):
        raise InputError(
            f"the control of {name} needs a `branch` with an impedance to measure; name one"
        )
    base_kv = feeder.buses[bus].base_kv
    return Meter(
        control.kind,
        voltages,
        voltages,
        1000 * base_kv / control.pt_ratio,
        1000 * base_kv / control.pt_ratio,
        _checked_phase(name, control.pt_phase, len(voltages)),
        branch,
        conductors,
        _checked_phase(name, control.ct_phase, len(voltages)),
        base_kv if control.kind == "kvar" else 1 / control.ct_ratio,
    )


def _checked_phase(name: str, phase: str, count: int) -> str:
    if phase.isdigit() and int(phase) > count:
        raise InputError(f"the control of {name} reads conductor {phase} of {count}; correct it")
    return phase

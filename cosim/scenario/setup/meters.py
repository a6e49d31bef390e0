"""Where the control of a regulator or of a capacitor bank measures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cosim.scenario.setup.equipment_names import Names
from feeders.errors import InputError
from feeders.flow.meters import Reading, terminals_of, voltage_between
from feeders.model import Feeder, Port, Regulator, Terminal, locate
from feeders.settings import CapacitorControl, RegulatorControl

_ROOT_3 = 3**0.5


@dataclass(frozen=True)
class Meter:
    quantity: str
    """What its main reading is: compensated, kvar or current; otherwise a voltage."""
    voltages: Sequence[Reading]
    """In secondary volts, like `local`. `voltage_phase` chooses among them."""
    local: Sequence[Reading]
    voltage_phase: str
    branch: tuple[int, int] | None = None
    """The position among the switchable branches, and the terminal, whose currents it reads."""
    conductors: Sequence[int] = ()
    kilovolts: Sequence[Reading] = ()
    """For each of those conductors, the voltage that gives its power."""
    current_phase: str = "1"
    per_ampere: tuple[complex, float] = (0, 0)
    """A compensator's volts as a phasor and as a size; or, last, the secondary's amperes."""
    reverse_per_ampere: tuple[complex, float] = (0, 0)


def _scaled(readings: Sequence[Reading], factor: float) -> list[Reading]:
    return [Reading(nodes, factor * weights) for nodes, weights in readings]


def _kilovolts(feeder: Feeder, bus: str, pairs: Sequence[tuple[int, int]]) -> list[Reading]:
    readings = [voltage_between(feeder, bus, a, b) for a, b in pairs]
    return _scaled(readings, feeder.buses[bus].base_kv)


def _windings(feeder: Feeder, terminal: Terminal, turn: int) -> list[tuple[int, int]]:
    """An imported winding lists its return conductor last; a regulator's own lists only phases.

    `turn` is 0 for a wye. In a delta each phase returns to the next (1) or the one before (−1).
    """
    bus, nodes = terminal
    lines = feeder.buses[bus].without_neutrals(nodes)
    if turn:
        return [(phase, lines[(k + turn) % len(lines)]) for k, phase in enumerate(lines)]
    return [(phase, nodes[-1] if nodes[-1] not in lines else 0) for phase in lines]


def regulator_meter(
    feeder: Feeder, regulator: Regulator, control: RegulatorControl, side: int
) -> Meter:
    assert regulator.winding is not None
    element = feeder.elements[regulator.winding[0]]
    bus, nodes = terminal = element.terminals[side]
    if element.kva and len(nodes) == 2:  # one winding, between any two nodes
        windings = to_ground = [(nodes[0], nodes[1])]
    else:
        windings = _windings(feeder, terminal, control.delta * (-1) ** control.delta_backward)
        to_ground = [(a, 0) for a, _ in windings] if control.delta else windings
    per_kv = 1000 / control.pt_ratio
    local = _scaled(_kilovolts(feeder, bus, windings), per_kv)
    meter = Meter(
        "compensated",
        local,
        local,
        _checked_phase(regulator.name, control.phase, len(local)),
        (len(feeder.lines) + regulator.winding[0], side),
        range(len(windings)),
        _kilovolts(feeder, bus, to_ground),
    )
    if control.bus:
        remote, phases = locate(feeder.buses, control.bus, ground=True)
        own = tuple(filter(None, windings[0]))
        if (
            len(windings) == 1
            and control.bus.lower() == remote.name.lower()
            and {*own} <= {*phases}
        ):
            phases = own  # no node is named, so each control reads its own phase there
        lines = remote.without_neutrals(phases)
        across = all(windings[0]) and len(lines) > 1
        if len(windings) == 1 and not across:
            phases = lines[:1]
        pairs = _windings(feeder, Terminal(remote.name, phases), int(across))
        pairs = pairs[: 1 if across and len(lines) == 2 else len(windings)]
        voltages = _scaled(_kilovolts(feeder, remote.name, pairs), per_kv)
        _checked_phase(regulator.name, control.phase, len(voltages))
        return replace(meter, quantity="voltage", voltages=voltages, local=local[: len(pairs)])
    amps, back = control.ct_amps, control.reverse
    forward = complex(control.r_volts[0], control.x_volts[0]) / amps, control.z_volts / amps
    if back is None:
        return replace(meter, per_ampere=forward)
    reverse = complex(back.r_volts, back.x_volts) / amps, back.z_volts / amps
    return replace(meter, per_ampere=forward, reverse_per_ampere=reverse)


def capacitor_meter(
    names: Names, name: str, ports: Sequence[Port], control: CapacitorControl
) -> Meter:
    """At the branch that it names, or else at the bank's own terminals."""
    feeder, branch, lines, conductors = names.feeder, None, list[int](), list[int]()
    bus, pairs = ports[0].bus, [(port.phase, port.other) for port in ports]
    needs_current = control.kind in ("kvar", "current", "power_factor")
    if control.branch:
        position = names.lines(control.branch)[0]
        ends = terminals_of(feeder.switchable[position])
        side = min(control.terminal, len(ends)) - 1
        bus, nodes = ends[side]
        phases = feeder.buses[bus].without_neutrals(nodes)
        delta = control.pt_phase.isdigit() and len(phases) > 1 and ports[0].other in phases
        pairs = _windings(feeder, Terminal(bus, phases), int(delta and control.kind == "voltage"))
        if needs_current:
            branch, lines = (position, side), list(phases)
            conductors = [nodes.index(phase) for phase in phases]
    line = feeder.lines[branch[0]] if branch and branch[0] < len(feeder.lines) else None
    if needs_current and (branch is None or (line and not line.impedance_ohm.any())):
        raise InputError(
            f"the control of {name} needs a `branch` with an impedance to measure; name one"
        )
    kilovolts = [_monitored(feeder, text) for text in control.monitored]
    voltages = _scaled(kilovolts or _kilovolts(feeder, bus, pairs), 1000 / control.pt_ratio)
    return Meter(
        control.kind,
        voltages,
        voltages,
        _checked_phase(name, control.pt_phase, len(voltages)),
        branch,
        conductors,
        _kilovolts(feeder, bus, [(phase, 0) for phase in lines]),
        _checked_phase(name, control.ct_phase, len(conductors)) if conductors else "1",
        (0, 1 / control.ct_ratio),
    )


def _monitored(feeder: Feeder, text: str) -> Reading:
    port, factor = monitored_port(feeder, text)
    return _scaled(_kilovolts(feeder, port.bus, [port[1:]]), factor)[0]


def monitored_port(feeder: Feeder, text: str) -> tuple[Port, float]:
    """Where `b.2` or `b.2.3` is, and a factor: √3 where one node stands for two phases."""
    if feeder.single_phase and (parts := text.split("."))[0] in feeder.buses:
        return Port(parts[0], 1), _ROOT_3 if len({*parts[1:]} & {"1", "2", "3"}) > 1 else 1.0
    bus, phases = locate(feeder.buses, text, ground=True)
    nodes = [phase for phase in phases if phase]
    if len(nodes) not in (1, 2):
        raise InputError(f"{text!r} is not one voltage; name a node, or two, as in {bus.name}.1")
    return Port(bus.name, *nodes), 1.0


def _checked_phase(name: str, phase: str, count: int) -> str:
    if phase.isdigit() and int(phase) > count:
        raise InputError(f"the control of {name} reads conductor {phase} of {count}; correct it")
    return phase

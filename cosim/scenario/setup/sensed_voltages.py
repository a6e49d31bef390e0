"""The voltage that each three-phase unit, or each system with a monitored bus, acts on."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from cosim.scenario.inverter_keys import Group
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.meters import monitored_port
from cosim.scenario.setup.model_pv_systems import follows_model
from feeders.flow.admittance import nominal_kv
from feeders.model import Feeder, Load, Port

_ROOT_3 = 3**0.5
OWN = "own"
"""Each phase reads its own voltage, though all trip together."""


class Gang(NamedTuple):
    members: range
    phase: str
    """A conductor's number, or avg, max or min; or OWN."""
    probes: tuple[tuple[Port, float], ...]
    """What it reads in place of its own ports: each place, and what multiplies its nodes' pu."""


def find_gangs(feeder: Feeder, units: Sequence[Unit], groups: Sequence[Group]) -> list[Gang]:
    gangs = []
    for _, positions in groupby(range(len(units)), lambda i: units[i].leader):
        members = list(positions)
        unit, phase, probes = units[members[0]], "avg", tuple[tuple[Port, float], ...]()
        if unit.reads_as_modelled and (system := unit.entry.replaces) and system.pv:
            reads_ground = follows_model(groups[unit.group]) and unit.entry.ports == system.ports
            if system.pv.monitored or len(members) == len(system.ports):
                probes, phase = tuple(_probes(feeder, system, reads_ground)), system.pv.phase
        if phase.isdigit() and int(phase) > len(probes or members):
            phase = "avg"
        if unit.reads_by_phase:
            phase, probes = OWN, ()
        if len(members) > 1 or probes:
            gangs.append(Gang(range(members[0], members[-1] + 1), phase, probes))
    return gangs


def _probes(feeder: Feeder, system: Load, reads_ground: bool) -> Iterator[tuple[Port, float]]:
    """Scaled like the system's curves: its rated voltage reads as `rated_pu`."""
    assert system.pv is not None
    places = [(monitored_port(feeder, m.bus), m.kv) for m in system.pv.monitored]
    if not places and reads_ground and any(port.other for port in system.ports):
        first = system.ports[0]
        is_delta = len(system.ports) > 1 and first.other == system.ports[1].phase
        kv = system.rated_pu * nominal_kv(feeder, first) / (_ROOT_3 if is_delta else 1)
        places = [((Port(port.bus, port.phase), 1.0), kv) for port in system.ports]
    for (port, factor), kv in places:
        base_kv = feeder.buses[port.bus].base_kv / (_ROOT_3 if feeder.single_phase else 1)
        yield port, system.rated_pu * factor * base_kv / kv

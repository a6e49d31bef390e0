"""Who is behind one meter: the inverters and the loads of a bus that share any phase."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from cosim.scenario.schema import Scenario
from cosim.scenario.setup.fleet import Unit
from feeders.errors import counted, some
from feeders.flow.network import Circuit
from feeders.model import Feeder, Port


class Customer(NamedTuple):
    inverters: list[int]
    load_ports: list[int]
    """Among the circuit's. The model's own generators there count as loads."""


def find_customers(circuit: Circuit, units: Sequence[Unit]) -> list[Customer]:
    """Those that have an inverter."""
    feeder, first = circuit.feeder, 0
    at_bus = defaultdict[str, list[tuple[set[int], Customer]]](list)

    def join(ports: Sequence[Port], new: Customer) -> None:
        phases, apart = _phases(feeder, ports), []
        for own, other in at_bus[ports[0].bus]:
            if phases & own:
                phases, new = phases | own, Customer(*map(list.__add__, other, new))
            else:
                apart.append((own, other))
        at_bus[ports[0].bus] = [*apart, (phases, new)]

    for _, each in groupby(range(len(units)), lambda i: id(units[i].entry)):
        members = list(each)
        join(units[members[0]].entry.ports, Customer(members, []))
    for load in feeder.loads:
        if load.bus in at_bus:
            join(load.ports, Customer([], [*range(first, first + len(load.ports))]))
        first += len(load.ports)
    found = (x for parts in at_bus.values() for _, x in parts if x.inverters)
    return sorted(Customer(sorted(x.inverters), x.load_ports) for x in found)


def _phases(feeder: Feeder, ports: Sequence[Port]) -> set[int]:
    phases: Iterable[int] = (phase for port in ports for phase in port[1:])
    return set(phases) - {0, *feeder.buses[ports[0].bus].neutrals}


def second_systems(scenario: Scenario, feeder: Feeder, units: Sequence[Unit]) -> Iterator[str]:
    """`buses = "loads"` takes no notice of the PV that the model has already."""
    old = defaultdict[str, set[int]](set)
    for system in (load for load in feeder.loads if load.pv):
        old[system.bus] |= _phases(feeder, system.ports)
    for number, members in groupby(units if old else (), lambda unit: unit.group):
        group, entries = scenario.inverters[number], {id(u.entry): u for u in members}.values()
        is_pv = group.buses == "loads" and group.kwh is None and any(u.kw for u in entries)
        names = [u.name for u in entries if old[u.port.bus] & _phases(feeder, u.entry.ports)]
        if is_pv and names:
            label, verb = group.name or f"group {number + 1}", "have" if names[1:] else "has"
            yield (
                f"{label}: {len(names):,} of its {counted(len(entries), 'customer')} already "
                f"{verb} a PV system in the model, and will have two: {some(names, 3)}; to avoid "
                "that, list the buses"
            )

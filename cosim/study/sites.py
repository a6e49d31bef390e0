"""Where a group's inverters connect."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from cosim.scenario.schema import Group
from feeders.errors import InputError, some
from feeders.flow.network import Network
from feeders.io.document import Document
from feeders.model import Connection, Feeder, Load, Port, connect, locate


class Entry(NamedTuple):
    """One entry of `buses`: the ports that share its rating, and the nominal load there."""

    ports: tuple[Port, ...]
    load_kw: float


class Sites:
    def __init__(self, feeder: Feeder, network: Network) -> None:
        self.feeder = feeder
        self._network = network
        self._ungrounded = network.ungrounded
        self._loads: dict[str, list[Load]] = defaultdict(list)
        for load in feeder.loads:
            self._loads[load.bus].append(load)

    def entries(self, document: Document, number: int, group: Group) -> list[Entry]:
        """One for each entry of `buses`; empty where that is at fault."""
        place = ("inverters", number, "buses")
        if isinstance(group.buses, str):
            with document.at(*place):
                pick = self._at_loads if group.buses == "loads" else self._at_every_bus
                found = list(pick(group.connection))
                if not found:
                    raise InputError(f'"{group.buses}" finds no place on this feeder; list buses')
                return found
            return []
        entries = [Entry((), 0.0)] * len(group.buses)
        for i, text in enumerate(group.buses):
            with document.at(*place, i):
                entries[i] = self._at(*locate(self.feeder.buses, text), group.connection or "wye")
        return entries

    def _at(self, bus: str, phases: tuple[int, ...], connection: Connection) -> Entry:
        load_kw = sum(
            load.kw / len(load.ports) / len(port.phases)
            for load in self._loads[bus]
            for port in load.ports
            for phase in port.phases
            if phase in phases
        )
        return Entry(self._checked(connect(bus, phases, connection)), load_kw)

    def _at_loads(self, connection: Connection | None) -> Iterable[Entry]:
        """Loads on the very same ports share one entry, so that their order cannot matter."""
        totals: dict[tuple[Port, ...], float] = defaultdict(float)
        for load in self.feeder.loads:
            ports = load.ports
            if connection:
                phases = sorted({phase for port in ports for phase in port.phases})
                ports = connect(load.bus, tuple(phases), connection)
            totals[ports] += load.kw
        return (Entry(self._checked(ports), kw) for ports, kw in totals.items() if kw > 0)

    def _at_every_bus(self, connection: Connection | None) -> Iterable[Entry]:
        for bus in self.feeder.buses.values():
            nodes = self.feeder.indices(bus.name, bus.phases)
            if not self._network.held[nodes].any():
                natural: Connection = "delta" if self._ungrounded[nodes].any() else "wye"
                yield self._at(bus.name, bus.phases, connection or natural)

    def _checked(self, ports: tuple[Port, ...]) -> tuple[Port, ...]:
        index = self.feeder.index
        stranded = [
            p.name for p in ports if not p.other and self._ungrounded[index[p.bus, p.phase]]
        ]
        if stranded:
            raise InputError(
                f"{some(stranded)}: behind a delta winding, a phase-to-ground inverter has no "
                'return path; use connection = "delta"'
            )
        return ports

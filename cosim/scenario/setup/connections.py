"""Where a group's inverters connect."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

from agents.streams import stream_key
from cosim.scenario.inverter_keys import Group
from feeders.converters import PvRating
from feeders.errors import InputError, some, unknown
from feeders.flow.admittance import incidence
from feeders.flow.network import Circuit, Network
from feeders.io.document import Document
from feeders.model import MEDIUM_KV, Bus, Connection, Load, Port, locate

_PV_PREFIX = "pvsystem."
Kept = Mapping[int, Sequence[int]]
"""For some groups, by number: the only ones of their entries, or sample, that get inverters."""


class Entry(NamedTuple):
    """One entry of `buses`: the ports that share its rating, and the nominal load there."""

    ports: tuple[Port, ...]
    load_kw: float
    replaces: Load | None = None
    """The feeder's own PV system that it takes over."""

    @property
    def pv(self) -> PvRating | None:
        return self.replaces.pv if self.replaces else None


def takes_over(group: Group) -> bool:
    """Whether the group is made of the feeder's own PV systems."""
    if isinstance(group.buses, str):
        return group.buses == "pvsystems"
    return bool(group.buses) and all(name.startswith(_PV_PREFIX) for name in group.buses)


class Sites:
    def __init__(self, circuit: Circuit, network: Network, kept: Kept | None = None) -> None:
        self.feeder, self.kept = circuit.feeder, kept or {}
        self.taken_over: set[int] = set()
        """Positions in the feeder's loads."""
        self._circuit, self._network = circuit, network
        nodes = zip(self.feeder.index, network.ungrounded.tolist(), strict=True)
        self._ungrounded = {bus for (bus, _), is_lost in nodes if is_lost}
        self._loads: dict[str, list[Load]] = defaultdict(list)
        for load in self.feeder.loads:
            if load.kind == "load":
                self._loads[load.bus].append(load)

    def placed(self, document: Document, number: int, group: Group, seed: int) -> dict[int, Entry]:
        """The entries by their position in `buses`. A larger sample contains every smaller one."""
        entries = dict(enumerate(self._entries(document, number, group)))
        chosen = list(entries)
        if group.sample is not None and entries:
            chosen = self._sampled(document, number, group, entries, seed)
        if number in self.kept:
            chosen = [chosen[k] for k in self.kept[number]]
        return {k: entries[k] for k in chosen}

    def _sampled(
        self, document: Document, number: int, group: Group, entries: dict[int, Entry], seed: int
    ) -> list[int]:
        place, size = ("inverters", number, "sample"), group.sample or 0
        if takes_over(group):
            document.fault(place, "cannot draw among PV systems; list those that you want")
        elif size > len(entries):
            document.fault(place, f"is above the {len(entries)} entries of `buses`; lower it")

        def draw(position: int) -> int:
            name = " ".join(f"{port.bus}.{port.phase}" for port in entries[position].ports)
            return int(stream_key(seed, name, f"sample {group.name or number}"))

        return sorted(sorted(entries, key=draw)[:size])

    def _entries(self, document: Document, number: int, group: Group) -> list[Entry]:
        """One for each entry of `buses`; empty where that is at fault."""
        place = ("inverters", number, "buses")
        if isinstance(group.buses, str):
            pick = {"loads": self._at_loads, "all": self._at_every_bus, "pvsystems": self._at_pv}
            pick["primary"] = self._at_primary
            with document.at(*place):
                found = list(pick[group.buses](group.connection))
                if not found:
                    raise InputError(f'"{group.buses}" finds no place on this feeder; list buses')
                self._check([port for entry in found for port in entry.ports])
                return found
            return []
        entries = [Entry((), 0.0)] * len(group.buses)
        for i, text in enumerate(group.buses):
            with document.at(*place, i):
                if takes_over(group):
                    entry = self._take_over(text, group.connection)
                else:
                    bus, phases = locate(self.feeder.buses, text, ground=True)
                    if phases == (0,) and bus.name.isdigit():
                        phases = bus.without_neutrals()  # a table's 675.0 is bus 675
                    entry = self._at(bus, bus.connect(phases, group.connection or "wye"))
                self._check(entry.ports)
                entries[i] = entry
        return entries

    def _at(self, bus: Bus, ports: Sequence[Port]) -> Entry:
        phases = {phase for port in ports for phase in port.phases}
        load_kw = 0.0
        for load in self._loads.get(bus.name, ()):
            for own in filter(None, (bus.without_neutrals(port.phases) for port in load.ports)):
                load_kw += load.kw / len(load.ports) * len(phases.intersection(own)) / len(own)
        return Entry(tuple(ports), load_kw)

    def _rewired(self, loads: Sequence[Load], connection: Connection | None) -> tuple[Port, ...]:
        """By default as the load is, but between phases where that leaves no return path."""
        bus, own = self.feeder.buses[loads[0].bus], loads[0].ports
        is_stranded = any(self._stranded(own))
        if connection is None and not is_stranded:
            return own
        used = {phase for load in loads for port in load.ports for phase in port.phases}
        phases, every = bus.without_neutrals(sorted(used)), bus.without_neutrals()
        if connection == "wye":
            return bus.connect(phases, connection)
        if bus.split_phase:
            phases = every
        elif len(phases) == 1:
            if not is_stranded or len(every) == 1:
                return own
            phases += (every[(every.index(phases[0]) + 1) % len(every)],)
        return bus.connect(phases, "delta")

    def _at_loads(self, connection: Connection | None) -> Iterable[Entry]:
        """Loads on the very same ports share one entry, so that their order cannot matter.

        For a delta, all the loads of a bus do: a service's two legs then get one unit across both.
        A bus with load on one grounded phase has no delta to offer, and keeps the load's own port.
        """
        totals: dict[tuple[Port, ...], float] = defaultdict(float)
        for loads in self._loads.values():
            for sharing in [loads] if connection == "delta" else ([load] for load in loads):
                totals[self._rewired(sharing, connection)] += sum(load.kw for load in sharing)
        return (Entry(ports, kw) for ports, kw in totals.items() if kw > 0)

    def _at_every_bus(self, connection: Connection | None) -> Iterable[Entry]:
        _, at_source = self._network.clusters
        for name, ports in groupby(self._circuit.natural_ports(self._network), lambda p: p.bus):
            bus = self.feeder.buses[name]
            if not at_source[self.feeder.indices(name, bus.phases)].any():
                chosen = bus.connect(bus.without_neutrals(), connection) if connection else ports
                yield self._at(bus, list(chosen))

    def _at_primary(self, connection: Connection | None) -> Iterable[Entry]:
        """A bus of that name comes first."""
        if bus := self.feeder.buses.get("primary"):
            yield self._at(bus, bus.connect(bus.without_neutrals(), connection or "wye"))
            return
        for entry in self._at_every_bus(None):
            bus = self.feeder.buses[entry.ports[0].bus]
            is_whole = self.feeder.single_phase or len(bus.without_neutrals()) == 3
            if is_whole and MEDIUM_KV[0] < self.feeder.line_kv(bus.name) <= MEDIUM_KV[1]:
                yield (
                    self._at(bus, bus.connect(bus.without_neutrals(), connection))
                    if connection
                    else entry
                )

    @cached_property
    def _pv_systems(self) -> dict[str, list[int]]:
        systems = defaultdict(list)
        for i, load in enumerate(self.feeder.loads):
            if load.pv:
                systems[_PV_PREFIX + load.name.removeprefix(_PV_PREFIX)].append(i)
        return dict(systems)

    def _at_pv(self, connection: Connection | None) -> Iterable[Entry]:
        names = (name for name, found in self._pv_systems.items() for _ in found)
        return (self._take_over(name, connection) for name in names)

    def _take_over(self, name: str, connection: Connection | None) -> Entry:
        if name not in self._pv_systems:
            raise InputError(unknown("PV system", name, self._pv_systems))
        free = [i for i in self._pv_systems[name] if i not in self.taken_over]
        if not free:
            raise InputError(f"{name} is taken over twice; name it in one group only")
        self.taken_over.add(free[0])
        system = self.feeder.loads[free[0]]
        entry = self._at(self.feeder.buses[system.bus], self._rewired([system], connection))
        return entry._replace(replaces=system)

    def _check(self, ports: Sequence[Port]) -> None:
        if lost := [port for port, on in zip(ports, self._stranded(ports), strict=True) if on]:
            alone = [p for p in lost if len(self.feeder.buses[p.bus].without_neutrals()) == 1]
            raise InputError(
                f"{some(port.name for port in alone or lost)}: this part of the feeder is not "
                "grounded, so a phase-to-ground inverter has no return path; "
                + (
                    "list only buses with two phases or more"
                    if alone
                    else 'use connection = "delta"'
                )
            )

    def _stranded(self, ports: Sequence[Port]) -> list[bool]:
        if self._ungrounded.isdisjoint(port.bus for port in ports):
            return [False] * len(ports)
        return list(self._network.stranded(incidence(self.feeder, ports)))

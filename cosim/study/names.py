"""Find the equipment that an event names."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property

from cosim.study.fleet import Unit
from feeders.errors import InputError, unknown
from feeders.model import (
    Capacitor,
    Element,
    Feeder,
    Line,
    Load,
    Port,
    Regulator,
    locate,
    phase_number,
)

Index = dict[str, list[int]]


class Names:
    """Each method returns positions in the feeder's or the fleet's own order."""

    def __init__(self, feeder: Feeder, units: Sequence[Unit], groups: Sequence[str | None]) -> None:
        self.feeder = feeder
        self._units = units
        self._groups = groups

    def lines(self, name: str) -> list[int]:
        return _find("switch or line", name, self._lines)

    def regulator_phases(self, name: str) -> list[tuple[int, int]]:
        """(regulator, position of the phase in it) for `reg4`, or for `reg4.2` alone."""
        regulators = self.feeder.regulators
        head, _, tail = name.rpartition(".")
        phase = phase_number(tail)
        if name in self._regulators or head not in self._regulators or phase is None:
            found = _find("regulator", name, self._regulators)
            return [(i, k) for i in found for k in range(len(regulators[i].phases))]
        found = [i for i in self._regulators[head] if phase in regulators[i].phases]
        if not found:
            raise InputError(f"regulator {head!r} has no phase {phase}; name another")
        return [(i, regulators[i].phases.index(phase)) for i in found]

    def capacitors(self, name: str) -> list[int]:
        return self._shunts("capacitor", name, self.feeder.capacitors, self._capacitors)

    def loads(self, name: str) -> list[int]:
        return self._shunts("load", name, self.feeder.loads, self._loads)

    def inverters(self, name: str) -> list[int]:
        """By group, by bus or node, by an inverter's own name, or "all"."""
        return self._named_or_placed(
            "inverter or group", name, self._inverters, lambda i: (self._units[i].port,)
        )

    def names_one_inverter(self, name: str) -> bool:
        found = self.inverters(name)
        return len(found) == 1 and name not in ("all", *self._groups)

    def _shunts(
        self, kind: str, name: str, items: Sequence[Load | Capacitor], index: Index
    ) -> list[int]:
        return self._named_or_placed(kind, name, index, lambda i: items[i].ports)

    def _named_or_placed(
        self, kind: str, name: str, index: Index, ports: Callable[[int], Iterable[Port]]
    ) -> list[int]:
        if name not in index:
            with suppress(InputError):
                place, mark, number = name.partition("#")
                bus, phases = locate(self.feeder.buses, place)
                respelt = ".".join([bus.name, *map(str, phases)]) + mark + number
                if respelt in index or mark:
                    return _find(kind, respelt, index)
                within = (
                    i
                    for i in index.get(bus.name, ())
                    if all(bus.covers(phases, port) for port in ports(i))
                )
                if found := list(within):
                    return found
        return _find(kind, name, index)

    @cached_property
    def _lines(self) -> Index:
        return _branch_index(self.feeder.switchable)

    @cached_property
    def _regulators(self) -> Index:
        return _branch_index(self.feeder.regulators)

    @cached_property
    def _capacitors(self) -> Index:
        return _index(
            (c.name, f"capacitor.{c.name}", f"{c.name}/{c.step}", c.bus, "all")
            for c in self.feeder.capacitors
        )

    @cached_property
    def _loads(self) -> Index:
        return _index(
            (x.name, f"load.{x.name}", x.bus, "all") if x.kind == "load" else ()
            for x in self.feeder.loads
        )

    @cached_property
    def _inverters(self) -> Index:
        return _index((u.name, u.port.bus, self._groups[u.group], "all") for u in self._units)


def _index(spellings: Iterable[Iterable[str | None]]) -> Index:
    index = defaultdict(list)
    for i, names in enumerate(spellings):
        for name in filter(None, dict.fromkeys(names)):
            index[name].append(i)
    return dict(index)


def _branch_index(branches: Sequence[Line | Element | Regulator]) -> Index:
    """A branch's own name wins over an alias, and that over a pair of buses."""
    ends = _index((f"{b.from_bus}-{b.to_bus}", f"{b.to_bus}-{b.from_bus}") for b in branches)
    others = _index(
        (*b.aliases, f"line.{b.name}" if isinstance(b, Line) else None) for b in branches
    )
    return ends | others | _index([b.name] for b in branches)


def _find(kind: str, name: str, index: Index) -> list[int]:
    if name not in index:
        raise InputError(unknown(kind, name, index))
    return index[name]

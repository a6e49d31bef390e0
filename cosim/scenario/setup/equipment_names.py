"""Find the equipment that an event names."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import product

from agents.rules import declared
from cosim.scenario.setup.fleet import Unit
from feeders.branches import metered_branches
from feeders.errors import InputError, unknown
from feeders.flow.meters import terminals_of
from feeders.model import (
    Branch,
    Capacitor,
    Element,
    Feeder,
    Line,
    Load,
    Port,
    locate,
    phase_number,
)

Index = dict[str, list[int]]
_GO_BY_BARE_NAME = ("transformer", "autotrans", "reactor")


class Names:
    """Each method returns positions in the feeder's or the fleet's own order."""

    def __init__(
        self,
        feeder: Feeder,
        units: Sequence[Unit],
        groups: Sequence[str | None],
        coordinators: Sequence[tuple[str, str]] = (),
    ) -> None:
        """Each coordinator comes with its rule."""
        self.feeder = feeder
        self._units = units
        self._groups, self._coordinators = groups, coordinators

    def lines(self, name: str) -> list[int]:
        return _find("switch or line", name, self._lines)

    def conductors(self, name: str) -> list[tuple[int, int | None]]:
        """(line, position of the conductor in it) for `sw1`, `sw1.2` or `671.1-692.1`.

        An element's conductors switch together, and their position is None.
        """
        if name not in self._lines:
            for whole, wanted in _phased_readings(name):
                if whole in self._lines:
                    return self._phases_of(whole, wanted)
        lines = self.feeder.lines
        return [
            (i, k)
            for i in self.lines(name)
            for k in (range(len(lines[i].phases)) if i < len(lines) else [None])
        ]

    def _phases_of(self, name: str, wanted: list[tuple[int, ...]]) -> list[tuple[int, int | None]]:
        """`wanted` has the phases at the first bus that is named, and any at the second."""
        if self.feeder.single_phase:
            raise InputError(f"a single-phase equivalent has no separate phases; write {name!r}")
        found: list[tuple[int, int | None]] = []
        missing, present = set(wanted[0]), set[int]()
        for i in self._lines[name]:
            branch = self.feeder.switchable[i]
            ends = [*terminals_of(branch)]
            if name == f"{branch.to_bus}-{branch.from_bus}" and wanted[1:]:
                ends.sort(key=lambda end: end.bus != branch.to_bus)
            phases = self.feeder.buses[ends[0].bus].without_neutrals(ends[0].phases)
            chosen = [k for k, p in enumerate(ends[0].phases) if p in phases and p in wanted[0]]
            present.update(phases)
            missing.difference_update(phases)
            if isinstance(branch, Element):
                if chosen and len(chosen) < len(phases):
                    raise InputError(
                        f"{branch.name} is not a line or a switch, so its phases switch together; "
                        "open that phase of a line in series with it"
                    )
                found += [(i, None)] if chosen else []
                continue
            far = [ends[1].phases[k] for k in chosen]
            if wanted[1:] and not set(far) <= set(wanted[1]):
                near = ".".join(str(ends[0].phases[k]) for k in chosen)
                right = f"{ends[0].bus}.{near}-{ends[1].bus}.{'.'.join(map(str, far))}"
                raise InputError(f"no conductor of {branch.name} joins those nodes; write {right}")
            found += [(i, k) for k in chosen]
        if missing:
            raise InputError(
                f"{name!r} has no phase {min(missing)}, and a neutral cannot be switched alone; "
                f"its phases are {', '.join(map(str, sorted(present))) or 'none'}"
            )
        if wanted[1:] and len(wanted[0]) != len(wanted[1]):
            raise InputError(f"name as many phases at one end of {name!r} as at the other")
        return found

    def branches(self, name: str) -> list[int]:
        """Among `metered_branches`, which has transformers and regulators too."""
        if name == "all" and name not in self._branches:
            return list(range(len(metered_branches(self.feeder))))
        return _find("branch", name, self._branches)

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

    def agents(self, name: str) -> frozenset[int]:
        """Coordinators are numbered after the inverters. A three-phase unit is its first phase."""
        units, named = self._units, enumerate(self._coordinators, len(self._units))
        found = {number for number, (each, _) in named if name in (each, "all")}
        if not found or name == "all":
            found |= {self._inverters[units[i].leader][0] for i in self.inverters(name)}
        return frozenset(found)

    def coordinators(self, name: str) -> list[tuple[int, str]]:
        """The user's own, each with its rule."""
        named = enumerate(self._coordinators, len(self._units))
        own = {each: (number, rule) for number, (each, rule) in named if declared(rule).agent}
        if name not in own and not (name == "all" and own):
            raise InputError(unknown("coordinator of your own", name, own))
        return [found for each, found in own.items() if name in (each, "all")]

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
    def _branches(self) -> Index:
        branches = metered_branches(self.feeder)
        return _branch_index([b.branch for b in branches]) | _index([b.name] for b in branches)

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


def _phased_readings(name: str) -> Iterator[tuple[str, list[tuple[int, ...]]]]:
    """Each way to read it as a branch with phases. Names can hold dots and hyphens themselves."""
    for k in (k for k, letter in enumerate(name) if letter == "-"):
        for (a, first), (b, second) in product(_suffixes(name[:k]), _suffixes(name[k + 1 :])):
            yield f"{a}-{b}", [first, second]
    for whole, phases in _suffixes(name):
        yield whole, [phases]


def _suffixes(name: str) -> Iterator[tuple[str, tuple[int, ...]]]:
    """`a.1.2` is phase 2 of `a.1`, or phases 1 and 2 of `a`."""
    phases: tuple[int, ...] = ()
    while "." in name and (phase := phase_number(name.rpartition(".")[2])) is not None:
        name, phases = name.rpartition(".")[0], (phase, *phases)
        yield name, phases


def _branch_index(branches: Sequence[Branch]) -> Index:
    """A branch's own name wins, then an alias, then a pair of buses, then a bare name."""
    parts = [b.name.partition(".") for b in branches]
    bare = _index([name] if kind in _GO_BY_BARE_NAME else [] for kind, _, name in parts)
    bare = {name: own for name, own in bare.items() if len({parts[i] for i in own}) == 1}
    ends = _index((f"{b.from_bus}-{b.to_bus}", f"{b.to_bus}-{b.from_bus}") for b in branches)
    others = _index(
        (*getattr(b, "aliases", ()), f"line.{b.name}" if isinstance(b, Line) else None)
        for b in branches
    )
    return bare | ends | others | _index([b.name] for b in branches)


def _find(kind: str, name: str, index: Index) -> list[int]:
    if name not in index:
        raise InputError(unknown(kind, name, index))
    return index[name]

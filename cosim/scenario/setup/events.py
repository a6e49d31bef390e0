"""What each key of an event does. A new event is a key in the schema and a method here."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple, TypeVar

import numpy as np

from agents.rules import declared
from cosim.scenario.inverter_keys import InverterChange
from cosim.scenario.links import SomeLinks
from cosim.scenario.schema import Event, FeederSettings
from cosim.scenario.setup.agents import parameter_faults
from cosim.scenario.setup.control_changes import (
    Spot,
    changed_controls,
    check_unreduced,
    control_at,
    widest_first,
)
from cosim.scenario.setup.equipment_names import Names
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.inverter_changes import change_settings, check_sizes, in_keys
from cosim.scenario.setup.regulators_and_capacitors import Device, new_device
from feeders.errors import InputError
from feeders.model import Flags
from feeders.state import FeederState, Switching, is_closed

T = TypeVar("T")
NO_REST = "no_rest"
"""The event that says who found no rest."""


class Cause(Enum):
    """Of an event that no scenario or hook asked for. The last four are why there is no rest."""

    CONTROL = "by its own control"
    REST = "at rest"
    HUNTS = "the control hunts"
    RESTLESS = "the search for it did not converge"
    REMEMBERS = "a rule that writes to `memory` starts cold"
    WOULD_TRIP = "the voltage there is beyond a trip level"


class Cut(NamedTuple):
    """Of all the links between two sets of agents, both ways."""

    one: frozenset[int]
    other: frozenset[int]
    is_cut: bool


class LinkSettings(NamedTuple):
    """For the links between two sets of agents."""

    one: frozenset[int]
    other: frozenset[int]
    one_way: bool
    values: tuple[tuple[str, float], ...]

    @classmethod
    def of(cls, given: SomeLinks, names: Names) -> "LinkSettings":
        values = given.model_dump(exclude_none=True, exclude={"between", "one_way"})
        one, other = map(names.agents, given.between)
        return cls(one, other, given.one_way, tuple(values.items()))


@dataclass(frozen=True)
class Stage:
    """Everything that events can change."""

    feeder: FeederState
    units: tuple[Unit, ...]
    cuts: tuple[Cut, ...] = ()
    links: tuple[LinkSettings, ...] = ()
    """Of these two, the last that covers a link decides."""
    parameters: tuple[tuple[int, str, Any], ...] = ()
    """Those that events have given to coordinators, by their numbers."""
    controls: tuple[tuple[Spot, Any], ...] = ()
    """Of regulators and capacitors, where they are not the feeder's own."""

    @property
    def acts(self) -> Flags:
        return np.array([unit.acts for unit in self.units], dtype=bool)


class Happening(NamedTuple):
    event: str
    targets: tuple[str, ...] = ()
    words: str = ""
    cause: Cause | None = None
    tap: float | None = None

    @property
    def detail(self) -> str:
        tap = self.tap is not None and f"step {self.tap:g}"
        return ", ".join(filter(None, [self.words, tap or "", self.cause and self.cause.value]))


class Edit:
    """The changes of one instant, gathered so that they take effect together."""

    def __init__(self, stage: Stage, names: Names, settings: FeederSettings) -> None:
        self._names, self._settings, self._controls = names, settings, dict(stage.controls)
        switching = stage.feeder.switching
        self._closed = list(switching.closed)
        self._taps = [list(taps) for taps in switching.taps]
        self._capacitors_on = list(switching.capacitors_on)
        self._source_pu = stage.feeder.source_pu
        self._load_scales = list(stage.feeder.load_scales)
        self._units, self._cuts = list(stage.units), list(stage.cuts)
        self._links = list(stage.links)
        self._parameters = {(number, key): value for number, key, value in stage.parameters}
        self._changed: set[int] = set()
        self._faults: list[tuple[str, str]] = []
        self.log: list[Happening] = []

    def add(self, event: Event) -> list[tuple[str, str]]:
        """Apply an event, and return its faults as (key, message)."""
        self._faults = []
        names = self._names
        self._switch(event, "open", "close", names.conductors, self._set_conductor)
        self._switch(
            event,
            "capacitor_off",
            "capacitor_on",
            names.capacitors,
            self._capacitors_on.__setitem__,
        )
        self._switch(event, "trip", "reconnect", names.inverters, self._connect)
        if event.source_pu is not None:
            self._source_pu = event.source_pu
            self.log.append(Happening("source_pu", ("source",), f"{event.source_pu:g} pu"))
        if event.load_scale is not None:
            self._scale_loads(event.loads or ["all"], event.load_scale)
        if event.tap is not None:
            self._set_taps(event.tap)
        for name, keys in widest_first(names, event.controls) if event.controls else ():
            self._change_control(name, keys)
        if event.set is not None and event.coordinators:
            self._change_coordinators(event.coordinators, event.set)
        if event.set is not None and (event.inverters or not event.coordinators):
            self._change_inverters(event.inverters or ["all"], event.set)
        for change in event.links or ():
            self._change_links(change)
        for key in ("cut", "restore"):
            for selection in getattr(event, key) or ():
                self._cut_links(
                    key, (selection, "all") if isinstance(selection, str) else selection
                )
        return self._faults

    def move(self, device: Device, step: int) -> None:
        """One step up or down by a regulator's or a capacitor bank's own control."""
        if device.regulator is not None:
            taps = self._taps[device.regulator]
            low, high = self._names.feeder.regulators[device.regulator].tap_range
            taps[:] = (min(max(tap + step, low), high) for tap in taps)
            self.log.append(Happening("tap", (device.name,), "", Cause.CONTROL, taps[0]))
            return
        waiting = [rows for rows in device.steps if self._capacitors_on[rows[0]] != (step > 0)]
        for rows in waiting[:1] if step > 0 else waiting[-1:]:
            for i in rows:
                self._capacitors_on[i] = step > 0
            word = "capacitor_on" if step > 0 else "capacitor_off"
            self.log.append(Happening(word, (device.name,), cause=Cause.CONTROL))

    def finish(self) -> Stage:
        units = self._units
        check_sizes([units[i] for i in sorted(self._changed)])
        switching = Switching(
            tuple(self._closed), tuple(map(tuple, self._taps)), tuple(self._capacitors_on)
        )
        return Stage(
            FeederState(switching, self._source_pu, tuple(self._load_scales)),
            tuple(units),
            tuple(self._cuts),
            tuple(self._links),
            tuple((*key, value) for key, value in self._parameters.items()),
            tuple(self._controls.items()),
        )

    def _found(
        self, key: str, names: Iterable[str], find: Callable[[str], list[T]]
    ) -> Iterator[tuple[str, list[T]]]:
        for name in names:
            try:
                yield name, find(name)
            except InputError as error:
                self._faults.append((key, str(error)))

    def _switch(
        self,
        event: Event,
        off: str,
        on: str,
        find: Callable[[str], list[T]],
        put: Callable[[T, bool], None],
    ) -> None:
        chosen: dict[T, str] = {}
        for key in (off, on):
            for name, found in self._found(key, getattr(event, key) or (), find):
                if any(chosen.setdefault(i, key) != key for i in found):
                    self._faults.append((key, f"{name!r} is also under `{off}`; keep one"))
                for i in found:
                    put(i, key == on)
                self.log.append(Happening(key, (name,)))

    def _set_conductor(self, place: tuple[int, int | None], closed: bool) -> None:
        """Neutrals stay closed while any phase is."""
        i, conductor = place
        if conductor is None:
            self._closed[i] = closed
            return
        feeder = self._names.feeder
        line, state = feeder.lines[i], self._closed[i]
        named = feeder.buses[line.from_bus].without_neutrals(line.phases)
        phases = {k for k, phase in enumerate(line.phases) if phase in named} | {conductor}
        opened = {k for k in phases if not (closed if k == conductor else is_closed(state, k))}
        self._closed[i] = frozenset(opened) if set() < opened < phases else not opened

    def _cut_links(self, key: str, ends: tuple[str, str]) -> None:
        found = [agents for _, agents in self._found(key, ends, lambda n: [*self._names.agents(n)])]
        if len(found) == len(ends):
            cut = Cut(frozenset(found[0]), frozenset(found[1]), key == "cut")
            self._cuts = [*(each for each in self._cuts if each[:2] != cut[:2]), cut]
            self.log.append(Happening(key, ends[:1], f"its links with {ends[1]}"))

    def _change_links(self, change: SomeLinks) -> None:
        try:
            new = LinkSettings.of(change, self._names)
        except InputError as error:
            self._faults.append(("links", str(error)))
            return
        if not new.values:
            self._faults.append(("links", "changes nothing; add a key, such as delay"))
        self._links = [*(each for each in self._links if each != new), new]
        words = f"{'to' if change.one_way else 'with'} {change.between[1]}"
        detail = f"its links {words}: {in_keys(dict(new.values))}"
        self.log.append(Happening("links", change.between[:1], detail))

    def _change_coordinators(self, names: Iterable[str], change: InverterChange) -> None:
        given = change.model_dump(exclude_none=True)
        if others := given.keys() - {"parameters"}:
            self._faults.append(("set", f"a coordinator has only `parameters`, not {min(others)}"))
            return
        for name, found in self._found("coordinators", names, self._names.coordinators):
            for number, rule in found:
                faults = list(parameter_faults(declared(rule), change.parameters, True))
                self._faults += [("set", f"parameters: {message}") for message in faults]
                if isinstance(change.parameters, dict) and not faults:
                    self._parameters |= {(number, k): x for k, x in change.parameters.items()}
            self.log.append(Happening("set", (name,), in_keys(given)))

    def _change_control(self, name: str, keys: Mapping[str, Any]) -> None:
        names, at_the_start = self._names, "give it under [feeder.controls]"
        try:
            if fixed := keys.keys() & {"logic", "ganged", "starts_closed"}:
                raise InputError(f"{min(fixed)} cannot change during a run; {at_the_start}")
            check_unreduced(keys, self._settings.single_phase)
            for spot, control in list(changed_controls(names, self._controls, name, keys)):
                if not control_at(names.feeder, self._controls, spot):
                    raise InputError(f"it has no control to change; {at_the_start}")
                if getattr(self._settings, spot[0]) == "auto":
                    new_device(names, spot, control)  # which checks what it is to measure
                self._controls[spot] = control
        except InputError as error:
            self._faults += [("controls", f"{name}: {text}") for text in error.problems]
        else:
            self.log.append(Happening("controls", (name,), in_keys(dict(keys))))

    def _connect(self, i: int, connected: bool) -> None:
        self._units[i] = replace(self._units[i], tripped=not connected)

    def _scale_loads(self, names: Iterable[str], scale: float) -> None:
        for name, found in self._found("loads", names, self._names.loads):
            for i in found:
                self._load_scales[i] = scale
            self.log.append(Happening("load_scale", (name,), f"{scale:g} of nominal"))

    def _set_taps(self, taps: dict[str, float]) -> None:
        if self._settings.regulators == "bypass":
            self._faults.append(("tap", 'the regulators are bypassed; set regulators = "fixed"'))
        for name, found in self._found("tap", taps, self._names.regulator_phases):
            for regulator, position in found:
                self._taps[regulator][position] = taps[name]
                low, high = self._names.feeder.regulators[regulator].tap_range
                if not low <= taps[name] <= high:
                    self._faults.append(
                        ("tap", f"{name} must be at least {low:g} and at most {high:g}")
                    )
            self.log.append(Happening("tap", (name,), tap=taps[name]))

    def _change_inverters(self, names: Iterable[str], change: InverterChange) -> None:
        for name, found in self._found("inverters", names, self._names.inverters):
            is_alone = self._names.names_one_inverter(name)
            try:
                detail = change_settings(self._units, found, change, is_alone)
            except InputError as error:
                self._faults.append(("set", str(error)))
            else:
                self._changed.update(found)
                self.log.append(Happening("set", (name,), detail))

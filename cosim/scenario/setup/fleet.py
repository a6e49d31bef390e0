"""Turn a scenario's groups into single inverters, each with its own numbers."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

from agents.control import Control, Export, Nameplate
from agents.grid_codes import GRID_CODES, GridCode
from agents.inverter import Hardware
from agents.parts.actuator import Actuation
from agents.parts.battery import Capacity
from agents.parts.clock import Clock
from agents.parts.curves import headroom
from agents.parts.sensor import Sensing
from agents.rules import OWN_KEYS, Feedback, Rule, declared
from agents.standard import Standard
from agents.streams import first_draw
from agents.ticks import to_ticks
from agents.volts import in_per_unit, to_pu
from cosim.profiles.keys import Profile
from cosim.scenario.inverter_keys import BATTERY_KEYS, HARDWARE_KEYS, NUMERIC_KEYS, Group
from cosim.scenario.schema import RunSettings
from cosim.scenario.settings import OTHERS, is_range
from cosim.scenario.setup.connections import Entry, Sites
from cosim.scenario.setup.hardware import framed, paced, refitted
from cosim.scenario.setup.model_pv_systems import OwnControl, own_control
from cosim.scenario.setup.volts import Level, level_at, misfits, moves_fixed_curve
from feeders.errors import InputError, some
from feeders.io.document import Document
from feeders.limits import MOST_INVERTERS
from feeders.model import Port, locate

DEFAULT_OVERSIZE = 1.1


@dataclass(frozen=True)
class Unit:
    """One inverter as the scenario and its events have set it."""

    name: str
    group: int
    port: Port
    share: float
    """Its part of the powers that are given per entry of `buses`."""
    hardware: Hardware
    clock: str
    """The kind of its clock."""
    kva: float
    kw: float
    rule: str
    step: float | None
    mu: float | None
    step_over: str
    cost: float
    v_ref: float
    keys: tuple[tuple[str, float], ...]
    """Those of the built-in rules' own settings that are given."""
    standard: Standard
    """Its own keys, perhaps in volts. `settings` adds the defaults, and is in per unit."""
    grid_code: str | None
    level: Level
    rated_power: float
    parameters: tuple[float, ...]
    has_profile: bool
    leader: str
    """Its own name, or that of the first phase of the three-phase unit that it is part of."""
    entry: Entry = field(compare=False, repr=False)
    nameplate: Nameplate = field(default_factory=Nameplate)
    reads_as_modelled: bool = False
    tripped: bool = False
    v_range: tuple[float, float] | None = None
    named_parameters: tuple[tuple[str, Any], ...] = ()
    """Those of a user's rule or agent."""
    battery: Capacity | None = None
    export: Export = field(default_factory=Export)

    @property
    def declaration(self) -> Rule:
        return declared(self.rule)

    def key(self, name: str) -> Any:
        slot = OWN_KEYS[name]
        value = dict(self.keys).get(name, slot.default)
        return round(value) if slot.key and slot.key.whole else value

    @property
    def limit_kvar(self) -> float:
        return headroom(self.kva, min(self.kw, self.rated_power * self.kva))

    @property
    def code(self) -> GridCode | None:
        return GRID_CODES.get(self.grid_code or "")

    @property
    def base_volts(self) -> float:
        return self.level.base_volts(self.code)

    @cached_property
    def settings(self) -> Standard:
        return in_per_unit(self._as_given, self.base_volts)

    @property
    def _as_given(self) -> Standard:
        code, own = self.code, self.standard
        if self.battery and own.low_power_limit is None:  # or an idle one would give no kvar
            own = replace(own, low_power_limit=False)
        return own.for_rule(self.declaration, code and code.for_size(self.kva / self.share))

    def voltage_faults(self, v_ref: float | None) -> Iterator[tuple[str, str]]:
        """`v_ref` is as the user gave it."""
        yield from misfits(vars(self.standard) | {"v_ref": v_ref}, self.base_volts)
        if moves_fixed_curve(self.declaration, self._as_given, self.v_ref):
            key = "v_ref_time" if self.standard.v_ref_time else "v_ref"
            yield key, "cannot move a volt-var curve that is in volts; move the curve's points"

    @property
    def is_plain(self) -> bool:
        """Whether it is an inverter as the paper has them."""
        s = self.settings
        plate = self.nameplate
        tapers = plate.no_vars_below or plate.full_vars_from or not plate.vars_when_off
        limited = (
            tapers or s.low_power_limit or s.inject_limit is not None or s.absorb_limit is not None
        )
        extras = limited or s.trips or s.volt_watt or s.priority != "active"
        return self.declaration.is_proximal and not (extras or self.export.reads_meter)

    @property
    def moves_power(self) -> bool:
        """Whether its own parts can lower its active power, whatever its rule does."""
        return bool(self.settings.volt_watt or self.export.reads_meter)

    @property
    def takes_default_step(self) -> bool:
        return self.step is None and self.mu is None and self.declaration.takes_step

    @property
    def takes_default_momentum(self) -> bool:
        return self.declaration.feedback is Feedback.DAMPED and "momentum" not in dict(self.keys)

    @property
    def reads_by_phase(self) -> bool:
        return bool(getattr(self.declaration.agent, "by_phase", False))

    @property
    def acts(self) -> bool:
        """Whether it can change its output, given that it is energised."""
        hardware = self.hardware
        hears = hardware.clock.update_probability > 0 and hardware.sensing.loss_probability < 1
        able = not self.is_plain or (
            self.declaration.feedback is not Feedback.OFF
            and (self.has_profile or self.limit_kvar > 0)
        )
        return hears and able and not self.tripped

    def control(self, mu: float) -> Control:
        own = {key: self.key(key) for key, _ in self.keys}
        return Control(
            self.kva,
            self.kw,
            self.rated_power * self.kva,
            self.declaration,
            mu,
            self.cost,
            self.v_ref,
            self.settings,
            self.parameters,
            own if self.declaration.is_built_in else dict(self.named_parameters),
            self.nameplate,
            self.battery is not None,
            self.has_profile,
            self.export,
        )


class _Seat(NamedTuple):
    name: str
    port: Port
    entry: Entry
    position: int
    """The entry's place in `buses`."""
    leader: str
    own: OwnControl


def build_fleet(
    document: Document,
    groups: Sequence[Group],
    sites: Sites,
    run: RunSettings,
    grid_period_s: float,
) -> tuple[Unit, ...]:
    taken: Counter[str] = Counter()
    units: list[Unit] = []
    for number, group in enumerate(groups):
        seats: list[_Seat] = []
        for position, entry in sites.placed(document, number, group, run.seed).items():
            first, own = len(seats), own_control(group, entry)
            for port in entry.ports:
                phases = sites.feeder.buses[port.bus].without_neutrals(port.phases)
                name = ".".join([port.bus, *map(str, phases)])
                taken[name] += 1
                suffix = f"#{taken[name]}" if taken[name] > 1 else ""
                leader = seats[first].name if own.three_phase and seats[first:] else name + suffix
                seats.append(_Seat(name + suffix, port, entry, position, leader, own))
        if len(units) + len(seats) > MOST_INVERTERS:
            message = f"makes over {MOST_INVERTERS:,} inverters, which is the limit; use fewer"
            document.fault(("inverters", number, "buses"), message)
            break
        units += _GroupBuilder(document, number, group, seats, sites, run).units(grid_period_s)
    return tuple(units)


class _GroupBuilder:
    def __init__(
        self,
        document: Document,
        number: int,
        group: Group,
        seats: list[_Seat],
        sites: Sites,
        run: RunSettings,
    ) -> None:
        self.document, self.number, self.group = document, number, group
        self.seats, self.sites, self.run = seats, sites, run

    def units(self, grid_period_s: float) -> list[Unit]:
        group = self.group
        hardware = self._hardware(grid_period_s)
        kva, kw = self._ratings()
        step, mu = self._optional("step"), self._optional("mu")
        cost, v_ref = self._values("cost"), self._values("v_ref")
        own = [seat.own for seat in self.seats]
        standard, rated = self._standard_settings(), self._optional("rated_power")
        levels = [level_at(self.sites.feeder, seat.port) for seat in self.seats]
        code = GRID_CODES.get(group.grid_code or "")
        named, batteries = self._named_parameters(), self._batteries()
        is_scheduled = isinstance(group.export_limit_kw, Profile)
        limits = self._spread("export_limit_kw", 1.0 if is_scheduled else group.export_limit_kw)
        keys = {
            key: self._values(key) for key in sorted(OWN_KEYS) if getattr(group, key) is not None
        }
        if group.kwh is not None and not group.profile:
            kw = [0.0] * len(kw)  # `penetration` has only sized it
        units = [
            Unit(
                name=seat.name,
                group=self.number,
                port=seat.port,
                share=1 / len(seat.entry.ports),
                hardware=hardware[i],
                clock=group.clock,
                kva=kva[i] / len(seat.entry.ports),
                kw=kw[i] / len(seat.entry.ports),
                rule=own[i].rule,
                step=step[i],
                mu=mu[i],
                step_over=group.step_over,
                cost=cost[i],
                v_ref=to_pu("v_ref", v_ref[i], levels[i].base_volts(code)),
                keys=tuple((key, values[i]) for key, values in keys.items()),
                standard=Standard(**own[i].settings | standard[i]),
                grid_code=group.grid_code,
                level=levels[i],
                rated_power=rated[i] or 1.0,
                parameters=group.parameters if isinstance(group.parameters, tuple) else (),
                named_parameters=tuple((key, values[i]) for key, values in named.items()),
                v_range=group.v_range,
                has_profile=group.profile is not None,
                leader=seat.leader,
                entry=seat.entry,
                nameplate=own[i].nameplate,
                reads_as_modelled=own[i].reads_as_modelled,
                battery=batteries[i],
                export=Export(limits[i], is_scheduled, bool(group.self_consumption)),
            )
            for i, seat in enumerate(self.seats)
        ]
        if group.grid_code or group.voltage_unit == "volts":
            self._check_voltages(units, v_ref)
        return units

    def _batteries(self) -> Sequence[Capacity | None]:
        if self.group.kwh is None:
            return [None] * len(self.seats)
        columns, found = {key: self._optional(key) for key in BATTERY_KEYS}, []
        for i, seat in enumerate(self.seats):
            given = {key: x for key, column in columns.items() if (x := column[i]) is not None}
            found.append(Capacity(**given | {"kwh": given.get("kwh", 0) / len(seat.entry.ports)}))
        pairs = zip(self.seats, found, strict=True)
        if low := [seat.name for seat, each in pairs if each.state_of_charge < each.reserve]:
            message = f"is above the state of charge at {some(low)}; lower it"
            self._fault("reserve", f"{message}, or raise state_of_charge (0.5 by default)")
        return found

    def _named_parameters(self) -> dict[str, Sequence[Any]]:
        table = self.group.parameters if isinstance(self.group.parameters, dict) else {}
        return {key: self._spread(f"parameters.{key}", value) for key, value in table.items()}

    def _check_voltages(self, units: Sequence[Unit], v_ref: Sequence[float]) -> None:
        found = defaultdict(list)
        for unit, given in zip(units, v_ref, strict=True):
            for fault in unit.voltage_faults(given):
                found[fault].append(unit.name)
        for (key, message), names in found.items():
            self._fault(key, f"at {some(names, 3)}, it {message}")

    def _standard_settings(self) -> list[dict[str, Any]]:
        keys = [f.name for f in fields(Standard) if getattr(self.group, f.name) is not None]
        count = len(self.seats)
        columns = {
            key: self._optional(key)
            if key in NUMERIC_KEYS or isinstance(getattr(self.group, key), dict)
            else [getattr(self.group, key)] * count
            for key in keys
        }
        return [{key: column[i] for key, column in columns.items()} for i in range(count)]

    def _ratings(self) -> tuple[list[float], list[float]]:
        """kVA and kW of each seat's whole entry."""
        group = self.group
        kw = self._values("kw")
        if group.penetration is not None:
            shares = self._values("penetration")
            kw = [
                x * max(seat.entry.load_kw, 0) for x, seat in zip(shares, self.seats, strict=True)
            ]
            bare = [seat.name for seat in self.seats if seat.entry.load_kw <= 0]
            if bare and isinstance(group.buses, tuple):
                self._fault("penetration", f"there is no load at {some(bare)}; give kw instead")
        elif group.kw is None:
            kw = [seat.entry.pv.available_kw if seat.entry.pv else 0.0 for seat in self.seats]
        if group.kva is None and group.penetration is None:
            kva = [seat.entry.pv.kva if seat.entry.pv else 0.0 for seat in self.seats]
        elif group.kva is None:
            factors = [x or DEFAULT_OVERSIZE for x in self._optional("oversize")]
            return [x * factor for x, factor in zip(kw, factors, strict=True)], kw
        else:
            kva = self._values("kva")
        if group.kw is None and group.penetration is None and not group.profile:
            kw = list(map(min, kw, kva))  # panels are often larger than their inverter
        above = [seat.name for seat, s, p in zip(self.seats, kva, kw, strict=True) if p > s > 0]
        if (
            above
            and not group.profile
            and not (isinstance(group.kw, float) and isinstance(group.kva, float))
        ):
            key = "kw" if group.penetration is None else "penetration"
            self._fault(key, f"puts kw above kva at {some(above)}; lower it or raise kva")
        return kva, kw

    def _hardware(self, grid_period_s: float) -> list[Hardware]:
        keys = (*HARDWARE_KEYS, "reaction_time")
        bare = Hardware(Clock(to_ticks(grid_period_s)), Sensing(), Actuation())

        @cache
        def fitted(*numbers: float | str | None) -> Hardware:
            pairs = zip(keys, numbers, strict=True)
            return refitted(bare, {key: x for key, x in pairs if isinstance(x, float)})

        plain = list(map(fitted, *map(self._optional, keys)))
        with self.document.at("inverters", self.number, "clock"):
            leaders = [seat.leader for seat in self.seats]
            clocks = paced(self.group, self.run, leaders, [each.clock for each in plain])
            if self.group.is_framed:
                rows = zip(clocks, self._values("clock_error"), leaders, strict=True)
                clocks = [framed(c, error, self.run.seed, leader) for c, error, leader in rows]
            return [Hardware(c, h.sensing, h.actuation) for c, h in zip(clocks, plain, strict=True)]
        return plain

    def _values(self, key: str) -> list[float]:
        return [value or 0.0 for value in self._optional(key)]

    def _optional(self, key: str) -> list[float | None]:
        return self._spread(key, getattr(self.group, key))

    def _spread(self, key: str, value: Any) -> list[float | None]:
        """A setting's value for each seat; None where it is absent or at fault."""
        if is_range(value):
            low, high = value["uniform"]
            # A rating belongs to the whole entry, so its phases share one draw.
            whole = key in (
                "kva",
                "kw",
                "penetration",
                "oversize",
                "export_limit_kw",
                *BATTERY_KEYS,
            )
            owners: dict[int, str] = {}
            names = [
                owners.setdefault(s.position, s.name) if whole else s.leader for s in self.seats
            ]
            return [low + (high - low) * first_draw(self.run.seed, name, key) for name in names]
        if isinstance(value, dict):
            return self._by_bus(key, value)
        if isinstance(value, list):
            if isinstance(self.group.buses, str) or len(value) != len(self.group.buses):
                return [None] * len(self.seats)
            return [value[seat.position] for seat in self.seats]
        return [value] * len(self.seats)

    def _by_bus(self, key: str, table: dict[str, float]) -> list[float | None]:
        at_bus = defaultdict(list)
        for i, seat in enumerate(self.seats):
            at_bus[seat.port.bus].append(i)
        values = [table.get(OTHERS)] * len(self.seats)
        # The longer of two spellings, such as 76.1 beside 76, is the more specific and wins.
        for text in sorted(table.keys() - {OTHERS}, key=len):
            with self.document.at("inverters", self.number, key):
                bus, phases = locate(self.sites.feeder.buses, text)
                chosen = [i for i in at_bus[bus.name] if bus.covers(phases, self.seats[i].port)]
                if not chosen and self.group.sample is None and self.number not in self.sites.kept:
                    raise InputError(f"the group has no inverter at {text!r}; add it to `buses`")
                for i in chosen:
                    values[i] = table[text]
        bare = [seat.name for seat, value in zip(self.seats, values, strict=True) if value is None]
        if bare:
            self._fault(key, f'has no value for {some(bare)}; add them, or "*" for all others')
        return values

    def _fault(self, key: str, message: str) -> None:
        self.document.fault(("inverters", self.number, key), message)

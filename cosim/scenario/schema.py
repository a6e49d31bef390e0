"""The keys of a scenario; docs/reference/scenario.md describes them."""

import os
from collections.abc import Collection, Mapping
from contextvars import ContextVar
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    SerializeAsAny,
    TypeAdapter,
    create_model,
)

from agents.grid_codes import GRID_CODES
from agents.parts.battery import Capacity
from agents.parts.clock import BUILT_IN_CLOCKS, OWN_CLOCKS
from agents.parts.curves import MOST_POINTS
from agents.rules import RULES
from agents.standard import PRIORITIES
from cosim.profiles.keys import Profile, seconds_of_day
from cosim.scenario.limits import Limits, PerUnitBand
from cosim.scenario.links import Links, Selection
from cosim.scenario.settings import Setting, as_parameters, setting
from feeders.errors import unknown
from feeders.fields import (
    Many,
    Name,
    NonNegative,
    PerUnit,
    Positive,
    Table,
    choice,
    format_version,
    listed,
    name,
    number,
)
from feeders.io.schema import Wiring
from feeders.pandapower.python_net import HeldNet, held_net
from feeders.settings import Curve

FORMAT = 1
LONGEST_S = 1e9
SHORTEST_S = 1e-6
ANY_NAME = ContextVar("any_name", default=False)
"""Set while reading a result, whose rules and clocks need not be registered."""


def _keyword_or_names(*keywords: str) -> BeforeValidator:
    def check(value: Any) -> str | tuple[str, ...]:
        if isinstance(value, str) and name(value) in keywords:
            return name(value)
        return tuple(map(name, listed(value)))

    return BeforeValidator(check)


def _source(value: Any) -> str | HeldNet:
    if net := held_net(value):
        return net
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"must be a built-in name or a path, in quotes, not {value!r}")
    return os.fspath(value)


def _registered(kind: str, *tables: Collection[str]) -> BeforeValidator:
    """A choice among names that users can add to."""

    def check(value: Any) -> str:
        text, names = str(value).strip().lower(), [name for table in tables for name in table]
        if text not in names and not ANY_NAME.get():
            raise ValueError(f"{unknown(kind, text, names)} (one of your own needs --plugin)")
        return text

    return BeforeValidator(check)


def _power_factor(value: Any) -> float:
    if abs(number(-1, 1)(value)) < 0.01:
        raise ValueError(f"must be between 0.01 and 1 in size, not {value}")
    return float(value)


DEFAULT_RULE = "pgd"
MODEL = "model"
"""Not a law: it gives each of a feeder's own PV systems the rule that its model says."""
FRAMED = "framed"
"""A clock that the setup builds from a periodic one. A user's own of this name comes first."""

_time = number(0, LONGEST_S)
_period = number(SHORTEST_S, LONGEST_S)
_positive = number(0, above=True)
_probability = number(0, 1)
Time = Annotated[float, BeforeValidator(_time)]
RuleName = Annotated[str, _registered("rule", RULES, [MODEL])]
ShortCurve = Annotated[Curve, Field(max_length=MOST_POINTS)]
_SHORT_CURVE = TypeAdapter[Any](ShortCurve)
_CURVES_BY_BUS = TypeAdapter[Any](dict[Name, ShortCurve])


def _curve_setting(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return None if value is None else _SHORT_CURVE.validate_python(value)
    if any(isinstance(entry, Mapping) for entry in value.values()):
        raise ValueError(
            'put each node in quotes, as in { "32.3" = [[0.92, 0.44], [1.08, -0.44]] }'
        )
    table = _CURVES_BY_BUS.validate_python(dict(value))
    if len(table) < len(value):
        raise ValueError("names one bus twice; keep one curve")
    return table


CurveSetting = Annotated[object, BeforeValidator(_curve_setting)]
"""A curve, or {bus: curve}."""
Names = Many[Name]
Parameters = Annotated[tuple[float, ...] | dict[str, Any] | None, BeforeValidator(as_parameters)]


class FeederSettings(Table):
    source: Annotated[str | HeldNet, PlainValidator(_source), SerializeAsAny()]
    single_phase: bool = False
    source_pu: PerUnit | None = None
    load_scale: NonNegative = 1.0
    regulators: Annotated[str, choice("regulator mode", "fixed", "bypass", "auto")] = "fixed"
    capacitors: Annotated[str, choice("capacitor mode", "fixed", "off", "auto")] = "fixed"
    load_profile: Profile | None = None
    source_profile: Profile | None = None


class GridSettings(Table):
    model: Annotated[str, choice("model", "ac", "linear")] = "ac"
    period: Annotated[float, BeforeValidator(_period)] = 1.0
    update: Annotated[str, choice("update", "periodic", "on_change", "rest")] = "periodic"
    tolerance: Annotated[float, BeforeValidator(number(1e-13, 1e-3))] = 1e-8


class RunSettings(Table):
    duration: Time = 200.0
    seed: Annotated[int, BeforeValidator(number(0, 2**63 - 1, whole=True))] = 0
    engine: Annotated[str, choice("engine", "simpy", "compiled")] = "simpy"
    start: Annotated[str, choice("start", "cold", "rest")] = "cold"
    start_time: Annotated[float, BeforeValidator(seconds_of_day)] | None = None


class RecordSettings(Table):
    nodes: Annotated[str | tuple[str, ...], _keyword_or_names("all", "inverters")] = "all"
    branches: Names | None = None
    every: Annotated[int, BeforeValidator(number(1, whole=True))] = 1
    actions: Annotated[int, BeforeValidator(number(0, whole=True))] = 20_000


class Group(Table):
    name: Name | None = None
    buses: Annotated[str | tuple[str, ...], _keyword_or_names("loads", "all", "pvsystems")]
    sample: Annotated[int, BeforeValidator(number(0, whole=True))] | None = None
    connection: Wiring | None = None

    kva: Annotated[Setting, setting(_positive)] = None
    kw: Annotated[Setting, setting(number(0))] = None
    penetration: Annotated[Setting, setting(number(0))] = None
    oversize: Annotated[Setting, setting(number(1))] = None

    rated_power: Annotated[Setting, setting(number(0, 1, above=True))] = None
    profile: Profile | None = None
    three_phase: bool | None = None

    kwh: Annotated[Setting, setting(_positive)] = None
    state_of_charge: Annotated[Setting, setting(number(0, 1))] = None
    reserve: Annotated[Setting, setting(number(0, 1))] = None
    charge_efficiency: Annotated[Setting, setting(number(0, 1, above=True))] = None
    discharge_efficiency: Annotated[Setting, setting(number(0, 1, above=True))] = None

    grid_code: Annotated[str, choice("grid code", *GRID_CODES)] | None = None
    voltage_unit: Annotated[str, choice("voltage unit", "pu", "volts")] | None = None
    rule: RuleName | None = None
    parameters: Parameters = None
    step: Annotated[Setting, setting(_positive)] = None
    step_over: Annotated[str, choice("step_over", "inverters", "buses")] = "inverters"
    mu: Annotated[Setting, setting(_positive)] = None
    cost: Annotated[Setting, setting(number(0))] = 0.0
    v_ref: Annotated[Setting, setting(number(0.1))] = 1.0
    reset_every: Annotated[Setting, setting(number(0, whole=True))] = 0
    v_range: PerUnitBand | None = None
    curtailment_weight: Annotated[Setting, setting(number(0))] = None

    category: Annotated[str, choice("category", "a", "b")] | None = None
    volt_var: CurveSetting = None
    volt_watt: ShortCurve | None = None
    watt_var: ShortCurve | None = None
    response_time: Annotated[Setting, setting(_time)] = None
    watt_response_time: Annotated[Setting, setting(_time)] = None
    reaction_time: Annotated[Setting, setting(_time)] = None
    v_ref_time: Annotated[Setting, setting(_time)] = None
    power_factor: Annotated[Setting, setting(_power_factor)] = None
    constant_q: Annotated[Setting, setting(number(-1, 1))] = None
    vars_available: bool | None = None
    inject_limit: Annotated[Setting, setting(number(0, 1))] = None
    absorb_limit: Annotated[Setting, setting(number(0, 1))] = None
    low_power_limit: bool | None = None
    priority: Annotated[str, choice("priority", *PRIORITIES)] | None = None
    trips: bool | None = None
    trip_category: Annotated[str, choice("trip category", "i", "ii", "iii")] | None = None
    trip_levels: (
        Annotated[tuple[tuple[Positive, Time], ...], Field(min_length=1, max_length=4)] | None
    ) = None
    ten_minute_trip: Annotated[Setting, setting(number(0))] = None
    return_range: tuple[Positive, Positive] | None = None
    return_delay: Annotated[Setting, setting(_time)] = None
    return_ramp: Annotated[Setting, setting(_time)] = None

    clock: Annotated[str, _registered("clock", BUILT_IN_CLOCKS, [FRAMED], OWN_CLOCKS)] = "periodic"
    clock_error: Annotated[Setting, setting(_time)] = None
    period: Annotated[Setting, setting(_period)] = None
    offset: Annotated[Setting, setting(_time, "random")] = 0.0
    jitter: Annotated[Setting, setting(number(0, 1))] = 0.0
    times: Many[Time] | None = None
    update_probability: Annotated[Setting, setting(_probability)] = 1.0

    delay: Annotated[Setting, setting(_time)] = 0.0
    delay_spread: Annotated[Setting, setting(_time)] = 0.0
    loss_probability: Annotated[Setting, setting(_probability)] = 0.0
    bias: Annotated[Setting, setting(number(-0.5, 0.5))] = 0.0
    noise: Annotated[Setting, setting(number(0, 0.5))] = 0.0
    resolution: Annotated[Setting, setting(number(0, 0.5))] = 0.0
    filter_time: Annotated[Setting, setting(_time)] = 0.0

    actuation_delay: Annotated[Setting, setting(_time)] = 0.0
    ramp_kvar_per_s: Annotated[Setting, setting(_positive)] = None

    @property
    def chosen_rule(self) -> str | None:
        """Its own, or else its grid code's."""
        return self.rule or (self.grid_code and GRID_CODES[self.grid_code].rule)

    @property
    def is_framed(self) -> bool:
        return self.clock == FRAMED and FRAMED not in OWN_CLOCKS


NUMERIC_KEYS = tuple(key for key, info in Group.model_fields.items() if info.annotation is Setting)
BATTERY_KEYS = tuple(field.name for field in fields(Capacity))


_ANOTHER_GROUP = "add a second group, and change over with `trip` and `reconnect`"
_FIXED_KEYS = {
    **dict.fromkeys(
        ("name", "buses", "sample"), "choose the inverters with the event's `inverters`"
    ),
    **dict.fromkeys(("connection", "three_phase", "profile", "clock", "times"), _ANOTHER_GROUP),
    **dict.fromkeys(BATTERY_KEYS, _ANOTHER_GROUP),
    **dict.fromkeys(("penetration", "oversize"), "set kw and kva instead"),
    "clock_error": _ANOTHER_GROUP,
    "settings": "write out the keys that the file would change",
}


def _changeable(key: str) -> tuple[Any, None]:
    """A group's key as a field of `set`: optional, and with one value for all that it names."""

    def refuse(value: Any) -> None:
        if value is not None:
            raise ValueError(f"cannot change during a run; {_FIXED_KEYS[key]}")

    def one_number(value: Setting) -> Setting:
        if isinstance(value, dict | list | str):
            raise ValueError("must be one number; use an event with `inverters` for each value")
        return value

    if key == "volt_var":
        return ShortCurve | None, None
    if key in _FIXED_KEYS:
        return Annotated[None, BeforeValidator(refuse)], None
    info = Group.model_fields[key]
    checks = [*info.metadata, *([AfterValidator(one_number)] if key in NUMERIC_KEYS else [])]
    kind: Any = Annotated[(info.annotation, *checks)] if checks else info.annotation
    return kind | None, None


if TYPE_CHECKING:
    InverterChange = Group
else:
    InverterChange = create_model(
        "InverterChange",
        __base__=Table,
        __module__=__name__,
        **{key: _changeable(key) for key in (*Group.model_fields, *_FIXED_KEYS)},
    )


class CoordinatorSettings(Table):
    name: Name
    rule: RuleName
    period: Annotated[float, BeforeValidator(_period)] | None = None
    offset: Time = 0.0
    parameters: Parameters = None


class Event(Table):
    at: Time
    open: Names | None = None
    close: Names | None = None
    source_pu: PerUnit | None = None
    load_scale: NonNegative | None = None
    loads: Names | None = None
    set: InverterChange | None = None
    inverters: Names | None = None
    trip: Names | None = None
    reconnect: Names | None = None
    capacitor_on: Names | None = None
    capacitor_off: Names | None = None
    tap: dict[Name, Annotated[float, BeforeValidator(number(whole=True))]] | None = None
    cut: Many[Selection] | None = None
    restore: Many[Selection] | None = None


class Scenario(Table):
    """A validated scenario. Each key of the file is an attribute of the same name."""

    format: Annotated[int, format_version(FORMAT)] = FORMAT
    title: str | None = None
    feeder: FeederSettings
    grid: GridSettings = Field(default_factory=GridSettings)
    run: RunSettings = Field(default_factory=RunSettings)
    record: RecordSettings = Field(default_factory=RecordSettings)
    limits: Limits = Field(default_factory=Limits)
    inverters: Many[Group] = ()
    coordinators: Many[CoordinatorSettings] | None = None
    links: Links | None = None
    events: Many[Event] = ()

"""The keys of a group of inverters, and of an event that changes them."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from contextvars import ContextVar
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    TypeAdapter,
    create_model,
)

from agents.grid_codes import GRID_CODES
from agents.parts.battery import Capacity
from agents.parts.clock import BUILT_IN_CLOCKS, OWN_CLOCKS
from agents.parts.curves import MOST_POINTS
from agents.rules import OWN_KEYS, RULES
from agents.rules.own import Slot
from agents.standard import PRIORITIES
from agents.ticks import to_seconds, to_ticks
from cosim.profiles.keys import Profile
from cosim.scenario.limits import PerUnitBand
from cosim.scenario.settings import Setting, as_parameters, setting
from feeders.errors import unknown
from feeders.fields import (
    LARGEST,
    Many,
    Name,
    Positive,
    Table,
    choice,
    listed,
    name,
    number,
)
from feeders.io.schema import Wiring
from feeders.settings import Curve

LONGEST_S = 1e9
SHORTEST_S = 1e-6
ANY_NAME = ContextVar("any_name", default=False)
"""Set while reading a result, whose rules and clocks need not be registered."""


def keyword_or_names(*keywords: str) -> BeforeValidator:
    def check(value: Any) -> str | tuple[str, ...]:
        if isinstance(value, str) and name(value) in keywords:
            return name(value)
        return tuple(map(name, listed(value)))

    return BeforeValidator(check)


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
Period = Annotated[float, BeforeValidator(_period)]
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
TripLevels = Annotated[tuple[tuple[Positive, Time], ...], Field(min_length=1, max_length=4)]
Parameters = Annotated[tuple[float, ...] | dict[str, Any] | None, BeforeValidator(as_parameters)]


def _export_limit(value: Any) -> Setting | Profile:
    is_table = isinstance(value, Mapping) and value.keys() & {"file", "values", "csv"}
    if is_table or isinstance(value, str | os.PathLike | Profile) or hasattr(value, "iloc"):
        if isinstance(value, str) and re.fullmatch(r"[\d.,]+ *\w?\w?", value.strip()):
            number()(value)  # a number in quotes is no file
        return Profile.model_validate(value)
    check: Any = setting(number(0)).func
    return check(value)


class Fits(NamedTuple):
    """The key goes into this field of an inverter's `Hardware`."""

    field: str
    convert: Callable[[Any], float] = float
    acts_at_rest: bool = False


class _Keys(Table):
    """Times are in seconds, and voltages in pu.

    `python -m tests.support.manual_tables` makes the manual's tables from the text below.
    """

    # Place and size
    name: Name | None = None
    """For events and `--set`."""
    buses: Annotated[
        str | tuple[str, ...], keyword_or_names("loads", "all", "primary", "pvsystems")
    ]
    """Required. Buses and nodes; `"loads"`, `"all"`, `"primary"` or `"pvsystems"`; or a file."""
    sample: Annotated[int, BeforeValidator(number(0, whole=True))] | None = None
    """Keeps this many of `buses`, drawn by the seed. A larger sample contains every smaller."""
    connection: Wiring | None = None
    """`"wye"` or `"delta"`. The default is wye, or with `"loads"` each load's own."""
    kva: Annotated[Setting, setting(_positive)] = None
    """Rating for each entry of `buses`, split equally over its phases."""
    kw: Annotated[Setting, setting(number(0))] = None
    """Active power, split likewise; 0 by default. It leaves √(kva² − kw²) for kvar."""
    penetration: Annotated[Setting, setting(number(0))] = None
    """Instead of `kw`: a share of the entry's nominal load, before `load_scale`."""
    oversize: Annotated[Setting, setting(number(1))] = None
    """Instead of `kva`, with `penetration`: kva / kw; 1.1 by default."""
    rated_power: Annotated[Setting, setting(number(0, 1, above=True))] = None
    """The rated power, as a share of `kva`; 1 by default. Sun above it is clipped."""
    profile: Profile | None = None
    """A [profile](profiles.md) that multiplies `kw`."""
    three_phase: bool | None = None
    """If true, an entry's phases follow their mean voltage, and trip together on the worst."""

    # Battery
    kwh: Annotated[Setting, setting(_positive)] = None
    """Makes them batteries of this capacity, split like `kva`. Each phase keeps its own."""
    state_of_charge: Annotated[Setting, setting(number(0, 1))] = None
    """The share of `kwh` that is stored at the start; 0.5 by default."""
    reserve: Annotated[Setting, setting(number(0, 1))] = None
    """The share of `kwh` below which it does not discharge; 0 by default."""
    charge_efficiency: Annotated[Setting, setting(number(0, 1, above=True))] = None
    """The share of the energy taken from the grid that is stored; 0.95 by default."""
    discharge_efficiency: Annotated[Setting, setting(number(0, 1, above=True))] = None
    """The share of the energy drawn from the store that reaches the grid; 0.95 by default."""

    # Export
    export_limit_kw: Annotated[Setting, BeforeValidator(_export_limit)] = None
    """The most that may flow out through the [customer's meter](#export-limits); or a profile."""
    self_consumption: bool | None = None
    """If true, a battery takes its customer's surplus, and covers the load."""

    # Rule
    grid_code: Annotated[str, choice("grid code", *GRID_CODES)] | None = None
    """Sets the rule, curves, limits, response and trips of a [grid code](grid-codes.md)."""
    voltage_unit: Annotated[str, choice("voltage unit", "pu", "volts")] | None = None
    """`"volts"` allows settings in volts; the default is `"pu"`."""
    rule: RuleName | None = None
    """`"pgd"` by default. `"model"` has the feeder's own PV systems do as their model says."""
    parameters: Parameters = None
    """For a rule or an agent of your own: a table by name, or else up to 8 numbers."""
    step: Annotated[Setting, setting(_positive)] = None
    """The gain μ times ‖X‖₂ at time 0; a safe one by default. For `droop`, μ is the slope."""
    step_over: Annotated[str, choice("step_over", "inverters", "buses")] = "inverters"
    """Whether that X spans all the `"inverters"`, or all `"buses"` as in the paper."""
    mu: Annotated[Setting, setting(_positive)] = None
    """Instead of `step`: μ in kvar per unit of squared voltage. `dpgd` divides it by Xₙₙ."""
    cost: Annotated[Setting, setting(number(0))] = 0.0
    """The paper's price c on reactive power. It gives a dead band of about ±c/2 pu."""
    v_ref: Annotated[Setting, setting(number(0.1))] = 1.0
    """The voltage that the rule aims at. It shifts a volt-var curve by `v_ref` − 1."""
    v_range: PerUnitBand | None = None
    """For the rules that talk: the range in pu to hold. The default is the voltage limits."""

    # IEEE 1547 functions
    category: Annotated[str, choice("category", "a", "b")] | None = None
    """`"a"`, or by default `"b"`."""
    volt_var: CurveSetting = None
    """Points of Q per unit of `kva`, against voltage; or a table of such curves by bus."""
    volt_watt: ShortCurve | None = None
    """Points of the most P per unit of the rated power, against voltage. For any rule."""
    watt_var: ShortCurve | None = None
    """Points of Q against P."""
    response_time: Annotated[Setting, setting(_time)] = None
    """Seconds in which Q covers 90% of a step: 5, or 10 for volt-var in category A."""
    watt_response_time: Annotated[Setting, setting(_time)] = None
    """Likewise for volt-watt; 10 by default."""
    reaction_time: Annotated[Setting, setting(_time)] = None
    """The dead time within both response times; 0 by default."""
    v_ref_time: Annotated[Setting, setting(_time)] = None
    """If not 0, `v_ref` follows the voltage with this time constant, within 0.95-1.05."""
    power_factor: Annotated[Setting, setting(_power_factor)] = None
    """For `constant_pf`. A negative one absorbs."""
    constant_q: Annotated[Setting, setting(number(-1, 1))] = None
    """For `constant_q`, per unit of `kva`."""
    vars_available: bool | None = None
    """If true, the volt-var curve is per unit of √(kva² − P²), and not of `kva`."""
    inject_limit: Annotated[Setting, setting(number(0, 1))] = None
    """The most Q per unit of `kva`, whatever the rule asks; 0.44 in the standard."""
    absorb_limit: Annotated[Setting, setting(number(0, 1))] = None
    """Likewise; 0.44 in the standard, or 0.25 in category A."""
    low_power_limit: bool | None = None
    """If true, as in the standard, both limits are 0 below 5% of rated power and full from 20%."""
    priority: Annotated[str, choice("priority", *PRIORITIES)] | None = None
    """What is kept at the rating: `"active"`, `"minimum"`, or in the standard `"reactive"`."""

    # Protection
    trips: bool | None = None
    """True for the standard's rules. It protects any rule, and the keys below need it."""
    trip_category: Annotated[str, choice("trip category", "i", "ii", "iii")] | None = None
    """`"i"`, `"ii"`, or by default `"iii"`. It chooses the trip levels."""
    trip_levels: TripLevels | None = None
    """Up to four `[pu, seconds]`. A level above 1 is an overvoltage."""
    ten_minute_trip: Annotated[Setting, setting(number(0))] = None
    """Also trips when the mean voltage of the last ten minutes is above this; 0 for never."""
    return_range: tuple[Positive, Positive] | None = None
    """Where the voltage must stay before a return; `[0.917, 1.05]` by default."""
    return_delay: Annotated[Setting, setting(_time)] = None
    """For how long; 300 by default."""
    return_ramp: Annotated[Setting, setting(_time)] = None
    """Seconds in which the cap on P then rises from 0 to the rated power; 300 by default."""

    # Clock
    clock: Annotated[str, _registered("clock", BUILT_IN_CLOCKS, [FRAMED], OWN_CLOCKS)] = "periodic"
    """When it [has its turns](#clocks-and-delays)."""
    clock_error: Annotated[Setting, setting(_time)] = None
    """For `"framed"`: each clock is early or late by up to this, drawn once."""
    period: Annotated[Setting, setting(_period), Fits("clock.period", to_ticks)] = None
    """Time between turns, or for `"poisson"` its mean. The default is the grid's."""
    offset: Annotated[Setting, setting(_time, "random"), Fits("clock.offset", to_ticks)] = 0.0
    """Time of the first turn, or `"random"` within a period. It is added to each of `times`."""
    jitter: Annotated[Setting, setting(number(0, 1)), Fits("clock.jitter")] = 0.0
    """Each interval is longer or shorter by a uniform random share of the period, up to this."""
    times: Many[Time] | None = None
    """The turns of `clock = "times"`."""
    update_probability: Annotated[
        Setting, setting(_probability), Fits("clock.update_probability")
    ] = 1.0
    """The chance that a turn is taken."""

    # Sensor and actuator
    delay: Annotated[Setting, setting(_time), Fits("sensing.delay", to_ticks)] = 0.0
    """The age of each reading."""
    delay_spread: Annotated[Setting, setting(_time), Fits("sensing.delay_spread", to_ticks)] = 0.0
    """Each reading is older still by a uniform random time, up to this."""
    loss_probability: Annotated[
        Setting, setting(_probability), Fits("sensing.loss_probability")
    ] = 0.0
    """The chance that a reading is lost. The inverter then keeps its output."""
    bias: Annotated[
        Setting, setting(number(-0.5, 0.5)), Fits("sensing.bias_pu", acts_at_rest=True)
    ] = 0.0
    """Added to each reading."""
    noise: Annotated[Setting, setting(number(0, 0.5)), Fits("sensing.noise_pu")] = 0.0
    """Standard deviation of each reading."""
    resolution: Annotated[Setting, setting(number(0, 0.5)), Fits("sensing.resolution_pu")] = 0.0
    """Readings are then rounded to a multiple of this."""
    filter_time: Annotated[Setting, setting(_time), Fits("sensing.filter_time", to_ticks)] = 0.0
    """Time constant of a first-order filter, which starts at the first reading."""
    actuation_delay: Annotated[Setting, setting(_time), Fits("actuation.delay", to_ticks)] = 0.0
    """Time from a decision to its output."""
    ramp_kvar_per_s: Annotated[
        Setting, setting(_positive), Fits("actuation.kvar_per_tick", to_seconds)
    ] = None
    """The fastest that Q may change. A rule cannot ask for more than fits into one period."""

    @property
    def chosen_rule(self) -> str | None:
        """Its own, or else its grid code's."""
        return self.rule or (self.grid_code and GRID_CODES[self.grid_code].rule)

    @property
    def is_framed(self) -> bool:
        return self.clock == FRAMED and FRAMED not in OWN_CLOCKS


def _own_key(slot: Slot) -> tuple[Any, float | None]:
    assert slot.key
    check = number(max(slot.key.least, -LARGEST), min(slot.key.most, LARGEST), whole=slot.key.whole)
    return Annotated[Setting, setting(check)], slot.default if slot.key.is_always_saved else None


if TYPE_CHECKING:
    Group = _Keys
else:
    assert not OWN_KEYS.keys() & _Keys.model_fields.keys(), "a rule's setting has a group's name"
    _own = {key: _own_key(slot) for key, slot in OWN_KEYS.items()}
    Group = create_model("Group", __base__=_Keys, __module__=__name__, **_own)

HARDWARE_KEYS = {
    key: each
    for key, info in Group.model_fields.items()
    for each in info.metadata
    if isinstance(each, Fits)
}
NUMERIC_KEYS = tuple(key for key, info in Group.model_fields.items() if info.annotation is Setting)
BATTERY_KEYS = tuple(field.name for field in fields(Capacity))


_ANOTHER_GROUP = "add a second group, and change over with `trip` and `reconnect`"
_FIXED_KEYS = {
    **dict.fromkeys(
        ("name", "buses", "sample"), "choose the inverters with the event's `inverters`"
    ),
    **dict.fromkeys(("connection", "three_phase", "profile", "clock", "times"), _ANOTHER_GROUP),
    **dict.fromkeys((*BATTERY_KEYS, "self_consumption"), _ANOTHER_GROUP),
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
        if isinstance(value, dict | list | str | Profile):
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

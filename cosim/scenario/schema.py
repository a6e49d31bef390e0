"""The keys of a scenario; docs/scenario.md describes them."""

import os
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from agents.rules import RULES
from cosim.scenario.settings import Setting, setting
from feeders.io.fields import (
    Many,
    Name,
    NonNegative,
    PerUnit,
    Table,
    choice,
    format_version,
    listed,
    name,
    number,
)
from feeders.io.schema import Wiring

FORMAT = 1
LONGEST_S = 1e9
SHORTEST_S = 1e-6


def _keyword_or_names(*keywords: str) -> BeforeValidator:
    def check(value: Any) -> str | tuple[str, ...]:
        if isinstance(value, str) and name(value) in keywords:
            return name(value)
        return tuple(map(name, listed(value)))

    return BeforeValidator(check)


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"must be a built-in name or a path, in quotes, not {value!r}")
    return os.fspath(value)


_time = number(0, LONGEST_S)
_period = number(SHORTEST_S, LONGEST_S)
_positive = number(0, above=True)
_probability = number(0, 1)
Time = Annotated[float, BeforeValidator(_time)]
RuleName = Annotated[str, choice("rule", *RULES)]
Names = Many[Name]


class FeederSettings(Table):
    source: Annotated[str, BeforeValidator(_path)]
    single_phase: bool = False
    source_pu: PerUnit | None = None
    load_scale: NonNegative = 1.0
    regulators: Annotated[str, choice("regulator mode", "fixed", "bypass")] = "fixed"
    capacitors: Annotated[str, choice("capacitor mode", "fixed", "off")] = "fixed"


class GridSettings(Table):
    model: Annotated[str, choice("model", "ac", "linear")] = "ac"
    period: Annotated[float, BeforeValidator(_period)] = 1.0
    update: Annotated[str, choice("update", "periodic", "on_change")] = "periodic"
    tolerance: Annotated[float, BeforeValidator(number(1e-13, 1e-3))] = 1e-8


class RunSettings(Table):
    duration: Time = 200.0
    seed: Annotated[int, BeforeValidator(number(0, 2**63 - 1, whole=True))] = 0
    engine: Annotated[str, choice("engine", "simpy")] = "simpy"


class RecordSettings(Table):
    nodes: Annotated[str | tuple[str, ...], _keyword_or_names("all", "inverters")] = "all"
    every: Annotated[int, BeforeValidator(number(1, whole=True))] = 1
    actions: Annotated[int, BeforeValidator(number(0, whole=True))] = 20_000


class Group(Table):
    name: Name | None = None
    buses: Annotated[str | tuple[str, ...], _keyword_or_names("loads", "all", "pvsystems")]
    connection: Wiring | None = None

    kva: Annotated[Setting, setting(_positive)] = None
    kw: Annotated[Setting, setting(number(0))] = None
    penetration: Annotated[Setting, setting(number(0))] = None
    oversize: Annotated[Setting, setting(number(1))] = None

    rule: RuleName = "pgd"
    step: Annotated[Setting, setting(_positive)] = None
    step_over: Annotated[str, choice("step_over", "inverters", "buses")] = "inverters"
    mu: Annotated[Setting, setting(_positive)] = None
    cost: Annotated[Setting, setting(number(0))] = 0.0
    v_ref: Annotated[Setting, setting(number(0.1, 2))] = 1.0
    reset_every: Annotated[Setting, setting(number(0, whole=True))] = 0

    clock: Annotated[str, choice("clock", "periodic", "poisson", "round_robin", "times")] = (
        "periodic"
    )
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


NUMERIC_KEYS = tuple(key for key, info in Group.model_fields.items() if info.annotation is Setting)


class InverterChange(Table):
    kva: Annotated[float, BeforeValidator(_positive)] | None = None
    kw: NonNegative | None = None
    rule: RuleName | None = None
    step: Annotated[float, BeforeValidator(_positive)] | None = None
    mu: Annotated[float, BeforeValidator(_positive)] | None = None
    cost: NonNegative | None = None
    v_ref: PerUnit | None = None
    reset_every: Annotated[int, BeforeValidator(number(0, whole=True))] | None = None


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


class Scenario(Table):
    """A validated scenario. Each key of the file is an attribute of the same name."""

    format: Annotated[int, format_version(FORMAT)] = FORMAT
    title: str | None = None
    feeder: FeederSettings
    grid: GridSettings = Field(default_factory=GridSettings)
    run: RunSettings = Field(default_factory=RunSettings)
    record: RecordSettings = Field(default_factory=RecordSettings)
    inverters: Many[Group] = ()
    events: Many[Event] = ()

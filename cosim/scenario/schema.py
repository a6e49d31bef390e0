"""The keys of a scenario; docs/reference/scenario.md describes them."""

import json
import os
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    SerializeAsAny,
)

from cosim.profiles.keys import Profile, seconds_of_day
from cosim.scenario.inverter_keys import (
    Group,
    InverterChange,
    Parameters,
    Period,
    RuleName,
    Time,
    keyword_or_names,
)
from cosim.scenario.limits import Limits
from cosim.scenario.links import LinkChange, Links, Selection
from feeders.fields import (
    Many,
    Name,
    NonNegative,
    PerUnit,
    Table,
    choice,
    format_version,
    name,
    number,
)
from feeders.pandapower.python_net import HeldNet, held_net

FORMAT = 1
SEED = number(0, 2**63 - 1, whole=True)
Names = Many[Name]


def _source(value: Any) -> str | HeldNet:
    if net := held_net(value):
        return net
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"must be a built-in name or a path, in quotes, not {value!r}")
    return os.fspath(value)


def _controls(value: Any) -> dict[str, dict[str, Any]]:
    """Their keys are checked against the feeder, which knows each device's kind."""
    if not (isinstance(value, Mapping) and all(isinstance(x, Mapping) for x in value.values())):
        raise ValueError("give each device its own table, as in { reg1 = { set_volts = 122 } }")
    table = {name(device): dict(keys) for device, keys in value.items()}
    if len(table) < len(value):
        raise ValueError("names one device twice; keep one table")
    for device, keys in table.items():
        for key in (k for k, x in keys.items() if isinstance(x, Mapping) and k != "reverse"):
            raise ValueError(f'put a name with a dot in quotes, as in "{device}.{key}"')
    return json.loads(
        json.dumps(table, default=lambda each: getattr(each, "tolist", each.__str__)())
    )


ControlChanges = Annotated[dict[str, dict[str, Any]], BeforeValidator(_controls)]


class FeederSettings(Table):
    source: Annotated[str | HeldNet, PlainValidator(_source), SerializeAsAny()]
    single_phase: bool = False
    source_pu: PerUnit | None = None
    load_scale: NonNegative = 1.0
    regulators: Annotated[str, choice("regulator mode", "fixed", "bypass", "auto")] = "fixed"
    capacitors: Annotated[str, choice("capacitor mode", "fixed", "off", "auto")] = "fixed"
    controls: ControlChanges | None = None
    load_profile: Profile | None = None
    source_profile: Profile | None = None


class GridSettings(Table):
    model: Annotated[str, choice("model", "ac", "linear")] = "ac"
    period: Period = 1.0
    update: Annotated[str, choice("update", "periodic", "on_change", "rest")] = "periodic"
    tolerance: Annotated[float, BeforeValidator(number(1e-13, 1e-3))] = 1e-8


class RunSettings(Table):
    duration: Time = 200.0
    seed: Annotated[int, BeforeValidator(SEED)] = 0
    engine: Annotated[str, choice("engine", "simpy", "compiled")] = "simpy"
    start: Annotated[str, choice("start", "cold", "rest")] = "cold"
    start_time: Annotated[float, BeforeValidator(seconds_of_day)] | None = None


class RecordSettings(Table):
    nodes: Annotated[str | tuple[str, ...], keyword_or_names("all", "inverters")] = "all"
    branches: Names | None = None
    every: Annotated[int, BeforeValidator(number(1, whole=True))] = 1
    actions: Annotated[int, BeforeValidator(number(0, whole=True))] = 20_000


class CoordinatorSettings(Table):
    name: Name
    rule: RuleName
    period: Period | None = None
    offset: Time = 0.0
    parameters: Parameters = None


NO_TRACE = RecordSettings(nodes=(), every=2**31, actions=0)
"""For a run of which only the summary is wanted."""


class Event(Table):
    at: Time
    open: Names | None = None
    close: Names | None = None
    source_pu: PerUnit | None = None
    load_scale: NonNegative | None = None
    loads: Names | None = None
    set: InverterChange | None = None
    inverters: Names | None = None
    coordinators: Names | None = None
    trip: Names | None = None
    reconnect: Names | None = None
    capacitor_on: Names | None = None
    capacitor_off: Names | None = None
    tap: dict[Name, Annotated[float, BeforeValidator(number(whole=True))]] | None = None
    controls: ControlChanges | None = None
    cut: Many[Selection] | None = None
    restore: Many[Selection] | None = None
    links: Many[LinkChange] | None = None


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

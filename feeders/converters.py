"""The settings of a feeder's own PV systems and storage units."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from feeders.fields import Many, Name, NonNegative, Number, Positive, Table, choice, number
from feeders.settings import Curve, SensedPhase, ShapeNames


def _power_factor(value: object) -> float:
    if not (factor := number(-1, 1)(value)):
        raise ValueError("cannot be 0; give kvar instead")
    return factor


class Converter(Table):
    """The inverter of a PV system or of a storage unit."""

    kva: Positive
    most_kw: NonNegative | None = None
    inject_limit: NonNegative = 1.0
    absorb_limit: NonNegative = 1.0
    """Per unit of kva, like `inject_limit`."""
    priority: Annotated[str, choice("priority", "reactive", "active", "power_factor")] = "reactive"
    power_factor: Annotated[float, BeforeValidator(_power_factor)] | None = None
    kvar: Number | None = None
    """What it is set to give, if it has no `power_factor`."""
    no_vars_below_kw: NonNegative = 0.0
    full_vars_from_kw: NonNegative = 0.0
    vars_when_off: bool = True
    cut_in_kw: NonNegative = 0.0
    cut_out_kw: NonNegative = 0.0
    on: bool = True
    efficiency: Curve | None = None
    """Against DC power per unit of kva. It goes on in a straight line beyond its ends."""


class Monitored(Table):
    """A voltage that an inverter's control reads."""

    bus: Name
    """With one node, or with the two between which it is."""
    kv: Positive


class PvRating(Converter):
    available_kw: NonNegative
    """Before any curtailment by its own control."""
    rated_kw: Positive | None = None
    irradiance: Number | None = None
    """With it, the panels give `rated_kw` times the sunshine, of which this is the nominal."""
    temperature: Number = 25.0
    temperature_shapes: ShapeNames = Field(default_factory=dict)
    derating: Curve | None = None
    """The panels' power against their temperature; straight beyond its ends."""

    controller: Name | None = None
    controller_on: bool = True
    volt_var: Curve | None = None
    """Reactive power per unit of kva against voltage, or of what is free if `vars_available`."""
    vars_available: bool = False
    volt_watt: Curve | None = None
    watts_available: bool = False
    """`volt_watt` is per unit of what the panels offer, and not of `rated_kw`."""
    watt_pf: Curve | None = None
    watt_var: Curve | None = None
    monitored: Many[Monitored] = ()
    phase: SensedPhase = "avg"
    unmodelled: Many[str] = ()

    @property
    def reads_voltage(self) -> bool:
        """Whether its model has it follow a curve that only a group can run."""
        return self.controller_on and bool(self.volt_var or self.volt_watt)

    @property
    def has_curves(self) -> bool:
        return bool(self.volt_var or self.volt_watt or self.watt_pf or self.watt_var)


class Storage(Converter):
    rated_kw: Positive
    kwh: Positive
    stored_kwh: Number
    reserve_kwh: NonNegative = 0.0
    state: Annotated[str, choice("state", "idling", "charging", "discharging")] = "idling"
    dispatch: Annotated[str, choice("dispatch", "none", "triggers", "follow")] = "none"
    charge_kw: Number | None = None
    discharge_kw: Number | None = None
    charge_below: Number = 0.0
    discharge_above: Number = 0.0
    charge_hour: Number = 0.0
    charge_efficiency: Positive = 1.0
    discharge_efficiency: Positive = 1.0
    idle_kw: NonNegative = 0.0

"""The feeder's own PV systems and storage units, as the states that their laws work on."""

from typing import NamedTuple

from agents.control import Control
from agents.equipment import storage
from agents.equipment.panels import PanelState
from agents.inverter import InverterState
from agents.rules import RULES
from agents.standard import Standard
from cosim.scenario.setup.model_pv_systems import by_itself
from feeders.converters import Converter, PvRating, Storage
from feeders.model import Load

_STATES = {"idling": storage.IDLING, "charging": storage.CHARGING}
_DISPATCH = {"triggers": storage.BY_TRIGGERS, "follow": storage.FOLLOWING}


class Resource(NamedTuple):
    """Either `inverters` or `load` says what receives its power."""

    state: PanelState | storage.StorageState
    settings: Converter
    level: int
    """The channel of its sunshine, or of its dispatch."""
    temperature: int = -1
    inverters: range = range(0)
    load: int = -1
    converter: InverterState | None = None
    outputs: tuple[int, int] = (-1, -1)
    """The channels to which it writes its kW and kvar."""


def panel_state(pv: PvRating) -> PanelState:
    kw_per_sun = (pv.rated_kw or pv.kva) * (pv.irradiance or 0.0)
    return PanelState(kw_per_sun, pv.kva, pv.cut_in_kw, pv.cut_out_kw, pv.on)


def storage_state(unit: Storage, has_shapes: bool) -> storage.StorageState:
    """Without shapes it goes on as it is, until it is full or empty."""
    return storage.StorageState(
        kwh=unit.kwh,
        reserve_kwh=unit.reserve_kwh,
        rated_kw=unit.rated_kw,
        kva=unit.kva,
        charge_kw=unit.rated_kw if unit.charge_kw is None else unit.charge_kw,
        discharge_kw=unit.rated_kw if unit.discharge_kw is None else unit.discharge_kw,
        charge_efficiency=unit.charge_efficiency,
        discharge_efficiency=unit.discharge_efficiency,
        idle_kw=unit.idle_kw,
        cut_in_kw=unit.cut_in_kw,
        cut_out_kw=unit.cut_out_kw,
        dispatch=_DISPATCH.get(unit.dispatch if has_shapes else "", storage.UNDISPATCHED),
        charge_below=unit.charge_below,
        discharge_above=unit.discharge_above,
        charge_hour=unit.charge_hour,
        stored_kwh=unit.stored_kwh,
        state=_STATES.get(unit.state, storage.DISCHARGING),
        is_on=unit.on,
    )


def may_run_out(unit: Storage, kw: float, duration_s: float) -> bool:
    """Whether it could be full or empty before the end, at this power; with room to spare."""
    most_kwh = 4 * (abs(kw) + unit.idle_kw) / unit.discharge_efficiency * duration_s / 3600
    margins = (unit.kwh - unit.stored_kwh, unit.stored_kwh - unit.reserve_kwh)
    return unit.state != "idling" and most_kwh >= margins[unit.state == "discharging"]


def converter_state(system: Load, converter: Converter) -> InverterState:
    """All its phases as one inverter, which only ever works by its own settings."""
    own, state, kva = by_itself(system), InverterState(), converter.kva
    settings = Standard(**own.settings, trips=False)
    rule = RULES[own.rule]
    Control(kva, 0.0, kva, rule, 0.0, 0.0, 1.0, settings, nameplate=own.nameplate).load(state)
    return state

"""A storage unit's dispatch and its state of charge, as in OpenDSS's Storage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from agents.equipment.converter import by_own_setting, kvar_per_kw
from agents.inverter import InverterState
from agents.parts.curves import clip, extrapolated, headroom, line_at
from agents.rules.ieee1547 import VarMode

CHARGING, IDLING, DISCHARGING = -1, 0, 1
UNDISPATCHED, BY_TRIGGERS, FOLLOWING = range(3)


@dataclass(slots=True)
class StorageState:
    kwh: float
    reserve_kwh: float
    rated_kw: float
    kva: float
    charge_kw: float
    discharge_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    idle_kw: float
    cut_in_kw: float
    cut_out_kw: float
    dispatch: int
    charge_below: float
    discharge_above: float
    charge_hour: float
    """A trigger that is 0 is off."""
    stored_kwh: float
    state: int
    is_on: bool


def _choose_state(unit: StorageState, level: float, hour: float, step_h: float) -> int:
    has_room, has_energy = unit.stored_kwh < unit.kwh, unit.stored_kwh > unit.reserve_kwh
    state, low, high = unit.state, unit.charge_below, unit.discharge_above
    if unit.dispatch == FOLLOWING:
        state = DISCHARGING if level > 0 else CHARGING if level < 0 else IDLING
    elif unit.dispatch == BY_TRIGGERS and (low or high):
        if state == CHARGING and low and (level > low or not has_room):
            state = IDLING
        if state == DISCHARGING and high and (level < high or not has_energy):
            state = IDLING
        if state == IDLING:
            if high and level > high and has_energy:
                state = DISCHARGING
            elif low and level < low and has_room:
                state = CHARGING
            if unit.charge_hour > 0 and abs(hour - unit.charge_hour) < step_h:
                state = CHARGING
    return state if (has_room if state == CHARGING else has_energy) else IDLING


def dispatch(
    unit: StorageState,
    converter: InverterState,
    efficiency: Sequence[float],
    level: float,
    hour: float,
    step_h: float,
) -> tuple[float, float]:
    """kW and kvar for one step, where `level` is its shape's value and `hour` the time of day."""
    points, stage, mode = len(efficiency) // 2, converter.power_stage, VarMode(converter.controller)
    idle_kw = -unit.idle_kw / extrapolated(efficiency, points, unit.idle_kw / unit.kva)
    unit.state = _choose_state(unit, level, hour, step_h)
    p_kw = unit.discharge_kw if unit.state == DISCHARGING else -unit.charge_kw
    if unit.dispatch == FOLLOWING:
        p_kw = unit.rated_kw * level
    if unit.state == IDLING:
        p_kw = idle_kw

    least_kw = unit.cut_out_kw if unit.is_on else unit.cut_in_kw
    share = extrapolated(efficiency, points, least_kw / unit.kva)
    unit.is_on = abs(p_kw) >= (least_kw * share if unit.state == DISCHARGING else least_kw / share)
    if not unit.is_on:
        unit.state = IDLING
    if unit.state != IDLING:
        return by_own_setting(converter, clip(p_kw, stage.most_kw), 0.0)
    if not (unit.is_on or stage.vars_when_off):
        return idle_kw, 0.0
    q_kvar = stage.kva * mode.constant_share + idle_kw * kvar_per_kw(mode.factor)
    q_kvar = min(max(q_kvar, -stage.absorb_kvar), stage.inject_kvar)
    return idle_kw, clip(q_kvar, headroom(unit.kva, idle_kw))


def _dc_kw(unit: StorageState, efficiency: Sequence[float], ac_kw: float) -> float:
    """Solved on one piece of the efficiency curve, and again if the answer lies on another."""
    points, dc_kw = len(efficiency) // 2, ac_kw
    for _ in range(10 if points else 0):
        slope, intercept = line_at(efficiency, points, dc_kw / unit.kva)
        if unit.state == DISCHARGING:
            root = math.sqrt(max(intercept * intercept + 4 * slope * ac_kw / unit.kva, 0.0))
            dc_kw = 2 * ac_kw / (intercept + root)
        else:  # from the last answer and not from the AC power, as OpenDSS has it
            dc_kw *= intercept / (1 - slope * dc_kw / unit.kva)
        if line_at(efficiency, points, dc_kw / unit.kva)[0] == slope:
            break
    return dc_kw


def store(unit: StorageState, efficiency: Sequence[float], ac_kw: float, hours: float) -> None:
    """Account for this long at this power at its terminals. The grid pays for idling."""
    if unit.state == IDLING:
        return
    into_cells_kw = -unit.state * _dc_kw(unit, efficiency, abs(ac_kw)) - unit.idle_kw
    if into_cells_kw >= 0:
        unit.stored_kwh += into_cells_kw * unit.charge_efficiency * hours
        if unit.stored_kwh > unit.kwh:
            unit.stored_kwh, unit.state = unit.kwh, IDLING
    else:
        unit.stored_kwh += into_cells_kw / unit.discharge_efficiency * hours
        if unit.stored_kwh < unit.reserve_kwh:
            unit.stored_kwh, unit.state = unit.reserve_kwh, IDLING

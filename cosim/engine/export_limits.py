"""Work out, from each customer's meter, how much power its inverters may deliver.

A battery follows the PV that would be there without the export limit, and the PV then follows the
battery as it really is. So neither waits for the other, and there is no loop that could ring.
"""

import math
from typing import Any

import numpy as np

from agents import terminal as columns
from agents.parts.battery import under_cap
from agents.parts.power_stage import within_rating
from cosim.engine import compiled_laws
from cosim.recording.metering.customer_meters import Meters
from feeders.flow.compiling import compiler
from feeders.model import Floats, Integers

compiled = compiler(*compiled_laws.MODULES)


@compiled
def _unlimited_kw(inverter: Any, terminal: Any, p_kw: Any, q_kvar: Any) -> float:
    """What it would deliver but for its export limit."""
    stage, cap_kw = inverter.power_stage, terminal[columns.OWN_CAP_KW]
    is_on = inverter.running and inverter.reads_meter and terminal[columns.ONLINE] != 0
    if not is_on or terminal[columns.CAP_KW] >= min(cap_kw, terminal[columns.AVAILABLE_KW]):
        return p_kw
    if stage.has_battery:
        return within_rating(stage, under_cap(stage, terminal, cap_kw), q_kvar)[0]
    return within_rating(stage, min(terminal[columns.AVAILABLE_KW], cap_kw), q_kvar)[0]


@compiled
def _reach_kw(inverter: Any, terminal: Floats, charges: bool) -> float:
    most_kw = min(terminal[columns.ALLOWED_KW], inverter.power_stage.most_kw)
    store_kw = terminal[columns.CAN_TAKE_KW] if charges else terminal[columns.CAN_GIVE_KW]
    return min(most_kw, store_kw) * terminal[columns.ONLINE]


@compiled
def publish(
    meters: Meters,
    fleet: np.ndarray,
    terminals: Floats,
    outputs: tuple[Floats, Floats],
    levels: Floats,
    channels: Integers,
) -> None:
    """Inverters share a room by what they could deliver, and batteries by their reach."""
    p_kw, q_kvar = outputs
    for c in range(len(meters.load_kw)):
        members = meters.inverters[meters.starts[c, 0] : meters.starts[c + 1, 0]]
        surplus_kw, room_kw, limit_kw = -meters.load_kw[c], meters.load_kw[c], math.inf
        wanted_kw = kva = to_take_kw = to_give_kw = 0.0
        for i in members:
            inverter, terminal, own_kw = fleet[i], terminals[i], 0.0
            control = inverter.export
            if inverter.running and control.limit_kw < math.inf:
                level = levels[channels[i]] if control.follows_profile else 1.0
                limit_kw = min(limit_kw, control.limit_kw * level)
            if control.self_consumes:
                to_take_kw += _reach_kw(inverter, terminal, True)
                to_give_kw += _reach_kw(inverter, terminal, False)
            else:
                own_kw = _unlimited_kw(inverter, terminal, p_kw[i], q_kvar[i])
                surplus_kw += own_kw
            terminal[columns.ROOM_KW] = max(own_kw, 0.0)
            if inverter.running and inverter.reads_meter and not control.self_consumes:
                wanted_kw, kva = wanted_kw + max(own_kw, 0.0), kva + inverter.power_stage.kva
                room_kw -= min(p_kw[i], 0.0)
            else:  # a battery that still covers the load gives way to the sun
                room_kw -= min(p_kw[i], 0.0) if control.self_consumes else p_kw[i]
        room_kw = max(room_kw + limit_kw, 0.0)
        for i in members:
            inverter, terminal = fleet[i], terminals[i]
            if inverter.export.self_consumes:
                reach_kw = to_take_kw if surplus_kw > 0 else to_give_kw
                share = (
                    _reach_kw(inverter, terminal, surplus_kw > 0) / reach_kw if reach_kw else 0.0
                )
                terminal[columns.ROOM_KW] = -surplus_kw * share
            elif not (inverter.running and inverter.reads_meter):
                terminal[columns.ROOM_KW] = math.inf if not inverter.reads_meter else 0.0
            elif wanted_kw:
                terminal[columns.ROOM_KW] *= room_kw / wanted_kw
            else:
                terminal[columns.ROOM_KW] = room_kw * inverter.power_stage.kva / kva

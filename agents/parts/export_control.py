"""A cap on active power that follows the customer's meter. It can accompany any rule.

The meter and the inverter's own output are read together, so their difference is what the rest of
the site takes. The grid hands that over as ROOM_KW: the power that this inverter may deliver.
"""

import math
from dataclasses import dataclass

from agents.parts.controller import Controller
from agents.parts.sensor import Past, Sensor, age_of_reading, value_at
from agents.records import power
from agents.terminal import EXPORT_CAP_KW, OWN_CAP_KW, ROOM_KW, Terminal


@dataclass(slots=True)
class ExportControl:
    self_consumes: bool = False
    """Of a battery: its room is a set point, and is negative while there is a surplus."""
    follows_profile: bool = False
    limit_kw: float = math.inf
    """For the whole site. The profile multiplies it."""
    room_kw: float = power()
    """As last read."""


def read_meter(
    control: ExportControl, sensor: Sensor, terminal: Terminal, past: Past, tick: int, turn: int
) -> None:
    """The reading is as old as that of the voltage. `past` has the earlier rooms."""
    age = age_of_reading(sensor, turn)
    control.room_kw = value_at(past, tick - age) if age else terminal[ROOM_KW]


def keep_within(
    control: ExportControl, controller: Controller, terminal: Terminal, most_kw: float
) -> None:
    """Before the rule has its say, which may lower the cap further."""
    terminal[OWN_CAP_KW], terminal[EXPORT_CAP_KW] = (
        controller.cap_kw,
        max(control.room_kw, -most_kw),
    )
    controller.cap_kw = min(controller.cap_kw, terminal[EXPORT_CAP_KW])


def after_rule(controller: Controller, terminal: Terminal) -> None:
    if controller.cap_kw < terminal[EXPORT_CAP_KW]:
        terminal[OWN_CAP_KW] = controller.cap_kw
    else:
        controller.cap_kw = terminal[EXPORT_CAP_KW]

"""A cap on active power that follows the voltage. It can accompany any rule."""

from collections.abc import Sequence
from dataclasses import dataclass

from agents.parts.controller import Controller
from agents.parts.curves import MOST_POINTS, along, approach
from agents.records import power, several
from agents.terminal import CAN_TAKE_KW, OFFERED_KW, Terminal


@dataclass(slots=True)
class VoltWatt:
    points: int = 0
    response_s: float = 0.0
    smoothed_kw: float = power()
    of_available: bool = False
    """Whether the curve is per unit of what the sun offers, and not of the rated power."""
    can_charge: bool = False
    starts_idle: bool = False
    curve: Sequence[float] = several(2 * MOST_POINTS)


def curtail(mode: VoltWatt, controller: Controller, terminal: Terminal, voltage_pu: float) -> None:
    """Lower the controller's `cap_kw`, which is the most that the inverter may deliver."""
    base_kw = terminal[OFFERED_KW] if mode.of_available else controller.rated_kw
    target_kw, most_kw = base_kw * along(mode.curve, mode.points, voltage_pu), controller.cap_kw
    mode.smoothed_kw = approach(mode.smoothed_kw, target_kw, controller.elapsed_s, mode.response_s)
    least_kw = -min(most_kw, terminal[CAN_TAKE_KW]) if mode.can_charge else 0.0
    controller.cap_kw = min(most_kw, max(mode.smoothed_kw, least_kw))

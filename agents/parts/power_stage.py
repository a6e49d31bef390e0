"""An inverter's ratings, and the reactive power that it is able to give beside its active power."""

from dataclasses import dataclass

from agents.parts.curves import clip, headroom
from agents.records import power

ACTIVE, REACTIVE, MINIMUM = range(3)
"""Priorities: what gives way when P and Q together exceed the rating."""

BY_RULE, SET_POINT, WATT_PF, WATT_VAR = range(4)
"""Where Q comes from: the rule, or a setting of a feeder's own system that acts with no lag."""

REQUIRED_SHARE = 0.44
"""Of the rating: the reactive power that IEEE 1547 asks for."""


@dataclass(slots=True)
class PowerStage:
    kva: float = power()
    kw: float = power()
    most_kw: float = power()
    priority: int = ACTIVE
    vars_from: int = BY_RULE
    has_panels: bool = False
    """Whether a model of its panels gives OFFERED_KW, which is otherwise `kw` times the sun."""
    has_capability: bool = False
    """Whether the limits below matter."""
    vars_when_off: bool = True
    keeps_power_factor: bool = False
    has_battery: bool = False
    has_set_point: bool = False
    """Of a battery with no profile: it delivers its cap on active power, which starts at 0."""
    is_idle: bool = False
    """Whether nothing moves that set point."""
    no_vars_kw: float = power()
    full_vars_kw: float = power()
    inject_kvar: float = power()
    absorb_kvar: float = power()
    least_absorb_kvar: float = power()
    panel_kw: float = power()
    read_share: float = 1.0
    """Of the offered power: what the curves of power read."""


def within_capability(stage: PowerStage, p_kw: float, q_kvar: float) -> float:
    """Nothing at very low power, then a share of its limits that grows with the power."""
    size_kw = abs(p_kw)
    if size_kw < stage.no_vars_kw:
        return 0.0
    share = size_kw / stage.full_vars_kw if size_kw < stage.full_vars_kw else 1.0
    return min(max(q_kvar, -share * stage.absorb_kvar), share * stage.inject_kvar)


def within_rating(stage: PowerStage, p_kw: float, q_kvar: float) -> tuple[float, float]:
    """kW and kvar, after its limits on Q and its priority."""
    if stage.has_capability:
        q_kvar = within_capability(stage, p_kw, q_kvar)
    if stage.priority == MINIMUM:
        spare = headroom(stage.kva, p_kw)
        q_kvar = min(q_kvar, max(spare, REQUIRED_SHARE * stage.kva))
        q_kvar = max(q_kvar, -max(spare, stage.least_absorb_kvar))
    if stage.priority != ACTIVE:
        p_kw = clip(p_kw, headroom(stage.kva, q_kvar))
    return p_kw, q_kvar

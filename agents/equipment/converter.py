"""The output of a PV system or a storage unit under settings that do not read the voltage.

These follow OpenDSS's PVSystem, Storage and InvControl. Active power is negative while charging.
"""

import math

from agents.inverter import InverterState
from agents.parts.controller import Controller
from agents.parts.curves import clip, extrapolated, first_reaching, headroom, line_at
from agents.parts.power_stage import ACTIVE, WATT_PF, WATT_VAR, PowerStage, within_capability
from agents.rules.ieee1547 import VarMode

_MOST_PASSES = 100


def kvar_per_kw(power_factor: float) -> float:
    """A negative power factor absorbs."""
    size = min(max(abs(power_factor), 1e-9), 1.0)
    return math.copysign(math.sqrt(1 - size * size) / size, power_factor)


def by_own_setting(inverter: InverterState, p_kw: float, offered_kw: float) -> tuple[float, float]:
    """kW and kvar, where `p_kw` is wanted and may exceed the rating."""
    stage, controller = inverter.power_stage, inverter.controller
    mode = VarMode(controller)
    if stage.vars_from == WATT_VAR:
        return _watt_var(stage, controller, p_kw, offered_kw)
    if stage.vars_from == WATT_PF:
        return _watt_pf(stage, controller, p_kw, offered_kw)
    ratio = kvar_per_kw(mode.factor)
    if inverter.volt_watt.points and ratio and stage.priority != ACTIVE:
        # Volt-watt also caps P at the rating, and Q then falls with it.
        most_kvar = stage.inject_kvar if ratio > 0 else stage.absorb_kvar
        on_circle_kw = stage.kva * abs(mode.factor)
        if not stage.keeps_power_factor:
            p_kw = min(p_kw, max(on_circle_kw, headroom(stage.kva, most_kvar)))
    wanted_kvar = stage.kva * mode.constant_share + ratio * p_kw
    q_kvar = within_capability(stage, p_kw, wanted_kvar)
    # At a fixed power factor, OpenDSS jumps to the limit once Q passes either of the two.
    passes_one = abs(wanted_kvar) > min(stage.inject_kvar, stage.absorb_kvar)
    if ratio and passes_one and _has_full_vars(stage, p_kw):
        q_kvar = stage.inject_kvar if wanted_kvar > 0 else -stage.absorb_kvar
    return _within_rating(stage, p_kw, q_kvar, wanted_kvar)


def _has_full_vars(stage: PowerStage, p_kw: float) -> bool:
    return abs(p_kw) >= max(stage.no_vars_kw, stage.full_vars_kw)


def _within_rating(
    stage: PowerStage, p_kw: float, q_kvar: float, wanted_kvar: float
) -> tuple[float, float]:
    kva, wanted_kw = stage.kva, p_kw
    if stage.keeps_power_factor and q_kvar != wanted_kvar and _has_full_vars(stage, p_kw):
        p_kw *= q_kvar / wanted_kvar
    if p_kw * p_kw + q_kvar * q_kvar <= kva * kva:
        return p_kw, q_kvar
    if stage.keeps_power_factor:
        share = kva / math.hypot(wanted_kw, wanted_kvar)
        return share * wanted_kw, share * wanted_kvar
    if stage.priority == ACTIVE:
        return clip(p_kw, kva), clip(q_kvar, headroom(kva, p_kw))
    return clip(p_kw, headroom(kva, q_kvar)), clip(q_kvar, kva)


def _watt_pf(
    stage: PowerStage, controller: Controller, p_kw: float, offered_kw: float
) -> tuple[float, float]:
    read_kw = offered_kw * stage.read_share
    factor = extrapolated(controller.curve, controller.points, read_kw / stage.panel_kw)
    puts_vars_first = stage.priority != ACTIVE and not stage.keeps_power_factor
    wanted_kvar = kvar_per_kw(factor) * (read_kw if puts_vars_first else p_kw)
    q_kvar = within_capability(stage, p_kw, wanted_kvar)
    return _within_rating(stage, p_kw, q_kvar, wanted_kvar)


def _watt_var(
    stage: PowerStage, controller: Controller, p_kw: float, offered_kw: float
) -> tuple[float, float]:
    """The curve's base and the limits on Q depend on P, which the curve may hold back."""
    wanted_kw, q_kvar = p_kw, 0.0
    p_kw = min(p_kw, stage.kva)
    for _ in range(_MOST_PASSES):
        before_kw = p_kw
        most_kw, q_kvar = _on_watt_var(stage, controller, p_kw, offered_kw * stage.read_share)
        p_kw = min(wanted_kw, most_kw)
        q_kvar = within_capability(stage, p_kw, q_kvar)
        p_kw, q_kvar = _within_rating(stage, p_kw, q_kvar, q_kvar)
        if abs(p_kw - before_kw) <= 1e-10 * stage.kva:
            break
    return p_kw, q_kvar


def _on_watt_var(
    stage: PowerStage, controller: Controller, p_kw: float, read_kw: float
) -> tuple[float, float]:
    """The most kW, and the kvar. At a limit on Q, or at the rating, P goes back along the curve."""
    curve, points, kva = controller.curve, controller.points, stage.kva
    base_kw = min(kva, stage.panel_kw)
    share, loading = extrapolated(curve, points, read_kw / base_kw), 1.0
    base_kvar = stage.inject_kvar if share >= 0 else stage.absorb_kvar
    if VarMode(controller).of_available and p_kw < kva:
        base_kvar = headroom(kva, p_kw)
    most_kvar = abs(within_capability(stage, p_kw, math.copysign(base_kvar, share)))
    if share and abs(share) * base_kvar >= most_kvar:
        share = math.copysign(most_kvar / base_kvar, share) if base_kvar else 0.0
        loading = first_reaching(curve, points, share)
    if math.hypot(read_kw * loading, share * base_kvar) > kva:
        slope, intercept = line_at(curve, points, read_kw / base_kw)
        a, b = slope * base_kvar / base_kw, intercept * base_kvar
        root = math.sqrt(max((1 + a * a) * kva * kva - b * b, 0.0))
        loading = (root - a * b) / (1 + a * a) / base_kw
        share = extrapolated(curve, points, loading)
    return max(loading, 0.0) * base_kw, share * base_kvar

"""The control modes of IEEE 1547-2018, as EPRI's OpenDER interprets them."""

import math

from agents.laws.curves import along
from agents.state import ACTIVE, InverterState

V_REF_RANGE_PU = (0.95, 1.05)


def approach(present: float, target: float, elapsed_s: float, response_s: float) -> float:
    """A first-order lag that covers 90% of a step in the open-loop response time."""
    if response_s <= 0:
        return target
    return target + (present - target) * math.exp(-math.log(10) * elapsed_s / response_s)


def _respond(target_kvar: float, inverter: InverterState) -> float:
    smoothed = approach(
        inverter.smoothed_kvar, target_kvar, inverter.elapsed_s, inverter.response_s
    )
    inverter.smoothed_kvar = smoothed
    return smoothed


def _wanted_kw(inverter: InverterState) -> float:
    return min(inverter.available_kw, inverter.cap_kw)


def volt_watt_cap_kw(voltage_pu: float, inverter: InverterState) -> float:
    """The most active power that the volt-watt curve allows. It can accompany any rule."""
    base_kw = inverter.offered_kw if inverter.watts_available else inverter.rated_kw
    target = base_kw * along(inverter.p_curve, inverter.p_points, voltage_pu)
    inverter.smoothed_cap_kw = approach(
        inverter.smoothed_cap_kw, target, inverter.elapsed_s, inverter.watt_response_s
    )
    return max(inverter.smoothed_cap_kw, 0.0)


def volt_var(voltage_pu: float, inverter: InverterState) -> float:
    """Q from a curve of the voltage, centred on a fixed or a slowly following reference."""
    v_ref = inverter.v_ref
    if inverter.v_ref_time_s:
        mean = inverter.mean_pu or voltage_pu
        decay = math.exp(-inverter.elapsed_s / inverter.v_ref_time_s)
        inverter.mean_pu = voltage_pu + (mean - voltage_pu) * decay
        v_ref = min(max(inverter.mean_pu, V_REF_RANGE_PU[0]), V_REF_RANGE_PU[1])
    base_kvar = inverter.kva
    if inverter.vars_available:
        base_kvar = math.sqrt(max(base_kvar**2 - _wanted_kw(inverter) ** 2, 0.0))
    share = along(inverter.q_curve, inverter.q_points, voltage_pu - v_ref + 1)
    return _respond(base_kvar * share, inverter)


def _on_watt_var(p_kw: float, inverter: InverterState) -> float:
    loading = p_kw / inverter.rated_kw if inverter.rated_kw else 0.0
    return inverter.kva * along(inverter.q_curve, inverter.q_points, loading)


def watt_var(voltage_pu: float, inverter: InverterState) -> float:
    """Q from a curve of the active power, up to where that curve meets the rating."""
    p_kw = _wanted_kw(inverter)
    q_kvar = _respond(_on_watt_var(p_kw, inverter), inverter)
    if inverter.priority == ACTIVE or math.hypot(p_kw, q_kvar) <= inverter.kva:
        return q_kvar
    low, high = 0.0, inverter.kva
    for _ in range(40):
        middle = (low + high) / 2
        inside = math.hypot(middle, _on_watt_var(middle, inverter)) <= inverter.kva
        low, high = (middle, high) if inside else (low, middle)
    inverter.cap_kw = min(inverter.cap_kw, low)
    return math.copysign(min(abs(q_kvar), abs(_on_watt_var(low, inverter))), q_kvar)


def constant_pf(voltage_pu: float, inverter: InverterState) -> float:
    """Q in proportion to P; a negative power factor absorbs. At the rating both give way."""
    p_kw, factor = _wanted_kw(inverter), inverter.power_factor
    q_kvar = _respond(p_kw * math.sqrt(1 - factor * factor) / factor, inverter)
    wanted_kva = math.hypot(p_kw, q_kvar)
    if inverter.priority == ACTIVE or wanted_kva <= inverter.kva:
        return q_kvar
    return q_kvar * inverter.kva / wanted_kva


def constant_q(voltage_pu: float, inverter: InverterState) -> float:
    return _respond(inverter.constant_kvar, inverter)

"""The control modes of IEEE 1547-2018, as EPRI's OpenDER interprets them."""

import math
from functools import partial

from agents.parts.controller import Controller
from agents.parts.curves import along, approach
from agents.rules.declaration import Feedback, rule
from agents.rules.own import LAG, OUTPUT, Own, derived, memory

V_REF_RANGE_PU = (0.95, 1.05)
VOLT_WATT = {"volt_watt": ((1.06, 1.0), (1.1, 0.0)), "watt_response_time": 10.0}
_VOLT_VAR = {
    "volt_var": ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
    "v_ref_time": 0.0,
    "vars_available": False,
}
_VOLT_VAR_A = {"volt_var": ((0.9, 0.25), (1.0, 0.0), (1.1, -0.25)), "response_time": 10.0}
_BOTH = _VOLT_VAR | VOLT_WATT


class VarMode(Own):
    """A set point, or how the curve is read; and the lag that follows either."""

    response_s: float = derived(lambda standard: standard.lags_s[0], LAG)
    v_ref_time_s: float = derived(lambda standard: standard.v_ref_time)
    factor: float = derived(lambda standard: standard.power_factor or 1)
    constant_share: float = derived(lambda standard: standard.constant_q)
    of_available: float = derived(lambda standard: standard.vars_available)
    """Whether the curve is per unit of what P leaves of the rating."""
    yields_to_power: float = derived(lambda standard: standard.priority == "active")
    smoothed_kvar: float = memory(OUTPUT)
    mean_pu: float = memory()


_mode = partial(rule, own=VarMode, is_standard=True, forgets=True, rests=True)


def _respond(target_kvar: float, controller: Controller, mode: VarMode) -> float:
    q_kvar = approach(mode.smoothed_kvar, target_kvar, controller.elapsed_s, mode.response_s)
    mode.smoothed_kvar = q_kvar
    return q_kvar


def _wanted_kw(controller: Controller) -> float:
    return min(controller.available_kw, controller.cap_kw)


@_mode("volt_var_watt", Feedback.CURVE, defaults=_BOTH, defaults_in_category_a=_VOLT_VAR_A)
@_mode("volt_var", Feedback.CURVE, defaults=_VOLT_VAR, defaults_in_category_a=_VOLT_VAR_A)
def volt_var(voltage_pu: float, controller: Controller, mode: VarMode) -> float:
    """Q from a curve of the voltage, centred on a fixed or a slowly following reference."""
    v_ref = controller.v_ref
    if mode.v_ref_time_s:
        mean = mode.mean_pu or voltage_pu
        decay = math.exp(-controller.elapsed_s / mode.v_ref_time_s)
        mode.mean_pu = voltage_pu + (mean - voltage_pu) * decay
        v_ref = min(max(mode.mean_pu, V_REF_RANGE_PU[0]), V_REF_RANGE_PU[1])
    base_kvar = controller.kva
    if mode.of_available:
        base_kvar = math.sqrt(max(base_kvar**2 - _wanted_kw(controller) ** 2, 0.0))
    share = along(controller.curve, controller.points, voltage_pu - v_ref + 1)
    return _respond(base_kvar * share, controller, mode)


@_mode("volt_watt", Feedback.OPEN_LOOP, defaults=VOLT_WATT)
def volt_watt(voltage_pu: float, controller: Controller, mode: VarMode) -> float:
    """No Q. The controller itself follows a volt-watt curve, since one can accompany any rule."""
    return 0.0


def _on_watt_var(p_kw: float, controller: Controller) -> float:
    loading = p_kw / controller.rated_kw if controller.rated_kw else 0.0
    return controller.kva * along(controller.curve, controller.points, loading)


@_mode(
    "watt_var",
    Feedback.OPEN_LOOP,
    follows_power=True,
    defaults={"watt_var": ((0.2, 0.0), (0.5, 0.0), (1.0, -0.44))},
    defaults_in_category_a={"watt_var": ((0.2, 0.0), (0.5, 0.0), (1.0, -0.25))},
)
def watt_var(voltage_pu: float, controller: Controller, mode: VarMode) -> float:
    """Q from a curve of the active power, up to where that curve meets the rating."""
    p_kw = _wanted_kw(controller)
    q_kvar = _respond(_on_watt_var(p_kw, controller), controller, mode)
    if mode.yields_to_power or math.hypot(p_kw, q_kvar) <= controller.kva:
        return q_kvar
    low, high = 0.0, controller.kva
    for _ in range(40):
        middle = (low + high) / 2
        inside = math.hypot(middle, _on_watt_var(middle, controller)) <= controller.kva
        low, high = (middle, high) if inside else (low, middle)
    controller.cap_kw = min(controller.cap_kw, low)
    return math.copysign(min(abs(q_kvar), abs(_on_watt_var(low, controller))), q_kvar)


@_mode("constant_pf", Feedback.OPEN_LOOP, follows_power=True, needs=("power_factor",))
def constant_pf(voltage_pu: float, controller: Controller, mode: VarMode) -> float:
    """Q in proportion to P; a negative power factor absorbs. At the rating both give way."""
    p_kw, factor = _wanted_kw(controller), mode.factor
    q_kvar = _respond(p_kw * math.sqrt(1 - factor * factor) / factor, controller, mode)
    wanted_kva = math.hypot(p_kw, q_kvar)
    if mode.yields_to_power or wanted_kva <= controller.kva:
        return q_kvar
    return q_kvar * controller.kva / wanted_kva


@_mode("constant_q", Feedback.OPEN_LOOP, needs=("constant_q",))
def constant_q(voltage_pu: float, controller: Controller, mode: VarMode) -> float:
    return _respond(controller.kva * mode.constant_share, controller, mode)

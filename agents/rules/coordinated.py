"""Two rules that talk, and hold the inverters' voltages within a range.

Both integrate each violation of the range in a multiplier, which is positive for an overvoltage.
docs/explanation/method.md states them, and names their sources.
"""

from functools import partial

from agents.parts.controller import Controller
from agents.rules.declaration import Feedback, rule
from agents.rules.own import Own, derived, memory, setting

_HALVINGS = 60
_talking = partial(rule, reads=("v_range",), rests=False)  # their rest depends on their messages


class Coordination(Own):
    curtailment_weight: float = derived()
    low_v: float = derived()
    high_v: float = derived()
    """The range that it holds, squared."""
    own_reactance: float = derived()
    """1/Gᵢᵢ: what it would see if its neighbours held their voltages."""
    most_multiplier: float = derived()
    multiplier: float = memory()
    least_kvar: float = memory()
    most_kvar: float = memory()
    heard: float = memory()
    heard_second: float = memory()
    said: float = memory()


class Priced(Coordination):
    curtailment_weight: float = setting(
        0,
        "How many times dearer a curtailed kW is than a kvar; 0 never curtails. At any other "
        "weight, some power is curtailed whenever vars are absorbed",
        least=0,
    )


def ascend(
    multiplier: float, step: float, v: float, low_v: float, high_v: float, most: float
) -> float:
    """λ ← λ + γ·(violation), in squared voltage. It stops at zero, and at ±`most`."""
    up, down = multiplier + step * (v - high_v), multiplier + step * (v - low_v)
    return min(max(up, 0.0), most) + max(min(down, 0.0), -most)


@_talking("dual_ascent", Feedback.DUAL_ASCENT, own=Coordination)
def dual_ascent(voltage_pu: float, controller: Controller, part: Coordination) -> float:
    """h = −λ − Σ Gᵢⱼ·mⱼ, clipped. What the clip takes off, over Gᵢᵢ, is the m that it sends.

    That is an ascent with the step 1/Gᵢᵢ. G is diagonally dominant, so the rounds converge under
    any delay and in any order, with no common step to choose.
    """
    part.multiplier = ascend(
        part.multiplier, controller.mu, voltage_pu**2, part.low_v, part.high_v, part.most_multiplier
    )
    wanted_kvar = -part.multiplier - part.heard
    q_kvar = min(max(wanted_kvar, part.least_kvar), part.most_kvar)
    part.said = (wanted_kvar - q_kvar) * part.own_reactance
    return q_kvar


@_talking("primal_dual", Feedback.PRIMAL_DUAL, own=Priced)
def primal_dual(voltage_pu: float, controller: Controller, part: Priced) -> float:
    """Report the voltage, and answer the coordinator's two prices at the least cost.

    The cost is (q² + w·curtailment²)/(2·kVA), within the sun and the rating. This step is
    exact, so it needs no gain of its own.
    """
    part.said, weight, kva = voltage_pu**2, part.curtailment_weight, controller.kva
    wanted_kvar = -kva * part.heard
    q_kvar = min(max(wanted_kvar, part.least_kvar), part.most_kvar)
    if not weight:
        return q_kvar
    most_kw = min(controller.available_kw, controller.cap_kw)
    wanted_kw = controller.available_kw - kva * part.heard_second / weight
    p_kw = min(max(wanted_kw, 0.0), most_kw)
    if p_kw**2 + q_kvar**2 > kva**2:
        # With a price ν on the rating, q shrinks by the share 1/(1 + ν), and p by w/(w + ν).
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            share = (low + high) / 2
            q_kvar = min(max(share * wanted_kvar, part.least_kvar), part.most_kvar)
            p_kw = wanted_kw * weight * share / (1 + (weight - 1) * share)
            p_kw = min(max(p_kw, 0.0), most_kw)
            low, high = (low, share) if p_kw**2 + q_kvar**2 > kva**2 else (share, high)
    if p_kw < most_kw:  # otherwise it goes on following the sun
        controller.cap_kw = p_kw
    return q_kvar

"""The rules of Kekatos, Zhang, Giannakis and Baldick, and two that restart their momentum.

Each takes the measured voltage magnitude in pu, and returns the next reactive power in kvar.
Source: "Voltage Regulation Algorithms for Multiphase Power Distribution Grids".
"""

from functools import partial

from agents.parts.controller import Controller
from agents.rules.declaration import Feedback, rule
from agents.rules.own import RESTARTS, Own, memory, setting


class Momentum(Own):
    reset_every: float = setting(
        0,
        "Updates between resets of the momentum; 0 for never",
        least=0,
        whole=True,
        role=RESTARTS,
        is_always_saved=True,
    )
    updates: float = memory()
    last_target_kvar: float = memory()


_plain = partial(rule, forgets=True, rests=True)
_accelerated = partial(rule, own=Momentum, rests=True)  # each counts its turns from the start


def shrink(target_kvar: float, controller: Controller) -> float:
    """The proximal operator S: move μ·c towards zero, then clip to the limit."""
    threshold, limit = controller.mu * controller.cost, controller.limit_kvar
    if target_kvar > threshold:
        target_kvar -= threshold
        return target_kvar if target_kvar < limit else limit
    if target_kvar < -threshold:
        target_kvar += threshold
        return target_kvar if target_kvar > -limit else -limit
    return 0.0


def descend(voltage_pu: float, controller: Controller) -> float:
    """y = q − μ·(v − v_ref²)."""
    v_ref = controller.v_ref
    return controller.q_kvar - controller.mu * (voltage_pu * voltage_pu - v_ref * v_ref)


@_plain("none", Feedback.OFF)
def none(voltage_pu: float, controller: Controller) -> float:
    """Unity power factor."""
    return 0.0


@_plain("dpgd", Feedback.INTEGRATOR, is_scaled=True)
@_plain("pgd", Feedback.INTEGRATOR)
def pgd(voltage_pu: float, controller: Controller) -> float:
    """Proximal gradient descent: q ← S(y)."""
    return shrink(descend(voltage_pu, controller), controller)


@_accelerated("apgd", Feedback.MOMENTUM)
def apgd(voltage_pu: float, controller: Controller, momentum: Momentum) -> float:
    """q ← S((1+β)·y − β·y_prev), with β = (k−1)/(k+2) on the k-th update."""
    k = 1 if momentum.updates == momentum.reset_every else momentum.updates + 1
    target = descend(voltage_pu, controller)
    ahead = target + (k - 1) / (k + 2) * (target - momentum.last_target_kvar)
    momentum.updates, momentum.last_target_kvar = k, target
    return shrink(ahead, controller)


@_accelerated("apgd_restart", Feedback.RESTARTING)
def apgd_restart(voltage_pu: float, controller: Controller, momentum: Momentum) -> float:
    """`apgd` that drops its momentum whenever that has pushed its own voltage the wrong way.

    A local form of the gradient restart of O'Donoghue and Candès. It is not in the paper.
    """
    updated = apgd(voltage_pu, controller, momentum)
    if (voltage_pu - controller.v_ref) * (updated - controller.q_kvar) > 0:
        momentum.updates = 0
    return updated


@_accelerated("apgd_guarded", Feedback.RESTARTING)
def apgd_guarded(voltage_pu: float, controller: Controller, momentum: Momentum) -> float:
    """`apgd` that never moves against `pgd`: if it would, it takes that step and restarts.

    Unlike the test of `apgd_restart`, this one allows for the cost c, so it keeps its momentum
    while it lowers |q| to save cost. It is not in the paper.
    """
    plain, updated = pgd(voltage_pu, controller), apgd(voltage_pu, controller, momentum)
    if updated == plain or (plain - controller.q_kvar) * (updated - controller.q_kvar) > 0:
        return updated
    momentum.updates = 0
    return plain


@_plain("droop", Feedback.SLOPE)
def droop(voltage_pu: float, controller: Controller) -> float:
    """q ← S(−μ·(v − v_ref²)): slope μ outside a dead band of ±c, with no lag."""
    return shrink(descend(voltage_pu, controller) - controller.q_kvar, controller)

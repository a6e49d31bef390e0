"""The rules of Kekatos, Zhang, Giannakis and Baldick, and two that restart their momentum.

Each takes the measured voltage magnitude in pu, and returns the next reactive power in kvar.
Source: "Voltage Regulation Algorithms for Multiphase Power Distribution Grids".
"""

from agents.state import InverterState


def shrink(target_kvar: float, inverter: InverterState) -> float:
    """The proximal operator S: move μ·c towards zero, then clip to the limit."""
    threshold, limit = inverter.mu * inverter.cost, inverter.limit_kvar
    if target_kvar > threshold:
        target_kvar -= threshold
        return target_kvar if target_kvar < limit else limit
    if target_kvar < -threshold:
        target_kvar += threshold
        return target_kvar if target_kvar > -limit else -limit
    return 0.0


def descend(voltage_pu: float, inverter: InverterState) -> float:
    """y = q − μ·(v − v_ref²)."""
    v_ref = inverter.v_ref
    return inverter.q_kvar - inverter.mu * (voltage_pu * voltage_pu - v_ref * v_ref)


def none(voltage_pu: float, inverter: InverterState) -> float:
    """Unity power factor."""
    return 0.0


def pgd(voltage_pu: float, inverter: InverterState) -> float:
    """Proximal gradient descent: q ← S(y)."""
    return shrink(descend(voltage_pu, inverter), inverter)


def apgd(voltage_pu: float, inverter: InverterState) -> float:
    """q ← S((1+β)·y − β·y_prev), with β = (k−1)/(k+2) on the k-th update."""
    k = 1 if inverter.updates == inverter.reset_every else inverter.updates + 1
    target = descend(voltage_pu, inverter)
    ahead = target + (k - 1) / (k + 2) * (target - inverter.last_target_kvar)
    inverter.updates, inverter.last_target_kvar = k, target
    return shrink(ahead, inverter)


def apgd_restart(voltage_pu: float, inverter: InverterState) -> float:
    """`apgd` that drops its momentum whenever that has pushed its own voltage the wrong way.

    A local form of the gradient restart of O'Donoghue and Candès. It is not in the paper.
    """
    updated = apgd(voltage_pu, inverter)
    if (voltage_pu - inverter.v_ref) * (updated - inverter.q_kvar) > 0:
        inverter.updates = 0
    return updated


def apgd_guarded(voltage_pu: float, inverter: InverterState) -> float:
    """`apgd` that never moves against `pgd`: if it would, it takes that step and restarts.

    Unlike the test of `apgd_restart`, this one allows for the cost c, so it keeps its momentum
    while it lowers |q| to save cost. It is not in the paper.
    """
    plain, updated = pgd(voltage_pu, inverter), apgd(voltage_pu, inverter)
    if updated == plain or (plain - inverter.q_kvar) * (updated - inverter.q_kvar) > 0:
        return updated
    inverter.updates = 0
    return plain


def droop(voltage_pu: float, inverter: InverterState) -> float:
    """q ← S(−μ·(v − v_ref²)): slope μ outside a dead band of ±c, with no lag."""
    return shrink(descend(voltage_pu, inverter) - inverter.q_kvar, inverter)

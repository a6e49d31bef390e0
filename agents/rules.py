"""The control rules: pure functions of an inverter's own numbers.

Each takes the measured voltage magnitude, the last reactive output and its limit, and returns the
next output. Source: Kekatos, Zhang, Giannakis and Baldick, "Voltage Regulation Algorithms for
Multiphase Power Distribution Grids".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple


class Tuning(NamedTuple):
    mu: float
    """This inverter's step, in kvar per unit of squared voltage."""
    cost: float = 0.0
    """In squared per-unit voltage: the deviation below which reactive power is not worth using."""
    v_ref: float = 1.0
    reset_every: int = 0
    """Updates between resets of the momentum; 0 for never."""


@dataclass(slots=True)
class Memory:
    updates: int = 0
    last_target_kvar: float = 0.0


Rule = Callable[[float, float, float, Tuning, Memory], float]


def descend(voltage_pu: float, q_kvar: float, tuning: Tuning) -> float:
    """y = q − μ·(v − v_ref²)."""
    return q_kvar - tuning.mu * (voltage_pu * voltage_pu - tuning.v_ref * tuning.v_ref)


def shrink(target_kvar: float, limit_kvar: float, tuning: Tuning) -> float:
    """The proximal operator S: move μ·c towards zero, then clip to the limit."""
    threshold = tuning.mu * tuning.cost
    if target_kvar > threshold:
        return min(target_kvar - threshold, limit_kvar)
    if target_kvar < -threshold:
        return max(target_kvar + threshold, -limit_kvar)
    return 0.0


def none(voltage_pu: float, q_kvar: float, limit: float, tuning: Tuning, memory: Memory) -> float:
    """Unity power factor."""
    return 0.0


def pgd(voltage_pu: float, q_kvar: float, limit: float, tuning: Tuning, memory: Memory) -> float:
    """Proximal gradient descent: q ← S(y)."""
    return shrink(descend(voltage_pu, q_kvar, tuning), limit, tuning)


def apgd(voltage_pu: float, q_kvar: float, limit: float, tuning: Tuning, memory: Memory) -> float:
    """q ← S((1+β)·y − β·y_prev), with β = (k−1)/(k+2) on the k-th update."""
    if memory.updates == tuning.reset_every:
        memory.updates = 0
    memory.updates += 1
    beta = (memory.updates - 1) / (memory.updates + 2)
    target = descend(voltage_pu, q_kvar, tuning)
    ahead = target + beta * (target - memory.last_target_kvar)
    memory.last_target_kvar = target
    return shrink(ahead, limit, tuning)


def apgd_restart(
    voltage_pu: float, q_kvar: float, limit: float, tuning: Tuning, memory: Memory
) -> float:
    """`apgd` that drops its momentum whenever that has pushed its own voltage the wrong way.

    A local form of the gradient restart of O'Donoghue and Candès. It is not in the paper.
    """
    updated = apgd(voltage_pu, q_kvar, limit, tuning, memory)
    if (voltage_pu - tuning.v_ref) * (updated - q_kvar) > 0:
        memory.updates = 0
    return updated


def apgd_guarded(
    voltage_pu: float, q_kvar: float, limit: float, tuning: Tuning, memory: Memory
) -> float:
    """`apgd` that never moves against `pgd`: if it would, it takes that step and restarts.

    Unlike the test of `apgd_restart`, this one allows for the cost c, so it keeps its momentum
    while it lowers |q| to save cost. It is not in the paper.
    """
    plain = pgd(voltage_pu, q_kvar, limit, tuning, memory)
    updated = apgd(voltage_pu, q_kvar, limit, tuning, memory)
    if updated == plain or (plain - q_kvar) * (updated - q_kvar) > 0:
        return updated
    memory.updates = 0
    return plain


def droop(voltage_pu: float, q_kvar: float, limit: float, tuning: Tuning, memory: Memory) -> float:
    """q ← S(−μ·(v − v_ref²)): slope μ outside a dead band of ±c, with no lag."""
    return shrink(descend(voltage_pu, 0.0, tuning), limit, tuning)


RULES: dict[str, Rule] = {
    "none": none,
    "pgd": pgd,
    "dpgd": pgd,  # the same law; the study hands each inverter its own μ/Xₙₙ
    "apgd": apgd,
    "apgd_restart": apgd_restart,
    "apgd_guarded": apgd_guarded,
    "droop": droop,
}

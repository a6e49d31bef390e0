"""The paper's accelerated rule, with a momentum that stays below 1.

That is Nesterov's scheme for strongly convex problems. Unlike `apgd`, it keeps a margin where
phases are coupled.
"""

from agents.parts.controller import Controller
from agents.rules.declaration import Feedback, rule
from agents.rules.own import Own, memory, setting
from agents.rules.proximal import descend, shrink


class Damping(Own):
    momentum: float = setting(
        0,
        "The share β of its last move that it repeats; the "
        "[fastest](analysis.md#the-default-step) by default",
        least=0,
        most=0.999,
    )
    has_begun: float = memory()
    last_target_kvar: float = memory()


@rule("apgd_damped", Feedback.DAMPED, own=Damping, is_scaled=True, forgets=True, rests=True)
def apgd_damped(voltage_pu: float, controller: Controller, own: Damping) -> float:
    """q ← S((1+β)·y − β·y_prev), with μ scaled as under `dpgd`."""
    target = descend(voltage_pu, controller)
    ahead = target + own.has_begun * own.momentum * (target - own.last_target_kvar)
    own.has_begun, own.last_target_kvar = 1.0, target
    return shrink(ahead, controller)

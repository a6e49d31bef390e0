"""The rule of an inverter that is driven from outside."""

from agents.parts.controller import Controller
from agents.rules.declaration import Feedback, rule


@rule("external", Feedback.OPEN_LOOP, is_external=True, copyable=False, rests=True)
def external(voltage_pu: float, controller: Controller) -> float:
    """It does what it was last told, which its turn has put into the controller."""
    return controller.q_kvar

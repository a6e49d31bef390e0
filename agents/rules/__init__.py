"""The rules: each law takes the measured voltage and the controller, and returns kvar.

Every file in this folder is read, so a new rule needs no mention anywhere else.
"""

import pkgutil
from functools import cache
from importlib import import_module

import numpy as np

from agents.parts.controller import ROOM
from agents.rules.declaration import BUILT_IN, Feedback, Rule

__all__ = ["BUILT_IN", "OWN_KEYS", "RULES", "Feedback", "Rule", "declared", "marked"]

for _name in ("proximal", *(module.name for module in pkgutil.iter_modules(__path__))):
    import_module(f"{__name__}.{_name}")  # the paper's rules are listed first

RULES = dict(BUILT_IN)
"""The built-in rules, and then any that users register."""

OWN_KEYS = {name: slot for each in BUILT_IN.values() for name, slot in each.keys.items()}
"""The keys that built-in rules add to a group. Rules that share one share its declaration."""
_ABSENT = Rule("absent", lambda voltage_pu, controller: float("nan"), given={})


def declared(name: str) -> Rule:
    """A stored run may name a user's rule that is not registered now. Nothing is known of that."""
    return RULES.get(name, _ABSENT)


def marked(numbers: np.ndarray, role: str) -> np.ndarray:
    """For controllers with these rules: which of their `parameters` or `memory` have this role."""
    return np.asarray(_marks(role)[np.minimum(numbers, len(BUILT_IN))])


@cache
def _marks(role: str) -> np.ndarray:
    marks = np.zeros((len(BUILT_IN) + 1, ROOM), dtype=bool)
    for each in BUILT_IN.values():
        marks[each.number, each.own.with_role(role)] = True
    return marks

"""Have the engine build a model's circuit, and solve it once."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from opendssdirect import DSSException

from feeders.errors import InputError
from feeders.opendss.script import Script

_CONTROLS_UNSETTLED = 485


def solve(dss: Any) -> bool:
    """One snapshot with room to converge. False if the controls kept moving."""
    dss("set tolerance=1e-8 maxiterations=1000 maxcontroliter=200")
    try:
        dss("solve")
    except DSSException as error:
        if error.args[0] != _CONTROLS_UNSETTLED:
            raise
        return False
    return True


def solve_model(
    dss: Any, path: Path, label: str, at: Callable[[str], None]
) -> tuple[Script, list[str]]:
    """Leaves the circuit solved, with its controls off. Also returns what to tell the user."""
    for permit in ("AllowEditor", "AllowForms", "AllowDOScmd", "AllowChangeDir"):
        getattr(dss.Basic, permit)(False)
    script = Script(dss, lambda: solve(dss), at)
    script.run(path, label)
    if not dss.Basic.NumCircuits():
        raise InputError(f"{label}: defines no circuit; name the model's master file")
    notes = []
    at(f"{label}, in the final solve")
    if not solve(dss):
        notes.append("its controls do not come to rest; they stand as after 200 rounds")
    dss.Solution.ControlMode(-1)
    dss.Text.Command("solve")
    if not dss.Solution.Converged():
        dss("set tolerance=1e-6")  # rounding can keep an ill-conditioned model from 1e-8
        dss.Text.Command("solve")
    if not dss.Solution.Converged():
        raise InputError(
            f"{label}: OpenDSS itself finds no solution in 1,000 iterations; "
            "check the loads and the voltage levels"
        )
    return script, notes

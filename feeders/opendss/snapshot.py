"""Have the engine build a model's circuit, and solve it once."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from opendssdirect import DSSException

from feeders.errors import InputError, some
from feeders.opendss.engine import CONTROLS_UNSETTLED, complexes, each
from feeders.opendss.injections import PARTLY_OPEN, partly_open
from feeders.opendss.machines import connect_in_delta
from feeders.opendss.script import Script
from feeders.opendss.sources import off_frequency

_WIDEST_JUMP_PU = 0.05


def solve(dss: Any) -> bool:
    """One snapshot with room to converge. False if the controls kept moving."""
    rounds = max(dss.Solution.MaxControlIterations(), 200)
    dss(f"set tolerance=1e-8 maxiterations=1000 maxcontroliter={rounds}")
    try:
        dss("solve")
    except DSSException as error:
        if error.args[0] != CONTROLS_UNSETTLED:
            raise
        return False
    return True


def solve_model(
    dss: Any, path: Path, label: str, at: Callable[[str], None]
) -> tuple[Script, list[str]]:
    """Leaves the circuit solved, with its controls off. Also returns what to tell the user."""
    for permit in ("AllowEditor", "AllowForms", "AllowDOScmd", "AllowChangeDir"):
        getattr(dss.Basic, permit)(False)
    script, notes = _compile(dss, path, label, at), []
    if any(off_frequency(dss) for _ in each(dss, "vsource")):
        # The default frequency outlives `Clear`, so such a script works from its second run on.
        dss("clear")
        script = _compile(dss, path, label, at)
        notes.append(
            "the frequency is set after the circuit is made, which leaves its source dead; it "
            f"is read as OpenDSS does on a second compile, at {dss.Solution.Frequency():g} Hz. "
            "Put `Set DefaultBaseFrequency` before `New Circuit`"
        )
    at(f"{label}, in the final solve")
    connect_in_delta(dss)
    if not solve(dss):
        rounds = dss.Solution.MaxControlIterations()
        notes.append(f"its controls do not come to rest; they stand as after {rounds} rounds")
    dss.Solution.ControlMode(-1)
    dss.Text.Command("solve")
    if not dss.Solution.Converged():
        dss("set tolerance=1e-6")  # rounding can keep an ill-conditioned model from 1e-8
        dss.Text.Command("solve")
    if not dss.Solution.Converged():
        notes += _settle_jumps(dss)
    if not dss.Solution.Converged():
        if names := partly_open(dss):  # whether it then converges is a matter of rounding
            raise InputError(f"{label}: {PARTLY_OPEN}: {some(names)}")
        raise InputError(
            f"{label}: OpenDSS itself finds no solution in 1,000 iterations, and strays most at "
            f"{_most_restless(dss)}; check the loads and the voltage level there"
        )
    if dss.Settings.CktModel():
        dss("set cktmodel=multiphase")  # the circuit stays, but powers are no longer tripled
        notes.append(
            "it is a positive-sequence model: powers here are those of the elements as written, "
            "a third of what OpenDSS reports and its kvar controls measure"
        )
    return script, notes


def _compile(dss: Any, path: Path, label: str, at: Callable[[str], None]) -> Script:
    script = Script(dss, lambda: solve(dss), at)
    script.run(path, label)
    if not dss.Basic.NumCircuits():
        raise InputError(f"{label}: defines no circuit; name the model's master file")
    return script


def _next_rounds(dss: Any, read: Callable[[], Any]) -> np.ndarray:
    """What `read` gives after each of the next few iterations."""
    dss("set maxiterations=1 miniterations=1")
    readings = []
    for _ in range(6):
        dss.Text.Command("solve")
        readings.append(read())
    dss("set maxiterations=1000 miniterations=2")
    return np.array(readings)


def _most_restless(dss: Any) -> str:
    volts = np.nan_to_num(_next_rounds(dss, dss.Circuit.AllBusVMag))
    spread = np.ptp(volts, axis=0) / (volts.max(axis=0) + 1)
    return str(dss.Circuit.AllNodeNames()[spread.argmax()])


def _settle_jumps(dss: Any) -> list[str]:
    """The engine never converges while a load sits on a jump in its curve.

    As in our own solver, such a load is kept on the part of its curve between the two limits.
    """
    get = dss.Properties.Value
    jumping = [name for name in each(dss, "load") if int(get("model")) not in (1, 2, 5)]
    limits: dict[tuple[str, str], str] = {}
    for _ in range(10):
        if not jumping or dss.Solution.Converged():
            break
        seen = _next_rounds(dss, lambda: [_voltages_pu(dss, name) for name in jumping])
        for name, lows, highs in zip(jumping, seen.min(axis=0), seen.max(axis=0), strict=True):
            dss.Circuit.SetActiveElement(name)
            for key, far, sign in (("vmaxpu", highs, 1), ("vminpu", lows, -1)):
                limit, widths = float(get(key)), highs - lows
                crossing = (lows <= limit) & (limit < highs) & (widths < _WIDEST_JUMP_PU)
                if crossing.any():
                    limits.setdefault((name, key), get(key))
                    beyond = sign * (sign * far + widths / 10)[crossing].max()
                    dss.Text.Command(f'edit "{name}" {key}={beyond}')
        dss("set tolerance=1e-8")
        dss.Text.Command("solve")
    for (name, key), limit_text in limits.items():
        dss.Text.Command(f'edit "{name}" {key}={limit_text}')
    names = some(name for name, _ in limits)
    return [
        f"OpenDSS's snapshot does not converge, as the curves of {names} jump at vminpu or "
        "vmaxpu; they are kept on the part between those limits"
    ] * bool(limits)


def _voltages_pu(dss: Any, name: str) -> np.ndarray:
    """Across each of a load's phases, repeated to make three."""
    dss.Circuit.SetActiveElement(name)
    volts = complexes(dss.CktElement.Voltages())
    count, is_delta = dss.CktElement.NumPhases(), dss.Properties.Value("conn").lower() == "delta"
    across = (volts - (np.roll(volts, -1) if is_delta else volts[-1]))[:count]
    kv = float(dss.Properties.Value("kv")) / (3**0.5 if count > 1 and not is_delta else 1)
    return np.resize(abs(across) / (1000 * kv), 3)

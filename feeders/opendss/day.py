"""Step a solved model through time in the engine, and write down what it finds."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from opendssdirect import DSSException

from feeders.errors import InputError
from feeders.limits import MOST_COMPARED_BYTES
from feeders.opendss.controls import switch_states, tap_step_pu
from feeders.opendss.engine import CONTROLS_UNSETTLED, Row, each
from feeders.opendss.injections import GENERATORS

_MODES = {1: "daily", 2: "yearly", 6: "duty"}
_CONTROL_MODES = {-1: "off", 0: "static"}
_TIME_MODE = 16
_DAY_S = 86_400.0
_TIGHT = "voltagechangetolerance=1e-6 varchangetolerance=1e-5 activepchangetolerance=1e-5"
_MOST_ROUNDS = 2000
_MOST_OWN_STEPS = 86_400
"""That are compared unless the user asks for more."""
_COMMANDERS = {
    "invcontrol": ("derlist", ""),
    "expcontrol": ("derlist", "pvsystem"),
    "storagecontroller": ("elementlist", "storage"),
    "gendispatcher": ("genlist", "generator"),
}
"""The property that lists a control's elements, and their class where the list leaves it out."""
_ROUNDS_WHEN_HUNTING = 200
"""For each step after one that has not come to rest, since it would take the most every time."""


def plan_day(dss: Any, timing: list[str], asked: Row) -> Row:
    """What is `asked`, or else what the script sets, or else the `usual` that comes with it."""
    scratch = dss.NewContext()
    scratch("new circuit.timing")
    for setting in timing:
        scratch(f"set {setting}")
    solution, own = scratch.Solution, dict(asked["usual"], start=0.0, duration=_DAY_S)
    mode = _MODES.get(solution.Mode())
    if solution.Mode() == _TIME_MODE:
        scratch("get loadshapeclass")
        mode = next((m for m in _MODES.values() if m == scratch.Text.Result().lower()), None)
    if mode and asked.get("mode", mode) == mode:
        own |= {"mode": mode, "step": round(solution.StepSize(), 6)}
        own["start"] = round(3600 * solution.DblHour(), 6)
        if not (0.001 <= (own | asked)["step"] <= 1e9 and 0 <= own["start"] <= 1e9):
            raise InputError(
                f"it sets a step of {own['step']:g} s from {own['start']:g} s; correct that"
            )
        if solution.Number() > 1 and own["step"] > 0:
            own["duration"] = min(solution.Number() * own["step"], max(_DAY_S, own["step"]))
        if "step" not in asked:
            own["duration"] = min(own["duration"], _MOST_OWN_STEPS * own["step"])
    else:
        scratch(f"set mode={asked.get('mode', own['mode'])}")
    own["controls"] = _CONTROL_MODES.get(solution.ControlMode(), "time")
    plan = own | {key: value for key, value in asked.items() if key != "usual"}
    if "step" not in asked:
        plan["step"] = min(plan["step"], plan["duration"])
    if "step" in asked and "duration" in asked and plan["step"] > plan["duration"]:
        raise InputError("the step is longer than the duration; shorten it")
    return plan | {"steps": max(int(plan["duration"] / plan["step"] + 1e-9), 1)}


def run_day(dss: Any, plan: Row, job: Row, tick: Callable[[], None]) -> Row:
    """Each row of the job's `file` has the nodes' volts, the elements' kVA and the devices' places.

    A `damping` above 0 replaces the InvControls' own. With None they also keep their tolerances.
    If the job `may_give_up`, it ends at the first step whose controls do not come to rest.
    """
    switches, operated = switch_states(dss), None
    _begin(dss, plan, job["damping"])
    every = [name.lower() for name in dss.Circuit.AllElementNames()]
    kinds = ("vsource", "load", *GENERATORS, "capacitor")
    elements = [name for kind in kinds for name in each(dss, kind)]
    places = {name: k for k, name in enumerate(every)}
    chosen = [places[name] for name in elements]
    devices = dict(_devices(dss))
    nodes = [name.lower() for name in dss.Circuit.AllNodeNames()]
    size = 8 * plan["steps"] * (len(nodes) + 2 * len(elements) + len(devices))
    if size > MOST_COMPARED_BYTES:
        raise InputError(
            f"{plan['steps']:,} steps of it would take {size / 1e9:,.0f} GB to compare; "
            "choose a shorter duration or a longer step"
        )
    unsettled, unsolved = [], []
    before, moves = np.array([read() for read in devices.values()]), np.zeros(len(devices))
    with Path(job["file"]).open("wb") as rows:
        for step in range(plan["steps"]):
            tick()
            try:
                dss("solve")
            except DSSException as error:
                if error.args[0] != CONTROLS_UNSETTLED:
                    raise
                unsettled.append(step)
                dss.Solution.MaxControlIterations(_ROUNDS_WHEN_HUNTING)
                if job["may_give_up"]:
                    break
            unsolved += [] if dss.Solution.Converged() else [step]
            kva = np.array(dss.Circuit.AllElementLosses(), dtype=float).reshape(-1, 2)[chosen]
            if switches and not operated:
                changed = switch_states(dss).items() - switches.items()
                operated = (min(changed)[0], step) if changed else None
            positions = np.array([read() for read in devices.values()])
            before, moves = positions, moves + abs(positions - before)
            row = (dss.Circuit.AllBusVMag(), -kva.ravel(), positions)
            rows.write(np.concatenate(row, dtype=float).tobytes())
    found = {
        "nodes": nodes,
        "elements": elements,
        "controls": _controls(dss, elements),
        "devices": dict(zip(devices, moves, strict=True)),
    }
    return found | {"unsettled": unsettled, "unsolved": unsolved, "operated": operated}


def _controls(dss: Any, elements: list[str]) -> dict[str, list[str]]:
    """Those that command each element. One that lists none commands all of their class."""
    found: dict[str, list[str]] = {}
    for control, (key, kind) in _COMMANDERS.items():
        for name in each(dss, control):
            listed = re.findall(r'[^\s,"\[\]][^,"\]]*', dss.Properties.Value(key).lower())
            members = [x if x.startswith(kind) and "." in x else f"{kind}.{x}" for x in listed]
            for member in members or [x for x in elements if x.startswith(f"{kind}.")]:
                found.setdefault(member, []).append(name)
    return found


def _begin(dss: Any, plan: Row, damping: float | None) -> None:
    """A new mode resets the capacitors, which must start as the snapshot left them, like ours."""
    were_open = {name: dss.CktElement.IsOpen(1, 0) for name in each(dss, "capacitor")}
    dss(f"set mode={plan['mode']} stepsize={plan['step']!r} number=1")
    dss.Solution.MaxControlIterations(_MOST_ROUNDS)
    for name, was_open in were_open.items():
        dss.Circuit.SetActiveElement(name)
        if dss.CktElement.IsOpen(1, 0) != was_open:
            (dss.CktElement.Open if was_open else dss.CktElement.Close)(1, 0)
    dss(f"set controlmode={plan['controls']}")
    dss.Solution.Hour(int(plan["start"] // 3600))
    dss.Solution.Seconds(plan["start"] % 3600)
    factors = f"deltaq_factor={damping} deltap_factor={damping}" if damping else ""
    for name in list(each(dss, "invcontrol")) if damping is not None else ():
        dss(f'edit "{name}" {_TIGHT} {factors}')
    for name in [name for kind in ("monitor", "energymeter") for name in each(dss, kind)]:
        dss(f'disable "{name}"')


def _devices(dss: Any) -> Iterator[tuple[str, Callable[[], float]]]:
    """Each tapped winding with its tap, and each controlled bank with its steps that are on."""

    def tap(transformer: str, winding: int) -> float:
        dss.Transformers.Name(transformer)
        dss.Transformers.Wdg(winding)
        return float((dss.Transformers.Tap() - 1) / tap_step_pu(dss.Transformers))

    def steps_on(bank: str) -> float:
        dss.Capacitors.Name(bank)
        return 0 if dss.CktElement.IsOpen(1, 0) else int(sum(dss.Capacitors.States()))

    get, transformers = dss.Properties.Value, set(each(dss, "transformer"))
    for _ in each(dss, "regcontrol"):
        name, winding = get("transformer").lower(), int(get("tapwinding"))
        if f"transformer.{name}" in transformers:
            yield f"transformer.{name}/{winding}", partial(tap, name, winding)
    for _ in each(dss, "capcontrol"):
        yield f"capacitor.{get('capacitor').lower()}", partial(steps_on, get("capacitor"))

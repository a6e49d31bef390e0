"""The hunting of regulators, capacitors and trips that can be known before a run."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from agents.equipment.device_control import MAIN, ON_WHEN_HIGH, REGULATOR
from agents.terminal import HIGHEST, LOWEST
from agents.ticks import to_seconds
from cosim.engine.growth.measuring import telling_moments
from cosim.engine.rest.settler import Settler
from cosim.engine.system import System
from cosim.recording.verdict.oscillations import INTERACTION, TRIPS, kind_of, narrow_band
from cosim.scenario.setup.events import Cause
from cosim.scenario.setup.resolved import Setup
from cosim.stability.steps import Steps
from feeders.errors import PowerFlowError, some

_SLIVER = 1.05  # OpenDSS's own idea of a step is this close to the real one


class Expected(NamedTuple):
    cause: str
    culprits: list[str]
    time_s: float
    why: str


def expected_hunting(setup: Setup, steps: Steps) -> list[dict[str, Any]]:
    """Each stage is looked at as it begins, and under its strongest sun."""
    found: dict[tuple[str, ...], Expected] = {}
    seen = set()
    for tick, stage in setup.stages.items():
        if stage in seen or not (setup.devices or any(u.settings.trips for u in stage.units)):
            continue
        seen.add(stage)
        for moment in telling_moments(setup, tick):
            engine = System.standing(setup, stage, steps.mu(stage.units))
            with suppress(PowerFlowError):  # the run will say so
                for each in _at_rest(engine, steps, moment):
                    found.setdefault((each.cause, *each.culprits[: each.cause != TRIPS]), each)
    return [each._asdict() for each in found.values()]


def _at_rest(engine: System, steps: Steps, tick: int) -> Iterator[Expected]:
    settler, time_s = Settler(engine), to_seconds(tick)
    devices = engine.setup.devices_in(engine.stage)
    unrest = settler.settle(tick, math.inf)
    narrow = set()
    for k, device in enumerate(devices):
        if why := narrow_band(device, _own_step(engine, settler, k, tick)):
            narrow.add(device.name)
            why = f"{kind_of(device)} {device.name} hunts at some loads, since {why}"
            yield Expected(kind_of(device), [device.name], time_s, why)
    if engine.setup.batteries:  # the rest was for their charge at the start, which does not last
        return
    hunters = [each.targets[0] for each in unrest if each.cause is Cause.HUNTS]
    if hunters and not narrow.intersection(hunters):
        cause = INTERACTION
        if len(hunters) == 1 and not any(unit.acts for unit in engine.stage.units):
            cause = kind_of(next(device for device in devices if device.name == hunters[0]))
        why = f"there is no position at which {some(hunters)} and the other controls all rest"
        yield Expected(cause, hunters, time_s, why)
    for each in unrest:
        if each.cause is Cause.WOULD_TRIP and (
            names := _would_return(engine, steps, {*each.targets}, tick)
        ):
            why = (
                f"{some(names, 3)} will trip and return, since the voltage there is past a trip "
                "level while they run, and within the return range while they are off"
            )
            yield Expected(TRIPS, names, time_s, why)


def _own_step(engine: System, settler: Settler, k: int, tick: int) -> float:
    """How far one move takes the device's reading towards the other side of its band."""
    device, readings = engine.devices[k], engine.core.meters.readings
    if not (device.can_raise or device.can_lower):
        return 0.0
    move = 1 if device.can_raise else -1
    engine.try_solve(tick)
    before = float(readings[k, MAIN])
    settler.move({k: move})
    engine.try_solve(tick)
    step = (float(readings[k, MAIN]) - before) * move * device.direction
    settler.move({k: -move})
    if device.kind == REGULATOR and device.as_opendss and step <= _SLIVER * device.step_volts:
        return 0.0  # that logic ignores an error of less than half a step
    return -step if device.kind == ON_WHEN_HIGH else step


def _would_return(engine: System, steps: Steps, chosen: set[str], tick: int) -> list[str]:
    units = tuple(replace(u, tripped=u.tripped or u.leader in chosen) for u in engine.stage.units)
    engine.configure(replace(engine.stage, units=units), steps.mu(units))
    Settler(engine).settle(tick, math.inf)
    names = []
    for unit, terminal in zip(units, engine.core.terminals, strict=True):
        low, high = unit.settings.return_range or (0, 0)
        if unit.leader in chosen and low <= terminal[LOWEST] and terminal[HIGHEST] <= high:
            names.append(unit.leader)
    return list(dict.fromkeys(names))

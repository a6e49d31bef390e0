"""Begin a run with its taps, capacitors and inverters where they would be by then."""

import math
from collections.abc import Iterator

import numpy as np

from agents.rules import marked
from agents.rules.own import OUTPUT
from agents.terminal import CAP_KW, RAMP_FROM_KVAR, TARGET_KVAR, VOLTAGE
from agents.ticks import NEVER, to_ticks
from cosim.engine.rest.settler import Settler, check_protection, has_given_up
from cosim.engine.system import System
from cosim.scenario.setup.events import Cause, Happening, Stage
from cosim.stability.conditions import Loop
from cosim.stability.steps import Steps, shares_at_work
from feeders.model import Floats

_NUDGE_PU, _NUDGE_IN_DOUBT_PU = 5e-5, 1e-6
_PROBE = 1e-4  # of the rating
_NEAR_EXACT_MARGIN, _NEAR_ESTIMATED_MARGIN = 0.9, 0.6


def start_at_rest(system: System, stage: Stage, steps: Steps) -> Stage:
    """The system is in `stage`, at tick 0. Returns the stage that it has come to."""
    settler, before = Settler(system), [device.tap for device in system.devices]
    settler.inverters.left_out = system.starts_cold
    cold = system.core.fleet.copy(), system.core.terminals.copy()
    unrest = settler.settle(0, math.inf)
    stop_timers(system)
    if has_given_up(unrest) and system.setup.scenario.grid.update != "rest":
        system.core.fleet[:], system.core.terminals[:] = cold
        system.configure(stage, None)
        system.core.pace["is_solved"] = 0
        system.adopt_rest()
        system.recorder.log(0, [each for each in unrest if has_given_up([each])])
        return stage
    system.recorder.log(0, _positions(system, before))
    if system.setup.scenario.grid.update != "rest":  # or else the first solve will say the same
        system.recorder.log(0, unrest)
        if system.is_nudged:
            _nudge_if_unstable(system, steps, settler.inverters.slopes())
    _fill_filters(system)
    system.adopt_rest()
    return system.stage


def stop_timers(system: System) -> None:
    for device in system.devices:
        device.wish, device.is_armed, device.first_timer = 0, False, -1
        device.timers = [math.inf] * len(device.timers)
        device.reverse_due, device.lowered_at = math.inf, NEVER


def _fill_filters(system: System) -> None:
    """The sensors', and protection's ten-minute mean."""
    fleet, terminals = system.core.fleet, system.core.terminals
    live = terminals[:, VOLTAGE] > 0
    fleet["sensor"]["filtered_pu"][live] = (terminals[:, VOLTAGE] + fleet["sensor"]["bias_pu"])[
        live
    ]
    fleet["sensor"]["filtered_at"][live] = -fleet["clock"]["period"][live]
    trial = fleet.copy()
    trial["protection"]["checked_at"] = -to_ticks(600)
    check_protection(trial, terminals, 0)
    fleet["protection"]["averaged"], fleet["protection"]["integrals"] = (
        trial["protection"]["averaged"],
        trial["protection"]["integrals"],
    )


def _positions(system: System, before: list[float]) -> Iterator[Happening]:
    for device, state, first in zip(system.setup.devices, system.devices, before, strict=True):
        if device.regulator is not None:
            yield Happening("tap", (device.name,), "", Cause.REST, state.tap)
        else:
            word = "capacitor_on" if state.tap > first else "capacitor_off"
            step = Happening(word, (device.name,), cause=Cause.REST)
            yield from [step] * round(abs(state.tap - first))


def _nudge_if_unstable(system: System, steps: Steps, slopes: Floats) -> None:
    """An unstable loop that starts exactly at rest would stay there, and be called settled."""
    setup, stage, fleet = system.setup, system.stage, system.core.fleet
    if not slopes.any():
        return
    # Unevenly, so that every mode gets a part, and away from the limits.
    sizes = _PROBE * fleet["controller"]["kva"] * (2 + np.cos(2.4 * setup.gangs)) * (slopes > 0)
    sizes[0] *= -1.0 if system.core.q_kvar @ (slopes[0] > 0) > 0 else 1.0
    sizes[1] *= -1
    at_rest = system.core.terminals[:, VOLTAGE].copy()
    _shift(system, sizes)
    nudged = system.core.terminals[:, VOLTAGE].copy()
    _shift(system, -sizes)
    loop, mu = Loop(setup, steps, stage, 0), steps.mu(stage.units)
    if not loop.units or not (size_pu := float(abs(nudged - at_rest).max())):
        return
    nudge_pu = _NUDGE_IN_DOUBT_PU
    if loop.is_known:
        linear = loop.sensitivity.apply(sizes[0])
        if sizes[1].any():
            linear += setup.sensitivity(stage.feeder.switching, active=True).apply(sizes[1])
        gain = np.linalg.norm(nudged**2 - at_rest**2) / (np.linalg.norm(linear) or 1)
        free = max(float(gain), 1.0) * shares_at_work(stage.units, mu, slopes)
        margin = loop.margin(np.array(mu), loop.fleet, free)
        if (margin.load or 0) < (_NEAR_EXACT_MARGIN if margin.exact else _NEAR_ESTIMATED_MARGIN):
            return
        nudge_pu = nudge_pu if margin.holds else _NUDGE_PU
    _shift(system, sizes * min(nudge_pu / size_pu, 100))
    detail = f"by up to {nudge_pu:g} pu, to show whether their rest is stable"
    system.recorder.log(0, [Happening("nudge", ("inverters",), detail)])


def _shift(system: System, sizes: Floats) -> None:
    """By these kvar and kW."""
    fleet, terminals = system.core.fleet, system.core.terminals
    controllers = fleet["controller"]
    controllers["q_kvar"] += sizes[0]
    controllers["memory"] += sizes[0][:, None] * marked(controllers["rule"], OUTPUT)
    for values in (controllers["cap_kw"], fleet["volt_watt"]["smoothed_kw"]):
        values += sizes[1]
    terminals[:, [TARGET_KVAR, RAMP_FROM_KVAR, CAP_KW]] += sizes[[0, 0, 1]].T
    system.try_solve(0)

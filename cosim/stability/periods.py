"""Whether a loop's trouble comes from `grid.period`, by looking at the same loop solved finely."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agents.inverter import Hardware
from agents.ticks import to_ticks
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.frames import Solves, is_framed, plan_frames, with_clock
from cosim.scenario.setup.resolved import Setup
from cosim.stability.conditions import Loop
from cosim.stability.steps import Steps, steepest_slopes

_USUAL_PERIOD_S = 1.0
_SOLVES_IN_A_RESPONSE = 5


def quickest_response_s(setup: Setup) -> float | None:
    """Of the curves that read the voltage, and have a lag."""
    units = {id(unit): unit for unit in setup.all_units}
    times = (
        time
        for unit in units.values()
        for time, slope in zip(unit.settings.lags_s, steepest_slopes(unit), strict=True)
        if time and slope
    )
    return min(times, default=None)


def fine_period_s(setup: Setup) -> float:
    """Short enough for the inverters' response, and never longer than the scenario's own."""
    suits = float(f"{(quickest_response_s(setup) or np.inf) / _SOLVES_IN_A_RESPONSE:.1g}")
    return min(max(suits, 1e-6), _USUAL_PERIOD_S, setup.scenario.grid.period)


def can_be_finer(setup: Setup) -> bool:
    """Whether some curve's lag would show better at a shorter period."""
    return bool(quickest_response_s(setup)) and fine_period_s(setup) < setup.scenario.grid.period


def at_real_speed(setup: Setup, period_s: float | None = None) -> Setup:
    """For the analysis alone: solved at a fine period, with the clocks that follow the grid's."""
    scenario, fine_s = setup.scenario, period_s or fine_period_s(setup)
    update = "periodic" if scenario.grid.update == "rest" else scenario.grid.update
    grid = scenario.grid.model_copy(update={"period": fine_s, "update": update})
    fleet = [unit.hardware for unit in setup.units]
    frames = {h.clock.period for h in fleet if is_framed(h)} - {to_ticks(scenario.grid.period)}
    replanned, _ = plan_frames(fleet, Solves.of(grid), min(frames, default=None))

    def quickened(unit: Unit, planned: Hardware) -> Unit:
        if is_framed(planned):
            return replace(unit, hardware=with_clock(unit.hardware, planned.clock))
        clock = unit.hardware.clock
        if clock.period != to_ticks(scenario.grid.period) or clock.times:
            return unit
        clock = replace(clock, period=to_ticks(fine_s))
        return replace(unit, hardware=replace(unit.hardware, clock=clock))

    def in_stage(stage: Stage) -> Stage:
        return replace(stage, units=tuple(map(quickened, stage.units, replanned)))

    return replace(
        setup,
        scenario=scenario.model_copy(update={"grid": grid}),
        initial=in_stage(setup.initial),
        stages={tick: in_stage(stage) for tick, stage in setup.stages.items()},
    )


def is_stable(loop: Loop) -> bool:
    return loop.margin(loop.mu, loop.fleet).holds


def stable_period_s(setup: Setup, steps: Steps, ticks: Sequence[int]) -> float | None:
    """A fine period at which the stages that begin at these ticks are stable, if there is one."""
    fine_s = fine_period_s(setup)
    for period_s in (fine_s, fine_s / 5) if can_be_finer(setup) else (fine_s,):
        fine = at_real_speed(setup, period_s)
        if all(is_stable(Loop(fine, steps, fine.stages[t], t)) for t in ticks):
            return period_s
    return None


def remedies(setup: Setup, fine_s: float | None) -> str:
    are_set = any(group.period == setup.scenario.grid.period for group in setup.scenario.inverters)
    keys = "grid.period and the inverters' period to" if are_set else "grid.period ="
    return f'set {keys} {fine_s or fine_period_s(setup):g}, or grid.update = "rest"'

"""What to expect of one stage: its standing, and how far step and delay are from the edge."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from agents.inverter import Hardware
from agents.rules import Feedback
from agents.rules.declaration import STATIC, TALKING
from agents.ticks import to_seconds, to_ticks
from cosim.engine.optimum.equilibrium import QUICK_UP_TO, find_equilibrium, injected_kw
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.frames import is_framed, plan_frames
from cosim.scenario.setup.resolved import Setup
from cosim.stability.conditions import Condition, Loop
from cosim.stability.steps import Steps, steepest_slopes
from feeders.errors import PowerFlowError
from feeders.model import Floats

GUARANTEED, STABLE, OSCILLATES = "guaranteed", "expected stable", "expected to oscillate"
UNKNOWN = "not predicted"
STANDINGS = (GUARANTEED, STABLE, UNKNOWN, OSCILLATES)
_LONGEST_SEARCHED = 2**24  # grid periods
_LONGEST_WITH_MOMENTUM = 128


def predict(setup: Setup, steps: Steps, loop: Loop) -> list[dict[str, Any]]:
    """A row for each group that acts. The grid couples them, so they stand or fall together."""
    mu = np.array(steps.mu(loop.stage.units))
    is_ac = setup.scenario.grid.model == "ac"
    is_small = len(mu) <= QUICK_UP_TO
    rest = find_equilibrium(setup, loop.stage, list(mu), hold_devices=True) if is_small else None
    gain = ac_gain(setup, loop, mu, rest.q_kvar if rest else np.zeros(len(mu))) if is_ac else 1.0
    guarantee = loop.guarantee(mu, loop.fleet)
    best = rest.optimum if rest else None
    if best:
        loop.fleet = loop.fleet_within(best.at_limit)
    margin = loop.margin(gain * mu, loop.fleet)
    if loop.feedbacks & TALKING:
        # It is for all multipliers at work at once, which is the worst case and seldom the rest.
        is_exact = margin.exact and best is not None and best.is_all_free
        is_exact = is_exact and setup.links.are_all_whole(loop.stage)
        text = margin.text if is_exact else margin.text.replace("exact", "estimated")
        margin = Condition(margin.load, f"{text}, its links included", is_exact)
    if is_ac:
        text = margin.text.replace("exact", "estimated")
        margin = Condition(margin.load, f"{text}, with {gain:.3g} times the linear gain on AC")

    if guarantee.holds and not is_ac:
        standing, condition = GUARANTEED, guarantee.text
    elif margin.holds:
        standing, condition = STABLE, f"within {margin.text}"
        if guarantee.holds:
            condition += f"; guaranteed on the linear model by {guarantee.text}"
    else:
        standing = OSCILLATES
        condition = margin.text if margin.load == math.inf else f"beyond {margin.text}"
        if rest and loop.margin(gain * mu, loop.fleet, rest.free).holds:
            standing = STABLE
            condition += (
                ", but within it without the controls that rest at a limit or in their dead band; "
                "a large disturbance may still start a cycle"
            )

    if own := {unit.rule for unit in loop.units_with(Feedback.UNKNOWN)}:
        standing, margin = UNKNOWN, Condition(None, "")
        condition = f"nothing is known of the rule {min(own)}; only a run can tell"
    elif own := {unit.name for unit in loop.units if unit.battery and unit.settings.volt_watt}:
        standing, margin = UNKNOWN, Condition(None, "")
        condition = f"volt-watt at {min(own)} depends on a battery's charge; only a run can tell"
    elif any(
        unit.reads_as_modelled and unit.entry.pv and unit.entry.pv.monitored for unit in loop.units
    ):
        standing, margin = UNKNOWN, Condition(None, "")
        condition = "some curves read another bus than their own; only a run can tell"

    period = to_ticks(setup.scenario.grid.period)
    longest = _LONGEST_WITH_MOMENTUM if Feedback.MOMENTUM in loop.feedbacks else _LONGEST_SEARCHED
    shared = {
        "standing": standing,
        "condition": condition,
        "guarantee": guarantee.text,
        "margin_is_exact": margin.exact,
        "guaranteed_delay_s": _longest_delay(
            loop, period, longest, lambda f: loop.guarantee(mu, f)
        ),
        "max_delay_s": None
        if own
        else _longest_delay(
            loop, period, longest, lambda fleet: loop.margin(gain * mu, fleet, refine=False)
        ),
    }
    rows = []
    for number in sorted({unit.group for unit in loop.units}):
        members = [unit for unit in loop.units if unit.group == number]
        step = max(_step(unit, steps) for unit in members)
        rows.append(
            {
                "name": setup.group_label(number),
                "rule": "+".join(sorted({unit.rule for unit in members})),
                "step": step,
                "guaranteed_step": step / guarantee.load if guarantee.load else None,
                "margin_step": step / margin.load if margin.load else None,
                **shared,
            }
        )
    return rows


def _step(unit: Unit, steps: Steps) -> float:
    """For a curve, its steepest slope stands for μ."""
    if not unit.declaration.takes_step:
        return max(steepest_slopes(unit)) * steps.norm(unit)
    return unit.mu * steps.norm(unit) if unit.mu else unit.step or steps.default


def ac_gain(setup: Setup, loop: Loop, mu: Floats, q_kvar: Floats) -> float:
    """How much more the AC voltages respond than the linear ones, in the loop's strongest mode."""
    acting = np.zeros(len(mu))
    acting[loop.acting] = 1.0
    direction = acting.copy()
    for _ in range(20):
        direction = mu * loop.sensitivity.apply(direction) * acting
        direction /= abs(direction).max() or 1
    linear = loop.sensitivity.apply(direction) * acting
    if not linear.any():
        return 1.0
    nudge = 1e-4 / abs(linear).max()
    model = setup.grid_model(loop.stage.feeder, tolerance_pu=1e-12)
    p_kw = injected_kw(loop.stage, model.live_ports)
    try:
        up, down = (model.solve(p_kw, q_kvar + d * direction).port_pu ** 2 for d in (nudge, -nudge))
    except PowerFlowError:
        return 1.0
    return float(np.linalg.norm((up - down) * acting) / (2 * nudge * np.linalg.norm(linear)))


def _longest_delay(
    loop: Loop, period: int, longest: int, test: Callable[[list[Hardware]], Condition]
) -> float | str | None:
    """The largest `delay`, in whole grid periods and the same for all, that passes the test.

    Framed clocks are set for each delay, in frames of the length that they have now.
    """
    frame = next((h.clock.period for h in loop.fleet if is_framed(h)), None)

    def passes(periods: int) -> bool:
        delay = periods * period
        fleet = [replace(h, sensing=replace(h.sensing, delay=delay)) for h in loop.fleet]
        return test(plan_frames(fleet, loop.solves, frame)[0]).holds

    if not passes(0):
        return None
    low, high = 0, 1
    while passes(high):
        if high == longest:
            return "any" if loop.feedbacks <= STATIC else to_seconds(high * period)
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if passes(middle) else (low, middle)
    return to_seconds(low * period)

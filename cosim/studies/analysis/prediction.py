"""What to expect of one stage: its standing, and how far step and delay are from the edge."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

from agents.inverter import Hardware
from agents.rules import Feedback
from agents.rules.declaration import STATIC
from agents.ticks import to_seconds, to_ticks
from cosim.engine.growth.measuring import Growth, worst_growth
from cosim.engine.standing import Outlook, outlook
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.frames import is_framed, plan_frames
from cosim.scenario.setup.resolved import Setup
from cosim.stability.conditions import Condition, Loop
from cosim.stability.steps import Steps, steepest_slopes
from cosim.studies.analysis.boundary import find_edge

_LONGEST_SEARCHED = 2**24  # grid periods
_LONGEST_WITH_MOMENTUM = 128


def predict(setup: Setup, steps: Steps, loop: Loop) -> list[dict[str, Any]]:
    """A row for each group that acts. The grid couples them, so they stand or fall together."""
    found, mu = outlook(setup, steps, loop), loop.mu
    guarantee, margin, growth = found.guarantee, found.margin, found.growth
    load, is_measured = margin.load, _measures_margin(loop, found)
    if is_measured:
        edge = find_edge(partial(_with_steps_times, setup, steps, loop.tick), 1.0)
        load = 1 / edge.value if edge.value and edge.stable_side == "below" else load
        is_measured = load != margin.load
    period = to_ticks(setup.scenario.grid.period)
    longest = _LONGEST_WITH_MOMENTUM if Feedback.MOMENTUM in loop.feedbacks else _LONGEST_SEARCHED
    shared = {
        "standing": found.standing,
        "condition": found.condition,
        "guarantee": guarantee.text,
        "margin_is_exact": margin.exact,
        "margin_is_measured": is_measured,
        "growth_per_s": growth and growth.rate_per_s,
        "period_s": growth and growth.period_s,
        "taking_part": list(growth.inverters) if growth else [],
        "guaranteed_delay_s": _longest_delay(
            loop, period, longest, lambda f: loop.guarantee(mu, f)
        ),
        "max_delay_s": None
        if margin.load is None or found.is_overruled
        else _longest_delay(
            loop, period, longest, lambda fleet: loop.margin(found.gain * mu, fleet, refine=False)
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
                "margin_step": step / load if load else None,
                **shared,
            }
        )
    return rows


def _measures_margin(loop: Loop, found: Outlook) -> bool:
    """Where the formula is only a fit or has proved wrong, and no limit is active."""
    is_poor = found.is_overruled or Feedback.RESTARTING in loop.feedbacks
    is_free = bool(found.growth and found.growth.is_sound and not found.growth.silent)
    return is_poor and is_free and all(u.declaration.takes_step for u in loop.units)


def _with_steps_times(setup: Setup, steps: Steps, start: int, factor: float) -> Growth:
    scaled = copy(steps)
    scaled.factor = factor
    return worst_growth(setup, scaled, [start])


def _step(unit: Unit, steps: Steps) -> float:
    """For a curve, its steepest slope stands for μ."""
    if not unit.declaration.takes_step:
        return max(steepest_slopes(unit)) * steps.norm(unit)
    return unit.mu * steps.norm(unit) if unit.mu else unit.step or steps.default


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

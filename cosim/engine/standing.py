"""What to expect of one stage: by a proof, by an exact margin, or else by measuring."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agents.rules.declaration import TALKING
from agents.ticks import to_seconds, to_ticks
from cosim.engine.base import Engine
from cosim.engine.growth.measuring import Growth, swings_from_cold, worst_growth
from cosim.engine.optimum.equilibrium import QUICK_UP_TO, find_equilibrium
from cosim.engine.optimum.operating_point import injected_kw
from cosim.scenario.setup.resolved import Setup
from cosim.stability.conditions import Condition, Loop, loops
from cosim.stability.steps import Steps
from feeders.errors import PowerFlowError
from feeders.model import Floats

GUARANTEED, STABLE, OSCILLATES = "guaranteed", "expected stable", "expected to oscillate"
UNKNOWN = "cannot tell"
STANDINGS = (GUARANTEED, STABLE, UNKNOWN, OSCILLATES)
_AC_DOUBT = 1.1
"""An exact margin with the AC model's gain is trusted beyond this factor, either way."""
_SUSPECT = 0.75  # of the margin
_WINDOWS_TO_SHOW = 4


class Outlook(NamedTuple):
    standing: str
    condition: str
    guarantee: Condition
    margin: Condition
    """By formula. Its load is None where there is none."""
    gain: float
    growth: Growth | None = None
    is_overruled: bool = False
    """Whether the measurement contradicts that formula, with every inverter at work."""


def outlook(setup: Setup, steps: Steps, loop: Loop, may_measure: bool = True) -> Outlook:
    if _has_formula(loop):
        found, is_in_doubt = _by_formula(setup, loop)
        if not (is_in_doubt and may_measure):
            return found
    else:
        found = Outlook(UNKNOWN, "", loop.guarantee(loop.mu, loop.fleet), Condition(None, ""), 1.0)
        if not may_measure:
            return found
    growth = worst_growth(setup, steps, [loop.tick])
    found = found._replace(growth=growth)
    has_formula = found.margin.load is not None
    hides_a_mode = growth.silent and not growth.grows and not setup.profiles.is_constant
    if growth.grows is None or (hides_a_mode and found.standing == OSCILLATES):
        return found if has_formula else found._replace(condition=growth.reason)
    how = " with the batteries' charge held" * bool(setup.batteries)
    condition = f"as measured{how}, {growth.reason}"
    if growth.silent and not growth.grows:
        if not found.margin.holds and swings_from_cold(setup, steps, loop.tick):
            condition = "its rest is stable, but a large disturbance starts a cycle, as from cold"
            return found._replace(standing=OSCILLATES, condition=condition)
        condition += (
            f", with {growth.silent} resting at a limit or in their dead band; a large "
            "disturbance may wake them, and start a cycle"
        )
    return found._replace(
        standing=OSCILLATES if growth.grows else STABLE,
        condition=condition,
        is_overruled=has_formula and not growth.silent and found.margin.holds == growth.grows,
    )


def _has_formula(loop: Loop) -> bool:
    """Not where volt-watt depends on a battery's charge, or a curve reads another bus."""
    return loop.is_known and not any(
        (u.battery and u.settings.volt_watt)
        or (u.reads_as_modelled and u.entry.pv and u.entry.pv.monitored)
        for u in loop.units
    )


def _by_formula(setup: Setup, loop: Loop) -> tuple[Outlook, bool]:
    """Also whether a measurement could know better."""
    mu, is_ac = loop.mu, setup.scenario.grid.model == "ac"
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
    is_in_doubt = not margin.exact
    if is_ac:
        is_in_doubt = is_in_doubt or 1 / _AC_DOUBT < (margin.load or 0) < _AC_DOUBT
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
    is_safe = standing == GUARANTEED or (guarantee.holds and (margin.load or 0) < _SUSPECT)
    return Outlook(standing, condition, guarantee, margin, gain), is_in_doubt and not is_safe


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


def unseen_oscillation(engine: Engine) -> Iterator[str]:
    """For a run that has ended: a warning, if it is expected to oscillate but has not shown it."""
    setup, journal = engine.setup, engine.recorder.journal
    window = journal.judge.window(setup) * to_ticks(setup.scenario.grid.period)
    has_had_time = not setup.has_constant_powers and engine.end > _WINDOWS_TO_SHOW * window
    if has_had_time or journal.applied or setup.scenario.grid.update == "rest":
        return
    judgement, seen = engine.recorder.verdict(engine.is_pending)
    has_settled = judgement.verdict == "settled"
    if seen or (has_settled and len(setup.stages) == 1):
        return
    may_repeat = all(rule.copyable for rule in setup.rules)
    for loop in loops(setup, engine.steps):
        if has_settled and loop.tick == max(setup.stages):
            return
        if loop.is_known and (loop.margin(loop.mu, loop.fleet).load or 0) < _SUSPECT:
            continue
        if (found := outlook(setup, engine.steps, loop, may_repeat)).standing == OSCILLATES:
            since = f"from {to_seconds(loop.tick):g} s, " if loop.tick else ""
            yield (
                f"{since}the inverters are expected to oscillate, though this run does not show "
                f"it: {found.condition}; let that part run for longer, or see `cosim analyze`"
            )
            return

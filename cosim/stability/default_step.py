"""The default step, and the warnings that a run gives about its steps."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agents.inverter import Hardware
from agents.parts.sensor import Sensing
from agents.rules import Feedback
from agents.rules.declaration import TALKING, WITHOUT_STEP
from agents.ticks import to_seconds
from cosim.scenario.inverter_keys import HARDWARE_KEYS, Group
from cosim.scenario.setup.resolved import Setup
from cosim.stability import periods
from cosim.stability.conditions import Loop, loops
from cosim.stability.steps import Steps
from feeders.errors import some
from feeders.model import Floats

_SHARE = 0.5
"""Of the guaranteed range. For prompt, simultaneous pgd this is the paper's optimal step."""
_LEAST_ROOM = 0.1
_KEYS_OF_MOTION = (
    *("clock", "times", "reset_every", "clock_error"),
    *(key for key, fits in HARDWARE_KEYS.items() if not fits.acts_at_rest),
    *("reaction_time", "response_time", "watt_response_time"),
)


def choose_steps(setup: Setup) -> Steps:
    """The scenario's steps, with a default that suits its clocks, its delays and every stage."""
    steps = Steps(setup, setup.stages[0].feeder.switching)
    largest = math.inf
    for loop in (
        loops(setup)
        if any(u.takes_default_step for s in setup.stages.values() for u in s.units)
        else ()
    ):
        units = loop.stage.units
        mu = np.array(steps.mu(units))
        chosen = np.array([unit.takes_default_step for unit in units])
        if (mu * chosen)[loop.acting].any():
            # Loads add at worst, so groups with a step of their own use up part of the range.
            taken = _strict_load(loop, mu * ~chosen) if (mu * ~chosen)[loop.acting].any() else 0.0
            room = 1 - taken if taken < 1 else _LEAST_ROOM
            largest = min(largest, _SHARE * room / _strict_load(loop, mu * chosen))
    steps.default = float(f"{largest:.3g}") if math.isfinite(largest) else _SHARE
    return steps


def _strict_load(loop: Loop, mu: Floats) -> float:
    fleet = [_as_pure_delay(hardware) for hardware in loop.fleet]
    load = loop.proof(mu, fleet).load or loop.caution(mu, fleet)
    if any(unit.key("reset_every") for unit in loop.units_with(Feedback.MOMENTUM)):
        margin = loop.margin(mu, fleet).load or 0.0
        return max(load, margin) if math.isfinite(margin) else load
    return load


def _as_pure_delay(hardware: Hardware) -> Hardware:
    """Exact readings, with a filter or a ramp counted as the delay that it roughly adds."""
    sensing, actuation = hardware.sensing, hardware.actuation
    ramp = hardware.clock.period if actuation.kvar_per_tick else 0
    delay = sensing.delay + sensing.filter_time + ramp
    return Hardware(
        hardware.clock,
        Sensing(delay, sensing.delay_spread, sensing.loss_probability),
        replace(actuation, kvar_per_tick=None),
    )


def step_warnings(setup: Setup, steps: Steps) -> list[str]:
    found = []
    held = abs(setup.incidence) @ setup.circuit.network(setup.initial.feeder.switching).held != 0
    if names := [unit.name for unit, on in zip(setup.units, held, strict=True) if on and unit.acts]:
        found.append(f"the source fixes the voltage at {some(names)}; inverters cannot move it")
    if setup.scenario.grid.update == "rest":
        return [*found, *_unseen_at_rest(setup, steps)]
    for loop in loops(setup):
        mu = np.array(steps.mu(loop.stage.units))
        # The standard's rules have no step to guarantee; only a risk of oscillation is news.
        is_standard = loop.feedbacks <= WITHOUT_STEP
        talks = loop.is_known and bool(loop.feedbacks & TALKING)
        guarantee = (loop.margin if is_standard or talks else loop.guarantee)(mu, loop.fleet)
        if guarantee.holds:
            continue
        since = f"from {to_seconds(loop.tick):g} s, " if loop.tick else ""
        if is_standard and periods.can_be_finer(setup):
            period_s = setup.scenario.grid.period
            fine_s = periods.stable_period_s(setup, steps, [loop.tick])
            # A period beyond the response time hides whatever the curves would do.
            if fine_s or period_s > (periods.quickest_response_s(setup) or 0):
                fact = f"grid.period = {period_s:g} s is too coarse for the inverters' response"
                remedies = periods.remedies(setup, fine_s)
                return [*found, f"{since}{fact}, and can make them oscillate; {remedies}"]
        if is_standard:
            fact = "the curves are steep and fast enough to oscillate on their slopes"
        elif talks:
            fact = f"the step is {guarantee.load:.3g} times the least margin for these links"
        elif guarantee.load is None:
            fact = f"the step is outside any guarantee of convergence: {guarantee.text}"
        else:
            fact = f"the step is {guarantee.load:.3g} times the guarantee, {guarantee.text}"
        advice = "`cosim analyze` says what to expect" if loop.is_known else "only a run can tell"
        return [*found, f"{since}{fact}; {advice}"]
    return found


def _unseen_at_rest(setup: Setup, steps: Steps) -> Iterator[str]:
    """What `grid.update = "rest"` leaves out."""
    scenario = setup.scenario
    usual = {key: Group.model_fields[key].default for key in _KEYS_OF_MOTION}
    for number, group in enumerate(scenario.inverters):
        given = {key: getattr(group, key) for key in usual if getattr(group, key) != usual[key]}
        if given.get("period") == scenario.grid.period:
            del given["period"]
        if given:
            yield (
                f'{setup.group_label(number)}: grid.update = "rest" leaves out how inverters get '
                f"to their rest, so these have no effect: {', '.join(given)}"
            )
    for loop in loops(setup):
        if loop.is_known and not periods.stable_period_s(setup, steps, [loop.tick]):
            since = f"from {to_seconds(loop.tick):g} s, " if loop.tick else ""
            yield (
                f"{since}at their real speed the inverters may oscillate and never reach the rest "
                'that this run shows; check with grid.update = "periodic" and '
                f"grid.period = {periods.fine_period_s(setup):g}"
            )
            return

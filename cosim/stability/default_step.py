"""The default step, and the warnings that a run gives about its steps."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agents.inverter import Hardware
from agents.parts.sensor import Sensing
from agents.rules import Feedback
from agents.rules.declaration import TALKING, WITHOUT_STEP
from agents.ticks import to_seconds, to_ticks
from cosim.scenario.inverter_keys import HARDWARE_KEYS, Group
from cosim.scenario.schema import GridSettings
from cosim.scenario.setup.resolved import Setup
from cosim.stability import periods
from cosim.stability.conditions import Loop, loops
from cosim.stability.momentum import Modes, fastest
from cosim.stability.steps import Steps
from feeders.errors import some
from feeders.model import Floats

_SHARE = 0.5
"""Of the guaranteed range. For prompt, simultaneous pgd this is the paper's optimal step."""
_LEAST_ROOM = 0.1
_DAMPED_SHARES = {"linear": 0.85, "ac": 0.7}
"""Of the margin, which is the linear model's. On AC the gain is often a tenth larger."""
_KEYS_OF_MOTION = (
    *("clock", "times", "reset_every", "momentum", "clock_error"),
    *(key for key, fits in HARDWARE_KEYS.items() if not fits.acts_at_rest),
    *("reaction_time", "response_time", "watt_response_time"),
)


def choose_steps(setup: Setup) -> Steps:
    """The scenario's steps, with a default that suits its clocks, its delays and every stage."""
    steps = Steps(setup, setup.stages[0].feeder.switching)
    if not any(u.takes_default_step or u.takes_default_momentum for u in setup.all_units):
        steps.default = _SHARE
        return steps
    largest, stages = math.inf, list(loops(setup, steps))
    for loop in stages:
        mu = loop.mu
        chosen = np.array([unit.takes_default_step for unit in loop.stage.units])
        if (mu * chosen)[loop.acting].any():
            # Loads add at worst, so groups with a step of their own use up part of the range.
            taken = _strict_load(loop, mu * ~chosen) if (mu * ~chosen)[loop.acting].any() else 0.0
            room = 1 - taken if taken < 1 else _LEAST_ROOM
            largest = min(largest, _SHARE * room / _strict_load(loop, mu * chosen))
    steps.default = float(f"{largest:.3g}") if math.isfinite(largest) else _SHARE
    if any(Feedback.DAMPED in loop.feedbacks for loop in stages):
        _accelerate(steps, stages, setup.scenario.grid)
    return steps


def _accelerate(steps: Steps, stages: list[Loop], grid: GridSettings) -> None:
    """The step is chosen with the momentum only where the margin is exact for both."""
    share, period = _DAMPED_SHARES[grid.model], to_ticks(grid.period)
    units = [unit for loop in stages for unit in loop.units]
    given = {None if u.takes_default_momentum else u.key("momentum") for u in units}
    chooses_step = len(given) == 1 and all(unit.takes_default_step for unit in units)
    modes = []
    for loop in stages:
        fleet = [_as_pure_delay(each, period) for each in loop.fleet]
        timing = loop.timing(fleet)
        is_exact = loop.feedbacks == {Feedback.DAMPED} and loop.margin(loop.mu, fleet).exact
        chooses_step &= is_exact
        if Feedback.DAMPED in loop.feedbacks:
            matrix, size = loop.matrix(loop.mu[loop.acting] * np.maximum(timing.rates, 1))
            turns = timing.lag * min(timing.rates.mean(), 1)
            lag = math.ceil(turns + 0.5 * (not (is_exact or timing.in_frames)))
            values = size * matrix.all_eigenvalues
            modes += [Modes(values, lag, timing.round_ticks, share)] * bool(len(values))
    if modes and (chooses_step or None in given):
        step, steps.momentum = fastest(modes, chooses_step, given.pop() if chooses_step else None)
        steps.default = float(f"{steps.default * (step or 1):.3g}")


def _strict_load(loop: Loop, mu: Floats) -> float:
    fleet = [_as_pure_delay(hardware) for hardware in loop.fleet]
    load = loop.proof(mu, fleet).load or loop.caution(mu, fleet)
    if any(loop.momenta) or any(u.key("reset_every") for u in loop.units_with(Feedback.MOMENTUM)):
        margin = loop.margin(mu, fleet).load or 0.0
        return max(load, margin) if math.isfinite(margin) else load
    return load


def _as_pure_delay(hardware: Hardware, grain: int = 1) -> Hardware:
    """Exact readings, with a filter or a ramp counted as the delay that it roughly adds.

    With a `grain`, a filter adds whole turns, and cannot hide in a part that a delay leaves.
    """
    sensing, actuation = hardware.sensing, hardware.actuation
    ramp = hardware.clock.period if actuation.kvar_per_tick else 0
    grain = max(grain, hardware.clock.period) if grain > 1 else 1
    delay = sensing.delay - sensing.filter_time // -grain * grain + ramp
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
    for loop in loops(setup, steps):
        # The standard's rules have no step to guarantee; only a risk of oscillation is news.
        is_standard = loop.feedbacks <= WITHOUT_STEP
        talks = loop.is_known and bool(loop.feedbacks & TALKING)
        is_damped = loop.is_known and Feedback.DAMPED in loop.feedbacks
        has_no_proof = is_standard or talks or is_damped
        guarantee = (loop.margin if has_no_proof else loop.guarantee)(loop.mu, loop.fleet)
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
        elif is_damped:
            fact = f"the step is {guarantee.load:.3g} times the margin for this momentum"
        elif guarantee.load is None:
            fact = f"the step is outside any guarantee of convergence: {guarantee.text}"
        else:
            fact = f"the step is {guarantee.load:.3g} times the guarantee, {guarantee.text}"
        return [*found, f"{since}{fact}; `cosim analyze` says what to expect"]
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
    for loop in loops(setup, steps):
        if loop.is_known and not periods.stable_period_s(setup, steps, [loop.tick]):
            since = f"from {to_seconds(loop.tick):g} s, " if loop.tick else ""
            yield (
                f"{since}at their real speed the inverters may oscillate and never reach the rest "
                'that this run shows; check with grid.update = "periodic" and '
                f"grid.period = {periods.fine_period_s(setup):g}"
            )
            return

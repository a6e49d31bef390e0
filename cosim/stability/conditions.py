"""The stability conditions for one stage of a run; docs/explanation/method.md derives them.

Each is stated as a *load*: the factor by which all steps together are beyond it. Below 1, it holds.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agents.inverter import Hardware
from agents.rules import BUILT_IN, Feedback
from agents.rules.declaration import ACCELERATED, STATIC, TALKING
from agents.rules.ieee1547 import approach
from agents.ticks import to_seconds, to_ticks
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.frames import (
    Solves,
    begin_in_one_frame,
    can_miss_a_frame,
    is_framed,
    keeps_frames,
)
from cosim.scenario.setup.resolved import Setup
from cosim.stability.coordination import Teams
from cosim.stability.margins import first_order_load, momentum_load, restart_penalty
from cosim.stability.matrix import Matrix
from cosim.stability.momentum import Modes
from cosim.stability.steps import Steps, steepest_slopes
from cosim.stability.timing import Timing, bunches, chances, describe_timing, in_frames
from feeders.model import Flags, Floats

_ROUNDING = 1e-9


class Condition(NamedTuple):
    load: float | None
    """None where no condition applies; `text` then says why."""
    text: str
    exact: bool = False
    inclusive: bool = False

    @property
    def holds(self) -> bool:
        return self.load is not None and self.load < 1 + _ROUNDING * (1 if self.inclusive else -1)


class Loop:
    """The inverters that act in one stage, and the grid that couples them."""

    def __init__(
        self, setup: Setup, steps: Steps, stage: Stage, tick: int, in_step: bool = True
    ) -> None:
        self.stage, self.tick, self._steps = stage, tick, steps
        self.sensitivity = setup.sensitivity(stage.feeder.switching)
        self.acting = np.flatnonzero(stage.acts & self.sensitivity.responsive)
        self.units = [stage.units[i] for i in self.acting]
        self.feedbacks = {unit.declaration.feedback for unit in self.units}
        self._teams = Teams(setup, stage) if self.feedbacks & TALKING else None
        self.fleet = self.fleet_within(math.inf)
        self.is_known = Feedback.UNKNOWN not in self.feedbacks and not setup.has_policy
        self._in_step = in_step
        self._period = to_ticks(setup.scenario.grid.period)
        self._on_change = setup.scenario.grid.update == "on_change"
        self.solves = Solves.of(setup.scenario.grid)
        # Without a framed clock the default step stays as it is, and frames do not time messages.
        self._seeks_frames = self._teams is None and any(map(is_framed, self.fleet))
        self._setup = setup
        self._is_static = self._has(*STATIC)
        seconds = [(to_seconds(u.hardware.clock.period), u.settings.lags_s[0]) for u in self.units]
        # A lagging curve can be steeper than a prompt one before it overshoots by itself.
        closed = np.array([1 - approach(1.0, 0.0, step, time) for step, time in seconds])
        self._own_shares = np.where(self._is_static, closed / (2 - closed), 1.0)
        self._matrices: dict[bytes, Matrix] = {}

    @property
    def mu(self) -> Floats:
        """Of every inverter, acting or not."""
        return np.array(self._steps.mu(self.stage.units))

    @property
    def momenta(self) -> set[float]:
        return {self._steps.completed(u).key("momentum") for u in self.units_with(Feedback.DAMPED)}

    def fleet_within(self, hops: float) -> list[Hardware]:
        """Their hardware, with the lag of their links if a call for help goes this far at most."""
        if self._teams is None:
            return [unit.hardware for unit in self.units]
        everyone = self._teams.hardware(hops)
        return [everyone[i] for i in self.acting]

    def units_with(self, feedback: Feedback) -> list[Unit]:
        return [unit for unit in self.units if unit.declaration.feedback is feedback]

    def timing(self, fleet: Sequence[Hardware]) -> Timing:
        if self._seeks_frames and keeps_frames(fleet, self.solves):
            return in_frames(fleet)
        return describe_timing(fleet, self._period, self._on_change)

    def matrix(self, weights: Floats) -> tuple[Matrix, float]:
        """The loop matrix for these weights of the acting inverters, as a shape and a size."""
        size = float(weights.max(initial=0)) or 1.0
        key = (weights / size).astype(np.float32).tobytes()
        if key not in self._matrices:
            everyone = np.zeros(self.sensitivity.size)
            everyone[self.acting] = weights / size
            self._matrices[key] = Matrix(self.sensitivity, everyone, loop=True)
        return self._matrices[key], size

    def guarantee(self, mu: Floats, fleet: Sequence[Hardware]) -> Condition:
        """The sufficient condition, proved with limits and costs, on the linear model."""
        if flaw := next(self._flaws(fleet), None):
            return Condition(None, f"no proof covers {flaw}")
        proof, timing = self.proof(mu, fleet), self.timing(fleet)
        if proof.load is not None and timing.in_frames:
            return proof._replace(text=f"{proof.text}, in {_frames(timing)}")
        return proof

    def proof(self, mu: Floats, fleet: Sequence[Hardware]) -> Condition:
        """The guarantee that would hold if the inverters and their readings were the paper's."""
        if not all(unit.declaration.is_proximal for unit in self.units):
            return Condition(None, "no proof covers these rules")
        timing, mu = self.timing(fleet), mu[self.acting]
        matrix, size = self.matrix(mu)
        fresh = timing.together and timing.overlaps.max() == 1
        if self.feedbacks == {Feedback.SLOPE}:
            if timing.together:
                return Condition(size * matrix.norm, "‖diag(μ)·X‖ < 1")
            return _scaled(matrix.absolute_radius, size, "ρ(diag(μ)·|X|) < 1")
        if Feedback.DAMPED in self.feedbacks:
            return Condition(None, "a constant momentum has a margin, but no proof")
        if Feedback.RESTARTING in self.feedbacks:
            return Condition(None, "local restarts are only observed to converge, not proved")
        if Feedback.MOMENTUM in self.feedbacks and timing.lag:
            if self._seeks_frames:
                return Condition(None, "apgd is proved under delay only if all keep to the frames")
            return Condition(None, "no step makes apgd safe under delay; apgd_guarded is sturdier")
        if not timing.bounded:
            return Condition(None, "chance can put any number of actions on one reading")
        if not self.sensitivity.symmetric:
            if not (fresh and self.feedbacks <= {Feedback.INTEGRATOR}):
                return Condition(
                    None, "with coupled phases, only prompt, simultaneous pgd is proved"
                )
            if not matrix.norm:
                return Condition(0.0, "reactive power moves no voltage here")
            if not matrix.can_be_dense:
                return _scaled(None, size, "")
            if not matrix.contraction_bound:
                return Condition(None, "X + Xᵀ is not positive definite")
            return Condition(size / matrix.contraction_bound, "μ < λ_min(X⁻¹ + X⁻ᵀ)")
        if (matrix.eigenvalues.real < 0).any():
            return Condition(None, "X is not positive semidefinite")
        if self.feedbacks & ACCELERATED:
            alike = len({(unit.rule, unit.key("reset_every")) for unit in self.units}) == 1
            if fresh and alike and self._in_step and self.feedbacks == {Feedback.MOMENTUM}:
                return Condition(size * matrix.norm, "μ·λ_max ≤ 1", inclusive=True)
            if timing.in_frames:
                return Condition(
                    None, "apgd is proved only when all use it, and none misses a frame"
                )
            return Condition(None, "apgd is proved only when all use it, in step and without delay")
        matrix, size = self.matrix(mu * timing.overlaps * (1 + self._is_static))
        worst = timing.overlaps.max()
        text = "μ·λ_max < 2" + (f"/{worst:g} for these clocks and delays" if worst > 1 else "")
        return _scaled(matrix.absolute_radius if timing.ragged else matrix.norm, size / 2, text)

    def caution(self, mu: Floats, fleet: Sequence[Hardware]) -> float:
        """A load as strict as the guarantees, extended by analogy to where none applies."""
        timing = self.timing(fleet)
        overlaps, penalty = (
            timing.overlaps,
            max(2.0, restart_penalty(timing.lag * timing.rates.mean())),
        )
        factors = np.where(self._has(*ACCELERATED), penalty, 1.0)
        factors *= 1 + self._is_static
        if self.feedbacks == {Feedback.SLOPE}:
            overlaps = np.ones_like(overlaps)
        matrix, size = self.matrix(mu[self.acting] * overlaps * factors)
        values = matrix.eigenvalues
        cosines = np.maximum(values.real / abs(values), 0.1)
        return size / 2 * max(matrix.norm, (abs(values) / cosines).max(initial=0))

    def margin(
        self, mu: Floats, fleet: Sequence[Hardware], free: Floats | None = None, refine: bool = True
    ) -> Condition:
        """Where small disturbances stop dying away.

        `free` gives, for Q and for P, the share of each inverter's slope that is at work.
        Without `refine`, the load may only be on the right side of 1.
        """
        timing = self.timing(fleet)
        gains = np.ones((2, len(mu))) if free is None else free
        watt_slopes = np.array([steepest_slopes(unit)[1] for unit in self.stage.units]) * gains[1]
        mu = (mu * gains[0])[self.acting]
        poles = [_filter_pole(hardware, timing) for hardware in fleet]
        filter_pole = float(np.mean(poles))
        exact = timing.together and self._is_one_recursion(fleet, timing, poles)
        how = f"a lag of {timing.lag:.3g} rounds" if timing.lag else "no lag"
        how = _frames(timing) if timing.in_frames else how

        shares = _shares([unit.settings.lags_s[0] for unit in self.units], timing)
        if self._is_static.all():
            matrix, size = self.matrix(mu * shares)
            moving = shares[mu > 0] if mu.any() else shares
            load = self._droop_load(matrix, size, moving, timing, filter_pole)
            exact = exact and len(set(moving)) == 1 and not watt_slopes.any()
        else:
            # Each other rule is weighted as the pgd that would reach the margin along with it.
            weights, one = mu * timing.rates, np.ones(1, dtype=complex)
            if self._is_static.any():
                share = float(shares[self._is_static].mean()) / min(float(timing.rates.mean()), 1)
                own, pgd = (
                    first_order_load(one, timing.lag, pole, 0.0)
                    for pole in (1 - min(share, 1), 1.0)
                )
                weights[self._is_static] = (mu * share * own / pgd)[self._is_static]
            weights[self._has(Feedback.RESTARTING)] *= restart_penalty(
                timing.lag * timing.rates.mean()
            )
            momentum, lag = max(self.momenta, default=0.0), timing.lag
            if momentum:  # which counts an inverter's own turns, however seldom they come
                weights /= np.minimum(timing.rates, 1)
                lag *= min(timing.rates.mean(), 1)
            matrix, size = self.matrix(weights)
            values = matrix.all_eigenvalues if momentum else matrix.eigenvalues
            exact = exact and (matrix.can_be_dense or matrix.symmetric or not momentum)
            if self.feedbacks == {Feedback.PRIMAL_DUAL}:  # its steps are scaled to make it so
                values = np.full(1, matrix.norm, dtype=complex)
            load = first_order_load(size * values, lag, 1.0, filter_pole, momentum)
            if exact and momentum and load > 1:
                exact = not Modes(size * values, round(lag), 1, 1).is_stable_again(momentum)
        load += self._watt_load(watt_slopes, timing, filter_pole)
        mu = mu * self._own_shares
        if not (timing.together or timing.in_frames):
            load = max(load, self._bunch_load(mu, fleet))
        if not timing.together and matrix.can_be_dense:
            # However seldom it acts, an inverter must not overshoot on its own.
            own = mu * self.sensitivity.self_sensitivity[self.acting] * (1 + self._is_static)
            load = max(load, float(own.max()) / 2)

        if Feedback.MOMENTUM in self.feedbacks:
            own_load = self._apgd_load(mu, fleet, refine)
            load = own_load if exact else max(load, own_load)
            if math.isinf(own_load):
                prompt = timing.together and timing.overlaps.max() == 1 and not filter_pole
                cause = "the coupling between phases" if prompt else "the lag of its readings"
                return Condition(load, f"as apgd's momentum grows, {cause} undamps it", exact)
        return Condition(load, f"the {'exact' if exact else 'estimated'} margin for {how}", exact)

    def _bunch_load(self, mu: Floats, fleet: Sequence[Hardware]) -> float:
        weights = mu * chances(fleet) * (1 + self._is_static)
        weights[self._has(*ACCELERATED)] *= restart_penalty(0)
        loads = [0.0]
        for members, lag in bunches(fleet, self._period, self._on_change):
            matrix, size = self.matrix(weights * members)
            loads.append(first_order_load(size * matrix.eigenvalues, lag, 1.0, 0.0))
        return max(loads)

    def _flaws(self, fleet: Sequence[Hardware]) -> Iterator[str]:
        if self._setup.devices:
            yield "regulators and capacitors that operate"
        for unit, hardware in zip(self.units, fleet, strict=True):
            sensing = hardware.sensing
            if unit.declaration.talks:
                yield "rules that talk"
            elif not unit.declaration.is_known or unit.declaration.is_external:
                yield f"the rule {unit.rule}" if unit.rule in BUILT_IN else "a rule of your own"
            elif not unit.is_plain:
                yield "IEEE 1547's modes, limits and trips"
            if sensing.noise_pu or sensing.bias_pu or sensing.resolution_pu or sensing.filter_time:
                yield "noisy, biased, quantised or filtered readings"
            if hardware.actuation.kvar_per_tick:
                yield "a ramp limit"

    def _droop_load(
        self, matrix: Matrix, size: float, shares: Floats, timing: Timing, filter_pole: float
    ) -> float:
        """Each round closes these shares of the gap between the output and the curve."""
        return first_order_load(
            size * matrix.eigenvalues, timing.lag, 1 - float(shares.mean()), filter_pole
        )

    def _watt_load(self, slopes: Floats, timing: Timing, filter_pole: float) -> float:
        """Volt-watt curves close a second loop, through R."""
        used = slopes[self.acting] > 0
        if not used.any():
            return 0.0
        shares = _shares([unit.settings.lags_s[1] for unit in self.units], timing)
        weights = np.zeros(len(slopes))
        weights[self.acting] = slopes[self.acting] * shares
        matrix = Matrix(
            self._setup.sensitivity(self.stage.feeder.switching, active=True), weights, loop=True
        )
        return self._droop_load(matrix, 1.0, shares[used], timing, filter_pole)

    def _has(self, *feedbacks: Feedback) -> Flags:
        return np.array([unit.declaration.feedback in feedbacks for unit in self.units], dtype=bool)

    def _is_one_recursion(
        self, fleet: Sequence[Hardware], timing: Timing, filter_poles: list[float]
    ) -> bool:
        """Whether inverters that act together also share one linear update."""
        once = bool(timing.rates.max() == 1)
        if any(h.actuation.kvar_per_tick or h.sensing.resolution_pu for h in fleet):
            return False
        if len(set(filter_poles)) > 1 or (filter_poles[0] and not once):
            return False
        if self.feedbacks == {Feedback.MOMENTUM}:
            return once and self._in_step and len({u.key("reset_every") for u in self.units}) == 1
        if self.feedbacks == {Feedback.DAMPED}:
            return once and len(self.momenta) == 1
        if len(self.feedbacks) == 1 and self.feedbacks <= TALKING:
            return once and not any(unit.moves_power for unit in self.units)
        if any(unit.settings.v_ref_time for unit in self.units):
            return False
        return self.feedbacks <= {Feedback.INTEGRATOR} or bool(self._is_static.all())

    def _apgd_load(self, mu: Floats, fleet: Sequence[Hardware], refine: bool) -> float:
        """Of the apgd inverters taken alone."""
        chosen = self._has(Feedback.MOMENTUM)
        members = [hardware for hardware, on in zip(fleet, chosen, strict=True) if on]
        timing = self.timing(members)
        weights = np.zeros(len(mu))
        weights[chosen] = mu[chosen] * timing.rates
        matrix, size = self.matrix(weights)
        resets = [unit.key("reset_every") for unit in self.units_with(Feedback.MOMENTUM)]
        # Holding one reading for many actions is a lag too, and so is acting one after another.
        lag = math.ceil(timing.lag * min(timing.rates.mean(), 1) - 0.25)
        is_mixed = not (timing.together or timing.in_frames) and matrix.size > 1
        in_turn = is_mixed and (self._on_change or any(map(is_framed, members)))
        return momentum_load(
            size * matrix.eigenvalues,
            max(lag, int(timing.rates.max() > 3 or in_turn)),
            max(resets) if all(resets) else 0,
            max(_filter_pole(hardware, timing) for hardware in members),
            refine,
        )


def _shares(response_times: Sequence[float], timing: Timing) -> Floats:
    """Of the way to a curve's value that each inverter goes in one round."""
    round_s = to_seconds(round(timing.round_ticks))
    closed = np.array([1 - approach(1.0, 0.0, round_s, time) for time in response_times])
    return np.minimum(closed, timing.rates)


def _frames(timing: Timing) -> str:
    return f"frames of {to_seconds(round(timing.round_ticks)):.10g} s"


def _scaled(value: float | None, size: float, text: str) -> Condition:
    if value is None:
        return Condition(None, "there are too many inverters to check the guarantee")
    return Condition(value * size, text)


def _filter_pole(hardware: Hardware, timing: Timing) -> float:
    time = hardware.sensing.filter_time
    return math.exp(-timing.round_ticks / time) if time else 0.0


def _count_frames_alike(
    setup: Setup, pairs: Sequence[tuple[Unit, Unit]], tick: int, are_new: bool
) -> bool:
    """Turns are spread over a frame, so an event can fall between them. `pairs`: before, after."""
    if tick and any(can_miss_a_frame(old.hardware, new.hardware) for old, new in pairs):
        return False
    if are_new:
        fleet = [new.hardware for _, new in pairs]
        return begin_in_one_frame(fleet, Solves.of(setup.scenario.grid), tick)
    return all(old.key("reset_every") == new.key("reset_every") for old, new in pairs)


def loops(setup: Setup, steps: Steps) -> Iterator[Loop]:
    """One for each stage in which some inverter acts."""
    in_step, counting, before = True, set[int](), setup.initial
    for tick, stage in setup.stages.items():
        live = setup.sensitivity(stage.feeder.switching).responsive
        now = {
            i
            for i, u in enumerate(stage.units)
            if live[i] and u.declaration.feedback is Feedback.MOMENTUM and not u.tripped
        }
        # One that joins later has counted fewer updates than the others.
        in_step = (in_step and now <= counting) or not now & counting
        if now and any(is_framed(unit.hardware) for unit in stage.units):
            pairs = [(before.units[i], stage.units[i]) for i in now]
            in_step = in_step and _count_frames_alike(setup, pairs, tick, not now & counting)
        counting, before = now, stage
        loop = Loop(setup, steps, stage, tick, in_step)
        if loop.units:
            yield loop
        # Counts that have drifted apart stay so, even if an event then makes the clocks alike.
        if counters := [stage.units[i].hardware for i in now]:
            in_step = in_step and bool(chances(counters).all()) and loop.timing(counters).together

"""Where the rules come to rest, found without running them.

At rest, g + r·q + c·sign(q) is zero at every inverter that is off its limit, where g = v − v_ref²
and r is 0, or 1/μ for a droop. With symmetric X that is the minimiser of the paper's problem.
"""

from collections.abc import Sequence
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import linalg, sparse

from agents.parts.curves import headroom
from agents.rules import Feedback
from cosim.engine.optimum.coordinated import Optimum, find_optimum
from cosim.engine.optimum.operating_point import OperatingPoint
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from cosim.stability.matrix import DENSE_UP_TO
from cosim.stability.steps import shares_at_work
from feeders.errors import PowerFlowError
from feeders.model import Flags, Floats, Integers

QUICK_UP_TO = 300
"""Inverters, for an equilibrium that takes a second or two at most."""
_RESIDUAL = 1e-11  # in squared per-unit voltage
_MOST_PASSES = 40
_OVERSHOOT = 0.2


class Problem(NamedTuple):
    """The equilibrium of g = matrix·q + offset, with costs and limits."""

    matrix: Floats
    offset: Floats
    cost: Floats
    limit: Floats

    def objective(self, q: Floats) -> Floats:
        """For a symmetric matrix: h(q) − h(0), for one q or a row of q for each time."""
        return np.asarray(((q @ self.matrix / 2 + self.offset) * q + self.cost * abs(q)).sum(-1))

    def pull(self, q: Floats) -> tuple[Floats, Flags]:
        """Where each inverter would go if it alone moved, and whether that is off any limit."""
        own = self.matrix.diagonal()
        target = q - (self.matrix @ q + self.offset) / own
        beyond = abs(target) - self.cost / own
        free = ((beyond > 0) | (self.cost == 0)) & (beyond < self.limit)
        return np.sign(target) * np.clip(beyond, 0, self.limit), free

    def residual(self, q: Floats) -> float:
        return float(abs((q - self.pull(q)[0]) * self.matrix.diagonal()).max(initial=0))


class Equilibrium(NamedTuple):
    q_kvar: Floats
    p_kw: Floats
    """Both for every inverter of the scenario."""
    acting: Integers
    free: Floats
    """For Q and for P: the share of each inverter's slope that is at work near there."""
    problem: Problem | None = None
    """Among the `acting` inverters, if the rules minimise its objective."""
    optimum: Optimum | None = None
    """For the rules that talk."""


def _loose(problem: Problem, q: Floats) -> Flags:
    """Off its limit and dead band, or so lightly held that part of the first transient frees it."""
    moved = problem.matrix @ q
    grip = abs(abs(moved + problem.offset) - problem.cost)
    return problem.pull(q)[1] | (grip < _OVERSHOOT * abs(moved))


def find_equilibrium(
    setup: Setup, stage: Stage, mu: Sequence[float], hold_devices: bool = False
) -> Equilibrium | None:
    """On the run's own grid model. None if the fleet is too large, or there is no fixed one."""
    units = stage.units
    if len(units) > DENSE_UP_TO or not (
        setup.is_steady or (hold_devices and setup.has_constant_powers)
    ):
        return None
    scenario = setup.scenario
    devices_rest = bool(setup.devices) and "rest" in (scenario.run.start, scenario.grid.update)
    if talks(stage) or (is_papers(stage) and not devices_rest):
        return solve_centrally(setup, stage, mu, OperatingPoint.steady(setup, stage))
    return _relaxed(setup, stage, mu, hold_devices=not devices_rest)


def talks(stage: Stage) -> bool:
    return any(unit.declaration.talks and unit.acts for unit in stage.units)


def is_papers(stage: Stage) -> bool:
    return all(unit.is_plain for unit in stage.units if not unit.tripped)


def solve_centrally(
    setup: Setup,
    stage: Stage,
    mu: Sequence[float],
    point: OperatingPoint,
    near: Equilibrium | None = None,
) -> Equilibrium | None:
    """For a stage that `talks`, or that `is_papers`. `near` is that of a moment before."""
    if talks(stage):
        return _coordinated(setup, stage, mu, point)
    units, (model, sensitivity, p_kw) = stage.units, point
    limits = np.array([headroom(u.kva, kw) for u, kw in zip(units, p_kw.tolist(), strict=True)])
    own = sensitivity.self_sensitivity
    acts = stage.acts
    acting = np.flatnonzero(acts & (own > 0) & (limits > 0))
    if (own[acts] < 0).any():
        return None
    members = [units[i] for i in acting]
    # Dividing each row by |w|² changes no equilibrium, and restores the symmetry that taps spoil.
    scale = sensitivity.row_scale[acting]
    leak = np.array([1 / mu[i] if _is_slope(units[i]) else 0.0 for i in acting.tolist()])
    x = sensitivity.dense[np.ix_(acting, acting)]
    matrix = (x + np.diag(leak)) / scale[:, None]
    cost = np.array([unit.cost for unit in members]) / scale
    limit = limits[acting]
    v_ref = np.array([unit.v_ref for unit in members])
    bias = np.array([unit.hardware.sensing.bias_pu for unit in members])

    q_kvar = np.clip(near.q_kvar, -limits, limits) if near else np.zeros(len(units))
    # What the linear model misses (AC, or a biased sensor) is folded into the offset, repeatedly.
    for passes in range(_MOST_PASSES):
        try:
            port_pu = setup.sensed(model, model.solve(p_kw, q_kvar).port_pu)
        except PowerFlowError:
            return None
        for i in np.flatnonzero(acts & (own == 0) & model.live_ports).tolist():
            q_kvar[i] = _powerless(units[i], mu[i], port_pu[i], limits[i])
        measured = port_pu[acting] + bias
        q = q_kvar[acting]
        problem = Problem(matrix, (measured**2 - v_ref**2 - x @ q) / scale, cost, limit)
        if problem.residual(q) < _RESIDUAL:
            minimises = sensitivity.symmetric and setup.scenario.grid.model == "linear"
            free = np.zeros((2, len(units)))
            free[0, acting] = _loose(problem, q)
            return Equilibrium(
                q_kvar, p_kw, acting, free, problem if minimises and not bias.any() else None
            )
        found = _polish(problem, q) if passes or near else None
        if found is None:
            found = solve_problem(problem, sensitivity.symmetric)
        if found is None:
            return None
        q_kvar[acting] = found
    return None


def _coordinated(
    setup: Setup, stage: Stage, mu: Sequence[float], point: OperatingPoint
) -> Equilibrium | None:
    if (best := find_optimum(setup, stage, mu, point)) is None:
        return None
    free = np.array([best.gains, np.zeros(len(mu))])
    return Equilibrium(best.q_kvar, best.p_kw, np.flatnonzero(stage.acts), free, optimum=best)


def _relaxed(
    setup: Setup, stage: Stage, mu: Sequence[float], hold_devices: bool
) -> Equilibrium | None:
    """For what the paper's problem does not describe. Trips are left out."""
    from cosim.engine.rest.settler import find_rest, has_given_up

    if not all(unit.declaration.is_known for unit in stage.units if not unit.tripped):
        return None
    try:
        rest = find_rest(setup, stage, mu, hold_devices=hold_devices)
    except PowerFlowError:
        return None
    if has_given_up(rest.unrest):
        return None
    free = shares_at_work(stage.units, mu, rest.slopes)
    return Equilibrium(rest.q_kvar, rest.p_kw, np.flatnonzero(stage.acts), free)


def _is_slope(unit: Unit) -> bool:
    return unit.declaration.feedback is Feedback.SLOPE


def _powerless(unit: Unit, mu: float, voltage_pu: float, limit_kvar: float) -> float:
    """Where an inverter rests whose reactive power cannot move its own voltage."""
    g = (voltage_pu + unit.hardware.sensing.bias_pu) ** 2 - unit.v_ref**2
    push = mu * max(abs(g) - unit.cost, 0)
    if not _is_slope(unit) and push > 1e-9 * mu:
        push = limit_kvar
    return float(-np.sign(g) * min(push, limit_kvar))


def solve_problem(problem: Problem, symmetric: bool) -> Floats | None:
    """Clarabel's solution, refined to rounding by solving for the inverters off their limits."""
    # Reactive power is counted in units that move an inverter's own v by 0.01.
    unit = np.minimum(problem.limit, 0.01 / problem.matrix.diagonal())
    size = 0.01 * unit.mean()
    a = unit[:, None] * problem.matrix * unit / size
    b, c = unit * problem.offset / size, unit * problem.cost / size
    limit = problem.limit / unit
    eye, zero = sparse.eye_array(len(b)), np.zeros(len(b))
    # The variables are q and t ≥ |q|.
    rows = [[eye, -eye], [-eye, -eye], [None, eye]]
    bounds, linear = [zero, zero, limit], [b, c]
    if not symmetric:
        # There is no cost to minimise, but the gap g·q + c·|q| + q̄·max(|g| − c, 0) is convex,
        # never negative, and zero exactly at the equilibrium. A third variable bounds the max.
        rows = [[*row, None] for row in rows]
        rows += [[sparse.csr_array(sign * a), None, -eye] for sign in (1, -1)] + [
            [None, None, -eye]
        ]
        bounds += [c - b, c + b, zero]
        linear.append(limit)
    quadratic = sparse.csc_matrix(np.triu(a if symmetric else a + a.T))
    quadratic.resize((len(b) * len(linear),) * 2)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    right = np.concatenate(bounds)
    solution = clarabel.DefaultSolver(
        quadratic,
        np.concatenate(linear),
        sparse.csc_matrix(sparse.block_array(rows)),
        right,
        [clarabel.NonnegativeConeT(len(right))],
        settings,
    ).solve()
    return _polish(problem, unit * np.nan_to_num(solution.x[: len(b)]))


def _polish(problem: Problem, q: Floats) -> Floats | None:
    """Newton's method on the piecewise-linear conditions."""
    for _ in range(_MOST_PASSES):
        if problem.residual(q) < _RESIDUAL / 100:
            return np.clip(q, -problem.limit, problem.limit)
        pulled, free = problem.pull(q)
        q = np.where(free, q, pulled)
        if free.any():
            imbalance = problem.matrix @ q + problem.offset + problem.cost * np.sign(pulled)
            block = problem.matrix[np.ix_(free, free)]
            q[free] -= linalg.lstsq(block, imbalance[free], cond=1e-13, lapack_driver="gelsy")[0]
    return None

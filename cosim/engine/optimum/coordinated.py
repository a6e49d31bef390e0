"""Where the rules that talk come to rest: the least cost that keeps the voltages in range.

Where the range cannot be kept, the multipliers stop at their bounds. That is the same as paying
for each violation at the bound's price, so the problem here always has a solution.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from agents.exchange import find_reach
from agents.inverter import InverterState
from agents.parts.curves import headroom
from agents.parts.power_stage import ACTIVE, within_rating
from agents.rules.coordinated import Coordination
from agents.terminal import AVAILABLE_KW, LIMIT_KVAR, TERMINAL_COLUMNS
from cosim.engine.optimum.operating_point import OperatingPoint
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from cosim.stability.coordination import DualAscent, PrimalDual, Teams
from feeders.errors import PowerFlowError
from feeders.model import Flags, Floats

_MOST_PASSES = 200
_RESIDUAL = 1e-9  # in squared per-unit voltage
_VOLTAGE_UNIT = 0.01
_TIGHT = 1e-5  # of the rating


class Optimum(NamedTuple):
    q_kvar: Floats
    p_kw: Floats
    """Both for every inverter."""
    cost: Callable[[Floats, Floats], Floats]
    """Of such q and p, or of a row of each for each time."""
    gains: Floats
    """For each inverter, the share of its loop's gain that is at work near here."""
    at_limit: int
    """How many units are."""
    is_all_free: bool
    """Whether every voltage is on an edge of its range, with no inverter at a limit."""


class _Problem(NamedTuple):
    """Over y, each unit's kvar and then its curtailment, both per unit of its rating."""

    cost: Floats
    effect: Floats
    """Of y on the squared voltages."""
    fines: Floats
    low: Floats
    high: Floats
    sun: Floats
    curtails: Flags


def find_optimum(
    setup: Setup, stage: Stage, mu: Sequence[float], point: OperatingPoint
) -> Optimum | None:
    """None unless all that act are under one such rule, with no curve beside it."""
    teams = Teams(setup, stage)
    team = teams.dual_ascent if teams.members.dual_ascent else teams.primal_dual
    place, count = np.full(len(stage.units), -1), len(team.members)
    place[team.members] = range(count)
    place = place[setup.gangs]
    theirs, model, p_kw = place >= 0, point.model, point.sun_kw
    if (stage.acts & model.live_ports & ~theirs).any() or not count:
        return None
    if any(unit.moves_power for unit in team.units):
        return None
    states = [
        _loaded(unit, p, isinstance(team, PrimalDual))
        for unit, p in zip(team.units, p_kw[team.members], strict=True)
    ]
    problem, kva = _problem(team, states, p_kw[team.members]), team.kva / team.phases
    bias = np.array([unit.hardware.sensing.bias_pu for unit in team.units])
    y, offset, share, last = np.zeros(2 * count), None, 1.0, np.inf
    q_kvar, sun_kw, p_kw = np.zeros(len(p_kw)), p_kw, p_kw.copy()
    for _ in range(_MOST_PASSES):
        wanted = zip(states, sun_kw[team.members] - kva * y[count:], kva * y[:count], strict=True)
        given = np.array([within_rating(state.power_stage, p, q) for state, p, q in wanted])
        p_kw[theirs], q_kvar[theirs] = given[place[theirs]].T
        try:
            v = (setup.sensed(model, model.solve(p_kw, q_kvar).port_pu)[team.members] + bias) ** 2
        except PowerFlowError:
            return None
        # What the team's own model misses is folded into the offset, repeatedly.
        missed = v - problem.effect @ y - (0 if offset is None else offset)
        if offset is not None and (size := abs(missed).max()) < _RESIDUAL:
            break
        if offset is not None:
            share, last = share / 2 if size > 0.9 * last and share > 0.1 else share, size
        offset = missed if offset is None else offset + share * missed
        y, binds = _solve(problem, team.low_v - offset, team.high_v - offset)
    else:
        return None

    def cost(q: Floats, p: Floats) -> Floats:
        own = np.concatenate(
            [q[..., team.members] / kva, (sun_kw - p)[..., team.members] / kva], -1
        )
        return np.asarray(((own @ problem.cost) * own).sum(axis=-1) / 2)

    q, power = y[:count], problem.sun - y[count:]
    is_free = (q > problem.low + _TIGHT) & (q < problem.high - _TIGHT)
    is_free &= ~problem.curtails | (np.hypot(q, power) < 1 - _TIGHT)
    gains = binds * 1.0
    if isinstance(team, PrimalDual):
        steps, moves = team.steps(mu), is_free | problem.curtails
        gains = np.full(count, team.gain(steps * binds, moves) / (team.gain(steps) or 1))
    is_all_free = (binds & is_free & (~problem.curtails | (y[count:] > _TIGHT))).all()
    at_limit = int((~is_free).sum())
    return Optimum(q_kvar, p_kw, cost, gains[place] * theirs, at_limit, bool(is_all_free))


def _loaded(unit: Unit, p_kw: float, may_curtail: bool) -> InverterState:
    """With the reach that it finds in a run."""
    state, terminal = InverterState(), [0.0] * TERMINAL_COLUMNS
    unit.control(0.0).load(state)
    is_active = state.power_stage.priority == ACTIVE
    terminal[AVAILABLE_KW] = state.controller.cap_kw = p_kw
    terminal[LIMIT_KVAR] = headroom(unit.kva, p_kw) if is_active else unit.kva
    Coordination(state.controller).curtailment_weight *= may_curtail
    find_reach(state.controller, state.power_stage, terminal)
    return state


def _problem(
    team: DualAscent | PrimalDual, states: Sequence[InverterState], p_kw: Floats
) -> _Problem:
    kva, own, nothing = team.kva, team.kva / team.phases, np.zeros_like(team.x)
    parts = [Coordination(state.controller) for state in states]
    low, high = np.array([(part.least_kvar, part.most_kvar) for part in parts]).T / own
    if isinstance(team, DualAscent):
        cost = np.block([[kva[:, None] * team.model * kva, nothing], [nothing, nothing]])
        effect = np.hstack([(team.scale * team.responds)[:, None] * team.model * kva, nothing])
        fines, curtails = team.most / team.scale, np.zeros(len(kva), dtype=bool)
    else:
        cost = np.diag(np.append(kva, kva * team.weights))
        effect, fines, curtails = (
            np.hstack([team.x * kva, -team.r * kva]),
            team.most,
            team.weights > 0,
        )
    return _Problem(cost, effect, fines, low, high, p_kw / own, curtails)


def _solve(problem: _Problem, low_v: Floats, high_v: Floats) -> tuple[Floats, Flags]:
    """y, and whose voltage has a multiplier. The last variables are the violations."""
    count = len(low_v)
    size = problem.cost.diagonal()[:count].mean()
    effect, eye = sparse.csr_array(problem.effect / _VOLTAGE_UNIT), sparse.eye_array(count)
    both = sparse.eye_array(2 * count, format="csr")
    rows = [[effect, -eye], [-effect, -eye], [None, -eye], [both, None], [-both, None]]
    bounds = [high_v / _VOLTAGE_UNIT, -low_v / _VOLTAGE_UNIT, np.zeros(count)]
    bounds += [problem.high, problem.sun * problem.curtails, -problem.low, np.zeros(count)]
    cones = [clarabel.NonnegativeConeT(7 * count)]
    for k in np.flatnonzero(problem.curtails):  # (1, q, sun − curtailment) lies in the cone
        rows.append([sparse.vstack([0 * both[[k]], -both[[k]], both[[count + k]]]), None])
        bounds.append(np.array([1, 0, problem.sun[k]]))
        cones.append(clarabel.SecondOrderConeT(3))
    quadratic = sparse.csc_matrix(np.triu(problem.cost / size))
    quadratic.resize((3 * count, 3 * count))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    solution = clarabel.DefaultSolver(
        quadratic,
        np.append(np.zeros(2 * count), problem.fines * _VOLTAGE_UNIT / size + 1e-9),
        sparse.csc_matrix(sparse.block_array(rows)),
        np.concatenate(bounds),
        cones,
        settings,
    ).solve()
    y, prices = np.nan_to_num(solution.x[: 2 * count]), np.array(solution.z)
    y[:count], y[count:] = (
        np.clip(y[:count], problem.low, problem.high),
        y[count:] * problem.curtails,
    )
    return y, abs(prices[:count] - prices[count : 2 * count]) > 1e-6

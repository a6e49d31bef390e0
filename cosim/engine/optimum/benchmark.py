"""Where the rules would rest, at any moment of one stage."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from agents.terminal import AVAILABLE_KW
from cosim.engine import grid
from cosim.engine.optimum.equilibrium import Equilibrium, is_papers, solve_centrally, talks
from cosim.engine.optimum.operating_point import TOLERANCE_PU, OperatingPoint
from cosim.engine.system import System
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.resolved import Setup
from cosim.stability.matrix import DENSE_UP_TO
from cosim.stability.steps import AllNodes, over_all_nodes
from feeders.errors import PowerFlowError
from feeders.model import Floats


class Benchmark:
    def __init__(self, setup: Setup, stage: Stage, mu: Sequence[float]) -> None:
        self._setup, self._stage, self._mu = setup, stage, mu
        self._system = System.standing(setup.solved_to(TOLERANCE_PU), stage, mu)
        self.model, self._sensitivity = (
            self._system.model,
            setup.sensitivity(stage.feeder.switching),
        )
        self._levels: Floats | None = None
        self.point: OperatingPoint
        self.rest: Equilibrium | None = None

    @cached_property
    def why_none(self) -> str | None:
        """If there can be no rest at any moment."""
        rules = {unit.declaration for unit in self._stage.units if not unit.tripped}
        if unknown := sorted(rule.name for rule in rules if not rule.is_known):
            return f'the rule {unknown[0]} has no benchmark of its own; name one, such as "pgd"'
        if len(self._stage.units) > DENSE_UP_TO:
            return f"no benchmark is sought for over {DENSE_UP_TO:,} inverters"
        return None

    def go_to(self, tick: int) -> bool:
        """Returns whether the profiles have moved, and so `point` and `rest`."""
        system, core = self._system, self._system.core
        if self._levels is not None and self._setup.profiles.is_constant:
            return False
        if grid.try_solve(system.bundle, tick):  # the profiles are in place all the same
            self.model.start_afresh()
        if self._levels is not None and np.array_equal(self._levels, core.bank.levels):
            return False
        self._levels = core.bank.levels.copy()
        sun_kw = core.terminals[:, AVAILABLE_KW] * core.fleet["running"]
        self.point = OperatingPoint(self.model, self._sensitivity, sun_kw)
        if self.why_none:
            return True
        if talks(self._stage) or is_papers(self._stage):
            self.rest = solve_centrally(self._setup, self._stage, self._mu, self.point, self.rest)
        else:
            self.rest = self._relaxed(tick)
        return True

    def _relaxed(self, tick: int) -> Equilibrium | None:
        from cosim.engine.rest.settler import Settler, has_given_up

        core = self._system.core
        core.pace["is_solved"] = 0
        try:
            if has_given_up(Settler(self._system).settle(tick, None)):
                return None
        except PowerFlowError:
            return None
        acting = np.flatnonzero(self._stage.acts)
        return Equilibrium(core.q_kvar.copy(), core.p_kw.copy(), acting, np.zeros(0))

    @cached_property
    def _all_nodes(self) -> tuple[AllNodes, LinearOperator | None]:
        every = over_all_nodes(self._setup.circuit, self._stage.feeder.switching)
        try:
            return every, every.sensitivity.inverse(np.flatnonzero(every.weights))
        except RuntimeError:  # a line without reactance
            return every, None

    def least_cost(self) -> float:
        """The paper's optimal cost h*, whose constant term involves every bus of the feeder.

        Where h* is zero, because regulation is perfect and free, the cost at q = 0 stands in.
        """
        rest, feeder, units = self.rest, self._setup.feeder, self._stage.units
        assert rest and rest.problem
        gain = -float(rest.problem.objective(rest.q_kvar[rest.acting]))
        (sensitivity, weights, _), inverse = self._all_nodes
        if inverse is None or not len(rest.acting):
            return gain
        solution = self.model.solve(self.point.sun_kw, np.zeros(len(units)))
        v_ref = np.full(len(weights), np.mean([units[i].v_ref for i in rest.acting]))
        for i in rest.acting:
            v_ref[feeder.index[units[i].port.bus, units[i].port.phase]] = units[i].v_ref
        nodes = np.flatnonzero(weights)
        level_pu = np.array([feeder.buses[bus].level_pu for bus, _ in feeder.index])
        g = (solution.voltage_pu**2 - (level_pu * v_ref) ** 2)[nodes]
        at_zero = float((g / sensitivity.row_scale[nodes]) @ inverse.matvec(g)) / 2
        return at_zero - gain if at_zero - gain > 1e-9 * at_zero > 0 else gain

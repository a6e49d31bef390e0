"""What the rules that talk are told of the feeder, and the lag that their links add.

With every multiplier at work and no limit active, each mode obeys zᵈ·(z − 1) + γσ = 0, as `pgd`'s
do. For `primal_dual`, d is the round trip in turns. For `dual_ascent`, it is one link for each
inverter that a call for help passes. A loss probability p adds p/(1 − p) turns to a link.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import networkx as nx
import numpy as np
from scipy import linalg

from agents.inverter import Hardware
from agents.links import Channel
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.service_voltages import voltage_band
from cosim.stability.matrix import Matrix
from feeders.flow.sensitivity import Sensitivity
from feeders.model import Flags, Floats

_SERVICE_SHARE = 0.1
"""Of its own reactance: what an inverter that shares its node is taken to lie behind."""
_LEAST_HELP = 0.01
"""Of all the help that a voltage can get: the last part, which is not waited for."""
_WORST_LOSS = 0.95


class _Team:
    """The three-phase units and single phases under one rule. Powers are those of whole units."""

    def __init__(self, setup: Setup, stage: Stage, members: Sequence[int]) -> None:
        self._setup, self._stage = setup, stage
        self.members = np.array(members, dtype=np.int64)
        self.units = [stage.units[i] for i in members]
        self.phases = np.bincount(setup.gangs)[self.members]
        self.kva = self.phases * np.array([unit.kva for unit in self.units])
        self._sensitivity = setup.sensitivity(stage.feeder.switching)
        self.x = self._among(self._sensitivity)
        self.responds = self.x.diagonal() > 0
        band, feeder = voltage_band(setup.feeder, setup.scenario.limits), setup.feeder
        nodes = (feeder.index[unit.port.bus, unit.port.phase] for unit in self.units)
        ranges = [
            u.v_range or (band[0][k], band[1][k]) for u, k in zip(self.units, nodes, strict=True)
        ]
        self.low_v, self.high_v = np.reshape(ranges, (-1, 2)).T ** 2

    def _among(self, sensitivity: Sensitivity) -> Floats:
        block, count = np.zeros((len(self.members),) * 2), 32
        for first in range(0, len(block), count):
            chosen = self.members[first : first + count]
            kvar = np.zeros((sensitivity.size, len(chosen)))
            kvar[chosen, range(len(chosen))] = 1
            block[:, first : first + count] = sensitivity.apply(kvar)[self.members]
        return block


def _exhausting(effects: Floats, needs: Floats, kva: Floats) -> Floats:
    """For each row, twice the multiplier at which nearly all the help is at its limit."""
    effects = abs(effects)
    needed = np.divide(needs, effects, out=np.zeros_like(effects), where=effects > 0)
    slowest_first = np.argsort(-needed, axis=1)
    given_up = np.take_along_axis(effects * kva, slowest_first, 1).cumsum(axis=1)
    counts = given_up > _LEAST_HELP * (effects @ kva)[:, None]
    needed = np.take_along_axis(needed, slowest_first, 1)
    return np.asarray(2 * needed.max(axis=1, where=counts, initial=0))


class DualAscent(_Team):
    def __init__(self, setup: Setup, stage: Stage, members: tuple[int, ...]) -> None:
        super().__init__(setup, stage, members)
        place, count = {i: k for k, i in enumerate(members)}, len(members)
        self.scale = self._sensitivity.row_scale[self.members]
        pairs = [(place[a], place[b]) for a, b in setup.links.neighbours(stage, members)]
        self.graph = nx.empty_graph(count)
        self.graph.add_edges_from(pairs)
        self.g = np.zeros((count, count))
        """The inverse of what it takes X/|w|² to be. It is zero but between neighbours."""
        for part in map(sorted, nx.connected_components(self.graph)):
            if self.responds[part].all():
                self.g[np.ix_(part, part)] = self._inverse(part)
        own = self.g.diagonal().copy()
        self.g *= nx.to_numpy_array(self.graph, range(count))
        # On a tree this changes nothing. Elsewhere it keeps the rounds safe under any delay.
        own = np.where(self.responds, np.maximum(own, abs(self.g).sum(axis=1)), 1.0)
        self.g += np.diag(own * (1 + 1e-12))
        self.model = np.asarray(linalg.inv(self.g)) if count else self.g
        self.most = _exhausting(self.model, abs(self.model) @ self.kva, self.kva) * self.responds

    def _inverse(self, part: list[int]) -> Floats:
        s = self.x[np.ix_(part, part)] / self.scale[part, None]
        nodes = self._sensitivity.classes[self.members[part]]
        buses = np.array([self.units[k].port.bus for k in part])
        together = (nodes[:, None] == nodes) | (buses[:, None] == buses)
        service = _SERVICE_SHARE * (together.sum(axis=1) > 1)
        # The last term is for a line with no reactance.
        return np.asarray(linalg.inv((s + s.T) / 2 + np.diag(s.diagonal() * (service + 1e-10))))

    @cached_property
    def hops(self) -> int:
        """The most links that a call for help must pass."""
        parts = map(self.graph.subgraph, nx.connected_components(self.graph))
        return max((nx.approximation.diameter(part, seed=0) for part in parts), default=0)

    def fleet(self, hops: int) -> dict[int, Hardware]:
        """Each member's hardware, with this many hops as a further delay."""
        worst = 0.0
        for a, b in self.graph.to_directed().edges:
            pair = int(self.members[a]), int(self.members[b])
            channel = self._setup.links.channel(self._stage, pair)
            period = self.units[a].hardware.clock.period
            worst = max(worst, _passage(channel, period, least=1))
        return {
            int(i): _later(unit.hardware, round(hops * worst), is_regular=not hops)
            for i, unit in zip(self.members, self.units, strict=True)
        }


class PrimalDual(_Team):
    def __init__(self, setup: Setup, stage: Stage, members: tuple[int, ...]) -> None:
        super().__init__(setup, stage, members)
        self.weights = np.array([unit.key("curtailment_weight") for unit in self.units])
        self.curtailable = np.divide(
            self.kva, self.weights, out=np.zeros(len(members)), where=self.weights > 0
        )
        """The kW that each gives up for a unit of price."""
        self.r = np.zeros_like(self.x)
        if self.weights.any():
            self.r = self._among(setup.sensitivity(stage.feeder.switching, active=True))
        # At a price of 1 an inverter gives all its vars, and at its weight all its power.
        self.most = np.maximum(
            _exhausting(self.x, np.ones(len(members)), self.kva),
            _exhausting(self.r, self.weights, self.kva * (self.weights > 0)),
        )

    def gain(self, steps: Floats, gives_kvar: Flags | bool = True) -> float:
        """The largest eigenvalue of the loop from the multipliers to their next change."""
        hessian = (self.x * self.kva * gives_kvar) @ self.x.T + (
            self.r * self.curtailable
        ) @ self.r.T
        root = np.sqrt(steps)
        return float(linalg.eigvalsh(root[:, None] * hessian * root)[-1]) if len(root) else 0.0

    def steps(self, mu: Sequence[float]) -> Floats:
        """Each multiplier's γ, so that the loop's gain is that of `pgd` with this μ."""
        theirs = np.isin(self._setup.gangs, self.members) * np.array(mu)
        own = theirs[self.members] * self.responds
        if not (gain := self.gain(own)):
            return np.zeros(len(own))
        return np.asarray(own * Matrix(self._sensitivity, theirs, loop=True).norm / gain)

    def fleet(self) -> dict[int, Hardware]:
        """Each member's hardware, with the round trip as a further delay."""
        links, found = self._setup.links, {}
        period, offset = links.clock(links.pricer, self._stage)
        for i, unit in zip(self.members.tolist(), self.units, strict=True):
            pairs = (i, links.pricer), (links.pricer, i)
            up, down = (links.channel(self._stage, x) for x in pairs)
            clock = unit.hardware.clock
            in_step = clock.is_regular and clock.period == period and clock.offset == offset
            is_regular = in_step and all(each == Channel(each.delay) for each in (up, down))
            if not in_step:  # a report may have just missed the coordinator's turn
                up = replace(up, delay=up.delay + period)
            trip = _passage(up, max(period, clock.period), least=0)
            trip += _passage(down, max(period, clock.period), least=1)
            found[i] = _later(unit.hardware, round(trip), is_regular)
        return found


def _passage(channel: Channel, period: int, least: int) -> float:
    """From a turn of the sender to the turn at which the receiver usually knows of it."""
    turns = max(math.ceil((channel.delay + channel.delay_spread) / period), least)
    loss = min(channel.loss_probability, _WORST_LOSS)
    return period * (turns + loss / (1 - loss))


def _later(hardware: Hardware, ticks: int, is_regular: bool) -> Hardware:
    """A spread of one tick tells the analysis that no single recursion is exact."""
    sensing, actuation = hardware.sensing, hardware.actuation
    return Hardware(
        hardware.clock,
        replace(sensing, delay_spread=max(sensing.delay_spread, not is_regular)),
        replace(actuation, delay=actuation.delay + ticks),
    )


class Teams:
    """Those of one stage."""

    def __init__(self, setup: Setup, stage: Stage) -> None:
        self._setup, self._stage, self.members = setup, stage, setup.links.members(stage)

    @cached_property
    def dual_ascent(self) -> DualAscent:
        return DualAscent(self._setup, self._stage, self.members.dual_ascent)

    @cached_property
    def primal_dual(self) -> PrimalDual:
        return PrimalDual(self._setup, self._stage, self.members.primal_dual)

    def hardware(self, most_hops: float = math.inf) -> list[Hardware]:
        """For every inverter: hardware that would be as slow without links as it is with them."""
        found: dict[int, Hardware] = {}
        if self.members.dual_ascent:
            found |= self.dual_ascent.fleet(int(min(self.dual_ascent.hops, most_hops)))
        if self.members.primal_dual:
            found |= self.primal_dual.fleet()
        pairs = zip(self._setup.gangs.tolist(), self._stage.units, strict=True)
        return [found.get(leader, unit.hardware) for leader, unit in pairs]

"""From the scenario's dimensionless `step` to each inverter's μ, and from curves to slopes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agents.rules import Feedback
from agents.standard import Curve
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from cosim.stability.matrix import Matrix
from feeders.flow.admittance import incidence
from feeders.flow.network import Circuit
from feeders.flow.sensitivity import Sensitivity
from feeders.model import Floats, Port
from feeders.state import Switching


class AllNodes(NamedTuple):
    sensitivity: Sensitivity
    weights: Floats
    """1 for one port of each electrically alike set, unless it is dead or at a source."""
    ports: list[Port]


def over_all_nodes(circuit: Circuit, switching: Switching) -> AllNodes:
    feeder, network = circuit.feeder, circuit.network(switching)
    ports = circuit.natural_ports(network)
    sensitivity = Sensitivity(network, incidence(feeder, ports))
    cluster, at_source = network.clusters
    weights, seen = np.zeros(len(ports)), set()
    for i in np.flatnonzero(sensitivity.responsive):
        nodes = feeder.indices(ports[i].bus, ports[i].phases)
        if (key := frozenset(cluster[nodes].tolist())) not in seen and not at_source[nodes].all():
            seen.add(key)
            weights[i] = 1.0
    return AllNodes(sensitivity, weights, ports)


def diagonal_scaling(sensitivity: Sensitivity, weights: Floats) -> Floats:
    own = sensitivity.self_sensitivity
    return np.divide(weights, own, out=np.zeros_like(own), where=own > 0)


class Steps:
    """Measures X once, on the topology at time 0, so that no event changes μ by itself.

    Inverters that are dead then are measured with every line closed instead.
    """

    def __init__(self, setup: Setup, switching: Switching) -> None:
        self._setup, self.switching = setup, switching
        self.default, self.momentum = 1.0, 0.0
        """For the inverters that are given no step, and no momentum."""
        self.factor = 1.0
        """It multiplies every step."""
        self._norm = cache(self._measure_norm)

    def measured_on(self, switching: Switching) -> "Steps":
        return self if switching == self.switching else self.copy(self._setup, switching)

    def copy(self, setup: Setup, switching: Switching) -> "Steps":
        """With the same defaults."""
        twin = Steps(setup, switching)
        twin.default, twin.momentum = self.default, self.momentum
        return twin

    def completed(self, unit: Unit) -> Unit:
        """With the default momentum, if it takes one."""
        if not unit.takes_default_momentum:
            return unit
        return replace(unit, keys=(*unit.keys, ("momentum", self.momentum)))

    def mu(self, units: Sequence[Unit]) -> list[float]:
        """In kvar per unit of squared voltage; 0 for an inverter that can move no voltage.

        For a volt-var curve it is the steepest slope, which only the analysis uses.
        """
        values = []
        for i, unit in enumerate(units):
            rule = unit.declaration
            mu = unit.mu if rule.takes_step else steepest_slopes(unit)[0]
            if mu is None:
                norm = self.norm(unit)
                mu = (unit.step or self.default) / norm if norm else 0.0
            mu *= self.factor if rule.takes_step else 1.0
            values.append(mu * float(self._inverse_own[i]) if rule.is_scaled else mu)
        return values

    def norm(self, unit: Unit) -> float:
        """What this inverter's `step` is divided by."""
        return self._norm(unit.step_over, unit.declaration.is_scaled)

    @cached_property
    def _all_closed(self) -> Switching:
        closed, taps, capacitors_on = self.switching
        return Switching((True,) * len(closed), tuple((0.0,) * len(t) for t in taps), capacitors_on)

    @cached_property
    def _at_start(self) -> Sensitivity:
        return self._setup.sensitivity(self.switching)

    @cached_property
    def _inverse_own(self) -> Floats:
        ones = np.ones(self._at_start.size)
        inverse = diagonal_scaling(self._at_start, ones)
        if inverse.all():
            return inverse
        closed = diagonal_scaling(self._setup.sensitivity(self._all_closed), ones)
        return np.where(inverse > 0, inverse, closed)

    def _measure_norm(self, over: str, scaled: bool) -> float:
        setup = self._setup
        for switching in (self.switching, self._all_closed):
            if over == "buses":
                sensitivity, weights, _ = over_all_nodes(setup.circuit, switching)
            else:
                sensitivity, weights = setup.sensitivity(switching), np.ones(len(setup.units))
            if scaled:
                weights = diagonal_scaling(sensitivity, weights)
            if norm := Matrix(sensitivity, weights).norm:
                return norm
        return 0.0


def steepest_slopes(unit: Unit) -> tuple[float, float]:
    """Of its volt-var and volt-watt curves, in kvar and kW per unit of squared voltage."""

    def steepest(curve: Curve | None) -> float:
        pairs = (pair for pair in pairwise(curve or ()) if pair[0] != pair[1])
        return max((abs(d - b) / (c * c - a * a) for (a, b), (c, d) in pairs), default=0.0)

    settings = unit.settings
    volt_var = settings.volt_var if unit.declaration.feedback is Feedback.CURVE else None
    # Less sun or a curtailment frees more of the rating, and so steepens a curve of what is free.
    power_is_fixed = not (unit.has_profile or unit.moves_power)
    base_kvar = unit.limit_kvar if settings.vars_available and power_is_fixed else unit.kva
    rated_kw = unit.rated_power * unit.kva
    return base_kvar * steepest(volt_var), rated_kw * steepest(settings.volt_watt)


def shares_at_work(units: Sequence[Unit], mu: Sequence[float], slopes: Floats) -> Floats:
    """From the slopes near a rest to their shares of the steepest, for Q and for P."""
    steepest = np.array([mu, [steepest_slopes(unit)[1] for unit in units]])
    shares = np.divide(slopes, steepest, out=np.zeros_like(slopes), where=steepest > 0)
    return np.where(np.isinf(shares), 1.0, shares)

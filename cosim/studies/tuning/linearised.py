"""Operating points as linear models of the designed inverters' reactive power."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.recording.metering.voltmeter import Voltmeter
from cosim.scenario.setup.resolved import Setup
from cosim.studies.tuning.observing import Look
from feeders.errors import PowerFlowError
from feeders.model import Floats

_NUDGE = 0.01  # of the rating
_TOLERANCE_PU = 1e-9
_DISPATCH_ROUNDS, _CORRECTIONS = 1500, 2


class Points(NamedTuple):
    """Some moments in one topology, a row each. The squared error is q·(Hq + 2g) + c."""

    gain: Floats
    """From kvar to the voltages that the inverters sense."""
    sensed_pu: Floats
    """With no reactive power."""
    h: Floats
    g: Floats
    c: Floats
    q_kvar: Floats
    low_kvar: Floats
    high_kvar: Floats
    kva: Floats


class Topology:
    """It solves a run's moments again on the AC model, with other reactive powers."""

    def __init__(
        self, setup: Setup, looks: Sequence[Look], inverters: list[int], target_pu: float
    ) -> None:
        self._setup, self.looks = setup, looks
        self._inverters, self._target_pu = inverters, target_pu
        self._model = setup.grid_model(
            looks[0].state, max(setup.scenario.grid.tolerance / 100, _TOLERANCE_PU)
        )
        self._meter = Voltmeter(setup, self._model)
        typical = sorted(looks, key=lambda look: look.power_kva.real.sum())[len(looks) // 2]
        errors, sensed = self.solve(typical, typical.q_kvar)
        nudges = np.diag(_NUDGE * typical.kva)
        columns = [self.solve(typical, typical.q_kvar + nudge, is_new=False) for nudge in nudges]
        self._out, self._gain = (
            (np.array([column[k] for column in columns]) - base).T / nudges.diagonal()
            for k, base in enumerate((errors, sensed))
        )
        self._h = self._out.T @ self._out / len(errors)

    def solve(self, look: Look, q_kvar: Floats, is_new: bool = True) -> tuple[Floats, Floats]:
        """Each judged voltage's error, and the sensed voltages."""
        model, count = self._model, len(self._setup.units)
        if is_new:
            model.configure(look.state)
            model.solver.ports.power_kva[:] = look.power_kva
        own = look.power_kva[:count].copy()
        own.imag[self._inverters] = q_kvar
        sensed = self._setup.sensed(model, model.solve(own.real, own.imag).port_pu)
        return self._meter.read() - self._target_pu, sensed[self._inverters]

    def points(self, q_kvar: Floats | None = None) -> Points:
        """Exact at these reactive powers, which by default are those of the run."""
        looks = self.looks
        q_kvar = np.array([look.q_kvar for look in looks]) if q_kvar is None else q_kvar
        errors, sensed = map(np.array, zip(*map(self.solve, looks, q_kvar), strict=True))
        errors -= q_kvar @ self._out.T
        low, high = np.array([look.reach_kvar for look in looks]).transpose(1, 0, 2)
        return Points(
            self._gain,
            sensed - q_kvar @ self._gain.T,
            self._h,
            errors @ self._out / errors.shape[1],
            np.mean(errors**2, axis=1),
            q_kvar,
            low,
            high,
            np.array([look.kva for look in looks]),
        )

    def best_dispatch(self) -> list[Look]:
        """The moments with these taps, and with each inverter told its best kvar."""
        q_kvar = None
        try:
            for _ in range(_CORRECTIONS):
                q_kvar = _least_error(self.points(q_kvar))
            assert q_kvar is not None
            errors = [
                np.mean(self.solve(x, q)[0] ** 2) for x, q in zip(self.looks, q_kvar, strict=True)
            ]
        except PowerFlowError:
            return list(self.looks)
        return [
            look._replace(squared_error=float(error), q_kvar=q)
            if error < look.squared_error
            else look
            for look, error, q in zip(self.looks, errors, q_kvar, strict=True)
        ]


def topologies(
    setup: Setup, looks: Sequence[Look], inverters: list[int], target_pu: float
) -> list[Topology]:
    alike = defaultdict(list)
    for look in looks:
        alike[look.state.switching.closed].append(look)
    return [Topology(setup, each, inverters, target_pu) for each in alike.values()]


def _least_error(points: Points) -> Floats:
    """Accelerated projected gradient, for all the moments at once."""
    step = 1 / np.maximum(abs(points.h).sum(axis=1), 1e-300)
    ahead = q_kvar = points.q_kvar
    for k in range(_DISPATCH_ROUNDS):
        before = q_kvar
        q_kvar = np.clip(
            ahead - step * (ahead @ points.h + points.g), points.low_kvar, points.high_kvar
        )
        ahead = q_kvar + k / (k + 3) * (q_kvar - before)
    return q_kvar

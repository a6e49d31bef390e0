"""The kvar that hold the whole feeder nearest to its reference, whatever the rule."""

import numpy as np
from scipy import optimize

from cosim.engine.optimum.operating_point import OperatingPoint
from cosim.recording.metering.voltmeter import Voltmeter
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.resolved import Setup
from feeders.flow.models import GridModel
from feeders.model import Floats

_PROBE = 1e-3  # of the rating
_MOST_PASSES, _ENOUGH = 12, 1e-5
_STALE_PU = 0.01  # a change in some voltage, after which the slopes are measured again
_RIDGE = 1e-5  # pu for a whole rating; it chooses among inverters that share a node


class BestDispatch:
    """Gauss-Newton on the run's own grid model, from the best of the moment before."""

    def __init__(self, setup: Setup, stage: Stage, model: GridModel) -> None:
        self._model, self._meter = model, Voltmeter(setup, model)
        self._kva = np.array([0.0 if u.tripped else u.kva for u in stage.units]) * model.live_ports
        self._target_pu = float(np.mean([unit.v_ref for unit in stage.units]))
        self._units = np.diag(self._kva)[:, self._kva > 0]
        """From each live inverter's share of its rating, to kvar."""
        self._shares = np.zeros(self._units.shape[1])
        self._measured_at: Floats | None = None

    def _errors(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        self._model.solve(p_kw, q_kvar)
        return self._meter.read() - self._target_pu

    def deviation(self) -> float:
        """Of the model's last solution, in pu²."""
        errors = self._meter.read() - self._target_pu
        return float(errors @ errors / max(len(errors), 1))

    def least_deviation(self, point: OperatingPoint) -> float:
        """With all the sun, and kvar within what that leaves of each rating."""
        p_kw, units = point.sun_kw, self._units
        loadings = p_kw[self._kva > 0] / self._kva[self._kva > 0]
        limits = np.sqrt(np.maximum(1 - loadings**2, 1e-18))
        shares, least = np.clip(self._shares, -limits, limits), np.inf
        for _ in range(_MOST_PASSES):
            errors, deviation = self._errors(p_kw, units @ shares), self.deviation()
            gain, least = least - deviation, min(least, deviation)
            if gain < _ENOUGH * least or not (len(shares) and len(errors)):
                break
            if self._measured_at is None or abs(errors - self._measured_at).max() > _STALE_PU:
                self._measure_slopes(p_kw, shares, errors)
            aim = self._basis.T @ np.append(self._slopes @ shares - errors, 0 * shares)
            self._shares = shares = _bounded(self._triangle, aim, limits)
        return least

    def _measure_slopes(self, p_kw: Floats, shares: Floats, errors: Floats) -> None:
        q_kvar, self._measured_at = self._units @ shares, errors
        columns = [self._errors(p_kw, q_kvar + _PROBE * unit) - errors for unit in self._units.T]
        self._slopes = np.array(columns).T / _PROBE
        rows = np.vstack([self._slopes, _RIDGE * np.eye(len(shares))])
        self._basis, self._triangle = np.linalg.qr(rows)


def _bounded(matrix: Floats, aim: Floats, limits: Floats) -> Floats:
    found = optimize.lsq_linear(1e3 * matrix, 1e3 * aim, (-limits, limits), method="bvls")
    return np.asarray(found.x)

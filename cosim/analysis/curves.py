"""The curves of IEEE 1547 as the analysis sees them: their slopes, and where they rest."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from agents.control import RULES, STANDARD, Curve
from agents.laws import steps
from agents.laws.power_stage import deliver
from agents.state import ONLINE, TERMINAL_COLUMNS, InverterState
from cosim.analysis.matrix import Matrix
from cosim.study.events import Stage
from cosim.study.fleet import Unit
from cosim.study.study import Study
from feeders.errors import PowerFlowError
from feeders.model import Floats

_NEAR_PU = 0.001
_MOST_PASSES = 5000


def steepest_slopes(unit: Unit) -> tuple[float, float]:
    """Of its volt-var and volt-watt curves, in kvar and kW per unit of squared voltage."""

    def steepest(curve: Curve | None) -> float:
        pairs = (pair for pair in pairwise(curve or ()) if pair[0] != pair[1])
        return max((abs(d - b) / (c * c - a * a) for (a, b), (c, d) in pairs), default=0.0)

    settings = unit.settings
    volt_var = settings.volt_var if unit.rule in ("volt_var", "volt_var_watt") else None
    # Less sun or a curtailment frees more of the rating, and so steepens a curve of what is free.
    power_is_fixed = not (unit.has_profile or settings.volt_watt)
    base_kvar = unit.limit_kvar if settings.vars_available and power_is_fixed else unit.kva
    rated_kw = unit.rated_power * unit.kva
    return base_kvar * steepest(volt_var), rated_kw * steepest(settings.volt_watt)


class _Steady:
    """An inverter's output at a constant voltage, from its own laws with every lag taken out."""

    def __init__(self, unit: Unit, is_running: bool) -> None:
        self._rule, self._state = RULES[unit.rule], InverterState()
        prompt = replace(unit.standard, response_time=0.0, watt_response_time=0.0)
        replace(unit, standard=prompt).control(0.0).load(self._state)
        self._state.has_panels = False  # its nominal power stands for them
        self._bias_pu = unit.hardware.sensing.bias_pu
        self._terminal = [0.0] * TERMINAL_COLUMNS
        self._terminal[ONLINE] = float(is_running)
        deliver(self._state, self._terminal, 1.0, 0)

    def at(self, voltage_pu: float) -> tuple[float, float]:
        """kvar and kW."""
        state, terminal, reading = self._state, self._terminal, voltage_pu + self._bias_pu
        state.mean_pu = reading
        steps.take_stock(state, terminal, reading, 0)
        q_kvar = self._rule(reading, state)
        steps.command(state, terminal, q_kvar, state.cap_kw, 0)
        return deliver(state, terminal, 1.0, 0)[::-1]


def rest_on_curves(study: Study, stage: Stage) -> tuple[Floats, Floats] | None:
    """Each inverter's kvar at rest, and the shares of its two slopes that are at work there.

    Found by a relaxation that is damped enough for the steepest slopes. Trips are left out.
    """
    units, switching = stage.units, stage.feeder.switching
    if any(unit.rule not in ("none", *STANDARD) for unit in units if not unit.tripped):
        return None
    model = study.grid_model(stage.feeder, tolerance_pu=1e-12)
    laws = [
        _Steady(u, fed and not u.tripped) for u, fed in zip(units, model.live_ports, strict=True)
    ]
    slopes = np.array([steepest_slopes(unit) for unit in units]).T
    gain = sum(
        Matrix(study.sensitivity(switching, bool(k)), slopes[k], loop=True).norm for k in (0, 1)
    )

    def outputs(voltage_pu: Floats) -> Floats:
        return np.array([law.at(v) for law, v in zip(laws, voltage_pu.tolist(), strict=True)]).T

    power = outputs(np.ones(len(units)))
    for _ in range(_MOST_PASSES):
        try:
            voltage_pu = study.sensed(model, model.solve(power[1], power[0]).port_pu)
        except PowerFlowError:
            return None
        gap = outputs(voltage_pu) - power
        if abs(gap).max() <= 1e-9 * max(unit.kva for unit in units):
            sides = [abs(outputs(voltage_pu + d) - power) for d in (_NEAR_PU, -_NEAR_PU)]
            local = np.maximum(*sides) / (2 * _NEAR_PU * np.maximum(voltage_pu, 0.1))
            return power[0], np.divide(local, slopes, out=np.zeros_like(local), where=slopes > 0)
        power += gap / (1 + gain)
    return None

"""All that can be read of a run as it stands."""

from typing import Any

import numpy as np
import pandas as pd

from agents.parts.battery import stored_at
from agents.terminal import ONLINE, READING
from agents.ticks import to_seconds
from cosim.engine.base import Engine
from cosim.recording.metering.flows import branch_flows
from feeders.errors import CosimError, InputError
from feeders.model import Feeder, Floats, locate


def one_node(feeder: Feeder, node: str) -> int:
    """Its position among the feeder's."""
    bus, phases = locate(feeder.buses, str(node))
    if len(phases) > 1:
        raise InputError(f"{node!r} has several phases; name one, such as '{bus.name}.{phases[0]}'")
    return feeder.index[bus.name, phases[0]]


class Readout:
    """A `Simulation` is one, and so is what an environment's functions receive."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    @property
    def time(self) -> float:
        """In seconds."""
        return to_seconds(self._engine.now)

    def voltage(self, node: str) -> float:
        """One node's magnitude in the last solution, in pu."""
        position = one_node(self._engine.setup.feeder, node)
        return float(self._solved.core.solver.voltage_pu[position])

    @property
    def voltages(self) -> pd.Series:
        """Every phase's magnitude in the last solution, in pu; 0 where de-energised."""
        engine = self._solved
        voltages = pd.Series(engine.core.solver.voltage_pu, engine.recorder.node_index, copy=True)
        return voltages[~engine.setup.feeder.neutral]

    @property
    def q_kvar(self) -> pd.Series:
        """Every inverter's reactive power in the last solution."""
        return self._by_inverter(self._engine.core.q_kvar)

    @property
    def p_kw(self) -> pd.Series:
        """Every inverter's active power in the last solution."""
        return self._by_inverter(self._engine.core.p_kw)

    @property
    def kva(self) -> pd.Series:
        """Every inverter's rating."""
        return self._by_inverter([unit.kva for unit in self._engine.stage.units])

    @property
    def online(self) -> pd.Series:
        """Whether each inverter is connected, and has not tripped."""
        return self._by_inverter(self._engine.core.terminals[:, ONLINE] != 0)

    @property
    def stored_kwh(self) -> pd.Series:
        """In each inverter's battery; 0 if it has none."""
        stored, engine = np.zeros(len(self._engine.stage.units)), self._engine
        for battery in engine.core.batteries.view(np.recarray):
            stored[battery.inverter] = stored_at(battery, engine.now)
        return self._by_inverter(stored)

    @property
    def net_kw(self) -> pd.Series:
        """What each customer exports, under the name of its first inverter."""
        engine = self._solved
        meters, names = engine.core.tally.meters, engine.recorder.inverter_index
        starts = meters.starts[:-1, 0].astype(int)
        given_kw = np.add.reduceat(engine.core.p_kw[meters.inverters], starts)
        return pd.Series(given_kw - meters.load_kw, names[meters.inverters[starts]])

    @property
    def head_kva(self) -> complex:
        """kW + j·kvar from the source into the feeder."""
        return complex(self._solved.core.flows.gauges.readings["kva"][-1])

    @property
    def loading_percent(self) -> pd.Series:
        """Of each branch that has a rating."""
        return pd.Series(self._solved.recorder.flows.loading_percent(), dtype=float)

    @property
    def branches(self) -> pd.DataFrame:
        """What flows into every branch, as `cosim.flow` gives it."""
        return branch_flows(self._solved.setup.circuit, self._engine.model)

    @property
    def external(self) -> pd.Index:
        """The names of the inverters that `command` and `readings` are about, in their order."""
        return self._engine.recorder.inverter_index[self._engine.setup.external]

    @property
    def readings(self) -> Floats:
        """In pu: what the sensor of each external inverter last read; NaN before the first."""
        external = self._engine.setup.external
        return self._engine.core.terminals[external, READING] if len(external) else np.zeros(0)

    def _by_inverter(self, values: Any) -> pd.Series:
        return pd.Series(values, self._engine.recorder.inverter_index, copy=True)

    @property
    def _solved(self) -> Engine:
        if not self._engine.core.tally.totals["solves"][0]:
            raise CosimError("there is no solution yet; read this after the first solve")
        return self._engine

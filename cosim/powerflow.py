"""One power flow of a feeder, with no inverters."""

import numpy as np
import pandas as pd

from cosim.errors import warn
from cosim.recording.metering.flows import branch_flows
from feeders.errors import InputError, unknown
from feeders.flow.models import MODELS, GridModel
from feeders.opening import FeederLike, open_feeder
from feeders.state import initial_state


def flow(
    feeder: FeederLike,
    model: str = "ac",
    *,
    single_phase: bool = False,
    volts: bool = False,
    branches: bool = False,
) -> pd.DataFrame:
    """Solve a feeder or a pandapower net, and give each node's `voltage_pu` and `angle_deg`.

    Voltages are to ground, and per unit of the model's own bases; `volts` adds both in volts.
    With `branches`, give instead what flows into each branch at its first end, and its loading.
    """
    if model.lower() not in MODELS:
        raise InputError(unknown("model", model, MODELS))
    loaded = open_feeder(feeder)
    warn(loaded.notes)
    circuit = loaded.circuit(single_phase)
    grid = GridModel(circuit, initial_state(circuit.feeder), model.lower())
    solution = grid.solve(np.zeros(0), np.zeros(0))
    if branches:
        return branch_flows(circuit, grid)
    columns = {"voltage_pu": solution.voltage_pu, "angle_deg": grid.angles_deg()}
    if volts:
        base_volts = 1000 * circuit.feeder.base_kv
        columns |= {"voltage_volts": solution.voltage_pu * base_volts, "base_volts": base_volts}
    return pd.DataFrame(columns, index=pd.Index(circuit.feeder.nodes, name="node"))

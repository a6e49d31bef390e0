"""One power flow of a feeder, with no inverters."""

import numpy as np
import pandas as pd

from cosim.errors import warn
from cosim.recording.metering.flows import branch_table
from feeders.branches import metered_branches
from feeders.errors import InputError, unknown
from feeders.flow.gauges import read_branches
from feeders.flow.models import MODELS, GridModel
from feeders.flow.network import Circuit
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
        return _branch_flows(circuit, grid)
    columns = {"voltage_pu": solution.voltage_pu, "angle_deg": grid.angles_deg()}
    if volts:
        base_volts = 1000 * circuit.feeder.base_kv
        columns |= {"voltage_volts": solution.voltage_pu * base_volts, "base_volts": base_volts}
    return pd.DataFrame(columns, index=pd.Index(circuit.feeder.nodes, name="node"))


def _branch_flows(circuit: Circuit, grid: GridModel) -> pd.DataFrame:
    branches = metered_branches(circuit.feeder)
    readings, amps = read_branches(circuit, grid, branches)
    table = branch_table(branches).set_index("branch")
    table["loading_percent"], table["amps"] = readings["percent"], readings["amps"]
    table["p_kw"], table["q_kvar"] = readings["kva"].real, readings["kva"].imag
    for phase in () if circuit.feeder.single_phase else (1, 2, 3):
        table[f"amps_{phase}"] = [by_phase.get(phase, np.nan) for by_phase in amps]
    return table

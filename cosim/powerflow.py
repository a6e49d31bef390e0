"""One power flow of a feeder, with no inverters."""

import os

import numpy as np
import pandas as pd

from cosim.errors import warn
from feeders.errors import InputError, unknown
from feeders.flow.models import MODELS, GridModel
from feeders.io.catalog import find_feeder
from feeders.io.loading import load_feeder
from feeders.state import initial_state


def flow(
    feeder: str | os.PathLike[str], model: str = "ac", *, single_phase: bool = False
) -> pd.DataFrame:
    """Solve a built-in or stored feeder: `voltage_pu` and `angle_deg`, indexed by node.

    Voltages are to ground, and per unit of the model's own bases.
    """
    if model.lower() not in MODELS:
        raise InputError(unknown("model", model, MODELS))
    loaded = load_feeder(find_feeder(os.fspath(feeder)))
    warn(loaded.notes)
    circuit = loaded.circuit(single_phase)
    grid = GridModel(circuit, initial_state(circuit.feeder), model.lower())
    solution = grid.solve(np.zeros(0), np.zeros(0))
    return pd.DataFrame(
        {"voltage_pu": solution.voltage_pu, "angle_deg": grid.angles_deg()},
        index=pd.Index(circuit.feeder.nodes, name="node"),
    )

"""A grid model with a port at every node, and its slopes."""

import numpy as np

from feeders.flow.models import GridModel
from feeders.io.catalog import find_feeder
from feeders.loading import load_feeder
from feeders.model import Port
from feeders.state import initial_state


def model_at_every_node(source, model, **state):
    circuit = load_feeder(find_feeder(source)).whole
    ports = [Port(*node) for node in circuit.feeder.index]
    grid = GridModel(circuit, initial_state(circuit.feeder, **state), model, ports, 1e-13)
    return list(circuit.feeder.nodes), grid


def differences(grid, count, step_kva):
    """R and X by central differences of a grid model."""

    def column(p, q):
        return (
            (grid.solve(p, q).voltage_pu ** 2 - grid.solve(-p, -q).voltage_pu ** 2) / 2 / step_kva
        )

    nudges, zero = step_kva * np.diag(~grid.network.ungrounded), np.zeros(count)
    r = np.column_stack([column(nudge, zero) for nudge in nudges])
    return r, np.column_stack([column(zero, nudge) for nudge in nudges])

"""Short ways to run things."""

import warnings

import numpy as np

import cosim
from feeders.flow.models import GridModel
from feeders.io.catalog import find_feeder
from feeders.loading import load_feeder
from feeders.model import Port
from feeders.state import initial_state


def scenario(source, *groups, events=(), duration=20, model="linear", grid=(), seed=0, **feeder):
    return {
        "feeder": {"source": source, **feeder},
        "grid": {"model": model, **dict(grid)},
        "run": {"duration": duration, "seed": seed},
        "inverters": list(groups),
        "events": list(events),
    }


def run(source, out=None, **options):
    """Without the warning about steps, which many tests provoke on purpose."""
    simulation = source if isinstance(source, cosim.Simulation) else cosim.Simulation(source)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cosim.CosimWarning)
        return simulation.run(out, **options)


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

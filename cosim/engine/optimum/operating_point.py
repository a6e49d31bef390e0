"""The grid as the central optimisers see it: its loads, its source and its sun at one moment."""

from typing import NamedTuple

import numpy as np

from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.resolved import Setup
from feeders.flow.models import GridModel
from feeders.flow.sensitivity import Sensitivity
from feeders.model import Flags, Floats

TOLERANCE_PU = 1e-12


class OperatingPoint(NamedTuple):
    model: GridModel
    sensitivity: Sensitivity
    sun_kw: Floats
    """What each inverter delivers unless it curtails."""

    @classmethod
    def steady(cls, setup: Setup, stage: Stage) -> "OperatingPoint":
        """With every profile at 1."""
        model = setup.grid_model(stage.feeder, TOLERANCE_PU)
        sensitivity = setup.sensitivity(stage.feeder.switching)
        return cls(model, sensitivity, injected_kw(stage, model.live_ports))


def injected_kw(stage: Stage, live_ports: Flags) -> Floats:
    offered = [0.0 if u.tripped else min(u.kw, u.rated_power * u.kva) for u in stage.units]
    return np.array(offered) * live_ports

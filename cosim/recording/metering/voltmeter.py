"""The voltages that the limits judge, read from any solution outside a run."""

import numpy as np

from cosim.recording.metering import voltages
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.service_voltages import judged_voltages
from feeders.flow.bundles import bundled
from feeders.flow.models import GridModel
from feeders.model import Floats


class Voltmeter:
    """For the model's present topology."""

    def __init__(self, setup: Setup, model: GridModel) -> None:
        self._feeder, self._model, tally = setup.feeder, model, voltages.new_tally(setup)
        judged = judged_voltages(setup.feeder, model.network.ungrounded)
        voltages.watch(tally, setup.feeder, judged, model.network.live)
        slots = tally.excursions.slots[: tally.excursions.terms["count"][0]]
        self._tally, self._values = bundled(tally), np.zeros(len(slots))
        pairs = np.ones(len(slots) - len(tally.ignored), dtype=bool)
        self._counted = np.flatnonzero(np.append(tally.ignored == 0, pairs))
        self._slots = slots[self._counted]
        self.low_pu, self.high_pu = self._slots["low"].copy(), self._slots["high"].copy()

    def read(self) -> Floats:
        """Per unit of nominal."""
        voltages.read_values(self._tally, self._model.bundle, self._values)
        return self._values[self._counted]

    def name(self, k: int) -> str:
        return voltages.place_name(
            self._feeder, int(self._slots["node"][k]), int(self._slots["other"][k])
        )

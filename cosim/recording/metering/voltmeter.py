"""The voltages that the limits judge, read from any solution outside a run."""

import numpy as np

from cosim.recording.metering import excursions, voltages
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.service_voltages import judged_voltages, volts_per_unit
from feeders.flow.bundles import bundled
from feeders.flow.models import GridModel
from feeders.model import Floats


class Voltmeter:
    """For the model's present topology."""

    def __init__(self, setup: Setup, model: GridModel) -> None:
        self._feeder, self._model, tally = setup.feeder, model, voltages.new_tally(setup)
        judged = judged_voltages(setup.feeder, model.network.ungrounded)
        voltages.watch(tally, setup.feeder, judged, model.network.live)
        slots = excursions.in_use(tally.excursions)
        self._tally, self._values = bundled(tally), np.zeros(len(slots))
        pairs = np.ones(len(slots) - len(tally.ignored), dtype=bool)
        self._counted = np.flatnonzero(np.append(tally.ignored == 0, pairs))
        self._slots = slots[self._counted]
        self.low_pu, self.high_pu = self._slots["low"].copy(), self._slots["high"].copy()
        self.volts = volts_per_unit(setup.feeder, setup.scenario.limits)[self._slots["node"]]
        self._triples = tally.three_phase[: tally.totals["live_three_phase"][0]]

    @property
    def three_phase_buses(self) -> list[str]:
        return [self._feeder.nodes[i].rpartition(".")[0] for i in self._triples[:, 0]]

    def unbalance_percent(self) -> Floats:
        """Of each of those, in whichever order its phases come."""
        turns = np.exp(2j * np.pi / 3 * np.outer(range(3), (1, -1)))
        sequences = abs(self._model.phasors()[self._triples] @ turns)
        return np.asarray(100 * sequences.min(axis=1) / sequences.max(axis=1))

    def read(self) -> Floats:
        """Per unit of nominal."""
        voltages.read_values(self._tally, self._model.bundle, self._values)
        return self._values[self._counted]

    def name(self, k: int) -> str:
        return voltages.place_name(
            self._feeder, int(self._slots["node"][k]), int(self._slots["other"][k])
        )

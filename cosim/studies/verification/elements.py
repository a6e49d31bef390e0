"""The elements whose powers are compared, and how far those may differ."""

from typing import Any

import numpy as np

from cosim.scenario.setup.resolved import Setup
from cosim.studies.verification.cosim_day import Moment, banks
from cosim.studies.verification.opendss_day import element_names
from feeders.model import Complexes, Flags, Floats

AGREEMENT_PU, AGREEMENT_OF_POWER = 1e-4, 0.005
_OF_SIZE, _LEAST_KVA = 1e-4, 1e-3
_ROUNDING = 1e-10
"""A source's power is a small difference of large terms: this share of the largest is a size."""


def parts(kva: Complexes) -> Floats:
    """A row of kW, and a row of kvar."""
    return np.array([kva.real, kva.imag])


class Elements:
    """In the order of `Moment.kva`."""

    def __init__(self, setup: Setup, answer: dict[str, Any]) -> None:
        feeder = setup.feeder
        self.names = element_names(feeder, answer)
        self.kinds = np.array([name.partition(".")[0] for name in self.names])
        steps = {step.name: step for step in feeder.capacitors}
        sizes = [
            converter.kva if (converter := x.pv or x.storage) else abs(complex(x.kw, x.kvar))
            for x in feeder.loads
        ]
        sizes += [abs(steps[name].kvar) for name in banks(feeder)]
        admittance = setup.circuit.network(setup.initial.feeder.switching).ac.admittance
        whole = sum(sizes) + _ROUNDING * abs(admittance).max()
        self._sizes_kva = np.array([whole] * len(feeder.sources) + sizes)
        self.buses = [source.bus for source in feeder.sources] + [x.bus for x in feeder.loads]
        self.buses += [steps[name].bus for name in banks(feeder)]

    def differ(self, one: Moment, other: Moment) -> Flags:
        """Like `parts`. A power near 0 is judged against the element's size."""
        a, b = parts(one.kva), parts(other.kva)
        least = _OF_SIZE * np.maximum(self._sizes_kva, abs(other.kva)) + _LEAST_KVA
        return np.asarray(abs(a - b) > np.maximum(AGREEMENT_OF_POWER * abs(b), least))

    def are_alike(self, one: Moment, other: Moment) -> bool:
        gap_pu = abs(one.voltage_pu - other.voltage_pu).max()
        return bool(gap_pu <= AGREEMENT_PU and not self.differ(one, other).any())

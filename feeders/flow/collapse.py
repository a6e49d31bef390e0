"""Where a power flow with no solution breaks down, and whose power does it."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from feeders.errors import PowerFlowError
from feeders.flow.network import Network
from feeders.model import Complexes

_LEAST_SHARE = 0.2  # of the largest culprit's part, for another to be named


class Collapse(PowerFlowError):
    def __init__(self, symptom: str, node: str, is_rise: bool, culprits: str) -> None:
        super().__init__(symptom, node, is_rise, culprits)
        self.symptom, self.node, self.is_rise, self.culprits = symptom, node, is_rise, culprits

    def __str__(self) -> str:
        return (
            f"{self.symptom}: the feeder probably cannot carry this much power. The voltage "
            f"gives way at {self.node}, mostly through {self.culprits}; "
            "reduce the load or the inverters' output"
        )


def weakest(
    network: Network, incidence: sparse.csr_array, power_kva: Complexes, names: Sequence[str]
) -> tuple[int, bool, list[str]]:
    """The node that the ports' powers move furthest, whether they raise it, and who does most.

    There is no solution to read this from, so it is taken from the first round of the iteration.
    """
    matrix, ports = network.ac, network.port_matrix(incidence)
    power_kva = np.nan_to_num(power_kva, nan=1e300)
    power_kva /= max(abs(power_kva).max(initial=0), 1)
    w = ports @ matrix.no_load
    current = np.divide(power_kva, w, out=np.zeros_like(w), where=abs(w) > 1e-6).conj()
    moves = network.expand @ matrix.solve(ports.T @ current)
    node = int(abs(moves).argmax())
    impedances = ports @ matrix.solve(network.expand[[node]].toarray()[0], transposed=True)
    parts: dict[str, float] = defaultdict(float)
    for name, part in zip(names, (impedances * current * moves[node].conj()).real, strict=True):
        parts[name] += part
    ranked = sorted(parts, key=lambda name: -parts[name])
    is_rise = (moves[node] * (network.expand @ matrix.no_load)[node].conj()).real > 0
    return (
        node,
        bool(is_rise),
        [name for name in ranked if parts[name] >= _LEAST_SHARE * parts[ranked[0]]],
    )

"""Check an import: our solver must repeat the engine's snapshot."""

import numpy as np

from feeders.errors import InputError, PowerFlowError
from feeders.flow.models import GridModel
from feeders.flow.network import Circuit
from feeders.state import initial_state

_AGREEMENT_PU, _TOLERATED_PU = 1e-5, 5e-4


def check_agreement(circuit: Circuit, volts: dict[str, list[float]], label: str) -> list[str]:
    """Refuse a model whose voltages we get wrong, whatever the cause; note a small difference."""
    feeder = circuit.feeder
    remedy = "it uses something that is not modelled here; simplify the elements near that node"
    model = GridModel(circuit, initial_state(feeder), "ac", tolerance_pu=1e-7)
    try:
        model.solve(np.zeros(0), np.zeros(0))
    except PowerFlowError:
        raise InputError(f"{label}: OpenDSS solves it and we cannot; {remedy}") from None
    theirs = np.array([complex(*volts.get(node, (0, 0))) for node in feeder.nodes])
    theirs /= 1000 * feeder.base_kv
    live, floating = model.network.live, model.network.ungrounded
    error = np.where(live, model.phasors() - theirs, np.where(abs(theirs) > 0.7, theirs, 0))
    # The voltage to ground of a floating bus rests on parts per million in both programs.
    for bus in {bus for (bus, _), on in zip(feeder.index, floating, strict=True) if on}:
        nodes = feeder.indices(bus, feeder.buses[bus].phases)
        if floating[nodes].all():
            error[nodes] -= error[nodes].mean()
    worst = int(abs(error).argmax())
    fact = f"our voltage at {feeder.nodes[worst]} is {abs(error[worst]):.2g} pu from OpenDSS's"
    if not abs(error[worst]) <= _TOLERATED_PU:
        raise InputError(f"{label}: {fact}; {remedy}")
    return [fact] if abs(error[worst]) > _AGREEMENT_PU else []

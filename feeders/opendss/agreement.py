"""Check an import: our solver must repeat the engine's snapshot."""

from collections.abc import Iterator

import numpy as np

from feeders.errors import InputError, PowerFlowError, some
from feeders.flow.models import GridModel
from feeders.flow.network import Circuit
from feeders.model import Complexes, Feeder, Flags
from feeders.state import initial_state

_AGREEMENT_PU, _TOLERATED_PU = 1e-5, 5e-4
_WIDEST_JUMP_PU = 0.02


def check_agreement(circuit: Circuit, volts: dict[str, list[float]], label: str) -> list[str]:
    """Refuse a model whose voltages we get wrong, whatever the cause; note a small difference."""
    feeder = circuit.feeder
    model = GridModel(circuit, initial_state(feeder), "ac", tolerance_pu=1e-7)
    theirs = np.array([complex(*volts.get(node, (0, 0))) for node in feeder.nodes])
    theirs /= 1000 * feeder.base_kv
    try:
        error = _differences(model, feeder, theirs)
    except PowerFlowError:
        cause = _cause(model, feeder, theirs)
        raise InputError(f"{label}: OpenDSS solves it and we cannot; {cause}") from None
    worst = int(error.argmax())
    if error[worst] <= _AGREEMENT_PU:
        return []
    fact = f"our voltage at {feeder.nodes[worst]} is {error[worst]:.2g} pu from OpenDSS's"
    if error[worst] <= _TOLERATED_PU:
        return [fact]
    if error[worst] <= _WIDEST_JUMP_PU and _is_also_a_solution(model, feeder, theirs):
        return [f"{fact}; both are solutions, as can happen where a load's curve jumps"]
    raise InputError(f"{label}: {fact}; {_cause(model, feeder, theirs)}")


def _differences(model: GridModel, feeder: Feeder, theirs: Complexes) -> np.ndarray:
    model.solve(np.zeros(0), np.zeros(0))
    live, floating = model.network.live, model.network.ungrounded
    is_fed = (abs(theirs) > 0.7) & ~_islanded(model, feeder)
    error = np.where(live, model.phasors() - theirs, np.where(is_fed, theirs, 0))
    # The voltage to ground of a floating bus rests on parts per million in both programs.
    for bus in {bus for (bus, _), on in zip(feeder.index, floating, strict=True) if on}:
        nodes = feeder.indices(bus, feeder.buses[bus].phases)
        if floating[nodes].all():
            error[nodes] -= error[nodes].mean()
    return np.asarray(abs(error))


def _islanded(model: GridModel, feeder: Feeder) -> Flags:
    """The buses that are cut off with generation, to which OpenDSS gives an arbitrary voltage."""
    live, dead_buses = model.network.live, set(feeder.buses)
    dead_buses -= {bus for (bus, _), on in zip(feeder.index, live, strict=True) if on}
    has_generation = any(x.kind != "load" and x.bus in dead_buses for x in feeder.loads)
    return np.array([has_generation and bus in dead_buses for bus, _ in feeder.index])


def _is_also_a_solution(model: GridModel, feeder: Feeder, theirs: Complexes) -> bool:
    model.start_from(theirs)
    try:
        return bool(_differences(model, feeder, theirs).max() <= _AGREEMENT_PU)
    except PowerFlowError:
        return False


def _cause(model: GridModel, feeder: Feeder, theirs: Complexes) -> str:
    """At OpenDSS's voltages, our currents add up everywhere but at the element that differs."""
    if (dead := ~model.network.live & (abs(theirs) > 0.7)).any():
        node = feeder.nodes[dead.argmax()]
        there = some(name for name, nodes in _elements(feeder) if dead[nodes].any())
        return (
            f"only OpenDSS gives {node} a voltage, which no source reaches by all the phases "
            f"that it needs; check the phases of {there}, or disable them"
        )
    mismatch = model.mismatch_kva(theirs)
    worst = int(mismatch.argmax())
    names = _suspects(feeder, worst, mismatch > 0.01 * mismatch[worst])
    return (
        f"the currents at {feeder.nodes[worst]} differ by {mismatch[worst]:.3g} kVA, so "
        f"{'one of ' * (len(names) > 1)}{some(names)} uses something that is not modelled; "
        "disable it, or write it as a plain load or branch"
    )


def _suspects(feeder: Feeder, worst: int, is_off: Flags) -> list[str]:
    """The elements at the worst node that best match where else the currents differ."""
    buses = np.array([bus for bus, _ in feeder.index])
    scores = {}
    for name, nodes in _elements(feeder):
        if worst in nodes:
            ends = set(buses[nodes])
            is_at_every_end = ends == set(buses[nodes][is_off[nodes]])
            scores[name] = (is_at_every_end, bool(is_off[nodes].all()), int(is_off[nodes].sum()))
    return [name for name, score in scores.items() if score == max(scores.values())]


def _elements(feeder: Feeder) -> Iterator[tuple[str, list[int]]]:
    """Each under its name in OpenDSS, with its nodes."""

    def nodes(*ends: tuple[str, tuple[int, ...]]) -> list[int]:
        return sorted({feeder.index[bus, p] for bus, phases in ends for p in phases if p})

    for line in feeder.lines:
        name = line.name if "." in line.name else f"line.{line.name}"
        yield name, nodes((line.from_bus, line.phases), (line.to_bus, line.to_phases))
    for element in feeder.elements:
        yield element.name, nodes(*element.terminals)
    shunts = [(x.full_name, x.ports) for x in feeder.loads]
    shunts += [(f"capacitor.{bank.name}", bank.ports) for bank in feeder.capacitors]
    shunts += [(f"the vsource at {source.bus}", source.ports) for source in feeder.sources]
    for name, ports in shunts:
        yield name, nodes(*((port.bus, port.phases) for port in ports))

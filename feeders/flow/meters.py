"""Voltages and currents at a branch's terminal, as linear functions of the node voltages."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feeders.flow.network import Circuit, Network
from feeders.model import Complexes, Element, Feeder, Line, Regulator, Terminal

_TOKEN_IMPEDANCE = 1e-9j  # per unit on 1 kVA: a drop of 1e-6 pu at 1 Mvar


class Reading(NamedTuple):
    """The sum of these weights times the per-unit voltages of these nodes."""

    nodes: Sequence[int]
    weights: Complexes


def with_metered_regulators(feeder: Feeder) -> Feeder:
    """An ideal regulator has no current of its own, so those under control get a token impedance.

    Each phase becomes a regulator of the same name, unless they are ganged.
    """
    regulators: list[Regulator] = []
    elements = list(feeder.elements)
    for regulator in feeder.regulators:
        control, count = regulator.control, len(regulator.phases)
        if control is None or regulator.winding:
            regulators.append(regulator)
            continue
        y = 1 / (_TOKEN_IMPEDANCE * 1000 * feeder.buses[regulator.from_bus].base_kv ** 2)
        for k in [0] if control.ganged else range(count):
            phases = regulator.phases if control.ganged else regulator.phases[k : k + 1]
            own = {
                key: (getattr(control, key) * count)[k : k + 1]
                for key in ("set_volts", "band_volts", "r_volts", "x_volts")
            }
            regulators.append(
                replace(
                    regulator,
                    phases=phases[:1],
                    taps=regulator.taps[k : k + 1],
                    winding=(len(elements), 1),
                    control=control.model_copy(update=own | {"terminal": 2}),
                )
            )
            ends = tuple(Terminal(bus, phases) for bus in regulator.buses)
            matrix = y * np.kron([[1, -1], [-1, 1]], np.eye(len(phases)))
            name = f"regulator.{regulator.name}"
            elements.append(
                Element(name, *regulator.edges[0], phases, ends, matrix, rating=regulator.rating)
            )
    return replace(feeder, regulators=tuple(regulators), elements=tuple(elements))


def terminals_of(branch: Line | Element) -> tuple[Terminal, ...]:
    if isinstance(branch, Element):
        return branch.terminals
    return Terminal(branch.from_bus, branch.phases), Terminal(branch.to_bus, branch.to_phases)


def voltage_between(feeder: Feeder, bus: str, phase: int, other: int) -> Reading:
    """Per unit of the bus's base."""
    nodes = feeder.indices(bus, filter(None, (phase, other)))
    return Reading(nodes, np.array([1, -1] if phase else [-1], dtype=complex)[: len(nodes)])


def currents_into(
    circuit: Circuit, network: Network, position: int, terminal: int
) -> list[Reading]:
    """In amperes, for each conductor of one terminal of the feeder's `switchable[position]`."""
    feeder = circuit.feeder
    branch = feeder.switchable[position]
    ends = terminals_of(branch)
    nodes = np.array([node for end in ends for node in feeder.indices(*end)])
    if isinstance(branch, Element):
        primitives = circuit.topology.primitives
        own = primitives.element == position - len(feeder.lines)
        gains = primitives.gains(network.switching, network.charged)[own]
        matrix = gains[:, None] * branch.admittance_siemens * gains
    else:
        stacks = circuit.wiring(network.switching.closed).stacks
        stack = next(stack for stack in stacks if stack.nodes.shape[1] == len(nodes))
        k = np.searchsorted(stack.positions, position)
        y = stack.series[k]
        matrix = np.block([[y, -y], [-y, y]]) + stack.shunt[k]
    wired = nodes < len(feeder.nodes)
    matrix = matrix[:, wired] * 1000 * feeder.base_kv[nodes[wired]]
    first = sum(len(end.phases) for end in ends[:terminal])
    rows = matrix[first : first + len(ends[terminal].phases)]
    return [Reading(nodes[wired].tolist(), row) for row in rows]


def moves_into(
    circuit: Circuit, in_elements: np.ndarray, position: int, terminal: int, conductor: int
) -> np.ndarray:
    """What taps add to one of those currents, from `Movables.in_elements`."""
    primitives, element = circuit.topology.primitives, position - len(circuit.feeder.lines)
    own = np.flatnonzero((primitives.element == element) & (primitives.terminal == terminal))
    return in_elements[np.isin(in_elements["row"], own[conductor : conductor + 1])]

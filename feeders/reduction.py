"""The single-phase equivalent of a multiphase feeder."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from feeders.model import Complexes, Feeder, Line, Port, Regulator, Transformer


def phase_rotation(phases: Iterable[int]) -> Complexes:
    """Balanced unit voltages: the paper's vector α, for these phases."""
    return np.exp(-2j * np.pi / 3 * (np.array(list(phases)) - 1))


def single_phase_equivalent(feeder: Feeder) -> Feeder:
    """One node a bus, at line-to-line voltage, with three-phase total powers.

    Each branch keeps the mean voltage drop that it has when its phases share the flow equally.
    For three phases that is the positive-sequence impedance; a single-phase lateral counts
    three times, because one conductor carries the whole flow.
    """
    if feeder.single_phase:
        return feeder
    buses = {
        name: replace(bus, phases=(1,), base_kv=bus.base_kv * math.sqrt(3))
        for name, bus in feeder.buses.items()
    }
    return replace(
        feeder,
        single_phase=True,
        buses=buses,
        lines=tuple(map(_line, feeder.lines)),
        regulators=tuple(map(_regulator, _by_ends(feeder.regulators))),
        transformers=tuple(map(_transformer, feeder.transformers)),
        capacitors=tuple(replace(c, ports=(Port(c.ports[0].bus, 1),)) for c in feeder.capacitors),
        loads=tuple(replace(load, ports=(Port(load.bus, 1),)) for load in feeder.loads),
    )


def _by_ends(regulators: Iterable[Regulator]) -> Iterable[list[Regulator]]:
    banks = defaultdict(list)
    for regulator in regulators:
        banks[regulator.from_bus, regulator.to_bus].append(regulator)
    return banks.values()


def _line(line: Line) -> Line:
    alpha = phase_rotation(line.phases)
    impedance = alpha.conj() @ line.impedance_ohm @ alpha * 3 / len(alpha) ** 2
    charging = (alpha.conj() @ line.charging_siemens @ alpha).real / 3
    return replace(
        line,
        phases=(1,),
        impedance_ohm=np.array([[impedance]]),
        charging_siemens=np.array([[charging]]),
    )


def _regulator(bank: list[Regulator]) -> Regulator:
    """Single-phase units between the same buses become one, or they would short each other."""
    taps = [tap for regulator in bank for tap in regulator.taps]
    return replace(bank[0], phases=(1,), taps=(sum(taps) / len(taps),))


def _transformer(transformer: Transformer) -> Transformer:
    first, second = (
        kv if port.other else kv * math.sqrt(3)
        for kv, port in zip(transformer.winding_kv, transformer.units[0], strict=True)
    )
    unit = (Port(transformer.from_bus, 1), Port(transformer.to_bus, 1))
    return replace(transformer, phases=(1,), units=(unit,), winding_kv=(first, second))

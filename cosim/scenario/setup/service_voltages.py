"""The voltages that are held against the range: those that a customer would measure."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosim.scenario.limits import Limits
from feeders.model import GROUND, Bus, Feeder, Flags, Floats, Port

_SAME_LEVEL = 1.25
_HIGH_LEG = 1.5  # its voltage to ground over the bus's level; nothing is rated for it


class Judged(NamedTuple):
    scale: Floats
    """From a node's voltage to per unit of nominal; NaN if that to ground is not judged."""
    pairs: list[Port]
    """Between phases, or from a phase to its neutral."""


def judged_voltages(feeder: Feeder, ungrounded: Flags) -> Judged:
    scale = 1 / np.array([feeder.buses[bus].level_pu for bus, _ in feeder.index])
    pairs, wires = list[Port](), _neutral_wires(feeder) if feeder.neutral.any() else {}
    floating = {
        bus
        for (bus, _), lost in zip(
            feeder.index, (ungrounded & ~feeder.neutral).tolist(), strict=True
        )
        if lost
    }
    for name, bus in feeder.buses.items():
        if bus.neutrals or bus.phase_pu or bus.three_wire or name in floating:
            scale[feeder.indices(name, bus.phases)] = np.nan
            for port in _ports(bus, wires.get(name, GROUND), name in floating):
                if port.other:
                    pairs.append(port)
                else:
                    scale[feeder.index[name, port.phase]] = 1 / bus.nominal_pu(port)
    return Judged(scale, pairs)


@lru_cache(maxsize=4)
def at_customers(feeder: Feeder) -> Flags:
    """The nodes that supply a load."""
    ports = (port for load in feeder.loads if load.kind == "load" for port in load.ports)
    found = np.zeros(len(feeder.nodes), dtype=bool)
    found[[feeder.index[port.bus, phase] for port in ports for phase in port[1:] if phase]] = True
    return found


def usual_volts(feeder: Feeder, limits: Limits) -> float | None:
    """The commonest nominal volts among the nodes whose limits are in volts."""
    volts = volts_per_unit(feeder, limits)
    levels, counts = np.unique(volts[~np.isnan(volts)].round(6), return_counts=True)
    return float(levels[counts.argmax()]) if len(levels) else None


def volts_per_unit(feeder: Feeder, limits: Limits) -> Floats:
    """The nominal volts of each node that `voltage_volts` applies to, and NaN at the others."""
    if limits.voltage_volts is None:
        return np.full(len(feeder.nodes), np.nan)
    volts = np.array([1000 * feeder.buses[bus].level_kv for bus, _ in feeder.index])
    middle = sum(limits.voltage_volts) / 2
    # The band may be for the voltage to neutral, or for that between phases.
    if feeder.single_phase:
        other = volts / math.sqrt(3)
    else:
        other = volts * [
            2 if feeder.buses[b].split_phase else math.sqrt(3) for b, _ in feeder.index
        ]
    fits = [abs(np.log(each / middle)) < math.log(_SAME_LEVEL) for each in (volts, other)]
    return np.select(fits, [volts, other], np.nan)


def voltage_band(feeder: Feeder, limits: Limits) -> tuple[Floats, Floats]:
    """Each node's lowest and highest allowed voltage, per unit of its nominal one."""
    volts, band = volts_per_unit(feeder, limits), limits.voltage_volts or (0.0, 0.0)
    low, high = (np.where(np.isnan(volts), limits.voltage[k], band[k] / volts) for k in (0, 1))
    return low, high


def _ports(bus: Bus, neutral: int, is_floating: bool) -> Iterator[Port]:
    phases = bus.without_neutrals()
    if bus.phase_pu and bus.neutrals:
        neutral = bus.neutrals[0]
    has_return = bool(neutral) or not (is_floating or bus.three_wire)
    if len(phases) > 1 and (bus.phase_pu or not has_return):
        yield from bus.connect(phases, "delta")
    if has_return or (len(phases) == 1 and not is_floating):
        for port in (Port(bus.name, phase, neutral) for phase in phases):
            if len(phases) == 1 or not np.isclose(bus.nominal_pu(port) / bus.level_pu, _HIGH_LEG):
                yield port


def _neutral_wires(feeder: Feeder) -> dict[str, int]:
    """Each bus's neutral, unless that is merely the star point of one device."""
    ends = [(line.from_bus, line.phases) for line in feeder.lines]
    ends += [(line.to_bus, line.to_phases) for line in feeder.lines]
    ends += [(load.bus, load.ports[0].phases) for load in feeder.loads if len(load.ports) == 1]
    used = {(bus, node) for bus, nodes in ends for node in nodes}
    return {
        name: node
        for name, bus in feeder.buses.items()
        for node in reversed(bus.neutrals)
        if (name, node) in used
    }

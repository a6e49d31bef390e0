"""Warnings about a feeder that solves, but is probably not what its author meant."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from feeders.errors import PowerFlowError, some
from feeders.flow.admittance import nominal_kv
from feeders.flow.models import GridModel
from feeders.flow.network import Circuit
from feeders.model import SAME_VOLTAGE, Capacitor, Feeder, Flags, Load
from feeders.state import initial_state

_MISMATCH = 1.13  # 240 V against 208 V is a slip; a 13.8 kV capacitor on 12.47 kV is a custom
_LEAST_SHARE = 0.01  # of the load, below which its misrating cannot move a result
_MOST_GROUPS = 4
_HIGHEST_PU = 1.25


def doubts(circuit: Circuit) -> list[str]:
    feeder = circuit.feeder
    live = circuit.wiring(initial_state(feeder).switching.closed).live
    return [*_bases(feeder), *_dead(circuit, live), *_ratings(feeder, live)]


def doubt_solution(circuit: Circuit) -> list[str]:
    """For the formats that also hold transmission grids, whose charging can rule the voltage."""
    try:
        grid = GridModel(circuit, initial_state(circuit.feeder), "ac")
        voltage_pu = np.nan_to_num(grid.solve(np.zeros(0), np.zeros(0)).voltage_pu)
    except PowerFlowError:  # whatever needs this solution will say so
        return []
    if voltage_pu.max() <= _HIGHEST_PU:
        return []
    node = circuit.feeder.nodes[voltage_pu.argmax()]
    return [
        f"its power flow has node {node} at {voltage_pu.max():.3g} pu. A transmission grid whose "
        "generators do not hold their voltage can have several solutions, and this may not be "
        "the one that your own tool finds; compare them, or make its large generators slacks"
    ]


def _bases(feeder: Feeder) -> Iterator[str]:
    to_line = 1 if feeder.single_phase else math.sqrt(3)
    groups = defaultdict(list)
    for bus in feeder.buses.values():
        # No one base suits all the phases of a delta that is grounded off its centre.
        suited = any(1 / SAME_VOLTAGE < pu < SAME_VOLTAGE for pu in (bus.level_pu, *bus.phase_pu))
        if not suited and bus.without_neutrals():
            nominal = f"{bus.level_kv * to_line:.4g} kV"
            if bus.split_phase and not bus.phase_pu:
                nominal += f" (legs of {1000 * bus.level_kv:.4g} V)"
            groups[f"{bus.base_kv * to_line:.4g} kV", nominal].append(bus.name)
    if groups:
        facts = {
            f"is {base} at {{}}, where the ratings give {nominal}": names
            for (base, nominal), names in groups.items()
        }
        yield (
            f"the voltage base {_told(facts)}. Inverters and the summary go by the ratings, but "
            "node voltages are per unit of the base; to match them, correct the base with "
            "`Set VoltageBases` or `SetkVBase` (in a feeder file, the bus's `kv`)"
        )


def _dead(circuit: Circuit, live: Flags) -> Iterator[str]:
    feeder = circuit.feeder
    for kind, is_load in (("load", True), ("generation", False)):
        devices = [load for load in feeder.loads if (load.kind == "load") == is_load]
        dead = [load for load in devices if _dead_share(feeder, load, live)]
        if not dead:
            continue
        reachable = circuit.topology.energised((True,) * len(feeder.switchable))
        causes = defaultdict(list)
        for load in dead:
            causes[_dead_share(feeder, load, reachable) > 0].append(load)
        total_kw = sum(abs(load.kw) for load in devices)
        for is_stray, loads in causes.items():
            kw = sum(abs(load.kw) * _dead_share(feeder, load, live) for load in loads)
            share = f" ({100 * kw / total_kw:.3g}%)" if total_kw else ""
            names = some(f"{load.name} at {_dead_place(feeder, load, live)}" for load in loads)
            remedy = (
                "no branch brings the source there, so check the bus's name and phases"
                if is_stray
                else "an open branch cuts it off, so close that if it should be served"
            )
            yield f"{kw:,.6g} kW of the {kind}{share} is dead at the start: {names}; {remedy}"


def _dead_share(feeder: Feeder, device: Load | Capacitor, live: Flags) -> float:
    index = feeder.index
    dead = (not all(live[index[p.bus, phase]] for phase in p.phases) for p in device.ports)
    return sum(dead) / len(device.ports)


def _dead_place(feeder: Feeder, load: Load, live: Flags) -> str:
    phases = sorted({phase for port in load.ports for phase in port.phases})
    dead = [phase for phase in phases if not live[feeder.index[load.bus, phase]]]
    is_whole = len(dead) == len(feeder.buses[load.bus].phases)
    return load.bus if is_whole else ".".join([load.bus, *map(str, dead)])


def _ratings(feeder: Feeder, live: Flags) -> Iterator[str]:
    def is_misrated(device: Load | Capacitor) -> bool:
        """A dead bus may have no level of its own to compare with."""
        suits = 1 / _MISMATCH < device.rated_pu < _MISMATCH
        return not suits and not _dead_share(feeder, device, live)

    named: list[tuple[str, Load | Capacitor]] = [
        *((load.name, load) for load in feeder.loads if load.kind != "load"),
        *((f"capacitor.{bank.name}", bank) for bank in feeder.capacitors),
    ]
    loads = [load for load in feeder.loads if load.kind == "load"]
    # Above its rated voltage, a load can draw as an impedance does.
    at_stake = sum(abs(x.kw) / min(x.rated_pu, 1) ** 2 for x in loads if is_misrated(x))
    if at_stake >= _LEAST_SHARE * sum(abs(load.kw) for load in loads):
        named += [(f"load.{load.name}", load) for load in loads]
    groups = defaultdict(list)
    for name, device in named:
        if is_misrated(device):
            kv = nominal_kv(feeder, device.ports[0])
            groups[f"{kv * device.rated_pu:.4g} kV on {kv:.4g} kV ({{}})"].append(name)
    if groups:
        yield (
            "some devices are rated for another voltage than the one across each of their phases, "
            f"so their power may be far from the rated one: {_told(groups)}. Correct their kV or "
            "their connection; OpenDSS takes kV as line-to-line for two or three phases, and as "
            "across the device for one"
        )


def _told(groups: dict[str, list[str]]) -> str:
    """The largest groups, each with its names in place of `{}`."""
    ranked = sorted(groups.items(), key=lambda group: -len(group[1]))
    told = [fact.format(some(names)) for fact, names in ranked[:_MOST_GROUPS]]
    rest = [name for _, names in ranked[_MOST_GROUPS:] for name in names]
    return "; ".join(told) + (f"; likewise {some(rest)}" if rest else "")

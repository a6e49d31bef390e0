"""Find the cause of a difference among its effects."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.unmodelled import unmodelled_in
from cosim.studies.verification.cosim_day import Moment
from cosim.studies.verification.elements import AGREEMENT_PU, Elements
from feeders.model import Feeder, Source

# Ranks of a lead: the higher, the less else could have brought it about.
_FOLLOWS, _CONTROLLED, _PUSHES_BACK, _BY_ITSELF, _EMF, _SWITCH = range(6)
_STEEPEST_LOAD = 6
"""The most by which a power with no control follows its voltage, in pu for each pu."""


class _Lead(NamedTuple):
    rank: int
    size: float
    element: str
    evidence: str


class Step(NamedTuple):
    number: int
    ours: Moment
    theirs: Moment


def suspect(
    setup: Setup, answer: dict[str, Any], elements: Elements, first: Step, worst: Step
) -> dict[str, Any]:
    """What was measured picks the element. Its settings and controls then explain it.

    By the `worst` step, effects of the `first` difference have spread, so only a plain cause
    counts there.
    """
    plan, (switch, when) = answer["plan"], answer["operated"] or ("", np.inf)
    leads = [(lead, first) for lead in _leads(setup, elements, first.ours, first.theirs)]
    if when <= first.number:
        fact = f"{switch} has opened or closed in OpenDSS, and never does so here"
        leads.append((_Lead(_SWITCH, 0, switch, fact), first))
    if when > worst.number:
        later = _powers(setup, elements, worst.ours, worst.theirs)
        leads += [(lead, worst) for lead in later if lead.rank >= _BY_ITSELF]
    reasons: dict[str, list[str]] = {}
    for row in unmodelled_in(setup.scenario, setup.feeder, setup.units):
        reasons.setdefault(row.element, []).append(row.setting)

    def explained(element: str) -> str | None:
        names = (*answer["controls"].get(element, ()), element)
        return next((name for name in names if name in reasons), None)

    def weight(lead: _Lead) -> tuple[int, bool, float]:
        """Controls that answer each other all differ alike, so among them a warning decides."""
        return lead.rank, lead.rank == _CONTROLLED and bool(explained(lead.element)), lead.size

    (*_, name, fact), step = max(leads, key=lambda pair: weight(pair[0]))
    if not (step.ours.has_settled and step.theirs.has_settled):
        whose = "our" if step.theirs.has_settled else "its"
        fact += f"; {whose} solution had not come to rest there"
    name, time_s = explained(name) or name, plan["start"] + (step.number + 1) * plan["step"]
    return {
        "element": name,
        "evidence": fact,
        "unmodelled": reasons.get(name, []),
        "time_s": time_s,
    }


def _leads(setup: Setup, elements: Elements, ours: Moment, theirs: Moment) -> Iterator[_Lead]:
    yield from _powers(setup, elements, ours, theirs)
    yield from _devices(setup, ours, theirs)
    gaps = abs(ours.voltage_pu - theirs.voltage_pu)
    node = setup.feeder.nodes[k := int(gaps.argmax())]
    fact = (
        f"{node} is at {ours.voltage_pu[k]:.5f} pu here, and at {theirs.voltage_pu[k]:.5f} in "
        "OpenDSS, and no element's power explains it"
    )
    size = np.inf if gaps[k] > AGREEMENT_PU else 0
    yield _Lead(_FOLLOWS, size, f"bus {node.rpartition('.')[0]}", fact)


def _powers(setup: Setup, elements: Elements, ours: Moment, theirs: Moment) -> Iterator[_Lead]:
    """A cause moves the voltage its own way. What answers the voltage pushes back."""
    feeder, differs = setup.feeder, np.logical_or(*elements.differ(ours, theirs))
    controlled = {unit.entry.replaces.name for unit in setup.units if unit.entry.replaces}
    controlled |= {f"capacitor.{each.name}" for each in setup.devices if each.regulator is None}
    for k, (name, bus) in enumerate(zip(elements.names, elements.buses, strict=True)):
        nodes = feeder.indices(
            bus, feeder.buses[bus].without_neutrals() or feeder.buses[bus].phases
        )
        rises, more = ours.voltage_pu[nodes] - theirs.voltage_pu[nodes], ours.kva[k] - theirs.kva[k]
        rise_pu = rises[abs(rises).argmax()]
        fact = f"{name} delivers {_text(ours.kva[k])} here, and {_text(theirs.kva[k])} in OpenDSS"
        if k < len(feeder.sources):
            drop_pu = _drop_pu(feeder, feeder.sources[k], more)
            gap_pu = rises.mean() + drop_pu.real
            if abs(gap_pu) > (abs(rise_pu) + abs(drop_pu)) / 4 + AGREEMENT_PU / 10:
                way = "higher" if gap_pu > 0 else "lower"
                fact += f"; its own voltage is about {abs(gap_pu):.2g} pu {way} here"
                yield _Lead(_EMF, abs(gap_pu), name, fact)
            elif differs[k]:
                yield _Lead(_FOLLOWS, abs(more), name, fact)
        elif differs[k]:
            rank = _CONTROLLED if name in controlled else _BY_ITSELF
            reach_kva = abs(rise_pu) * max(abs(ours.kva[k]), abs(theirs.kva[k]))
            if abs(more) <= _STEEPEST_LOAD * reach_kva:
                rank = _FOLLOWS
            elif rank == _BY_ITSELF and (more.real + more.imag) * rise_pu < 0:
                rank = _PUSHES_BACK
            yield _Lead(rank, abs(more), name, fact)


def _drop_pu(feeder: Feeder, source: Source, kva: complex) -> complex:
    """That this much more power causes within the source, if it is balanced."""
    z, count = source.impedance_ohm, len(source.ports)
    assert z is not None
    own_ohm = z[0, 0] - (z[0, 1:].mean() if count > 1 else 0)
    return complex(
        own_ohm * kva.conjugate() / (1000 * count * feeder.buses[source.bus].base_kv ** 2)
    )


def _devices(setup: Setup, ours: Moment, theirs: Moment) -> Iterator[_Lead]:
    for device, a, b in zip(setup.devices, ours.positions, theirs.positions, strict=True):
        if abs(a - b) > 1e-3:
            name = f"capacitor.{device.name}" if device.regulator is None else device.name
            fact = f"{name} is at step {a:.4g} here, and at {round(b, 4) + 0:.4g} in OpenDSS"
            if any(load.pv and load.pv.controller for load in setup.feeder.loads):
                fact += "; there, it can be set off by InvControls that have not yet converged"
            yield _Lead(_CONTROLLED, np.inf, name, fact)


def _text(kva: complex) -> str:
    return f"{round(kva.real, 3) + 0:g} kW and {round(kva.imag, 3) + 0:g} kvar"

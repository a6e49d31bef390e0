"""Compare two courses of one day: every voltage, and every element's kW and kvar."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cosim.scenario.setup.resolved import Setup
from cosim.studies.verification import blame
from cosim.studies.verification.cosim_day import Moment
from cosim.studies.verification.elements import Elements, parts
from cosim.studies.verification.opendss_day import operations
from feeders.errors import PowerFlowError


def compare_courses(
    setup: Setup, answer: dict[str, Any], ours: Iterable[Moment], theirs: Iterable[Moment]
) -> dict[str, Any]:
    """`answer` is OpenDSS's account of its day, with the plan and its own count of moves."""
    feeder, plan, elements = setup.feeder, answer["plan"], Elements(setup, answer)
    step_s, powers = plan["step"], _Powers(elements)
    is_tap = np.array([device.regulator is not None for device in setup.devices], dtype=bool)
    start = [d.position(feeder, setup.initial.feeder.switching)["tap"] for d in setup.devices]
    before, moves = np.array(start, dtype=float), np.zeros(len(start))
    restless, worst, has_moved = [0, 0], (-1.0, 0, 0.0), False
    onset, failure, first, time_s = None, None, None, plan["start"]
    try:
        for step, pair in enumerate(zip(ours, theirs, strict=True)):
            time_s, first = plan["start"] + (step + 1) * step_s, first or pair
            gaps = abs(pair[0].voltage_pu - pair[1].voltage_pu)
            if gaps.max() > worst[0]:
                worst = (float(gaps.max()), int(gaps.argmax()), time_s)
                widest = blame.Step(step, *pair)
            if onset is None and not elements.are_alike(*pair):
                onset = blame.Step(step, *pair)
            has_moved = has_moved or not all(map(elements.are_alike, pair, first))
            powers.add(*pair, step_s / 3600)
            for side, moment in enumerate(pair):
                restless[side] += not moment.has_settled
            before, moves = pair[0].positions, moves + abs(pair[0].positions - before)
    except PowerFlowError as error:
        failure = f"at {time_s + step_s:g} s, {error}"
    suspect = blame.suspect(setup, answer, elements, onset, widest) if onset else None
    if answer["edits"] and not suspect:
        element, edit = answer["edits"][0]
        evidence = f"{edit} holds already, and in the script it does not"
        suspect = {"element": element, "evidence": evidence, "unmodelled": []}
        suspect["time_s"] = plan["start"] + step_s

    is_compared = worst[0] >= 0
    return {
        "agrees": not (suspect or failure),
        "moved": has_moved,
        "difference_pu": worst[0] if is_compared else None,
        "node": feeder.nodes[worst[1]] if is_compared else None,
        "time_s": worst[2] if is_compared else None,
        "powers": {kind: powers.of(kind) for kind in dict.fromkeys(elements.kinds.tolist())},
        "pv_kwh": powers.of("pvsystem")["kwh"],
        "tap_operations": _both((moves[is_tap].sum(), operations(answer, "transformer")), round),
        "capacitor_operations": _both(
            (moves[~is_tap].sum(), operations(answer, "capacitor")), round
        ),
        "steps_not_at_rest": _both(restless, int),
        "edits": [edit for _, edit in answer["edits"]],
        "suspect": suspect,
        "failure": failure,
    }


class _Powers:
    """Gathers each element's energies and its largest differences."""

    def __init__(self, elements: Elements) -> None:
        self._elements, shape = elements, (2, len(elements.names))
        self._energies = np.zeros(shape, complex)
        self._gaps, self._differ = np.zeros(shape), np.zeros(shape, bool)

    def add(self, ours: Moment, theirs: Moment, hours: float) -> None:
        self._energies += hours * np.array([ours.kva, theirs.kva])
        self._gaps = np.maximum(self._gaps, abs(parts(ours.kva - theirs.kva)))
        self._differ |= self._elements.differ(ours, theirs)

    def of(self, kind: str) -> dict[str, Any]:
        chosen, names = self._elements.kinds == kind, np.array(self._elements.names)
        energies = self._energies[:, chosen].sum(axis=1)
        found: dict[str, Any] = {"kwh": _both(energies.real), "kvarh": _both(energies.imag)}
        for unit, gaps, differ in zip(("kw", "kvar"), self._gaps, self._differ, strict=True):
            order = np.argsort(-gaps, kind="stable")
            found[f"difference_{unit}"] = float(gaps[chosen].max(initial=0))
            found[f"differing_{unit}"] = names[order][(chosen & differ)[order]].tolist()
        return found


def _both(values: Any, kind: Callable[[Any], float] = float) -> dict[str, Any]:
    return dict(zip(("ours", "opendss"), map(kind, values), strict=True))

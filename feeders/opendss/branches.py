"""Lines, transformers and other passive elements as rows of a feeder file."""

from typing import Any, NamedTuple

import numpy as np

from feeders.errors import InputError
from feeders.opendss.engine import Listed, Row, each, is_yes, terminals, triangle, y_prim
from feeders.opendss.machines import unbalance_siemens

_PASSIVE = ("line", "transformer", "autotrans", "reactor", "capacitor", "fault", "gictransformer")


class State(NamedTuple):
    """How a passive element stood after the solve."""

    enabled: bool
    open_conductors: list[set[int]]
    steps_on: list[int]
    siemens: np.ndarray | None = None
    """Its admittance, where that is not the engine's own matrix."""


def close_everything(dss: Any) -> dict[str, State]:
    """An open element's admittance is not its closed one, so note the state and then close."""
    element, states = dss.CktElement, {}
    for name in each(dss, "indmach012"):
        if (siemens := unbalance_siemens(dss)) is not None:
            states[name] = State(True, [set()], [], siemens)
    for kind in _PASSIVE:
        for name in each(dss, kind, disabled=True):
            enabled, ends = element.Enabled(), range(1, element.NumTerminals() + 1)
            opened: list[set[int]] = [set() for _ in ends]
            for end in ends:
                if element.IsOpen(end, 0):
                    phases = range(element.NumPhases())
                    opened[end - 1] = {k for k in phases if element.IsOpen(end, k + 1)}
                    element.Close(end, 0)
            steps = []
            if kind == "capacitor":
                dss.Capacitors.Name(name.partition(".")[2])
                steps = list(dss.Capacitors.States())
            if not enabled and kind == "fault":
                continue
            if not enabled:
                element.Enabled(True)
            states[name] = State(enabled, opened, steps)
    return states


def branch_row(
    dss: Any, name: str, state: State, changers: list[Row], listed: Listed
) -> tuple[str, Row]:
    kind, _, short = name.partition(".")
    ends, count = terminals(dss), dss.CktElement.NumPhases()
    y = y_prim(dss) if state.siemens is None else state.siemens
    opened = set().union(*state.open_conductors)
    closed = state.enabled and len(opened) < count
    row: Row = {"name": short if kind == "line" else name} | ({} if closed else {"closed": False})
    is_line = "trans" not in kind and len(ends) == 2 and ends[0][0] != ends[1][0]
    size = len(ends[0][1])
    if is_line and all(any(nodes) for _, nodes in ends) and _has_impedance(y[:size, size:]):
        kept = [k for k in range(size) if not (closed and k in opened)]
        if len(kept) < size:
            listed["open in some phases only, which stay open"].append(name)
        z = np.linalg.inv(-y[:size, size:])[np.ix_(kept, kept)]
        b = 2e6 * (y[:size, :size] + y[:size, size:]).imag[np.ix_(kept, kept)]
        phases = [[nodes[k] for k in kept] for _, nodes in ends]
        row |= {"from": ends[0][0], "to": ends[1][0], "phases": phases[0]}
        row |= {"to_phases": phases[1]} if phases[1] != phases[0] else {}
        row |= {"r_ohm": triangle(z.real), "x_ohm": triangle(z.imag), "b_us": triangle(b)}
        if kind == "line" and is_yes(dss.Properties.Value("switch")):
            row["switch"] = True
        if state.enabled and not closed and not all(state.open_conductors):
            row["stub"] = "to" if state.open_conductors[0] else "from"
        return "lines", row

    if closed and opened:
        raise InputError(
            f"{name} is open in some phases only, which is not modelled; "
            "open those phases of a line in series with it instead"
        )
    if kind == "autotrans":  # the far ends of its series winding are on the second bus
        ends[:1] = [(ends[0][0], ends[0][1][:count]), (ends[1][0], ends[1][1][:count])]
    ratios = np.ones(len(ends))
    for changer in changers:
        ratios[changer["terminal"] - 1] = 1 + changer["step_pu"] * changer["tap"]
    scale = np.repeat(ratios, [len(nodes) for _, nodes in ends])
    y = scale[:, None] * y * scale
    row["terminals"] = [{"bus": bus, "phases": nodes} for bus, nodes in ends]
    for key, part in (("g_siemens", y.real), ("b_siemens", y.imag)):
        row[key] = triangle(part) if _is_reciprocal(y) else part.tolist()
    if kind in ("transformer", "autotrans"):
        row["kva"] = float(dss.Properties.Value("kva"))
    return "elements", row | ({"tap_changers": changers} if changers else {})


def _is_reciprocal(y: np.ndarray) -> bool:
    """Not so where the positive- and negative-sequence impedances differ, as in a motor."""
    return bool(abs(y - y.T).max() <= 1e-7 * abs(y).max())


def _has_impedance(y: np.ndarray) -> bool:
    """Whether a line's symmetric matrix can stand for it. A huge Z0 leaves it no inverse."""
    return len(y) == 1 or (_is_reciprocal(y) and np.linalg.cond(y) < 1e10)

"""Small questions to the engine about its active element."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

Row = dict[str, Any]
Listed = dict[str, list[str]]
"""Names to warn of, under what is to be said of them."""
CONTROLS_UNSETTLED = 485
"""The number of the engine's error."""
_NOT_IN_THE_CIRCUIT = ("loadshape", "tshape", "growthshape", "xycurve", "linecode", "xfmrcode")


def each(dss: Any, kind: str, disabled: bool = False) -> Iterator[str]:
    """Make each element of a class the active one in turn, and yield its full name."""
    dss.Circuit.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        if kind in _NOT_IN_THE_CIRCUIT:
            dss.ActiveClass.Name(name)
        else:
            dss.Circuit.SetActiveElement(f"{kind}.{name}")
        if disabled or kind in _NOT_IN_THE_CIRCUIT or dss.CktElement.Enabled():
            yield f"{kind}.{name}".lower()


def terminals(dss: Any) -> list[tuple[str, list[int]]]:
    element = dss.CktElement
    nodes, size = list(map(int, element.NodeOrder())), element.NumConductors()
    buses = [name.partition(".")[0].lower() for name in element.BusNames()]
    return [(bus, nodes[k * size : (k + 1) * size]) for k, bus in enumerate(buses)]


def complexes(parts: Iterable[float]) -> np.ndarray:
    """The engine lists real and imaginary parts in turn."""
    return np.array(parts, dtype=float).view(complex)


def y_prim(dss: Any) -> np.ndarray:
    flat = complexes(dss.CktElement.YPrim())
    return flat.reshape(2 * [round(len(flat) ** 0.5)], order="F")


def triangle(matrix: np.ndarray) -> list[list[float]]:
    return [row[: i + 1] for i, row in enumerate(((matrix + matrix.T) / 2).tolist())]


def ports_of(pairs: Iterable[tuple[int, int]]) -> list[list[int]]:
    """With ground second."""
    return [[a, b] if a else [b, a] for a, b in pairs]


def numbers(text: str) -> list[float]:
    return [float(word) for word in re.findall(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?", text)]


def activate(dss: Any, kind: str, name: str) -> None:
    """Any object, in the circuit or not, and whatever its name holds."""
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.Name(name)


def delivered_kva(dss: Any, terminal: int = 1) -> complex:
    """What flows out of one of its terminals."""
    powers = complexes(dss.CktElement.Powers())
    return complex(-powers.reshape(dss.CktElement.NumTerminals(), -1)[terminal - 1].sum())


def variables(dss: Any) -> dict[str, float]:
    element = dss.CktElement
    return dict(zip(element.AllVariableNames(), element.AllVariableValues(), strict=True))


def is_yes(text: str) -> bool:
    return text.lower().startswith(("y", "t"))

"""Shunt capacitor banks as rows of a feeder file, one or more for each step."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from feeders.opendss.branches import State
from feeders.opendss.engine import Listed, Row, terminals, y_prim
from feeders.opendss.levels import Levels

_REPEATED = "as in OpenDSS, each step of these delta banks also repeats those before it"


def capacitor_rows(
    dss: Any, banks: dict[str, State], controls: dict[str, Row], levels: Levels, listed: Listed
) -> Iterator[Row]:
    """A step is what it adds to those before it, with the steps that are on taken first."""
    orders = {
        name: np.argsort(np.logical_not(s.steps_on), kind="stable") for name, s in banks.items()
    }
    rows, before = defaultdict(list), dict[str, np.ndarray]()
    for count in range(1, max(map(len, orders.values()), default=0) + 1):
        having = {name: order for name, order in orders.items() if count <= len(order)}
        for name, order in having.items():
            states = " ".join(str(int(k in order[:count])) for k in range(len(order)))
            dss.Text.Command(f'edit "{name}" states=[{states}]')
        dss.Solution.BuildYMatrix(2, True)
        for name, order in having.items():
            dss.Circuit.SetActiveElement(name)
            state, step, y = banks[name], int(order[count - 1]), y_prim(dss)
            on = state.enabled and state.steps_on[step] and not any(state.open_conductors)
            for row in map(levels.as_rated, _as_ports(dss, y - before.get(name, 0), levels)):
                row |= {"name": name.partition(".")[2], "on": bool(on), "step": step + 1}
                rows[name].append(row)
            before[name] = y
            if count == 2 and dss.Properties.Value("conn").lower() == "delta":
                listed[_REPEATED].append(name)
    for name, steps in rows.items():
        if name in controls:
            is_empty = not any(banks[name].steps_on) and not any(banks[name].open_conductors)
            steps[0]["control"] = controls[name] | ({"starts_closed": True} if is_empty else {})
        yield from steps


def neutral_anchors(rows: list[Row]) -> Iterator[Row]:
    """A token path to ground keeps a floating neutral defined while its bank is off."""
    for bus, node in sorted({(row["bus"], b) for row in rows for _, b in row["between"] if b > 3}):
        ends = [{"bus": bus, "phases": [node]}]
        yield {
            "name": f"neutral of {bus}.{node}",
            "terminals": ends,
            "g_siemens": 0,
            "b_siemens": 1e-12,
        }


def _as_ports(dss: Any, y: np.ndarray, levels: Levels) -> Iterator[Row]:
    """The active bank's matrix as admittances between nodes; equal ones share a row."""
    ends = terminals(dss)
    bus, nodes = next(bus for bus, n in ends if any(n)), [node for _, some in ends for node in some]
    admittance: dict[tuple[int, int], complex] = defaultdict(complex)
    for i, a in enumerate(nodes):
        admittance[a, 0] += y[i].sum()
        for j, b in enumerate(nodes[:i]):
            admittance[(b, a) if b and (b < a or not a) else (a, b)] -= y[i, j]
    groups = defaultdict(list)
    for (a, b), value in admittance.items():
        if a != b and abs(value) > 1e-9 * abs(y).max():
            kva = value * 1000 * levels.nominal_kv(bus, a, b) ** 2
            groups[float(f"{kva.real:.11g}"), float(f"{kva.imag:.11g}")].append([a, b])
    for (kw, kvar), pairs in groups.items():
        row = {"bus": bus, "between": pairs, "kvar": kvar * len(pairs)}
        yield row | ({"loss_kw": kw * len(pairs)} if kw else {})

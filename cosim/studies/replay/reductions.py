"""Other ways to reduce a feeder to one phase, since the paper does not give its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from feeders.io.catalog import builtin_feeders
from feeders.io.writer import feeder_text
from feeders.loading import load_feeder


class Reduction(NamedTuple):
    ohms: Callable[[complex, int], complex]
    """A line's impedance, from the sum of its phases' own and their number."""
    switch: float = 0.0
    """A closed switch's impedance, as a share of that of the line with the least reactance."""


REDUCTIONS = {
    "No mutual coupling": Reduction(lambda own, phases: 3 * own / phases**2),
    "Mean of the phases": Reduction(lambda own, phases: own / phases),
    "Sum of the phases over 3": Reduction(lambda own, _: own / 3),
    "Sum over 3, switch = least line": Reduction(lambda own, _: own / 3, switch=1.0),
    "Sum over 3, switch = a tenth of it": Reduction(lambda own, _: own / 3, switch=0.1),
}


def reduced_feeder(name: str, reduction: Reduction) -> str:
    """The file of a built-in feeder, changed so that `single_phase` makes this reduction of it."""
    loaded = load_feeder(builtin_feeders()[name])
    data, lines = loaded.document.data, loaded.whole.feeder.lines
    ohms = {
        line.name: reduction.ohms(np.trace(line.impedance_ohm), len(line.phases)) for line in lines
    }
    least = min((z for z in ohms.values() if z), key=lambda z: z.imag)
    given = {row["name"]: row for row in (*data["lines"], *data["switches"])}
    rows: dict[str, list[dict[str, Any]]] = {"lines": [], "switches": []}
    for line in lines:
        row, phases = given[line.name], len(line.phases)
        if z := ohms[line.name] or reduction.switch * least:
            # Uncoupled phases of z·n/3 each are what the product's reduction turns into z.
            matrix = z * phases / 3 * np.eye(phases)
            row = {key: value for key, value in row.items() if key not in ("code", "length")} | {
                "r_ohm": matrix.real.tolist(),
                "x_ohm": matrix.imag.tolist(),
                "b_us": (line.charging_siemens * 1e6).tolist(),
            }
        rows["lines" if z else "switches"].append(row)
    return feeder_text(data | rows, [])

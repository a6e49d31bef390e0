"""A row of the table of criteria, and its words. docs/reference/findings.md lists the rows."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.scenario.time_style import TimeStyle

REVERSE_FLOW = "reverse_flow"
HEADINGS = ("Criterion", "Limit", "Result", "Margin", "Where and when")
_DECIMALS = {"pu": 4, "V": 1, "%": 1, "kW": 1, "s": 1}
Row = Mapping[str, Any]
"""A `Criterion`, as the summary holds it."""


@dataclass(frozen=True)
class Criterion:
    criterion: str
    name: str
    unit: str
    result: float | None
    """None for a fault that has no size."""
    place: str = ""
    time_s: float | None = None
    limit: float | None = None
    """None where it only informs."""
    tolerance: float = 0.0
    """By how much the result may pass the limit."""
    is_lower: bool = False
    """Whether a lower result is the worse."""

    def as_row(self) -> dict[str, Any]:
        margin = None
        if self.limit is not None and self.result is not None:
            margin = float(self.result - self.limit if self.is_lower else self.limit - self.result)
        passed = None if margin is None else bool(margin >= -self.tolerance)
        plain = {k: x.item() if isinstance(x, np.generic) else x for k, x in vars(self).items()}
        return plain | {"margin": margin, "passed": self.result is not None and passed}


def worst_of(rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Of each criterion: one that fails, or else the nearest to a limit, or else the largest."""

    def badness(row: Row) -> tuple[bool, bool, float]:
        if row["margin"] is None:
            return row["passed"] is False, False, (row["result"] or 0) * (-1) ** row["is_lower"]
        return row["passed"] is False, True, -row["margin"] / (row["limit"] or 1)

    found: dict[str, dict[str, Any]] = {}
    for row in rows:
        found[row["name"]] = max(found.get(row["name"], row), row, key=badness)
    return list(found.values())


def amount(row: Row, key: str = "result", sign: str = "") -> str:
    """With digits enough to tell a result from its limit."""
    value, unit = row[key], row["unit"]
    if value is None:
        return "found" * (key == "result")
    digits = _DECIMALS.get(unit, 0) + (2 if unit == "%" and abs(row["result"]) < 10 else 0)
    if row["passed"] is False or -row["tolerance"] <= (row["margin"] or 0) < 0:
        digits = max(digits, min(math.ceil(-math.log10(abs(row["margin"]))), 8))
    elif abs(value) >= 1000 or (unit == "s" and value == round(value)):
        digits = 0
    return _with_unit(f"{round(value, digits) + 0:{sign},.{digits}f}" if value else "0", unit)


def _with_unit(number: str, unit: str) -> str:
    return f"{number}{unit}" if unit in ("%", "") else f"{number} {unit}"


def limit_text(row: Row) -> str:
    if row["limit"] is None:
        return "none"
    text = _with_unit(f"{'≥' if row['is_lower'] else '≤'} {row['limit']:,.6g}", row["unit"])
    tolerance = f"{float(format(row['tolerance'], '.2g')):.6f}".rstrip("0")
    return text + f" (±{tolerance})" * (row["tolerance"] >= 1e-6)


def whereabouts(row: Row, times: TimeStyle) -> str:
    moment = "" if row["time_s"] is None else times.moment(row["time_s"])
    place = "" if row["name"].endswith(f" {row['place']}") else row["place"]
    return ", ".join(filter(None, [place, moment]))


def cells(row: Row, times: TimeStyle) -> list[str]:
    margin = amount(row, "margin", "+")
    margin = f"{margin or 'none'}, fails" if row["passed"] is False else margin
    return [row["name"], limit_text(row), amount(row), margin, whereabouts(row, times)]


def telling(rows: Iterable[Row]) -> list[Row]:
    """The places where power never flows back share one row."""
    rows = list(rows)
    idle = [x for x in rows if x["criterion"].startswith(REVERSE_FLOW) and not x["result"]]
    if len(idle) < 2:
        return rows
    is_all = len(idle) == sum(x["criterion"].startswith(REVERSE_FLOW) for x in rows)
    name = f"Reverse flow at {'the head and the regulators' if is_all else 'the other places'}"
    if not any(x["criterion"].endswith("regulator") for x in idle) and is_all:
        name = "Reverse flow at the head"
    return [*(x for x in rows if x not in idle), {**idle[0], "name": name}]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """For the terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def table_lines(rows: Iterable[Row], times: TimeStyle) -> list[str]:
    body = [cells(row, times) for row in telling(rows)]
    return aligned([HEADINGS, *body]) if body else []

"""Hold each case with the plant against the same case without it."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from cosim.recording.criteria import amount
from cosim.recording.passing import worsened
from cosim.studies.driver.store import Row
from feeders.errors import some

BEFORE, AFTER = "before", "after"
NEWLY, FURTHER, ALREADY = "newly broken", "broken further", "broken already"
WORSE, BETTER = "worse", "better"
_COLUMNS = ["case", "variant", "criterion", "name", "unit", "limit", "tolerance", "result"]
_COLUMNS += ["margin", "passed", "place", "time_s", "change", "effect", "newly_broken_at"]
_SIDES = {"(high)": ("voltage_max", "time_above"), "(low)": ("voltage_min", "time_below")}
Outcomes = Mapping[tuple[str, str], Row]
"""By case and variant."""


def compared(outcomes: Outcomes) -> list[dict[str, Any]]:
    """A row for each case, variant and criterion."""
    return [
        {"case": case, "variant": variant, **row}
        for (case, variant), own in outcomes.items()
        for row in _rows(outcomes[case, BEFORE], own, variant == BEFORE)
    ]


def as_table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=_COLUMNS)
    return table.astype(dict.fromkeys(["limit", "result", "margin", "time_s", "change"], float))


def _rows(before: Row, after: Row, is_before: bool) -> Iterator[dict[str, Any]]:
    old = {row["name"]: row for row in before["criteria"]}
    harms = list(worsened(before["breaches"], after["breaches"]))
    for row in after["criteria"]:
        was = old.get(row["name"])
        # A criterion that has nothing to say is left out of a run's table.
        last = was["result"] if was else 0.0 if before["criteria"] and not row["is_lower"] else None
        change = None if is_before or None in (last, row["result"]) else row["result"] - last
        own = [(place, is_new) for kind, place, is_new in harms if _is_of(row, kind, place)]
        effect, new = "", [x.partition(" (")[0] for x, is_new in own if is_new and x]
        if row["passed"] is False and not is_before:
            was_broken = was and was["passed"] is False
            effect = NEWLY if not was_broken else FURTHER if own else ALREADY
        elif change and amount(row) != amount(row | {"result": last}):
            effect = WORSE if (change < 0) == row["is_lower"] else BETTER
        places = some(new, 3) if row["passed"] is False else ""
        yield row | {"change": change, "effect": effect, "newly_broken_at": places}


def _is_of(row: Row, kind: str, place: str) -> bool:
    if kind == "voltage":
        return bool(row["criterion"].endswith(_SIDES[place.rpartition(" ")[2]]))
    return bool(row["criterion"] == kind)

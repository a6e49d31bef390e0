"""CSV files in which users' names stay text."""

import csv
import io
import re
from functools import cache
from operator import add
from pathlib import Path
from typing import Any

import pandas as pd

_NOT_FIGURES = {"format", "versions", "input_hashes", "earlier_oscillations", "voltage_range_pu"}
_NOT_FIGURES |= {"profiles"}
# A spreadsheet runs a cell that starts with one of these; a leading apostrophe stops it.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def as_row(summary: dict[str, Any]) -> dict[str, Any]:
    """A summary's figures, each fit for one cell."""
    row = {key: value for key, value in summary.items() if key not in _NOT_FIGURES}
    joints = {"oscillation_nodes": " ", "oscillation_culprits": " ", "warnings": " | "}
    if "findings" in row:  # earlier releases had none
        row["findings"] = " | ".join(each["sentence"] for each in row["findings"])
    return row | {key: joint.join(row[key]) for key, joint in joints.items() if key in row}


def _guard(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_text(table: pd.DataFrame, header: bool = True) -> str:
    safe = table.rename(columns=_guard)
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        if any(_guard(value) is not value for value in safe[column].unique()):
            safe[column] = safe[column].map(_guard)
    # Python writes its own floats faster than NumPy does, with the same digits.
    return str(safe.astype(object).to_csv(index=False, header=header, lineterminator="\n"))


def actions_text(actions: pd.DataFrame) -> str:
    """The same as `csv_text` in half the time, which for a short run is a large share."""

    @cache
    def ending(name: str) -> str:
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(["", _guard(name)])
        return line.getvalue()

    times, names = (actions[column].tolist() for column in actions)
    return csv_text(actions[:0]) + "".join(map(add, map(cache(repr), times), map(ending, names)))


def read_table(path: Path, texts: tuple[str, ...]) -> pd.DataFrame:
    """Read back a table of figures, in which only the named columns are text."""
    table = pd.read_csv(path, dtype=dict.fromkeys(texts, str), keep_default_na=False, na_values="")
    for column in table.columns.intersection(texts):
        table[column] = table[column].fillna("").map(_unguard)
    return table


def read_csv(path: Path, numbers: tuple[str, ...]) -> pd.DataFrame:
    """Read back what `csv_text` wrote; all but the named columns are text."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    for column in table:
        table[column] = table[column].map(float if column in numbers else _unguard)
    return table

"""CSV files in which users' names stay text."""

import csv
import io
import re
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_NOT_FIGURES = {"format", "versions", "input_hashes", "earlier_oscillations", "voltage_range_pu"}
_NOT_FIGURES |= {"nominal_volts", "voltage_averaging_s", "profiles", "criteria", "assumptions"}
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
    """As `to_csv` writes it, but for −0, and in a fraction of the time that it takes."""
    text, columns = io.StringIO(), (_cells(column) for _, column in table.items())
    names = [list(map(_guard, table.columns))] * header
    csv.writer(text, lineterminator="\n").writerows(chain(names, zip(*columns, strict=True)))
    return text.getvalue()


def _cells(column: pd.Series) -> Iterable[Any]:
    if column.dtype == object:  # of mixed types, where 1 and 1.0 are equal
        return map(_guard, column.where(column.notna(), None))
    kind = column.dtype.kind
    places, values = pd.factorize(column.to_numpy() + 0.0 if kind == "f" else column)
    cells = values.tolist() if kind in "fiub" else map(_guard, values.tolist())
    return np.array([*map(str, cells), ""], object)[places].tolist()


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

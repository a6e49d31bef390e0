"""Data from Python takes the same path as a file, and is saved with the run like one."""

from typing import Any

import pandas as pd

from cosim.profiles.time_series.time_columns import seconds_in_unit
from feeders.fields import listed, number
from feeders.io.sheets import looks_numeric


def as_csv(values: Any, has_step: bool) -> str:
    if not isinstance(values, pd.Series | pd.DataFrame):
        cells = ("NaN" if pd.isna(x) is True else repr(float(number()(x))) for x in listed(values))
        return "".join(f"{cell}\n" for cell in cells)
    if isinstance(values, pd.Series):
        values = values.to_frame("value" if values.name is None else values.name)
    # A bus's number is kept as text, as in a spreadsheet, lest the header be taken for data.
    table = values.rename(columns=lambda name: f'="{name}"' if looks_numeric(str(name)) else name)
    index = table.index
    if isinstance(index, pd.TimedeltaIndex):
        table.index = index.total_seconds().rename("seconds")
    elif not pd.api.types.is_numeric_dtype(index):
        table.index = index.set_names("timestamp") if index.nlevels == 1 else index
    elif index.name is None:
        if has_step or _only_numbers_rows(table):
            return str(table.to_csv(index=False, na_rep="NaN"))
        table.index = index.rename("seconds")
    return str(table.to_csv(na_rep="NaN"))


def _only_numbers_rows(table: pd.DataFrame) -> bool:
    """Whether an index of numbers without a name is no time."""
    if isinstance(table.index, pd.RangeIndex) and table.index.step == 1:
        return True
    return table.shape[1] > 1 and any(
        kind.kind in "MO" or seconds_in_unit(str(name)) for name, kind in table.dtypes.items()
    )

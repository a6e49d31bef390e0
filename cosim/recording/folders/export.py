"""A result as CSV files."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import pandas as pd
import xarray as xr

from cosim.recording.folders.csv_tables import as_row, csv_text
from cosim.recording.folders.folder import stored_form
from cosim.recording.folders.output_folder import owned
from cosim.recording.folders.run_data import RunData
from feeders.errors import InputError

_VALUES_AT_ONCE = 500_000


def export(result: RunData, folder: Path, force: bool) -> None:
    if (folder / "summary.json").exists():
        raise InputError(f"{folder}: is a run's own folder; export to another")
    inputs = [Path(p.file) for p in stored_form(result.scenario)[1].values() if p.file]
    trace = result.trace
    extremes = trace[["voltage_min", "voltage_max"]].to_dataframe()
    tables = {
        "summary": pd.DataFrame([as_row(result.summary)]),
        "events": result.events,
        "actions": result.actions,
        "extremes": extremes.rename_axis("time_s").reset_index(),
    }
    for name in ("inverters", "devices", "branches", "links"):
        if len((table := getattr(result, name)).columns):
            tables[name] = table
    wide = [str(name) for name, variable in trace.data_vars.items() if variable.ndim > 1]
    with owned(folder, "export", force, inputs) as out:
        assert out
        out.claim([f"{name}.csv" for name in (*tables, *wide)])
        for name in wide:
            out.write(f"{name}.csv", _in_parts(trace[name]))
        for name, table in tables.items():
            out.write(f"{name}.csv", csv_text(table))


def _in_parts(variable: xr.DataArray) -> Iterator[str]:
    rows = max(_VALUES_AT_ONCE // max(variable[:1].size, 1), 1)
    for k in range(0, len(variable) or 1, rows):
        part = variable[k : k + rows]
        if part.ndim > 2:  # a signal that is a vector
            names = [f"{a}[{b}]" for a, b in product(*(part[x].values for x in part.dims[1:]))]
            block = pd.DataFrame(part.values.reshape(-1, len(names)), part["time"].values, names)
        else:
            block = part.to_pandas()
        yield csv_text(block.rename_axis("time_s").reset_index(), header=not k)

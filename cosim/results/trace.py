"""Collect the rows of a trace, in memory or streaming to NetCDF-4."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from feeders.model import Floats

FORMAT = 1
_VALUES_IN_A_BLOCK = 500_000
_VALUES_IN_A_CHUNK = 16_384
_LARGEST_LOADED = 200e6  # bytes; a larger trace stays on disk until it is indexed


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    units: str
    long_name: str

    @property
    def attributes(self) -> dict[str, str]:
        return {"units": self.units, "long_name": self.long_name}


VARIABLES = {
    "time": Variable(("time",), "s", "time"),
    "voltage": Variable(("time", "node"), "pu", "voltage magnitude"),
    "q_kvar": Variable(("time", "inverter"), "kvar", "reactive injection"),
    "p_kw": Variable(("time", "inverter"), "kW", "active injection"),
    "voltage_min": Variable(("time",), "pu", "lowest energised node since the previous row"),
    "voltage_max": Variable(("time",), "pu", "highest energised node since the previous row"),
}


class Trace:
    """Rows gather in a block, which goes to the file (or a list) when it is full."""

    def __init__(self, nodes: Sequence[str], inverters: Sequence[str], path: Path | None) -> None:
        self._labels = {"node": nodes, "inverter": inverters}
        self._path = path
        capacity = min(max(_VALUES_IN_A_BLOCK // (len(nodes) + len(inverters) + 1), 1), 4096)
        self._block = {name: np.empty((capacity, *self._shape(name))) for name in VARIABLES}
        self._columns = list(self._block.values())
        self._rows = 0
        self._kept: list[dict[str, Floats]] = []
        self._file = None if path is None else self._create(path)

    def append(self, *row: float | Floats) -> None:
        """One value for each of `VARIABLES`, in their order."""
        for column, value in zip(self._columns, row, strict=True):
            column[self._rows] = value
        self._rows += 1
        if self._rows == len(self._columns[0]):
            self.flush()

    def flush(self) -> None:
        rows, self._rows = self._rows, 0
        if self._file is None:
            self._kept.append({name: block[:rows].copy() for name, block in self._block.items()})
        elif rows:
            start = self._file.dimensions["time"].size
            self._file.resize_dimension("time", start + rows)
            for name, block in self._block.items():
                if block.size:
                    self._file[name][start:] = block[:rows]
            self._file.flush()

    def close(self) -> xr.Dataset:
        self.flush()
        if self._file is not None and self._path is not None:
            self._file.close()
            return open_trace(self._path)
        data = {
            name: (kind.dimensions, np.concatenate([b[name] for b in self._kept]), kind.attributes)
            for name, kind in VARIABLES.items()
        }
        labels = {name: np.array(values, dtype=str) for name, values in self._labels.items()}
        return xr.Dataset(data, labels, {"format": FORMAT})

    def _shape(self, name: str) -> list[int]:
        return [len(self._labels[dimension]) for dimension in VARIABLES[name].dimensions[1:]]

    def _create(self, path: Path) -> h5netcdf.File:
        # Without a lock, the rows so far can be read while the run goes on.
        file = h5netcdf.File(path, "w", locking=False)
        file.attrs["format"] = FORMAT
        file.dimensions["time"] = None
        for name, labels in self._labels.items():
            file.dimensions[name] = len(labels)
            text = np.array(labels, dtype=h5py.string_dtype())
            file.create_variable(name, (name,), text.dtype, text if len(labels) else None)
        for name, kind in VARIABLES.items():
            shape = [max(size, 1) for size in self._shape(name)]
            rows = min(max(_VALUES_IN_A_CHUNK // max(shape, default=1), 1), 512)
            variable = file.create_variable(name, kind.dimensions, float, chunks=(rows, *shape))
            variable.attrs.update(kind.attributes)
        file.flush()
        return file


def open_trace(path: Path) -> xr.Dataset:
    trace = xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False)
    if trace.nbytes < _LARGEST_LOADED:
        with trace:
            trace.load()
    return trace

"""Collect the rows of a trace, in memory or streaming to NetCDF-4."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import h5py
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from cosim.recording.folders.open_files import FileInUse
from cosim.recording.metering.flows import FlowRecord, Flows
from feeders.flow.compiling import compiler
from feeders.model import Floats, Integers

FORMAT = 1
_VALUES_IN_A_BLOCK = 1_000_000
_VALUES_IN_A_CHUNK = 65_536
_LARGEST_LOADED = 20e6  # bytes; a larger trace stays on disk until it is indexed


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    units: str
    long_name: str

    @property
    def attributes(self) -> dict[str, str]:
        return {"units": self.units, "long_name": self.long_name}


Further = dict[str, tuple[Variable, Sequence[Sequence[str]]]]
"""Variables beyond those below, each with the labels of its dimensions after time."""
VARIABLES = {
    "time": Variable(("time",), "s", "time"),
    "voltage": Variable(("time", "node"), "pu", "voltage magnitude"),
    "q_kvar": Variable(("time", "inverter"), "kvar", "reactive injection"),
    "p_kw": Variable(("time", "inverter"), "kW", "active injection"),
    "voltage_min": Variable(("time",), "pu", "lowest of nominal since the previous row"),
    "voltage_max": Variable(("time",), "pu", "highest of nominal since the previous row"),
    "branch_amps": Variable(("time", "branch"), "A", "largest current of its conductors"),
    "branch_kw": Variable(("time", "branch"), "kW", "active power into its first end"),
    "branch_kvar": Variable(("time", "branch"), "kvar", "reactive power into its first end"),
    "branch_loading": Variable(("time", "branch"), "%", "current over the rating"),
}


class Rows(NamedTuple):
    """The block of rows that has not been written out yet, in the order of `VARIABLES`."""

    time: Floats
    voltage: Floats
    q_kvar: Floats
    p_kw: Floats
    voltage_min: Floats
    voltage_max: Floats
    branch_amps: Floats
    branch_kw: Floats
    branch_kvar: Floats
    branch_loading: Floats
    signals: Floats
    """Those of the further variables, side by side."""
    present: Floats
    """Their values now, which their owners keep up to date."""
    filled: Integers
    nodes: np.ndarray
    """Those that are recorded."""
    envelope: Floats
    """The lowest and highest voltage since the last row."""


@compiler()
def append_row(
    rows: Rows, time_s: float, voltage_pu: Floats, q_kvar: Floats, p_kw: Floats, flows: Flows
) -> bool:
    """Returns whether the block is now full."""
    k = rows.filled[0]
    rows.time[k], rows.voltage_min[k], rows.voltage_max[k] = (
        time_s,
        rows.envelope[0],
        rows.envelope[1],
    )
    rows.envelope[0], rows.envelope[1] = np.inf, -np.inf
    voltage, q_row, p_row = rows.voltage[k], rows.q_kvar[k], rows.p_kw[k]
    for i in range(len(voltage)):
        voltage[i] = voltage_pu[rows.nodes[i]]
    for i in range(len(q_row)):
        q_row[i], p_row[i] = q_kvar[i], p_kw[i]
    for i in range(rows.branch_amps.shape[1]):
        reading = flows.gauges.readings[i]
        rows.branch_amps[k, i], rows.branch_loading[k, i] = reading.amps, reading.percent
        rows.branch_kw[k, i], rows.branch_kvar[k, i] = reading.kva.real, reading.kva.imag
    for i in range(len(rows.present)):
        rows.signals[k, i] = rows.present[i]
    rows.filled[0] = k + 1
    return k + 1 == len(rows.time)


class Trace:
    """Rows gather in a block, which goes to a file or a list when it is full."""

    def __init__(
        self,
        names: Sequence[str],
        nodes: Integers,
        inverters: Sequence[str],
        flows: FlowRecord,
        most_rows: int,
        further: Further,
    ) -> None:
        self._labels = {"node": [names[i] for i in nodes], "inverter": inverters}
        self._labels |= {"branch": flows.recorded} if flows.recorded else {}
        self._variables = {
            name: kind
            for name, kind in VARIABLES.items()
            if flows.recorded or "branch" not in kind.dimensions
        }
        self.places: dict[str, slice] = {}
        """Of each further variable, in `rows.present`."""
        signals = 0
        for name, (kind, labels) in further.items():
            self._variables[name] = kind
            self._labels |= zip(kind.dimensions[1:], labels, strict=True)
            start, signals = signals, signals + math.prod(self._shape(name))
            self.places[name] = slice(start, signals)
        widths = [*(math.prod(self._shape(name)) for name in VARIABLES), signals]
        widest, width = max(widths), sum(widths)
        self._chunk_rows = chunk = min(max(_VALUES_IN_A_CHUNK // widest, 1), 1024, most_rows)
        capacity = chunk * min(max(_VALUES_IN_A_BLOCK // (chunk * width), 1), 16)
        blocks: Any = (np.zeros((capacity, *self._shape(name))) for name in VARIABLES)
        envelope = np.array([np.inf, -np.inf])
        self.rows = Rows._make(
            [
                *blocks,
                np.zeros((capacity, signals)),
                np.full(signals, np.nan),
                np.zeros(1, np.int64),
                nodes.astype(np.uint32),
                envelope,
            ]
        )
        self.kept: list[dict[str, Floats]] = []
        self.earlier: Iterable[dict[str, Floats]] = ()
        """Blocks from before this run was taken up, which are read only once."""
        self._path: Path | None = None
        self._file: h5py.File | None = None
        self._datasets: dict[str, h5py.Dataset] = {}

    @cached_property
    def row_bytes(self) -> int:
        return sum(self._block(name, 1).nbytes for name in self._variables)

    def _block(self, name: str, count: int) -> Floats:
        if name in self.places:
            values = np.ascontiguousarray(self.rows.signals[:count, self.places[name]])
            return values.reshape(count, *self._shape(name))
        return np.asarray(getattr(self.rows, name)[:count])

    def stream_to(self, path: Path) -> None:
        """From now on, and with the rows so far."""
        self._create(path)
        # Without a lock, the rows so far can be read while the run goes on. The rest goes
        # straight to HDF5, which is many times quicker than through the NetCDF layer.
        self._path, self._file = path, h5py.File(path, "r+", locking=False, rdcc_nbytes=0)
        self._datasets = {name: self._variable(self._file, name) for name in self._variables}
        self._file.flush()
        for block in self.earlier:
            self._write(self._file, block)
        while self.kept:
            self._write(self._file, self.kept.pop(0))

    def so_far(self) -> tuple[dict[str, Floats], ...]:
        """The blocks, unless they go to a file."""
        if self._file is None and self.rows.filled[0]:
            self.flush()
        return (*self.earlier, *self.kept) if self._file is None else ()

    def go_on_from(self, blocks: Iterable[dict[str, Floats]]) -> None:
        self.earlier, self.kept, self.rows.filled[0] = blocks, [], 0

    def flush(self) -> None:
        count, self.rows.filled[0] = int(self.rows.filled[0]), 0
        block = {name: self._block(name, count) for name in self._variables}
        if self._file is None:
            self.kept.append({name: values.copy() for name, values in block.items()})
        elif count:
            self._write(self._file, block)

    def _write(self, file: h5py.File, block: dict[str, Floats]) -> None:
        start, count, chunk = len(self._datasets["time"]), len(block["time"]), self._chunk_rows
        # Whole chunks go to the file as they are, which spares HDF5 a copy of each.
        head = min(-start % chunk, count)
        tail = count - (count - head) % chunk
        for name, values in block.items():
            dataset = self._datasets[name]
            dataset.resize(start + count, axis=0)
            for k in range(head, tail, chunk) if values.size else ():
                corner = (start + k, 0, 0)[: values.ndim]
                dataset.id.write_direct_chunk(corner, values[k : k + chunk])
            for first, last in ((0, head), (tail, count)):
                if values[first:last].size:
                    dataset[start + first : start + last] = values[first:last]
        file.flush()

    def close(self) -> xr.Dataset:
        self.flush()
        if self._file is None or self._path is None:
            self.kept[:0] = self.earlier
            return self._dataset(
                {n: np.concatenate([b[n] for b in self.kept]) for n in self._variables}
            )
        with self._file:
            if sum(dataset.nbytes for dataset in self._datasets.values()) < _LARGEST_LOADED:
                return self._dataset({name: each[()] for name, each in self._datasets.items()})
            times = self._datasets["time"][()]
        file = FileInUse(self._path)
        values = {n: _on_disk(file, n, (len(times), *self._shape(n))) for n in self._variables}
        return self._dataset(values | {"time": times})

    def _dataset(self, values: dict[str, Any]) -> xr.Dataset:
        data = {
            n: (kind.dimensions, values[n], kind.attributes) for n, kind in self._variables.items()
        }
        labels = {name: np.array(names, dtype=str) for name, names in self._labels.items()}
        return xr.Dataset(data, labels, {"format": FORMAT})

    def _shape(self, name: str) -> list[int]:
        kind = self._variables.get(name) or VARIABLES[name]
        return [len(self._labels.get(each, ())) for each in kind.dimensions[1:]]

    def _create(self, path: Path) -> None:
        """A NetCDF file with the dimensions and their coordinates."""
        file = h5netcdf.File(path, "w", locking=False)
        file.attrs["format"] = FORMAT
        file.dimensions["time"] = None
        for name, labels in self._labels.items():
            file.dimensions[name] = len(labels)
            text = np.array(labels, dtype=h5py.string_dtype())
            file.create_variable(name, (name,), text.dtype, text if len(labels) else None)
        file.create_variable("time", ("time",), float, chunks=(self._chunk_rows,))
        file.close()

    def _variable(self, file: h5py.File, name: str) -> h5py.Dataset:
        kind, shape = self._variables[name], self._shape(name)
        if name not in file:
            axes = [file[dimension] for dimension in kind.dimensions]
            chunks = (self._chunk_rows, *(max(size, 1) for size in shape))
            most = tuple(axis.maxshape[0] for axis in axes)
            dataset = file.create_dataset(
                name, (0, *shape), float, chunks=chunks, maxshape=most, track_order=True
            )
            for k, axis in enumerate(axes):
                dataset.dims[k].attach_scale(axis)
        dataset = file[name]
        dataset.attrs.update(kind.attributes)
        return dataset


class _OnDisk(BackendArray):
    """A variable whose file is open only while it is read."""

    def __init__(self, file: FileInUse, name: str, shape: tuple[int, ...]) -> None:
        self._file, self._name, self.shape, self.dtype = file, name, shape, np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Floats:
        # The file of a run that is still going may since have grown.
        ends = zip(key, self.shape, strict=True)
        key = tuple(slice(*k.indices(n)) if isinstance(k, slice) else k for k, n in ends)
        with h5py.File(self._file.path, "r", locking=False) as file:
            return np.asarray(file[self._name][key])


def _on_disk(file: FileInUse, name: str, shape: tuple[int, ...]) -> Any:
    return indexing.LazilyIndexedArray(_OnDisk(file, name, shape))


def open_trace(path: Path, is_growing: bool = False) -> xr.Dataset:
    file = FileInUse(path, is_growing)
    with xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False) as trace:
        if trace.nbytes < _LARGEST_LOADED:
            return trace.load()
        variables = {
            name: (each.dims, _on_disk(file, str(name), each.shape), each.attrs)
            for name, each in trace.data_vars.items()
        }
        return xr.Dataset(variables, trace.coords, trace.attrs)

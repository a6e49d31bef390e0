"""The fields of a case that MATLAB has saved as a `.mat` file."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from feeders.errors import InputError, some
from feeders.io.text import read_bytes
from feeders.limits import Budget, most_unpacked

_REMEDY = "save it again with save('case.mat', 'mpc', '-v7'), or as a .m file with savecase"
_MATRIX, _COMPRESSED = 14, 15
_DATA = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE, _OPAQUE, _COMPLEX = 5, 17, 0x800
_HOLDERS = (1, 2, 3, 16, _OPAQUE)
"""The classes of array that hold other arrays, such as cells and structs."""


def read_mat_file(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    raw = read_bytes(path)
    if raw.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: MAT files of version 7.3 are not read; {_REMEDY}")
    try:
        if 0 not in raw[:4]:  # version 4 has neither packing nor nesting
            _check_sizes(raw)
        with warnings.catch_warnings(action="error"):  # of a variable that it would pass over
            stored = loadmat(io.BytesIO(raw))
        variables = {k: _plain(value) for k, value in stored.items() if not k.startswith("__")}
    except Exception as error:  # SciPy passes on whatever a damaged file provokes
        raise InputError(f"{path}: this MAT file cannot be read ({error}); {_REMEDY}") from None
    cases = [key for key, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if "mpc" in cases:
        return dict(variables["mpc"])
    if len(cases) + ("bus" in variables) > 1:
        raise InputError(f"{path}: holds several cases ({some(cases)}); save one alone, as mpc")
    return dict(variables[cases[0]]) if cases else variables | {"version": "1"}


def _check_sizes(raw: bytes) -> None:
    """SciPy trusts the sizes and types that a file declares, and can crash on false ones."""
    order = "<" if raw[126:128] == b"IM" else ">"
    refusal = ValueError("it unpacks into far more than its size suggests")
    budget = Budget(most_unpacked(len(raw)), refusal)

    def check(kind: int, body: memoryview) -> None:
        budget.spend(50)
        if kind != _MATRIX or not body:
            return
        parts = list(_elements(body, order))
        (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
        data = [each for kind, each in parts if kind in _DATA]
        if (array := flags & 255) in _HOLDERS:
            is_whole = all(kind in (_MATRIX, *_DATA) for kind, _ in parts)
        else:  # flags, shape and name; then values, with any positions and imaginary parts
            count = 4 + 2 * (array == _SPARSE) + bool(flags & _COMPLEX)
            is_whole = len(parts) == len(data) == count
        if not is_whole or len(parts[0][1]) != 8:
            raise ValueError("it is damaged")
        if array not in (_SPARSE, _OPAQUE):
            entries = abs(math.prod(np.frombuffer(data[1], f"{order}i4")[:32].tolist()))
            fields = 1 + len(data[-1]) // 32 if array in _HOLDERS else 1
            budget.spend(entries * fields)
        for part in parts:
            check(*part)

    for kind, body in _elements(memoryview(raw)[128:], order):
        if kind == _COMPRESSED:
            budget.spend(len(unpacked := zlib.decompressobj().decompress(body, budget.left + 1)))
            kind, body = next(_elements(memoryview(unpacked), order))
        check(kind, body)


def _elements(raw: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the body of each data element."""
    while raw:
        kind, size = struct.unpack_from(f"{order}II", raw)
        if kind >> 16:  # a small one shares eight bytes with its tag
            yield kind & 0xFFFF, raw[4 : 4 + (kind >> 16)]
            raw = raw[8:]
        elif size > len(raw) - 8:
            raise ValueError("it is cut short")
        else:
            yield kind, raw[8 : 8 + size]
            raw = raw[8 + size + (-size % 8 if kind != _COMPRESSED else 0) :]


def _plain(value: Any) -> Any:
    """As a script gives it: a dict, a text, a list or a matrix."""
    if sparse.issparse(value):
        return value
    value = np.asarray(value)
    if value.dtype.names and value.size == 1:
        return {name: _plain(value[name].item()) for name in value.dtype.names}
    if value.dtype.kind == "U":
        return value.item() if value.size == 1 else value.ravel().tolist()
    if value.dtype.kind == "O":
        return [None if entry is None else _plain(entry) for entry in value.ravel()]
    if value.dtype.kind in "biufc" and not value.imag.any():
        return np.atleast_2d(value.real).astype(float)
    return value

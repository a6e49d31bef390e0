"""A case's matrices, checked, and an account of all else that it holds."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from feeders.errors import InputError, some
from feeders.io.document import MOST_PROBLEMS
from feeders.matpower.columns import COLUMNS, ISOLATED, PQ, PV, REF
from feeders.model import Flags, Floats, Integers

_MODELLED = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS VM VA BASE_KV",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS",
    "gen": "GEN_BUS PG QG QMAX QMIN VG GEN_STATUS PMAX",
}
_MAY_BE_INFINITE = ("RATE_A", "QMAX", "QMIN", "PMAX")
# These label things, or are for an optimal power flow, and so cannot matter to a power flow.
_IDLE_COLUMNS = {
    "bus": "BUS_AREA ZONE VMAX VMIN",
    "branch": "ANGMIN ANGMAX",
    "gen": "MBASE PMIN RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
}
_IDLE_FIELDS = (
    *("gencost", "areas", "gentype", "genfuel", "reserves", "if", "softlims"),
    *("A", "l", "u", "N", "H", "Cw", "fparm", "z0", "zl", "zu"),
    *("success", "et", "iterations", "order", "f", "x", "mu", "var", "lin", "nle", "nli", "raw"),
)
# By version: how many columns are input, and how wide a matrix is once results are added.
_WIDTHS = {
    "1": {"bus": (13, (17,)), "branch": (11, (15, 17)), "gen": (10, (14,))},
    "2": {"bus": (13, (17,)), "branch": (13, (17, 21)), "gen": (21, (25,))},
}


class Matrix:
    """One of bus, gen and branch. `matrix["PD"]` is a column."""

    def __init__(self, path: Path, name: str, values: Any, lines: list[int]) -> None:
        self.name, self._path, self._lines = name, path, lines
        if not (isinstance(values, np.ndarray) and values.dtype == float and values.ndim == 2):
            raise InputError(f"{path}: {name} is not a matrix of real numbers; correct it")
        least = max(COLUMNS[name][key] for key in _MODELLED[name].split())
        self.values: Floats = values if values.size else np.zeros((0, least))
        if (width := self.values.shape[1]) < least:
            names = sorted(COLUMNS[name], key=COLUMNS[name].__getitem__)
            raise InputError(
                f"{self.where(0)}: has {width} columns, and MATPOWER's format has at least "
                f"{least}; give {', '.join(names[:least])}"
            )

    def __getitem__(self, column: str) -> Floats:
        return self.values[:, COLUMNS[self.name][column] - 1]

    def __len__(self) -> int:
        return len(self.values)

    def where(self, row: int) -> str:
        line = f", line {self._lines[row]}" if row < len(self._lines) else ""
        return f"{self._path}{line}: row {row + 1} of {self.name}"

    def faults(self, column: str, is_wrong: Flags, remedy: str) -> Iterator[str]:
        for row in np.flatnonzero(is_wrong)[:MOST_PROBLEMS]:
            yield f"{self.where(int(row))}: {column} is {self[column][row]:.12g}; {remedy}"


class Case:
    def __init__(self, path: Path, fields: dict[str, Any], lines: dict[str, list[int]]) -> None:
        self.path, self._fields = path, fields
        if _holds_anything(fields.get("bus3p")):
            raise InputError(
                f"{path}: MATPOWER's three-phase tables (bus3p) are not read; "
                "give an unbalanced feeder as an OpenDSS model, or in our own format"
            )
        if missing := [key for key in ("baseMVA", *COLUMNS) if key not in fields]:
            raise InputError(
                f"{path}: this is not a MATPOWER case, as it gives no {some(missing)}; "
                "name a file that defines mpc.baseMVA, mpc.bus, mpc.gen and mpc.branch"
            )
        base = fields["baseMVA"]
        is_number = isinstance(base, np.ndarray) and base.dtype == float and base.size == 1
        if not (is_number and 0 < base.item() < 1e12):
            raise InputError(f"{path}: baseMVA must be one number above 0; correct it")
        self.base_mva: float = base.item()
        self.bus, self.branch, self.gen = (
            Matrix(path, name, fields[name], lines.get(name, [])) for name in COLUMNS
        )
        version = fields.get("version", "1" if self.gen.values.shape[1] < 21 else "2")
        if isinstance(version, np.ndarray) and version.size == 1:
            version = version.item()
        version = version if isinstance(version, str | float) else type(version).__name__
        self._version = str(version).strip().removesuffix(".0")
        if self._version not in _WIDTHS:
            raise InputError(
                f"{path}: version {self._version[:20]!r} of the case format is not known; "
                "save the case in version 2"
            )
        for check in (self._not_finite, self._faults):
            if problems := list(check()):
                raise InputError(*problems[:MOST_PROBLEMS])
        self.names = [str(int(number)) for number in self.bus["BUS_I"]]
        self.from_bus, self.to_bus = (self._rows(self.branch[key]) for key in ("F_BUS", "T_BUS"))
        self.gen_bus = self._rows(self.gen["GEN_BUS"])
        """The row of each generator's bus, like `from_bus` and `to_bus`."""
        self.kept: Flags = self.bus["BUS_TYPE"] != ISOLATED
        self.joined: Flags = self.kept[self.from_bus] & self.kept[self.to_bus]
        self.running: Flags = (self.gen["GEN_STATUS"] > 0) & self.kept[self.gen_bus]

    def _rows(self, numbers: Floats) -> Integers:
        order = np.argsort(self.bus["BUS_I"])
        return order[np.searchsorted(self.bus["BUS_I"], numbers, sorter=order)]

    def _not_finite(self) -> Iterator[str]:
        for matrix in (self.bus, self.gen, self.branch):
            for key in _MODELLED[matrix.name].split():
                is_wrong = np.isnan(matrix[key])
                is_wrong |= abs(matrix[key]) > (np.inf if key in _MAY_BE_INFINITE else 1e15)
                remedy = "give a finite number, and check any statement that converts it"
                yield from matrix.faults(key, is_wrong, remedy)

    def _faults(self) -> Iterator[str]:
        bus, branch, numbers = self.bus, self.branch, self.bus["BUS_I"]
        if not len(bus):
            yield f"{self.path}: the case has no bus; fill it in"
            return
        is_repeat = np.ones(len(bus), dtype=bool)
        is_repeat[np.unique(numbers, return_index=True)[1]] = False
        yield from bus.faults("BUS_I", is_repeat, "give each bus a number of its own")
        yield from bus.faults("BUS_I", (numbers < 0) | (numbers % 1 != 0), "give a whole number")
        is_known = np.isin(bus["BUS_TYPE"], (PQ, PV, REF, ISOLATED))
        yield from bus.faults("BUS_TYPE", ~is_known, "give 1, 2, 3 or 4")
        kv = bus["BASE_KV"]
        is_level = (kv == 0) | ((kv >= 0.001) & (kv <= 2000))
        yield from bus.faults("BASE_KV", ~is_level, "give it in kV, from 0.001 to 2000")
        for matrix, key in ((self.gen, "GEN_BUS"), (branch, "F_BUS"), (branch, "T_BUS")):
            yield from matrix.faults(key, ~np.isin(matrix[key], numbers), "there is no such bus")
        is_loop = branch["F_BUS"] == branch["T_BUS"]
        yield from branch.faults("T_BUS", is_loop, "so is F_BUS, so correct one of them")
        yield from branch.faults("BR_STATUS", ~np.isin(branch["BR_STATUS"], (0, 1)), "give 1 or 0")
        for key in ("TAP", "RATE_A"):
            yield from branch.faults(key, branch[key] < 0, "give a positive number, or 0 for none")

    def admittance_pu(self, row: int) -> np.ndarray:
        """Of a branch: an ideal transformer at its first end, and then a pi section."""
        r, x, b, tap, shift = (
            self.branch[key][row] for key in ("BR_R", "BR_X", "BR_B", "TAP", "SHIFT")
        )
        section = np.array([[1, -1], [-1, 1]]) / complex(r, x) + 0.5j * b * np.eye(2)
        turns = np.array([np.exp(-1j * np.radians(shift)) / (tap or 1.0), 1])
        return np.asarray(np.outer(turns.conj(), turns) * section)

    def unused(self) -> Iterator[str]:
        """Notes on all that is set, is not modelled, and might matter."""
        known = {"version", "baseMVA", "bus_name", *COLUMNS, *_IDLE_FIELDS}
        names = [
            k for k, value in self._fields.items() if k not in known and _holds_anything(value)
        ]
        for matrix in (self.bus, self.gen, self.branch):
            names += self._unused_columns(matrix)
        if names:
            yield f"these parts of the case are not used: {some(names, 40)}"
        if _holds_anything(labels := self._fields.get("bus_name")):
            first = labels[0] if isinstance(labels, list) else labels
            example = (
                f": {first.strip()!r} is bus {self.names[0]}" if isinstance(first, str) else ""
            )
            yield f"buses go by their numbers, and not by bus_name{example}"

    def _unused_columns(self, matrix: Matrix) -> Iterator[str]:
        inputs, solved = _WIDTHS[self._version][matrix.name]
        names = {k: name for name, k in COLUMNS[matrix.name].items() if k <= inputs}
        passed = f"{_MODELLED[matrix.name]} {_IDLE_COLUMNS[matrix.name]}".split()
        width = matrix.values.shape[1]
        if matrix.name == "branch" and width == 13:
            # MATPOWER takes a case with no version for version 1, even with these two columns.
            names |= {12: "ANGMIN", 13: "ANGMAX"}
        for k, column in enumerate(matrix.values.T[: inputs if width in solved else None], 1):
            name = names.get(k, f"column {k}")
            is_repeat = name in ("RATE_B", "RATE_C") and (column == matrix["RATE_A"]).all()
            if name not in passed and column.any() and not is_repeat:
                yield f"{name} of {matrix.name}"


def _holds_anything(value: Any) -> bool:
    if isinstance(value, np.ndarray) or sparse.issparse(value):
        return bool(value.size)
    return bool(value)

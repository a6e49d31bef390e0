"""The process in which the engine runs. Its working folder is a temporary one."""

import json
import mmap
import sys
from pathlib import Path
from typing import Any

import opendssdirect
from opendssdirect import DSSException

from feeders.errors import InputError
from feeders.opendss.extract import Extractor
from feeders.opendss.script import Script

_CONTROLS_UNSETTLED = 485


def solve(dss: Any) -> bool:
    """One snapshot with room to converge. False if the controls kept moving."""
    dss("set tolerance=1e-8 maxiterations=1000 maxcontroliter=200")
    try:
        dss("solve")
    except DSSException as error:
        if error.args[0] != _CONTROLS_UNSETTLED:
            raise
        return False
    return True


def read(path: Path, label: str, progress: mmap.mmap) -> dict[str, Any]:
    count = 0

    def at(place: str) -> None:
        nonlocal count
        count += 1
        progress[:] = f"{count} {place}".encode()[: len(progress)].ljust(len(progress))

    dss = opendssdirect.dss
    for permit in ("AllowEditor", "AllowForms", "AllowDOScmd", "AllowChangeDir"):
        getattr(dss.Basic, permit)(False)
    script = Script(dss, lambda: solve(dss), at)
    script.run(path, label)
    if not dss.Basic.NumCircuits():
        raise InputError(f"{label}: defines no circuit; name the model's master file")
    notes = []
    try:
        at(f"{label}, in the final solve")
        if not solve(dss):
            notes.append("its controls do not come to rest; they stand as after 200 rounds")
        dss.Solution.ControlMode(-1)
        dss.Text.Command("solve")
        if not dss.Solution.Converged():
            dss("set tolerance=1e-6")  # rounding can keep an ill-conditioned model from 1e-8
            dss.Text.Command("solve")
        if not dss.Solution.Converged():
            raise InputError(
                f"{label}: OpenDSS itself finds no solution in 1,000 iterations; "
                "check the loads and the voltage levels"
            )
        extractor = Extractor(dss, lambda: at(f"{label}, in reading its elements"))
        data = extractor.tables(script.place_buses)
    except DSSException as error:
        raise InputError(
            f"{label}: OpenDSS says: {' '.join(str(error.args[-1]).split())}"
        ) from None
    return {
        "data": data,
        "voltages": {node: (v.real, v.imag) for node, v in extractor.voltages.items()},
        "notes": script.notes + notes + extractor.notes,
        "files": list(map(str, script.files)),
    }


def main() -> None:
    path, label = sys.argv[1:]
    with Path("progress").open("r+b") as file, mmap.mmap(file.fileno(), 0) as progress:
        try:
            answer = read(Path(path), label, progress)
        except InputError as error:
            problems = [
                p if label in p or ", line " in p else f"{label}: {p}" for p in error.problems
            ]
            answer = {"problems": problems}
    Path("answer.json").write_text(json.dumps(answer), encoding="utf-8")

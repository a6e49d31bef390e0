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
from feeders.opendss.snapshot import solve_model


def read(path: Path, label: str, progress: mmap.mmap) -> dict[str, Any]:
    count = 0

    def at(place: str) -> None:
        nonlocal count
        count += 1
        progress[:] = f"{count} {place}".encode()[: len(progress)].ljust(len(progress))

    dss = opendssdirect.dss
    try:
        script, notes = solve_model(dss, path, label, at)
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

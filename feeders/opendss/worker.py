"""The process in which the engine runs. Its working folder is a temporary one."""

import json
import mmap
import sys
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

import opendssdirect
from opendssdirect import DSSException

from feeders.errors import InputError, Note, some
from feeders.opendss.day import plan_day, run_day
from feeders.opendss.engine import Row
from feeders.opendss.extract import Extractor
from feeders.opendss.snapshot import solve_model

At = Callable[[str], None]
"""Is told where the engine has got to."""


def read(dss: Any, path: Path, label: str, at: At) -> Row:
    script, notes = solve_model(dss, path, label, at)
    modes = [text.lower() for text in script.timing if text.startswith("controlmode=")]
    are_off = bool(modes) and modes[-1].partition("=")[2].lstrip("\"'([{").startswith("o")
    extractor = Extractor(dss, lambda: at(f"{label}, in reading its elements"))
    data = extractor.tables(script.place_buses, not are_off)
    if script.late_edits:
        setting = (
            f"the time of {some((edit.text for edit in script.late_edits), 3)}. What the script "
            "changes after a solve in time holds here from the start; make it an event instead"
        )
        data["unmodelled"].append({"element": "the circuit", "setting": setting})
    return {
        "data": data,
        "voltages": {node: (v.real, v.imag) for node, v in extractor.voltages.items()},
        "notes": [*script.notes, *map(Note, notes), *extractor.notes],
        "files": list(map(str, script.files)),
    }


def step_through(dss: Any, path: Path, label: str, at: At, job: Row) -> Row:
    script, _ = solve_model(dss, path, label, at)
    plan = plan_day(dss, script.timing, job["asked"])
    steps = count()
    found = run_day(
        dss, plan, job, lambda: at(f"{label}, at step {next(steps)} of {plan['steps']}")
    )
    edits = [edit[:2] for edit in script.late_edits if edit.solves_before < script.timed_solves]
    return found | {"plan": plan, "edits": edits}


def main() -> None:
    path, label, job = Path(sys.argv[1]), sys.argv[2], json.loads(sys.argv[3])
    dss, counter = opendssdirect.dss, count()
    with Path("progress").open("r+b") as file, mmap.mmap(file.fileno(), 0) as progress:

        def at(place: str) -> None:
            progress[:] = f"{next(counter)} {place}".encode()[: len(progress)].ljust(len(progress))

        try:
            answer = step_through(dss, path, label, at, job) if job else read(dss, path, label, at)
        except DSSException as error:
            answer = {
                "problems": [f"{label}: OpenDSS says: {' '.join(str(error.args[-1]).split())}"]
            }
        except InputError as error:
            problems = [
                p if label in p or ", line " in p else f"{label}: {p}" for p in error.problems
            ]
            answer = {"problems": problems}
    Path("answer.json").write_text(json.dumps(answer), encoding="utf-8")

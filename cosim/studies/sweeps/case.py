"""One run of a sweep, in whichever process it lands."""

import errno
import os
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from cosim.errors import RunError, in_words
from cosim.recording.findings import FAIL
from cosim.recording.folders.csv_tables import as_row
from cosim.scenario.schema import NO_TRACE
from cosim.scenario.setup.resolving import prepare
from cosim.simulation import Simulation
from cosim.studies.driver.store import Outcome
from cosim.studies.driver.worker import located
from cosim.studies.sweeps.measures import Measures
from feeders.errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


def failure(reason: str, is_final: bool = True) -> Outcome:
    row = {"verdict": "failed", "reason": reason, "passed": False}
    return Outcome(row | {"failed_on": "failure"}, {}, is_final)


def run_case(
    data: dict[str, Any], traces: bool, quickens: bool, measures: Measures | None, home: Path
) -> Outcome:
    scenario = located(data if traces or measures else data | {"record": NO_TRACE}, home)
    with tempfile.TemporaryDirectory() as out:
        try:
            setup = replace(prepare(scenario), is_quickened=quickens)
            result = Simulation(setup).run(out if traces else None, report=False)
        except RunError as error:
            if error.result is None:
                raise
            result = error.result
        except MemoryError:
            return failure("out of memory; use fewer jobs", is_final=False)
        except Exception as error:
            if getattr(error, "errno", None) in _NO_ROOM:
                raise
            return failure(_plain(in_words(error), home))
        measured = measures.take(result) if measures else {}
        files = {path.name: path.read_bytes() for path in Path(out).glob("[!.]*")}
    row = as_row(result.summary)
    row |= {key: _plain(row[key], home) for key in ("warnings", "findings")}
    broken = (each["kind"] for each in result.summary["findings"] if each["severity"] == FAIL)
    row["failed_on"] = " ".join(dict.fromkeys(broken))
    if taken := row.keys() & measured.keys():
        raise InputError(f"measures: the table has a column {min(taken)!r} already; rename yours")
    return Outcome(row | measured | {"criteria": result.summary["criteria"]}, files)


def _plain(text: str, home: Path) -> str:
    """Without the worker's own paths, so that a row is the same wherever it was made."""
    return re.sub(re.escape(f"{home}{os.sep}") + r"\w+.", "", text)

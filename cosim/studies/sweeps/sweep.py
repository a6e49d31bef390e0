"""Run a sweep, or what is missing of it."""

import os
import time
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cosim.errors import warn
from cosim.progress import progress_bar
from cosim.recording.folders.csv_tables import csv_text
from cosim.recording.folders.output_folder import owned
from cosim.scenario.files import ScenarioLike
from cosim.studies.driver.dispatch import Outcomes, check_workers, connected, outcomes, worker_count
from cosim.studies.driver.ledger import Rows, SweepFolder
from cosim.studies.driver.worker import Outcome, failure, run_case
from cosim.studies.sweeps.plan import Case, Changes, Plan, make_plan
from cosim.studies.sweeps.report import render_sweep
from cosim.version import __version__
from feeders.errors import InputError

_TABLE_EVERY_S = 2.0
_DIED = failure("its worker kept dying, perhaps for lack of memory", is_final=False)


@dataclass
class _Run:
    case: Case
    traces: bool

    def __call__(self, payload: bytes) -> Outcome:
        return run_case(payload, self.case.scenario, self.traces)


def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    changes: Changes | None = None,
    variants: Mapping[str, Changes] | None = None,
    seeds: int = 1,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    traces: bool = False,
    force: bool = False,
    progress: bool = False,
) -> pd.DataFrame:
    """A row for each variant, each combination of the values in `vary`, and each seed.

    `changes` apply to all of them. With `out`, every run is saved as it finishes, and the same call
    later does what is missing.
    """
    if not isinstance(seeds, int) or seeds < 1:
        raise InputError(f"seeds must be a whole number, at least 1, not {seeds!r}")
    check_workers(jobs, scheduler)
    if traces and out is None:
        raise InputError("traces need a folder; give out")
    plan = make_plan(scenario, changes or {}, vary or {}, variants or {}, seeds, progress)
    warn(plan.notes)
    ledger, rows = None, Rows()
    with connected(scheduler) as client, owned(out, "sweep", force, plan.inputs) as folder:
        if folder:
            keys = {case.key: case.earlier_key for case in plan.cases}
            ledger = SweepFolder(folder, keys, ("runs.csv", "report.html"))
            rows = {
                key: row
                for key, row in ledger.rows.items()
                if not traces or folder.is_unchanged(f"{row.get('folder')}/summary.json")
            }
        missing = deque({c.key: _Run(c, traces) for c in plan.cases if c.key not in rows}.values())
        count = min(worker_count(jobs, client), len(missing))
        _run(plan, outcomes(missing, plan.payload, count, client), rows, ledger, progress)
        table = _table(plan, rows, ledger)
        if folder:
            folder.write("runs.csv", csv_text(table))
            folder.write("report.html", render_sweep(plan.title, plan.axes, table))
    return table


def _run(
    plan: Plan, results: Outcomes[_Run], rows: Rows, ledger: SweepFolder | None, progress: bool
) -> None:
    total, due = len({case.key for case in plan.cases}), 0.0
    try:
        with closing(results), progress_bar("Running", total, progress) as show:
            for run, outcome in results:
                case, outcome = run.case, outcome or _DIED
                rows[case.key] = ledger.add(case.key, outcome) if ledger else outcome.row
                show(len(rows))
                if ledger and (start := time.monotonic()) > due:
                    _save_table(plan, rows, ledger)
                    due = start + max(_TABLE_EVERY_S, 20 * (time.monotonic() - start))
    except BaseException:
        if ledger and rows:
            with suppress(OSError, InputError):  # the ledger has them all
                _save_table(plan, rows, ledger)
        raise


def _table(plan: Plan, rows: Rows, ledger: SweepFolder | None) -> pd.DataFrame:
    cases = [case for case in plan.cases if case.key in rows]
    table = pd.DataFrame([case.labels | rows[case.key] for case in cases])
    if ledger and ledger.releases:
        table["release"] = [ledger.releases.get(case.key, __version__) for case in cases]
    return table


def _save_table(plan: Plan, rows: Rows, ledger: SweepFolder) -> None:
    ledger.folder.write("runs.csv", csv_text(_table(plan, rows, ledger)))

"""Run a sweep, or what is missing of it."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from cosim.engine.choice import takes_compiled_engine
from cosim.errors import warn
from cosim.recording.criteria import worst_of
from cosim.recording.folders.csv_tables import csv_text
from cosim.report.criteria import in_common
from cosim.result import Result
from cosim.scenario.files import ScenarioLike
from cosim.studies.driver.store import Store
from cosim.studies.driver.study import Study, Task
from cosim.studies.sweeps.case import failure, run_case
from cosim.studies.sweeps.measures import SCORES, WHY, Measures
from cosim.studies.sweeps.plan import Case, Changes, Plan, make_plan
from cosim.studies.sweeps.report import render_sweep
from cosim.version import __version__
from feeders.errors import InputError

_TABLE_EVERY_S = 2.0
_DIED = failure("its worker kept dying, perhaps for lack of memory", is_final=False)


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
    benchmark: str | None = None,
    measures: Mapping[str, Callable[[Result], float]] | None = None,
) -> pd.DataFrame:
    """A row for each variant, each combination of the values in `vary`, and each seed.

    `changes` apply to all of them. With `out`, every run is saved as it finishes, and the same call
    later does what is missing. `benchmark` adds each run's scores against that built-in rule's
    rest, and `measures` adds a column for each function of a run's result.
    """
    if not isinstance(seeds, int) or seeds < 1:
        raise InputError(f"seeds must be a whole number, at least 1, not {seeds!r}")
    study = Study(out, force, jobs, scheduler, progress)
    if traces and out is None:
        raise InputError("traces need a folder; give out")
    further = Measures.of(benchmark, measures or {})
    plan = make_plan(scenario, changes or {}, vary or {}, variants or {}, seeds, progress)
    if further:
        if taken := further.functions.keys() & {
            *plan.axes,
            "seed",
            "folder",
            "release",
            WHY,
            *SCORES,
        }:
            raise InputError(
                f"measures: the table has a column {min(taken)!r} already; rename yours"
            )
        keyed = ((case, further.key(case.key)) for case in plan.cases)
        plan = replace(plan, cases=[replace(x, key=key, earlier_key=key) for x, key in keyed])
    warn(plan.notes)
    with study.opened("sweep", plan.inputs, plan.payload) as folder:
        store, keys = study.store, {case.key: case for case in plan.cases}
        known = {case.earlier_key: key for key, case in keys.items()} | {key: key for key in keys}
        files = study.saving(plan.base)
        store.open(known.get, ("runs.csv", "report.html", *files))
        if traces:
            store.keep_those_with("summary.json")
        missing = {key: case for key, case in keys.items() if key not in store.rows}
        saved_s = sum(case.saving_s for case in missing.values())
        quickens = takes_compiled_engine(saved_s / max(min(study.workers, len(missing)), 1))
        tasks = deque(
            Task(
                key,
                partial(run_case, case.scenario, traces, quickens and case.saving_s > 0, further),
            )
            for key, case in missing.items()
        )
        _run(plan, study, tasks)
        table = _table(plan, store)
        first = [key for key in (*(measures or ()), *SCORES) if key in table]
        if further and WHY in table:
            table = table.astype(dict.fromkeys(first, float))
            warn([f"some runs lack a figure: {x}" for x in table[WHY].dropna().unique() if x][:3])
        assumed = in_common({_label(case): case.assumptions for case in plan.cases})
        table.attrs = {"assumptions": assumed, "criteria": _worst_criteria(plan, store)}
        if folder:
            files |= {"runs.csv": csv_text(table)}
            files |= {"report.html": render_sweep(plan.title, plan.axes, table, first)}
            for name, content in files.items():
                folder.write(name, content)
    return table


def _run(plan: Plan, study: Study, missing: deque[Task]) -> None:
    store, due = study.store, 0.0

    def save_table(_: Task | None = None) -> None:
        nonlocal due
        if store.folder and store.rows and (start := time.monotonic()) > due:
            store.folder.write("runs.csv", csv_text(_table(plan, store)))
            due = start + max(_TABLE_EVERY_S, 20 * (time.monotonic() - start))

    try:
        study.work_through(missing, len(store.rows) + len(missing), "Running", save_table, _DIED)
    except BaseException:
        due = 0.0
        with suppress(OSError, InputError):  # the store has them all
            save_table()
        raise


def _table(plan: Plan, store: Store) -> pd.DataFrame:
    cases = [case for case in plan.cases if case.key in store.rows]
    table = pd.DataFrame([case.labels | store.rows[case.key] for case in cases])
    table = table.drop(columns="criteria", errors="ignore")
    if store.releases:
        table["release"] = [store.releases.get(case.key, __version__) for case in cases]
    return table


def _label(case: Case) -> tuple[str, ...]:
    labels = {k: x for k, x in case.labels.items() if k != "seed"} or case.labels
    return tuple(f"{key.rpartition('.')[2]} = {value}" for key, value in labels.items())


def _worst_criteria(plan: Plan, store: Store) -> list[dict[str, Any]]:
    """Each names its run in place of a time."""
    return worst_of(
        row
        | {
            "place": "; ".join(filter(None, [row["place"], " and ".join(_label(case))])),
            "time_s": None,
        }
        for case in plan.cases
        for row in store.rows[case.key].get("criteria", ())
    )

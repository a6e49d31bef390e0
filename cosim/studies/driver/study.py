"""Share out the parts of a study as a sweep does its runs, and keep each as it finishes."""

import json
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from cosim.errors import RunError
from cosim.progress import progress_bar
from cosim.recording.folders.output_folder import OutputFolder
from cosim.studies.driver.dispatch import connected, outcomes, worker_count
from cosim.studies.driver.ledger import SweepFolder
from cosim.studies.driver.worker import Outcome
from cosim.studies.driver.worker_inputs import WorkerInputs
from feeders.loading import digest

Row = dict[str, Any]


class Means(NamedTuple):
    """Where a study writes, and who does its work."""

    folder: OutputFolder | None
    jobs: int | None
    scheduler: str | None
    progress: bool


def key_of(*facts: object) -> str:
    return digest(json.dumps(facts, sort_keys=True, default=str))[:16]


def finish_all(
    tasks: dict[str, Callable[[bytes], Row]],
    payload: WorkerInputs,
    files: Sequence[str],
    means: Means,
) -> list[Row]:
    """A row for each task, by keys that cover all that decides it. It claims the `files`."""
    with connected(means.scheduler) as client:
        ledger = SweepFolder(means.folder, {k: k for k in tasks}, files) if means.folder else None
        rows, keys = dict(ledger.rows) if ledger else {}, {id(task): k for k, task in tasks.items()}
        waiting = deque(task for key, task in tasks.items() if key not in rows)
        count = min(worker_count(means.jobs, client), len(waiting))
        with (
            closing(outcomes(waiting, payload, count, client)) as finished,
            progress_bar("Searching", len(tasks), means.progress) as show,
        ):
            for task, row in finished:
                if row is None:
                    raise RunError("a worker kept dying, perhaps for lack of memory; use fewer")
                key = keys[id(task)]
                rows[key] = ledger.add(key, Outcome(row, {})) if ledger else row
                show(len(rows))
    return [rows[key] for key in tasks]

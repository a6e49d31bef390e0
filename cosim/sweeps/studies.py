"""Share out the parts of a study as a sweep does its runs, and keep each as it finishes."""

import json
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from cosim.errors import RunError
from cosim.progress import progress_bar
from cosim.setup.resolved import Setup
from cosim.sweeps.dispatch import connect, outcomes, worker_count
from cosim.sweeps.plan import Case, Plan
from cosim.sweeps.sweep_folder import SweepFolder
from cosim.sweeps.worker import Outcome
from cosim.sweeps.worker_inputs import WorkerInputs
from feeders.io.loading import digest

Row = dict[str, Any]


class Means(NamedTuple):
    """Where a study writes, and who does its work."""

    out: Path | None
    force: bool
    jobs: int | None
    scheduler: str | None
    progress: bool


def key_of(*facts: object) -> str:
    return digest(json.dumps(facts, sort_keys=True, default=str))[:16]


def finish_all(
    tasks: dict[str, Callable[[bytes], Row]],
    payload: WorkerInputs,
    setups: Sequence[Setup],
    files: Sequence[str],
    means: Means,
) -> list[Row]:
    """A row for each task, by keys that cover all that decides it. It claims the `files`."""
    client, ledger = connect(means.scheduler) if means.scheduler else None, None
    try:
        if means.out is not None:
            inputs = {path for setup in setups for path in setup.inputs}
            plan = Plan("", [], [Case({}, key, key, {}) for key in tasks], payload, inputs, [])
            ledger = SweepFolder(means.out, plan, means.force, files)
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
                rows[keys[id(task)]] = (
                    ledger.add(keys[id(task)], Outcome(row, {})) if ledger else row
                )
                show(len(rows))
    finally:
        if client:
            client.close()
    return [rows[key] for key in tasks]


@contextmanager
def writing(out: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise RunError(
            f"{error.filename or out}: cannot write ({reason}); free some space there, "
            "and repeat the command to do what is missing"
        ) from None

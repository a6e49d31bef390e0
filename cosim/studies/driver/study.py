"""The one driver of sweeps, spans, hosting and tuning."""

import json
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.errors import RunError, warn
from cosim.progress import progress_bar
from cosim.recording.folders.folder import input_copies, stored_form
from cosim.recording.folders.output_folder import owned
from cosim.scenario.setup.resolved import Setup
from cosim.studies.driver.dispatch import connected, outcomes, worker_count
from cosim.studies.driver.store import Outcome, Row, Store
from cosim.studies.driver.worker import at_work
from cosim.studies.driver.worker_inputs import WorkerInputs
from feeders.errors import InputError, some
from feeders.loading import digest

Work = Callable[[Path], Outcome | Row]
"""It is called in a worker, with the folder of the study's input files there."""


@dataclass(eq=False)
class Task:
    key: str
    """It covers all that decides the outcome."""
    work: Work

    def __call__(self, payload: bytes) -> Outcome:
        with at_work(payload) as home:
            found = self.work(home)
        return found if isinstance(found, Outcome) else Outcome(found, {})


def key_of(*facts: object) -> str:
    return digest(json.dumps(facts, sort_keys=True, default=str))[:16]


class Study:
    """Where a study writes, and who does its work. All but the options' check needs `opened`."""

    def __init__(
        self,
        out: str | os.PathLike[str] | None,
        force: bool,
        jobs: int | None,
        scheduler: str | None,
        progress: bool,
    ) -> None:
        if jobs is not None and (not isinstance(jobs, int) or jobs < 1):
            raise InputError(f"jobs must be a whole number, at least 1, not {jobs!r}")
        if jobs and scheduler:
            raise InputError("jobs counts local processes; give it or a scheduler, not both")
        self._out, self._force, self._jobs, self._scheduler = out, force, jobs, scheduler
        self._progress = progress

    @contextmanager
    def opened(self, command: str, inputs: Iterable[Path], payload: WorkerInputs) -> Iterator[Any]:
        """Yields the folder, if there is one."""
        with (
            connected(self._scheduler) as self._client,
            owned(self._out, command, self._force, inputs) as folder,
        ):
            self._payload, self.store = payload, Store(folder)
            self.workers = worker_count(self._jobs, self._client)
            yield folder

    def work_through(
        self,
        waiting: deque[Task],
        total: int,
        label: str,
        after_each: Callable[[Task], object] = lambda _: None,
        if_lost: Outcome | None = None,
    ) -> None:
        """Store each outcome as it comes. `after_each` may add tasks, or return True to stop.

        `total` is the store's rows at the end, and `if_lost` stands for a worker that kept dying.
        """
        count = min(self.workers, total - len(self.store.rows))
        with (
            closing(outcomes(waiting, self._payload, count, self._client)) as finished,
            progress_bar(label, total, self._progress) as show,
        ):
            for task, outcome in finished:
                if (outcome := outcome or if_lost) is None:
                    raise RunError("a worker kept dying, perhaps for lack of memory; use fewer")
                self.store.add(task.key, outcome)
                show(len(self.store.rows))
                if after_each(task):
                    return

    def saving(self, setup: Setup, name: str = "scenario.toml") -> dict[str, str | bytes]:
        """The files that save a scenario with its inputs; none if the user's are in their way."""
        files, folder = (
            input_copies(setup) | {name: stored_form(setup.scenario)[0]},
            self.store.folder,
        )
        if folder and (theirs := [x for x in files if folder.is_users(x)]):
            warn([f"{folder.path}: the scenario is not saved, since {some(theirs)} there is yours"])
            return {}
        return files

    def finish_all(
        self,
        works: Mapping[str, Work],
        files: Sequence[str],
        earlier: Mapping[str, str] | None = None,
    ) -> list[Row]:
        """A row for each, by its key or by an `earlier` release's. It claims the `files`."""
        self.store.open({**(earlier or {}), **{key: key for key in works}}.get, files)
        missing = deque(Task(*each) for each in works.items() if each[0] not in self.store.rows)
        self.work_through(missing, len(works), "Searching")
        return [self.store.rows[key] for key in works]

"""Finished spans wait in the study's store until the run is whole, so that a kill loses none."""

import pickle

from cosim.errors import warn
from cosim.recording.folders.first_folders import RELEASE, SPAN_PLAN
from cosim.recording.folders.folder import SPAN, run_files
from cosim.scenario.setup.resolved import Setup
from cosim.studies.driver.store import START_AGAIN, Outcome, Store
from cosim.studies.spans.cuts import Cuts
from cosim.studies.spans.parcels import unpacked
from cosim.studies.spans.span import Span
from feeders.errors import InputError


class SpanFiles:
    def __init__(self, store: Store, setup: Setup, key: str, cuts: Cuts, report: bool) -> None:
        """An unfinished run of the same inputs goes on with its own cuts."""
        self._store, self._setup, self._key, folder = store, setup, key, store.folder
        files = run_files(setup, report)
        if folder and folder.holds(SPAN_PLAN):
            if (
                not folder.force
                and f'"{key}"'.encode() not in (folder.path / SPAN_PLAN).read_bytes()
            ):
                raise InputError(
                    f"{folder.path}: holds an unfinished run of other inputs; {START_AGAIN}"
                )
            warn([f"{folder.path}: release {RELEASE} made its spans, so they are run again"])
            folder.remove(list(filter(folder.holds, (x.name for x in folder.path.glob("span*")))))
            folder.claim(files, resumed=lambda _: False)  # it may have begun to write its result
        store.open(lambda each: each if each.startswith(key) else None, files, is_scratch=True)
        if folder:
            folder.remove(files)
        plan, stored = store.rows.get(key), set(store.rows)
        store.keep_those_with(SPAN)
        for damaged in stored - store.rows.keys():
            store.drop(damaged)
        self.cuts = Cuts(**plan) if plan else cuts
        store.add(key, Outcome(self.cuts._asdict(), {}))

    def key(self, number: int) -> str:
        return f"{self._key}-{number:04}"

    def has(self, number: int) -> bool:
        return self.key(number) in self._store.rows

    def drop(self, number: int) -> None:
        self._store.drop(self.key(number))

    def load(self, number: int) -> Span:
        try:
            span: Span = unpacked(self._setup, self._store.file(self.key(number), SPAN))
        except (pickle.UnpicklingError, EOFError, ImportError, AttributeError, TypeError) as error:
            place = f"runs/{self.key(number)}/{SPAN}"
            raise InputError(f"{place}: is damaged ({error}); delete it, and repeat") from None
        return span

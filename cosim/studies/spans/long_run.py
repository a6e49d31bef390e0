"""Share a run's spans among workers, and accept them in order. See docs/explanation/spans.md."""

import math
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from agents.ticks import to_ticks
from cosim.errors import TIPS, RunError
from cosim.progress import progress_bar
from cosim.recording.folders.output_folder import OutputFolder, owned
from cosim.result import Result
from cosim.scenario.setup.resolved import Setup
from cosim.studies.driver.dispatch import check_workers, connected, outcomes, worker_count
from cosim.studies.driver.worker_inputs import Packer
from cosim.studies.spans.checkpoint import Checkpoint, Log, Relay
from cosim.studies.spans.cuts import check_can_be_cut, cut
from cosim.studies.spans.joining import join
from cosim.studies.spans.matching import difference
from cosim.studies.spans.parcels import packed
from cosim.studies.spans.span import Span, SpanTask
from cosim.studies.spans.span_files import SpanFiles
from feeders.model import Floats

_MOST_MISSES = 4
"""With never a hit, after which no more guesses are made."""


def run_in_spans(
    setup: Setup,
    out: Path | None,
    force: bool,
    report: bool,
    progress: bool,
    jobs: int | None,
    scheduler: str | None,
) -> Result:
    check_workers(jobs, scheduler)
    check_can_be_cut(setup)
    with connected(scheduler) as client, owned(out, "run", force, setup.inputs) as folder:
        return _LongRun(setup, worker_count(jobs, client), folder, report).run(client, progress)


class _LongRun:
    """This process runs the first few solves and the last one, so it starts and ends as any run."""

    def __init__(
        self, setup: Setup, workers: int, folder: OutputFolder | None, report: bool
    ) -> None:
        self._folder, self._report = folder, report
        self._setup, self._workers, self._packer = setup, workers, Packer()
        self._period = to_ticks(setup.scenario.grid.period)
        key, _, self._scenario = self._packer.add(setup)
        self._head = head = Relay(setup)
        if folder is None:
            head.recorder.check_fits_in_memory(to_ticks(setup.scenario.run.duration))
        self._has_begun = head.reaches(0)
        window = head.recorder.journal.judge.window(setup)
        cuts = cut(setup, workers, window, head.recorder.trace.row_bytes)
        self._files = SpanFiles(folder, setup, key, cuts, report)
        self._joins = self._files.cuts.joins
        self._known: Checkpoint
        self._next = 1
        """The span that begins where `_known` is."""
        self._log: Log = []
        self._envelopes: dict[int, Floats] = {}
        """For each span that was guessed, the lowest and highest voltage since the row before."""
        self._under_way: set[int] = set()
        self._hits, self._misses = 0, Counter[str]()
        self._wrong_taps: tuple[int, Floats] = -1, np.zeros(0)
        """The join at which a guess last missed, and where it had the devices that were wrong."""

    def run(self, client: Any, progress: bool) -> Result:
        files, head = self._files, self._head
        if len(self._joins) < 2 or not (self._has_begun and head.reaches(self._joins[0])):
            relay = Relay(self._setup)
        else:
            self._known, (self._log, blocks) = head.checkpoint(), head.hand_over()
            self._share_out(client, progress)
            relay = Relay.taken_up(self._setup, head.steps, self._known, self._known.tick)
            relay.recorder.journal.log = self._log
            relay.recorder.trace.earlier = self._rows(blocks)
        try:
            result = relay.finish(head.recorder.warnings, self._folder, self._report)
        except RunError as error:
            if error.result is not None:
                files.clear()
            raise
        files.clear()
        if self._misses:
            TIPS.warning(
                f"tip: {self._misses.total()} of {len(self._joins) - 1} spans had to be run again, "
                f"most often because {self._misses.most_common(1)[0][0]} differed at the join"
            )
        return result

    def _share_out(self, client: Any, progress: bool) -> None:
        """Until the last span is accepted, or the run itself fails in one."""
        waiting, joins = deque[SpanTask](), self._joins
        with progress_bar("Simulating", len(joins) - 1, progress) as show:
            goes_on = self._accept()
            waiting += self._tasks() if goes_on else ()
            workers = min(self._workers, len(joins) - self._next)
            with closing(outcomes(waiting, self._packer.payload, workers, client)) as finished:
                for task, parcel in finished:
                    if parcel is None:
                        raise RunError("a worker kept dying, perhaps for lack of memory; use fewer")
                    self._under_way.remove(task.number)
                    self._files.save(task.number, parcel)
                    del parcel
                    self._drop_if_stale(task.number)
                    if not self._accept():
                        return
                    show(sum(map(self._files.has, range(1, len(joins)))))
                    waiting += self._tasks()

    def _accept(self) -> bool:
        """As many spans as can be. Returns whether more are wanted."""
        while self._next < len(self._joins) and self._files.has(self._next):
            span = self._files.load(self._next)
            if span.guessed_from is not None and (why := self._why_not(span)):
                self._misses[why] += 1
                self._files.drop(self._next)
                self._learn_from(span)
                break
            if span.end is None:
                return False
            if span.guessed_from is not None:
                self._hits += 1
                envelope = self._envelopes[self._next] = self._known.core.rows.envelope
                if not span.blocks:
                    own = span.end.core.rows.envelope
                    _widen(own[:1], own[1:], envelope)
                join(span.end, self._known)
            self._known, self._next = span.end, self._next + 1
            self._log += span.log
        return self._next < len(self._joins)

    def _why_not(self, span: Span) -> str | None:
        if span.at_join is None:
            return "whether the power flow has a solution"
        # The verdict reads the history since then, which must be the true one and have no gap.
        since = span.end.journal.judge.start if span.end else math.inf
        is_whole = since == self._known.journal.judge.start > (span.guessed_from or 0)
        if since <= self._known.tick and not is_whole:
            return "the time of the profiles' last change"
        return difference(self._setup, self._known, span.at_join)

    def _learn_from(self, miss: Span) -> None:
        """A device that seldom moves is as wrong in the later guesses, which are made anew."""
        if miss.at_join:
            taps = miss.at_join.turns.devices["tap"]
            is_wrong = taps != self._known.turns.devices["tap"]
            self._wrong_taps = self._known.tick, np.where(is_wrong, taps, np.nan)
            for number in filter(self._files.has, range(self._next + 1, len(self._joins))):
                self._drop_if_stale(number)

    def _drop_if_stale(self, number: int) -> None:
        tick, taps = self._wrong_taps
        if number > self._next and tick >= 0:
            span = self._files.load(number)
            is_older = span.guessed_from is not None and span.guessed_from < tick
            if is_older and span.at_join and (span.at_join.turns.devices["tap"] == taps).any():
                self._files.drop(number)

    def _tasks(self) -> Iterator[SpanTask]:
        """The next span from the true state, and guesses for the workers that are left."""
        known, joins, parcel = self._known, self._joins, b""
        stride = known.journal.judge.window(self._setup) * self._period
        is_hopeful = self._hits or self._misses.total() < _MOST_MISSES
        next_event = min((tick for tick in self._setup.stages if tick > known.tick), default=np.inf)
        for number in range(self._next, min(self._next + 3 * self._workers, len(joins))):
            if len(self._under_way) >= self._workers and number > self._next:
                return
            if number in self._under_way or self._files.has(number):
                continue
            start, join_tick = known.tick, joins[number - 1]
            if number > self._next:
                if not is_hopeful or next_event <= joins[number]:
                    return
                start += max(join_tick - self._files.cuts.lead - start, 0) // stride * stride
            self._under_way.add(number)
            parcel = parcel or packed(self._setup, known)
            yield SpanTask(number, self._scenario, parcel, start, join_tick, joins[number])

    def _rows(self, first: list[dict[str, Floats]]) -> Iterator[dict[str, Floats]]:
        yield from first
        for number in range(1, self._next):
            blocks = self._files.load(number).blocks
            if blocks and number in self._envelopes:
                _widen(blocks[0]["voltage_min"], blocks[0]["voltage_max"], self._envelopes[number])
            yield from blocks


def _widen(lows: Floats, highs: Floats, envelope: Floats) -> None:
    lows[0], highs[0] = min(lows[0], envelope[0]), max(highs[0], envelope[1])

"""Share a run's spans among workers, and accept them in order. See docs/explanation/spans.md."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cosim.engine.choice import saving_s, takes_compiled_engine
from cosim.engine.running import give_warnings, new_engine
from cosim.errors import TIPS, RuleError
from cosim.recording.folders.run_data import RunData
from cosim.result import Result
from cosim.scenario.setup.resolved import Setup
from cosim.simulation import outcome, run_into, supervised
from cosim.studies.driver.study import Study, Task
from cosim.studies.driver.worker_inputs import Packer
from cosim.studies.spans.cuts import check_can_be_cut, cut
from cosim.studies.spans.joining import join
from cosim.studies.spans.matching import difference
from cosim.studies.spans.parcels import packed
from cosim.studies.spans.span import Span, SpanWork, without_past
from cosim.studies.spans.span_files import SpanFiles
from feeders.errors import CosimError, PowerFlowError
from feeders.model import Floats

_MOST_MISSES = 4
"""With never a hit, after which no more guesses are made."""


def run_in_spans(setup: Setup, study: Study, report: bool) -> Result:
    check_can_be_cut(setup)
    key, _, scenario = (packer := Packer()).add(setup)
    with study.opened("run", setup.inputs, packer.payload):
        setup = replace(setup, is_quickened=takes_compiled_engine(saving_s(setup) / study.workers))
        data, error = _LongRun(setup, study, key, scenario, report).run()
    return outcome(data, error)


class _LongRun:
    """This process runs the first few solves and the last one, so it starts and ends as any run."""

    def __init__(
        self, setup: Setup, study: Study, key: str, scenario: dict[str, Any], report: bool
    ) -> None:
        self._setup, self._study, self._scenario, self._report = setup, study, scenario, report
        self._head = head = new_engine(setup)
        if study.store.folder is None:
            head.recorder.check_fits_in_memory(head.end)
        give_warnings(head)
        self._known = head.snapshot()
        self._has_begun = self._reaches(0)
        window = head.recorder.journal.judge.window(setup)
        cuts = cut(setup, study.workers, window, head.recorder.trace.row_bytes)
        self._files = SpanFiles(study.store, setup, key, cuts, report)
        self._joins = self._files.cuts.joins
        self._next = 1
        """The span that begins where `_known` is."""
        self._log: list[Any] = []
        self._waiting = deque[Task]()
        self._envelopes: dict[int, Floats] = {}
        """For each span that was guessed, the lowest and highest voltage since the row before."""
        self._under_way: set[int] = set()
        self._hits, self._misses = 0, Counter[str]()
        self._wrong_taps: tuple[int, Floats] = -1, np.zeros(0)
        """The join at which a guess last missed, and where it had the devices that were wrong."""

    def _reaches(self, tick: int) -> bool:
        """If it fails on the way, the run starts again in one piece, and meets that failure."""
        with suppress(CosimError):
            self._head.advance(tick)
            return True
        return False

    def run(self) -> tuple[RunData, BaseException | None]:
        state, store = self._known, self._study.store
        if len(self._joins) > 1 and self._has_begun and self._reaches(self._joins[0]):
            first = self._head.snapshot()
            self._known, self._log = without_past(first), first.journal.log
            if self._accept():
                self._waiting += self._tasks()
                self._study.work_through(self._waiting, len(self._joins), "Simulating", self._take)
            journal = replace(self._known.journal, log=self._log)
            rows = self._rows(first.rows)  # a folder takes them span by span, in little memory
            state = replace(self._known, journal=journal, rows=rows if store.folder else [*rows])
        engine = new_engine(self._setup, self._head.steps, state)
        ended = run_into(
            engine, store.folder, self._report, partial(supervised, engine, engine.end)
        )
        if isinstance(ended[1], PowerFlowError | RuleError | None):
            store.clear()
        if self._misses:
            TIPS.warning(
                f"tip: {self._misses.total()} of {len(self._joins) - 1} spans had to be run again, "
                f"most often because {self._misses.most_common(1)[0][0]} differed at the join"
            )
        return ended

    def _take(self, task: Any) -> bool:
        """Returns True once the last span is accepted, or the run itself fails in one."""
        self._under_way.remove(task.work.number)
        self._drop_if_stale(task.work.number)
        if goes_on := self._accept():
            self._waiting += self._tasks()
        return not goes_on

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
                if not span.end.rows:
                    own = span.end.core.rows.envelope
                    _widen(own[:1], own[1:], envelope)
                join(span.end, self._known)
            self._known, self._next = without_past(span.end), self._next + 1
            self._log += span.end.journal.log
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
            taps = miss.at_join.devices["tap"]
            is_wrong = taps != self._known.devices["tap"]
            self._wrong_taps = self._known.tick, np.where(is_wrong, taps, np.nan)
            for number in filter(self._files.has, range(self._next + 1, len(self._joins))):
                self._drop_if_stale(number)

    def _drop_if_stale(self, number: int) -> None:
        tick, taps = self._wrong_taps
        if number > self._next and tick >= 0:
            span = self._files.load(number)
            is_older = span.guessed_from is not None and span.guessed_from < tick
            if is_older and span.at_join and (span.at_join.devices["tap"] == taps).any():
                self._files.drop(number)

    def _tasks(self) -> Iterator[Task]:
        """The next span from the true state, and guesses for the workers that are left."""
        known, joins, parcel = self._known, self._joins, b""
        stride = known.journal.judge.window(self._setup) * self._head.period
        is_hopeful = self._hits or self._misses.total() < _MOST_MISSES
        next_event = min((tick for tick in self._setup.stages if tick > known.tick), default=np.inf)
        for number in range(self._next, min(self._next + 3 * self._study.workers, len(joins))):
            if len(self._under_way) >= self._study.workers and number > self._next:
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
            work = SpanWork(
                number,
                self._scenario,
                self._setup.is_quickened,
                parcel,
                start,
                join_tick,
                joins[number],
            )
            yield Task(self._files.key(number), work)

    def _rows(self, first: Iterable[dict[str, Floats]]) -> Iterator[dict[str, Floats]]:
        yield from first
        for number in range(1, self._next):
            end = self._files.load(number).end
            blocks = list(end.rows if end else ())
            if blocks and number in self._envelopes:
                _widen(blocks[0]["voltage_min"], blocks[0]["voltage_max"], self._envelopes[number])
            yield from blocks


def _widen(lows: Floats, highs: Floats, envelope: Floats) -> None:
    lows[0], highs[0] = min(lows[0], envelope[0]), max(highs[0], envelope[1])

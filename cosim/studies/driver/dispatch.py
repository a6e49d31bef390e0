"""Hand tasks to this process, to local workers or to a Dask cluster, and outlive a worker."""

import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, TypeVar

import loky

from cosim.errors import RunError, warn
from cosim.studies.driver.worker_inputs import WorkerInputs
from feeders.errors import InputError

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
_IDLE_S, _ORPHAN_S = 20, 1  # so that the workers of a killed command go away
_TRIES_ALONE = 2

Task = TypeVar("Task", bound=Callable[[bytes], Any])
"""It is called with the pickled `WorkerInputs`, and never returns None."""
Outcomes = Generator[tuple[Task, Any], None, None]
_payload = b""  # a local worker's own


def worker_count(jobs: int | None, client: Any) -> int:
    """A worker of a cluster takes one task at a time, however many threads it has."""
    return max(len(client.nthreads()), 1) if client else jobs or int(loky.cpu_count())


def outcomes(waiting: deque[Task], payload: WorkerInputs, jobs: int, client: Any) -> Outcomes[Task]:
    """In the order in which the tasks finish, with None for one whose worker kept dying.

    More may be added to `waiting` after each.
    """
    packed = pickle.dumps(payload)
    if client and waiting:
        yield from _on_cluster(waiting, packed, client)
    elif jobs > 1:
        yield from _on_cores(waiting, packed, jobs)
    else:
        while waiting:
            task = waiting.popleft()
            yield task, task(packed)


def _finished(
    waiting: deque[Task], submit: Callable[[Task], Future[Any]], most: int
) -> Iterator[tuple[Task, Future[Any]]]:
    """Keeps `most` under way. If the pool breaks, it ends with what was under way then."""
    running: dict[Future[Any], Task] = {}
    while True:
        try:
            while waiting and len(running) < most:
                running[submit(waiting[0])] = waiting[0]
                waiting.popleft()
        except BrokenExecutor:
            most = 0
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            yield running.pop(future), future


def _on_cores(waiting: deque[Task], packed: bytes, jobs: int) -> Outcomes[Task]:
    def in_a_pool(queue: deque[Task], size: int) -> Outcomes[Task]:
        pool = loky.ProcessPoolExecutor(
            size,
            timeout=_IDLE_S,
            initializer=_start_worker,
            initargs=(packed, os.getpid()),
            env=_ONE_THREAD,
        )
        try:
            submit = partial(pool.submit, _run_here)
            for task, future in _finished(queue, submit, 2 * size):
                is_lost = isinstance(future.exception(), BrokenExecutor | KeyboardInterrupt)
                yield task, None if is_lost else future.result()
        finally:
            pool.shutdown(kill_workers=True)

    while waiting:
        lost = []
        for task, outcome in in_a_pool(waiting, jobs):
            if outcome:
                yield task, outcome
            else:
                lost.append(task)
        # One death takes the whole pool along, so only a task that dies alone is to blame.
        for task in lost:
            tries = (o for _ in range(_TRIES_ALONE) for _, o in [*in_a_pool(deque([task]), 1)] if o)
            yield task, next(tries, None)


def _start_worker(packed: bytes, parent: int) -> None:
    global _payload
    _payload = packed
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere a process does not learn of its parent's end like this
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """A worker would otherwise wait for ever to hand over a large result."""
    while os.getppid() == parent:
        time.sleep(_ORPHAN_S)
    os._exit(1)


def _run_here(task: Callable[[bytes], Any]) -> Any:
    return task(_payload)


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A Dask client, or None without an address."""
    if address is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask: pip install "inverter-cosim[cluster]"') from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as cause:
        raise InputError(f"no Dask scheduler at {address} ({cause}); check the address") from None
    if not client.nthreads():
        warn([f"the scheduler at {address} has no workers; the work waits until one joins"])
    with closing(client):
        yield client


def _on_cluster(waiting: deque[Task], packed: bytes, client: Any) -> Outcomes[Task]:
    import distributed

    # A task, unlike scattered data, is made again if the workers that hold it die.
    payload, executor = client.submit(bytes, packed), client.get_executor(pure=False)

    def submit(task: Task) -> Future[Any]:
        return executor.submit(partial(task), payload)

    for task, future in _finished(waiting, submit, max(4 * sum(client.nthreads().values()), 64)):
        error = None if future.cancelled() else future.exception()
        if isinstance(error, distributed.KilledWorker):
            yield task, None
        elif future.cancelled() or (error and not isinstance(error, RunError | OSError)):
            raise RunError(f"the cluster failed ({error or 'cancelled'}); check it and its logs")
        else:
            yield task, future.result()

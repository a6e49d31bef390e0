"""What surrounds a run for the person at the terminal: a progress bar, and a clean stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType


class Interruption:
    """Holds Ctrl-C back until the run is between solves, so that no file is left half written.

    A second Ctrl-C acts at once.
    """

    def __init__(self) -> None:
        self._requested = False
        self._restore = ExitStack()

    def __enter__(self) -> "Interruption":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                previous = signal.getsignal(number)
                if previous in (signal.default_int_handler, signal.SIG_DFL):
                    signal.signal(number, self._request)
                    self._restore.callback(signal.signal, number, previous)
        return self

    def __exit__(self, *_: object) -> None:
        self._restore.close()

    def check(self) -> None:
        if self._requested:
            raise KeyboardInterrupt

    def _request(self, number: int, frame: FrameType | None) -> None:
        self.check()
        self._requested = True


@contextmanager
def progress_bar(label: str, total: float, shown: bool) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the amount done. The bar appears only on a terminal."""
    if not shown:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(label, total=total)
        yield lambda done: progress.update(task, completed=done)

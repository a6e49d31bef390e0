"""The command line. Each command imports what it needs, so that `--help` is quick."""

import atexit
import gc
import io
import os
import sys

from cosim.cli import many_runs, one_run
from cosim.cli.application import app

__all__ = ["app", "main", "many_runs", "one_run"]


def main() -> None:
    # The matrices are small, and threads that wait for a busy core cost far more than they save.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Importing makes very many lasting objects, which the collector would look through again and
    # again, and at exit take apart one by one.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a narrow console may lack λ and μ
    app(prog_name="cosim")

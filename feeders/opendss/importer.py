"""Run the worker on a model, in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from feeders.errors import InputError

_PATIENCE = "COSIM_OPENDSS_TIMEOUT"
_START = "import sys; sys.path[:] = {path!r}; from feeders.opendss.worker import main; main()"


def run_engine(
    path: Path, job: dict[str, Any] | None = None, watch: Callable[[str], None] | None = None
) -> dict[str, Any]:
    """The feeder's tables (`data`), the engine's `voltages`, `notes`, and the `files` read.

    Each note is the fields of a `Note`.
    With a `job`, what `worker.step_through` returns instead. `watch` is told its places.
    """
    try:
        patience_s = float(os.environ.get(_PATIENCE, 60))
    except ValueError:
        raise InputError(f"{_PATIENCE} must be a number of seconds") from None
    search = [str(Path(__file__).parents[2]), *(str(Path(entry).resolve()) for entry in sys.path)]
    command = [sys.executable, "-c", _START.format(path=search), str(path.resolve()), str(path)]
    command.append(json.dumps(job))
    with tempfile.TemporaryDirectory(prefix="cosim-") as name:
        folder = Path(name)
        progress = folder / "progress"
        progress.write_bytes(b" " * 1024)
        with (folder / "log").open("wb") as log:
            process = subprocess.Popen(command, -1, None, subprocess.DEVNULL, log, log, cwd=folder)
        try:
            hung = _hangs(process, progress, patience_s, watch)
        finally:
            process.kill()
            process.wait()
        if hung or not (folder / "answer.json").exists():
            place = progress.read_text("utf-8", "replace").strip().partition(" ")[2] or path
            said = (folder / "log").read_text("utf-8", "replace").strip().rpartition("\n")[2]
            if hung:
                raise InputError(
                    f"{place}: the OpenDSS engine gave no answer for {patience_s:g} s; check this "
                    f"command, or allow it more seconds in {_PATIENCE}"
                )
            raise InputError(
                f"{place}: the OpenDSS engine stopped ({said or process.returncode}); "
                "check this command and the element that it defines"
            )
        answer = json.loads((folder / "answer.json").read_text(encoding="utf-8"))
    if "problems" in answer:
        raise InputError(*answer["problems"])
    return dict(answer)


def _hangs(
    process: subprocess.Popen[bytes],
    progress: Path,
    patience_s: float,
    watch: Callable[[str], None] | None,
) -> bool:
    seen, since = progress.read_bytes(), time.monotonic() + 30  # time for Python to start
    while True:
        try:
            process.wait(0.02)
        except subprocess.TimeoutExpired:
            if (now := progress.read_bytes()) != seen:
                seen, since = now, time.monotonic()
                if watch:
                    watch(now.decode(errors="replace").strip())
            elif time.monotonic() - since > patience_s:
                return True
        else:
            return False

"""An earlier commit beside the working tree, each in processes of its own."""

import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]


def installed(commit: str) -> Path:
    """The folder is kept, so that its compiled code is too. It runs on this Python's libraries."""
    git = ["git", "-C", ROOT]
    name = subprocess.check_output([*git, "rev-parse", "--short", commit], text=True).strip()
    if not (home := ROOT / "out" / "commits" / name).exists():
        content = subprocess.check_output([*git, "archive", name, "agents", "cosim", "feeders"])
        with tarfile.open(fileobj=io.BytesIO(content)) as archive:
            archive.extractall(home, filter="data")
    return home


def importing_from(source: Path) -> dict[str, str]:
    """The environment for `python -P`, in which the benchmarks are still the working tree's."""
    paths = os.pathsep.join(map(str, (source, ROOT)))
    usual = {key: x for key, x in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    return usual | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}


def cosim_command(*arguments: str, **variables: str) -> tuple[float, float]:
    """Seconds, and megabytes."""
    # A go-between, because a child starts with its parent's peak memory as its own.
    starter = (
        "import os, subprocess, sys; p = subprocess.Popen(sys.argv[1:], stdout=-3, stderr=-3); "
    )
    starter += (
        "_, status, usage = os.wait4(p.pid, 0); print(usage.ru_maxrss); sys.exit(bool(status))"
    )
    line = [sys.executable, "-S", "-c", starter, sys.executable, "-P", "-m", "cosim", *arguments]
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables
    start = time.perf_counter()
    kilobytes = subprocess.run(line, capture_output=True, check=True, env=environment).stdout
    return time.perf_counter() - start, int(kilobytes) / (1e6 if sys.platform == "darwin" else 1e3)

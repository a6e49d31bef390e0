"""An earlier commit beside the working tree, each in processes of its own."""

import io
import os
import subprocess
import tarfile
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

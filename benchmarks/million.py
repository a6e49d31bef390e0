"""The whole command on a generated feeder of a million nodes."""

import tempfile
from pathlib import Path

from benchmarks.cases import generated_case
from benchmarks.size import run_command

_NODES, _PERIODS = 1_000_002, 60


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        case = generated_case(Path(name), _NODES, _PERIODS)
        seconds, megabytes = run_command(Path(name), case.scenario(_PERIODS))
    print(f"{case.name}, {_PERIODS} periods: {seconds:.0f} s, and {megabytes:,.0f} MB at the peak")

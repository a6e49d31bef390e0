"""python -m benchmarks.beside COMMIT [JOB ...] times that commit and the working tree in rotation.

The jobs use only the public API, so any commit can do them. Both sides must give the same answer.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from benchmarks.cases import public_cases
from benchmarks.commits import ROOT, cosim_command, importing_from, installed

REPEATS = 5
_WITHIN = 1e-9
_STEPS, _SNAPSHOTS = 2000, 50
Measured = tuple[float, list[Any]]
"""The figure, and the answer."""


def _answer(summary: Any) -> list[Any]:
    return [summary[key] for key in ("verdict", "voltage_min_pu", "voltage_max_pu", "losses_kwh")]


def _period_us(feeder: int, periods: int, engine: str, **group: Any) -> Measured:
    """Into a folder, with the summary. Reading the feeder is left out."""
    simulation = cosim.Simulation(public_cases()[feeder].scenario(periods, engine, **group))
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        summary = simulation.run(folder, report=False).summary
        return 1e6 * (time.perf_counter() - start) / periods, _answer(summary)


def _under_way() -> cosim.Simulation:
    simulation = cosim.Simulation(public_cases()[0].scenario(28_800))
    simulation.step(1000)
    return simulation


def _step_us() -> Measured:
    simulation, start = _under_way(), time.perf_counter()
    for _ in range(_STEPS):
        simulation.step()
    return 1e6 * (time.perf_counter() - start) / _STEPS, simulation.voltages.tolist()


def _snapshot_us() -> Measured:
    """With a hundred periods between it and its restore. Earlier commits have only `fork`."""
    simulation, seconds = _under_way(), 0.0
    has_snapshots = hasattr(simulation, "snapshot")
    for _ in range(_SNAPSHOTS):
        simulation.step(37)
        start = time.perf_counter()
        kept = simulation.snapshot() if has_snapshots else simulation.fork()
        seconds += time.perf_counter() - start
        simulation.step(100)
        start = time.perf_counter()
        simulation = (simulation.restore(kept) or simulation) if has_snapshots else kept
        seconds += time.perf_counter() - start
    return 1e6 * seconds / _SNAPSHOTS, simulation.voltages.tolist()


def _sweep_s(jobs: int) -> Measured:
    changes = {"run.duration": 5000, "inverters.rule": "pgd", "inverters.jitter": 0.1}
    start = time.perf_counter()
    table = cosim.sweep("asynchrony", changes=changes, seeds=32, jobs=jobs)
    seconds = time.perf_counter() - start
    return seconds, [value for _, row in table.iterrows() for value in _answer(row)]


def _command(figure: str, has_cache: bool = True) -> Measured:
    """A whole `cosim run reconfiguration`."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {} if has_cache else {"NUMBA_CACHE_DIR": str(Path(folder, "cache"))}
        seconds, megabytes = cosim_command("run", "reconfiguration", "--out", folder, **cache)
        summary = json.loads(Path(folder, "summary.json").read_text())
        return {"s": seconds, "MB": megabytes}[figure], _answer(summary)


JOBS: dict[str, tuple[str, Callable[[], Measured]]] = {
    "command": ("`cosim run reconfiguration`, s", partial(_command, "s")),
    "memory": ("Its peak memory, MB", partial(_command, "MB")),
    "first": ("The same with nothing compiled, s", partial(_command, "s", False)),
    "123": ("IEEE 123, compiled, µs a period", partial(_period_us, 0, 28_800, "compiled")),
    "8500": ("IEEE 8500, compiled, µs a period", partial(_period_us, 1, 3600, "compiled")),
    "simpy": ("IEEE 123, SimPy, µs a period", partial(_period_us, 0, 2000, "simpy")),
    "curves": ("The same under volt-var", partial(_period_us, 0, 1000, "simpy", rule="volt_var")),
    "step": ("`step()` on the IEEE 123, compiled, µs", _step_us),
    "snapshot": ("A snapshot and its restore there, µs", _snapshot_us),
    "sweep": ("A sweep of 32 runs on one core, s", partial(_sweep_s, 1)),
    "cores": ("The same on two, s", partial(_sweep_s, 2)),
}


def _serve() -> None:
    """Do each job that is named on a line of the input, once the code is compiled."""
    warnings.simplefilter("ignore")
    _period_us(0, 28_800, "compiled")
    for line in sys.stdin:
        print(json.dumps(JOBS[line.strip()][1]()), flush=True)


def _ask(side: Any, job: str) -> Measured:
    print(job, file=side.stdin, flush=True)
    return json.loads(side.stdout.readline())


def _agreement(old: list[Any], new: list[Any]) -> str:
    """Solves are to 1e-6 pu, so another course of the iteration can show at that size."""
    pairs = list(zip(old, new, strict=True))
    if any(a != b for a, b in pairs if isinstance(a, str)):
        return "THE VERDICTS DIFFER"
    a, b = np.array([pair for pair in pairs if not isinstance(pair[0], str)]).T
    error = (abs(a - b) / np.maximum(abs(a), 1)).max()
    return f"{_WITHIN:g}" if error <= _WITHIN else f"only {error:.0e}"


def compare(commit: str, jobs: list[str]) -> None:
    command = [sys.executable, "-P", "-m", "benchmarks.beside", "--serve"]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    print(f"| | {commit} | Working tree | Times as fast | Answers agree to |\n" + "|---" * 5 + "|")
    with ExitStack() as stack:
        sides = [
            stack.enter_context(subprocess.Popen(command, env=importing_from(source), **pipes))
            for source in (installed(commit), ROOT)
        ]
        for side in sides:  # so that neither is timed while the other compiles
            _ask(side, "command")
        for job in jobs:
            rounds, tries = (1, 1) if job in ("first", "sweep", "cores") else (REPEATS, 2)
            # A side's first try pays for the memory and the caches that the other has used.
            found = [
                [[_ask(side, job) for _ in range(tries)][-1] for side in sides]
                for _ in range(rounds)
            ]
            old, new = (statistics.median(each[k][0] for each in found) for k in (0, 1))
            agreed = _agreement(found[0][0][1], found[0][1][1])
            print(f"| {JOBS[job][0]} | {old:,.4g} | {new:,.4g} | {old / new:.3g} | {agreed} |")
            sys.stdout.flush()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--serve"]:
            _serve()
        case [commit, *jobs] if set(jobs) <= JOBS.keys():
            compare(commit, jobs or list(JOBS))
        case _:
            sys.exit(f"Give a commit, and perhaps some of {', '.join(JOBS)}.")

"""A sweep on two cores against one."""

import time

import cosim

_RUNS = 32


def main() -> None:
    changes = {"run.duration": 5000, "inverters.rule": "pgd", "inverters.jitter": 0.1}
    cosim.sweep("asynchrony", changes=changes, jobs=1)
    seconds, tables = {}, {}
    for jobs in (1, 2):
        start = time.perf_counter()
        tables[jobs] = cosim.sweep("asynchrony", changes=changes, seeds=_RUNS, jobs=jobs)
        seconds[jobs] = time.perf_counter() - start
    if not tables[1].equals(tables[2]):
        raise SystemExit("The tables differ.")
    print(f"{_RUNS} runs: {seconds[1]:.1f} s on one core and {seconds[2]:.1f} s on two, ", end="")
    print(f"which is {seconds[1] / seconds[2]:.2f} times as fast")

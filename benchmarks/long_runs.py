"""A month on one core and on two, and a year, with volt-var and live regulators on the IEEE 123."""

import json
import statistics
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import TOLERANCE_PU, data_folder, public_cases
from benchmarks.size import run_command

DAY_S = 86_400
_REPEATS = 3


def scenario(folder: Path, days: int) -> dict[str, Any]:
    """The measured cloudy day comes again and again, over loads that differ from day to day."""
    profiles = data_folder() / "profiles"
    homes = np.loadtxt(profiles / "european_lv_100_loads_1min_kw.csv", delimiter=",", skiprows=1)
    day = homes[:, -100:].sum(axis=1).reshape(96, 15).mean(axis=1)
    levels = np.random.default_rng(0).uniform(0.7, 1.0, 366)
    np.savetxt(folder / "load.csv", np.outer(levels, day / day.max()).ravel(), "%.5f")
    sun = {"file": str(profiles / "epri_pv_1s_cloudy_pcloud.csv"), "step": 1, "scale": "peak"}
    group = {"buses": "loads", "penetration": 0.4, "oversize": 1.1, "rule": "volt_var"}
    load = {"file": str(folder / "load.csv"), "step": 900}
    return {
        "feeder": {"source": public_cases()[0].source, "regulators": "auto", "load_profile": load},
        "grid": {"tolerance": TOLERANCE_PU},
        "run": {"duration": days * DAY_S, "engine": "compiled", "start": "rest"},
        "record": {"every": 900},
        "inverters": [group | {"profile": sun | {"after_end": "repeat"}}],
    }


def _summary(folder: Path) -> dict[str, Any]:
    return dict(json.loads((folder / "out" / "summary.json").read_text()))


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_command(folder, scenario(folder, 1), "--jobs", "2")  # so that all is compiled
        month, summaries = scenario(folder, 30), []
        samples: dict[tuple[str, ...], list[tuple[float, float]]] = {(): [], ("--jobs", "2"): []}
        for _ in range(_REPEATS):
            for flags, found in samples.items():
                found.append(run_command(folder, month, *flags))
                summaries.append(_summary(folder))
        if len(taps := {summary["tap_operations"] for summary in summaries}) > 1:
            raise SystemExit(f"The tap counts differ: {taps}.")
        extremes = [[each[f"voltage_{end}_pu"] for end in ("min", "max")] for each in summaries]
        print(f"The extremes agree to {np.ptp(extremes, axis=0).max():.0e} pu.\n")
        print("| Run | Seconds | Peak MB of a process | Tap operations |\n|---|---|---|---|")
        for label, found in zip(("one core", "`--jobs 2`"), samples.values(), strict=True):
            seconds, megabytes = map(statistics.median, zip(*found, strict=True))
            each = ", ".join(f"{sample[0]:.1f}" for sample in found)
            print(
                f"| 30 days, {label} | {seconds:.1f} ({each}) | {megabytes:.0f} | {min(taps):,} |"
            )
        seconds, megabytes = run_command(folder, scenario(folder, 365), "--jobs", "2")
        count = _summary(folder)["tap_operations"]
        print(f"| 365 days, `--jobs 2` | {seconds:.0f} | {megabytes:.0f} | {count:,} |")

"""A year of 15-minute readings for many meters: the time and memory to set up a run with them.

`python -m benchmarks.meters COUNT` tries another number of meters than 1,000.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

READINGS = 365 * 96
# A go-between, because a child starts with its parent's peak memory as its own.
_STARTER = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"


def watt_hours(meter: int) -> np.ndarray:
    return np.random.default_rng(meter).integers(0, 2000, READINGS)


def write_table(path: Path, meters: int, is_long: bool, rows: int = READINGS) -> None:
    stamps = pd.date_range("2023-01-01", periods=rows, freq="15min").strftime("%Y-%m-%d %H:%M")
    stamps = stamps.to_numpy(object)
    kwh = np.array([f"{wh / 1000:.3f}" for wh in range(2000)], object)
    with path.open("w") as file:
        if is_long:
            file.write("meter,start,kwh\n")
            for k in range(meters):
                lines = map(",".join, zip(stamps, kwh[watt_hours(k)[:rows]], strict=True))
                file.write(f"m{k}," + f"\nm{k},".join(lines) + "\n")
        else:
            file.write(",".join(["start", *(f"m{k} (kWh)" for k in range(meters))]) + "\n")
            table = np.array([watt_hours(k)[:rows] for k in range(meters)], np.int16).T
            file.writelines(f"{t},{','.join(kwh[x])}\n" for t, x in zip(stamps, table, strict=True))


def write_feeder(path: Path, meters: int) -> None:
    from feeders.io.writer import feeder_text

    buses = [f"m{k}" for k in range(meters)]
    table = {
        "format": 1,
        "single_phase": True,
        "source": {"bus": "s", "kv": 10.0},
        "lines": [{"from": "s", "to": bus, "r_ohm": 0.1, "x_ohm": 0.1} for bus in buses],
        "loads": [{"bus": bus, "kw": 1, "kvar": 0} for bus in buses],
    }
    path.write_text(feeder_text(table, []))


def load(folder: Path, meters: int) -> None:
    """Prints seconds and megabytes, beyond those of the same run with a day of readings."""
    from cosim.scenario.setup.resolving import prepare

    def measured(name: str) -> tuple[float, float, float]:
        profile = {"file": str(folder / name), "match": "name", "in_kw": True}
        feeder = {"source": str(folder / "feeder.toml"), "load_profile": profile}
        start = time.perf_counter()
        bank = prepare({"feeder": feeder, "run": {"duration": 3600}}).profiles.drive.bank()
        seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF)
        return (
            seconds,
            peak.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3),
            bank.values.sum(),
        )

    _, idle_mb, _ = measured("day.csv")
    seconds, peak_mb, total_kw = measured("year.csv")
    written_kwh = sum(int(watt_hours(k).sum()) for k in range(meters)) / 1000
    if abs(total_kw / 4 / written_kwh - 1) > 1e-9:
        raise SystemExit(f"Read {total_kw / 4} kWh, and wrote {written_kwh}.")
    print(json.dumps([seconds, peak_mb - idle_mb]))


def main(most: int = 1000) -> None:
    print("| Table | Meters | File, MB | Seconds | Added MB | ns a reading | Bytes a reading |")
    print("|---" * 7 + "|")
    for shape in ("wide", "long"):
        for meters in (most // 10, most):
            with tempfile.TemporaryDirectory() as name:
                folder = Path(name)
                write_feeder(folder / "feeder.toml", meters)
                write_table(folder / "day.csv", meters, shape == "long", 96)
                write_table(folder / "year.csv", meters, shape == "long")
                size = (folder / "year.csv").stat().st_size / 1e6
                line = [sys.executable, "-S", "-c", _STARTER, sys.executable, "-m"]
                line += ["benchmarks.meters", str(meters), name]
                seconds, megabytes = json.loads(subprocess.check_output(line))
            count = meters * READINGS
            figures = f"{seconds:.1f} | {megabytes:,.0f} | {1e9 * seconds / count:.0f}"
            figures += f" | {1e6 * megabytes / count:.0f}"
            print(f"| {shape} | {meters:,} | {size:,.0f} | {figures} |")


if __name__ == "__main__":
    if len(sys.argv) > 2:
        load(Path(sys.argv[2]), int(sys.argv[1]))
    else:
        main(*map(int, sys.argv[1:]))

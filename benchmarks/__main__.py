"""python -m benchmarks [PART ...] prints the measured figures of the docs."""

import os
import platform
import sys
import warnings
from importlib import import_module

PARTS = ("cloudy_hour", "speed", "size", "cores", "long_runs", "million", "accuracy", "days")
PARTS += ("restarts", "predictions", "hunting", "meters", "hosting", "tuning")
PARTS += ("boundaries", "acceleration", "learning")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"Unknown part {min(unknown)}; choose from {', '.join(PARTS)}.")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    warnings.filterwarnings("ignore", module="benchmarks")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    for part in sys.argv[1:] or PARTS[:4]:
        import_module(f"benchmarks.{part}").main()

"""Hosting on the IEEE 8500 with live controls, beside an earlier commit.

python -m benchmarks.hosting_with_taps COMMIT
"""

import subprocess
import sys
import time
import warnings

from benchmarks.commits import ROOT, importing_from, installed

_BUSES = 8


def seconds_for_a_bus() -> float:
    import cosim
    from benchmarks.cases import data_folder

    path = str(data_folder() / "feeders/ieee/8500-Node/Master.dss")
    phases = cosim.flow(path).index.str.rpartition(".").get_level_values(0).value_counts()
    buses = phases[phases == 3].sort_index().sample(_BUSES, random_state=0).index.tolist()
    plant = {"name": "candidate", "buses": buses, "kw": 1000, "kva": 1100, "rule": "none"}
    feeder = {"source": path, "load_scale": 0.5, "regulators": "auto", "capacitors": "auto"}
    study = {"feeder": feeder, "limits": {"voltage": [0.9, 1.07]}, "inverters": [plant]}
    cosim.hosting(study, changes={"inverters.buses": buses[:1]}, up_to_kw=5, jobs=1)  # compiles
    start = time.perf_counter()
    cosim.hosting(study, jobs=1)
    return (time.perf_counter() - start) / _BUSES


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if not sys.argv[1:]:
        print(seconds_for_a_bus())
    else:
        line = [sys.executable, "-P", "-m", "benchmarks.hosting_with_taps"]
        theirs, ours = (
            float(subprocess.check_output(line, env=importing_from(source)))
            for source in (installed(sys.argv[1]), ROOT)
        )
        print(
            f"Seconds a bus: {theirs:.2f} then, {ours:.2f} now; {theirs / ours:.1f} times as fast"
        )

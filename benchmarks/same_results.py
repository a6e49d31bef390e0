"""Whether a change has left every result as it was.

python -m benchmarks.same_results COMMIT [PART ...] runs the examples, the studies and random
scenarios at that commit and in the working tree, and compares all their values. The last digits
depend on the processor, so no pinned values are stored: both sides run on one machine.
"""

import contextlib
import math
import os
import pickle
import runpy
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

import cosim
from benchmarks.commits import ROOT, importing_from, installed

WITHIN = 1e-12
ENGINES = ("simpy", "compiled")
_NOT_RESULTS = {"versions", "input_hashes", "folder"}
_INPUTS = ROOT / "tests" / "releases" / "8998e1b" / "inputs"
Jobs = Iterator[tuple[str, Callable[[], Any]]]


def _run(scenario: Any, changes: dict[str, Any], fork_s: float = 0.0) -> Any:
    simulation = cosim.Simulation(cosim.load_scenario(scenario, changes))
    if fork_s:
        simulation.step(fork_s)
        simulation = simulation.fork()
    return simulation.run()


def examples() -> Jobs:
    for path in sorted((ROOT / "cosim" / "examples").glob("*.toml")):
        yield f"analyze {path.stem}", partial(cosim.analyze, path.stem)
        for engine in ENGINES:
            is_long = (path.stem, engine) == ("cloudy-day", "simpy")
            changes = {"run.engine": engine} | ({"run.duration": 3600} if is_long else {})
            yield f"{path.stem} on {engine}", partial(_run, path.stem, changes)


def random_runs() -> Jobs:
    from tests.support.whole_scenarios import whole_scenario

    def save(table: dict[str, Any]) -> str:
        Path("feeder.toml").write_text(tomli_w.dumps(table))
        return "feeder.toml"

    for seed in range(100):
        case, _, manner = whole_scenario(seed, save)
        if manner == "spans" and seed < 40:
            yield f"seed {seed} in spans", partial(cosim.run, case, jobs=2)
        fork_s = 0.37 * case["run"]["duration"] * (manner == "fork")
        for engine in ENGINES if manner != "spans" else ():
            yield f"seed {seed} on {engine}", partial(_run, case, {"run.engine": engine}, fork_s)


def studies() -> Jobs:
    study, search = _INPUTS / "study.toml", partial(cosim.hosting, jobs=1)
    live = {"feeder.regulators": "auto", "inverters.buses": ["83"], "run.duration": 900}
    live |= {"inverters.profile": {"values": [0.2, 1, 0.4, 0.9], "step": 300}}
    limits = {"limits.voltage_change_percent": 2, "limits.curtailment_percent": 1}
    limits |= {"limits.loading_percent": 90, "inverters.buses": ["13", "60"]}
    yield "sweep", partial(cosim.sweep, study, {"inverters.plant.delay": [0, 2, 9]}, jobs=1)
    yield "hosting", partial(search, study)
    yield "hosting by oscillation", partial(search, "weak-feeder")
    yield "hosting with live taps", partial(search, "weak-feeder", changes=live)
    yield "hosting with more limits", partial(search, "weak-feeder", changes=limits)
    yield "placements", partial(search, "weak-feeder", placements=2, penetrations=[0.1, 0.5])
    yield "tuning", partial(cosim.tune, study, jobs=1)
    yield "equilibrium", partial(cosim.equilibrium, "reconfiguration")
    days = Path(os.environ.get("COSIM_TEST_DATA", ROOT)).glob("feeders/epri_days/*.dss")
    for path in (_INPUTS / "model.dss", *sorted(days)):
        yield f"verify {path.name}", partial(cosim.verify, path)
        timed = {"mode": "daily", "duration": 600, "step": 10, "controls": "time"}
        yield f"verify {path.name} in time", partial(cosim.verify, path, **timed)


def own_code() -> Jobs:
    class Sharing(cosim.Agent):
        def on_turn(self) -> None:
            voltages = [self.read() or 1.0, *self.heard.values()]
            self.send(voltages[0] + 1e-4 * self.random.normal())
            self.set(q_kvar=self.q_kvar - 500 * (sum(voltages) / len(voltages) - 1))

    cosim.register_rule("sharing", Sharing)
    runpy.run_path(str(ROOT / "examples" / "custom_rule.py"))
    yield "an agent", partial(_run, "coordination", {"inverters.rule": "sharing"}, 100)
    for engine in ENGINES:
        changes = {"inverters.rule": "sign_steps", "inverters.parameters": [0.05]}
        changes |= {"inverters.clock": "in_bursts", "run.engine": engine}
        yield f"a rule on {engine}", partial(_run, "overvoltage", changes, 20)


PARTS = {part.__name__: part for part in (examples, random_runs, own_code, studies)}


def by_value(value: Any) -> Any:
    """In plain containers and arrays, which any commit can read."""
    if isinstance(value, cosim.Result):
        tables = {k: v for k, v in vars(value).items() if k not in ("scenario", "trace")}
        return by_value(tables | {k: v.values for k, v in value.trace.variables.items()})
    if isinstance(value, pd.DataFrame):
        return {str(name): column.to_numpy() for name, column in value.reset_index().items()}
    if isinstance(value, cosim.Scenario):
        return None
    if hasattr(value, "_asdict") or hasattr(value, "__dataclass_fields__"):
        return by_value(value._asdict() if hasattr(value, "_asdict") else vars(value))
    if isinstance(value, dict):
        return {k: by_value(v) for k, v in value.items() if k not in _NOT_RESULTS}
    return list(map(by_value, value)) if isinstance(value, list | tuple) else value


def record(path: Path, parts: list[str]) -> None:
    """With whichever `cosim` is imported. Errors and warnings are results too."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, job in (each for part in parts for each in PARTS[part]()):
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always", cosim.CosimWarning)
                try:
                    outcome = job()
                except cosim.CosimError as error:
                    outcome = [str(error), getattr(error, "result", None)]
            ours = [str(each.message) for each in said if each.category is cosim.CosimWarning]
            found[name] = {"outcome": by_value(outcome), "warnings": ours}
    path.write_bytes(pickle.dumps(found))


def differences(old: Any, new: Any, place: str = "") -> Iterator[str]:
    """A key that only the new side has is no difference."""
    if isinstance(old, np.ndarray) and old.dtype.kind == "f" and np.shape(new) == old.shape:
        if not np.allclose(old, new, WITHIN, WITHIN, equal_nan=True):
            yield f"{place}: by up to {np.nanmax(abs(old - new)):.3g}"
    elif isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from differences(value, new.get(key, "missing"), f"{place}: {key}")
    elif isinstance(old, list | np.ndarray) and isinstance(new, list | np.ndarray):
        if len(old) != len(new):
            yield f"{place}: {len(old)} entries, and now {len(new)}"
        for k, pair in enumerate(zip(old, new, strict=False)):
            yield from differences(*pair, f"{place}[{k}]")
    elif isinstance(old, float) and isinstance(new, float):
        if not (
            math.isclose(old, new, rel_tol=WITHIN, abs_tol=WITHIN) or np.isnan([old, new]).all()
        ):
            yield f"{place}: {old!r}, and now {new!r}"
    elif old != new:
        yield f"{place}: {old!r}, and now {new!r}"


def compare(commit: str, parts: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as name:
        sides = {Path(name, "old.pickle"): installed(commit), Path(name, "new.pickle"): ROOT}
        for path, source in sides.items():
            command = [sys.executable, "-P", "-m", __spec__.name, "--record", path, *parts]
            subprocess.run(command, env=importing_from(source), check=True)
        old, new = (pickle.loads(path.read_bytes()) for path in sides)
    found = list(differences(old, new, "differs"))
    print(*found, f"{len(old)} results, with {len(found)} differences", sep="\n")
    return not found


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--record", path, *parts]:
            record(Path(path), parts or list(PARTS))
        case [commit, *parts] if set(parts) <= PARTS.keys():
            sys.exit(not compare(commit, parts))
        case _:
            sys.exit(f"Give a commit, and perhaps some of {', '.join(PARTS)}.")

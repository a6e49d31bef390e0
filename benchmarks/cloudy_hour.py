"""A cloudy hour with live regulators and capacitors, beside OpenDSS's own time loop.

Both programs read one script: a public feeder, with a PV system beside every load.
"""

import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from altdss import altdss
from dss import DSSException

import cosim
from benchmarks.cases import TOLERANCE_PU, data_folder

FEEDERS = {
    "IEEE 123": "ieee/123Bus/IEEE123Master.dss",
    "IEEE 8500": "ieee/8500-Node/Master.dss",
    "SMART-DS": "smartds/Master.dss",
}
STEPS, STEPS_BETWEEN_ROWS = 3600, 60
_PENETRATION, _OVERSIZE = 0.4, 1.1
_REPEATS, _OURS_IN_A_REPEAT = 3, 3
_CATEGORY_B = "npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]"


class Hour(NamedTuple):
    seconds: float
    voltage_pu: dict[str, np.ndarray]
    """By node, once a minute."""
    taps: int
    switchings: int
    stepping_seconds: float = 0.0
    """Of ours: without the start, and without the tables and files at the end."""


def cloudiest_hour() -> np.ndarray:
    """The one in which the power travels furthest, per unit of the day's peak."""
    day = np.loadtxt(data_folder() / "profiles" / "epri_pv_1s_cloudy_pcloud.csv")
    travel = np.append(0, abs(np.diff(day)).cumsum())
    first = int((travel[STEPS:] - travel[:-STEPS]).argmax())
    return day[first : first + STEPS + 1] / day.max()


def _opened(path: Path) -> Any:
    dss = altdss.NewContext()
    with suppress(DSSException):  # the 8500's own solve runs out of iterations
        dss(f'redirect "{path}"')
    return dss


def _pv_systems(dss: Any, irradiance: float, volt_var: bool) -> Iterator[str]:
    control, grounded = "mode=voltvar vvc_curve1=category_b refreactivepower=varmax", []
    yield f"new xycurve.category_b {_CATEGORY_B}"
    for load in dss.Load:
        kw, name = _PENETRATION * load.kW, f"pvsystem.{load.Name}"
        place = f"bus1={load.Bus1} phases={load.Phases} kv={load.kV} conn={load.Conn_str}"
        bus, *nodes = load.Bus1.split(".")
        is_split = len(nodes) == 2 and dss.Bus[bus].kVBase < 0.2
        if is_split:  # a house's inverter lies across both legs
            place = f"bus1={load.Bus1} phases=1 kv=0.24"
        yield (
            f"new {name} {place} pmpp={kw} kva={_OVERSIZE * kw} irradiance={irradiance} duty=sun "
            "%cutin=0 %cutout=0 vminpu=0.5 vmaxpu=2"
        )
        if volt_var and (is_split or (load.Phases == 1 and len(nodes) == 2)):
            # It would otherwise sense the voltage to ground.
            sensing = f"monbus=[{load.Bus1}] monbusesvbase=[{240 if is_split else 1000 * load.kV}]"
            yield f"new invcontrol.{load.Name} {control} derlist=[{name}] {sensing}"
        else:
            grounded.append(name)
    if volt_var and grounded:
        yield f"new invcontrol.all {control} derlist=[{' '.join(grounded)}]"


def write_model(folder: Path, feeder: str, volt_var: bool) -> Path:
    """Its snapshot has the sun of the first second, so that both programs start at rest."""
    master, sun = data_folder() / "feeders" / FEEDERS[feeder], cloudiest_hour()
    np.savetxt(folder / "sun.csv", np.roll(sun, -1) / sun[0])  # a shape's last point is at 0 s
    lines = [
        f'redirect "{master}"',
        f"new loadshape.sun npts={len(sun)} sinterval=1 mult=(file=sun.csv)",
        *_pv_systems(_opened(master), float(sun[0]), volt_var),
        f"set tolerance={TOLERANCE_PU} maxiterations=1000 maxcontroliter=1000 miniterations=1",
        "solve",
    ]
    path = folder / f"{feeder.replace(' ', '-')}-{'volt-var' if volt_var else 'unity'}.dss"
    path.write_text("\n".join(lines) + "\n")
    return path


def in_opendss(path: Path) -> Hour:
    """Each call of `solve` covers a minute, and nothing but those calls is timed."""
    dss = _opened(path)
    opened = [bank for bank in dss.Capacitor.to_list() if bank.IsOpen(1, 0)]
    dss(f"set mode=duty stepsize=1 number={STEPS_BETWEEN_ROWS} controlmode=time")
    dss("batchedit regcontrol..* eventlog=yes\nbatchedit capcontrol..* eventlog=yes")
    for bank in opened:  # a new mode closes them, and so does an edit
        bank.Open(1, 0)
    seconds, rows = 0.0, []
    for _ in range(STEPS // STEPS_BETWEEN_ROWS):
        start = time.perf_counter()
        dss.Solution.Solve()
        seconds += time.perf_counter() - start
        rows.append(dss.BusVMagPU())
    log = [line.lower() for line in dss.Solution.EventLog]
    taps = sum("regulator." in line and "changed" in line for line in log)
    switchings = sum("**opened**" in line or "**closed**" in line for line in log)
    return Hour(
        seconds, dict(zip(dss.NodeNames(), np.array(rows).T, strict=True)), taps, switchings
    )


def scenario(path: Path) -> dict[str, Any]:
    shapes = {"shape": "duty", "interpolation": "opendss"}
    devices = {"regulators": "auto", "capacitors": "auto"}
    return {
        "feeder": {"source": str(path), "load_profile": shapes, **devices},
        "grid": {"model": "ac", "tolerance": TOLERANCE_PU},
        "run": {"duration": STEPS, "engine": "compiled", "start": "rest"},
        "record": {"every": STEPS_BETWEEN_ROWS},
        "inverters": [{"buses": "pvsystems", "rule": "model"}],
    }


def here(path: Path) -> Hour:
    """Into a folder, with the summary and the findings. Reading the model is left out."""
    simulation = cosim.Simulation(scenario(path))
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        simulation.step(0)
        started = time.perf_counter()
        simulation.step(STEPS)
        stepping = time.perf_counter() - started
        result = simulation.run(folder, report=False)
        seconds, summary = time.perf_counter() - start, result.summary
        voltage = result.trace["voltage"][1:].to_pandas()
    by_node = {node: column.to_numpy() for node, column in voltage.items()}
    counts = summary["tap_operations"], summary["capacitor_operations"]
    return Hour(seconds, by_node, *counts, stepping)


def agreement(ours: Hour, theirs: Hour, volt_var: bool) -> str:
    """Under volt-var ours answer in 5 s and OpenDSS's at once, so the two can only be near."""
    errors = np.array([abs(ours.voltage_pu[k] - x) for k, x in theirs.voltage_pu.items()]).max(0)
    counts = [(ours.taps, theirs.taps), (ours.switchings, theirs.switchings)]
    text = f"{errors.max():.0e} | " + " | ".join(f"{a} and {b}" for a, b in counts)
    if volt_var:  # within two taps, and a quarter of the count
        agrees = errors.max() < 0.0125 and all(abs(a - b) <= max(b / 4, 2) for a, b in counts)
    else:
        agrees = errors.max() < 10 * TOLERANCE_PU and all(a == b for a, b in counts)
    if not agrees and not volt_var:
        raise SystemExit(f"The answers differ: {text}")
    return text if agrees else f"{text} (they part ways)"


def compare(path: Path, volt_var: bool) -> str:
    """The programs take turns, so that a slow spell of the machine falls on both."""
    ours, theirs = [here(path)], [in_opendss(path)]
    agreed = agreement(ours.pop(), theirs[0], volt_var)  # the first run loads the compiled code
    for repeat in range(1 if theirs[0].seconds > 60 else _REPEATS):
        theirs += [in_opendss(path)] if repeat else []
        ours += [here(path) for _ in range(_OURS_IN_A_REPEAT)]
    other, own, stepping = (
        1e6 * statistics.median(seconds) / STEPS
        for seconds in (
            [x.seconds for x in theirs],
            [x.seconds for x in ours],
            [x.stepping_seconds for x in ours],
        )
    )
    timings = " | ".join(f"{each:,.1f} ({other / each:.1f})" for each in (own, stepping))
    return f"{other:,.0f} | {timings} | {agreed}"


def main() -> None:
    print(
        "| Feeder | PV | OpenDSS, µs a step | Ours | Ours, stepping | Voltages, pu | Taps | Banks |"
    )
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for volt_var, label in ((False, "unity power factor"), (True, "volt-var")):
            for feeder in FEEDERS:
                path = write_model(Path(folder), feeder, volt_var)
                print(f"| {feeder} | {label} | {compare(path, volt_var)} |", flush=True)

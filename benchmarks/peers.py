"""Other programs doing the same job. Each returns a function that runs some periods.

That function returns the reactive powers of its last period, so that answers can be compared.
"""

import tomllib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from altdss import altdss
from altdss.enums import SetterFlags
from dss import DSSException

from benchmarks.cases import TOLERANCE_PU, Case, Fleet

Runner = Callable[[int], np.ndarray]


def pgd(fleet: Fleet, period: int, q_kvar: np.ndarray, squared_pu: np.ndarray) -> np.ndarray:
    limit = np.sqrt(fleet.kva**2 - fleet.p_kw[period] ** 2)
    return np.minimum(np.maximum(q_kvar - fleet.mu * (squared_pu - 1), -limit), limit)


def within_limit(fleet: Fleet, period: int, q_kvar: np.ndarray) -> np.ndarray:
    limit = np.sqrt(fleet.kva**2 - fleet.p_kw[period] ** 2)
    return np.minimum(np.maximum(q_kvar, -limit), limit)


def _opendss(case: Case, fleet: Fleet) -> tuple[Any, list[tuple[str, float]]]:
    """The solved model with its taps fixed, and each inverter's terminals and nominal kV."""
    dss = altdss.NewContext()
    with suppress(DSSException):  # the 8500's own solve runs out of iterations
        dss(f'redirect "{case.source}"')
    dss("set tolerance=1e-8 maxiterations=1000 maxcontroliter=200\nsolve")
    dss(
        f"batchedit regcontrol..* enabled=no\nbatchedit capcontrol..* enabled=no\n"
        f"set tolerance={TOLERANCE_PU}"
    )
    places = []
    for name in fleet.names:
        bus, *phases = name.partition("#")[0].split(".")
        kv = dss.Bus[bus].kVBase
        places.append(
            (".".join([bus, *phases]), kv * (1 if len(phases) == 1 else 2 if kv < 0.2 else 3**0.5))
        )
    return dss, places


def opendss_solver(case: Case, fleet: Fleet) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From kW and kvar to squared pu: set them in one batch, solve, and read the engine's array.

    The outputs are negative loads, which the engine sets faster than generators, and the flag
    keeps it from rebuilding its matrix.
    """
    dss, places = _opendss(case, fleet)
    for i, (terminals, kv) in enumerate(places):
        dss(
            f"new load.inverter{i} bus1={terminals} phases=1 kv={kv} kw=0 kvar=0 "
            "vminpu=0.5 vmaxpu=2"
        )
    dss("set controlmode=off miniterations=1\nsolve")
    batch = dss.Load.batch(re="^inverter")
    a, b = np.array([load.NodeRef() for load in batch]).T
    scale = 1 / (1000 * np.array([kv for _, kv in places])) ** 2
    memory = dss._api_util.ffi.buffer(dss.YMatrix.GetVPointer(), 16 * (dss.NumNodes + 1))
    volts = np.frombuffer(memory, dtype=complex)

    def solve(p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        batch._set_kW(-p_kw, SetterFlags.AvoidFullRecalc)
        batch._set_kvar(-q_kvar, SetterFlags.AvoidFullRecalc)
        dss.Solution.SolveNoControl()
        across = volts[a] - volts[b]
        return (across.real**2 + across.imag**2) * scale

    return solve


def opendss_loop(case: Case, fleet: Fleet) -> Runner:
    solve = opendss_solver(case, fleet)

    def run(periods: int) -> np.ndarray:
        wanted = np.zeros(len(fleet.kva))
        for period in range(periods + 1):
            p_kw = fleet.p_kw[period]
            limit = np.sqrt(fleet.kva**2 - p_kw * p_kw)
            q_kvar = np.minimum(np.maximum(wanted, -limit), limit)
            wanted = q_kvar - fleet.mu * (solve(p_kw, q_kvar) - 1)
            wanted = np.minimum(np.maximum(wanted, -limit), limit)
        return q_kvar

    return run


def opendss_invcontrol(case: Case, fleet: Fleet) -> Runner:
    """OpenDSS's own volt-var control, iterated to a fixed point in each period."""
    dss, places = _opendss(case, fleet)
    for i, ((terminals, kv), kva) in enumerate(zip(places, fleet.kva, strict=True)):
        wiring = f"bus1={terminals} phases=1 kv={kv}" + " conn=delta" * (terminals.count(".") > 1)
        dss(
            f"new pvsystem.inverter{i} {wiring} kva={kva} pmpp={kva} %cutin=0 %cutout=0 "
            "vminpu=0.5 vmaxpu=2"
        )
    dss(
        "new xycurve.b npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] "
        "yarray=[0.44 0.44 0 0 -0.44 -0.44]"
    )
    control = "mode=voltvar vvc_curve1=b refreactivepower=varmax"
    grounded = [f"pvsystem.inverter{i}" for i, (at, _) in enumerate(places) if at.count(".") == 1]
    if grounded:
        dss(f"new invcontrol.all {control} derlist=[{' '.join(grounded)}]")
    for i, (terminals, kv) in enumerate(places):
        if terminals.count(".") > 1:  # it would otherwise sense the voltage to ground
            sensing = f"monbus=[{terminals}] monbusesvbase=[{1000 * kv}]"
            dss(f"new invcontrol.c{i} {control} derlist=[pvsystem.inverter{i}] {sensing}")
    batch = dss.PVSystem.batch(re="^inverter")

    def run(periods: int) -> np.ndarray:
        for period in range(periods + 1):
            batch._set_Irradiance(fleet.p_kw[period] / fleet.kva, SetterFlags.AvoidFullRecalc)
            dss.Solution.Solve()
        return -np.array([system.Powers().sum().imag for system in batch])

    return run


def power_grid_model_loop(case: Case, fleet: Fleet) -> Runner:
    """For a single-phase equivalent in the project's own format."""
    from power_grid_model import PowerGridModel, initialize_array

    table = tomllib.loads(Path(case.source).read_text())
    lines, loads, ids = table["lines"], table["loads"], iter(range(10**9))

    def component(kind: str, count: int, **columns: Any) -> np.ndarray:
        rows = initialize_array("input", kind, count)
        for key, values in {"id": [next(ids) for _ in range(count)], **columns}.items():
            rows[key] = values
        return rows

    def nodes(names: list[str]) -> list[int]:
        return [int(name.partition(".")[0][1:]) for name in names]

    at = nodes(fleet.names)
    ends = {f"{end}_node": nodes([line[end] for line in lines]) for end in ("from", "to")}
    ohms = {f"{part}1": [line[f"{part}_ohm"][0][0] for line in lines] for part in "rx"}
    powers = {
        f"{k}_specified": [1e3 * load[key] for load in loads]
        for k, key in (("p", "kw"), ("q", "kvar"))
    }
    data = {
        "node": component("node", len(lines) + 1, u_rated=1000 * table["source"]["kv"]),
        "line": component(
            "line", len(lines), **ends, **ohms, from_status=1, to_status=1, c1=0, tan1=0
        ),
        "source": component("source", 1, node=0, status=1, u_ref=1, sk=1e20),
        "sym_load": component(
            "sym_load",
            len(loads),
            node=nodes([x["bus"] for x in loads]),
            status=1,
            type=0,
            **powers,
        ),
        "sym_gen": component(
            "sym_gen", len(at), node=at, status=1, type=0, p_specified=0, q_specified=0
        ),
    }
    model, update = PowerGridModel(data), initialize_array("update", "sym_gen", len(at))
    update["id"] = data["sym_gen"]["id"]

    def run(periods: int) -> np.ndarray:
        wanted = np.zeros(len(at))
        for period in range(periods + 1):
            q_kvar = within_limit(fleet, period, wanted)
            update["p_specified"], update["q_specified"] = 1e3 * fleet.p_kw[period], 1e3 * q_kvar
            model.update(update_data={"sym_gen": update})
            result = model.calculate_power_flow(
                error_tolerance=TOLERANCE_PU,
                calculation_method="iterative_current",
                output_component_types={"node": ["u_pu"]},
            )
            wanted = pgd(fleet, period, q_kvar, result["node"]["u_pu"][at] ** 2)
        return q_kvar

    return run

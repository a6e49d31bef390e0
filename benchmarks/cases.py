"""The workloads: AC at 1e-6 pu, pgd on every load, and a sun that changes at every step."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cosim
from feeders.io.writer import feeder_text

TOLERANCE_PU = 1e-6


class Case(NamedTuple):
    name: str
    source: str
    periods: int
    """For one timing. InvControl and mosaik are too slow for more than the first few."""
    connection: str | None = None

    def scenario(self, periods: int, engine: str = "compiled", **group: Any) -> dict[str, Any]:
        inverters = {"buses": "loads", "connection": self.connection, "penetration": 0.3}
        inverters |= {"oversize": 1.3, "profile": "synthetic", "offset": "random", "jitter": 0.1}
        return {
            "feeder": {"source": self.source},
            "grid": {"model": "ac", "tolerance": TOLERANCE_PU},
            "run": {"duration": periods, "engine": engine, "start_time": "08:00"},
            "record": {"nodes": "inverters"},
            "inverters": [inverters | group],
        }


class Fleet(NamedTuple):
    """What a peer needs to do the same job, and what it should find."""

    names: list[str]
    kva: np.ndarray
    mu: float
    p_kw: np.ndarray
    """A row for each period; likewise our own `q_kvar`, with every inverter on one clock."""
    q_kvar: np.ndarray


def fleet_of(case: Case, periods: int) -> Fleet:
    from cosim.scenario.setup.resolving import prepare
    from cosim.stability.default_step import choose_steps

    trace = cosim.run(scenario := case.scenario(periods, jitter=0)).trace
    setup = prepare(scenario)
    kva, mu = np.array([unit.kva for unit in setup.units]), choose_steps(setup).mu(setup.units)[0]
    return Fleet(
        list(trace["inverter"].values), kva, mu, trace["p_kw"].values, trace["q_kvar"].values
    )


def data_folder() -> Path:
    if not os.environ.get("COSIM_TEST_DATA"):
        raise SystemExit("Set COSIM_TEST_DATA to the folder that holds feeders/ieee.")
    return Path(os.environ["COSIM_TEST_DATA"]).resolve()


def public_cases() -> list[Case]:
    folder = data_folder() / "feeders" / "ieee"
    return [
        Case("IEEE 123", str(folder / "123Bus" / "IEEE123Master.dss"), 28_800),
        Case("IEEE 8500", str(folder / "8500-Node" / "Master.dss"), 7200, "delta"),
    ]


def generated_table(nodes: int, phases: int = 3) -> dict[str, Any]:
    """A random tree with a load on every fifth node, and a like voltage drop at any size."""
    rng, count = np.random.default_rng(nodes), nodes // phases
    parents = [0, *(int(rng.integers(int(0.8 * k), k)) for k in range(1, count))]
    loaded = rng.choice(np.arange(phases, phases * count), nodes // 5, replace=False)
    kw, served = 5000 / len(loaded), np.bincount(loaded // phases, minlength=count).astype(float)
    depth = np.zeros(count)
    for k in range(count - 1, 0, -1):
        served[parents[k]] += served[k]
    for k in range(1, count):
        depth[k] = depth[parents[k]] + 1
    shape = np.eye(phases) * 0.7 + 0.3 if phases > 1 else np.eye(1)
    lines = []
    for k in range(1, count):
        ohms = min(4000 / depth.max() / (kw * max(served[k], 1)), 2.0) * shape
        lines.append(
            {
                "from": f"b{parents[k]}",
                "to": f"b{k}",
                "r_ohm": ohms.tolist(),
                "x_ohm": (1.5 * ohms).tolist(),
            }
        )
    loads = [
        {"bus": f"b{i // phases}.{i % phases + 1}", "kw": kw, "kvar": 0.4 * kw} for i in loaded
    ]
    source = {"bus": "b0", "kv": 12.47}
    return {
        "format": 1,
        "single_phase": phases == 1,
        "source": source,
        "lines": lines,
        "loads": loads,
    }


def generated_case(folder: Path, nodes: int, periods: int, phases: int = 3) -> Case:
    path = folder / f"generated-{nodes}-{phases}.toml"
    path.write_text(feeder_text(generated_table(nodes, phases), []))
    return Case(f"{nodes:,} nodes", str(path), periods)

"""mosaik with a simulator for each inverter, all in one process, around our own solver."""

import time
from typing import Any, ClassVar

import mosaik
import mosaik_api_v3
import numpy as np

from benchmarks.cases import Case, Fleet
from benchmarks.peers import within_limit
from cosim.scenario.setup.resolving import prepare


class _Simulator(mosaik_api_v3.Simulator):
    fleet: ClassVar[Fleet]
    model: ClassVar[Any]
    last_kvar: ClassVar[np.ndarray]

    def __init__(self) -> None:
        models = {"Point": {"public": True, "params": ["index"], "attrs": ["v", "q"]}}
        super().__init__({"type": "time-based", "models": models})

    def init(self, sid: str, time_resolution: float = 1.0) -> Any:
        return self.meta

    def create(self, num: int, model: str, index: int = 0) -> Any:
        self.index, self.q_kvar = index, 0.0
        return [{"eid": str(k), "type": model} for k in range(num)]


class Grid(_Simulator):
    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        wanted = [next(iter(inputs[str(k)]["q"].values())) for k in range(len(self.fleet.kva))]
        _Simulator.last_kvar = within_limit(self.fleet, time, np.array(wanted))
        self.voltage_pu = self.model.solve(self.fleet.p_kw[time], self.last_kvar).port_pu.tolist()
        return time + 1

    def get_data(self, outputs: Any) -> Any:
        return {eid: {"v": self.voltage_pu[int(eid)]} for eid in outputs}


class Inverter(_Simulator):
    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        fleet, voltage_pu = self.fleet, next(iter(inputs["0"]["v"].values()))
        limit = (fleet.kva[self.index] ** 2 - fleet.p_kw[time, self.index] ** 2) ** 0.5
        target = max(-limit, min(self.q_kvar, limit)) - fleet.mu * (voltage_pu**2 - 1)
        self.q_kvar = max(-limit, min(target, limit))
        return time + 1

    def get_data(self, outputs: Any) -> Any:
        return {"0": {"q": self.q_kvar}}


def mosaik_timing(case: Case, fleet: Fleet, periods: int) -> tuple[float, np.ndarray]:
    """Seconds without building the world, which can run only once; and the last outputs."""
    setup = prepare(case.scenario(1))
    _Simulator.fleet, _Simulator.model = fleet, setup.grid_model(setup.initial.feeder)
    config: Any = {name: {"python": f"{__name__}:{name}"} for name in ("Grid", "Inverter")}
    with mosaik.World(config, skip_greetings=True, configure_logging=False) as world:
        for k, point in enumerate(world.start("Grid").Point.create(len(fleet.kva))):
            inverter = world.start("Inverter").Point(index=k)
            world.connect(point, inverter, "v")
            world.connect(inverter, point, "q", time_shifted=True, initial_data={"q": 0.0})
        start = time.perf_counter()
        world.run(until=periods + 1, print_progress=False)
        return time.perf_counter() - start, _Simulator.last_kvar

"""Our side of a comparison: the scenario that is the model's own day, and its course."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosim.engine.resting_engine import RestingEngine
from cosim.engine.system import System
from cosim.profiles.shapes import shape_name
from cosim.progress import progress_bar
from cosim.scenario.schema import NO_TRACE
from cosim.scenario.setup.events import Cause
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.stability.default_step import choose_steps
from feeders.flow import injection, pairs
from feeders.flow.admittance import incidence
from feeders.flow.compiling import compiler
from feeders.model import Complexes, Feeder, Floats
from feeders.settings import SHAPE_KINDS


class Moment(NamedTuple):
    voltage_pu: Floats
    kva: Complexes
    """What each of the feeder's sources delivers, then its loads, then its `banks`."""
    positions: Floats
    """Each device's tap, or its steps that are on."""
    has_settled: bool = True


def banks(feeder: Feeder) -> list[str]:
    return list(dict.fromkeys(step.name for step in feeder.capacitors))


def shapes_in_use(feeder: Feeder, mode: str) -> set[str]:
    tables = [each.shapes for each in feeder.sources] + [load.shapes for load in feeder.loads]
    tables += [load.pv.temperature_shapes for load in feeder.loads if load.pv and load.pv.derating]
    return {shape_name(names, mode) for names in tables} - {""}


def usual_day(feeder: Feeder, mode: str | None) -> dict[str, Any]:
    """For a script that never runs in time: the first mode that has shapes, at their interval."""
    mode = mode or next((kind for kind in SHAPE_KINDS if shapes_in_use(feeder, kind)), "daily")
    shapes = [feeder.shapes[name] for name in shapes_in_use(feeder, mode)]
    intervals = [shape.step_s or 60.0 for shape in shapes]
    return {"mode": mode, "step": round(max(min([3600.0, *intervals]), 60.0), 6)}


def own_day(path: Path, feeder: Feeder, plan: dict[str, Any]) -> Setup:
    """OpenDSS's first solve comes one step after its start."""
    devices = "fixed" if plan["controls"] == "off" else "auto"
    settings: dict[str, Any] = {"source": str(path), "regulators": devices, "capacitors": devices}
    has_storage = any(load.storage for load in feeder.loads)
    is_scaled = any(x.following and plan["mode"] in x.following.scales for x in feeder.loads)
    if has_storage or is_scaled or shapes_in_use(feeder, plan["mode"]):
        settings["load_profile"] = {"shape": plan["mode"], "interpolation": "opendss"}
    controlled = [load.name for load in feeder.loads if load.pv and load.pv.reads_voltage]
    step_s = plan["step"]
    return prepare(
        {
            "feeder": settings,
            "grid": {"period": step_s, "update": "rest"},
            "run": {"start_time": plan["start"] + step_s, "duration": (plan["steps"] - 1) * step_s},
            "record": NO_TRACE,
            "inverters": [{"buses": controlled, "rule": "model"}] if controlled else [],
        }
    )


@compiler(injection, pairs, entry=True)
def _delivered(ports: injection.Ports, u: Complexes, kva: Complexes) -> None:
    for k in range(len(kva)):
        kva[k] = injection.delivered(ports, k, u)


class _Wattmeter:
    """Reads `Moment.kva`, port by port. Every source of OpenDSS's has an impedance."""

    def __init__(self, setup: Setup) -> None:
        feeder, self._circuit = setup.feeder, setup.circuit
        first, steps = len(feeder.sources), feeder.capacitors
        loads = {id(load): i for i, load in enumerate(feeder.loads, first)}
        places = {name: i for i, name in enumerate(banks(feeder), first + len(loads))}
        self._kva = np.zeros(first + len(loads) + len(places), complex)
        self._owners = np.array(
            [i for i, source in enumerate(feeder.sources) for _ in source.ports]
            + [loads[id(unit.entry.replaces)] for unit in setup.units]
            + (first + setup.circuit.load_owner).tolist()
            + [places[step.name] for step in steps for _ in step.ports]
        )
        self._across = incidence(feeder, [port for step in steps for port in step.ports])
        self._steps = [k for k, step in enumerate(steps) for _ in step.ports]
        self._rated_kva = np.array(
            [complex(-x.loss_kw, x.kvar) / len(x.ports) for x in steps for _ in x.ports]
        )

    def read(self, engine: System) -> Complexes:
        solver, circuit, phasors = engine.core.solver, self._circuit, engine.model.phasors()
        terminals = circuit.source_ports @ phasors
        current = circuit.source_admittance @ (solver.u[-1 - len(terminals) : -1] - terminals)
        injected = np.zeros(len(solver.ports.ends), complex)
        _delivered(solver.ports, solver.u, injected)
        on = np.array(engine.stage.feeder.switching.capacitors_on)[self._steps]
        shunts = self._rated_kva * on * abs(self._across @ phasors) ** 2
        kva = self._kva.copy()
        np.add.at(kva, self._owners, np.concatenate([terminals * current.conj(), injected, shunts]))
        return kva


def course(setup: Setup, plan: dict[str, Any], progress: bool = False) -> Iterator[Moment]:
    """With every inverter at rest at each solve, as in OpenDSS's time modes."""
    engine, meter = RestingEngine(setup, choose_steps(setup)), _Wattmeter(setup)
    engine.controls, engine.starts_at_rest = plan["controls"], False
    with progress_bar("Here", plan["steps"], progress) as show:
        for step in range(plan["steps"]):
            engine.advance(step * engine.period)
            show(step)
            voltage_pu = engine.core.solver.voltage_pu.copy()
            positions = np.array([device.tap for device in engine.devices], dtype=float)
            has_settled = not any(x.cause in (Cause.HUNTS, Cause.RESTLESS) for x in engine.unrest)
            yield Moment(voltage_pu, meter.read(engine), positions, has_settled)

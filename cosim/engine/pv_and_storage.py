"""The feeder's own PV systems and storage units, moved on at each solve."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.equipment import panels, storage
from agents.equipment.converter import by_own_setting
from agents.inverter import InverterState
from agents.records import as_records
from agents.terminal import CUT_OUT, OFFERED_KW
from agents.ticks import TICKS_PER_SECOND
from cosim.engine import compiled_laws
from cosim.profiles import sampling
from cosim.scenario.setup.pv_and_storage import Resource
from feeders.flow import injection, kernels
from feeders.flow.compiling import compiler
from feeders.model import Floats, Integers

_CALLED = (*compiled_laws.MODULES, sampling, kernels, *kernels.MODULES)
compiled, inlined = compiler(*_CALLED), compiler(*_CALLED, inline=True)

_LINKS = np.dtype(
    [(name, np.int64) for name in ("level", "heat", "first", "last", "converter", "kw", "kvar")]
    + [(name, np.int64) for name in ("efficiency", "derating", "end", "tick")]
    + [("temperature", float), ("ac_kw", float)]
)
"""A resource's channels; its inverters, or its ports in the solver; and where its curves lie."""


class Resources(NamedTuple):
    """The links of all the panels come first, and then those of the storage units."""

    links: np.ndarray
    panels: np.ndarray
    stores: np.ndarray
    converters: np.ndarray
    curves: Floats
    clock: Floats
    """The time of day at 0 s, and the period, in seconds."""


def new_resources(
    resources: Sequence[Resource], port_owners: Integers, start_s: float, period_s: float
) -> Resources:
    """`port_owners` has the load of each of the solver's ports, rising from −1 for inverters."""
    solar = [r for r in resources if isinstance(r.state, panels.PanelState)]
    stores = [r for r in resources if isinstance(r.state, storage.StorageState)]
    links, converters, curves = [], list[Any](), list[float]()
    for resource in (*solar, *stores):
        span, converter = (resource.inverters.start, resource.inverters.stop), -1
        if resource.converter is not None:
            first, last = np.searchsorted(port_owners, [resource.load, resource.load + 1])
            span, converter = (first, last), len(converters)
            converters.append(resource.converter)
        settings, starts = resource.settings, [len(curves)]
        for curve in (settings.efficiency, getattr(settings, "derating", None)):
            curves += [value for point in dict(curve or ()).items() for value in point]
            starts.append(len(curves))
        temperature = getattr(settings, "temperature", 0.0) if resource.temperature < 0 else 1.0
        channels = (resource.level, resource.temperature)
        links.append((*channels, *span, converter, *resource.outputs, *starts, -1, temperature, 0))
    return Resources(
        np.array(links, _LINKS),
        as_records(panels.PanelState, (r.state for r in solar)),
        as_records(storage.StorageState, (r.state for r in stores)),
        as_records(InverterState, converters),
        np.array(curves, dtype=float),
        np.array([start_s, period_s], dtype=float),
    )


@inlined
def _shine(resources: Resources, link: Any, k: int, levels: Floats, terminals: Floats) -> None:
    array = resources.panels[k]
    curves: Any = resources.curves
    sun, temperature = levels[link.level], link.temperature * levels[link.heat]
    if link.efficiency == link.end:  # apart, so that the compiler can leave the curves out
        offered_kw = panels.offer_kw(array, sun, temperature, curves[:0], curves[:0])
    else:
        derating, efficiency = (
            curves[link.derating : link.end],
            curves[link.efficiency : link.derating],
        )
        offered_kw = panels.offer_kw(array, sun, temperature, derating, efficiency)
    if link.converter < 0:
        for i in range(link.first, link.last):
            terminals[i, OFFERED_KW] = offered_kw / (link.last - link.first)
            terminals[i, CUT_OUT] = 0.0 if array.is_on else 1.0
        return
    converter = resources.converters[link.converter]
    stage = converter.power_stage
    if array.is_on or stage.vars_when_off:
        p_kw = min(offered_kw, stage.most_kw) if array.is_on else 0.0
        levels[link.kw], levels[link.kvar] = by_own_setting(converter, p_kw, offered_kw)


@compiled
def _dispatch(resources: Resources, link: Any, unit: Any, levels: Floats, tick: int) -> None:
    efficiency: Any = resources.curves[link.efficiency : link.derating]
    if tick > link.tick >= 0:
        storage.store(unit, efficiency, link.ac_kw, (tick - link.tick) / TICKS_PER_SECOND / 3600)
    link.tick = tick
    hour = sampling.hours((resources.clock[0] + tick / TICKS_PER_SECOND) % 86_400)
    levels[link.kw], levels[link.kvar] = storage.dispatch(
        unit,
        resources.converters[link.converter],
        efficiency,
        levels[link.level],
        hour,
        resources.clock[1] / 3600,
    )


@compiled
def advance(resources: Resources, levels: Floats, terminals: Floats, tick: int) -> float:
    """After the profiles are sampled. Returns the stores' total kW, as a sign of change."""
    links, count, total_kw = resources.links, len(resources.panels), 0.0
    for k in range(count):
        _shine(resources, links[k], k, levels, terminals)
    for k in range(len(resources.stores)):
        _dispatch(resources, links[count + k], resources.stores[k], levels, tick)
        total_kw += levels[links[count + k].kw]
    return total_kw


@compiled
def meter_stores(resources: Resources, solver: kernels.Solver) -> None:
    """What they really exchange depends on their voltage, and is nothing while they are dead."""
    for k in range(len(resources.panels), len(resources.links)):
        link = resources.links[k]
        link.ac_kw = 0.0
        for port in range(link.first, link.last):
            link.ac_kw += injection.delivered(solver.ports, port, solver.u).real

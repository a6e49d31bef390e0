"""Whether a span that began from a guess has the true state by the time of its join."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from agents import terminal as columns
from agents.equipment.device_control import DeviceState
from agents.inverter import InverterState
from agents.parts.protection import MEAN_SLOTS
from agents.parts.sensor import MEMORY
from agents.records import numbers
from agents.rules import marked
from agents.rules.own import OUTPUT
from agents.ticks import NEVER
from agents.volts import MOST_PU
from cosim.engine.state import COMMAND, State
from cosim.scenario.setup.resolved import Setup

_LEAST_PU = 1e-7
_RATINGS_PER_PU = 20
"""A power may differ by what a steep curve makes of the difference in voltage."""
_POWERS = [columns.LIMIT_KVAR, columns.AVAILABLE_KW, columns.TARGET_KVAR, columns.CAP_KW]
Quantities = Iterator[tuple[str, np.ndarray]]


def tolerance_pu(setup: Setup) -> float:
    """Two solutions can each be off by the solver's tolerance."""
    return max(2 * setup.scenario.grid.tolerance, _LEAST_PU)


def difference(setup: Setup, true: State, guess: State) -> str | None:
    """The first thing that differs, in words. Whole numbers must be equal."""
    within = tolerance_pu(setup)
    for (name, one), (_, other) in zip(_state(true), _state(guess), strict=True):
        is_real = one.dtype.kind == "f"
        if one.shape != other.shape or not (
            np.allclose(one, other, 1e-12, within, equal_nan=True)
            if is_real
            else (one == other).all()
        ):
            return name
    return None


def _state(point: State) -> Quantities:
    """All that the rest of the run depends on, without what can no longer matter."""
    core, tick = point.core, point.tick
    yield "a tap or a capacitor", point.devices["tap"]
    timers = numbers(DeviceState, _devices(point.devices, tick))
    yield from (("a device's timer", values) for _, values, _ in timers)
    moves: Any = point.waiting
    yield "a device's move", np.array([(at, *move) for at, _, move in moves], dtype=np.int64)
    yield "a voltage", core.solver.voltage_pu
    unit_kva = _RATINGS_PER_PU * np.maximum(core.fleet["power_stage"]["kva"], 1e-9)
    for part, values, is_power in numbers(InverterState, _inverters(core.fleet, unit_kva)):
        yield f"an inverter's {part or 'state'}", values / unit_kva if is_power else values
    ramps = core.fleet["actuator"]["kvar_per_tick"] != 0
    yield "an inverter's output", core.terminals[:, _POWERS] / unit_kva[:, None]
    yield "an inverter's ramp", (core.terminals[:, columns.RAMP_FROM_KVAR] / unit_kva)[ramps]
    yield "an inverter's ramp", core.terminals[ramps, columns.RAMP_SINCE]
    yield "a PV system's cut-in", core.resources.panels["is_on"]
    for key in COMMAND.names or ():
        values, who = point.commands[key], point.commands["inverter"]
        yield "a delayed command", values / unit_kva[who] if values.dtype == float else values
    ring = core.past
    order = np.argsort(ring.ticks, kind="stable")
    first = max(int(np.searchsorted(ring.ticks[order], tick - ring.counts[MEMORY], "right")) - 1, 0)
    yield "a delayed reading", ring.ticks[order[first:]]
    units = np.append(np.ones(len(unit_kva)), unit_kva)[: ring.voltage_pu.shape[1]]
    yield "a delayed reading", ring.voltage_pu[order[first:]] / units
    slots = core.tally.excursions.slots
    yield "which voltages are out of range", slots["side"]
    yield "a voltage's mean", slots["sum"] / np.maximum(slots["ticks"], 1)
    trips = core.tally.trips
    is_recent = (trips["excess_pu"] != 0) & (tick - trips["tripped_at"] <= trips["patience"])
    for key in ("tripped_at", "excess_pu", "relief_pu", "chain", "chain_from"):
        yield "a recent trip", np.where(is_recent, trips[key], 0)


def _devices(devices: np.ndarray, tick: int) -> np.ndarray:
    devices = devices.copy()
    first = devices["timers"][np.arange(len(devices)), devices["first_timer"]]
    devices["first_timer"] = np.where(devices["first_timer"] >= 0, np.minimum(first, 2**62), -1)
    devices["timers"] = np.sort(devices["timers"])
    devices["due"] *= devices["wish"] != 0
    devices["lowered_at"][devices["lowered_at"] + devices["dead_time"] <= tick] = NEVER
    return devices


def _inverters(fleet: np.ndarray, unit_kva: np.ndarray) -> np.ndarray:
    fleet = fleet.copy()
    relay, controller = fleet["protection"], fleet["controller"]
    relay["normal_s"] = np.minimum(relay["normal_s"], relay["return_delay_s"])
    # Only the integral's gains count, and they are sums over the slots of a mean.
    relay["integrals"] = (relay["integrals"] - relay["integrals"][:, -1:]) / MEAN_SLOTS
    # What a user's rule remembers has no declared unit. Above any voltage, it counts as a power.
    is_power = marked(controller["rule"], OUTPUT) | (abs(controller["memory"]) > MOST_PU)
    controller["memory"] /= np.where(is_power, unit_kva[:, None], 1)
    return fleet

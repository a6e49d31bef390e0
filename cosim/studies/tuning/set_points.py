"""The regulators' set points that bring the mean of every voltage nearest to the target."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear

from agents.equipment.device_control import MAIN
from cosim.engine.rest.settler import Settler
from cosim.engine.system import System
from cosim.recording.metering.voltmeter import Voltmeter
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.resolved import Setup
from cosim.stability.default_step import choose_steps
from cosim.studies.tuning.linearised import Topology
from feeders.errors import InputError, PowerFlowError
from feeders.model import Floats, Port

Ranges = Mapping[str, tuple[float, float]]
"""In volts, for each regulator that moves."""
_RELUCTANCE = 1e-3  # so that a set point that changes nothing stays where it is


def present(setup: Setup) -> dict[str, float]:
    own = (each for each in setup.devices if each.regulator is not None)
    return {x.name: round((x.settings.raise_at + x.settings.lower_at) / 2, 9) for x in own}


def allowed(setup: Setup, given: tuple[float, float] | None) -> Ranges:
    """By default, each band stays within the voltage limits."""
    if not (volts := present(setup)):
        raise InputError(
            'no regulator moves by itself; --regulators needs feeder.regulators = "auto"'
        )
    if any(
        "set_volts" in keys for x in setup.scenario.events for keys in (x.controls or {}).values()
    ):
        raise InputError("an event changes a set point, which is designed; remove it")
    if given:
        return dict.fromkeys(volts, given)
    found, low, high = {}, *setup.scenario.limits.voltage
    for device in setup.devices[: len(volts)]:
        (nodes, weights), *_ = device.meter.voltages
        bus = setup.feeder.buses[(ends := [*setup.feeder.index])[nodes[0]][0]]
        port = Port(bus.name, *(ends[node][1] for node in nodes))
        nominal = float(abs(weights[0]) * bus.nominal_pu(port))
        half = (device.settings.lower_at - device.settings.raise_at) / 2
        least, most = low * nominal + half, high * nominal - half
        found[device.name] = round(min(least, most), 1), round(max(least, most), 1)
    return found


def with_set_points(scenario: Scenario, volts: Mapping[str, float]) -> Scenario:
    if not volts:
        return scenario
    controls = dict(scenario.feeder.controls or {})
    for name, value in volts.items():  # last, so that they prevail
        controls[name] = controls.pop(name, {}) | {"set_volts": value}
    return scenario.model_copy(
        update={"feeder": scenario.feeder.model_copy(update={"controls": controls})}
    )


def improved(setup: Setup, parts: Sequence[Topology], ranges: Ranges) -> dict[str, float]:
    """One step of least squares, from a run's mean errors in its commonest topology."""
    part, volts = max(parts, key=lambda each: len(each.looks)), present(setup)
    errors = np.mean([part.solve(look, look.q_kvar)[0] for look in part.looks], axis=0)
    now, (low, high) = np.array([*volts.values()]), np.array([*ranges.values()]).T
    try:
        zones = _zones(setup, part)
    except PowerFlowError:
        zones = np.zeros((len(errors), len(now)))
    matrix = np.vstack([zones, _RELUCTANCE * np.eye(len(now))])
    found = lsq_linear(matrix, np.append(-errors, 0 * now), (low - now, high - now + 1e-9)).x
    return dict(zip(volts, np.clip((now + found).round(1), low, high).tolist(), strict=True))


def _zones(setup: Setup, part: Topology) -> Floats:
    """How each voltage follows each set point, while the other regulators hold theirs."""
    look, count = part.looks[len(part.looks) // 2], len(present(setup))
    stage = replace(setup.stages[0], feeder=look.state)
    system = System.standing(setup, stage, choose_steps(setup).mu(stage.units))
    settler, meter = Settler(system), Voltmeter(setup, system.model)

    def read() -> Floats:
        system.try_solve(look.tick)
        return np.append(system.core.meters.readings[:count, MAIN], meter.read())

    base, columns = read(), []
    for k in range(count):
        settler.move({k: (step := 1 if system.devices[k].can_raise else -1)})
        columns.append(read() - base)
        settler.move({k: -step})
    readings, voltages = np.split(np.array(columns).T, [count])
    return np.asarray(voltages @ np.linalg.pinv(readings, 1e-3))

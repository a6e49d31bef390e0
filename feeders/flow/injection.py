"""The currents that inverters and loads inject at given voltages, in compiled code."""

import math
from typing import Any, NamedTuple

import numpy as np

from feeders.flow import pairs
from feeders.flow.compiling import compiler
from feeders.flow.pairs import add_product, load, square, store
from feeders.model import Complexes, Floats

compiled, inlined = compiler(pairs), compiler(pairs, inline=True)

PORT = np.dtype([("a", np.uint32), ("b", np.uint32), ("gain_a", float), ("gain_b", float)])
"""The voltage across a port is gain_a·u[a] + gain_b·u[b]; both gains are 0 where it is dead."""
RESPONSE = np.dtype(
    [
        (name, float)
        for name in ("p_z", "p_i", "p_p", "q_z", "q_i", "q_p", "p_exponent", "q_exponent")
    ]
    + [(name, float) for name in ("v_low", "v_min", "v_max", "cutoff")]
    + [("ballast", complex)]
    + [(name, float) for name in ("shift", "last_pu", "came_back")]
)
"""A port takes the piece of its curve in which v + `shift` lies; see `jumps`."""

_NUDGE = 1e-6


class Ports(NamedTuple):
    """The model's own, then the loads'."""

    ends: np.ndarray
    power_kva: Complexes
    windows: Floats
    """For each, the range of squared voltage in which its power is simply constant."""
    responses: np.ndarray


@inlined
def across(port: Any, u: Complexes) -> complex:
    return add_product(add_product(0j, port.gain_a, load(u, port.a)), port.gain_b, load(u, port.b))


@inlined
def _share(z: float, i: float, p: float, exponent: float, v: float, response: Any) -> float:
    """The power drawn at voltage v over the nominal power, divided by v²."""
    reading = v + response.shift
    if reading <= response.v_low:
        return 1.0
    if reading <= response.v_min:
        slope = (v - response.v_low) / (response.v_min - response.v_low)
        of_current = response.v_low + slope * (1 - response.v_low)
        of_power = response.v_low + slope * (1 / response.v_min - response.v_low)
        return z + (i * of_current + p * of_power) / v
    if reading > response.v_max:
        return z + (i + p / response.v_max) / response.v_max
    return z + (i * v + (p * v**exponent if exponent else p)) / (v * v)


@inlined
def admittance(response: Any, power_kva: complex, squared: float) -> complex:
    """Injected current over voltage, for a port whose power follows its voltage."""
    v = math.sqrt(squared)
    p = power_kva.real * _share(
        response.p_z, response.p_i, response.p_p, response.p_exponent, v, response
    )
    q = power_kva.imag * _share(
        response.q_z, response.q_i, response.q_p, response.q_exponent, v, response
    )
    staying = (
        (1 + math.tanh(500 * (v - response.cutoff))) / 2
        if response.cutoff and v + response.shift > response.v_low
        else 1.0
    )
    return complex(staying * p, -staying * q) + response.ballast


@compiled
def delivered(ports: Ports, k: int, u: Complexes) -> complex:
    """The kVA that port k really injects at the voltages `u`."""
    voltage, response = across(ports.ends[k], u), ports.responses[k]
    squared = square(voltage)
    if not squared:
        return 0j
    own = admittance(response, ports.power_kva[k], squared) - response.ballast
    return squared * own.conjugate()


@compiled
def slope(ports: Ports, k: int, voltage: complex) -> tuple[complex, complex]:
    """How port k's current changes with the real part of its voltage, and with the imaginary."""
    squared = square(voltage)
    if not squared:
        return 0j, 0j
    response, power_kva = ports.responses[k], ports.power_kva[k]
    if ports.windows[k, 0] < squared <= ports.windows[k, 1]:
        inverse = voltage * (1 / squared)
        along = -inverse * inverse * power_kva.conjugate()
        return along, -1j * along
    here = admittance(response, power_kva, squared)
    above = admittance(response, power_kva, squared * (1 + _NUDGE)) - here
    below = here - admittance(response, power_kva, squared * (1 - _NUDGE))
    # Some load models jump, and a jump is on one side only.
    is_above = (above * above.conjugate()).real < (below * below.conjugate()).real
    change = (above if is_above else below) * voltage * (2 / (_NUDGE * squared))
    return here + change * voltage.real, 1j * here + change * voltage.imag


@compiled
def inject(ports: Ports, u: Complexes, current: Complexes) -> None:
    """Add to `current` what the ports' powers inject at the voltages `u`."""
    ends, power_kva, windows, responses = (
        ports.ends,
        ports.power_kva,
        ports.windows,
        ports.responses,
    )
    for k in range(len(ends)):
        port, power = ends[k], power_kva[k]
        if not (power.real or power.imag) and windows[k, 0] < math.inf:
            continue
        voltage = across(port, u)
        squared = square(voltage)
        if windows[k, 0] < squared <= windows[k, 1]:
            injected = add_product(0j, 1 / squared, add_product(0j, power.conjugate(), voltage))
        elif squared == 0:
            continue
        else:
            injected = add_product(0j, admittance(responses[k], power, squared), voltage)
        store(current, port.a, add_product(load(current, port.a), port.gain_a, injected))
        if port.gain_b:
            store(current, port.b, add_product(load(current, port.b), port.gain_b, injected))


@compiler(pairs, entry=True)
def add_currents(ports: Ports, u: Complexes, current: Complexes) -> None:
    """`inject`, for Python."""
    inject(ports, u, current)

"""The compiled inner loops of both grid models.

Vectors here run over *slots*: the unknown voltages first, then the source's, then ground.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np

from feeders.model import Complexes, Floats, Integers

RESPONSE = np.dtype(
    [
        (name, float)
        for name in ("constant_above", "constant_up_to", "p_z", "p_i", "p_p", "q_z", "q_i", "q_p")
    ]
    + [(name, float) for name in ("p_exponent", "q_exponent", "v_low", "v_min", "v_max", "cutoff")]
    + [("ballast", complex)]
)
"""A `Response`, after the range of squared voltage in which it is simply constant power."""

F = TypeVar("F", bound=Callable[..., object])


def compiled(function: F) -> F:
    """Compile on first use, and keep the result on disk if there is anywhere to write it."""
    try:
        return cast(F, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:
        return cast(F, numba.njit(error_model="numpy")(function))


class Triangle(NamedTuple):
    """A triangular factor without its diagonal, by rows."""

    starts: Integers
    columns: Integers
    values: Complexes


class Factors(NamedTuple):
    """An LU factorisation, in SuperLU's convention for the permutations."""

    lower: Triangle
    upper: Triangle
    inverse_pivots: Complexes
    row_order: Integers
    column_order: Integers


class Ports(NamedTuple):
    """The voltage across port k is gains[k] · u[slots[k]]; both gains are 0 where it is dead."""

    slots: Integers
    gains: Floats


@compiled
def substitute(factors: Factors, current: Complexes, work: Complexes) -> None:
    """Solve Y·x = current. Unknown i is left in work[column_order[i]]."""
    size = len(factors.row_order)
    for i in range(size):
        work[factors.row_order[i]] = current[i]
    starts, columns, values = factors.lower
    for i in range(size):
        total = work[i]
        for k in range(starts[i], starts[i + 1]):
            total -= values[k] * work[columns[k]]
        work[i] = total
    starts, columns, values = factors.upper
    for i in range(size - 1, -1, -1):
        total = work[i]
        for k in range(starts[i], starts[i + 1]):
            total -= values[k] * work[columns[k]]
        work[i] = total * factors.inverse_pivots[i]


@compiled
def across(ports: Ports, k: int, u: Complexes) -> complex:
    return ports.gains[k, 0] * u[ports.slots[k, 0]] + ports.gains[k, 1] * u[ports.slots[k, 1]]


@compiled
def _share(z: float, i: float, p: float, exponent: float, v: float, load: Any) -> float:
    """The power drawn at voltage v over the nominal power, divided by v²."""
    if v <= load.v_low:
        return 1.0
    if v <= load.v_min:
        slope = (v - load.v_low) / (load.v_min - load.v_low)
        of_current = load.v_low + slope * (1 - load.v_low)
        of_power = load.v_low + slope * (1 / load.v_min - load.v_low)
        share = z + (i * of_current + p * of_power) / v
    elif v > load.v_max:
        share = z + (i + p / load.v_max) / load.v_max
    else:
        share = z + i / v + p * (v ** (exponent - 2) if exponent else 1 / (v * v))
    if load.cutoff:
        share *= (1 + math.tanh(500 * (v - load.cutoff))) / 2
    return share


@compiled
def add_currents(
    ports: Ports, power_kva: Complexes, responses: np.ndarray, u: Complexes, current: Complexes
) -> None:
    """Add the currents of ports that inject `power_kva` at 1 pu."""
    for k in range(len(power_kva)):
        voltage = across(ports, k, u)
        squared = voltage.real**2 + voltage.imag**2
        if squared == 0.0:
            continue
        load, power = responses[k], power_kva[k]
        if load.constant_above < squared <= load.constant_up_to:
            injected = power.conjugate() * voltage * (1 / squared)
        else:
            v = math.sqrt(squared)
            p = power.real * _share(load.p_z, load.p_i, load.p_p, load.p_exponent, v, load)
            q = power.imag * _share(load.q_z, load.q_i, load.q_p, load.q_exponent, v, load)
            injected = (complex(p, -q) + load.ballast) * voltage
        current[ports.slots[k, 0]] += ports.gains[k, 0] * injected
        current[ports.slots[k, 1]] += ports.gains[k, 1] * injected


@compiled
def iterate_ac(
    factors: Factors,
    ports: Ports,
    power_kva: Complexes,
    responses: np.ndarray,
    no_load: Complexes,
    u: Complexes,
    current: Complexes,
    tolerance_pu: float,
    most_iterations: int,
) -> bool:
    """Repeat u ← no_load + Z·current(u) from the `u` given, and say whether that converged."""
    work = np.empty(len(factors.row_order), dtype=np.complex128)
    previous = math.inf
    for _ in range(most_iterations):
        current[:] = 0.0
        add_currents(ports, power_kva, responses, u, current)
        substitute(factors, current, work)
        largest = 0.0
        for i in range(len(work)):
            updated = no_load[i] + work[factors.column_order[i]]
            change = (updated.real - u[i].real) ** 2 + (updated.imag - u[i].imag) ** 2
            if not change < 1e6:  # also true of NaN
                return False
            largest = max(largest, change)
            u[i] = updated
        step = math.sqrt(largest)
        # Steps that shrink by a ratio r leave an error of step·r/(1 − r). Near voltage collapse
        # r approaches 1, and a small step alone would not mean a small error.
        if step <= tolerance_pu and step * step <= tolerance_pu * (previous - step):
            return True
        if step <= 1e-3 * tolerance_pu:
            return True
        previous = step
    return False


@compiled
def step_linear(
    factors: Factors,
    ports: Ports,
    power_kva: Complexes,
    responses: np.ndarray,
    no_load: Complexes,
    u: Complexes,
    current: Complexes,
) -> None:
    """One pass of the AC iteration from no load, on top of the `current` given."""
    work = np.empty(len(factors.row_order), dtype=np.complex128)
    add_currents(ports, power_kva, responses, no_load, current)
    substitute(factors, current, work)
    for i in range(len(work)):
        u[i] = no_load[i] + work[factors.column_order[i]]


@compiled
def magnitudes(ports: Ports, u: Complexes) -> Floats:
    result = np.empty(len(ports.slots))
    for k in range(len(result)):
        voltage = across(ports, k, u)
        result[k] = math.sqrt(voltage.real**2 + voltage.imag**2)
    return result


@compiled
def linear_magnitudes(ports: Ports, u: Complexes, no_load: Complexes) -> Floats:
    """The root of |w|² + 2·Re(w̄·(u − w)), or NaN where the model has left its range."""
    result = np.zeros(len(ports.slots))
    for k in range(len(result)):
        w = across(ports, k, no_load)
        if abs(w) < 0.2:  # a neutral has no voltage to linearise about
            result[k] = abs(across(ports, k, u))
        else:
            squared = (w.conjugate() * (2 * across(ports, k, u) - w)).real
            result[k] = math.sqrt(squared) if squared > 0 else math.nan
    return result


@compiled
def absorbed_kw(u: Complexes, current: Complexes, source_row: Complexes, unknowns: int) -> float:
    """Re(uᴴ·Y·u): what the source and the injections together put into the network."""
    total = 0.0
    for i in range(len(u)):
        total += (source_row[i] * u[i]).real
    for i in range(unknowns):
        total += (u[i].conjugate() * current[i]).real
    return total

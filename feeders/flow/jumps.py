"""Keep a solve going when a load sits on a jump in its curve.

OpenDSS's model 4, for one, jumps at `vmaxpu`. The power on each side of a jump can put the voltage
on the other, so that the iteration flips for ever. Such a load is held on the side nearer to its
rating, and let go once the voltage has moved far enough for either side to be a true solution.
"""

from typing import Any

from feeders.flow import injection, pairs
from feeders.flow.compiling import compiler
from feeders.model import Complexes

compiled = compiler(injection, pairs)

_MARGIN = 1.05
_NORMAL = 2


@compiled
def _piece(response: Any, v: float) -> int:
    """The pieces of a curve are numbered upwards, and `_NORMAL` is from v_min to v_max."""
    if v <= response.v_low:
        return 0
    return 1 if v <= response.v_min else 3 if v > response.v_max else _NORMAL


@compiled
def _jumps_from(piece: int, response: Any, power_kva: complex) -> bool:
    """Whether the curve jumps where this piece gives way to one nearer the rating."""
    edge = response.v_max if piece > _NORMAL else response.v_min if piece else response.v_low
    shift, response.shift = response.shift, 0.0
    above = injection.admittance(response, power_kva, edge**2 * (1 + 1e-12))
    below = injection.admittance(response, power_kva, edge**2 * (1 - 1e-12))
    response.shift = shift
    return abs(above - below) > 1e-7 * abs(power_kva)


@compiled
def hold(
    ports: injection.Ports, u: Complexes, is_first: bool, widest_pu: float, stride: float
) -> bool:
    """Call after each round of a stalled iteration. Returns whether a port has just been held."""
    any_held = False
    for k in range(len(ports.ends)):
        response, v = ports.responses[k], abs(injection.across(ports.ends[k], u))
        last, response.last_pu = response.last_pu, v
        now, before = _piece(response, v + response.shift), _piece(response, last + response.shift)
        if is_first:
            response.came_back = 0
        elif abs(now - _NORMAL) < abs(before - _NORMAL):
            response.came_back = 1
        elif (
            now != before
            and response.came_back
            and abs(v - last) < widest_pu
            and _jumps_from(now, response, ports.power_kva[k])
        ):
            response.shift += _MARGIN * (last - v) / stride
            response.came_back, any_held = 0, True
    return any_held


@compiled
def release(ports: injection.Ports, u: Complexes) -> int:
    """Let go of the ports that are on their own piece anyway. Returns how many are still held."""
    held = 0
    for k in range(len(ports.ends)):
        response = ports.responses[k]
        if response.shift:
            v = abs(injection.across(ports.ends[k], u))
            if _piece(response, v) == _piece(response, v + response.shift):
                response.shift = 0.0
            else:
                held += 1
    return held


@compiled
def release_all(ports: injection.Ports) -> None:
    for k in range(len(ports.responses)):
        ports.responses[k].shift = 0.0

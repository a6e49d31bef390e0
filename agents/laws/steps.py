"""The steps of a turn around the rule: the reading before it, and the command after it."""

import math

from agents.laws.ieee1547 import volt_watt_cap_kw
from agents.state import (
    AVAILABLE_KW,
    CAP_KW,
    NEVER,
    OFFERED_KW,
    ONLINE,
    RAMP_FROM_KVAR,
    RAMP_SINCE,
    TARGET_KVAR,
    InverterState,
    Terminal,
)
from agents.ticks import TICKS_PER_SECOND


def clip(value: float, bound: float) -> float:
    return bound if value > bound else -bound if value < -bound else value


def reading_age(inverter: InverterState, draw: float) -> int:
    return inverter.delay + round(inverter.delay_spread * draw)


def measure(inverter: InverterState, voltage_pu: float, tick: int, normal_draw: float) -> float:
    """Bias and noise, then quantisation, then a filter that starts at its first input."""
    voltage_pu += inverter.bias_pu + inverter.noise_pu * normal_draw
    if inverter.resolution_pu:
        voltage_pu = math.floor(voltage_pu / inverter.resolution_pu + 0.5) * inverter.resolution_pu
    if inverter.filter_time:
        if inverter.filtered_at != NEVER:
            decay = math.exp((inverter.filtered_at - tick) / inverter.filter_time)
            voltage_pu += (inverter.filtered_pu - voltage_pu) * decay
        inverter.filtered_at, inverter.filtered_pu = tick, voltage_pu
    return voltage_pu


def take_stock(inverter: InverterState, terminal: Terminal, voltage_pu: float, tick: int) -> None:
    """Bring the time, the sun and the cap on active power up to date for the rule."""
    since = inverter.period if inverter.decided_at == NEVER else tick - inverter.decided_at
    inverter.decided_at, inverter.elapsed_s = tick, since / TICKS_PER_SECOND
    inverter.available_kw, inverter.offered_kw = terminal[AVAILABLE_KW], terminal[OFFERED_KW]
    inverter.cap_kw = inverter.returned * inverter.most_kw
    if inverter.p_points:
        inverter.cap_kw = min(inverter.cap_kw, volt_watt_cap_kw(voltage_pu, inverter))


def within_reach(inverter: InverterState, q_kvar: float, tick: int) -> float:
    """A decision that ran ahead of the ramp would wind up and overshoot."""
    elapsed = min(tick - inverter.commanded_at, inverter.period)
    inverter.commanded_at = tick
    return inverter.q_kvar + clip(q_kvar - inverter.q_kvar, inverter.kvar_per_tick * elapsed)


def output_kvar(inverter: InverterState, terminal: Terminal, tick: int) -> float:
    """Where the ramp has got to."""
    if not inverter.kvar_per_tick:
        return terminal[TARGET_KVAR]
    start, reach = terminal[RAMP_FROM_KVAR], inverter.kvar_per_tick * (tick - terminal[RAMP_SINCE])
    return start + clip(terminal[TARGET_KVAR] - start, reach)


def command(
    inverter: InverterState, terminal: Terminal, q_kvar: float, cap_kw: float, tick: int
) -> None:
    if inverter.kvar_per_tick:
        terminal[RAMP_FROM_KVAR] = output_kvar(inverter, terminal, tick)
        terminal[RAMP_SINCE] = tick
    terminal[TARGET_KVAR], terminal[CAP_KW] = q_kvar, cap_kw


def forget(inverter: InverterState) -> None:
    """Clear what the rule remembers."""
    inverter.updates, inverter.last_target_kvar, inverter.mean_pu = 0, 0.0, 0.0
    inverter.smoothed_kvar, inverter.smoothed_cap_kw = inverter.q_kvar, inverter.rated_kw
    inverter.decided_at = NEVER
    for k in range(len(inverter.memory)):
        inverter.memory[k] = 0.0


def disconnect(inverter: InverterState, terminal: Terminal) -> None:
    inverter.q_kvar = inverter.cap_kw = 0.0
    inverter.filtered_at = inverter.commanded_at = NEVER
    forget(inverter)
    terminal[ONLINE] = terminal[TARGET_KVAR] = terminal[RAMP_FROM_KVAR] = terminal[CAP_KW] = 0.0


def connect(inverter: InverterState, terminal: Terminal) -> None:
    inverter.cap_kw = inverter.returned * inverter.most_kw
    terminal[ONLINE], terminal[CAP_KW] = 1.0, inverter.cap_kw

"""The reactive power that an inverter is able to give beside its active power."""

import math

from agents.state import InverterState


def headroom(kva: float, used: float) -> float:
    """q̄ = √(s² − p²), and likewise for p."""
    return math.sqrt(max(kva * kva - used * used, 0.0))


def within_capability(inverter: InverterState, p_kw: float, q_kvar: float) -> float:
    """Nothing at very low power, then a share of its limits that grows with the power."""
    size_kw = abs(p_kw)
    if size_kw < inverter.no_vars_kw:
        return 0.0
    share = size_kw / inverter.full_vars_kw if size_kw < inverter.full_vars_kw else 1.0
    return min(max(q_kvar, -share * inverter.absorb_kvar), share * inverter.inject_kvar)

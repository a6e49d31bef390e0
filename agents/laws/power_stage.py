"""What an inverter really injects, given its commands, its rating and the sun."""

import math

from agents.laws.steps import clip, output_kvar
from agents.state import (
    ACTIVE,
    AVAILABLE_KW,
    CAP_KW,
    LIMIT_KVAR,
    MINIMUM,
    ONLINE,
    InverterState,
    Terminal,
)

REQUIRED_SHARE = 0.44
"""Of the rating: the reactive power that IEEE 1547 asks for."""


def headroom(kva: float, used: float) -> float:
    """q̄ = √(s² − p²), and likewise for p."""
    return math.sqrt(max(kva * kva - used * used, 0.0))


def deliver(
    inverter: InverterState, terminal: Terminal, sun: float, tick: int
) -> tuple[float, float]:
    """kW and kvar, where `sun` multiplies the inverter's `kw`. Also updates the terminal."""
    available_kw = terminal[AVAILABLE_KW] = min(inverter.kw * sun, inverter.rated_kw)
    online = terminal[ONLINE] != 0
    p_kw = min(available_kw, terminal[CAP_KW]) if online else available_kw
    limit_kvar = headroom(inverter.kva, p_kw) if inverter.priority == ACTIVE else inverter.kva
    terminal[LIMIT_KVAR] = limit_kvar
    if not online:
        return 0.0, 0.0
    q_kvar = clip(output_kvar(inverter, terminal, tick), limit_kvar)
    if inverter.has_capability and inverter.rated_kw:
        # The standard asks for nothing below 5% of the rated power, and for all from 20%.
        loading = p_kw / inverter.rated_kw
        taper = (
            1.0 if not inverter.tapers else 0.0 if loading < 0.05 - 1e-12 else min(5 * loading, 1.0)
        )
        q_kvar = min(max(q_kvar, -taper * inverter.absorb_kvar), taper * inverter.inject_kvar)
    if inverter.priority == MINIMUM:
        spare = headroom(inverter.kva, p_kw)
        q_kvar = min(q_kvar, max(spare, REQUIRED_SHARE * inverter.kva))
        q_kvar = max(q_kvar, -max(spare, inverter.least_absorb_kvar))
    if inverter.priority != ACTIVE:
        p_kw = min(p_kw, headroom(inverter.kva, q_kvar))
    return p_kw, q_kvar

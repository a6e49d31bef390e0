"""What an inverter really injects, given its commands, its rating and the sun."""

from agents.laws.capability import headroom, within_capability
from agents.laws.converter import by_own_setting
from agents.laws.steps import clip, output_kvar
from agents.state import (
    ACTIVE,
    AVAILABLE_KW,
    BY_RULE,
    CAP_KW,
    CUT_OUT,
    LIMIT_KVAR,
    MINIMUM,
    OFFERED_KW,
    ONLINE,
    InverterState,
    Terminal,
)

REQUIRED_SHARE = 0.44
"""Of the rating: the reactive power that IEEE 1547 asks for."""


def deliver(
    inverter: InverterState, terminal: Terminal, sun: float, tick: int
) -> tuple[float, float]:
    """kW and kvar, where `sun` multiplies the inverter's `kw`. Also updates the terminal."""
    if not inverter.has_panels:
        terminal[OFFERED_KW], terminal[CUT_OUT] = inverter.kw * sun, 0.0
    offered_kw, is_cut_out = terminal[OFFERED_KW], terminal[CUT_OUT] != 0
    allowed_kw = 0.0 if is_cut_out else min(offered_kw, inverter.most_kw)
    available_kw = terminal[AVAILABLE_KW] = min(allowed_kw, inverter.kva)
    online = terminal[ONLINE] != 0
    p_kw = min(available_kw, terminal[CAP_KW]) if online else available_kw
    limit_kvar = headroom(inverter.kva, p_kw) if inverter.priority == ACTIVE else inverter.kva
    terminal[LIMIT_KVAR] = limit_kvar
    if not online or (is_cut_out and not inverter.vars_when_off):
        return 0.0, 0.0
    if inverter.vars_from != BY_RULE:
        return by_own_setting(inverter, min(allowed_kw, terminal[CAP_KW]), offered_kw)
    q_kvar = clip(output_kvar(inverter, terminal, tick), limit_kvar)
    if inverter.has_capability:
        q_kvar = within_capability(inverter, p_kw, q_kvar)
    if inverter.priority == MINIMUM:
        spare = headroom(inverter.kva, p_kw)
        q_kvar = min(q_kvar, max(spare, REQUIRED_SHARE * inverter.kva))
        q_kvar = max(q_kvar, -max(spare, inverter.least_absorb_kvar))
    if inverter.priority != ACTIVE:
        p_kw = min(p_kw, headroom(inverter.kva, q_kvar))
    return p_kw, q_kvar

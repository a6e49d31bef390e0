"""What an inverter really injects at a solve, given its commands, its rating and the sun."""

from agents.equipment.converter import by_own_setting
from agents.inverter import InverterState
from agents.parts.actuator import output_kvar
from agents.parts.battery import under_cap, within_store
from agents.parts.curves import clip, headroom
from agents.parts.power_stage import ACTIVE, BY_RULE, within_rating
from agents.terminal import AVAILABLE_KW, CAP_KW, CUT_OUT, LIMIT_KVAR, OFFERED_KW, ONLINE, Terminal


def deliver(
    inverter: InverterState, terminal: Terminal, sun: float, tick: int
) -> tuple[float, float]:
    """kW and kvar, where `sun` multiplies the inverter's `kw`. Also updates the terminal."""
    stage = inverter.power_stage
    if stage.has_battery:
        return _from_battery(inverter, terminal, sun, tick)
    if not stage.has_panels:
        terminal[OFFERED_KW], terminal[CUT_OUT] = stage.kw * sun, 0.0
    offered_kw, is_cut_out = terminal[OFFERED_KW], terminal[CUT_OUT] != 0
    allowed_kw = 0.0 if is_cut_out else min(offered_kw, stage.most_kw)
    available_kw = terminal[AVAILABLE_KW] = min(allowed_kw, stage.kva)
    online = terminal[ONLINE] != 0
    p_kw = min(available_kw, terminal[CAP_KW]) if online else available_kw
    limit_kvar = headroom(stage.kva, p_kw) if stage.priority == ACTIVE else stage.kva
    terminal[LIMIT_KVAR] = limit_kvar
    if not online or (is_cut_out and not stage.vars_when_off):
        return 0.0, 0.0
    if stage.vars_from != BY_RULE:
        return by_own_setting(inverter, min(allowed_kw, terminal[CAP_KW]), offered_kw)
    q_kvar = clip(output_kvar(inverter.actuator, terminal, tick), limit_kvar)
    return within_rating(stage, p_kw, q_kvar)


def _from_battery(
    inverter: InverterState, terminal: Terminal, level: float, tick: int
) -> tuple[float, float]:
    """What is available is what its profile asks for, or else the most that it can discharge."""
    stage = inverter.power_stage
    terminal[OFFERED_KW] = stage.most_kw if stage.has_set_point else stage.kw * level
    terminal[AVAILABLE_KW] = within_store(stage, terminal, terminal[OFFERED_KW])
    p_kw = under_cap(stage, terminal, terminal[CAP_KW])
    terminal[LIMIT_KVAR] = headroom(stage.kva, p_kw) if stage.priority == ACTIVE else stage.kva
    if not terminal[ONLINE]:
        return 0.0, 0.0
    q_kvar = clip(output_kvar(inverter.actuator, terminal, tick), terminal[LIMIT_KVAR])
    return within_rating(stage, p_kw, q_kvar)

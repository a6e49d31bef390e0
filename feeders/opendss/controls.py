"""The settings of regulators, capacitor controls and switches."""

import math
from collections import defaultdict
from typing import Any

from feeders.errors import InputError
from feeders.model import TAP_STEP_PU
from feeders.opendss.engine import Row, delivered_kva, each, is_yes, numbers, terminals
from feeders.opendss.properties import omission

_CAPACITOR_KINDS = {
    "voltage": "voltage",
    "kvar": "kvar",
    "current": "current",
    "time": "time",
    "powerfactor": "power_factor",
}
SWITCHES = ("fuse", "relay", "recloser", "swtcontrol")
_BRANCHES = ("line", "transformer", "autotrans", "reactor")


def switch_names(dss: Any) -> dict[str, list[str]]:
    """For each branch, the names of the devices that open it, with and without their class."""
    names: dict[str, list[str]] = defaultdict(list)
    for kind in SWITCHES:
        for name in each(dss, kind, disabled=True):
            names[dss.Properties.Value("switchedobj").lower()] += [name, name.partition(".")[2]]
    return names


def switch_states(dss: Any) -> dict[str, str]:
    """As text, with "open" or "closed" for each of a fuse's phases."""
    get = dss.Properties.Value
    return {name: get("state").lower() for kind in SWITCHES for name in each(dss, kind)}


def regulator_controls(dss: Any, omitted: list[Row]) -> dict[str, Row]:
    """By the control's name. The circuit must be as it was solved."""
    controls, get = {}, dss.Properties.Value
    for name in each(dss, "regcontrol"):
        if not int(get("maxtapchange")):
            continue
        control, owner = _regulator_control(dss), f"transformer.{get('transformer')}"
        if get("bus") and get("ptphase").isdigit() and int(get("ptphase")) > 1:
            why = "beside Bus, OpenDSS then reads 0 V; name the phase in Bus instead"
            omitted.append(omission(dss, "ptphase", "regulators", why))
        if dss.Circuit.SetActiveElement(owner) < 0:
            dss.Circuit.SetActiveElement(name)
            omitted.append(omission(dss, "transformer", "regulators", "an AutoTrans keeps its tap"))
            continue
        if reverse := control.get("reverse"):
            forward_kw = delivered_kva(dss, control["terminal"]).real
            reverse["active"] = forward_kw < -reverse["threshold_kw"]
        controls[name] = control | _winding(dss, control["terminal"])
    return controls


def _regulator_control(dss: Any) -> Row:
    get = dss.Properties.Value

    def read(**keys: str) -> Row:
        return {key: float(get(name)) for key, name in keys.items()}

    control = read(set_volts="vreg", band_volts="band", pt_ratio="ptratio", ct_amps="ctprim")
    control |= read(r_volts="r", x_volts="x", z_volts="ldc_z")
    control |= read(delay_s="delay", tap_delay_s="tapdelay")
    control |= {
        "logic": "opendss",
        "phase": get("ptphase").lower(),
        "terminal": int(get("winding")),
    }
    control |= {"most_steps": int(get("maxtapchange")), "inverse_time": is_yes(get("inversetime"))}
    control["local_ratio"] = control["pt_ratio"]
    compensates = bool(control["r_volts"] or control["x_volts"] or control["z_volts"] > 0)
    control["z_volts"] *= compensates
    if get("bus"):
        ((bus, nodes),) = terminals(dss)
        control |= {"remote": (bus, nodes), "phase": "1", **read(pt_ratio="remoteptratio")}
    elif is_yes(get("reversible")) or is_yes(get("cogen")):
        reverse = read(set_volts="revvreg", band_volts="revband", delay_s="revdelay")
        reverse |= read(threshold_kw="revthreshold") | {"neutral": is_yes(get("revneutral"))}
        if compensates:  # the forward settings decide whether, and how, it does so in reverse
            reverse |= (
                read(z_volts="rev_z")
                if control["z_volts"]
                else read(r_volts="revr", x_volts="revx")
            )
        control["reverse"] = reverse | {
            "mode": "cogeneration" if is_yes(get("cogen")) else "reversible"
        }
    if float(get("vlimit")) > 0:
        control["limit_volts"] = float(get("vlimit")) * control["local_ratio"] / control["pt_ratio"]
    return control


def _winding(dss: Any, number: int) -> Row:
    """Of the active transformer: how the control reads this winding, and its rated volts."""
    get, count = dss.Properties.Value, dss.CktElement.NumPhases()
    deltas = [conn.strip() == "delta" for conn in get("conns").lower().strip("[] ,").split(",")]
    kvs, is_delta = numbers(get("kvs")), deltas[number - 1]
    leads = get("leadlag").lower() in ("lead", "euro")
    is_backward = deltas[0] != deltas[1] and deltas[kvs[0] < kvs[1]] != leads
    return {
        "delta": is_delta and count > 1,
        "delta_backward": is_delta and count > 1 and is_backward,
        "is_delta": is_delta,
        "rated_volts": 1000 * kvs[number - 1] / (math.sqrt(3) if count > 1 and not is_delta else 1),
    }


def tap_changers(dss: Any, controls: dict[str, Row], omitted: list[Row]) -> dict[str, list[Row]]:
    changers: dict[str, list[Row]] = defaultdict(list)
    get, windings = dss.Properties.Value, dss.Transformers
    transformers = set(each(dss, "transformer", disabled=True))
    names = sorted(each(dss, "regcontrol", disabled=True), key=lambda name: name not in controls)
    for name in names:
        dss.Circuit.SetActiveElement(name)
        short, terminal = get("transformer").lower(), int(get("tapwinding"))
        owner, idle = f"transformer.{short}", omission(dss, "transformer", "regulators")
        if owner not in transformers:
            continue
        windings.Name(short)
        if not 0 < terminal <= windings.NumWindings():
            raise InputError(f"{name}: {owner} has no winding {terminal}; correct TapWinding")
        windings.Wdg(terminal)
        if any(c["terminal"] == terminal for c in changers[owner]) or windings.Tap() <= 0:
            why = "its tap is not positive" if windings.Tap() <= 0 else "a second control on it"
            omitted += [idle | {"setting": f"{idle['setting']} ({why})"}] * (name in controls)
            continue
        step = tap_step_pu(windings)
        tap, *ends = (
            round((ratio - 1) / step, 9)
            for ratio in (windings.Tap(), windings.MinTap(), windings.MaxTap())
        )
        low = min(tap, *ends)
        if 1 + low * step <= 0:  # a booster, whose winding can be turned round
            low = tap - math.ceil(tap + 1 / step - 1e-9) + 1
            omitted.append(omission(dss, "mintap", "regulators", "its tap stays positive"))
        row: Row = {"terminal": terminal, "tap": tap, "step_pu": round(step, 15)}
        row["tap_range"] = [low, max(tap, *ends)]
        aliases = (short, name, name.partition(".")[2], get("bank").lower())
        row["aliases"] = [*dict.fromkeys(filter(None, aliases))]
        if name in controls:
            row["control"] = _finished(controls[name], step)
        changers[owner].append(row)
    return changers


def tap_step_pu(windings: Any) -> float:
    """Of the active one."""
    return float((windings.MaxTap() - windings.MinTap()) / windings.NumTaps() or TAP_STEP_PU)


def _finished(control: Row, step_pu: float) -> Row:
    control["step_volts"] = step_pu * control.pop("rated_volts") / control.pop("local_ratio")
    is_delta, remote = control.pop("is_delta"), control.pop("remote", None)
    if remote:  # it reads only the first conductor there
        control["bus"] = ".".join(map(str, [remote[0], *filter(None, remote[1][: 1 + is_delta])]))
    return control


def capacitor_controls(dss: Any, omitted: list[Row]) -> dict[str, Row]:
    settings, get = {}, dss.Properties.Value
    for _ in each(dss, "capcontrol"):
        kind, owner = (
            _CAPACITOR_KINDS.get(get("type").lower()),
            f"capacitor.{get('capacitor').lower()}",
        )
        watched = get("element").lower() or owner
        reads_flow = kind in ("kvar", "current", "power_factor")
        if kind is None or owner in settings:
            key, why = (
                ("type", "it never acts") if kind is None else ("capacitor", "a second control")
            )
            omitted.append(omission(dss, key, "capacitors", why))
        elif reads_flow and watched.partition(".")[0] not in _BRANCHES:
            why = "only a branch's flow is measured, so it never acts"
            omitted.append(omission(dss, "element", "capacitors", why))
        else:
            settings[owner] = _capacitor_control(dss, kind, owner, watched, reads_flow)
    return settings


def _capacitor_control(dss: Any, kind: str, owner: str, watched: str, reads_flow: bool) -> Row:
    get = dss.Properties.Value
    keys = {"on": "onsetting", "off": "offsetting", "pt_ratio": "ptratio", "ct_ratio": "ctratio"}
    keys |= {"delay_on_s": "delay", "delay_off_s": "delayoff", "dead_time_s": "deadtime"}
    control: Row = {"logic": "opendss", "kind": kind}
    control |= {key: float(get(each)) for key, each in keys.items()}
    pt_phase, ct_phase, terminal = (
        get("ptphase").lower(),
        get("ctphase").lower(),
        int(get("terminal")),
    )
    overrides, remote = is_yes(get("voltoverride")) and kind != "voltage", get("vbus").lower()
    least_share = float(get("pctminkvar")) / 100
    if overrides:
        control["override_volts"] = [float(get("vmin")), float(get("vmax"))]
    if reads_flow:
        # For one phase's current the engine looks at the first terminal, whichever is named.
        side = 1 if kind == "current" and ct_phase.isdigit() else terminal
        control |= {"branch": watched.removeprefix("line."), "terminal": side, "ct_phase": ct_phase}

    dss.Circuit.SetActiveElement(owner)
    is_delta, kvar = get("conn").lower() == "delta", numbers(get("kvar"))
    if kind == "power_factor":
        control["least_kvar"] = [least_share * sum(kvar), sum(kvar) / len(kvar) / 2]
        for key, default in (("on", 0.95), ("off", -0.95)):
            control[key] = control[key] if abs(control[key]) <= 1 else default
    dss.Circuit.SetActiveElement(watched)
    bus, nodes = terminals(dss)[terminal - 1]
    nodes = nodes[: max(dss.CktElement.NumPhases(), 2 * is_delta)]
    if overrides and remote and dss.Circuit.SetActiveBus(remote) >= 0:
        bus, nodes = remote, [int(node) for node in dss.Bus.Nodes()][: len(nodes)]
    if pt_phase.isdigit():
        k = int(pt_phase) - 1 if int(pt_phase) <= len(nodes) else 0
        places = [dict.fromkeys([nodes[k], *[nodes[(k + 1) % len(nodes)]] * is_delta])]
    else:
        places, control["pt_phase"] = [{node: None} for node in nodes], pt_phase
    control["monitored"] = [".".join(map(str, [bus, *place])) for place in places if any(place)]
    return control

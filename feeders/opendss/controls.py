"""The settings of regulators, capacitor controls, switches and inverter controls."""

import re
from collections import defaultdict
from typing import Any

from feeders.opendss.engine import Listed, Row, each, is_yes

_CAPACITOR_KINDS = {"v": "voltage", "k": "kvar", "c": "current", "t": "time"}


def switch_names(dss: Any) -> dict[str, list[str]]:
    """For each branch, the names of the devices that open it, with and without their class."""
    names: dict[str, list[str]] = defaultdict(list)
    for kind in ("fuse", "relay", "recloser", "swtcontrol"):
        for name in each(dss, kind, disabled=True):
            names[dss.Properties.Value("switchedobj").lower()] += [name, name.partition(".")[2]]
    return names


def tap_changers(dss: Any, listed: Listed) -> dict[str, list[Row]]:
    changers: dict[str, list[Row]] = defaultdict(list)
    get, windings = dss.Properties.Value, dss.Transformers
    transformers = set(each(dss, "transformer", disabled=True))
    for name in each(dss, "regcontrol", disabled=True):
        short, terminal = get("transformer").lower(), int(get("tapwinding"))
        owner = f"transformer.{short}"
        if owner not in transformers or any(c["terminal"] == terminal for c in changers[owner]):
            listed["left at their present tap for good"].append(name)
            continue
        row: Row = {"terminal": terminal}
        if dss.CktElement.Enabled() and int(get("maxtapchange")):
            row["control"] = _regulator_control(dss)
        windings.Name(short)
        if "control" in row:
            windings.Wdg(row["control"]["terminal"])
            row["control"]["delta"] = windings.IsDelta() and dss.CktElement.NumPhases() > 1
        windings.Wdg(terminal)
        bank = get("bank").lower()
        step = (windings.MaxTap() - windings.MinTap()) / windings.NumTaps() or 0.00625
        tap, *ends = (
            round((ratio - 1) / step, 9)
            for ratio in (windings.Tap(), windings.MinTap(), windings.MaxTap())
        )
        row |= {
            "tap": tap,
            "step_pu": round(step, 15),
            "tap_range": [min(tap, *ends), max(tap, *ends)],
        }
        row["aliases"] = [*dict.fromkeys(filter(None, (short, name, name.partition(".")[2], bank)))]
        changers[owner].append(row)
    return changers


def _regulator_control(dss: Any) -> Row:
    get = dss.Properties.Value
    keys = {"set_volts": "vreg", "band_volts": "band", "pt_ratio": "ptratio", "ct_amps": "ctprim"}
    keys |= {"r_volts": "r", "x_volts": "x", "delay_s": "delay", "tap_delay_s": "tapdelay"}
    control: Row = {key: float(get(name)) for key, name in keys.items()}
    control |= {"phase": get("ptphase").lower(), "terminal": int(get("winding"))}
    if get("bus"):
        control |= {"bus": get("bus").lower(), "pt_ratio": float(get("remoteptratio"))}
    if float(get("vlimit")):
        control["limit_volts"] = float(get("vlimit"))
    extras = [name for name in ("reversible", "inversetime", "cogen") if is_yes(get(name))]
    extras += ["ldc_z"] if float(get("ldc_z")) else []
    return control | ({"unmodelled": extras} if extras else {})


def capacitor_controls(dss: Any, listed: Listed) -> dict[str, Row]:
    settings, get = {}, dss.Properties.Value
    for name in each(dss, "capcontrol"):
        kind, owner = (
            _CAPACITOR_KINDS.get(get("type").lower()[0]),
            f"capacitor.{get('capacitor').lower()}",
        )
        if kind is None or owner in settings:
            listed["left as they stand for good"].append(name)
            continue
        keys = {
            "on": "onsetting",
            "off": "offsetting",
            "pt_ratio": "ptratio",
            "ct_ratio": "ctratio",
        }
        keys |= {"delay_on_s": "delay", "delay_off_s": "delayoff", "dead_time_s": "deadtime"}
        control: Row = {"kind": kind} | {key: float(get(each)) for key, each in keys.items()}
        control |= {"pt_phase": get("ptphase").lower(), "ct_phase": get("ctphase").lower()}
        branch = get("element").lower()
        if branch and branch != owner:
            control |= {"branch": branch.removeprefix("line."), "terminal": int(get("terminal"))}
        if is_yes(get("voltoverride")):
            control["override_volts"] = [float(get("vmin")), float(get("vmax"))]
        settings[owner] = control
    return settings


def inverter_curves(dss: Any) -> dict[str, Row]:
    """For each PV system under an InvControl: its curves, in the engine's own units."""
    found: dict[str, Row] = {}
    get = dss.Properties.Value
    for name in each(dss, "invcontrol"):
        members = re.findall(r"[^\s,\[\]]+", get("derlist").lower())
        mode = (get("combimode") or get("mode")).lower()
        control: Row = {
            "reference": get("refreactivepower").lower(),
            "axis": get("voltwattyaxis").lower(),
        }
        wanted = {
            "volt_var": get("vvc_curve1") if mode in ("voltvar", "vv_vw", "vv_drc") else "",
            "volt_watt": get("voltwatt_curve") if mode in ("voltwatt", "vv_vw") else "",
        }
        extras = [] if mode in ("voltvar", "voltwatt", "vv_vw") else [f"{name} in mode {mode}"]
        if float(get("hysteresis_offset")) or get("voltage_curvex_ref").lower() != "rated":
            extras.append(f"the hysteresis or moving reference of {name}")
        for key, curve in wanted.items():
            if curve:
                dss.XYCurves.Name(curve)
                control[key] = list(zip(dss.XYCurves.XArray(), dss.XYCurves.YArray(), strict=True))
        found |= {member: control | {"unmodelled": extras} for member in members}
    return found


def scaled_curves(control: Row, rating: Row, most_kvar: float, least_kvar: float) -> Row:
    """The curves per unit of the inverter's kVA and its rated kW."""
    limits = (most_kvar / rating["kva"], least_kvar / rating["kva"])
    curves: Row = {"inject_limit": min(limits[0], 1.0), "absorb_limit": min(limits[1], 1.0)}
    extras = list(control["unmodelled"])
    if "volt_var" in control:
        available = control["reference"] != "varmax"
        scales = (1.0, 1.0) if available else limits
        curves["volt_var"] = [[v, q * scales[q < 0]] for v, q in control["volt_var"]]
        curves["vars_available"] = available
    if "volt_watt" in control:
        scale = rating["kva"] / rating["rated_kw"] if control["axis"].startswith("kva") else 1.0
        curves["volt_watt"] = [[v, p * scale] for v, p in control["volt_watt"]]
        if control["axis"].startswith("pavail"):
            extras.append("volt-watt relative to the available power")
    return curves | ({"unmodelled": extras} if extras else {})

"""The settings of PV systems and storage units, and of the InvControls over them."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from feeders.errors import InputError
from feeders.limits import MOST_CURVE_POINTS
from feeders.opendss.engine import Row, each, is_yes, numbers, variables
from feeders.opendss.properties import omission
from feeders.opendss.shapes import Shapes, of_voltage, thinned

_CURVES_OF_MODE = {
    "voltvar": ("volt_var",),
    "voltwatt": ("volt_watt",),
    "vv_vw": ("volt_var", "volt_watt"),
    "vv_drc": ("volt_var",),
    "wattpf": ("watt_pf",),
    "wattvar": ("watt_var",),
}
_CURVE_KEYS = {
    "volt_var": "vvc_curve1",
    "volt_watt": "voltwatt_curve",
    "watt_pf": "wattpf_curve",
    "watt_var": "wattvar_curve",
}
_HIGH_PU = 1.15
"""Beyond any voltage at which a study would have inverters run."""
_DISPATCH = {"default": "triggers", "follow": "follow"}


def _number(dss: Any, key: str) -> float:
    return float(dss.Properties.Value(key))


def _of_control(name: str, setting: str) -> Row:
    """An omission that matters only where this InvControl's curves are followed."""
    return {"element": name, "setting": setting, "when": "inverter_control"}


def _converter(dss: Any, rated_kw: float, most_key: str) -> Row:
    get, kva = dss.Properties.Value, _number(dss, "kva")
    if kva <= 0:
        raise InputError(f"{dss.Element.Name().lower()} has kVA={kva:g}; give its rating")
    priority = "active" if is_yes(get("wattpriority")) else "reactive"
    return {
        "kva": kva,
        "rated_kw": rated_kw if rated_kw > 0 else kva,
        "most_kw": max(rated_kw * _number(dss, most_key) / 100, 0.0),
        "inject_limit": abs(_number(dss, "kvarmax")) / kva,
        "absorb_limit": abs(_number(dss, "kvarmaxabs")) / kva,
        "priority": "power_factor" if is_yes(get("pfpriority")) else priority,
        "no_vars_below_kw": max(rated_kw * _number(dss, "%pminnovars") / 100, 0.0),
        "full_vars_from_kw": max(rated_kw * _number(dss, "%pminkvarmax") / 100, 0.0),
        "vars_when_off": not is_yes(get("varfollowinverter")),
        "cut_in_kw": max(kva * _number(dss, "%cutin") / 100, 0.0),
        "cut_out_kw": max(kva * _number(dss, "%cutout") / 100, 0.0),
    }


def _converter_omissions(dss: Any, row: Row) -> Iterator[Row]:
    for key in ("kvarmax", "kvarmaxabs"):
        if _number(dss, key) < 0:
            yield omission(dss, key, why="it is taken as positive")
    if row["cut_in_kw"] < row["cut_out_kw"]:
        why = "it is below %CutOut, and between the two OpenDSS switches at every pass"
        yield omission(dss, "%cutin", "shapes", why)


def pv_row(dss: Any, shapes: Shapes, control: Row, omitted: list[Row]) -> Row:
    get, state = dss.Properties.Value, variables(dss)
    row = _converter(dss, _number(dss, "pmpp"), "%pmpp")
    omitted += _converter_omissions(dss, row)
    # Between the two thresholds it is as the script left it, which its own wish for power shows.
    is_on = state["PanelkW"] >= row["cut_out_kw"] and (
        state["PanelkW"] >= row["cut_in_kw"] or abs(dss.CktElement.TotalPowers()[0]) > 1e-6
    )
    offered_kw = min(state["PanelkW"] * state["Efficiency"], row["most_kw"]) * is_on
    row |= {"on": is_on, "available_kw": max(offered_kw, 0.0)}
    row |= {"irradiance": _number(dss, "irradiance") * bool(_number(dss, "pmpp"))}
    row |= {"temperature": _number(dss, "temperature")}
    if "watt_pf" in control and row["priority"] == "power_factor" and is_yes(get("wattpriority")):
        row["priority"] = "active"
        omitted.append(omission(dss, "pfpriority", why="beside WattPriority, watts come first"))
    phase = control.get("phase", "")
    if phase.isdigit() and "monitored" not in control and int(phase) > dss.CktElement.NumPhases():
        setting = f"MonVoltageCalc={phase} (a system lacks that phase, and OpenDSS reads 0 V)"
        omitted.append(_of_control(control["controller"], setting))
    curves = {"derating": get("p-tcurve"), "efficiency": get("effcurve")}
    if temperatures := shapes.of_active("t"):
        row["temperature_shapes"] = temperatures
    return row | shapes.curves(curves) | _scaled(control, row, omitted)


def storage_row(dss: Any, shapes: Shapes, omitted: list[Row]) -> Row:
    get, rated_kw, kwh = dss.Properties.Value, _number(dss, "kwrated"), _number(dss, "kwhrated")
    row = _converter(dss, rated_kw, "%kwrated")
    omitted += _converter_omissions(dss, row)
    for key in ("kwrated", "kwhrated", "%effcharge", "%effdischarge"):
        if _number(dss, key) <= 0:
            omitted.append(omission(dss, key, why="it must be above 0"))
    mode = get("dispmode").lower()
    if mode not in (*_DISPATCH, "external"):
        omitted.append(omission(dss, "dispmode", "shapes", "it goes on as in the snapshot"))
    row |= {
        "kwh": max(kwh, 1e-9),
        "stored_kwh": _number(dss, "kwhstored"),
        "reserve_kwh": max(kwh * _number(dss, "%reserve") / 100, 0.0),
        "state": get("state").lower(),
        "on": bool(variables(dss)["InverterON"]),
        "dispatch": _DISPATCH.get(mode, "none"),
        "charge_kw": rated_kw * _number(dss, "%charge") / 100,
        "discharge_kw": rated_kw * _number(dss, "%discharge") / 100,
        "charge_below": _number(dss, "chargetrigger"),
        "discharge_above": _number(dss, "dischargetrigger"),
        "charge_hour": _number(dss, "timechargetrig"),
        "charge_efficiency": max(_number(dss, "%effcharge") / 100, 1e-9),
        "discharge_efficiency": max(_number(dss, "%effdischarge") / 100, 1e-9),
        "idle_kw": max(rated_kw * _number(dss, "%idlingkw") / 100, 0.0),
    }
    return row | shapes.curves({"efficiency": get("effcurve")})


def find_set_points(dss: Any, rows: list[Row], omitted: list[Row]) -> None:
    """Whether each holds a power factor or a kvar, and which: no property gives what was asked.

    So this lifts all their limits and tries them with no power and with some, which spoils them.
    """
    unlimited = "kva=1e9 kvarmax=1e9 kvarmaxabs=1e9 %cutin=0 %cutout=0 %pminnovars=0 %pminkvarmax=0"
    for row in rows:
        if not (settings := row.get("pv") or row.get("storage")):
            continue
        edit, power = f'edit "{row["name"]}"', "irradiance" if "pv" in row else "%idlingkw"
        dss(f"{edit} {unlimited} {power}=0" + ("" if "pv" in row else " state=idling"))
        if kvar := _number(dss, "kvar"):
            settings["kvar"] = kvar
        else:
            dss(f"{edit} {power}=1")
            settings["power_factor"] = _number(dss, "pf") if _number(dss, "kvar") else 1.0
        omitted += _path_dependent(row["name"], settings) if "pv" in row else []


def _path_dependent(name: str, pv: Row) -> Iterator[Row]:
    """Settings under which the engine's result depends on how its iteration got there."""
    sets_kvar = "kvar" in pv or bool(pv.keys() & {"volt_var", "watt_var", "watt_pf"})
    if (
        pv["priority"] == "power_factor"
        and "controller" in pv
        and "watt_pf" not in pv
        and sets_kvar
    ):
        why = "under this InvControl, it may share its rating between kW and kvar in another way"
        yield {"element": name, "setting": f"PFPriority=Yes ({why})"}
    if "volt_var" in pv and pv["vars_available"] and pv["priority"] != "active":
        ends = np.interp([0.94, 1.06], *np.transpose(pv["volt_var"]))
        if abs(ends).max() >= 1 - 1e-9:
            why = (
                "where its curve asks for all the vars, OpenDSS holds its kW back as the sun rises"
            )
            yield {
                "element": name,
                "setting": f"RefReactivePower=VARAVAL ({why})",
                "when": "shapes",
            }
    can_be_held = min(pv["inject_limit"], pv["absorb_limit"]) < 1 or pv["rated_kw"] > pv["kva"]
    if "watt_var" in pv and pv["vars_available"] and can_be_held:
        why = "under watt-var, at a limit, it has more than one steady output"
        yield {"element": name, "setting": f"RefReactivePower=VARAVAL ({why})", "when": "shapes"}
    factor = abs(pv.get("power_factor", 1))
    holds_factor = factor < 1 and pv["priority"] == "reactive" and "volt_var" not in pv
    if holds_factor and "volt_watt" in pv and pv["most_kw"] > factor * pv["kva"]:
        why = "under volt-watt, at its rating, OpenDSS stops short of any steady output"
        yield {"element": name, "setting": f"PF={pv['power_factor']:g} ({why})"}
    is_off_with_vars = pv["vars_when_off"] and not pv["no_vars_below_kw"]
    is_held_low = "volt_watt" in pv and pv["no_vars_below_kw"] < pv["cut_out_kw"]
    if pv["full_vars_from_kw"] and sets_kvar and (is_off_with_vars or is_held_low):
        why = "below %CutOut, OpenDSS keeps its last kvar"
        yield {"element": name, "setting": f"%PMinkvarMax ({why})", "when": "shapes"}


def inverter_controls(dss: Any, shapes: Shapes, omitted: list[Row], are_on: bool) -> dict[str, Row]:
    """For each PV system under an InvControl: its settings, with the engine's own curves."""
    found: dict[str, Row] = {}
    get = dss.Properties.Value
    enabled = {name for kind in ("pvsystem", "storage") for name in each(dss, kind)}
    nodes: dict[str, list[str]] = {}
    for bus, _, node in (name.rpartition(".") for name in dss.Circuit.AllNodeNames()):
        nodes.setdefault(bus, []).append(node)
    for name in each(dss, "invcontrol"):
        key = "combimode" if get("combimode") else "mode"
        mode, listed = get(key).lower(), get("derlist").lower()[1:-1].split(", ")
        members = [x for x in (text.strip('"') for text in listed) if x in enabled]
        if not mode:
            continue
        if mode == "vv_drc" or mode not in _CURVES_OF_MODE:
            omitted.append(omission(dss, key))
        if not all(member.startswith("pvsystem.") for member in members):
            omitted.append(omission(dss, key, why="it does not act on storage"))
        if any(member in found for member in members):
            omitted.append(
                omission(dss, "derlist", why="a system has two controls; they are merged")
            )
        control: Row = {
            "controller": name,
            "controller_on": are_on,
            "phase": get("monvoltagecalc").lower(),
        }
        if places := re.findall(r"[^\s,\[\]]+", get("monbus").lower()):
            volts = numbers(get("monbusesvbase"))
            control["monitored"] = [
                {"bus": _monitored_nodes(place, nodes, name, omitted), "kv": v / 1000}
                for place, v in zip(places, volts, strict=False)
            ]
            if control["phase"].isdigit():  # among these the engine counts from 0
                control["phase"] = str(int(control["phase"]) + 1)
                if int(control["phase"]) > len(control["monitored"]):
                    why = (
                        "OpenDSS counts MonBus from 0, and finds no such voltage; we take the mean"
                    )
                    omitted.append(omission(dss, "monvoltagecalc", "inverter_control", why))
        wanted = {key: get(_CURVE_KEYS[key]) for key in _CURVES_OF_MODE.get(mode, ())}
        if wanted.keys() & {"volt_var", "watt_var"}:
            control["vars_available"] = get("refreactivepower").lower() != "varmax"
        if "volt_watt" in wanted:
            control["axis"] = get("voltwattyaxis").lower()
        control |= shapes.curves(wanted)
        found |= {member: found.get(member, {}) | control for member in members}
    return found


def _monitored_nodes(
    place: str, by_bus: dict[str, list[str]], control: str, omitted: list[Row]
) -> str:
    """The engine reads between two nodes, or else from the first to ground.

    It takes their numbers for places among the bus's nodes, in the order in which the circuit
    first names them. A place that the bus lacks is ground.
    """
    bus, *numbers = place.split(".")
    numbers = numbers if len(numbers) == 2 else numbers[:1] or ["1"]
    own = {str(k): node for k, node in enumerate(by_bus.get(bus, ()), 1)}
    if not (nodes := [own[number] for number in numbers if number in own]):
        why = "OpenDSS counts along the bus's nodes, runs out and reads 0 V; we read this node"
        omitted.append(_of_control(control, f"MonBus={place} ({why})"))
    return ".".join([bus, *(nodes or numbers)])


def _scaled(control: Row, rating: Row, omitted: list[Row]) -> Row:
    """With the curves of voltage per unit of the inverter's kVA and of its rated kW."""
    row = {key: value for key, value in control.items() if key != "axis"}

    def omit(setting: str) -> None:
        omitted.append(_of_control(row["controller"], setting))

    if "volt_var" in row:
        limits = (rating["inject_limit"], rating["absorb_limit"])
        scales = (1.0, 1.0) if row["vars_available"] else limits
        row["volt_var"] = [(v, q * scales[q < 0]) for v, q in of_voltage(row["volt_var"], -1, 1)]
    if "volt_watt" in row:
        bases = {"kvaratingpu": rating["kva"], "pctpmpppu": rating["most_kw"]}
        scale = bases.get(control["axis"], rating["rated_kw"]) / rating["rated_kw"]
        if np.interp(_HIGH_PU, *np.transpose(of_voltage(row["volt_watt"], -1, 1))) < -1e-9:
            omit("VoltWatt_Curve (it stops at 0 kW; OpenDSS goes on below, unless it ends flat)")
        row["volt_watt"] = [(v, p * scale) for v, p in of_voltage(row["volt_watt"], 0, 1)]
        row["watts_available"] = control["axis"] == "pavailablepu"
    for key in sorted(row.keys() & _CURVE_KEYS.keys()):
        if len(row[key]) > MOST_CURVE_POINTS:
            row[key], error = thinned(row[key], MOST_CURVE_POINTS)
            if error > 1e-9:
                omit(f"{_CURVE_KEYS[key]} (cut to {MOST_CURVE_POINTS} points, within {error:.2g})")
    return row

"""A design as other programs read it: EPRI's settings files, and a script of InvControls."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import warn
from cosim.results.csv_tables import csv_text
from cosim.setup.fleet import Unit
from cosim.setup.resolved import Setup
from cosim.stability.matrix import Matrix
from cosim.stability.steps import steepest_slopes
from feeders.errors import some
from feeders.flow.admittance import nominal_kv

SCRIPT = "invcontrols.dss"
SINGLE_PHASE = {"settings/single-phase.csv": "PARAMETER,VALUE\nNP_PHASE,SINGLE\n"}
"""OpenDER takes this from a model file of its own, and refuses it among the settings."""
_TIGHT = "voltagechangetolerance=1e-6 varchangetolerance=1e-5 activepchangetolerance=1e-5"
_FAR_PU = (0.1, 2.0)


def units_of(setup: Setup, inverters: Sequence[int]) -> dict[str, list[Unit]]:
    """The phases that act as one, by the name of their settings file."""
    gangs, taken, found = defaultdict(list), Counter[str](), {}
    for unit in (setup.units[i] for i in inverters):
        gangs[unit.leader].append(unit)
    for leader, units in gangs.items():
        stem = "inverter-" + re.sub(r"[^a-z0-9._-]", "_", leader.lower())[:100]
        taken[stem] += 1
        found[f"settings/{stem}{f'~{taken[stem]}' if taken[stem] > 1 else ''}.csv"] = units
    return found


def curves_table(gangs: dict[str, list[Unit]]) -> pd.DataFrame:
    """The points are where they really lie, with the centre added."""
    rows = []
    for file, (unit, *others) in gangs.items():
        row: dict[str, Any] = {
            "inverter": unit.name,
            "kva": unit.kva * (1 + len(others)),
            "v_ref": unit.v_ref,
        }
        for k, (v, q) in enumerate(unit.settings.volt_var or (), 1):
            row |= {f"v{k}_pu": round(v + unit.v_ref - 1, 6), f"q{k}": q}
        rows.append(row | {"response_time_s": unit.settings.response_time, "file": file})
    return pd.DataFrame(rows)


def settings_text(setup: Setup, units: Sequence[Unit]) -> str:
    unit, own, va = units[0], units[0].settings, 1000 * sum(each.kva for each in units)
    volts = 1000 * nominal_kv(setup.feeder, unit.port)
    is_three_phase = len(units) == 3
    rows: dict[str, Any] = {
        "MT_FILE_INFO_TYPE": "AS",
        "COMMENT": f"Designed by inverter-cosim for {' '.join(unit.name.split())}",
        "NP_P_MAX": unit.rated_power * va,
        "NP_VA_MAX": va,
        "NP_Q_MAX_INJ": (own.inject_limit or 0.0) * va * (1 + 1e-12),
        "NP_Q_MAX_ABS": (own.absorb_limit or 0.0) * va * (1 + 1e-12),
        "NP_AC_V_NOM": volts * 3**0.5
        if is_three_phase
        and len(setup.feeder.buses[unit.port.bus].without_neutrals(unit.port.phases)) == 1
        else volts,
        "NP_NORMAL_OP_CAT": f"CAT_{(own.category or 'b').upper()}",
        "NP_ABNORMAL_OP_CAT": f"CAT_{(own.trip_category or 'iii').upper()}",
        "NP_APPARENT_POWER_CHARGE_MAX": 0,
        "QV_MODE_ENABLE-AS": "ENABLED",
        "QV_VREF-AS": unit.v_ref,
        "QV_VREF_AUTO_MODE-AS": "DISABLED",
    }
    for k, (v, q) in enumerate(own.volt_var or (), 1):
        rows |= {f"QV_CURVE_V{k}-AS": v, f"QV_CURVE_Q{k}-AS": q}
    rows["QV_OLRT-AS"] = own.response_time
    return csv_text(
        pd.DataFrame(
            {"PARAMETER": list(rows), "VALUE": pd.Series(list(rows.values()), dtype=object)}
        )
    )


def _word(name: str) -> str:
    """A name that cannot end a command, or begin another."""
    return re.sub(r"""[\s,=!|"'\[\]{}@]|//""", "_", name)


def _curve(name: str, points: Sequence[tuple[float, float]]) -> str:
    """OpenDSS would go straight on beyond its ends, so they are made flat."""
    whole = dict([(_FAR_PU[0], points[0][1]), *points, (_FAR_PU[1], points[-1][1])])
    x, y = (" ".join(f"{value:.9g}" for value in each) for each in (whole, whole.values()))
    return f"new xycurve.{name} npts={len(whole)} xarray=[{x}] yarray=[{y}]"


def _capped(points: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """OpenDSS refuses a volt-watt curve above the panels' own rating, where it limits nothing."""
    knees = [
        (a + (b - a) * (1 - p) / (q - p), 1.0)
        for (a, p), (b, q) in pairwise(points)
        if (p - 1) * (q - 1) < 0
    ]
    return sorted([*((v, min(p, 1.0)) for v, p in points), *knees])


def script_text(setup: Setup, gangs: dict[str, list[Unit]]) -> str:
    everyone = [unit for units in gangs.values() for unit in units]
    slopes = np.array([steepest_slopes(unit)[0] for unit in setup.units])
    gains = (
        Matrix(setup.sensitivity(x.feeder.switching), slopes, loop=True).norm
        for x in setup.stages.values()
    )
    damping = min(0.7 / (1 + max(gains)), 0.5)
    lines = [
        "! Volt-var curves designed by inverter-cosim. Redirect this after your own model.",
        "! InvControl iterates to rest, so it has no response time. The curves are stable",
        f"! only with the one of their design, {everyone[0].settings.response_time:g} s.",
    ]
    old = [
        unit.entry.pv.controller for unit in everyone if unit.entry.pv and unit.entry.pv.controller
    ]
    designed = {id(unit.entry.replaces) for unit in everyone}
    others = (x for x in setup.feeder.loads if x.pv and id(x) not in designed)
    if names := [x.name for x in others if x.pv and x.pv.controller in old]:
        warn([f"{SCRIPT} disables the InvControl that {some(names, 3)} share; give them their own"])
    lines += [
        f"edit invcontrol.{_word(x.removeprefix('invcontrol.'))} enabled=no"
        for x in dict.fromkeys(old)
    ]
    for number, units in enumerate(gangs.values(), 1):
        lines += ["", *_control(setup, f"tuned_{number}", units, damping)]
    return "\n".join([*lines, "", "set maxcontroliter=10000", ""])


def _control(setup: Setup, name: str, units: Sequence[Unit], damping: float) -> Iterator[str]:
    unit, own, system = units[0], units[0].settings, units[0].entry.replaces
    places = [_word(each.port.name) for each in units]
    kvs = [nominal_kv(setup.feeder, each.port) for each in units]
    inject, absorb = own.inject_limit or 1e-9, own.absorb_limit or 1e-9
    if system and system.pv:
        systems = [f"pvsystem.{_word(system.name.removeprefix('pvsystem.'))}"]
        kva, panel_kw = system.pv.kva, system.pv.rated_kw or system.pv.kva
    else:
        systems = [f"pvsystem.{name}_{k + 1}" for k in range(len(units))]
        kva, panel_kw = unit.kva, unit.kw or unit.kva
        most = min(100 * unit.rated_power * kva / panel_kw, 1e6)
        for each, place, kv in zip(systems, places, kvs, strict=True):
            yield (
                f"new {each} bus1={place} phases=1 kv={kv:.9g} kva={kva:.9g} pmpp={panel_kw:.9g} "
                f"irradiance={int(unit.kw > 0)} %pmpp={most:.9g} %cutin=0 %cutout=0 "
                "vminpu=0.5 vmaxpu=2"
            )
    rated = unit.rated_power * kva / panel_kw
    limits = f"kvarmax={inject * kva:.9g} kvarmaxabs={absorb * kva:.9g}"
    limits += f" wattpriority={own.priority == 'active'}"
    if own.low_power_limit:
        limits += f" %pminnovars={5 * rated:.9g} %pminkvarmax={20 * rated:.9g}"
    yield from (f"edit {each} {limits}" for each in systems)
    yield _curve(
        name,
        [(v + unit.v_ref - 1, q / (inject if q > 0 else absorb)) for v, q in own.volt_var or ()],
    )
    mode = f"mode=voltvar vvc_curve1={name}"
    if own.volt_watt:
        yield _curve(f"{name}_watt", _capped([(v, p * rated) for v, p in own.volt_watt]))
        mode = f"combimode=vv_vw vvc_curve1={name} voltwatt_curve={name}_watt"
        mode += f" deltap_factor={damping:.3g}"
    bases = " ".join(f"{1000 * kv:.9g}" for kv in kvs)
    yield (
        f"new invcontrol.{name} derlist=[{' '.join(systems)}] {mode} refreactivepower=varmax "
        f"monbus=[{' '.join(places)}] monbusesvbase=[{bases}] deltaq_factor={damping:.3g} {_TIGHT}"
    )

"""Loads, generators, PV systems and storage as rows of a feeder file."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from feeders.opendss import converters
from feeders.opendss.engine import (
    Listed,
    Row,
    complexes,
    delivered_kva,
    each,
    is_yes,
    numbers,
    ports_of,
    terminals,
    y_prim,
)
from feeders.opendss.properties import omission
from feeders.opendss.shapes import Shapes
from feeders.settings import SHAPE_KINDS

GENERATORS = ("generator", "pvsystem", "storage", "indmach012")
PARTLY_OPEN = "open in some phases only, and left out; write one element for each closed phase"
_GENERATOR_MODELS = {
    3: "it does not regulate, but keeps the kvar that it solves to",
    4: "outside Vminpu to Vmaxpu, its kvar change too",
    5: "it keeps the kvar that it solves to",
    7: "its current is not limited",
}
_HELD = "it keeps the kW and kvar that it solves to"


def _is_partly_open(dss: Any) -> bool:
    return len({dss.CktElement.IsOpen(1, k + 1) for k in range(dss.CktElement.NumPhases())}) > 1


def partly_open(dss: Any) -> list[str]:
    kinds = ("load", *GENERATORS)
    return [name for kind in kinds for name in each(dss, kind) if _is_partly_open(dss)]


def _connection(dss: Any, name: str, listed: Listed) -> Row | None:
    ((bus, nodes),), count = terminals(dss), dss.CktElement.NumPhases()
    delta = dss.Properties.Value("conn").lower().startswith(("d", "ll"))
    returns = [nodes[(k + 1) % len(nodes)] if delta else nodes[-1] for k in range(count)]
    pairs = [(a, b) for a, b in zip(nodes, returns, strict=False) if a != b]
    if _is_partly_open(dss):
        listed[PARTLY_OPEN].append(name)
        return None
    if dss.CktElement.IsOpen(1, 1) or not pairs:
        listed["open or shorted, and left out"].append(name)
        return None
    kv = float(dss.Properties.Value("kv")) / (math.sqrt(3) if count > 1 and not delta else 1)
    return {"bus": bus, "between": ports_of(pairs), "kv": kv, "share": len(pairs) / count}


def loads(dss: Any, shapes: Shapes, listed: Listed, omitted: list[Row]) -> Iterator[Row]:
    solution, get = dss.Solution, dss.Properties.Value
    for name in each(dss, "load"):
        row = _connection(dss, name, listed)
        if row is None:
            continue
        model = 2 if solution.LoadModel() == 2 else int(get("model"))
        status = get("status").lower()
        multiplier = solution.LoadMult() if status == "variable" else 1
        scale = row.pop("share") * multiplier * _growth(dss, row["kv"], multiplier)
        row = {"name": name.partition(".")[2], **row, "kw": scale * float(get("kw"))}
        row["kvar"] = float(get("kvar")) * (1 if model in (6, 7) else scale)
        if model in (2, 5):
            row["model"] = "impedance" if model == 2 else "current"
        elif model in (3, 7):
            row["exponents"] = [0.0, 2.0]
        elif model == 4:
            row["exponents"] = [float(get("cvrwatts")), float(get("cvrvars"))]
        elif model == 8:
            *shares, cutoff = numbers(get("zipv"))
            row |= {"zip": [shares[:3], shares[3:]], "cutoff_pu": cutoff}
        if model != 2:
            row |= {f"v_{end}_pu": float(get(f"v{end}pu")) for end in ("low", "min", "max")}
        omitted += _load_omissions(dss, model, row)
        following: Row = {"fixed_kvar": True} if model in (6, 7) else {}
        names = _steady(dss) if status == "fixed" else shapes.of_active()
        yearly = names.get("yearly", names.get("daily", False))
        if status == "exempt" and solution.LoadMult() != 1 and not shapes.is_actual(yearly):
            following["scales"] = {"yearly": solution.LoadMult()}  # no exemption holds there
        yield _with_shapes(row, names, following, shapes)


def _growth(dss: Any, kv: float, multiplier: float) -> float:
    solution, get = dss.Solution, dss.Properties.Value
    if not solution.Year():
        return 1.0
    nominal_kva = multiplier * math.hypot(float(get("kw")), float(get("kvar")))
    if not (get("growth") and nominal_kva):
        return float((1 + solution.PctGrowth() / 100) ** (solution.Year() - 1))
    # Its admittance is that of its grown power.
    return float(abs(y_prim(dss)[0, 1:].sum()) * 1000 * kv**2 * _branches(dss) / nominal_kva)


def _branches(dss: Any) -> float:
    """Its phases, over the number of them that meet at its first conductor."""
    count = dss.CktElement.NumPhases()
    return float(count / 2 if count == dss.CktElement.NumConductors() else count)


def _load_omissions(dss: Any, model: int, row: Row) -> Iterator[Row]:
    get = dss.Properties.Value
    if model in (6, 7):
        yield omission(dss, "model", why="outside Vminpu to Vmaxpu it is taken as model 1 or 3")
    if model == 4 and get("cvrcurve"):
        yield omission(dss, "cvrcurve", "yearly")
    is_wye = get("conn").lower() == "wye"
    if float(get("rneut")) >= 0 and is_wye and any(back for _, back in row["between"]):
        yield omission(dss, "rneut", why="its neutral is not grounded")


def _steady(dss: Any) -> Row:
    """The shapes of an element that follows none, although it may name some."""
    return dict.fromkeys(SHAPE_KINDS, False) if any(map(dss.Properties.Value, SHAPE_KINDS)) else {}


def _with_shapes(row: Row, names: Row, following: Row, shapes: Shapes) -> Row:
    if any(map(shapes.is_actual, names.values())) and not row.keys() & {"pv", "storage"}:
        following["actual_power_factor"] = 1.0
    return row | {
        key: value for key, value in (("shapes", names), ("following", following)) if value
    }


def find_actual_power_factors(dss: Any, rows: list[Row]) -> None:
    """Only a load that was last given a power factor keeps it under a shape of actual kW.

    No property tells, so this tries such a shape on each, which spoils them.
    """
    dss("new loadshape.cosim_probe npts=1 mult=[1] useactual=yes")
    for row in rows:
        if "actual_power_factor" in row.get("following", {}):
            dss(f'edit "load.{row["name"]}" daily=cosim_probe')
            angle = math.atan(float(dss.Properties.Value("kvar")))
            row["following"]["actual_power_factor"] = math.copysign(math.cos(angle), angle or 1)


def generators(
    dss: Any, shapes: Shapes, listed: Listed, omitted: list[Row], controls: dict[str, Row]
) -> Iterator[Row]:
    """Each at the output that the solve left it with."""
    get = dss.Properties.Value
    for kind in GENERATORS:
        for name in each(dss, kind):
            row = _connection(dss, name, listed)
            if row is None:
                continue
            model = 0 if kind == "indmach012" else int(get("model"))
            row = {"name": name, **row}
            del row["share"]
            if model == 2:
                row["model"] = "impedance"
            elif model:
                row["v_min_pu"] = float(get("vminpu"))
                if model != 7 and (v_max_pu := float(get("vmaxpu"))):
                    row["v_max_pu"] = v_max_pu
            kva = _output_kva(dss, row, kind)
            row |= {"kw": kva.real, "kvar": kva.imag}
            omitted += _generator_omissions(dss, kind, model)
            following = _following(dss, kind, model)
            is_fixed = kind == "generator" and get("status").lower() == "fixed"
            names = _steady(dss) if is_fixed else shapes.of_active("", kind != "generator")
            dss.Circuit.SetActiveElement(name)
            if kind == "pvsystem":
                row["pv"] = converters.pv_row(dss, shapes, controls.get(name, {}), omitted)
            elif kind == "storage":
                row["storage"] = converters.storage_row(dss, shapes, omitted)
            yield _with_shapes(row, names, following, shapes)


def _generator_omissions(dss: Any, kind: str, model: int) -> Iterator[Row]:
    get = dss.Properties.Value
    if model and float(get("vmaxpu")) <= 0:
        yield omission(dss, "vmaxpu", why="it is taken as no limit")
    if model == 1 and dss.CktElement.NumPhases() == 1 and get("conn").lower() == "delta":
        why = "on one phase, OpenDSS gives a third of the power outside Vminpu to Vmaxpu; write wye"
        yield omission(dss, "conn", "shapes", why)
    if kind == "indmach012":
        yield omission(dss, "slipoption", why="its slip does not follow the voltage")
        for key in filter(get, SHAPE_KINDS):
            yield omission(dss, key, "shapes", "its kvar do not follow")
    elif model not in (1, 2):
        why = _GENERATOR_MODELS.get(model, _HELD) if kind == "generator" else _HELD
        yield omission(dss, "model", why=why)
    is_dispatched = kind == "generator" and get("dispmode").lower() != "default"
    if is_dispatched and float(get("dispvalue")) > 0 and not is_yes(get("forceon")):
        yield omission(dss, "dispmode", "shapes", "it stays on, or off, as in the snapshot")


def _following(dss: Any, kind: str, model: int) -> Row:
    get = dss.Properties.Value
    following: Row = {}
    if kind == "indmach012" or (kind == "generator" and model in (3, 4, 5)):
        following["fixed_kvar"] = True
    if kind in ("generator", "pvsystem") and (lead_s := 3600 * float(get("dutystart"))):
        shifted = ("duty", "yearly") if kind == "pvsystem" else ("duty",)
        following["lead_s"] = dict.fromkeys(filter(get, shifted), lead_s)
    return following


def _output_kva(dss: Any, row: Row, kind: str) -> complex:
    """At the rated voltage: what it delivers, with its dependence on voltage undone."""
    ((_, nodes),) = terminals(dss)
    volts = complexes(dss.CktElement.Voltages())
    at = dict(zip(nodes, volts, strict=True)) | {0: 0}
    v = np.array([abs(at[a] - at[b]) for a, b in row["between"]]) / (1000 * row["kv"])
    if not v.min() > 0.01:  # dead until something is closed
        if kind == "pvsystem":
            dss.PVsystems.Name(row["name"].partition(".")[2])
            return complex(dss.PVsystems.kW(), dss.PVsystems.kvar())
        kvar = 0 if kind == "indmach012" else float(dss.Properties.Value("kvar"))
        return complex(float(dss.Properties.Value("kw")), kvar)
    steady = (
        1 if "model" in row else np.clip(v, row.get("v_min_pu", 0), row.get("v_max_pu", np.inf))
    )
    return complex(delivered_kva(dss) / np.mean((v / steady) ** 2))

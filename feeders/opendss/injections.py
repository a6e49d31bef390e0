"""Loads, generators, PV systems and storage, with their shapes."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from feeders.opendss import controls
from feeders.opendss.engine import Listed, Row, each, numbers, ports_of, terminals

GENERATORS = ("generator", "pvsystem", "storage", "indmach012")


class Shapes:
    """Collects the load shapes that are used."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        self.used: dict[str, Row] = {}

    def of_active(self) -> Row:
        """Leaves another element active."""
        names = {k: self._dss.Properties.Value(k).lower() for k in ("daily", "yearly", "duty")}
        found = {kind: name for kind, name in names.items() if name and self._add(name)}
        return {"shapes": found} if found else {}

    def _add(self, name: str) -> bool:
        shape = self._dss.LoadShape
        if name not in self.used:
            shape.Name(name)
            if not shape.Npts():
                return False
            row = self.used[name] = {"values": list(shape.PMult())}
            if len(shape.QMult()) == shape.Npts() > 1:
                row["q_values"] = list(shape.QMult())
            if shape.SInterval():
                row["step_s"] = shape.SInterval()
            else:
                row["times_s"] = [3600 * hours for hours in shape.TimeArray()]
            row |= {"actual": True} if shape.UseActual() else {}
        return True


def _connection(dss: Any, name: str, listed: Listed) -> Row | None:
    ((bus, nodes),), count = terminals(dss), dss.CktElement.NumPhases()
    delta = dss.Properties.Value("conn").lower().startswith(("d", "ll"))
    returns = [nodes[(k + 1) % len(nodes)] if delta else nodes[-1] for k in range(count)]
    pairs = [(a, b) for a, b in zip(nodes, returns, strict=False) if a != b]
    if not pairs or any(dss.CktElement.IsOpen(1, k + 1) for k in range(count)):
        listed["open or shorted, and left out"].append(name)
        return None
    kv = float(dss.Properties.Value("kv")) / (math.sqrt(3) if count > 1 and not delta else 1)
    return {"bus": bus, "between": ports_of(pairs), "kv": kv, "share": len(pairs) / count}


def loads(dss: Any, shapes: Shapes, listed: Listed) -> Iterator[Row]:
    solution, get = dss.Solution, dss.Properties.Value
    growth = (1 + solution.PctGrowth() / 100) ** (solution.Year() - 1) if solution.Year() else 1
    for name in each(dss, "load"):
        row = _connection(dss, name, listed)
        if row is None:
            continue
        model = 2 if solution.LoadModel() == 2 else int(get("model"))
        scale = row.pop("share") * growth
        scale *= solution.LoadMult() if get("status").lower().startswith("v") else 1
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
        if model in (6, 7):
            listed["load models 6 and 7 are taken as 1 and 3, with fixed kvar"].append(name)
        if model != 2:
            row |= {f"v_{end}_pu": float(get(f"v{end}pu")) for end in ("low", "min", "max")}
        yield row | shapes.of_active()


def generators(dss: Any, shapes: Shapes, listed: Listed) -> Iterator[Row]:
    """Each at the output that the solve left it with."""
    curves, get = controls.inverter_curves(dss), dss.Properties.Value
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
                row |= {"v_min_pu": float(get("vminpu")), "v_max_pu": float(get("vmaxpu"))}
            if model not in (1, 2):
                listed["held at the kW and kvar that they solve to"].append(name)
            kva = _output_kva(dss, row, kind)
            row |= {"kw": kva.real, "kvar": kva.imag}
            if kind == "pvsystem":
                row["pv"] = _rating(dss, kva.real, curves.get(name, {}))
                dss.Circuit.SetActiveElement(name)
            yield row | shapes.of_active()


def _output_kva(dss: Any, row: Row, kind: str) -> complex:
    """At the rated voltage: what it delivers, with its dependence on voltage undone."""
    ((_, nodes),) = terminals(dss)
    volts = np.array(dss.CktElement.Voltages(), dtype=float).view(complex)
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
    delivered = -np.array(dss.CktElement.Powers(), dtype=float).view(complex).sum()
    return complex(delivered / np.mean((v / steady) ** 2))


def _rating(dss: Any, output_kw: float, control: Row) -> Row:
    get = dss.Properties.Value
    kva, pmpp = float(get("kva")), float(get("pmpp"))
    rating: Row = {"kva": kva, "available_kw": max(output_kw, 0.0), "rated_kw": pmpp or kva}
    rating["priority"] = "active" if get("wattpriority").lower().startswith("y") else "reactive"
    if control:
        # Its control may have curtailed it, so the output is not what the sun offers.
        values = dict(
            zip(dss.CktElement.AllVariableNames(), dss.CktElement.AllVariableValues(), strict=True)
        )
        offered = values["PanelkW"] * values["Efficiency"]
        if output_kw > 0:
            rating["available_kw"] = min(offered, pmpp * float(get("%pmpp")) / 100)
        rating |= controls.scaled_curves(
            control, rating, float(get("kvarmax")), float(get("kvarmaxabs"))
        )
    return rating

"""Loads, motors, static generators, storage, shunts and wards."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import networkx as nx
import numpy as np

from feeders.errors import InputError
from feeders.pandapower.draft import Draft, Table, element
from feeders.pandapower.tables import Row

_MOST_STEPS = 100
ROW_LEFT_OUT = "the row before it, which is left out"
"""Marks a load or a PV system once for each such row, since a profile's columns may count them."""


def add_injections(draft: Draft, joined: nx.utils.UnionFind) -> None:
    def add(read: Callable[[Draft, Row, Table], None], row: Row) -> None:
        # A shunt that is out of service is kept, so that an event can switch it on.
        if (row.in_service or row.table == "shunt") and (bus := draft.bus(row)):
            read(draft, row, {"name": draft.names[row], "bus": bus})

    for table, read in _READERS.items():
        draft.net.each(table, partial(add, read))
    loads = {row["name"] for row in draft.lists["loads"]}
    _mark_gaps(draft, ("load", "motor", "asymmetric_load"), "", loads)
    systems = {row["name"] for row in draft.lists["generators"] if "pv" in row}
    _mark_gaps(draft, ("sgen",), "pvsystem.", systems)
    _note_mixed_buses(draft, joined)


def _mark_gaps(draft: Draft, tables: tuple[str, ...], prefix: str, kept: set[str]) -> None:
    gap = 0
    for name in (prefix + draft.names[row] for table in tables for row in draft.net.rows(table)):
        if name in kept:
            mark = {"element": name, "setting": ROW_LEFT_OUT, "when": "shapes"}
            draft.lists["unmodelled"] += [mark] * gap
        gap = 0 if name in kept else gap + 1


def _kva(row: Row, p: str = "p_mw", q: str = "q_mvar") -> complex:
    return 1000 * complex(row.number(p), row.number(q))


def _powers(kva: complex) -> Table:
    return {"kw": kva.real, "kvar": kva.imag}


def _load(draft: Draft, row: Row, place: Table) -> None:
    load = place | _powers(_kva(row) * row.number("scaling", 1))
    shares = [[row.optional(f"const_{kind}_{of}_percent") / 100 for kind in "zi"] for of in "pq"]
    if np.any(shares) and draft.net.options.flag("voltage_depend_loads", True):
        if any(z + i > 1 + 1e-12 for z, i in shares):
            raise InputError("its shares of constant impedance and current pass 100%; lower them")
        load["zip"] = [[z, i, 1 - z - i] for z, i in shares]
    draft.lists["loads"].append(load)


def _motor(draft: Draft, row: Row, place: Table) -> None:
    share = row.number("loading_percent", 100) / row.positive("efficiency_percent", 100)
    kw = 1000 * row.number("pn_mech_mw") * share * row.number("scaling", 1)
    if (factor := row.positive("cos_phi")) > 1:
        raise InputError(f"cos_phi must be at most 1, not {factor:g}")
    draft.lists["loads"].append(place | {"kw": kw, "kvar": abs(kw) * math.tan(math.acos(factor))})


def _asymmetric(draft: Draft, row: Row, place: Table) -> None:
    phases = [_kva(row, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc"]
    if len(set(phases)) > 1:
        draft.net.note(
            "as in runpp, the power of {} is spread evenly over the phases, so unbalance is lost; "
            "to study that, use an OpenDSS model or our own format",
            row.label,
        )
    made = place | _powers(sum(phases) * row.number("scaling", 1))
    if row.table == "asymmetric_load":
        draft.lists["loads"].append(made)
    else:
        draft.lists["generators"].append(made | {"name": f"generator.{place['name']}"})


def _static_generator(draft: Draft, row: Row, place: Table) -> None:
    """A PV system, whatever its `type`, so that a group can take it over."""
    unscaled = 1000 * complex(_limited(draft, row, "p_mw"), _limited(draft, row, "q_mvar"))
    output = unscaled * row.number("scaling", 1)
    given = 1000 * max(row.optional("sn_mva"), 0)
    kva = max(given or abs(unscaled), abs(output))
    if output.real < 0 or not kva:
        draft.net.note("no group can take over {}, which draws power or has no size", row.label)
        name = f"generator.{place['name']}"
        draft.lists["generators"].append(place | _powers(output) | {"name": name})
        return
    if kva > given * (1 + 1e-6):
        draft.net.note(
            "sn_mva is missing or below the power of {}, so the inverter is rated at that power; "
            "to leave it room for kvar, set sn_mva, or `kva` in the group that takes it over",
            row.label,
        )
    pv = {"kva": kva, "available_kw": output.real, "kvar": output.imag or None}
    name = f"pvsystem.{place['name']}"
    draft.lists["generators"].append(place | _powers(output) | {"name": name, "pv": pv})


def _limited(draft: Draft, row: Row, column: str) -> float:
    value = row.number(column)
    if not draft.net.options.flag(f"enforce_{column[0]}_lims", False):
        return value
    return min(
        max(value, row.optional(f"min_{column}", value)), row.optional(f"max_{column}", math.inf)
    )


def _storage(draft: Draft, row: Row, place: Table) -> None:
    draft.net.note("the power of {} stays as it is set; its charge is not followed", row.label)
    given = _powers(-_kva(row) * row.number("scaling", 1))
    draft.lists["generators"].append(place | given | {"name": f"storage.{place['name']}"})


def _shunt(draft: Draft, row: Row, place: Table) -> None:
    step = row.number("step", 1, least=0)
    kv = draft.kv(row) if row.cells.get("vn_kv") is None else row.number("vn_kv", least=0.001)
    if row.flag("step_dependency_table", False):
        each, step = _kva(draft.net.characteristic(row, "shunt_characteristic_table", step)), 1.0
        count = 1
    else:
        each, count = _kva(row), math.ceil(max(step, row.optional("max_step"), 1))
    if each.imag >= 0:  # no capacitor, so a scenario's `capacitors = "off"` must leave it on
        state = draft.identity(row) | {"closed": row.in_service and step > 0}
        _add_impedance(draft, state, place["bus"], each * (step or 1), kv)
        return
    if step and (count > _MOST_STEPS or not step.is_integer()):
        each, step, count = each * step, 1.0, 1
    bank = place | {"kvar": -each.imag, "loss_kw": each.real, "kv": kv}
    for k in range(1, min(count, _MOST_STEPS) + 1):
        draft.lists["capacitors"].append(bank | {"step": k, "on": row.in_service and k <= step})


def _ward(draft: Draft, row: Row, place: Table) -> None:
    """It stands for another network, so it is no load to be scaled or given a roof."""
    constant = _powers(-_kva(row, "ps_mw", "qs_mvar"))
    draft.lists["generators"].append(place | constant | {"name": f"ward.{place['name']}"})
    impedance = _kva(row, "pz_mw", "qz_mvar")
    _add_impedance(draft, draft.identity(row), place["bus"], impedance, draft.kv(row))


def _add_impedance(draft: Draft, state: Table, bus: str, drawn_kva: complex, kv: float) -> None:
    if drawn_kva:
        siemens = np.array([[drawn_kva.conjugate() / (1000 * kv**2)]])
        draft.lists["elements"].append(state | element([bus], siemens))


def _note_mixed_buses(draft: Draft, joined: nx.utils.UnionFind) -> None:
    """runpp applies the mean shares of a bus's loads to all the power there, generation too."""
    kinds = defaultdict(set)
    for row in (*draft.lists["loads"], *draft.lists["generators"]):
        kinds[joined[row["bus"]]].add(str(row.get("zip")))
    for row in draft.lists["loads"]:
        if "zip" in row and len(kinds[joined[row["bus"]]]) > 1:
            draft.net.note(
                "the voltages will differ from runpp's: at {}, each device keeps its own "
                "dependence on voltage, where runpp gives the loads' mean to all, generators too",
                row["bus"],
            )


_READERS = {
    "load": _load,
    "motor": _motor,
    "asymmetric_load": _asymmetric,
    "asymmetric_sgen": _asymmetric,
    "sgen": _static_generator,
    "storage": _storage,
    "shunt": _shunt,
    "ward": _ward,
}

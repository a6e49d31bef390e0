"""Each inverter's own figures, gathered over every solve."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from agents import terminal as columns
from agents.rules import Feedback
from agents.ticks import TICKS_PER_SECOND
from cosim.recording.metering.customer_meters import Meters
from cosim.recording.metering.tallies import Tallies, least, most, state, sums
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from feeders.flow.compiling import compiler
from feeders.model import Complexes, Floats, Integers

ENERGIES = ("generated_kwh", "curtailed_kwh", "clipped_kwh", "reactive_kvarh")
CAUSES = ("export_limit", "control", "reactive_priority", "trips")
_CURTAILED = tuple(f"curtailed_by_{cause}_kwh" for cause in CAUSES)
_METERED = ("import_kwh", "export_kwh", "load_kwh")
"""Of a customer, in the record of its first inverter."""
_AT_LIMIT, _LEAST_SHARE = 0.999, 1e-6

CUSTOMERS = Tallies(
    sums((float, len(ENERGIES)), "energies"),
    state((float, len(ENERGIES)), "rates"),
    least(float, "lowest_pu"),
    most(float, "highest_pu", start=0),
    state(float, "travel", "withheld_kw", "last_kvar", "most_kvar", "least_kvar"),
    state(np.int64, "at_limit_since", start=-1),
    sums(np.int64, "ticks_at_limit"),
    sums((float, len(_METERED)), "metered"),
    state(float, "net_kw", "load_kw"),
    sums((float, len(CAUSES)), "causes"),
    state((float, len(CAUSES)), "cause_rates"),
)
"""`travel` sums the changes that its own control makes, in kvar and kW."""


def watch(customers: np.ndarray, units: Sequence[Unit]) -> None:
    """From now on, the inverters have these settings."""
    reach = np.array(list(map(_reach_kvar, units))).reshape(-1, 2)
    customers["least_kvar"], customers["most_kvar"] = reach.T


def _reach_kvar(unit: Unit) -> tuple[float, float]:
    """The most that its settings let it absorb and inject; NaN if Q does not follow voltage."""
    settings, feedback = unit.settings, unit.declaration.feedback
    if not unit.acts or feedback in (Feedback.OFF, Feedback.OPEN_LOOP):
        return math.nan, math.nan
    shares = [y for _, y in settings.volt_var or ()] if feedback is Feedback.CURVE else [-1.0, 1.0]
    absorb = min(-min(shares), settings.absorb_limit or 1.0)
    inject = min(max(shares), settings.inject_limit or 1.0)
    return -unit.kva * (absorb if absorb > 0 else 1.0), unit.kva * (inject if inject > 0 else 1.0)


@compiler(entry=True)
def hold(customers: np.ndarray, ticks: int) -> None:
    """The last solution has lasted this long."""
    for i in range(len(customers)):
        customer = customers[i]
        for k in range(len(ENERGIES)):
            customer.energies[k] += customer.rates[k] * ticks
        customer.metered[0 if customer.net_kw < 0 else 1] += abs(customer.net_kw) * ticks
        customer.metered[2] += customer.load_kw * ticks
        for k in range(len(CAUSES) if customer.rates[1] else 0):
            customer.causes[k] += customer.cause_rates[k] * ticks
        customer.ticks_at_limit += ticks if customer.at_limit_since >= 0 else 0


@compiler(columns)
def take_in(
    customers: np.ndarray,
    fleet: np.ndarray,
    terminals: Floats,
    outputs: tuple[Floats, Floats],
    asked_kva: Complexes,
    port_pu: Floats,
    tick: int,
) -> None:
    """A model's system departs from `asked_kva` at extreme voltages. That is no curtailment."""
    for i in range(len(customers)):
        customer = customers[i]
        _note_power(customer, fleet[i], terminals[i], outputs[0][i], asked_kva[i].real)
        _note_vars(customer, terminals[i], outputs[1][i], tick)
        if port_pu[i]:
            customer.lowest_pu = min(customer.lowest_pu, port_pu[i])
            customer.highest_pu = max(customer.highest_pu, port_pu[i])


@compiler(columns, inline=True)
def _note_power(
    customer: Any, inverter: Any, terminal: Floats, p_kw: float, asked_kw: float
) -> None:
    curtailed = clipped = 0.0
    if inverter.running:
        curtailed = terminal[columns.AVAILABLE_KW] - asked_kw
        if not terminal[columns.CUT_OUT]:
            clipped = terminal[columns.OFFERED_KW] - terminal[columns.AVAILABLE_KW]
    customer.travel += abs(curtailed - customer.withheld_kw)
    customer.withheld_kw = curtailed
    if not inverter.power_stage.has_battery:  # which neither generates nor is curtailed
        customer.rates[0], customer.rates[1], customer.rates[2] = p_kw, curtailed, clipped
        if curtailed:
            _note_causes(customer.cause_rates, inverter, terminal, curtailed)


@compiler(columns)
def _note_causes(rates: Floats, inverter: Any, terminal: Floats, curtailed: float) -> None:
    """Where several would withhold the same kW, it counts for a trip, or else for the limit."""
    available, is_on = terminal[columns.AVAILABLE_KW], terminal[columns.ONLINE] != 0
    capped = min(max(available - terminal[columns.CAP_KW], 0.0), curtailed)
    allowed = min(terminal[columns.ALLOWED_KW], available) if is_on else 0.0
    by_trips, by_limit = min(available - allowed, capped), 0.0
    if inverter.reads_meter:
        by_limit = capped - by_trips
        if terminal[columns.OWN_CAP_KW] < allowed:
            by_limit = min(by_limit, max(allowed - terminal[columns.EXPORT_CAP_KW], 0.0))
    rates[0], rates[1] = by_limit, capped - by_trips - by_limit
    rates[2], rates[3] = curtailed - capped, by_trips


@compiler()
def note_meters(customers: np.ndarray, meters: Meters, p_kw: Floats) -> None:
    for c in range(len(meters.load_kw)):
        first, net_kw = meters.starts[c, 0], -meters.load_kw[c]
        for n in range(first, meters.starts[c + 1, 0]):
            net_kw += p_kw[meters.inverters[n]]
        customer = customers[meters.inverters[first]]
        customer.net_kw, customer.load_kw = net_kw, meters.load_kw[c]


@compiler(columns, inline=True)
def _note_vars(customer: Any, terminal: Floats, q_kvar: float, tick: int) -> None:
    customer.travel += abs(q_kvar - customer.last_kvar)
    customer.rates[3] = abs(q_kvar)
    customer.last_kvar, limit_kvar = q_kvar, terminal[columns.LIMIT_KVAR]
    is_at_limit = (
        terminal[columns.ONLINE] != 0
        and not math.isnan(customer.most_kvar)
        and not (
            _AT_LIMIT * max(customer.least_kvar, -limit_kvar)
            < q_kvar
            < _AT_LIMIT * min(customer.most_kvar, limit_kvar)
        )
    )
    if not is_at_limit:
        customer.at_limit_since = -1
    elif customer.at_limit_since < 0:
        customer.at_limit_since = tick


def _energies(customers: np.ndarray) -> dict[str, Floats]:
    every = np.hstack([customers[key] for key in ("energies", "causes", "metered")])
    return dict(
        zip((*ENERGIES, *_CURTAILED, *_METERED), every.T / TICKS_PER_SECOND / 3600, strict=True)
    )


def totals(customers: np.ndarray) -> dict[str, float]:
    """The summary's figures are the sums of the table's."""
    return {key: float(each.sum()) for key, each in _energies(customers).items()}


def table(setup: Setup, customers: np.ndarray, trips: Integers) -> pd.DataFrame:
    """What inverters.csv holds."""
    units, buses = setup.units, setup.feeder.buses
    energies = _energies(customers)
    was_live = np.isfinite(customers["lowest_pu"])
    low, high = (np.where(was_live, customers[key], np.nan) for key in ("lowest_pu", "highest_pu"))
    volts = [1000 * buses[u.port.bus].base_kv * buses[u.port.bus].nominal_pu(u.port) for u in units]
    available = energies["generated_kwh"] + energies["curtailed_kwh"]
    return pd.DataFrame(
        {
            "inverter": [unit.name for unit in units],
            "plant": _plant_names(setup),
            "group": [setup.group_label(unit.group) for unit in units],
            "bus": [unit.port.bus for unit in units],
            "customer": _loads_beside(setup),
            "kva": [unit.kva for unit in units],
            "available_kwh": available,
            "generated_kwh": energies["generated_kwh"],
            "curtailed_kwh": energies["curtailed_kwh"],
            "curtailed_percent": _percent(energies["curtailed_kwh"], available),
            "clipped_kwh": energies["clipped_kwh"],
            "reactive_kvarh": energies["reactive_kvarh"],
            "trips": trips,
            "time_at_limit_s": customers["ticks_at_limit"] / TICKS_PER_SECOND,
            "voltage_min_pu": low,
            "voltage_max_pu": high,
            "voltage_min_volts": low * volts,
            "voltage_max_volts": high * volts,
            **{key: energies[key] for key in (*_METERED, *_CURTAILED)},
        }
    )


def by_plant(inverters: pd.DataFrame) -> pd.DataFrame:
    """A row for each plant. Its trips and its time at a limit are those of its worst phase."""
    how = dict.fromkeys(("group", "bus"), "first")
    for column in inverters.columns.drop(["inverter", "plant", *how]):
        is_most = column.startswith("voltage_max") or column in ("trips", "time_at_limit_s")
        how[column] = "min" if column.startswith("voltage_min") else "max" if is_most else "sum"
    plants = inverters.groupby("plant", sort=False)
    merged = plants.agg(how | {"customer": "first"})
    names = defaultdict[str, list[str]](list)
    for plant, text in zip(inverters["plant"], inverters["customer"], strict=True):
        names[plant] += text.split(", ") if text else []
    merged["customer"] = [", ".join(dict.fromkeys(names[plant])) for plant in merged.index]
    merged["curtailed_percent"] = _percent(merged["curtailed_kwh"], merged["available_kwh"])
    return merged.reset_index()


def evenness(setup: Setup, customers: np.ndarray) -> dict[str, float | None]:
    """Among the plants that had any sun: Jain's index of the share of it that each one kept."""
    plants = np.cumsum(
        [i == 0 or u.entry is not setup.units[i - 1].entry for i, u in enumerate(setup.units)],
        dtype=int,
    )
    kept, lost = (np.bincount(plants, customers["energies"][:, k]) for k in (0, 1))
    is_sunny = kept + lost > 0
    shares = kept[is_sunny] / (kept + lost)[is_sunny]
    index = shares.sum() ** 2 / (len(shares) * (shares @ shares)) if shares.any() else 1.0
    return {
        "plants_with_sun": len(shares),
        "plants_curtailed": int((shares < 1 - _LEAST_SHARE).sum()),
        "curtailment_fairness": float(index) if len(shares) else None,
    }


def _percent(part: Floats, whole: Floats) -> Floats:
    return np.asarray(100 * part / np.where(whole > 0, whole, 1))


def _plant_names(setup: Setup) -> list[str]:
    """One inverter keeps its name, and several phases take that of their bus, if it is free."""
    names, taken = dict[int, str](), {unit.name for unit in setup.units}
    for unit in setup.units:
        if id(unit.entry) not in names:
            name, count = unit.name if len(unit.entry.ports) == 1 else unit.port.bus, 1
            while len(unit.entry.ports) > 1 and name in taken:
                name, count = f"{unit.port.bus}#{count + 1}", count + 1
            names[id(unit.entry)] = name
            taken.add(name)
    return [names[id(unit.entry)] for unit in setup.units]


def _loads_beside(setup: Setup) -> list[str]:
    """The loads on each inverter's own phases, or the PV system that it stands for."""
    at_node = defaultdict(list)
    for load in setup.feeder.loads:
        for port in load.ports if load.kind == "load" else ():
            for phase in setup.feeder.buses[port.bus].without_neutrals(port.phases):
                at_node[port.bus, phase].append(load.name)
    return [
        unit.entry.replaces.name
        if unit.entry.replaces
        else ", ".join(
            dict.fromkeys(x for p in unit.port.phases for x in at_node.get((unit.port.bus, p), ()))
        )
        for unit in setup.units
    ]

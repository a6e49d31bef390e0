"""What each plant, regulator, capacitor and branch went through, the most affected first."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.recording.folders.run_data import RunData
from cosim.recording.metering.inverter_figures import CAUSES, by_plant
from cosim.report import series
from cosim.report.page import COLOURS, Figure, Section, figure, label, numbers
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.time_style import TimeStyle, lasting
from feeders.errors import some

_MOST_ROWS = 300
_MOST_BARS = 100
_FEWEST_BARS = 4
_MOST_BRANCHES = 5
_BUSY_PERCENT = 50
_LOW_VOLTAGE, _HOUSEHOLD_VOLTS = 1000, 260
_STEADY = 0.05
_FEW_PLANTS = 7
_IDLE = 1e-6  # kWh or kvarh
Columns = Mapping[str, Sequence[str]]


def _table(title: str, note: str, columns: Columns, plot: Figure | None = None) -> Section:
    """Without the columns that have nothing to say."""
    kept = {name: cells for name, cells in columns.items() if set(cells) - {"", "0"}}
    return Section(title, note, plot, list(kept), [*zip(*kept.values(), strict=True)])


def _amounts(values: pd.Series) -> list[str]:
    """With the same decimals all down the column: three digits of the largest."""
    decimals = int(np.clip(2 - np.floor(np.log10(max(values.abs().max(), _IDLE))), 0, 4))
    return [f"{x:,.{decimals}f}" if abs(x) > _IDLE else "0" for x in values.fillna(0)]


def inverters(result: RunData, marks: dict[str, Any]) -> Iterator[Section]:
    if not len(result.inverters):
        return
    plants = by_plant(result.inverters).set_index("plant")
    harms = ["trips", "curtailed_kwh", "time_at_limit_s", "reactive_kvarh", "generated_kwh"]
    plants = plants.loc[plants[harms].round(6).sort_values(harms, ascending=False).index]
    groups = result.scenario.inverters
    has_meters = any(
        x.buses == "loads" or x.export_limit_kw is not None or x.self_consumption for x in groups
    )
    is_battery = plants.filter(["stored_kwh", "charged_kwh", "discharged_kwh"]).any(axis=1)
    is_idle = is_battery & ~plants[["trips", "reactive_kvarh", "import_kwh", "export_kwh"]].any(
        axis=1
    )
    if not is_idle.all():  # batteries have a table of their own
        yield _plants(
            plants[~is_idle], result.scenario.limits.voltage_volts is not None, has_meters
        )
    if not result.trace.sizes["time"]:
        return
    phases = result.inverters.groupby("plant").indices
    plants["active_kwh"] = plants.filter(["available_kwh", "charged_kwh", "discharged_kwh"]).sum(
        axis=1
    )
    for key, title, unit, energy, note in (
        ("p_kw", "Active power", "kW", "active_kwh", ""),
        ("q_kvar", "Reactive power", "kvar", "reactive_kvarh", "Positive is injected. "),
    ):
        busy = plants.index[plants[energy] > _IDLE]
        seen = series.survey(result.trace[key])
        if not len(busy) or not (seen.high - seen.low > _STEADY * abs(seen.high)).any():
            continue
        note += "A plant's phases are summed." * (len(plants) < len(result.inverters))
        if len(busy) > _FEW_PLANTS:
            busy = busy[: series.MOST_LINES]
            note += f" These are the {len(busy)} most affected of {len(plants):,}."
        shown = {_title(plants, name): phases[name] for name in busy}
        plot = series.sums_figure(result.trace[key], shown, f"{title} ({unit})", marks)
        yield Section(title, note, plot)


def batteries(setup: Setup, result: RunData, marks: dict[str, Any]) -> Iterator[Section]:
    if not (setup.batteries and result.trace.sizes["time"]):
        return
    rows = result.inverters.iloc[setup.batteries].reset_index(drop=True)
    rows["kwh"] = [unit.battery.kwh for unit in setup.units if unit.battery]
    plants = by_plant(rows).set_index("plant")
    used = (plants["charged_kwh"] + plants["discharged_kwh"]).round(6)
    listed = plants.loc[used.sort_values(ascending=False, kind="stable").index[:_MOST_ROWS]]
    drawn = listed.index[: series.MOST_LINES] if len(plants) > _FEW_PLANTS else listed.index
    phases = rows.groupby("plant").indices
    shown = {_title(plants, name): phases[name] for name in drawn}
    stored, title = result.trace["stored_kwh"], "State of charge (%)"
    plot = series.sums_figure(
        stored, shown, title, marks, 100 / plants.loc[drawn, "kwh"].to_numpy()
    )
    columns = {
        "Battery": [_title(plants, name) for name in listed.index],
        "Capacity (kWh)": _amounts(listed["kwh"]),
        "Charged (kWh)": _amounts(listed["charged_kwh"]),
        "Discharged (kWh)": _amounts(listed["discharged_kwh"]),
        "At the end (%)": [f"{x:.1f}" for x in 100 * listed["stored_kwh"] / listed["kwh"]],
    }
    note = "Charged and discharged energy are measured at the terminal."
    if len(drawn) < len(plants):
        note += (
            f" The lines are the {len(drawn)} busiest of {len(plants):,}; inverters.csv has all."
        )
    yield _table("Batteries", note, columns, plot)


def _title(plants: pd.DataFrame, name: str) -> str:
    """With its customers, unless their names only repeat the bus."""
    bus, customers = plants.at[name, "bus"], plants.at[name, "customer"].split(", ")
    named = [each for each in customers if each and not f"{each}.".startswith(f"{bus}.")]
    return f"{name} ({some(named, 2)})" if named else name


def _metered(plants: pd.DataFrame, has_meters: bool) -> Columns:
    """A cause has a column only beside another."""
    causes = {
        f"By {cause.replace('_', ' ')}": _amounts(plants[f"curtailed_by_{cause}_kwh"])
        for cause in CAUSES
        if plants[f"curtailed_by_{cause}_kwh"].max() > _IDLE
    }
    ways = {
        f"{way.capitalize()} (kWh)": _amounts(plants[f"{way}_kwh"]) for way in ("import", "export")
    }
    return (causes if len(causes) > 1 else {}) | (ways if has_meters else {})


def _plants(plants: pd.DataFrame, has_limits_in_volts: bool, has_meters: bool) -> Section:
    listed, curtailed = plants.head(_MOST_ROWS), plants[plants["curtailed_kwh"] > _IDLE]
    nominal = (plants["voltage_max_volts"] / plants["voltage_max_pu"]).max()
    in_volts = nominal < (_LOW_VOLTAGE if has_limits_in_volts else _HOUSEHOLD_VOLTS)
    key, unit, digits = ("volts", "V", 1) if in_volts else ("pu", "pu", 3)
    lost = zip(_amounts(listed["curtailed_kwh"]), listed["curtailed_percent"], strict=True)
    ranges = listed[[f"voltage_min_{key}", f"voltage_max_{key}"]].astype(float).to_numpy()
    columns = {
        "Plant": [_title(plants, name) for name in listed.index],
        "kVA": [f"{float(f'{kva:.4g}'):,.10g}" for kva in listed["kva"]],
        "Available (kWh)": _amounts(listed["available_kwh"]),
        "Curtailed (kWh)": [kwh if kwh == "0" else f"{kwh} ({part:.1f}%)" for kwh, part in lost],
        **_metered(listed, has_meters),
        "Trips": [f"{count:,.0f}" for count in listed["trips"]],
        "At var limit": [lasting(time) if time else "0" for time in listed["time_at_limit_s"]],
        f"Voltage ({unit})": [
            f"{low:.{digits}f} to {high:.{digits}f}" if low == low else "" for low, high in ranges
        ],
    }
    note = "None was curtailed or tripped."
    if len(curtailed) or plants["trips"].any():
        note = (
            f"Control, limits or trips curtailed {len(curtailed):,} of {len(plants):,}, by "
            f"{_amounts(curtailed[['curtailed_kwh']].sum())[0]} kWh in all."
        )
    if len(plants) > 1:
        note += " The most affected come first."
    if len(plants) > len(listed):
        note += f" These are {len(listed)} of {len(plants):,}."
    if plants["trips"].any():
        note += " A plant's trips are those of its worst phase."
    note += " inverters.csv has every figure, for each phase."
    bars = _curtailment(plants) if len(curtailed) >= _FEWEST_BARS else None
    return _table("Inverters", note, columns, bars)


def _curtailment(plants: pd.DataFrame) -> Figure:
    shares = plants["curtailed_percent"].fillna(0).nlargest(_MOST_BARS)
    bars = {
        "type": "bar",
        "x": list(range(1, len(shares) + 1)),
        "y": numbers(shares, 4),
        "hovertext": [label(_title(plants, name)) for name in shares.index],
        "hovertemplate": "%{hovertext}: %{y}%<extra></extra>",
        "marker": {"color": COLOURS[0]},
    }
    return figure([bars], "Plants, from the most curtailed", "Curtailed (%)", height=220)


def devices(setup: Setup, result: RunData) -> Iterator[Section]:
    """Only those that operated."""
    if not len(result.devices) or not result.devices["operations"].any():
        return
    table = result.devices[result.devices["operations"] > 0]
    table = table.sort_values(["hunts", "operations"], ascending=False).head(_MOST_ROWS)
    taps = setup.stages[0].feeder.switching.taps
    first = {d.name: taps[d.regulator][0] for d in setup.devices if d.regulator is not None}
    busiest = [name for name in table["device"] if name in first][: series.MOST_LINES]
    plot = None
    if busiest:
        first = {name: first[name] for name in busiest}
        plot = series.taps_figure(result.events, first, result.summary["end_s"])
    columns = {
        "Device": table["device"].tolist(),
        "Kind": table["kind"].tolist(),
        "Operations": [f"{count:,.0f}" for count in table["operations"]],
        "Reversals": [f"{count:,.0f}" for count in table["reversals"]],
        "Steps used": [f"{a:g} to {b:g}" for a, b in table[["lowest", "highest"]].to_numpy()],
        "Hunts": ["yes" if hunts else "" for hunts in table["hunts"]],
    }
    idle = int((result.devices["operations"] == 0).sum())
    note = f"Not listed: {idle:,} that never operated." if idle else ""
    yield _table("Regulators and capacitors", note, columns, plot)


def branches(result: RunData, marks: dict[str, Any]) -> Iterator[Section]:
    """The most loaded, and those that were recorded."""
    table, times = result.branches, TimeStyle.of(result.summary)
    if len(table) and len(busy := table[table["loading_max_percent"] >= _BUSY_PERCENT]):
        top = busy.head(_MOST_BRANCHES)
        ratings = zip(top["rating_amps"], top["rating_is_default"], strict=True)
        columns = {
            "Branch": top["branch"].tolist(),
            "Rating (A)": [f"{amps:,.4g}{'*' * is_default}" for amps, is_default in ratings],
            "Peak (%)": [f"{percent:,.1f}" for percent in top["loading_max_percent"]],
            "At": list(map(times.moment, top["loading_max_time_s"])),
            "Over the limit": [
                lasting(time) if time else "0" for time in top["time_above_limit_s"]
            ],
        }
        note = (
            f"{len(busy):,} of {len(table):,} rated branches reached {_BUSY_PERCENT}% of their "
            "rating; branches.csv has them all."
        )
        if top["rating_is_default"].any():
            note += " A rating with * is only OpenDSS's default."
        yield _table("Loading", note, columns)
    if "branch_kw" not in result.trace or not result.trace.sizes["time"]:
        return
    names = result.trace["branch"].to_numpy().tolist()
    note = f" These are the {series.MOST_LINES} largest of {len(names):,}."
    for key, title, unit, remark in (
        ("branch_kw", "Active power", "kW", "Positive flows in at the branch's first end."),
        ("branch_amps", "Current", "A", "That of each branch's most loaded conductor."),
    ):
        seen = series.survey(result.trace[key])
        largest = np.argsort(-np.maximum(abs(seen.low), abs(seen.high)), kind="stable")
        shown = {names[i]: [int(i)] for i in largest[: series.MOST_LINES]}
        plot = series.sums_figure(result.trace[key], shown, f"{title} ({unit})", marks)
        remark += note * (len(names) > len(shown))
        yield Section(f"{title} in the recorded branches", remark, plot, folded=unit == "A")

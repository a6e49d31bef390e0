"""A summary in plain words, for the terminal and the report."""

from typing import Any

from cosim.results.statistics import RANGE_PU
from cosim.results.windows import DRIVEN
from feeders.errors import some


def headline(summary: dict[str, Any]) -> str:
    verdict, reason = summary["verdict"], summary["reason"]
    if verdict == "settled":
        since = summary["last_change_s"]
        if since and not summary["settling_time_s"]:
            return f"Settled by {since:g} s: {reason}."
        start = f"the last change (at {since:g} s)" if since else "the start"
        return f"Settled {summary['settling_time_s']:.6g} s after {start}: {reason}."
    if verdict == "oscillating":
        return (
            f"Oscillating by ±{summary['oscillation_amplitude_pu']:.2g} pu with a period of "
            f"{summary['oscillation_period_s']:.3g} s, "
            f"worst at {some(summary['oscillation_nodes'])}."
        )
    if reason == DRIVEN.reason:
        return "Moving: the voltages follow the profiles, and do not oscillate."
    if verdict == "moving":
        return f"Still moving: {reason}. A longer run would show where it ends."
    return f"Failed: {reason}."


def details(summary: dict[str, Any]) -> list[str]:
    if not summary["solves"]:
        return []
    low, high = (
        f"{summary[f'voltage_{end}_pu']:.4f} pu at {summary[f'voltage_{end}_node']} "
        f"({summary[f'voltage_{end}_time_s']:g} s)"
        for end in ("min", "max")
    )
    band = f"{RANGE_PU[0]}-{RANGE_PU[1]} pu"
    outside = summary["time_outside_range_s"]
    lines = [f"Voltages ranged from {low} to {high}."]
    if outside:
        lines.append(f"Some node was outside {band} for {outside:g} s of {summary['end_s']:g} s.")
    if summary["synthetic_sun"]:
        lines.append("The sunshine is synthetic.")
    lines += [
        f"They oscillated by ±{earlier['amplitude_pu']:.2g} pu between {earlier['from_s']:g} s "
        f"and {earlier['to_s']:g} s."
        for earlier in summary["earlier_oscillations"][:5]
    ]
    return lines


def engineering_figures(summary: dict[str, Any]) -> list[tuple[str, str]]:
    band, unbalance = f"{RANGE_PU[0]}-{RANGE_PU[1]} pu", summary["unbalance_max_percent"]
    low, high = (summary[f"voltage_{end}_pu"] for end in ("min", "max"))
    ever, at_once = summary["nodes_outside_range"], summary["most_nodes_outside_range"]
    energies = (
        ("Energy generated", "generated_kwh", "kWh"),
        ("Curtailed by control or trips", "curtailed_kwh", "kWh"),
        ("Clipped at the rating", "clipped_kwh", "kWh"),
        ("Reactive energy", "reactive_kvarh", "kvarh"),
        ("Losses", "losses_kwh", "kWh"),
    )
    return [
        ("Voltage range", "none" if low is None else f"{low:.4f} to {high:.4f} pu"),
        (f"Time outside {band}", f"{summary['time_outside_range_s']:,.6g} s"),
        (f"Nodes outside {band}", f"{ever:,}, of which {at_once:,} at once" if ever else "0"),
        (
            "Largest unbalance",
            "none" if unbalance is None else f"{unbalance:.2f}% at {summary['unbalance_max_bus']}",
        ),
        *((label, f"{round(summary[key], 6) + 0:,.5g} {unit}") for label, key, unit in energies),
        ("Inverter trips", f"{summary['trips']:,}"),
        ("Tap operations", f"{summary['tap_operations']:,}"),
        ("Capacitor operations", f"{summary['capacitor_operations']:,}"),
    ]

"""A summary in plain words, for the terminal and the report."""

from typing import Any, NamedTuple

from cosim.recording.criteria import table_lines
from cosim.recording.findings import ARTEFACTS, FAIL
from cosim.recording.limits import IDLE_PERCENT, LIMITS
from cosim.scenario.limits import ANSI_RANGE_A
from cosim.scenario.setup.assumptions import in_lines
from cosim.scenario.time_style import DAY_S, TimeStyle, lasting
from feeders.errors import counted, some

_FAULTS = {
    "no_rest": "no rest was found, so nothing could be judged",
    "failure": "the run stopped early",
    "lost_load": "load lost its supply",
    "hunting": "the controls hunt",
    **{kind: limit.fault for kind, limit in LIMITS.items()},
}
_CAUSES = {
    "inverters": "the inverters' own control",
    "regulator": "regulator {} hunts",
    "capacitor": "capacitor {} hunts",
    "trips": "inverters trip and return",
    "interaction": "controls work against each other ({})",
    "period": "grid.period is too coarse",
}

_VALUE_KINDS = {
    "instant": "a sample",
    "mean": "a mean",
    "energy": "one interval's energy",
    "total": "a running total",
}
_SUMS = (
    ("Energy generated", "generated_kwh", "kWh"),
    ("Curtailed by control, limits or trips", "curtailed_kwh", "kWh"),
    ("Of that, by export limits", "curtailed_by_export_limit_kwh", "kWh"),
    ("Clipped at the rating", "clipped_kwh", "kWh"),
    ("Charged into batteries", "charged_kwh", "kWh"),
    ("Discharged from batteries", "discharged_kwh", "kWh"),
    ("Reactive energy", "reactive_kvarh", "kvarh"),
    ("Losses", "losses_kwh", "kWh"),
    ("Inverter trips", "trips", ""),
    ("Tap operations", "tap_operations", ""),
    ("Capacitor operations", "capacitor_operations", ""),
)


class Figure(NamedTuple):
    text: str
    value: float | None = None


def lead(summary: dict[str, Any]) -> list[str]:
    """Pass or fail, the findings, and the verdict. Results of the first release have only that."""
    findings = (f"[{x['severity']}] {x['sentence']}" for x in summary.get("findings", ()))
    return [*filter(None, [outcome(summary)]), *findings, headline(summary)]


def outcome(summary: dict[str, Any]) -> str:
    if "passed" not in summary:
        return ""
    findings = summary["findings"]
    if summary["passed"]:
        warnings = sum(each["severity"] == "warning" for each in findings)
        remark = f", with {counted(warnings, 'warning')}" if warnings else ""
        return f"Passes{remark}: no limit is broken."
    kinds = dict.fromkeys(each["kind"] for each in findings if each["severity"] == FAIL)
    *others, last = [_FAULTS.get(kind, kind) for kind in kinds or ["failure"]]
    text = f"Fails: {', '.join(others) + ', and ' if others else ''}{last}."
    if any(each["kind"] in ARTEFACTS for each in findings):
        text += " How the study is set up may be the cause: see the first finding."
    return text


def headline(summary: dict[str, Any]) -> str:
    verdict, reason, times = summary["verdict"], summary["reason"], TimeStyle.of(summary)
    if verdict == "settled":
        since = times.moment(summary["last_change_s"]) if summary["last_change_s"] else ""
        if since and not summary["settling_time_s"]:
            return f"Settled by {since}: {reason}."
        start = f"the last change (at {since})" if since else "the start"
        return f"Settled {lasting(summary['settling_time_s'])} after {start}: {reason}."
    if verdict == "oscillating":
        return (
            f"Oscillating by ±{summary['oscillation_amplitude_pu']:.2g} pu with a period of "
            f"{lasting(summary['oscillation_period_s'])}, "
            f"worst at {some(summary['oscillation_nodes'])}.{_cause(summary)}"
        )
    if summary["moving_with"] == "profiles":
        return f"Moving: {reason}."
    if verdict == "moving":
        hope = "" if summary["moving_with"] else " A longer run would show where it ends."
        return f"Still moving: {reason}.{hope}"
    return f"Failed: {reason}."


def _cause(summary: dict[str, Any]) -> str:
    if cause := _CAUSES.get(summary.get("oscillation_cause") or ""):
        return f" Cause: {cause.format(some(summary['oscillation_culprits'], 3))}."
    return ""


def details(summary: dict[str, Any]) -> list[str]:
    if summary["voltage_min_pu"] is None:
        return []
    times = TimeStyle.of(summary)
    low, high = (
        f"{summary[f'voltage_{end}_pu']:.4f} pu at {summary[f'voltage_{end}_node']} "
        f"({times.moment(summary[f'voltage_{end}_time_s'])})"
        for end in ("min", "max")
    )
    lines = [f"Voltages ranged from {low} to {high}."]
    if outside := summary["time_outside_range_s"]:
        whole = lasting(summary["end_s"])
        text = f"Some node was outside {_band(summary)} for {lasting(outside)} of {whole}"
        lines.append(f"{text}{_why_it_passes(summary)}.")
    if (summary.get("loading_max_percent") or 0) >= IDLE_PERCENT:
        when = times.moment(summary["loading_max_time_s"])
        rated = counted(summary["branches_rated"], "rated branch", "es")
        lines.append(f"Of {rated}, the most loaded was {_loading(summary)} ({when}).")
    if summary.get("messages_sent"):
        lost = summary["messages_lost"]
        lines.append(f"Of {counted(summary['messages_sent'], 'message')}, {lost:,} were lost.")
    if "charged_kwh" in summary:
        taken, given = (round(summary[f"{way}_kwh"], 6) for way in ("charged", "discharged"))
        lines.append(f"The batteries took in {taken:,.5g} kWh, and gave out {given:,.5g} kWh.")
    if summary.get("plants_curtailed") and summary["plants_with_sun"] > 1:
        some_of = f"{summary['plants_curtailed']:,} of {summary['plants_with_sun']:,} plants"
        lines.append(
            f"Curtailment falls on {some_of}. Jain's index of the share that each keeps is "
            f"{summary['curtailment_fairness']:.3f}, where 1 is even."
        )
    if summary["synthetic_sun"]:
        lines.append("The sunshine is synthetic.")
    lines += [
        f"They oscillated by ±{earlier['amplitude_pu']:.2g} pu between "
        f"{times.moment(earlier['from_s'])} and {times.moment(earlier['to_s'])}."
        for earlier in summary["earlier_oscillations"][: 0 if "findings" in summary else 5]
    ]
    return lines


def _why_it_passes(summary: dict[str, Any]) -> str:
    rows = {row["criterion"]: row for row in summary.get("criteria", ())}
    if "voltage_max" not in rows or any(x["kind"] == "voltage" for x in summary["findings"]):
        return ""
    if "time_above" in rows:
        return f", but never for over the {lasting(rows['time_above']['limit'])} that are allowed"
    if summary["voltage_averaging_s"]:
        return ", but its means, which are what is judged, stayed within"
    return ", but by less than the limits' tolerance of 0.00005 pu"


def tables(summary: dict[str, Any]) -> list[str]:
    """The criteria and the assumptions, for the terminal."""
    parts = (
        table_lines(summary["criteria"], TimeStyle.of(summary)),
        in_lines(summary["assumptions"]),
    )
    return [line for part in parts if part for line in ("", *part)]


def profile_sentences(summary: dict[str, Any], most: int) -> list[str]:
    """How each profile's file was understood. Results of earlier releases do not say."""
    profiles = summary.get("profiles", [])
    sentences = list(map(_profile_sentence, profiles[:most]))
    if len(profiles) > most:
        sentences.append(f"summary.json tells of {counted(len(profiles) - most, 'more profile')}.")
    return sentences


def _profile_sentence(read: dict[str, Any]) -> str:
    columns = (
        read["columns"][0] if read["column_count"] == 1 else f"{read['column_count']:,} columns"
    )
    source = f"{columns} of {read['file'] or 'the values given'}"
    if (scale := read["scale"]) != 1:
        source += ", over its peak," if scale == "peak" else f", times {scale:g},"
    kinds = " or ".join(_VALUE_KINDS[kind] for kind in read["kinds"])
    units = f"in {' or '.join(read['units'])}" if read["units"] else "as multipliers"
    pace = f" every {lasting(read['interval_s'])}" if read["interval_s"] else ""
    text = f"{read['key']} reads {source} {units}: {kinds}{pace}."
    if read["peak_kw"] is None:
        return f"{text} The peak is {read['peak']:.4g}."
    peak = f"{_amount(read['peak_kw'])} kW"
    peak += "" if read["peak_kvar"] is None else f" and {_amount(read['peak_kvar'])} kvar"
    whom = counted(read["followers"], "load" if read["key"].startswith("feeder") else "plant")
    energy = f"{_amount(read['kwh_per_day'])} kWh a day"
    if 0 < read["span_s"] < 0.95 * DAY_S:
        whole = _amount(read["kwh_per_day"] * read["span_s"] / DAY_S)
        energy = f"{whole} kWh in its {lasting(read['span_s'])}, a rate of {energy}"
    whom += f" ({_amount(read['nominal_kw'])} kW nominal)"
    return f"{text} For {whom}, that is a peak of {peak}, and {energy}."


def _amount(value: float) -> str:
    return f"{float(f'{value:.4g}') + 0:,.10g}"


def _band(summary: dict[str, Any]) -> str:
    band = summary.get("voltage_range_pu", ANSI_RANGE_A)
    return f"{band[0]:g}-{band[1]:g} pu" if band else "the voltage limits"


def _loading(summary: dict[str, Any]) -> str:
    rating = (
        "OpenDSS's default rating" if summary["loading_max_rating_is_default"] else "its rating"
    )
    return f"{summary['loading_max_branch']}, at {summary['loading_max_percent']:.1f}% of {rating}"


def _flow_figures(summary: dict[str, Any]) -> dict[str, Figure]:
    if "head_max_kw" not in summary:
        return {}
    low, high = summary["head_min_kw"], summary["head_max_kw"]
    powers = " to ".join(dict.fromkeys(f"{kw or 0:,.5g}" for kw in (low, high)))
    is_rated = summary["loading_max_percent"] is not None
    loading = {
        "Highest loading": Figure(_loading(summary) if is_rated else "no branch has a rating")
    }
    return {
        **({} if is_rated and summary["loading_max_percent"] < IDLE_PERCENT else loading),
        "Power from the source": Figure("none" if low is None else f"{powers} kW", low or high),
    }


def engineering_figures(summary: dict[str, Any]) -> dict[str, Figure]:
    band, unbalance = _band(summary), summary["unbalance_max_percent"]
    low, high = (summary[f"voltage_{end}_pu"] for end in ("min", "max"))
    ever, at_once = summary["nodes_outside_range"], summary["most_nodes_outside_range"]
    outside_s = summary["time_outside_range_s"]
    figures = {
        "Voltage range": Figure("none" if low is None else f"{low:.4f} to {high:.4f} pu"),
        f"Time outside {band}": Figure(lasting(outside_s), outside_s),
        f"Nodes outside {band}": Figure(
            f"{ever:,}, of which {at_once:,} at once" if ever else "0", ever
        ),
        "Largest unbalance": Figure(
            "none" if unbalance is None else f"{unbalance:.2f}% at {summary['unbalance_max_bus']}"
        ),
        **_flow_figures(summary),
    }
    for label, key, unit in _SUMS:
        if key in summary:
            value = round(summary[key], 6) + 0
            figures[label] = Figure(f"{value:,.5g} {unit}" if unit else f"{value:,}", value)
    return figures

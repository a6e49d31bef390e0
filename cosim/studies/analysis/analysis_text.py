"""An analysis as text for the terminal."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

from cosim.engine.standing import UNKNOWN
from feeders.errors import some

_MOST_LISTED = 10
_BOUNDS = {
    "single_phase_unconstrained": "single-phase, unconstrained",
    "single_phase_constrained": "single-phase, constrained",
    "single_phase_optimal": "single-phase, optimal; apgd",
    "multiphase_unconstrained": "multiphase, unconstrained",
    "multiphase_constrained": "multiphase, constrained",
}


def analysis_text(analysis: dict[str, Any]) -> str:
    dominance = analysis["diagonal_dominance"]
    lines = [f"Feeder {analysis['feeder']}"]
    if dominance["holds"]:
        lines.append(f"  All {dominance['lines']} lines are diagonally dominant.")
    else:
        lines.append(f"  Not diagonally dominant: {some(dominance['failing'])}.")
    for topology in analysis.get("topologies") or [analysis]:
        since = f", from {topology['time_s']:g} s" if "time_s" in topology else ""
        lines += _matrix(topology, f"X among {topology['size']} distinct {analysis['over']}{since}")
    if reduced := analysis.get("single_phase_equivalent"):
        lines += _matrix(reduced, f"X of the single-phase equivalent, {reduced['size']} nodes")
    for group in analysis.get("groups", ()):
        lines += _group(group, len(analysis["stages"]) > 1)
        lines += _by_stage(group["name"], analysis["stages"])
    if analysis.get("groups") == []:
        lines += ["", "No inverter controls voltage, so there is no loop of theirs to oscillate."]
    if hunting := analysis.get("hunting"):
        lines += ["", "Expected to hunt", *(f"  {each['why']}." for each in hunting[:_MOST_LISTED])]
        if len(hunting) > _MOST_LISTED:
            lines.append(f"  --json lists {len(hunting) - _MOST_LISTED} more.")
    if key := analysis.get("along"):
        value, about = analysis["boundary"], analysis["about"]
        side = "up to" if analysis["stable_side"] == "below" else "down to"
        found = "no boundary was found" if value is None else f"stable {side} {value:.4g}"
        lines += ["", f"Along {key}: {found}", f"  {about[0].upper()}{about[1:]}."]
    return "\n".join(lines)


def _by_stage(name: str, stages: list[dict[str, Any]]) -> Iterator[str]:
    rows = [(s["time_s"], row) for s in stages for row in s["groups"] if row["name"] == name]
    runs = [next(run) for _, run in groupby(rows, key=lambda pair: pair[1]["standing"])]
    for time_s, row in runs[:_MOST_LISTED] if len(runs) > 1 else ():
        margin = _number(row["margin_step"] or None)
        tail = "" if row["margin_step"] is None else f", with a margin of {margin}"
        yield f"  From {time_s:g} s: {row['standing']}{tail}"


def _number(value: float | None) -> str:
    return "none" if value is None else f"{value:,.0f}" if value >= 1e4 else f"{value:.4g}"


def _matrix(figures: dict[str, Any], title: str) -> Iterator[str]:
    yield from ("", title, f"  {'':30}{'λ_max':>12}{'λ_min':>12}{'condition':>12}")
    for label, row in (("as it is, pu²/kvar", figures), ("diagonally scaled", figures["scaled"])):
        values = (row["lambda_max"], row["lambda_min"], row["condition_number"])
        yield f"  {label:30}" + "".join(f"{_number(value):>12}" for value in values)
    if any(figures["bounds"][key] is not None for key in _BOUNDS):
        yield f"  {'Step bounds':30}{'mu':>12}{'mu·λ_max':>12}"
    for key, label in _BOUNDS.items():
        if (mu := figures["bounds"][key]) is not None:
            yield f"  {label:30}{_number(mu):>12}{_number(mu * figures['lambda_max']):>12}"
    if figures["reset_period"]:
        yield f"  apgd's reset period: {figures['reset_period']} updates"
    if figures["phase_coupling"]:
        yield f"  {'Coupling between phases':30}" + "".join(f"{'q on ' + p:>12}" for p in "123")
        for phase, row in enumerate(figures["phase_coupling"], 1):
            yield f"  {f'v on {phase}':30}" + "".join(f"{value:12.2f}" for value in row)


def _group(group: dict[str, Any], several_stages: bool) -> Iterator[str]:
    def delay(value: float | str | None) -> str:
        return "any" if isinstance(value, str) else "none" if value is None else f"{value:g} s"

    stage = f" (least favourable from {group['time_s']:g} s)" if several_stages else ""
    title = f"{group['name']}: {group['rule']} at step {group['step']:.4g}"
    verb = ":" if group["standing"] == UNKNOWN else " is"
    yield from ("", f"{title}{verb} {group['standing']}{stage}", f"  Why: {group['condition']}.")
    if (rate := group["growth_per_s"]) is not None:
        period = f", with a period of {group['period_s']:g} s" if group["period_s"] else ""
        yield f"  Growth: {rate:+.3g} a second{period}, most at {some(group['taking_part'], 3)}"
    if group["margin_step"] is None:
        return
    yield f"  Guaranteed step: {_number(group['guaranteed_step'])} ({group['guarantee']})"
    kind = "exact" if group["margin_is_exact"] else "estimated"
    kind = "measured" if group["margin_is_measured"] else kind
    yield f"  Margin with no limit active: {_number(group['margin_step'] or None)} ({kind})"
    if group["margin_is_measured"]:
        return
    yield (
        f"  Largest delay for this step: {delay(group['max_delay_s'])} by the margin, "
        f"{delay(group['guaranteed_delay_s'])} guaranteed"
    )

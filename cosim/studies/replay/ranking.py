"""Every local rule at its default, through the paper's switching on the three-phase AC feeder."""

import math
import warnings
from functools import partial
from typing import Any

import pandas as pd

from agents.rules import BUILT_IN, Feedback
from cosim.errors import CosimWarning, RunError
from cosim.recording.verdict.settling import SETTLING_BAND_PU
from cosim.report.page import COLOURS
from cosim.result import Result
from cosim.simulation import Simulation
from cosim.studies.replay.claims import DASHES, Claim, Outcome, Plot, canvas, changed

EXAMPLE = "three-phase-reconfiguration"
_DELAYS = {"delay": {"uniform": [0, 3]}}
_TIMINGS: dict[str, dict[str, Any]] = {
    "shared clocks": {},
    "unequal delays": _DELAYS,
    "frames": _DELAYS | {"clock": "framed"},
}
_RULES = [
    name
    for name, rule in BUILT_IN.items()
    if rule.feedback not in (Feedback.OFF, Feedback.OPEN_LOOP)
    and not (rule.talks or rule.uses("volt_watt"))
]
_RECOVERED_PU, _SOON_S = 1e-3, 60


def _run(rule: str, timing: dict[str, Any]) -> Result:
    try:
        return Simulation(changed(EXAMPLE, rule=rule, **timing)).run()
    except RunError as error:
        assert isinstance(error.result, Result)
        return error.result


def _measured(result: Result) -> tuple[dict[str, Any], pd.Series]:
    """Its row; and from the switching on, how far the worst voltage is from its own rule's rest."""
    switched_s, scores = result.scenario.events[0].at, result.convergence()
    scores = scores.set_axis(scores.index - switched_s).loc[0:]
    gaps = scores["distance_pu"]

    def within(band_pu: float) -> float:
        away = gaps.index[gaps > band_pu]
        is_there = result.verdict not in ("oscillating", "failed") and gaps.index[-1] not in away
        return max(away + 1, default=0) if is_there else math.inf

    return {
        "verdict": result.verdict,
        "recovery_s": within(_RECOVERED_PU),
        "settling_s": within(SETTLING_BAND_PU),
        "distance_after_a_minute_kvar": scores["distance_kvar"].get(_SOON_S, math.nan),
        "reactive_kvarh": result.summary["reactive_kvarh"],
        "final_deviation_pu": math.sqrt(scores["deviation_pu2"].iloc[-1]),
    }, gaps


def _plots(table: pd.DataFrame, gaps: dict[tuple[str, str], pd.Series]) -> list[Plot]:
    figure, axes = canvas(
        "Seconds after the switching", "Largest distance still to come (pu)", len(_TIMINGS)
    )
    figure.set_size_inches(9, 3.6)
    for ax, timing in zip(axes, _TIMINGS, strict=True):
        for k, rule in enumerate(_RULES):
            # The largest of what is still to come, since the swings themselves would hide the rest.
            envelope = gaps[timing, rule][::-1].cummax()[::-1].loc[1:]
            style = {"color": COLOURS[k % len(COLOURS)], "linewidth": 1.5, "label": rule}
            ax.loglog(envelope, DASHES[k % len(DASHES)], **style)
        ax.axhline(_RECOVERED_PU, color="#777777", linewidth=0.8, zorder=1)
        ax.set(ylim=(1e-5, 0.3), title=timing.capitalize())
        ax.label_outer()
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="outside upper center",
        ncols=len(labels),
        frameon=False,
        fontsize="small",
    )
    return [Plot("ranking", figure, table)]


def ranking() -> Outcome:
    rows, gaps = [], {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CosimWarning)
        for timing, keys in _TIMINGS.items():
            for rule in _RULES:
                row, gaps[timing, rule] = _measured(_run(rule, keys))
                rows.append({"timing": timing, "rule": rule} | row)
    table = pd.DataFrame(rows)
    table.insert(2, "rank", table.groupby("timing")["recovery_s"].rank(method="min").astype(int))
    times = table.set_index(["timing", "rule"])["recovery_s"]
    claims = [
        Claim(
            f"With {timing}, {rule} recovers sooner than pgd",
            "not studied",
            {key: times[timing, key] for key in (rule, "pgd")},
            times[timing, rule] < times[timing, "pgd"],
            f"seconds until every inverter's voltage stays within {_RECOVERED_PU:g} pu of its rest",
            cause,
        )
        for rule, cause in (
            ("apgd", "its momentum tends to 1, and the coupling between phases then undamps it"),
            ("apgd_damped", "momentum hastens the slow modes, which by then are within that band"),
        )
        for timing in _TIMINGS
    ]
    return Outcome(partial(_plots, table, gaps), claims)

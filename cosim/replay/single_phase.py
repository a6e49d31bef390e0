"""The paper's experiments on single-phase feeders."""

import numpy as np
import pandas as pd

from cosim.analysis.steps import over_all_nodes
from cosim.replay.parts import (
    DASHES,
    RULES,
    Claim,
    Outcome,
    Plot,
    bare_feeder,
    canvas,
    condition_claim,
    linear_error_claim,
    updates_to_settle,
    variant,
    voltage_plot,
)
from cosim.report.page import COLOURS
from cosim.results.result import Result
from cosim.study.study import prepare

_REDUCTION = "the paper does not give its single-phase reduction, on which κ depends strongly"
_RATING = (
    "the paper does not give the ratings; at our 1.1 kVA per kW every inverter soon reaches its "
    "limit, and with --set inverters.oversize=1.6 the claim holds"
)


def _by_rule(example: str, **changes: float) -> dict[str, Result]:
    return {rule.upper(): variant(example, rule=rule, **changes) for rule in RULES}


def _buses(*names: str) -> dict[str, str]:
    return {f"Bus {name}": f"{name}.1" for name in names}


def overvoltage() -> Outcome:
    results = _by_rule("overvoltage")
    updates = {rule: updates_to_settle(result) for rule, result in results.items()}
    speedup = min(updates["PGD"], updates["DPGD"]) / updates["APGD"]
    scaled_speedup = updates["PGD"] / updates["DPGD"]
    analysis = bare_feeder("overvoltage")
    kappas = analysis["scaled"]["condition_number"] / analysis["condition_number"]
    study = prepare("overvoltage")
    sensitivity, weights, _ = over_all_nodes(study.circuit, study.initial.feeder.switching)
    own = sensitivity.self_sensitivity[weights > 0]
    final = results["APGD"].trace["voltage"][-1].to_series()
    far = float(abs(final[["652.1", "675.1"]] - 1).max())
    claims = [
        condition_claim("overvoltage", 716, _REDUCTION),
        Claim(
            "APGD is four times as fast as PGD and DPGD",
            4,
            speedup,
            speedup >= 3,
            "the faster of the two needs at least 3 times APGD's updates to settle",
            _RATING,
        ),
        Claim(
            "Diagonal scaling is no faster than PGD",
            "no advantage",
            scaled_speedup,
            scaled_speedup <= 1.25,
            "PGD needs at most 1.25 times DPGD's updates to settle",
        ),
        Claim(
            "The diagonal entries of X are similar",
            "similar",
            own.max() / own.min(),
            own.max() / own.min() <= 3,
            "the largest is at most 3 times the smallest",
            "we keep the transformer to bus 634, which has the largest entry",
        ),
        Claim(
            "Diagonal scaling leaves κ(X) similar",
            "similar",
            kappas,
            0.5 <= kappas <= 2,
            "the ratio of the two condition numbers is between 0.5 and 2",
        ),
        Claim(
            "The far buses end with small deviations",
            "small",
            far,
            far <= 0.01,
            "buses 652 and 675 end within 0.01 pu of 1",
            _RATING,
        ),
        Claim(
            "The bus next to the source ends at 1.03 pu",
            1.03,
            final["632.1"],
            abs(final["632.1"] - 1.03) <= 0.01,
            "bus 632 ends within 0.01 pu of that",
            _RATING,
        ),
    ]
    return Outcome([voltage_plot("voltages", results, _buses("632", "652", "675"), 40)], claims)


def cost_error() -> Outcome:
    results = _by_rule("cost-error")
    errors = pd.DataFrame({k: r.convergence()["relative_cost_error"] for k, r in results.items()})
    updates = {rule: _updates_to_reach(errors[rule], 1e-4) for rule in errors}
    speedup = min(updates["PGD"], updates["DPGD"]) / updates["APGD"]
    figure, (ax,) = canvas("Update", "Relative cost error")
    for i, rule in enumerate(errors):
        ax.semilogy(errors[rule].loc[:450], DASHES[i], color=COLOURS[i], label=rule)
    ax.set_ylim(bottom=1e-10, top=3 * errors.max().max())
    ax.legend(frameon=False)
    claims = [
        condition_claim("cost-error", 16_470),
        Claim(
            "APGD is at least six to ten times as fast as the others",
            6,
            speedup,
            speedup >= 6,
            "the faster of the two needs 6 times APGD's updates to stay below an error of 1e-4",
            "the paper does not give the unit of c; ours leaves few inverters off their limits "
            "and dead bands, which helps PGD most, and with c = 0 the claim holds",
        ),
    ]
    return Outcome([Plot("cost_error", figure, errors.rename_axis("update").reset_index())], claims)


def _updates_to_reach(error: pd.Series, level: float) -> float:
    above = np.flatnonzero(~(error.to_numpy() <= level))
    return np.inf if error.iloc[-1] > level else float(above.max(initial=-1) + 1)


def linear_vs_ac() -> Outcome:
    results = {
        f"{rule.upper()}, {label}": variant("linear-vs-ac", rule=rule, model=label.lower())
        for rule in ("pgd", "apgd")
        for label in ("linear", "AC")
    }
    pairs = [(results[f"{rule}, linear"], results[f"{rule}, AC"]) for rule in ("PGD", "APGD")]
    plot = voltage_plot("voltages", results, _buses("16", "18", "39"), 150)
    return Outcome([plot], [linear_error_claim(pairs)])


def reconfiguration() -> Outcome:
    results = _by_rule("reconfiguration", duration=400)
    updates = {rule: updates_to_settle(result) for rule, result in results.items()}
    undisturbed = _by_rule("reconfiguration", duration=400, switch_at=0)
    slowdown = max(updates[rule] / updates_to_settle(undisturbed[rule]) for rule in results)
    error = max(abs(r.convergence()["relative_cost_error"].iloc[-1]) for r in results.values())
    smaller = {
        "ieee13": updates_to_settle(variant("overvoltage", rule="pgd")),
        "sce47": updates_to_settle(
            variant("linear-vs-ac", rule="pgd", model="linear", duration=8000)
        ),
    }
    claims = [
        condition_claim("reconfiguration", 20_677, _REDUCTION),
        Claim(
            "All three rules converge after the switching",
            "converge",
            error,
            error <= 1e-4,
            "each ends within a relative cost error of 1e-4 of the new minimiser",
        ),
        Claim(
            "The switching barely affects the rate of convergence",
            "no significant effect",
            slowdown,
            slowdown <= 1.5,
            "no rule needs over 1.5 times the updates of a run that starts in the new topology",
        ),
        Claim(
            "APGD converges faster than PGD",
            "superior",
            updates["PGD"] / updates["APGD"],
            updates["PGD"] > updates["APGD"],
            "PGD needs more updates to settle",
        ),
        Claim(
            "Convergence takes longer than on the 13 and 47-bus feeders",
            "longer",
            {"ieee123": updates["PGD"], **smaller},
            updates["PGD"] > max(smaller.values()),
            "PGD at step 0.1 needs more updates to settle than on both",
            "the seven units are small and all reach their limits, so their ratings set the time, "
            "and the size of the feeder does not",
        ),
    ]
    # The paper shows bus 149, which without the regulator is the source itself; bus 1 is next.
    plot = voltage_plot("voltages", results, _buses("1", "9", "105"), 160, event=20)
    return Outcome([plot], claims)


def droop() -> Outcome:
    results = {"Droop": variant("droop"), "PGD": variant("droop", rule="pgd")}
    verdicts = {label: result.verdict for label, result in results.items()}
    claim = Claim(
        "The IEEE 1547.8 rule can oscillate where the proximal rule converges",
        "can oscillate",
        verdicts,
        list(verdicts.values()) == ["oscillating", "settled"],
        "at the same μ, the droop's verdict is oscillating and PGD's is settled",
    )
    return Outcome([voltage_plot("voltages", results, _buses("45"), 25)], [claim])

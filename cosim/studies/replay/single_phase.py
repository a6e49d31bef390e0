"""The paper's experiments on single-phase feeders."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cosim.report.page import COLOURS
from cosim.result import Result
from cosim.scenario.setup.resolving import prepare
from cosim.stability.steps import over_all_nodes
from cosim.studies.replay.claims import (
    DASHES,
    RULES,
    Claim,
    Outcome,
    Plot,
    bare_feeder,
    canvas,
    changed,
    condition_claim,
    cost_errors,
    linear_error_claim,
    until_settled,
    updates_to_settle,
    variant,
    voltage_plot,
)

_REDUCTION = "the paper does not give its single-phase reduction, on which κ depends strongly"
_RATING = (
    "the paper does not give the ratings; at our 1.1 kVA per kW every inverter soon reaches its "
    "limit, and with --set inverters.oversize=1.6 the claim holds"
)


def _by_rule(
    example: str, run: Callable[..., Result] = variant, **changes: Any
) -> dict[str, Result]:
    return {rule.upper(): run(example, rule=rule, **changes) for rule in RULES}


def _buses(*names: str) -> dict[str, str]:
    return {f"Bus {name}": f"{name}.1" for name in names}


def overvoltage(**choice: Any) -> Outcome:
    results = _by_rule("overvoltage", until_settled, **choice)
    updates = {rule: updates_to_settle(result) for rule, result in results.items()}
    speedup = min(updates["PGD"], updates["DPGD"]) / updates["APGD"]
    scaled_speedup = updates["PGD"] / updates["DPGD"]
    analysis = bare_feeder("overvoltage", **choice)
    kappas = analysis["scaled"]["condition_number"] / analysis["condition_number"]
    setup = prepare(changed("overvoltage", **choice))
    sensitivity, weights, _ = over_all_nodes(setup.circuit, setup.initial.feeder.switching)
    own = sensitivity.self_sensitivity[weights > 0]
    final = results["APGD"].trace["voltage"][-1].to_series()
    far = float(abs(final[["652.1", "675.1"]] - 1).max())
    claims = [
        condition_claim(analysis, 716, _REDUCTION),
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
    buses = _buses("632", "652", "675")
    return Outcome(lambda: [voltage_plot("voltages", _by_rule("overvoltage"), buses, 40)], claims)


def cost_error(**choice: Any) -> Outcome:
    results = _by_rule("cost-error", **choice)
    errors = pd.DataFrame({k: cost_errors(r) for k, r in results.items()})
    updates = {rule: _updates_to_reach(errors[rule], 1e-4) for rule in errors}
    speedup = min(updates["PGD"], updates["DPGD"]) / updates["APGD"]
    claims = [
        condition_claim(bare_feeder("cost-error"), 16_470),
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
    return Outcome(lambda: [_error_plot(errors)], claims)


def _error_plot(errors: pd.DataFrame) -> Plot:
    figure, (ax,) = canvas("Update", "Relative cost error")
    for i, rule in enumerate(errors):
        ax.semilogy(errors[rule].loc[:450], DASHES[i], color=COLOURS[i], label=rule)
    ax.set_ylim(bottom=1e-10, top=3 * errors.max().max())
    ax.legend(frameon=False)
    return Plot("cost_error", figure, errors.rename_axis("update").reset_index())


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
    return Outcome(lambda: [plot], [linear_error_claim(pairs)])


def reconfiguration(**choice: Any) -> Outcome:
    results = _by_rule("reconfiguration", until_settled, **choice)
    updates = {rule: updates_to_settle(result) for rule, result in results.items()}
    undisturbed = _by_rule("reconfiguration", until_settled, switch_at=0, **choice)
    slowdown = max(updates[rule] / updates_to_settle(undisturbed[rule]) for rule in results)
    error = max(abs(cost_errors(r).iloc[-1]) for r in results.values())
    smaller = {
        "ieee13": updates_to_settle(variant("overvoltage", rule="pgd")),
        "sce47": updates_to_settle(
            variant("linear-vs-ac", rule="pgd", model="linear", duration=8000)
        ),
    }
    since = _at_limit_from(results["PGD"])
    claims = [
        condition_claim(bare_feeder("reconfiguration", **choice), 20_677, _REDUCTION),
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
        Claim(
            "The feeder sets the time to converge, not saturation of all seven units",
            "the feeder's size",
            len(since),
            len(since) < results["PGD"].summary["inverters"],
            "under PGD, fewer than seven end at their reactive limit",
            "the case saturates; the last unit reaches its limit at update "
            + ", ".join(f"{_at_limit_from(r).max():g} under {rule}" for rule, r in results.items()),
        ),
    ]
    return Outcome(_reconfiguration_plots, claims)


def _share_of_limit(result: Result) -> pd.DataFrame:
    """Each inverter's reactive power at each update, over the most that its rating leaves."""
    kva = np.array(result.scenario.inverters[0].kva)
    return pd.DataFrame(
        (result.trace["q_kvar"] / np.sqrt(kva**2 - result.trace["p_kw"] ** 2)).to_pandas()
    )


def _at_limit_from(result: Result) -> pd.Series:
    """For each inverter that ends at its limit, the update from which it stays there."""
    stays = (_share_of_limit(result).abs() > 1 - 1e-6)[::-1].cummin()[::-1]
    return stays.idxmax()[stays.iloc[-1]]


def _reconfiguration_plots() -> list[Plot]:
    results, until, event = _by_rule("reconfiguration", duration=400), 200, 20
    # The paper shows bus 149, which without the regulator is the source itself; bus 1 is next.
    buses = _buses("1", "9", "105")
    voltages = voltage_plot("voltages", results, buses, until, event)
    voltages.figure.supxlabel("● From here on, all seven units are at their limits", size="medium")
    figure, axes = canvas("Update", "Reactive power over its limit", len(results))
    shares = {rule: _share_of_limit(result) for rule, result in results.items()}
    for i, (rule, result) in enumerate(results.items()):
        last = _at_limit_from(result).max()
        for ax, node in zip(voltages.figure.axes, buses.values(), strict=True):
            squared = result.trace["voltage"].sel(node=node, time=last) ** 2
            ax.plot(last, squared, "o", color=COLOURS[i], markersize=5)
        for name, share in shares[rule].items():
            axes[i].plot(share.loc[:until], label=f"bus {str(name).partition('.')[0]}")
        axes[i].axvline(event, color="#777777", linewidth=0.8, label="switching", zorder=1)
        axes[i].set_title(f"{rule}: all saturated at {last:g}", fontsize="medium")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    data = pd.concat([s.add_prefix(f"{rule}, inverter ") for rule, s in shares.items()], axis=1)
    return [voltages, Plot("saturation", figure, data.rename_axis("update").reset_index())]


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
    return Outcome(lambda: [voltage_plot("voltages", results, _buses("45"), 25)], [claim])

"""What the experiments are made of: runs, claims and figures."""

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosim.engine.optimum.convergence import convergence
from cosim.errors import CosimWarning
from cosim.report.page import COLOURS
from cosim.result import Result
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.resolving import load_scenario, prepare
from cosim.simulation import Simulation
from cosim.studies.analysis.analyze import analyze

RULES = ("pgd", "dpgd", "apgd")
DASHES = ("-", "--", ":", "-.")
_KEYS = {
    "model": "grid.model",
    "duration": "run.duration",
    "switch_at": "events.1.at",
    "source": "feeder.source",
    "load_scale": "feeder.load_scale",
}


class Claim(NamedTuple):
    claim: str
    paper: float | str
    ours: Any
    holds: bool
    criterion: str
    cause: str = "not known"
    """The likely one, if the claim does not hold."""


class Plot(NamedTuple):
    name: str
    figure: Figure
    data: pd.DataFrame


class Outcome(NamedTuple):
    plots: Callable[[], list[Plot]]
    """Drawn on demand, since most repeats of an experiment want only its claims."""
    claims: list[Claim]


def changed(example: str, **changes: Any) -> Scenario:
    """A packaged example with a few keys changed; most are keys of its inverters."""
    keys = {
        _KEYS.get(key, f"inverters.{key}"): list(value) if isinstance(value, tuple) else value
        for key, value in changes.items()
    }
    return load_scenario(example, keys)


@lru_cache(maxsize=32)
def variant(example: str, **changes: Any) -> Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CosimWarning)  # going past the bounds is the point
        return Simulation(changed(example, **changes)).run()


def cost_errors(result: Result) -> pd.Series:
    return convergence(prepare(result.scenario), result.trace, is_brief=True)["relative_cost_error"]


def bare_feeder(example: str, **changes: Any) -> dict[str, Any]:
    """The analysis over all buses of an example's feeder, as the paper takes it."""
    return analyze({"feeder": changed(example, **changes).feeder.model_dump(exclude_none=True)})


def updates_to_settle(result: Result) -> float:
    """From the start; infinite if the run has not settled."""
    summary = result.summary
    if result.verdict != "settled":
        return float("inf")
    return float(summary["last_change_s"] + summary["settling_time_s"])


def until_settled(example: str, **changes: Any) -> Result:
    """Lengthen a run while it creeps, since a slow approach that is cut short looks settled."""
    for duration in (400, 1600, 6400):
        result = variant(example, duration=duration, **changes)
        late = result.trace["voltage"][duration // 2 :]
        if abs(late - late[-1]).max() < 1e-6:
            break
    return result


def condition_claim(analysis: dict[str, Any], published: float, cause: str = "not known") -> Claim:
    ours = analysis["condition_number"]
    holds = abs(ours / published - 1) <= 0.03
    return Claim(f"κ(X) is {published:,}", published, ours, holds, "within 3%", cause)


def linear_error_claim(pairs: list[tuple[Result, Result]]) -> Claim:
    error = max(float(abs(a.trace["voltage"] - b.trace["voltage"]).max()) for a, b in pairs)
    criterion = "no node differs by more than 0.005 pu at any update"
    text = "The linear model is a good approximation of AC"
    return Claim(text, "good", error, error <= 0.005, criterion)


def canvas(x_label: str, y_label: str, panels: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.8 if panels == 1 else 7.2, 3.1), layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for ax in axes:
        ax.set_xlabel(x_label)
        ax.grid(color="#e6e6e6", linewidth=0.6)
        ax.spines[["top", "right"]].set_visible(False)
        ax.margins(x=0)
    axes[0].set_ylabel(y_label)
    return figure, axes


def voltage_plot(
    name: str, results: dict[str, Result], nodes: dict[str, str], until: int, event: int = 0
) -> Plot:
    """A panel for each node and a line for each run, in squared voltage as in the paper."""
    figure, axes = canvas("Update", "Squared voltage (pu²)", len(nodes))
    data = {}
    for ax, (title, node) in zip(axes, nodes.items(), strict=True):
        for i, (label, result) in enumerate(results.items()):
            squared = result.trace["voltage"].sel(node=node).to_series() ** 2
            data[f"{label}, node {node} (pu^2)"] = squared
            ax.plot(squared.loc[:until], DASHES[i], color=COLOURS[i], label=label, linewidth=1.6)
        ax.set_title(title, fontsize="medium")
        ax.ticklabel_format(useOffset=False)
        if event:
            ax.axvline(event, color="#777777", linewidth=0.8, label="switching", zorder=1)
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    return Plot(name, figure, pd.DataFrame(data).rename_axis("update").reset_index())

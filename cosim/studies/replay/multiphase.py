"""The paper's experiments on the multiphase IEEE 13-node feeder."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from agents.parts.controller import Controller
from agents.rules.proximal import shrink
from cosim.report.page import COLOURS
from cosim.scenario.setup.resolving import prepare
from cosim.stability.steps import over_all_nodes
from cosim.studies.replay.claims import (
    Claim,
    Outcome,
    Plot,
    bare_feeder,
    canvas,
    linear_error_claim,
    until_settled,
    updates_to_settle,
    variant,
    voltage_plot,
)


def multiphase(**choice: Any) -> Outcome:
    analysis = bare_feeder("multiphase")
    bound = analysis["bounds"]["multiphase_constrained"] * analysis["lambda_max"]

    def updates(multiple: float) -> float:
        return updates_to_settle(variant("multiphase", step=multiple * bound, **choice))

    multiples = np.arange(1, 25) / 4
    high = next((m for m in multiples if m > 1 and np.isinf(updates(m))), np.inf)
    low = high - 0.25
    while high - low > 0.01:
        middle = (low + high) / 2
        low, high = (low, middle) if np.isinf(updates(middle)) else (middle, high)

    results = {
        label: variant("multiphase", step=bound, model=label.lower(), **choice)
        for label in ("Linear", "AC")
    }
    slower = [
        updates_to_settle(until_settled("multiphase", step=multiple * bound, **choice))
        for multiple in (0.25, 0.5, 1.0)
    ]
    claims = [
        linear_error_claim([(results["Linear"], results["AC"])]),
        Claim(
            "At the bound, the rule converges within 40 updates",
            40,
            slower[2],
            slower[2] <= 40,
            "it settles within 40 updates on the linear model",
        ),
        Claim(
            "Smaller steps converge more slowly",
            "slower",
            slower,
            slower[0] > slower[1] > slower[2],
            "updates to settle fall from 0.25 through 0.5 to 1 times the bound",
        ),
        Claim(
            "The rule stops converging at 3.1 times the bound",
            3.1,
            high,
            abs(high / 3.1 - 1) <= 0.1,
            "the least multiple that has not settled after 400 updates is within 10% of that",
            "past about 1.5 times the bound only the limits keep it stable, so the figure "
            "depends on ratings that the paper does not give",
        ),
    ]
    nodes = {f"Bus 675, phase {phase}": f"675.{i}" for i, phase in enumerate("abc", 1)}
    return Outcome(
        lambda: [
            voltage_plot("voltages", results, nodes, 40),
            _sweep_plot({multiple: updates(multiple) for multiple in multiples}, high),
        ],
        claims,
    )


def _sweep_plot(sweep: dict[float, float], edge: float) -> Plot:
    data = pd.DataFrame({"multiple": list(sweep), "updates_to_settle": list(sweep.values())})
    figure, (ax,) = canvas("Step, as a multiple of the bound", "Updates to settle")
    ax.plot(*data.to_numpy().T, "o-", color=COLOURS[0], markersize=4, label="settles")
    if np.isfinite(edge):
        ax.axvspan(edge, max(sweep), color=COLOURS[1], alpha=0.15, label="does not settle")
    ax.axvline(3.1, color="black", linestyle="--", linewidth=1, label="the paper's limit")
    ax.set(xlim=(0, max(sweep)), ylim=(0, None))
    ax.legend(frameon=False, loc="upper right")
    return Plot("step_limit", figure, data.replace(np.inf, np.nan))


def coupling() -> Outcome:
    setup = prepare("coupling")
    sensitivity, weights, _ = over_all_nodes(setup.circuit, setup.initial.feeder.switching)
    phases = np.array([phase for _, phase in setup.feeder.index])
    order = np.array([i for i in np.argsort(phases, kind="stable") if weights[i]])
    x = sensitivity.dense[np.ix_(order, order)]
    x, phases = x / x.max(), phases[order]
    names = [setup.feeder.nodes[i] for i in order]
    # How many places the injection's phase comes after the voltage's.
    same, preceding, following = (x[(phases - phases[:, None]) % 3 == k] for k in range(3))
    weaker = abs(following).mean() / abs(preceding).mean()
    voltage = variant("coupling").trace["voltage"].sel(node="671.1").to_numpy()
    claims = [
        Claim(
            "Reactive power raises every voltage of its own phase",
            "positive",
            same.min(),
            same.min() > 0,
            "the least such entry of X is positive",
        ),
        Claim(
            "It lowers every voltage of the preceding phase",
            "negative",
            preceding.max(),
            preceding.max() < 0,
            "the greatest such entry of X is negative",
        ),
        Claim(
            "Its effect on the following phase is weaker",
            "less significant",
            weaker,
            weaker < 1,
            "those entries are smaller in mean magnitude",
        ),
        Claim(
            "Absorbing on phase b raises the voltage of phase a",
            "rises",
            voltage[-1] - voltage[0],
            voltage[-1] > voltage[0],
            "node 671.1 rises on the AC model when an inverter absorbs at 671.2",
        ),
    ]
    return Outcome(lambda: [_matrix_plot(x, names, phases), _rule_plot()], claims)


def _matrix_plot(x: np.ndarray, names: list[str], phases: np.ndarray) -> Plot:
    figure = Figure(figsize=(4.8, 3.9), layout="constrained")
    ax = figure.subplots()
    image = ax.imshow(x, cmap="RdBu_r", vmin=-1, vmax=1)
    figure.colorbar(image, label="∂v/∂q, relative to the largest entry")
    middles = [np.flatnonzero(phases == phase).mean() for phase in (1, 2, 3)]
    ax.set_xticks(middles, list("abc"))
    ax.set_yticks(middles, list("abc"))
    ax.set(xlabel="Reactive power, by phase and bus", ylabel="Squared voltage, by phase and bus")
    for edge in np.flatnonzero(np.diff(phases)) + 0.5:
        ax.axhline(edge, color="black", linewidth=0.6)
        ax.axvline(edge, color="black", linewidth=0.6)
    return Plot("matrix", figure, pd.DataFrame(x, names, names).rename_axis("node").reset_index())


def _rule_plot() -> Plot:
    inverter = Controller(mu=1200.0, cost=0.0125, limit_kvar=40.0)
    y = np.arange(-80.0, 81.0)
    q = [shrink(value, inverter) for value in y]
    figure, (ax,) = canvas("y = q − μ(v − v₀) (kvar)", "Next reactive power (kvar)")
    ax.plot(y, q, color=COLOURS[0], label="μc = 15 kvar, limit 40 kvar")
    ax.legend(frameon=False)
    return Plot("rule", figure, pd.DataFrame({"y_kvar": y, "q_kvar": q}))

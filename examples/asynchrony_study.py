"""Settling time and stability against step, delay, skipped turns and losses on the IEEE 123.

Usage: python examples/asynchrony_study.py FOLDER [--quick] [FIGURE ...]

The figures are delay, update_probability and frames; the default is all three.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import cosim

QUICK = "--quick" in sys.argv
RULES = ["pgd", "apgd"] if QUICK else ["pgd", "apgd", "apgd_restart", "apgd_guarded", "droop"]
STEPS = np.geomspace(0.03, 8, 2 if QUICK else 16)
AXES = {
    "delay": ("Delay (s)", [0, 1] if QUICK else [0, 1, 2, 3, 4, 5]),
    "update_probability": ("Update probability", [0.5, 1] if QUICK else [0.2, 0.4, 0.6, 0.8, 1]),
    "loss_probability": ("Readings lost, at 2 s of delay", [0.2] if QUICK else [0, 0.1, 0.2, 0.4]),
}
FIGURES = {  # each panel's rule, and the key along its x axis
    "delay": [(rule, "delay") for rule in RULES],
    "update_probability": [(rule, "update_probability") for rule in RULES],
    "frames": [
        ("framed apgd", "delay"),
        ("framed apgd", "loss_probability"),
        ("framed apgd_guarded", "loss_probability"),
        ("apgd_guarded", "loss_probability"),
    ],
}


def scenario(rule: str, key: str, value: float, step: float) -> cosim.Scenario:
    # The margin assumes that no limit is active; at this rating only one inverter rests at one.
    clock, _, rule = rule.rpartition(" ")
    group = {"rule": rule, "clock": clock or "periodic", "period": None, "step": step, "kva": 300}
    group |= {"delay": 2 if key == "loss_probability" else 0, key: value}
    changes = {f"inverters.{name}": setting for name, setting in group.items()}
    changes |= {"record.nodes": [], "run.duration": 60 if QUICK else 3000}
    changes["run.engine"] = "simpy" if QUICK else "compiled"  # the same traces, sooner
    return cosim.load_scenario("asynchrony", changes)


def simulate(case: tuple[str, str, float, float]) -> tuple[str, float | None]:
    warnings.simplefilter("ignore", cosim.CosimWarning)
    try:
        summary = cosim.run(scenario(*case)).summary
    except cosim.RunError:  # the swing has left the linear model's range
        return "oscillating", None
    return summary["verdict"], summary["settling_time_s"]


def draw(runs: pd.DataFrame, panels: list[tuple[str, str]]) -> Figure:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True)
    for ax, (rule, key) in zip(axes, panels, strict=True):
        label, values = AXES[key]
        rows = runs[(runs["rule"] == rule) & (runs["key"] == key)]
        settled, moving, oscillating = (
            rows[rows["verdict"] == verdict] for verdict in ("settled", "moving", "oscillating")
        )
        seconds = settled["settling_time_s"].astype(float).clip(lower=1)
        dots = ax.scatter(
            settled["value"], settled["step"], 70, seconds, marker="s", norm=LogNorm(1, 3000)
        )
        ax.plot(moving["value"], moving["step"], "s", color="0.6", mfc="none", label="still moving")
        ax.plot(oscillating["value"], oscillating["step"], "x", color="#D55E00", label="oscillates")
        groups = [cosim.analyze(scenario(rule, key, value, 0.1))["groups"][0] for value in values]
        for name, dashes, text in (
            ("margin_step", "-", "predicted margin"),
            ("guaranteed_step", "--", "guarantee"),
        ):
            steps = [group[name] or np.nan for group in groups]
            ax.plot(values, steps, dashes, color="black", marker=".", label=text)
        ax.set(title=rule, xlabel=label, xticks=values, yscale="log", ylim=(0.024, 10))
        ax.margins(x=0.1)
    axes[0].set_ylabel("Step")
    figure.colorbar(dots, ax=axes, label="Settling time (s)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def main(folder: Path, figures: list[str]) -> None:
    cases = [
        (rule, key, value, step)
        for name in figures
        for rule, key in FIGURES[name]
        for value, step in product(AXES[key][1], STEPS)
    ]
    runs = pd.DataFrame(cases, columns=["rule", "key", "value", "step"])
    with ProcessPoolExecutor() as pool:
        runs[["verdict", "settling_time_s"]] = list(pool.map(simulate, cases))
    folder.mkdir(parents=True, exist_ok=True)
    runs.to_csv(folder / "runs.csv", index=False)
    for name in figures:
        draw(runs, FIGURES[name]).savefig(folder / f"{name}.png", dpi=120)


if __name__ == "__main__":
    main(Path(sys.argv[1]), [word for word in sys.argv[2:] if word != "--quick"] or [*FIGURES])

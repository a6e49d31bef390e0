"""Repeat an experiment under other answers to what the paper leaves open, one change at a time."""

import math
import tempfile
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from cosim.scenario.setup.resolving import load_scenario
from cosim.studies.replay.claims import Claim, Outcome, Plot
from cosim.studies.replay.reductions import REDUCTIONS, reduced_feeder

_OVERSIZE = {
    "overvoltage": "oversize",
    "cost-error": "rooftops.oversize",
    "multiphase": "oversize",
}
"""The key of the inverters whose rating the paper does not give."""


def _options(example: str, folder: Path) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each choice, an option for it, and the keys that it changes."""
    scenario = load_scenario(example)
    if example in _OVERSIZE:
        for size in (1.2, 1.4, 1.6, 1.8):
            yield "rating", f"{size:g} kVA per kW", {_OVERSIZE[example]: size}
    if example == "reconfiguration":  # the paper gives the kVA, but neither the sun nor the load
        ratings: Any = scenario.inverters[0].kva
        for share in (0, 0.3, 0.9):
            kw = tuple(share * kva for kva in ratings)
            yield "active power", f"Sun at {share:.0%} of the rating", {"kw": kw}
        for scale in (0.2, 0.4, 0.6, 1.0):
            yield "load", f"Load at {scale:.0%} of the peak", {"load_scale": scale}
    if scenario.feeder.single_phase:
        for number, (label, reduction) in enumerate(REDUCTIONS.items()):
            path = folder / f"{number}.toml"
            path.write_text(
                reduced_feeder(str(scenario.feeder.source), reduction), encoding="utf-8"
            )
            yield "reduction", label, {"source": str(path)}


def open_choices(example: str, experiment: Callable[..., Outcome], ours: list[Claim]) -> list[Plot]:
    """Every claim under every option; nothing if the experiment has no open choice."""
    with tempfile.TemporaryDirectory() as folder:
        others = {
            (choice, option): experiment(**changes).claims
            for choice, option, changes in _options(example, Path(folder))
        }
    if not others:
        return []
    rows = {("none", "Our choices"): ours} | others
    data = pd.DataFrame(
        (choice, option, claim.claim, claim.paper, _text(claim.ours, 5), bool(claim.holds))
        for (choice, option), claims in rows.items()
        for claim in claims
    ).set_axis(["choice", "option", "claim", "paper", "ours", "holds"], axis="columns")
    return [Plot("choices", _table(rows), data)]


def _text(value: Any, digits: int) -> str:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return " / ".join(_text(each, digits) for each in value)
    if not math.isfinite(value):
        return "unsettled"
    return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def _table(rows: dict[tuple[str, str], list[Claim]]) -> Figure:
    first, choices = next(iter(rows.values())), [choice for choice, _ in rows]
    figure = Figure(figsize=(2.6 + 1.3 * len(first), 1.7 + 0.27 * len(rows)), layout="constrained")
    ax = figure.subplots()
    holds = [[float(claim.holds) for claim in claims] for claims in rows.values()]
    ax.pcolormesh(holds, cmap=ListedColormap(["#f7f7f7", "#bfdff2"]), vmin=0, vmax=1, ec="white")
    for y, claims in enumerate(rows.values()):
        for x, claim in enumerate(claims):
            weight = "bold" if claim.holds else "normal"
            text = _text(claim.ours, 4)
            ax.text(x + 0.5, y + 0.5, text, ha="center", va="center", size="small", weight=weight)
        if y and choices[y] != choices[y - 1]:
            ax.axhline(y, color="#777777", linewidth=0.8)
    headings = [textwrap.fill(claim.claim, 19) for claim in first]
    ax.set_xticks([x + 0.5 for x in range(len(first))], headings, size="small")
    ax.set_yticks([y + 0.5 for y in range(len(rows))], [option for _, option in rows])
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.set_xlabel("Bold on blue: the claim holds")
    ax.spines[:].set_visible(False)
    ax.invert_yaxis()
    return figure

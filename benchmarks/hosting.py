"""A map of hosting capacity, beside a plain bisection in OpenDSS. Each has one core."""

import time

import numpy as np
import pandas as pd

import cosim
from benchmarks.cases import data_folder
from tests.support.bisection import LIMITS, Bisection, study

FEEDERS = {  # with the source's voltage, and the buses that have no ground
    "IEEE 123": ("ieee/123Bus/IEEE123Master.dss", 0.97, ("610",)),
    "SMART-DS": ("smartds/Master.dss", 1.03, ()),
}
_MOST_BISECTED = 60


def compare(name: str) -> str:
    """Bisection is too slow for every bus of a large feeder, so it gets a random sample."""
    file, source_pu, floating = FEEDERS[name]
    path = data_folder() / "feeders" / file
    scenario = cosim.load_scenario(study(path, "all", source_pu))
    cosim.hosting(study("ieee13", ["675"], 1.0), jobs=1)  # loads the compiled code
    start = time.perf_counter()
    table = cosim.hosting(scenario, jobs=1)
    ours_s = time.perf_counter() - start

    is_three = table["phases"].str.count(" ") == 2
    rows = table
    if len(table) > 3 * _MOST_BISECTED:
        rows = pd.concat(
            [table[is_three].sample(30, random_state=0), table.sample(30, random_state=0)]
        )
    peer, seconds, found = Bisection(path, source_pu, floating), [], []
    for row in rows.itertuples():
        start = time.perf_counter()
        found.append(peer.capacities(row.bus, row.phases))
        seconds.append(time.perf_counter() - start)
    theirs_s = float(np.mean(seconds if rows is table else seconds[30:])) * len(table)
    theirs, ours = pd.DataFrame(found).to_numpy(), rows[[f"{k}_kw" for k in LIMITS]].to_numpy()
    # Where a plant worsens a violation at once, both find next to nothing, and no ratio tells.
    gaps, three, is_tiny = abs(ours - theirs), is_three[rows.index].to_numpy(), theirs < 1
    errors, tiny = gaps / np.where(is_tiny, np.nan, theirs), gaps[three][is_tiny[three]]
    lone = int((np.isnan(ours) != np.isnan(theirs))[three].sum())
    figures = f"{theirs_s:,.1f} | {ours_s:.2f} | {theirs_s / ours_s:.0f}"
    worst = f"{np.nanmax(errors[three]):.2%} at {three.sum()}"
    worst += f"; {tiny.max():.3f} kW in {len(tiny)} below 1 kW" if len(tiny) else ""
    return f"{len(table):,} | {figures} | {worst} | {lone}"


def main() -> None:
    print("| Feeder | Buses | Bisection, s | Ours, s | Ratio | Worst difference | Found by one |")
    print("|---" * 7 + "|")
    for name in FEEDERS:
        print(f"| {name} | {compare(name)} |", flush=True)

"""How often a measured boundary is right, how near an exact margin it lies, and what it costs.

COSIM_BOUNDARY_SEEDS=FIRST,COUNT chooses the cases. The method was developed on seeds below 1,000.
"""

import os
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

import cosim
from tests.support import controllers
from tests.support.controllers import KEY
from tests.support.feeders import buses_of, random_feeder
from tests.support.runs import scenario

FIRST, COUNT = map(int, os.environ.get("COSIM_BOUNDARY_SEEDS", "5000,300").split(","))
_BISECTED_EVERY, _EXACT_CASES = 10, 60


def _saver(folder: str) -> Any:
    def save(table: dict[str, Any]) -> str:
        Path(folder, "feeder.toml").write_text(tomli_w.dumps(table))
        return str(Path(folder, "feeder.toml"))

    return save


def _verdict(case: dict[str, Any], step: float) -> str:
    """A swing that is large enough to leave no solution counts as an oscillation."""
    try:
        return cosim.run(cosim.load_scenario(case, {KEY: step, "record.every": 10**6})).verdict
    except cosim.RunError:
        return "oscillating"


def _bisect(case: dict[str, Any]) -> None:
    """With whole runs, from the same start and to the same 1%."""
    low, high = 0.0, 0.5
    while _verdict(case, high) != "oscillating" and high < 1000:
        low, high = high, 2 * high
    while high - low > max(0.01 * high, 1e-4):
        middle = (low + high) / 2
        low, high = (low, middle) if _verdict(case, middle) == "oscillating" else (middle, high)


def _mixed(seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    controllers.register()
    with tempfile.TemporaryDirectory() as folder:
        case, start = controllers.mixed_case(seed, _saver(folder)), time.process_time()
        found = cosim.analyze(case, along=KEY)
        row = {"seed": seed, "boundary": found["boundary"], "s": time.process_time() - start}
        row["rules"] = "+".join(group["rule"] for group in case["inverters"])
        if edge := found["boundary"]:
            row |= {"below": _verdict(case, 0.9 * edge), "above": _verdict(case, 1.1 * edge)}
        if not seed % _BISECTED_EVERY:
            start = time.process_time()
            _bisect(case)
            row["bisecting_s"] = time.process_time() - start
    return row


def _exact(seed: int) -> float:
    """The measured boundary over the exact margin."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, 27])
    table = random_feeder(seed, plain=True)
    rule = str(rng.choice(["pgd", "dpgd", "droop", "apgd_damped"]))
    group = {"buses": rng.choice(buses_of(table), 3, replace=False).tolist(), "kva": 1e6}
    group |= {"rule": rule, "step": 0.1, "delay": int(rng.choice([0, 0, 1, 2, 5, 12]))}
    group |= {"momentum": float(rng.choice([0.3, 0.6, 0.8]))} if rule == "apgd_damped" else {}
    with tempfile.TemporaryDirectory() as folder:
        found = cosim.analyze(scenario(_saver(folder)(table), group), along=KEY)
    assert found["groups"][0]["margin_is_exact"]
    return float((found["boundary"] or np.nan) / found["groups"][0]["margin_step"])


def main() -> None:
    with ProcessPoolExecutor() as pool:
        ratios = np.array(list(pool.map(_exact, range(FIRST, FIRST + min(COUNT, _EXACT_CASES)))))
        table = pd.DataFrame(pool.map(_mixed, range(FIRST, FIRST + COUNT)))
    print(
        f"{len(ratios)} exact margins: measured at {ratios.min():.3f} to {ratios.max():.3f} of them"
    )
    answered = table.dropna(subset="boundary")
    is_right = (answered["below"] == "settled") & (answered["above"] == "oscillating")
    print(
        f"{len(answered)} of {len(table)} get an answer, and {is_right.sum()} of those are right."
    )
    print(pd.crosstab(answered["below"], answered["above"]))
    timed = table.dropna(subset="bisecting_s")
    share = timed["s"].sum() / timed["bisecting_s"].sum()
    print(f"A boundary takes {table['s'].mean():.2f} s, and {share:.2f} of the time of bisecting.")
    print(table.drop(answered.index[is_right]).drop(columns="bisecting_s").to_string())

"""How often `cosim.analyze` is right, over random feeders, rules, clocks and delays."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import count, islice
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

import cosim
from tests.support.cases import at_step, guaranteed_case, random_case
from tests.support.runs import run

RULES = ("pgd", "dpgd", "droop", "apgd", "apgd_restart", "apgd_guarded")
CASES = {"just inside the guarantee": 2000, "default step": 500, "0.4 to 2.5 of the margin": 500}


def outcome(kind: str, seed: int) -> tuple[int, str, str] | None:
    """The seed, the prediction for the last stage, and the verdict."""
    with tempfile.TemporaryDirectory() as folder:

        def save(table: dict) -> str:
            path = Path(folder, "feeder.toml")
            path.write_text(tomli_w.dumps(table))
            return str(path)

        case = at_step(random_case(seed, save, RULES, duration=800), None)
        if kind == "just inside the guarantee":
            case = guaranteed_case(seed, save)
        elif kind != "default step":
            margin = min(row["margin_step"] for row in cosim.analyze(case)["groups"]) or 0.3
            case = at_step(case, margin * np.random.default_rng(seed).choice([0.4, 0.7, 1.4, 2.5]))
        if case is None:
            return None
        row = cosim.analyze(case)["stages"][-1]["groups"][0]
        case["run"]["engine"] = "compiled"
        try:
            summary = run(case).summary
        except cosim.RunError as error:
            summary = error.result.summary
    standing = row["standing"] + (", by limits" if "at a limit" in row["condition"] else "")
    early = summary["earlier_oscillations"] and kind == "just inside the guarantee"
    return seed, standing, "oscillating" if early else summary["verdict"]


def main() -> None:
    with ProcessPoolExecutor() as pool:
        for kind, wanted in CASES.items():
            batches = (pool.map(outcome, [kind] * 100, range(k, k + 100)) for k in count(0, 100))
            found = islice((x for batch in batches for x in batch if x), wanted)
            runs = pd.DataFrame(found, columns=["seed", "standing", "verdict"])
            print(f"\n{kind}\n{pd.crosstab(runs['standing'], runs['verdict'])}")
            hopeful = runs[runs["standing"] != "expected to oscillate"]
            wrong = hopeful[hopeful["verdict"].isin(["oscillating", "failed"])]
            print("Seeds wrongly called stable:", wrong["seed"].tolist())

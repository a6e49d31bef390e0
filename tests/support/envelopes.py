"""The search of examples/operating_envelopes.py, in OpenDSS alone.

python -m tests.support.envelopes MASTER.DSS compares a whole day.
"""

import runpy
import sys
from pathlib import Path

import numpy as np

from tests.support.opendss import solved

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "operating_envelopes.py"))


class Search:
    def __init__(self, path):
        self.dss = dss = solved(path, "edit vsource.source pu=1")
        self.shapes = {}
        for name in dss.Loads.AllNames():
            dss.Loads.Name(name)
            (node, *_), kw, shape = dss.CktElement.BusNames(), dss.Loads.kW(), dss.Loads.Yearly()
            dss.LoadShape.Name(shape)
            self.shapes[name] = kw * np.array(dss.LoadShape.PMult())
            dss(
                f"new generator.{name} bus1={node} phases=1 kv=0.24 kw=0 kvar=0 vminpu=0.5 vmaxpu=2"
            )

    def _load_kw(self, name):
        self.dss.Circuit.SetActiveElement(f"load.{name}")
        return sum(self.dss.CktElement.Powers()[::2])

    def carries(self, export_kw):
        dss = self.dss
        for _ in range(4):
            edits = (
                f"edit generator.{x} kw={export_kw + self._load_kw(x)} kvar=0" for x in self.shapes
            )
            dss("\n".join([*edits, "solve"]))
        loading = dict(
            zip(dss.PDElements.AllNames(), dss.PDElements.AllPctNorm(False), strict=True)
        )
        is_low = max(dss.Circuit.AllBusMagPu()) <= EXAMPLE["MOST_PU"]
        return is_low and loading["Transformer.tr1"] <= 100

    def limit_kw(self, time_s):
        for name, shape in self.shapes.items():
            self.dss(f"edit load.{name} kw={shape[round(time_s / 60) - 1]} pf=0.95")
        self.dss("solve")
        low, high, step = 0, round(EXAMPLE["HOME_KW"] / EXAMPLE["STEP_KW"]), EXAMPLE["STEP_KW"]
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.carries(middle * step) else (low, middle)
        return low * step


def both(path, hours):
    """Ours, and below that OpenDSS's."""
    search = Search(path)
    return np.array(
        [(kw, search.limit_kw(t)) for t, kw in EXAMPLE["envelopes"](str(path), hours)]
    ).T


if __name__ == "__main__":
    ours, theirs = both(sys.argv[1], 24)
    gaps = abs(ours - theirs)
    print(f"From {ours.min():.1f} to {ours.max():.1f} kW. Of {len(ours)} limits,", end=" ")
    print(f"{(gaps < 1e-9).sum()} are equal; the most apart by {gaps.max():.1f} kW.")

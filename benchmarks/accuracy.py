"""The public OpenDSS models: our AC voltages against the engine's, and the linear model's error."""

import os
import warnings
from pathlib import Path

import opendssdirect
import pandas as pd

import cosim

MODELS = {
    "IEEE 13": "ieee/13Bus/IEEE13Nodeckt.dss",
    "IEEE 34": "ieee/34Bus/ieee34Mod1.dss",
    "IEEE 37": "ieee/37Bus/ieee37.dss",
    "IEEE 123": "ieee/123Bus/IEEE123Switches.dss",
    "IEEE 8500": "ieee/8500-Node/Master.dss",
    "Iowa 240": "iowa240/Master.dss",
    "SMART-DS": "smartds/Master.dss",
}


def opendss_voltages(path: Path) -> pd.Series:
    """In pu. The engine reads the script itself, so none of our import is shared."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss.Error.UseExceptions(False)  # the 8500's own solve runs out of iterations
    dss(f'redirect "{path}"')
    dss.Error.Number()
    dss.Error.UseExceptions(True)
    dss("set tolerance=1e-10 maxiterations=1000 maxcontroliter=200")
    dss("solve")
    if not dss.Solution.Converged():
        raise SystemExit(f"OpenDSS finds no solution of {path}.")
    return pd.Series(dss.Circuit.AllBusMagPu(), dss.Circuit.AllNodeNames())


def main() -> None:
    if not os.environ.get("COSIM_TEST_DATA"):
        raise SystemExit("Set COSIM_TEST_DATA to the folder that holds feeders/ieee.")
    folder = Path(os.environ["COSIM_TEST_DATA"], "feeders").resolve()
    print("| Feeder | Master file | Nodes | AC error, pu | Linear error, pu |")
    print("|---|---|---|---|---|")
    for name, master in MODELS.items():
        path = folder / master
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cosim.CosimWarning)
            ac, linear = (cosim.flow(path, model)["voltage_pu"] for model in ("ac", "linear"))
        theirs = opendss_voltages(path)
        # As arrays, so that a missing node or a NaN shows instead of being passed over.
        ac_error, linear_error = (
            abs(ours[theirs.index].to_numpy() - theirs.to_numpy()).max() for ours in (ac, linear)
        )
        print(f"| {name} | `{master}` | {len(theirs):,} | {ac_error:.1e} | {linear_error:.4f} |")

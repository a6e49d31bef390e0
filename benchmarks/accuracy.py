"""The public OpenDSS models: our AC voltages against the engine's, and the linear model's error."""

from benchmarks.cases import data_folder
from tests.support.opendss import PUBLIC, flow, solved, voltages


def main() -> None:
    folder = data_folder() / "feeders"
    print("| Feeder | Master file | Nodes | AC error, pu | Linear error, pu |")
    print("|---|---|---|---|---|")
    for name, master in PUBLIC.items():
        ac, linear = (flow(folder / master, model)[0] for model in ("ac", "linear"))
        theirs = voltages(solved(folder / master))
        # As arrays, so that a missing node or a NaN shows instead of being passed over.
        ac_error, linear_error = (
            abs(ours[theirs.index].to_numpy() - theirs.to_numpy()).max() for ours in (ac, linear)
        )
        print(f"| {name} | `{master}` | {len(theirs):,} | {ac_error:.1e} | {linear_error:.4f} |")

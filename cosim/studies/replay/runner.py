"""Run experiments and write their figures, data and claims."""

import io
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib

from cosim.progress import progress_bar
from cosim.recording.folders.csv_tables import csv_text
from cosim.recording.folders.output_folder import OutputFolder, owned
from cosim.studies.replay import multiphase, ranking, single_phase
from cosim.studies.replay.choices import open_choices
from cosim.studies.replay.claims import Claim, Outcome, variant
from feeders.errors import InputError, unknown

EXPERIMENTS: dict[str, Callable[..., Outcome]] = {
    "overvoltage": single_phase.overvoltage,
    "cost-error": single_phase.cost_error,
    "linear-vs-ac": single_phase.linear_vs_ac,
    "reconfiguration": single_phase.reconfiguration,
    ranking.EXAMPLE: ranking.ranking,
    "multiphase": multiphase.multiphase,
    "coupling": multiphase.coupling,
    "droop": single_phase.droop,
}
"""By the name of the packaged scenario that each one varies. Arguments are open choices."""

_STYLE: Any = {"font.size": 9, "pdf.fonttype": 42, "savefig.dpi": 200}


def replay(name: str, out: Path, force: bool) -> list[dict[str, Any]]:
    if name.lower() not in ("all", *EXPERIMENTS):
        raise InputError(unknown("experiment", name, ["all", *EXPERIMENTS]))
    names = [each for each in EXPERIMENTS if name.lower() in (each, "all")]
    with owned(out, "replay", force) as folder:
        assert folder
        folder.claim(["claims.json"])
        return _replay(names, folder)


def _replay(names: list[str], folder: OutputFolder) -> list[dict[str, Any]]:
    claims = []
    with matplotlib.rc_context(_STYLE), progress_bar("Replaying", len(names), True) as show:
        for done, experiment in enumerate(names, 1):
            plots, found = EXPERIMENTS[experiment]()
            for plot in plots() + open_choices(experiment, EXPERIMENTS[experiment], found):
                for kind in ("png", "pdf"):
                    plot.figure.savefig(picture := io.BytesIO(), format=kind)
                    folder.write(f"{experiment}/{plot.name}.{kind}", picture.getvalue())
                folder.write(f"{experiment}/{plot.name}.csv", csv_text(plot.data))
            claims += [_record(experiment, each) for each in found]
            show(done)
    variant.cache_clear()
    folder.write("claims.json", json.dumps(claims, indent=2, allow_nan=False) + "\n")
    return claims


def _record(experiment: str, checked: Claim) -> dict[str, Any]:
    return {"experiment": experiment, **checked._asdict()} | {
        "ours": _plain(checked.ours),
        "holds": bool(checked.holds),
        "cause": None if checked.holds else checked.cause,
    }


def _plain(value: Any) -> Any:
    """Five significant digits, and null for a run that never settled."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, float):
        return float(f"{value:.5g}") if math.isfinite(value) else None
    return value

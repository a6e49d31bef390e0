"""What a run's folder holds, and how it is read back."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from cosim.recording.folders.csv_tables import read_csv, read_table
from cosim.recording.folders.first_folders import SPAN_PLAN, moving_with
from cosim.recording.folders.folder import SPAN, read_stored
from cosim.recording.folders.trace import open_trace
from cosim.scenario.schema import Scenario
from feeders.errors import InputError

FORMAT = 1
EVENT_COLUMNS = ["time_s", "event", "target", "detail"]
_TEXT_COLUMNS = {
    "inverters": ("inverter", "plant", "group", "bus", "customer"),
    "devices": ("device", "kind"),
    "branches": ("branch", "kind", "from_bus", "to_bus"),
    "links": ("sender", "receiver"),
}


@dataclass(frozen=True, eq=False, repr=False)
class RunData:
    scenario: Scenario
    trace: xr.Dataset
    events: pd.DataFrame
    actions: pd.DataFrame
    summary: dict[str, Any]
    folder: Path | None
    inverters: pd.DataFrame = field(default_factory=pd.DataFrame)
    devices: pd.DataFrame = field(default_factory=pd.DataFrame)
    branches: pd.DataFrame = field(default_factory=pd.DataFrame)
    links: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def verdict(self) -> str:
        """settled, moving, oscillating or failed."""
        return str(self.summary["verdict"])


def load_run(folder: str | os.PathLike[str]) -> RunData:
    path = Path(folder)
    if not (path / "summary.json").is_file():
        if (path / SPAN_PLAN).exists() or any(path.glob(f"runs/*/{SPAN}")):
            raise InputError(f"{path}: holds an unfinished run; repeat its command to finish it")
        raise InputError(f"{path}: holds no summary.json; name the folder that a run wrote")
    try:
        summary = json.loads((path / "summary.json").read_text(encoding="utf-8-sig"))
        if summary["format"] > FORMAT:
            raise InputError(f"{path}: a newer release wrote this result; upgrade inverter-cosim")
        summary.setdefault("moving_with", moving_with(summary))
        events = read_csv(path / "events.csv", ("time_s",))
        actions = pd.DataFrame(columns=["time_s", "inverter"])
        if (path / "actions.csv").exists():  # a killed run has none
            actions = read_csv(path / "actions.csv", ("time_s",))
        tables = {  # nor has it these, and nor has a run of the first release
            name: read_table(path / f"{name}.csv", texts)
            for name, texts in _TEXT_COLUMNS.items()
            if (path / f"{name}.csv").exists()
        }
        trace = open_trace(path / "trace.nc", is_growing=summary["end_s"] is None)
        return RunData(read_stored(path), trace, events, actions, summary, path, **tables)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the result is damaged ({error}); run it again") from None

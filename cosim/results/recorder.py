"""Receives what happens in a run, and turns it into a `Result`."""

import json
import math
import platform
import time
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import cache, cached_property
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from agents.ticks import to_seconds, to_ticks
from cosim import __version__
from cosim.results.folder import RunFolder
from cosim.results.history import History
from cosim.results.result import FORMAT, Result
from cosim.results.statistics import Statistics
from cosim.results.tables import csv_text
from cosim.results.trace import Trace
from cosim.results.verdict import Judgement, judge
from cosim.scenario.files import scenario_text
from cosim.scenario.schema import Scenario
from cosim.study.events import Happening, Stage
from cosim.study.fleet import Unit
from cosim.study.study import Study
from feeders.errors import InputError
from feeders.flow.admittance import energised_ports
from feeders.flow.models import Solution
from feeders.io.loading import digest
from feeders.limits import MOST_TRACE_BYTES_IN_MEMORY
from feeders.model import Flags, Floats

_FLUSH_EVERY_S = 2.0
_SHORTEST_JUDGED = 20  # solves, for a stretch before the last
_MOST_SNAPSHOTS = 6
_UNFINISHED = Judgement("failed", "the run has not finished: it is still going, or was killed")

Snapshot = tuple[int, Stage, Floats]
"""A tick, the stage then, and every node's voltage."""


class Recorder:
    def __init__(self, study: Study) -> None:
        self._study = study
        self._statistics = Statistics(study.feeder.nodes)
        self._history = History(len(study.feeder.nodes), len(study.units))
        self._log: list[tuple[float, str, str, str]] = []
        self._stage, self._stage_tick = study.initial, 0
        self._acting: Sequence[Unit] = ()
        self._oscillations: list[dict[str, float | None]] = []
        self._row_ticks = to_ticks(study.scenario.grid.period) * study.scenario.record.every
        self._low, self._high = math.inf, -math.inf
        self._flushed = time.monotonic()
        self.snapshots: list[Snapshot] = []

    @cached_property
    def node_index(self) -> pd.Index:
        return pd.Index(self._study.feeder.nodes, name="node")

    @cached_property
    def inverter_index(self) -> pd.Index:
        return pd.Index([unit.name for unit in self._study.units], name="inverter", dtype=str)

    def check_fits_in_memory(self) -> None:
        study = self._study
        rows = to_ticks(study.scenario.run.duration) // self._row_ticks + 1
        size = 8 * rows * (len(study.recorded_nodes) + 2 * len(study.units) + 3)
        if size > MOST_TRACE_BYTES_IN_MEMORY:
            raise InputError(
                f"the trace would take {size / 1e9:,.0f} GB of memory; run it into a folder, "
                "or record less with record.nodes and record.every"
            )

    def open(self, folder: RunFolder | None, scenario: Scenario, warnings: list[str]) -> None:
        study = self._study
        self._folder, self._warnings = folder, warnings
        if folder:
            if not study.loaded.is_builtin:
                folder.write("feeder.toml", study.loaded.text)
            self._save(folder, scenario, self._summary(scenario, _UNFINISHED))
        nodes = [study.feeder.nodes[i] for i in study.recorded_nodes]
        path = folder.path / "trace.nc" if folder else None
        self._trace = Trace(nodes, list(self.inverter_index), path)

    def log(self, tick: int, happenings: Iterable[Happening]) -> None:
        self._log += [(to_seconds(tick), *happening) for happening in happenings]

    def note(self, tick: int, event: str, detail: str) -> None:
        self.log(tick, [Happening(event, "", detail)])

    def begin_stage(self, tick: int, stage: Stage, live: Flags) -> None:
        if self._history.solves >= _SHORTEST_JUDGED:
            judgement = self._judge()
            if judgement.verdict == "oscillating":
                self._oscillations.append(
                    {
                        "from_s": to_seconds(self._stage_tick),
                        "to_s": to_seconds(tick),
                        "amplitude_pu": judgement.oscillation_amplitude_pu,
                        "period_s": judgement.oscillation_period_s,
                    }
                )
        self._snapshot()
        self._history.restart()
        self._statistics.set_live(live & ~self._study.feeder.neutral)
        self._stage, self._stage_tick = stage, tick
        fed = energised_ports(self._study.incidence, live)
        self._acting = [unit for unit, on in zip(stage.units, fed, strict=True) if on and unit.acts]

    def record(
        self, tick: int, solution: Solution, p_kw: Floats, q_kvar: Floats, periodic: bool
    ) -> None:
        low, high = self._statistics.add(tick, solution, q_kvar)
        self._history.add(tick, solution.voltage_pu, q_kvar)
        if self._history.solves == 1:
            self._snapshot()
        self._low, self._high = min(self._low, low), max(self._high, high)
        if periodic and not tick % self._row_ticks:
            voltage = solution.voltage_pu[self._study.recorded_nodes]
            self._trace.append(to_seconds(tick), voltage, q_kvar, p_kw, self._low, self._high)
            self._low, self._high = math.inf, -math.inf

    def keep_fresh(self) -> None:
        """Write out what has gathered, so that even a killed run leaves nearly all of it."""
        if self._folder and time.monotonic() > self._flushed + _FLUSH_EVERY_S:
            self._trace.flush()
            self._folder.write("events.csv", csv_text(self._events()))
            self._flushed = time.monotonic()

    def close(
        self, tick: int, scenario: Scenario, actions: Sequence[tuple[int, int]], failure: str | None
    ) -> Result:
        tick = min(tick, to_ticks(scenario.run.duration))
        self._statistics.advance(tick)
        self._snapshot(last=True)
        if failure:
            self.note(tick, "failed", failure)
        summary = self._summary(
            scenario, Judgement("failed", failure) if failure else self._judge()
        )
        summary["end_s"] = to_seconds(tick)
        ticks, who = np.array(actions, dtype=np.int64).reshape(-1, 2).T
        acted = pd.DataFrame({"time_s": ticks / to_ticks(1), "inverter": self.inverter_index[who]})
        trace = self._trace.close()
        if self._folder:
            self._folder.write("actions.csv", csv_text(acted))
            self._save(self._folder, scenario, summary)
        folder = self._folder.path if self._folder else None
        return Result(scenario, trace, self._events(), acted, summary, folder)

    def _judge(self) -> Judgement:
        study = self._study
        return judge(self._history, study.feeder.nodes, self._acting, study.scenario.grid.tolerance)

    def _snapshot(self, last: bool = False) -> None:
        history = self._history
        known = self.snapshots and self.snapshots[-1][0] == history.last_tick
        if history.solves and not known and (last or len(self.snapshots) < _MOST_SNAPSHOTS - 1):
            voltage = history.last[: history.nodes].copy()
            self.snapshots.append((history.last_tick, self._stage, voltage))

    def _events(self) -> pd.DataFrame:
        return pd.DataFrame(self._log, columns=["time_s", *Happening._fields])

    def _summary(self, scenario: Scenario, judgement: Judgement) -> dict[str, Any]:
        return {
            "format": FORMAT,
            **asdict(judgement),
            "oscillation_nodes": list(judgement.oscillation_nodes),
            "last_change_s": to_seconds(self._stage_tick),
            "earlier_oscillations": self._oscillations,
            **self._statistics.figures(),
            "end_s": None,
            "nodes": len(self._study.feeder.nodes),
            "inverters": len(self._study.units),
            "warnings": self._warnings,
            "versions": dict(_versions()),
            "input_hashes": {
                "scenario": digest(self._stored_text(scenario)),
                "feeder": self._study.loaded.digest,
            },
        }

    def _stored_text(self, scenario: Scenario) -> str:
        """The stored scenario reads the copy of the feeder beside it."""
        if not self._study.loaded.is_builtin:
            feeder = scenario.feeder.model_copy(update={"source": "feeder.toml"})
            scenario = scenario.model_copy(update={"feeder": feeder})
        return scenario_text(scenario)

    def _save(self, folder: RunFolder, scenario: Scenario, summary: dict[str, Any]) -> None:
        folder.write("scenario.toml", self._stored_text(scenario))
        folder.write("events.csv", csv_text(self._events()))
        folder.write("summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")


@cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "simpy")}
    return {"inverter-cosim": __version__, "python": platform.python_version(), **libraries}

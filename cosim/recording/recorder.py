"""Receives what happens in a run, and turns it into a `Result`."""

import hashlib
import json
import pickle
import platform
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import asdict, dataclass, field, replace
from functools import cache, cached_property
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agents.agent import signal_lengths
from agents.links import Link
from agents.parts.protection import TRIPS
from agents.rules import declared
from agents.ticks import TICKS_PER_SECOND, to_seconds, to_ticks
from cosim.recording import control_findings, supply_findings
from cosim.recording.findings import FAIL, Finding
from cosim.recording.folders.csv_tables import csv_text
from cosim.recording.folders.folder import input_copies, profile_bytes, stored_form
from cosim.recording.folders.output_folder import OutputFolder
from cosim.recording.folders.run_data import EVENT_COLUMNS, FORMAT, RunData
from cosim.recording.folders.trace import Further, Trace, Variable
from cosim.recording.limits import Measured
from cosim.recording.metering import batteries, excursions, inverter_figures, messages, voltages
from cosim.recording.metering.actions import FirstActions
from cosim.recording.metering.flows import FlowRecord
from cosim.recording.metering.history import new_history
from cosim.recording.metering.operations import Operations
from cosim.recording.passing import Breaches, as_summary, breaches, criteria, limit_findings
from cosim.recording.supply_findings import Supply
from cosim.recording.verdict.device_hunting import Moves
from cosim.recording.verdict.judge import Evidence, Judge
from cosim.recording.verdict.oscillations import Cycle
from cosim.recording.verdict.settling import Judgement
from cosim.recording.verdict.suspects import Suspect
from cosim.recording.verdict.windows import with_batteries
from cosim.scenario.schema import Event, Scenario
from cosim.scenario.setup.assumptions import assumptions
from cosim.scenario.setup.events import Happening, Stage
from cosim.scenario.setup.link_plan import Pair
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.service_voltages import Judged, judged_voltages
from cosim.scenario.time_style import TimeStyle
from cosim.version import __version__
from feeders.errors import InputError
from feeders.flow.bundles import bundled
from feeders.limits import MOST_TRACE_BYTES_IN_MEMORY
from feeders.loading import digest
from feeders.model import Flags, Floats

_FLUSH_EVERY_S = 2.0
_MOST_MOMENTS = 6
_UNFINISHED = Judgement("failed", "the run has not finished: it is still going, or was killed")


class Moment(NamedTuple):
    tick: int
    stage: Stage
    voltage_pu: Floats
    """For each node, as the summary judges it: 0 if it is dead, and NaN if it does not count."""
    scale: Floats
    """From each node's voltage in the trace to that; NaN where the trace does not tell."""
    loading_percent: dict[str, float]
    """By branch, for those that have a rating."""
    why: tuple[tuple[str, str], ...] = ()
    """Such as ("highest", "voltage"); empty at the start, at the end, and around events."""


@dataclass
class Journal:
    """What the recorder has gathered in Python."""

    stage: Stage
    operations: Operations
    actions: FirstActions
    log: list[tuple[int, int, Happening]] = field(default_factory=list)
    """Each with its tick, and its place within that instant."""
    supplies: list[Supply] = field(default_factory=list)
    """One for the start, for each switching, and for each change of load while some is dead."""
    moments: list[Moment] = field(default_factory=list)
    judge: Judge = field(default_factory=Judge)
    has_guesses: bool = False
    """Whether the search for rest has given up at some solve."""
    warned_of: list[str] = field(default_factory=list)
    """The faults of agents that it has warned of."""
    applied: list[Event] = field(default_factory=list)
    """The events that were not in the scenario."""
    warnings: list[str] = field(default_factory=list)

    def copy(self) -> "Journal":
        lists: dict[str, Any] = {k: x[:] for k, x in vars(self).items() if isinstance(x, list)}
        judge = pickle.loads(pickle.dumps(self.judge))  # `deepcopy` takes five times as long
        operations, actions = copy(self.operations), self.actions.copy()
        return replace(self, **lists, operations=operations, actions=actions, judge=judge)


class Recorder:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.tally = voltages.new_tally(setup)
        self.history = new_history(len(setup.feeder.nodes), len(setup.units))
        names, scenario = [u.name for u in setup.units], setup.scenario
        self._row_ticks = to_ticks(scenario.grid.period) * scenario.record.every
        rows = to_ticks(scenario.run.duration) // self._row_ticks + 1
        self.flows = FlowRecord(setup)
        self.batteries = batteries.new_batteries(setup)
        further = self._stored_energy() | self._signals()
        self.trace = Trace(
            setup.feeder.nodes, setup.recorded_nodes, names, self.flows, rows, further
        )
        self.links: dict[Pair, Link] = {}
        operations = Operations(setup.feeder, setup.initial.feeder.switching)
        self.journal = Journal(
            setup.initial, operations, FirstActions(setup.scenario.record.actions)
        )
        self._evidence = Evidence(setup, self.history, self.tally, setup.has_constant_powers)
        self._judged: dict[bytes, Judged] = {}
        self._folder: OutputFolder | None = None
        self._flushed, self._saved_log = time.monotonic(), 0

    def _stored_energy(self) -> Further:
        """It comes first among the further variables, where the solve writes it."""
        names = [self._setup.units[i].name for i in self._setup.batteries]
        kind = Variable(("time", "battery"), "kWh", "stored energy")
        return {"stored_kwh": (kind, [names])} if names else {}

    def _signals(self) -> Further:
        """Those that users' agents declare. Each has a column for every agent that has any."""
        setup, links = self._setup, self._setup.links
        rules = {i: unit.rule for i, unit in enumerate(setup.units) if unit.leader == unit.name}
        rules |= {number: settings.rule for number, settings in links.coordinators.items()}
        own = {i: signal_lengths(declared(rule).agent) for i, rule in rules.items()}
        self._signal_columns = {i: k for k, i in enumerate(i for i in own if own[i])}
        labels = [links.names[i] for i in self._signal_columns]
        found: Further = {}
        for name, length in (pair for signals in own.values() for pair in signals.items()):
            axes = [labels, *[[str(k) for k in range(length)]] * (length > 1)]
            dimensions = ("time", "agent", f"{name}_entry")[: len(axes) + 1]
            found[name] = Variable(dimensions, "", name), axes
        return found

    def note_signal(self, name: str, agent: int, values: Sequence[float]) -> None:
        start = self.trace.places[name].start + self._signal_columns[agent] * len(values)
        self.trace.rows.present[start : start + len(values)] = values

    @cached_property
    def node_index(self) -> pd.Index:
        return pd.Index(self._setup.feeder.nodes, name="node")

    @cached_property
    def inverter_index(self) -> pd.Index:
        return pd.Index([unit.name for unit in self._setup.units], name="inverter", dtype=str)

    def check_fits_in_memory(self, until: int) -> None:
        size = (until // self._row_ticks + 1) * self.trace.row_bytes
        if size > MOST_TRACE_BYTES_IN_MEMORY:
            raise InputError(
                f"the trace would take {size / 1e9:,.0f} GB of memory; run it into a folder, "
                "or record less with record.nodes and record.every"
            )

    def stream_to(self, folder: OutputFolder, scenario: Scenario) -> None:
        self._folder = folder
        for name, content in input_copies(self._setup).items():
            folder.write(name, content)
        self.trace.stream_to(folder.streamed("trace.nc"))
        self._save(folder, scenario, self._summary(scenario, _UNFINISHED))

    def log(self, tick: int, happenings: Iterable[Happening], place: int = -1) -> None:
        self.journal.log += [(tick, place, happening) for happening in happenings]

    def note_protection(self, tick: int, i: int, what: int) -> None:
        word = "voltage_trip" if what == TRIPS else "return_to_service"
        self.tally.trips["trips"][i] += what == TRIPS
        self.log(tick, [Happening(word, (self._setup.units[i].name,))], place=i)

    def change_stage(
        self, tick: int, stage: Stage, live: Flags, last_pu: Floats, is_event: bool
    ) -> None:
        """A device's own move is part of the run's course, and does not restart the verdict."""
        journal, setup, switching = self.journal, self._setup, stage.feeder.switching
        if tick or not is_event:
            journal.operations.take_in(switching)
        else:
            journal.operations.start_from(switching)
        if is_event:
            self._note_moment(last_pu)
            journal.judge.begin(self._evidence, tick, journal.stage, stage, live)
            voltages.watch(self.tally, setup.feeder, self._judged_in(stage), live)
            voltages.watch_inverters(self.tally, stage.units, to_ticks(setup.scenario.grid.period))
            if not tick:
                journal.supplies.clear()
            before = journal.stage.feeder
            has_lost_more = not live.all() and stage.feeder.load_scales != before.load_scales
            if not tick or has_lost_more or switching.closed != before.switching.closed:
                journal.supplies.append(Supply(tick, stage, live))
        journal.stage = stage

    def note_positions(self, stage: Stage) -> None:
        """Devices have moved by themselves."""
        self.journal.operations.take_in(stage.feeder.switching)
        self.journal.stage = stage

    def note_moves(self, moves: Moves) -> None:
        self.journal.judge.note_moves(self._setup.devices_in(self.journal.stage), moves)

    def _judged_in(self, stage: Stage) -> Judged:
        """A switching can take a section's ground away."""
        ungrounded = self._setup.circuit.network(stage.feeder.switching).ungrounded
        if (key := ungrounded.tobytes()) not in self._judged:
            self._judged = {key: judged_voltages(self._setup.feeder, ungrounded)}
        return self._judged[key]

    def review(self, voltage_pu: Floats) -> int:
        """After the first solve of a stretch, and then as often as the value returned says."""
        if self.history.solves == 1:
            self._note_moment(voltage_pu)
        return self.journal.judge.review(self._evidence)

    def pause(self, trial: Callable[[Suspect], Judgement], tick: int) -> None:
        self.journal.judge.pause(self._evidence, trial, tick)

    def hold_profiles(self, tick: int, live: Flags) -> None:
        """For a copy of a run: forget its oscillations, and judge it as one without profiles."""
        self._evidence = self._evidence._replace(is_steady=True)
        self.history.restart()
        self.tally.trips[["chain", "cycles"]] = 0, 0
        self.journal.judge, stage = Judge(), self.journal.stage
        self.journal.judge.begin(self._evidence, tick, stage, stage, live)

    def verdict(self, is_pending: bool) -> tuple[Judgement, list[Cycle]]:
        return self.journal.judge.verdict(self._evidence, is_pending)

    def keep_fresh(self) -> None:
        """Write out what has gathered, so that even a killed run leaves nearly all of it."""
        if self._folder and time.monotonic() > self._flushed + _FLUSH_EVERY_S:
            self.trace.flush()
            if len(self.journal.log) > 1.1 * self._saved_log:
                self._folder.write("events.csv", csv_text(self._events()[EVENT_COLUMNS]))
                self._saved_log = len(self.journal.log)
            self._flushed = time.monotonic()

    def close(
        self,
        tick: int,
        scenario: Scenario,
        last_pu: Floats,
        failure: str | None,
        is_pending: bool,
        artefacts: Callable[[dict[str, Any], pd.DataFrame], list[Finding]],
    ) -> RunData:
        setup, journal = self._setup, self.journal
        voltages.advance(bundled(self.tally), tick)
        excursions.finish(self.tally.excursions, tick)
        is_flowing = batteries.finish(self.batteries, tick)
        self._note_moment(last_pu, last=True)
        self._add_worst_moments()
        if failure:
            self.log(tick, [Happening("failed", (), failure)], place=len(setup.units))
            judgement = Judgement("failed", failure)
            cycles = journal.judge.oscillations(self._evidence, [])
        else:
            judgement, cycles = self.verdict(is_pending)
            if setup.batteries:
                judgement = with_batteries(judgement, is_flowing, setup.profiles.is_constant)
        earlier = [cycle.as_entry() for cycle in cycles if cycle.last_tick <= journal.judge.start]
        summary = self._summary(scenario, judgement)
        summary |= {"end_s": to_seconds(tick), "earlier_oscillations": earlier}
        hunters = {name for cycle in cycles for name in cycle.judgement.oscillation_culprits}
        inverters = inverter_figures.table(setup, self.tally.customers, self.tally.trips["trips"])
        events, tables = (
            self._events(),
            {
                "inverters": batteries.added_to(inverters, self.batteries),
                "devices": journal.operations.table(hunters & {d.name for d in setup.devices}),
                "branches": self.flows.table(),
                **({"links": messages.table(self.links, setup.links.names)} if self.links else {}),
            },
        )
        self._measured = Measured(setup, summary, tables, self.tally.excursions, self.flows)
        findings = [*self._findings(summary, cycles, events, tables)]
        summary |= as_summary(findings)
        summary |= as_summary(findings + (excuses := artefacts(summary, events)))
        summary["criteria"] = criteria(self._measured, journal.has_guesses)
        for finding in excuses:
            if finding.place == "grid.period" and judgement.verdict == "oscillating":
                reason = finding.sentence[0].lower() + finding.sentence[1:].removesuffix(".")
                summary |= {"reason": reason, "oscillation_cause": "period"}
        ticks, who = journal.actions.in_order().T
        acted = pd.DataFrame(
            {"time_s": ticks / TICKS_PER_SECOND, "inverter": self.inverter_index[who]}
        )
        trace = self.trace.close()
        if self._folder:
            self._folder.write("actions.csv", csv_text(acted))
            for name, table in tables.items():
                self._folder.write(f"{name}.csv", csv_text(table))
            self._save(self._folder, scenario, summary)
        folder = self._folder.path if self._folder else None
        return RunData(scenario, trace, events, acted, summary, folder, **tables)

    def breaches(self) -> Breaches:
        """Once it is closed."""
        return breaches(self._measured, self.journal.has_guesses)

    def _findings(
        self,
        summary: dict[str, Any],
        cycles: list[Cycle],
        events: pd.DataFrame,
        tables: dict[str, pd.DataFrame],
    ) -> Iterator[Finding]:
        setup, journal, tally = self._setup, self.journal, self.tally
        judge, times, end_s = journal.judge, TimeStyle.of(summary), summary["end_s"]
        if summary["verdict"] == "failed":
            sentence = f"The run stopped early: {summary['reason']}."
            yield Finding("failure", FAIL, "", end_s, None, "", sentence)
        if summary["voltage_min_pu"] is None:  # there was no solve, or none but guesses
            return
        yield from supply_findings.lost_load(setup, journal.supplies, to_ticks(end_s), times)
        yield from supply_findings.reverse_flow(summary, self.flows.caveat)
        yield from supply_findings.reverse_flow_within(summary, self.flows)
        yield from limit_findings(self._measured, journal.has_guesses)
        yield from control_findings.hunting_findings(cycles, times)
        yield from control_findings.trip_findings(setup, tables["inverters"], events, summary)
        yield from control_findings.ringing_findings(judge.inquiry.ringing, times)
        yield from control_findings.scatter_findings(judge.scatter_pu)
        yield from control_findings.saturation_findings(setup, tally.customers, summary)
        yield from control_findings.tap_limit_findings(setup, journal.operations.at_their_ends())
        if summary["verdict"] != "failed":
            yield from control_findings.not_looked_for(setup, judge, tally.trips, summary)

    def _add_worst_moments(self) -> None:
        """Each becomes a moment, or gives its name to the one at its time."""
        journal, nothing = self.journal, np.full(len(self._setup.feeder.nodes), np.nan)
        worst: list[tuple[tuple[str, str], int, Floats, dict[str, float]]] = [
            ((word, "voltage"), int(extreme["tick"]), voltage_pu, {})
            for word, extreme, voltage_pu in zip(
                ("lowest", "highest"), self.tally.extremes, self.tally.worst, strict=False
            )
            if np.isfinite(extreme["value"])
        ]
        if loaded := self.flows.worst_loading():
            worst.append((("highest", "loading"), loaded[0], nothing, loaded[1]))
        moments = {moment.tick: moment for moment in journal.moments}
        for why, tick, voltage_pu, loading in worst:
            stage = next(each.stage for each in reversed(journal.supplies) if each.tick <= tick)
            new = Moment(tick, stage, voltage_pu, self._judged_in(stage).scale, loading)
            old = moments.get(tick, new)
            loading = loading or old.loading_percent
            moments[tick] = old._replace(why=(*old.why, why), loading_percent=loading)
        journal.moments[:] = (moments[tick] for tick in sorted(moments))

    def _note_moment(self, voltage_pu: Floats, last: bool = False) -> None:
        moments, tick = self.journal.moments, int(self.tally.totals["tick"][0])
        known = moments and moments[-1][0] == tick
        usable = self.tally.totals["solves"][0] and np.isfinite(voltage_pu).all()
        if usable and not known and (last or len(moments) < _MOST_MOMENTS - 1):
            stage, judged = self.journal.stage, voltages.as_judged(self.tally, voltage_pu)
            scale, loading = self._judged_in(stage).scale, self.flows.loading_percent()
            moments.append(Moment(tick, stage, judged, scale, loading))

    def _events(self) -> pd.DataFrame:
        log = sorted(self.journal.log, key=lambda entry: entry[:2])
        rows = [
            (to_seconds(tick), x.event, " ".join(x.targets), x.detail, x.targets, x.cause, x.tap)
            for tick, _, x in log
        ]
        return pd.DataFrame(rows, columns=[*EVENT_COLUMNS, "targets", "cause", "tap"])

    def _summary(self, scenario: Scenario, judgement: Judgement) -> dict[str, Any]:
        setup, journal = self._setup, self.journal
        text, copies = stored_form(scenario)
        hashes = {
            name: hashlib.sha256(profile_bytes(each)).hexdigest() for name, each in copies.items()
        }
        return {
            "format": FORMAT,
            **asdict(judgement),
            "oscillation_nodes": list(judgement.oscillation_nodes),
            "oscillation_culprits": list(judgement.oscillation_culprits),
            "scatter_pu": journal.judge.scatter_pu or None,
            "passed": False,
            "findings": [],
            "criteria": [],
            "assumptions": [asdict(each) for each in assumptions(setup)],
            "last_change_s": to_seconds(journal.judge.start),
            "earlier_oscillations": [cycle.as_entry() for cycle in journal.judge.inquiry.swings],
            **voltages.figures(self.tally, setup.feeder, scenario.limits),
            "trips": int(control_findings.trips_of_units(setup, self.tally.trips["trips"]).sum()),
            **inverter_figures.evenness(setup, self.tally.customers),
            **journal.operations.totals(),
            **self.flows.figures(int(self.tally.totals["tick"][0])),
            **messages.figures(self.links),
            **batteries.figures(self.batteries),
            "start_time_s": scenario.run.start_time,
            "duration_s": scenario.run.duration,
            "end_s": None,
            "nodes": len(setup.feeder.nodes),
            "inverters": len(setup.units),
            "synthetic_sun": setup.profiles.drive.is_synthetic,
            "profiles": list(map(asdict, setup.profiles.drive.understood)),
            "warnings": journal.warnings,
            "versions": dict(_versions()),
            "input_hashes": {"scenario": digest(text), "feeder": setup.loaded.digest, **hashes},
        }

    def _save(self, folder: OutputFolder, scenario: Scenario, summary: dict[str, Any]) -> None:
        folder.write("scenario.toml", stored_form(scenario)[0])
        folder.write("events.csv", csv_text(self._events()[EVENT_COLUMNS]))
        folder.write("summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")


@cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "simpy")}
    return {"inverter-cosim": __version__, "python": platform.python_version(), **libraries}

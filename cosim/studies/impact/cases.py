"""The cases of an impact study. Each is a run of the scenario, with a few keys changed."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents.ticks import to_seconds, to_ticks
from cosim.engine.choice import on_quicker_engine
from cosim.engine.running import new_engine, run_through
from cosim.recording.criteria import Criterion
from cosim.recording.folders.run_data import RunData
from cosim.report.series import thin
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.scenario.time_style import TimeStyle
from cosim.studies.driver.store import Row
from cosim.studies.driver.worker import located
from cosim.studies.hosting.moments import sampled
from cosim.studies.hosting.template import NAME

LIGHT_SHARE, STEP_PERCENT, HELD_S = 0.3, 3.0, 600.0
PROFILES = "through the profiles"
_DAYLIGHT = 0.5  # of the plant's best sun
_MOST_ROWS = 20_000
_FULL = {"csv": "1\n1\n", "step": 1.0, "after_end": "repeat"}
_STEP = "voltage_change"
_NAMING = ("inverters", "trip", "reconnect")


class Loading(NamedTuple):
    name: str
    tick: int
    """The moment at which the profiles are held."""
    scale: float | None
    """Of the nominal load, in place of the load's profile."""
    words: str
    is_default: bool


def loadings(setup: Setup, light: float | None, peak: float | None) -> list[Loading]:
    settings, run = setup.scenario.feeder, setup.scenario.run
    ticks, levels = sampled(setup, setup.scenario.grid.period)
    sun, others, load = levels.T[:3]
    lightest = np.where(sun >= _DAYLIGHT * sun.max(), load - others, np.inf).argmin()
    scale, found = settings.load_scale, []
    for name, given, k, usual in (
        ("light load", light, lightest, scale if scale < 1 else LIGHT_SHARE),
        ("peak load", peak, load.argmax(), max(scale, 1.0)),
    ):
        if given is None and settings.load_profile:
            moment = TimeStyle(run.start_time, run.duration).moment(to_seconds(ticks[k]))
            which = "lightest in daylight" if name == "light load" else "heaviest"
            words = f"The profile's {which}: {load[k]:,.5g} kW, at {moment}."
            found.append(Loading(name, int(ticks[k]), None, words, False))
        else:
            share, tick = usual if given is None else given, int(ticks[(sun + others).argmax()])
            is_default = given is None and not (share == scale != 1)
            words = f"{100 * share:.4g}% of the nominal load."
            found.append(Loading(name, tick, share, words, is_default))
    return found


def without_plant(data: dict[str, Any]) -> dict[str, Any]:
    """Events lose whatever they did to it."""
    groups = [group for group in data["inverters"] if group.get("name") != NAME]
    gone, events = {NAME, *["all"] * (not groups)}, []
    for event in map(dict, data["events"]):
        if event.get("set") and not event.get("coordinators"):
            event.setdefault("inverters", ["all"])
        for key in [key for key in _NAMING if key in event]:
            event[key] = [name for name in event[key] if name not in gone]
            if not event[key]:
                del event[key]
                if key == "inverters" and "coordinators" not in event:
                    del event["set"]
        events += [event] * (len(event) > 1)
    return data | {"inverters": groups, "events": events}


def held(data: dict[str, Any], loading: Loading, trips: bool, has_plant: bool) -> dict[str, Any]:
    """The plant at full output, from rest and second by second, after the events at 0."""
    data = copy.deepcopy(data)
    grid, limits, feeder = data["grid"], data["limits"], data["feeder"]
    grid |= {
        "period": min(grid["period"], 1.0),
        "update": grid["update"].replace("rest", "periodic"),
    }
    for group in (x for x in data["inverters"] if x.get("name") == NAME and "profile" in x):
        group["profile"] = _FULL
    if loading.scale is not None:
        shape = feeder.pop("load_profile", {})
        feeder["load_scale"] = loading.scale
        for group in (
            x for x in data["inverters"] if x.get("rule") == "model" and "shape" in shape
        ):
            group.setdefault("profile", shape)
    data["events"] = [event for event in data["events"] if not to_ticks(event["at"])]
    for event in data["events"]:  # none may undo what the case is about
        if trip := [name for name in event.pop("trip", ()) if name != NAME]:
            event["trip"] = trip
        if loading.scale is not None and "loads" not in event:
            event.pop("load_scale", None)
    data["events"] = [event for event in data["events"] if len(event) > 1]
    for key in ("tap_operations", "curtailment_percent"):  # they are sums over a real day
        limits.pop(key, None)
    if trips:
        data["events"] += [{"at": grid["period"], "trip": NAME}] * has_plant
        limits.setdefault("voltage_change_percent", STEP_PERCENT)
    else:  # what stays outside at rest stays there for longer than any limit allows
        limits |= {"voltage_averaging": 0, "voltage_duration": 0, "voltage_change_percent": None}
    data["run"] |= {"start": "rest", "duration": max(data["run"]["duration"], grid["period"])}
    return data


@dataclass(eq=False)
class CaseTask:
    scenario: dict[str, Any]
    tick: int | None
    """At which the profiles are held, if they are."""
    path: list[str]
    """The buses whose voltages are wanted."""

    def __call__(self, home: Path) -> Row:
        grid, run = self.scenario["grid"], self.scenario["run"]
        every = int(run["duration"] / grid["period"] / _MOST_ROWS) + 1
        record = {"nodes": [], "actions": 0, "every": every}
        setup = prepare(located(self.scenario | {"record": record}, home))
        limits = setup.scenario.limits
        if self.tick is None:
            return self._judged(setup)
        duration_s = max(HELD_S, 2 * limits.voltage_duration, limits.voltage_averaging)
        row = self._judged(setup.changed(duration=duration_s).untraced())
        if limits.voltage_change_percent:  # of the trip itself, not of a capacitor that follows it
            step = self._judged(setup.changed(duration=grid["period"]).untraced())
            for key, kind in (("criteria", "criterion"), ("findings", "kind")):
                row[key] = [x for x in row[key] if x[kind] != _STEP]
                row[key] += [x for x in step[key] if x[kind] == _STEP]
            row["breaches"][_STEP] = step["breaches"].get(_STEP, {})
        return row

    def _judged(self, setup: Setup) -> Row:
        engine = new_engine(on_quicker_engine(setup))
        if self.tick is not None:
            engine.core.pace["held_at"] = max(self.tick, 1)
        result = run_through(engine)
        summary, first = result.summary, next(iter(engine.recorder.journal.moments), None)
        row: Row = {"findings": summary["findings"]}
        row["criteria"] = [*summary["criteria"], *(x.as_row() for x in _further(setup, result))]
        row["breaches"] = {
            kind: {place: float(x) for place, x in places.items()}
            for kind, places in engine.recorder.breaches().items()
        }
        if self.tick is None and result.trace.sizes["time"]:
            time = result.trace["time"].to_numpy()
            ends = (thin(time, result.trace[f"voltage_{x}"].to_numpy()) for x in ("max", "min"))
            row["course"] = [[each.tolist() for each in end] for end in ends]
        elif first:
            own = (setup.feeder.indices(bus, setup.feeder.buses[bus].phases) for bus in self.path)
            highest = (np.fmax.reduce(first.voltage_pu[nodes]) for nodes in own)
            row["along"] = [float(x) if x > 0 else None for x in highest]
        return row


def _further(setup: Setup, result: RunData) -> list[Criterion]:
    summary, found = result.summary, []
    for kind, is_there in (
        ("tap", setup.feeder.regulators and setup.scenario.feeder.regulators == "auto"),
        ("capacitor", any(device.steps for device in setup.devices)),
    ):
        name, key = f"All {kind} operations", f"{kind}_operations"
        found += [Criterion(f"all_{key}", name, "", summary[key])] * bool(is_there)
    return found

"""`cosim hosting`: check the study, share it out, and gather its table."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from agents.streams import stream_key
from cosim.engine.choice import say_if_quickened
from cosim.errors import warn
from cosim.recording.criteria import amount, worst_of
from cosim.recording.folders.csv_tables import csv_text
from cosim.recording.limits import LIMITS
from cosim.scenario.files import ScenarioLike
from cosim.scenario.setup.assumptions import Assumption, assumptions, doubts_of_a_plant
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.studies.driver.store import Row
from cosim.studies.driver.study import Study, Work, key_of
from cosim.studies.driver.worker_inputs import Packer
from cosim.studies.hosting import template
from cosim.studies.hosting.assessment import BusesTask, PlacementTask
from cosim.studies.hosting.moments import choose_moments
from cosim.studies.hosting.whole_runs import (
    MOST_SOLVES,
    has_limits_of_a_run,
    is_short_enough,
    needs_whole_runs,
)
from feeders.errors import InputError, some
from feeders.limits import MOST_RUNS

UP_TO_KW = 20_000.0
_PASSIVE_IN_A_TASK, _OTHERS_IN_A_TASK = 128, 8
_LEVELS = 10
_LIMITS = [*(limit.kind for limit in template.AT_REST), "oscillation"]
_LIMITS += [kind for kind in LIMITS if kind not in _LIMITS]
_NEARLY = {"pu": 0.002, "V": 0.5, "%": 0.02}  # the last is a share of the limit
_FILES = ("hosting.csv", "report.html")
_TEXTS = ["where", "taps", "remark"]
_PLACE = ["limit", "where", "time_s", "stage_s"]


def hosting(
    scenario: ScenarioLike,
    out: str | os.PathLike[str] | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    up_to_kw: float | None = None,
    placements: int | None = None,
    penetrations: Iterable[float] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: bool = False,
) -> pd.DataFrame:
    """The largest plant at each bus of the group `candidate`, as hosting.csv has it.

    With `placements`, that many random spreads of it are tried at each penetration instead.
    """
    study = Study(out, force, jobs, scheduler, progress)
    _check_options(up_to_kw, placements, penetrations)
    given = prepare(scenario, changes)
    data, notes = template.as_searched(given.scenario)
    setup = given if data == given.scenario.model_dump(exclude_none=True) else prepare(data)
    notes = [*given.notes, *notes, *template.check(setup)]
    notes += doubts_of_a_plant(given, template.NAME, has_one_load=True)
    notes += _without_runs(setup, given.scenario.grid.period, bool(placements))
    choose_moments(setup, given.scenario.grid.period)  # to refuse a run in the dark
    levels = [] if placements is None else _levels(setup, penetrations)
    warn(notes)
    if needs_whole_runs(setup) or not template.is_passive(setup):
        say_if_quickened(setup)
    search = _Search(setup, given, study)
    with study.opened("hosting", given.inputs, search.packer.payload) as folder:
        as_run = given.changed(start="rest")
        search.files |= (files := study.saving(as_run))
        if placements is None:
            table = search.by_bus(float(up_to_kw or UP_TO_KW))
        else:
            table, each = search.spread(placements, levels)
            files |= {"placements.csv": csv_text(each)}
        warn(found := [*_little_room(search.headroom), *search.notes])
        table.attrs = {"headroom": search.headroom, "assumptions": _assumptions(as_run)}
        if folder:
            from cosim.studies.hosting.report import render_hosting

            files |= {"hosting.csv": csv_text(table)}
            files |= {"report.html": render_hosting(setup, table, [*found, *notes])}
            for name, text in files.items():
                folder.write(name, text)
    return table


def _assumptions(setup: Setup) -> list[Row]:
    found = assumptions(setup)
    if setup.devices:
        text = "A capacity holds from their own rest, and from their highest and their lowest."
        found.insert([x.topic for x in found].index("Taps") + 1, Assumption("Taps", text))
    return list(map(asdict, found))


def _without_runs(setup: Setup, period_s: float, has_placements: bool) -> Iterator[str]:
    if needs_whole_runs(setup) and not is_short_enough(setup.scenario, period_s):
        yield (
            f"no run is made of over {MOST_SOLVES:,} solves, so every moment is held to the limits "
            "at rest, and tap operations are not counted; check your plant with cosim run"
        )
    elif has_placements and needs_whole_runs(setup) and not has_limits_of_a_run(setup):
        yield "placements are judged at rest, and a run can go higher before its controls answer"


def _little_room(headroom: list[Row]) -> Iterator[str]:
    for row in headroom:
        nearly = _NEARLY[row["unit"]] * (row["limit"] if row["unit"] == "%" else 1)
        when = f"at {row['time_s']:g} s" + f", as switched at {row['stage_s']:g} s" * bool(
            row["stage_s"]
        )
        fact = f"without the candidate, the {row['name'].lower()} is {amount(row)}"
        fact += f" at {row['place']} {when}"
        fact += f" ({some(row['taps'].split(', '), 4)})" * bool(row["taps"])
        if not row["passed"]:
            yield f"{fact}, beyond its limit; no plant fits that worsens it (see tolerant_kw)"
        elif row["margin"] < nearly:
            yield f"{fact}, which leaves almost no room: its margin is {amount(row, 'margin')}"


def _check_options(up_to_kw: Any, placements: Any, penetrations: object) -> None:
    if up_to_kw is not None and not (isinstance(up_to_kw, int | float) and 0 < up_to_kw < math.inf):
        raise InputError(f"up_to_kw (--up-to) must be a number of kW above 0, not {up_to_kw!r}")
    if placements is None and penetrations is not None:
        raise InputError("penetrations belong to random placements; also give placements")
    if placements is not None and not (isinstance(placements, int) and 0 < placements <= MOST_RUNS):
        raise InputError(f"placements must be a whole number from 1 to {MOST_RUNS:,}")
    if placements is not None and up_to_kw is not None:
        raise InputError("up_to_kw (--up-to) is for single plants; give penetrations instead")


def _load_kw(setup: Setup) -> float:
    return sum(max(load.kw, 0) for load in setup.feeder.loads if load.kind == "load")


def _plants_kw(setup: Setup) -> list[float]:
    return [sum(setup.units[i].kw for i in plant) for plant in template.plants(setup)]


def _levels(setup: Setup, given: Iterable[float] | None) -> list[float]:
    if not (load_kw := _load_kw(setup)):
        raise InputError("the feeder has no load, so no penetration; leave out placements")
    most = sum(_plants_kw(setup)) / load_kw
    if given is None:
        return [most * (k + 1) / _LEVELS for k in range(_LEVELS)]
    try:
        levels = sorted({float(level) for level in given})
    except (TypeError, ValueError):
        levels = []
    if isinstance(given, str) or not (levels and all(0 < x < math.inf for x in levels)):
        raise InputError("penetrations must be shares of the nominal load above 0, such as 0.2,0.4")
    if levels[-1] > most * (1 + 1e-9):
        raise InputError(
            f"a penetration of {levels[-1]:g} cannot be reached: with a system at every one of its "
            f"buses, the candidate is {most:.4g} of the load; make the systems larger"
        )
    return levels


class _Search:
    def __init__(self, setup: Setup, given: Setup, study: Study) -> None:
        self._setup, self._study = setup, study
        self._grid = given.scenario.grid.model_dump(include={"period", "update"})
        self.packer, self._plants = Packer(), template.plants(setup)
        self._key, _, self._data = self.packer.add(setup)
        self.notes: list[str] = []
        self.headroom: list[Row] = []
        self.files: dict[str, str | bytes] = {}

    def _finish(self, tasks: Mapping[Any, Work], *files: str) -> list[Row]:
        first = {facts: key_of(self._key, self._grid["period"], facts) for facts in tasks}
        keys = (
            {k: key_of(x, "rest") for k, x in first.items()}
            if self._grid["update"] == "rest"
            else first
        )
        keyed, earlier = {keys[k]: tasks[k] for k in tasks}, {first[k]: keys[k] for k in tasks}
        done = self._study.finish_all(keyed, (*_FILES, *files, *self.files), earlier)
        self.headroom = worst_of(row for part in done for row in part.get("headroom", ()))
        self.notes = list(dict.fromkeys(note for part in done for note in part["notes"]))
        return [row for part in done for row in part["rows"]]

    def by_bus(self, most_kw: float) -> pd.DataFrame:
        setup = self._setup
        size = _PASSIVE_IN_A_TASK if template.is_passive(setup) else _OTHERS_IN_A_TASK
        size = 1 if template.takes_steps(setup) else size
        by_sun = defaultdict(list)  # each sun has its own critical moments
        for k, plant in enumerate(self._plants):
            by_sun[int(setup.profiles.sun[plant[0]])].append(k)
        parts = [tuple(x[k : k + size]) for x in by_sun.values() for k in range(0, len(x), size)]
        tasks = {(x, most_kw): BusesTask(self._data, self._grid, list(x), most_kw) for x in parts}
        figures = [
            *(f"{limit}_kw" for limit in _LIMITS),
            "passes_again_kw",
            "own_taps_kw",
            "tolerant_kw",
        ]
        table = pd.DataFrame(self._finish(tasks), columns=["kw", *_PLACE, *figures, *_TEXTS[1:]])
        table = table.set_axis([k for part in parts for k in part]).sort_index()
        table = table.reset_index(drop=True).astype(
            dict.fromkeys(["time_s", "stage_s", *figures], float)
        )
        units = [[setup.units[i] for i in plant] for plant in self._plants]
        table.insert(0, "bus", [plant[0].port.bus for plant in units])
        table["phases"] = [" ".join(".".join(map(str, u.port.phases)) for u in x) for x in units]
        return table.assign(**{k: table[k].astype(object).fillna("").astype(str) for k in _TEXTS})

    def spread(self, count: int, levels: list[float]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The share that passes at each level; and each placement's fate."""
        setup, load_kw = self._setup, _load_kw(self._setup)
        entries = None if template.takes_steps(setup) else len(self._plants)
        tasks, labels = {}, []
        for number in range(count):
            filled = list(self._filled(number, [level * load_kw for level in levels]))
            tasks[number, *levels] = PlacementTask(self._data, self._grid, filled, entries)
            labels += [
                {
                    "placement": number + 1,
                    "penetration": x,
                    "kw": x * load_kw,
                    "systems": len(sizes),
                }
                for x, sizes in zip(levels, filled, strict=True)
            ]
        fates = pd.DataFrame(self._finish(tasks, "placements.csv"), columns=["passed", *_PLACE])
        each = pd.concat([pd.DataFrame(labels), fates], axis=1)
        shares = {"share_passing": each["passed"]}
        shares |= {f"share_{limit}": each["limit"] == limit for limit in (*_LIMITS, "power_flow")}
        table = pd.DataFrame(shares).groupby([each["penetration"], each["kw"]]).mean()
        return table.reset_index(), each

    def _filled(self, number: int, totals_kw: list[float]) -> Iterator[dict[int, float]]:
        """Systems are added in one random order, and the last is cut to fit."""
        setup, sizes = self._setup, np.array(_plants_kw(self._setup))
        names = (setup.units[plant[0]].name for plant in self._plants)
        order = np.argsort(
            [int(stream_key(setup.scenario.run.seed, x, f"placement {number}")) / 2 for x in names]
        )
        before = np.append(0, sizes[order].cumsum()[:-1])
        for total_kw in totals_kw:
            kw = np.minimum(sizes[order], total_kw - before)
            yield {
                k: x
                for k, x in zip(order.tolist(), kw.tolist(), strict=True)
                if x > 1e-9 * total_kw
            }

"""`cosim tune`: a design for each response time, the best of them, and what it is compared with."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.engine.choice import say_if_quickened
from cosim.errors import warn
from cosim.recording.folders.csv_tables import csv_text
from cosim.recording.folders.folder import input_copies, stored_form
from cosim.scenario.files import ScenarioLike
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.assumptions import Assumption, assumptions
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.studies.driver.store import Row
from cosim.studies.driver.study import Study, key_of
from cosim.studies.driver.worker_inputs import Packer
from cosim.studies.tuning import exports, set_points
from cosim.studies.tuning.choosing import best_time_s, why_not
from cosim.studies.tuning.designing import BEST, BOUND, DEFAULT, DESIGN, GIVEN, NONE, CurvesTask
from cosim.studies.tuning.layout import lay_out
from cosim.studies.tuning.observing import Aim
from feeders.errors import InputError, some

RESPONSE_TIMES_S = (1.0, 2.0, 5.0, 10.0, 20.0, 45.0, 90.0)
_BOUND_RESPONSE_S = 5.0
_FEWEST_SOLVES = 48
_AS_GIVEN, _SET_POINTS = "scenario-as-given.toml", "set_points.csv"
_SET_POINT_COLUMNS = ("regulator", "given_volts", "set_volts", "least_volts", "most_volts")
_FILES = (
    "comparison.csv",
    "curves.csv",
    "scenario.toml",
    "report.html",
    *exports.FIXED_FILES,
)


class Tuning(NamedTuple):
    comparison: pd.DataFrame
    curves: pd.DataFrame
    scenario: Scenario | None
    """With the design in it, or as given if that is no worse. None if no design is stable."""


def tune(
    scenario: ScenarioLike,
    out: str | os.PathLike[str] | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    per_group: bool = False,
    target_pu: float = 1.0,
    var_weight: float = 0.0,
    regulators: bool = False,
    set_volts: tuple[float, float] | None = None,
    tap_weight: float | None = None,
    check: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: bool = False,
) -> Tuning:
    """Design the curves and the response time of every inverter that is on volt-var.

    With `regulators`, it also chooses their set points, within the range `set_volts`.
    `check` has changes, such as another day's sun, under which the result is then judged.
    """
    study = Study(out, force, jobs, scheduler, progress)
    aim, setup = _aim(target_pu, var_weight, tap_weight), prepare(scenario, changes)
    ranges = _ranges(setup, regulators, set_volts)
    layout, marked = lay_out(setup, per_group)
    other = prepare(scenario, {**(changes or {}), **check}) if check else None
    _check_runs(setup, other)
    packer = Packer()
    key, _, data = packer.add(setup)
    other_key, _, other_data = packer.add(other) if other else (None, None, None)
    warn(dict.fromkeys([*setup.notes, *(other.notes if other else ())]))

    dead_s = max(marked.units[i].settings.reaction_time or 0.0 for i in layout.inverters)
    times_s = [time for time in RESPONSE_TIMES_S if time > dead_s]
    kinds = [(DESIGN, time) for time in reversed(times_s)]
    kinds += [
        (BOUND, max(_BOUND_RESPONSE_S, *times_s[:1], 0)),
        (NONE, 0.0),
        (DEFAULT, 0.0),
        (GIVEN, 0.0),
    ]
    facts = (key, other_key, per_group, (*aim, ranges) if ranges or aim.tap_weight else aim[:2])
    tasks: dict[str, Any] = {
        key_of(*facts, kind): CurvesTask(data, other_data, layout, aim, *kind, ranges)
        for kind in kinds
    }
    files = [*_FILES, *input_copies(setup), *exports.units_of(marked, layout.inverters)]
    say_if_quickened(setup)
    with study.opened("tune", [*setup.inputs, *(other or setup).inputs], packer.payload) as folder:
        texts = study.saving(setup, _AS_GIVEN)
        files += exports.units_of(setup, layout.inverters).keys() - files
        files += [*texts.keys() - files, *[_SET_POINTS] * bool(ranges)]
        rows = dict(zip(kinds, study.finish_all(tasks, files), strict=True))
        designs = {time: rows[DESIGN, time] for time in times_s if rows[DESIGN, time]}
        shown: dict[str, Row] = {
            kind: row | {"time": time}
            for (kind, time), row in rows.items()
            if kind != DESIGN and row
        }
        if designs:
            most_steps = shown[GIVEN]["seen_steps"] if ranges and tap_weight is None else None
            shown[DESIGN] = designs[time_s := best_time_s(designs, most_steps)] | {"time": time_s}
            least = min(row["figures"]["deviation_pu2"] for row in shown.values())
            if (best := shown[DESIGN].get("best")) and best["figures"]["deviation_pu2"] <= least:
                shown[BEST] = best  # it keeps the design's taps, so others can be better still
        if shown[GIVEN]["course"] == shown[DEFAULT]["course"]:
            del shown[GIVEN]
        tuned, volts = None, {}
        if not (refusal := why_not(shown)):
            volts, design = shown[DESIGN].get("set_volts", {}), np.array(shown[DESIGN]["design"])
            tuned = prepare(
                layout.designed(set_points.with_set_points(setup.scenario, volts), design, time_s)
            )
        handed = tuned or setup
        gangs = exports.units_of(handed, layout.inverters)
        if not designs or any(len(x[0].settings.volt_var or ()) != 4 for x in gangs.values()):
            gangs = {}  # the files have room for four points
        table, curves = _comparison(shown), exports.curves_table(gangs)
        moved = [
            (name, old, volts[name], *ranges[name])
            for name, old in set_points.present(setup).items()
            if ranges and volts
        ]
        table.attrs = {
            "refusal": refusal,
            "set_points": [dict(zip(_SET_POINT_COLUMNS, row, strict=True)) for row in moved],
            "assumptions": list(
                map(asdict, [*assumptions(setup), *_aims(aim, ranges, set_volts, tap_weight)])
            ),
            "criteria": {
                k: shown[k]["criteria"]
                for k in table.index
                if "criteria" in shown[k] and k != BOUND
            },
        }
        if folder:
            from cosim.studies.tuning.report import render_tuning

            courses = {kind: shown[kind]["course"] for kind in table.index}
            costs = {time: rows[DESIGN, time].get("seen_cost", math.nan) for time in times_s}
            exported = exports.export(handed, gangs) if gangs else exports.Exports({}, [])
            warn(said := list(map(str, exported.warnings)))
            texts |= input_copies(setup) | {"scenario.toml": stored_form(handed.scenario)[0]}
            texts |= {"comparison.csv": csv_text(table.reset_index()), **exported.texts}
            texts |= {"curves.csv": csv_text(curves)} if gangs else {}
            texts |= (
                {_SET_POINTS: csv_text(pd.DataFrame(table.attrs["set_points"]))} if moved else {}
            )
            texts["report.html"] = render_tuning(
                setup,
                (table, curves),
                courses,
                costs,
                aim.target_pu,
                check,
                (said, exported.agreement),
            )
            for name, text in texts.items():
                folder.write(name, text)
    return Tuning(table, curves, handed.scenario if designs else None)


def _aim(target_pu: Any, var_weight: Any, tap_weight: Any) -> Aim:
    if not (isinstance(target_pu, int | float) and 0.9 <= target_pu <= 1.1):
        raise InputError(f"the target must be a voltage from 0.9 to 1.1 pu, not {target_pu!r}")
    for name, weight in (("reactive power", var_weight), ("a tap step", tap_weight or 0)):
        if not (isinstance(weight, int | float) and 0 <= weight < math.inf):
            raise InputError(f"the weight of {name} must be 0 or more, not {weight!r}")
    return Aim(float(target_pu), float(var_weight), float(tap_weight or 0))


def _ranges(setup: Setup, regulators: bool, given: Any) -> set_points.Ranges | None:
    if given is not None and not regulators:
        raise InputError("set_volts (--set-volts) is for the regulators; add --regulators")
    try:
        low, high = (None, None) if given is None else map(float, given)
        if low is not None and high is not None and not 2 < low <= high < math.inf:
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            "set_volts (--set-volts) must be the lowest and the highest volts, such as 118,125"
        ) from None
    return set_points.allowed(setup, (low, high) if low and high else None) if regulators else None


def _aims(
    aim: Aim, ranges: set_points.Ranges | None, given: object, tap_weight: float | None
) -> Iterator[Assumption]:
    prices = [f"{aim.var_weight:g} pu² for reactive power"] * bool(aim.var_weight)
    prices += [f"{aim.tap_weight:g} pu² for each tap step"] * bool(aim.tap_weight)
    text = f"Every voltage near {aim.target_pu:g} pu"
    text += f", at a price of {' and '.join(prices)}" if prices else ""
    text += (
        ", with no more tap steps than now if that can be."
        if ranges and tap_weight is None
        else "."
    )
    yield Assumption("Aim", text, aim == Aim(1.0, 0.0))
    if ranges:
        spans = some(f"{low:g} to {high:g} V" for low, high in ranges.values())
        yield Assumption("Set points", f"They may be from {spans}.", given is None)


def _check_runs(setup: Setup, other: Setup | None) -> None:
    for each in filter(None, (setup, other)):
        if each.scenario.run.duration < _FEWEST_SOLVES * each.scenario.grid.period:
            raise InputError(
                f"a design needs a run of at least {_FEWEST_SOLVES} periods; raise run.duration"
            )
    if other is None:
        return
    ours, theirs = ([(u.name, u.group, u.rule) for u in each.units] for each in (setup, other))
    if ours != theirs:
        raise InputError(
            "the check changes which inverters there are; change only their conditions"
        )
    same_seed = other.scenario.model_copy(
        update={"run": other.scenario.run.model_copy(update={"seed": setup.scenario.run.seed})}
    )
    if same_seed == setup.scenario != other.scenario and not setup.profiles.drive.is_synthetic:
        raise InputError("another seed changes only a synthetic sun; check with another profile")
    if other.scenario == setup.scenario:
        raise InputError("the check changes nothing; give another seed or profile, or leave it out")


def _comparison(shown: dict[str, Row]) -> pd.DataFrame:
    order = [kind for kind in (NONE, DEFAULT, GIVEN, BOUND, DESIGN, BEST) if kind in shown]
    rows = [
        {"response_time_s": shown[k].get("time") or math.nan} | shown[k]["figures"] for k in order
    ]
    return pd.DataFrame(rows, pd.Index(order, name="settings"))

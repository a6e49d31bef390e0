"""`cosim tune`: a design for each response time, the best of them, and what it is compared with."""

import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.engine.choice import say_if_quickened
from cosim.errors import warn
from cosim.recording.folders.csv_tables import csv_text
from cosim.recording.folders.folder import input_copies, stored_form
from cosim.scenario.files import ScenarioLike
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.studies.driver.store import Row
from cosim.studies.driver.study import Study, key_of
from cosim.studies.driver.worker_inputs import Packer
from cosim.studies.tuning import exports
from cosim.studies.tuning.designing import BEST, BOUND, DEFAULT, DESIGN, GIVEN, NONE, CurvesTask
from cosim.studies.tuning.layout import lay_out
from cosim.studies.tuning.observing import Aim
from feeders.errors import InputError

RESPONSE_TIMES_S = (1.0, 2.0, 5.0, 10.0, 20.0, 45.0, 90.0)
_BOUND_RESPONSE_S = 5.0
_FEWEST_SOLVES = 48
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
    """With the design in it; None if no design was stable."""


def tune(
    scenario: ScenarioLike,
    out: str | os.PathLike[str] | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    per_group: bool = False,
    target_pu: float = 1.0,
    var_weight: float = 0.0,
    check: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: bool = False,
) -> Tuning:
    """Design the curves and the response time of every inverter that is on volt-var.

    `check` has changes, such as another day's sun, under which the result is then judged.
    """
    study = Study(out, force, jobs, scheduler, progress)
    aim, setup = _aim(target_pu, var_weight), prepare(scenario, changes)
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
    tasks: dict[str, Any] = {
        key_of(key, other_key, per_group, aim, kind): CurvesTask(
            data, other_data, layout, aim, *kind
        )
        for kind in kinds
    }
    files = [*_FILES, *input_copies(setup), *exports.units_of(marked, layout.inverters)]
    say_if_quickened(setup)
    with study.opened("tune", [*setup.inputs, *(other or setup).inputs], packer.payload) as folder:
        rows = dict(zip(kinds, study.finish_all(tasks, files), strict=True))
        designs = {time: rows[DESIGN, time] for time in times_s if rows[DESIGN, time]}
        shown: dict[str, Row] = {
            kind: row | {"time": time}
            for (kind, time), row in rows.items()
            if kind != DESIGN and row
        }
        tuned = None
        if designs:
            time_s = min(designs, key=lambda time: designs[time]["seen_cost"])
            shown[DESIGN] = designs[time_s] | {"time": time_s}
            shown |= {BEST: shown[DESIGN]["best"]} if "best" in shown[DESIGN] else {}
            tuned = prepare(
                layout.designed(setup.scenario, np.array(shown[DESIGN]["design"]), time_s)
            )
        if shown[GIVEN]["course"] == shown[DEFAULT]["course"]:
            del shown[GIVEN]
        gangs = exports.units_of(tuned, layout.inverters) if tuned else {}
        result = Tuning(
            _comparison(shown), exports.curves_table(gangs), tuned.scenario if tuned else None
        )
        if folder:
            from cosim.studies.tuning.report import render_tuning

            folder.write("comparison.csv", csv_text(result.comparison.reset_index()))
            courses = {kind: shown[kind]["course"] for kind in result.comparison.index}
            costs = {time: rows[DESIGN, time].get("seen_cost", math.nan) for time in times_s}
            exported = exports.export(tuned, gangs) if tuned else exports.Exports({}, [])
            warn(said := list(map(str, exported.warnings)))
            if tuned:
                folder.write("curves.csv", csv_text(result.curves))
                texts = input_copies(tuned) | {"scenario.toml": stored_form(tuned.scenario)[0]}
                for name, text in (texts | exported.texts).items():
                    folder.write(name, text)
            page = render_tuning(
                setup, result[:2], courses, costs, aim.target_pu, check, (said, exported.agreement)
            )
            folder.write("report.html", page)
    return result


def _aim(target_pu: Any, var_weight: Any) -> Aim:
    if not (isinstance(target_pu, int | float) and 0.9 <= target_pu <= 1.1):
        raise InputError(f"the target must be a voltage from 0.9 to 1.1 pu, not {target_pu!r}")
    if not (isinstance(var_weight, int | float) and 0 <= var_weight < math.inf):
        raise InputError(f"the weight of reactive power must be 0 or more, not {var_weight!r}")
    return Aim(float(target_pu), float(var_weight))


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

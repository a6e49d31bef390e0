"""`cosim verify`: does a day on this OpenDSS model come out here as it does in OpenDSS?"""

import os
import tempfile
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from cosim.errors import warn
from cosim.profiles.keys import seconds_of_day
from cosim.scenario.inverter_keys import LONGEST_S
from cosim.studies.verification import cosim_day, opendss_day
from cosim.studies.verification.comparison import compare_courses
from feeders.errors import InputError, OfRunsOnly
from feeders.fields import Table, choice, number
from feeders.io.catalog import find_feeder
from feeders.io.document import Document
from feeders.loading import feeder_format, load_feeder
from feeders.settings import ShapeKind

_Span = Annotated[float, BeforeValidator(number(0.001, LONGEST_S))]


class _Asked(Table):
    mode: ShapeKind | None
    start: Annotated[float, BeforeValidator(seconds_of_day)] | None
    duration: _Span | None
    step: _Span | None
    controls: Annotated[str, choice("control mode", "static", "time")] | None


def verify(
    model: str | os.PathLike[str],
    *,
    mode: str | None = None,
    start: float | str | None = None,
    duration: float | None = None,
    step: float | None = None,
    controls: str | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Run a model's own day here and in OpenDSS, and compare; see docs/reference/opendss.md.

    `mode` is daily, yearly or duty, `controls` is static or time, and times are in seconds.
    Each is the script's own unless it is given.
    """
    given = {"mode": mode, "start": start, "duration": duration, "step": step, "controls": controls}
    document = Document("verify", given)
    checked = document.validate(_Asked)
    document.raise_faults()
    assert checked is not None
    path = find_feeder(os.fspath(model))
    if feeder_format(path) != "opendss":
        raise InputError(f"{model}: this is not an OpenDSS model; name a model's master file")
    feeder = load_feeder(path).whole.feeder
    asked = checked.model_dump(exclude_none=True) | {
        "usual": cosim_day.usual_day(feeder, checked.mode)
    }
    has_curves = any(load.pv and load.pv.controller for load in feeder.loads)

    with tempfile.TemporaryDirectory(prefix="cosim-") as folder:
        file, loose_file = Path(folder, "day"), Path(folder, "loose")
        if has_curves:
            answer = opendss_day.run_closely(path, asked, file, progress)
        else:
            answer = opendss_day.run_opendss(path, asked, file, None, progress)
        plan = answer["plan"]
        setup = cosim_day.own_day(path, feeder, plan)
        notes = [note for note in setup.notes if not isinstance(note, OfRunsOnly)]
        warn(notes)
        courses = cosim_day.course(setup, plan, progress), opendss_day.course(setup, answer, file)
        found = compare_courses(setup, answer, *courses)
        slack_pu = None
        if has_curves:
            loose = opendss_day.run_opendss(path, asked, loose_file, None, progress)
            courses = (
                opendss_day.course(setup, loose, loose_file),
                opendss_day.course(setup, answer, file),
            )
            slack_pu = compare_courses(setup, answer, *courses)["difference_pu"]
    return {
        "model": str(path),
        "mode": plan["mode"],
        "start_s": plan["start"],
        "step_s": plan["step"],
        "steps": plan["steps"],
        "controls": plan["controls"],
        "shapes": len(cosim_day.shapes_in_use(feeder, plan["mode"])),
        **found,
        "opendss_tolerance_pu": slack_pu,
        "warnings": notes,
    }

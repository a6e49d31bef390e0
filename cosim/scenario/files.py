"""Read a scenario from wherever it comes, and write one back."""

import copy
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cosim.profiles.keys import Profile
from cosim.scenario.changes import apply_changes
from cosim.scenario.schema import Scenario
from feeders.errors import InputError
from feeders.io.catalog import builtin_feeders, find_file
from feeders.io.document import Document, Model, Place
from feeders.io.writer import toml_pairs
from feeders.loading import feeder_format
from feeders.pandapower.python_net import held_net

ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str]

_EXAMPLES = Path(__file__).parent.parent / "examples"
_STAND_INS = {"feeder": {"source": ""}, "source": "", "buses": [], "at": 0}
_STAND_INS |= {"name": "?", "rule": "primal_dual"}


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_EXAMPLES.glob("*.toml"))}


def open_scenario(
    source: ScenarioLike, changes: Mapping[str, Any] | None = None
) -> tuple[Document, Path | None]:
    """The scenario as an unchecked document, and its file if it has one."""
    path = None
    if held_net(source):
        raise InputError(
            'a pandapower net is a feeder, not a scenario; pass {"feeder": {"source": net}}'
        )
    if isinstance(source, Scenario):
        document = Document("scenario", source.model_dump(exclude_unset=True, exclude_none=True))
    elif isinstance(source, Mapping):
        document = Document("scenario", copy.deepcopy(dict(source)))
    else:
        path = find_file("scenario", os.fspath(source), examples())
        if path.suffix.lower() in (".m", ".mat", ".xlsx"):
            raise InputError(
                f"{path}: this is not a scenario; if it is a feeder, solve it with `cosim flow`, "
                "or name it as `source` under [feeder] in a scenario"
            )
        document = Document.read(path, path.stem if path.parent == _EXAMPLES else None)
        document.data.setdefault("title", path.stem)
    apply_changes(document, changes or {})
    return document, path


def validate_leniently(document: Document) -> Scenario:
    """Note every fault of form, and return the scenario without the faulty keys.

    What is left can still be checked against the feeder, so that all faults come at once.
    """
    scenario = document.validate(Scenario)
    data = document.data
    while scenario is None:
        try:
            scenario = Scenario.model_validate(data)
        except ValidationError as error:
            data = copy.deepcopy(data) if data is document.data else data
            for details in error.errors():
                _repair(data, details["loc"], details["type"] == "missing")
    return scenario


def _repair(data: dict[str, Any], place: Place, missing: bool) -> None:
    table: Any = data
    if place[0] in ("inverters", "coordinators", "events") and len(place) > 1:
        rows = data[place[0]]
        rows = data[place[0]] = list(rows) if isinstance(rows, list | tuple) else [rows]
        index = int(place[1])
        if len(place) == 2 or not isinstance(rows[index], dict):
            rows[index] = {}
            return
        table, place = rows[index], place[2:]
    elif len(place) > 1 and isinstance(data.get(str(place[0])), dict):
        table, place = data[str(place[0])], place[1:]
    if missing and place[0] in _STAND_INS and len(place) == 1:
        table[place[0]] = copy.deepcopy(_STAND_INS[str(place[0])])
    else:
        table.pop(place[0], None)


def map_profiles(scenario: Scenario, change: Callable[[Place, Profile], Profile]) -> Scenario:
    """The scenario with each profile replaced."""

    def changed(table: Model, place: Place, *keys: str) -> Model:
        given = {
            key: getattr(table, key) for key in keys if isinstance(getattr(table, key), Profile)
        }
        return table.model_copy(update={k: change((*place, k), v) for k, v in given.items()})

    feeder = changed(scenario.feeder, ("feeder",), "load_profile", "source_profile")
    groups = tuple(
        changed(g, ("inverters", i), "profile", "export_limit_kw")
        for i, g in enumerate(scenario.inverters)
    )
    return scenario.model_copy(update={"feeder": feeder, "inverters": groups})


def scenario_text(scenario: Scenario) -> str:
    lines = []
    for key, value in scenario.model_dump(exclude_none=True).items():
        if isinstance(value, dict):
            lines += ["", f"[{key}]", *toml_pairs(value)]
        elif isinstance(value, tuple):
            lines += [line for table in value for line in ("", f"[[{key}]]", *toml_pairs(table))]
        else:
            lines += toml_pairs({key: value})
    return "\n".join(lines) + "\n"


def feeder_path(source: ScenarioLike) -> Path | None:
    """The feeder that `source` names, or None if it is a scenario."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = find_file("feeder or scenario", os.fspath(source), builtin_feeders() | examples())
    if feeder_format(path) != "toml":
        return path
    keys = Document.read(path).data.keys()
    return path if "feeder" not in keys and keys & {"source", "lines"} else None

"""Files that a group takes keys from: a CSV list as its `buses`, and EPRI `settings`."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

from agents.grid_codes import GRID_CODES
from cosim.scenario.epri import read_settings
from cosim.scenario.inverter_keys import NUMERIC_KEYS
from feeders.errors import InputError
from feeders.io.catalog import find_file
from feeders.io.columns import APPARENT, POWER, Column, Columns
from feeders.io.document import Document
from feeders.limits import MOST_INVERTERS

_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0}
_TIMES = ("period", "offset", "delay", "delay_spread", "filter_time", "actuation_delay")
_COLUMNS = {
    key: Column(
        [key.replace("_per_", "_").replace("_", " ")],
        _SECONDS if key in _TIMES else {"": 1.0, "pu": 1.0},
    )
    for key in NUMERIC_KEYS
} | {
    "bus": Column(("bus", "node", "buses", "bus name", "bus id"), is_text=True),
    "phase": Column(("phase", "phases"), is_text=True),
    "kva": Column(("s", "rating", "nameplate", "size", "capacity", ""), APPARENT),
    "kw": Column(("p", "power", "nameplate", "output", "capacity", ""), POWER),
    "export_limit_kw": Column(("export limit", "export"), POWER),
    "rule": Column(("rule",), is_text=True),
    "grid_code": Column(("grid code",), is_text=True),
    "connection": Column(("connection",), is_text=True),
}

_List = tuple[Columns, list[tuple[str, dict[str, Any]]]]


def expand_includes(document: Document, folder: Path) -> tuple[list[str], list[Path]]:
    """Put each file's contents into its group. Returns notes for the user, and the files read."""
    notes: list[str] = []
    files: list[Path] = []
    listed = 0
    # Many groups may name one file.
    expand_list = partial(_expand_list, cache(_read_list))
    groups = document.data.get("inverters", [])
    for i, group in enumerate(groups if isinstance(groups, list | tuple) else [groups]):
        for key, expand in (("buses", expand_list), ("settings", _expand_settings)):
            source = group.get(key) if isinstance(group, dict) else None
            is_file = key == "settings" or str(source).lower().endswith((".csv", ".tsv", ".txt"))
            if isinstance(source, dict) and key == "settings":
                message = "names a file; give a rule's own settings as `parameters`"
                document.fault(("inverters", i, key), message)
                del group[key]
            elif isinstance(source, str | Path) and is_file:
                base = Path() if ("inverters", i, key) in document.overridden else folder
                found = len(files)
                with document.at("inverters", i, key):
                    files.append(find_file("CSV", str(group.pop(key)), {}, base))
                try:
                    notes += expand(document, i, group, files[found]) if files[found:] else []
                except InputError as error:
                    document.problems += error.problems
                if document.problems or not files[found:]:
                    document.silenced.add(("inverters", i))
                listed += len(group.get(key, ()))
                if listed > MOST_INVERTERS:
                    raise InputError(
                        f"{document.label}: its groups' files list over {MOST_INVERTERS:,} "
                        "inverters; study a part of them"
                    )
    return notes, files


def _expand_settings(document: Document, i: int, group: dict[str, Any], path: Path) -> list[str]:
    """The group's own keys win."""
    code = GRID_CODES.get(str(group.get("grid_code")).strip().lower())
    keys, notes = read_settings(path, code, "rule" in group, "kwh" in group)
    if group.keys() & {"kva", "penetration"} or "pvsystem" in str(group.get("buses")).lower():
        keys = {key: value for key, value in keys.items() if key not in ("kva", "kw")}
    for key in keys.keys() - group.keys():
        group[key] = keys[key]
        document.overridden["inverters", i, key] = f"{path}: {key}"
    return notes


def _read_list(path: Path) -> _List:
    table = Columns(path, _COLUMNS, ["bus"])
    return table, table.read()


def _expand_list(
    read: Callable[[Path], _List], document: Document, i: int, group: dict[str, Any], path: Path
) -> list[str]:
    table, rows = read(path)
    columns: dict[str, list[Any]] = {key: [] for key in table.positions if key != "phase"}
    for k, (place, values) in enumerate(rows):
        document.overridden["inverters", i, "buses", k] = place
        for key, column in columns.items():
            value = values.get(key, group.get(key) if key != "bus" else None)
            if not isinstance(value, str | int | float):
                raise InputError(f"{place}: {key} is empty; fill it in, or give the group a value")
            scaled = key in values and not _COLUMNS[key].is_text
            column.append(value * table.scales[key] if scaled else value)
        phase = values.get("phase", "")
        if values["bus"].endswith(".0"):  # written as floats
            phase = phase.removesuffix(".0")
        phases = [letter for letter in phase if letter.isalnum()]
        columns["bus"][-1] = ".".join([columns["bus"][-1], *phases])
    group["buses"] = columns.pop("bus")
    for key, column in columns.items():
        if ("inverters", i, key) in document.overridden:
            continue
        if _COLUMNS[key].is_text and len({value.lower() for value in column}) > 1:
            raise InputError(f"{path}: a group has one {key}; use a file and a group for each")
        group[key] = column[0] if _COLUMNS[key].is_text else column
        document.overridden["inverters", i, key] = f"{path}: {key}"
    return table.notes

"""Change a scenario by dotted keys, as `--set` does."""

import copy
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from itertools import pairwise
from typing import Any, cast

from cosim.profiles.keys import long_form
from cosim.scenario.inverter_keys import Group
from feeders.errors import InputError, unknown
from feeders.io.document import Document, Place, parse_toml

# Setting one of a pair takes the other's place.
_ALTERNATIVES = {"step": "mu", "mu": "step", "kw": "penetration", "penetration": "kw"}
_TEXT_KEYS = (
    *("source", "title", "name", "buses", "nodes", "branches"),
    *("open", "close", "trip", "reconnect", "cut", "restore", "bus", "branch"),
)
_TABLES = ("profile", "parameters", "export_limit_kw")
_MOST_PARTS = 50


def parse_assignment(text: str) -> tuple[str, Any]:
    """`KEY=VALUE`, where the value is TOML or else plain text. `default` removes the key."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set {text}: write it as KEY=VALUE, such as grid.model=linear")
    is_name = key.rpartition(".")[2] in _TEXT_KEYS
    if value == "default" and not is_name:
        return key, None
    try:
        parsed = parse_toml(f"value = {value}")["value"]
    except ValueError:
        return key, value
    return key, value if is_name and not isinstance(parsed, str | list) else parsed


def parse_levels(text: str) -> tuple[str, list[Any]]:
    """`KEY=A,B,C`. Commas within brackets or quotes belong to a value."""
    key, _, rest = text.partition("=")
    values, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", rest):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            values.append("")
        else:
            values[-1] += token
    if depth or not all(part.strip() for part in (key, *values)):
        raise InputError(f"--vary {text}: write it as KEY=A,B,C, such as inverters.delay=0,1,2")
    return key.strip(), [parse_assignment(f"{key}={value}")[1] for value in values]


def apply_changes(document: Document, changes: Mapping[str, Any]) -> None:
    for key, value in changes.items():
        origin = f"{document.label}: the change to {key}"
        try:
            for place in _places(document.data, key):
                _put(document.data, place, copy.deepcopy(value))
                document.overridden[place] = origin
        except InputError as error:
            document.overridden[(key,)] = origin
            document.fault((key,), str(error))


def values_of(data: dict[str, Any], key: str) -> list[Any]:
    """What a dotted key is now, in each place that has it."""
    found = []
    for place in _places(data, key):
        with suppress(KeyError, TypeError):
            found.append(
                reduce(lambda table, part: _alone(table, part)[part], place, cast(Any, data))
            )
    return found


def _alone(tables: Any, key: str | int) -> Any:
    """A list of one table stands for that table."""
    is_one = isinstance(tables, list | tuple) and len(tables) == 1 and isinstance(tables[0], dict)
    return tables[0] if is_one and isinstance(key, str) else tables


def _places(data: dict[str, Any], key: str) -> list[Place]:
    section, *rest = key.split(".")
    if len(rest) > _MOST_PARTS:
        raise InputError("no key has so many parts; correct it")
    if section == "feeder" and rest[:1] == ["controls"]:
        return [(section, *_of_a_control(data.get(section), rest))]
    if section not in ("inverters", "coordinators", "events") or not rest:
        return [(section, *rest)]
    rows = data.get(section, [])
    rows = data[section] = list(rows) if isinstance(rows, list | tuple) else [rows]
    if section != "events" and (len(rest) == 1 or (len(rest) == 2 and rest[0] in _TABLES)):
        if not rows:
            raise InputError(f"the scenario has no {section}; add an [[{section}]] group")
        return [(section, i, *rest) for i in range(len(rows))]

    labels = {str(i + 1): i for i in range(len(rows))}
    if section != "events":
        named = ((i, row) for i, row in enumerate(rows) if isinstance(row, dict) and "name" in row)
        labels |= {str(row["name"]).strip().lower(): i for i, row in named}
        keys = 2 if rest[-2] in _TABLES else 1
        label, tail = ".".join(rest[:-keys]), rest[-keys:]
    else:
        label, tail = rest[0], rest[1:]
    if label.lower() not in labels or not tail:
        kind = "event number" if section == "events" else "group"
        raise InputError(f"{unknown(kind, label, labels)} (write {section}.1.KEY for the first)")
    if section == "events" and tail[0] == "controls":
        tail = _of_a_control(rows[labels[label]], tail)
    return [(section, labels[label.lower()], *tail)]


def _of_a_control(table: Any, parts: list[str]) -> list[str]:
    """The parts are `controls`, a name that may have dots and any letter case, and a key."""
    if len(parts) < 3:
        return parts
    keys = 2 if parts[-2] == "reverse" and len(parts) > 3 else 1
    name, there = ".".join(parts[1:-keys]), isinstance(table, dict) and table.get("controls")
    spelt = {str(each).lower(): each for each in there} if isinstance(there, dict) else {}
    return ["controls", spelt.get(name.lower(), name), *parts[-keys:]]


def _put(data: Any, place: Place, value: Any) -> None:
    for part, inner in pairwise(place):
        is_file = part == "export_limit_kw" and isinstance(data.get(part), str)
        if is_file or (str(part).endswith("profile") and not isinstance(data.get(part, {}), dict)):
            data[part] = long_form(data[part])
        data = _alone(data[part] if isinstance(part, int) else data.setdefault(part, {}), inner)
        if not isinstance(data, list if isinstance(inner, int) else dict):
            raise InputError(f"{part} holds a value and has no keys; set it as a whole")
    if place[0] == "inverters" and place[-1] in Group.model_fields:
        data.pop(_ALTERNATIVES.get(str(place[-1])), None)
    if value is None:
        data.pop(place[-1], None)
    else:
        data[place[-1]] = value

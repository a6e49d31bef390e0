"""Write TOML with a row or a list on one line, as people would."""

import json
import re
from collections.abc import Mapping
from typing import Any


def toml_value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(float(value))
    if isinstance(value, str):
        # JSON's escapes are TOML's, but for the delete character.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, Mapping):
        return "{ " + ", ".join(toml_pairs(value)) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return str(value)


def toml_pairs(table: Mapping[str, Any]) -> list[str]:
    return [
        f"{_key(key)} = {toml_value(value)}" for key, value in table.items() if value is not None
    ]


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def feeder_text(data: Mapping[str, Any], notes: list[str]) -> str:
    """The tables of a feeder file as its text, under its importer's notes as comments."""
    lines = [f"# {' '.join(note.split())}" for note in notes]
    named = [key for key in ("codes", "shapes") if data.get(key)]
    for key, value in data.items():
        if not isinstance(value, list):
            lines += toml_pairs({key: value}) if key not in ("codes", "shapes") else []
        elif value:
            lines += ["", f"{key} = [", *(f"  {toml_value(row)}," for row in value), "]"]
    for key in named:
        lines += ["", f"[{key}]", *toml_pairs(data[key])]
    return "\n".join(lines) + "\n"

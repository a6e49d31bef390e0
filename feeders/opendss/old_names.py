"""Classes, properties and values of older versions of OpenDSS, in the engine's present terms."""

import re

from feeders.opendss.tokens import expand

# For a while, today's models stood beside their forerunners under these names.
_CLASSES = re.compile(r"(?<![\w.])(pvsystem|storage|invcontrol|storagecontroller)2(?=\.)", re.I)
NAMING_ELEMENTS = {"element", "object", "derlist", "elementlist", "monitoredobj", "switchedobj"}
"""The properties whose values hold a class's name. Elsewhere, `storage2.1` may be a bus."""

_RENAMED = {
    "pvsystem": {"kvarlimit": "kvarmax"},
    "storage": {"kvarlimit": "kvarmax"},
    "invcontrol": {"vv_refreactivepower": "refreactivepower"},
}
_REMOVED = {
    "generator": ("rneut", "xneut"),
    "storage": ("%idlingkvar",),
    "storagecontroller": ("pftarget", "pfband", "%ratekvar", "vardispatch"),
}


def present_classes(text: str) -> tuple[str, list[str]]:
    """The text with today's names of classes, and what was read as what."""
    changes = [f"{name}2 as {name}" for name in map(str.lower, _CLASSES.findall(text))]
    return _CLASSES.sub(r"\1", text), changes


def present_property(kind: str, name: str, known: list[str]) -> str:
    """`name` itself, unless it is an old one. The engine still lists some that it rejects."""
    renamed = _RENAMED.get(kind, {})
    if name not in known:
        percent = expand("%" + name.removeprefix("pct"), known)
        if name.startswith("pct") and percent in known:
            return percent
        name = expand(name, list(renamed))
    return renamed.get(name, name)


def is_removed(kind: str, name: str) -> bool:
    removed = _REMOVED.get(kind, ())
    return expand(name, removed) in removed


def present_value(name: str, value: str) -> tuple[str, str]:
    """The value, and a remark if it is an old one."""
    reference, _, priority = value.lower().partition("_")
    if name == "refreactivepower" and priority:
        return reference, f"{value.lower()} as {reference} (each PV system's wattpriority applies)"
    return value, ""

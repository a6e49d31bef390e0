"""Find the files that a script names, as Windows would."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

_LONGEST_TAIL = 40


def find(name: str, folder: Path, suffixes: Sequence[str] = ("",)) -> tuple[Path | None, bool]:
    """The file or folder, and whether it had to be looked for nearby.

    That is so for an absolute path from another machine: the longest tail of it that exists
    below `folder` is taken.
    """
    name = name.replace("\\", "/")
    foreign = bool(re.match(r"[A-Za-z]:|/", name))
    for suffix in suffixes:
        parts = [part for part in (name + suffix).split("/") if part]
        start = Path(name).anchor if Path(name).is_absolute() else None
        if start and (path := _walk(Path(start), Path(name + suffix).parts[1:])):
            return path, False
        for skipped in range(1, len(parts))[-_LONGEST_TAIL:] if foreign else [0]:
            if path := _walk(folder, parts[skipped:]):
                return path, foreign
    return None, False


def _walk(path: Path, parts: Sequence[str]) -> Path | None:
    try:
        for part in parts:
            if (path / part).exists():
                path /= part
                continue
            matches = [entry for entry in path.iterdir() if _fold(entry.name) == _fold(part)]
            if len(matches) != 1:
                return None
            path = matches[0]
    except (OSError, ValueError):
        return None
    return path.resolve()


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold().rstrip(" .")

"""The folders of the first releases: which files are theirs, and what their summaries lack."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

RELEASE, SPAN_PLAN = "0.1.0", "spans.json"
STUDY = "study"
"""A sweep, a search for hosting capacity or a tuning: only its keys tell which."""

_RUN = r"summary\.json|scenario\.toml|trace\.nc|events\.csv|actions\.csv|report\.html"
_TABLES = r"(inverters|devices|branches)\.csv"
_PROFILE = r"profile-\d+\.(csv|xlsx|xlsm|parquet)"
_BY_TABLE = {
    "runs.csv": r"runs\.csv|report\.html",
    "hosting.csv": r"hosting\.csv|placements\.csv|report\.html",
    "comparison.csv": r"comparison\.csv|report\.html",
    "curves.csv": r"curves\.csv|scenario\.toml|invcontrols\.dss"
    r"|settings/(single-phase|inverter-[a-z0-9._-]+(~\d+)?)\.csv",
}


def moving_with(summary: dict[str, Any]) -> str | None:
    """They said it only in words."""
    reason = summary["reason"] if summary["verdict"] == "moving" else ""
    return "profiles" if "follow the profiles" in reason else "noise" if "noise" in reason else None


def files_of_first_releases(folder: Path) -> Iterator[tuple[str, str]]:
    """Each with its command."""
    patterns = {STUDY: "|".join(_of_a_study(folder)), "run": "|".join(_of_a_run(folder))}
    for place in ("*", "settings/*", "runs/*/*") if any(patterns.values()) else ():
        for name in sorted(path.relative_to(folder).as_posix() for path in folder.glob(place)):
            yield from ((name, by) for by, each in patterns.items() if re.fullmatch(each, name))


def _of_a_run(folder: Path) -> Iterator[str]:
    if _content(folder / SPAN_PLAN):
        yield r"spans\.json|span-\d+\.bin"
    with suppress(OSError, ValueError, TypeError):
        summary = json.loads((folder / "summary.json").read_bytes())
        if "input_hashes" in summary:
            yield from (_RUN, *_copies(folder))
            yield from [_TABLES] * ("passed" in summary)
            yield from [r"links\.csv"] * ("messages_sent" in summary)


def _of_a_study(folder: Path) -> Iterator[str]:
    if not (ledger := _content(folder / "finished.jsonl")):
        return
    yield r"finished\.jsonl"
    if ledger.count(b"\n") > 1:  # with nothing finished, it wrote nothing else
        yield rf"runs/[0-9a-f]{{16}}/({_RUN}|{_TABLES}|{_PROFILE}|links\.csv|feeder\.toml)"
        yield from (files for table, files in _BY_TABLE.items() if (folder / table).is_file())
        yield from _copies(folder) if (folder / "curves.csv").is_file() else ()


def _content(path: Path) -> bytes:
    """Nothing, unless it begins as ours do."""
    content = path.read_bytes() if path.is_file() else b""
    return content if content.startswith(b'{"format": ') else b""


def _copies(folder: Path) -> Iterator[str]:
    """The inputs that the stored scenario names."""
    with suppress(OSError):
        text = (folder / "scenario.toml").read_text(encoding="utf-8", errors="replace")
        yield from (re.escape(x[1]) for x in re.finditer(rf'"({_PROFILE}|feeder\.toml)"', text))

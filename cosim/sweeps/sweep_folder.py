"""A sweep's folder. Each finished run is one appended line, which no later failure can spoil."""

import json
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cosim.results.folder import claim, write_whole
from cosim.sweeps.plan import Plan
from cosim.sweeps.worker import Outcome
from feeders.errors import InputError

FORMAT = 1
_NAME = "finished.jsonl"
_FILES = ("runs.csv", "report.html")
Rows = dict[str, dict[str, Any]]


class SweepFolder:
    def __init__(
        self, folder: Path, plan: Plan, force: bool, files: Sequence[str] = _FILES
    ) -> None:
        self.folder, self._path = folder, folder / _NAME
        self.rows: Rows = {}
        if self._path.exists() and not force:
            self._read(plan)
            return
        had_one = self._path.exists()
        claim(folder, [_NAME, *files], force, plan.inputs)
        for old in (folder / "runs").glob("*") if had_one else ():
            is_needed = any(path.resolve().is_relative_to(old.resolve()) for path in plan.inputs)
            if re.fullmatch("[0-9a-f]{16}", old.name) and not is_needed:
                shutil.rmtree(old)
        write_whole(self._path, json.dumps({"format": FORMAT}) + "\n")

    def add(self, key: str, outcome: Outcome) -> dict[str, Any]:
        """Returns the row as it is kept."""
        row = outcome.row | ({"folder": f"runs/{key}"} if outcome.files else {})
        for name, content in outcome.files.items():
            (self.folder / row["folder"]).mkdir(parents=True, exist_ok=True)
            (self.folder / row["folder"] / name).write_bytes(content)
        if outcome.is_final:
            with self._path.open("ab") as file:
                file.write(json.dumps({"key": key, "row": row}).encode() + b"\n")
        return row

    def _read(self, plan: Plan) -> None:
        content = self._path.read_bytes()
        whole = content[: content.rfind(b"\n") + 1]
        try:
            header, *entries = map(json.loads, whole.splitlines())
            if header["format"] > FORMAT:
                raise InputError(f"{self._path}: a newer release wrote it; upgrade inverter-cosim")
            keys = {case.earlier_key: case.key for case in plan.cases}
            for entry in entries:
                key, row = entry["key"], entry["row"]
                self.rows[key if "passed" in row else keys.get(key, key)] = row
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self._path}: is damaged; pass --force to start again") from None
        if stale := self.rows.keys() - {case.key for case in plan.cases}:
            raise InputError(
                f"{self.folder}: the inputs have changed, and {len(stale):,} of its "
                f"{len(self.rows):,} finished runs are not part of this study; "
                "write elsewhere, or pass --force (force=True) to start again"
            )
        if whole != content:  # a kill or a full disk cut the last line short
            with self._path.open("r+b") as file:
                file.truncate(len(whole))

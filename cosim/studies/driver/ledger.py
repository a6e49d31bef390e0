"""A sweep's folder. Each finished run is one appended line, which no later failure can spoil."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from cosim.errors import warn
from cosim.recording.folders.first_folders import RELEASE
from cosim.recording.folders.output_folder import OutputFolder
from cosim.studies.driver.worker import Outcome
from cosim.version import __version__
from feeders.errors import InputError

FORMAT = 1
_NAME = "finished.jsonl"
Rows = dict[str, dict[str, Any]]


class SweepFolder:
    def __init__(self, folder: OutputFolder, keys: Mapping[str, str], files: Sequence[str]) -> None:
        """Claims the `files`. Each of the study's `keys` comes with its earlier key."""
        self.folder, self._path = folder, folder.path / _NAME
        self.rows: Rows = {}
        self.releases: dict[str, str] = {}
        """Of each row that another release has made."""
        if folder.force or not folder.holds(_NAME):
            folder.claim([_NAME, *files])
            folder.write(_NAME, json.dumps({"format": FORMAT}) + "\n")
        else:
            self._read(keys)
            folder.claim(files, resumed=lambda name: name == _NAME or name.startswith("runs/"))
        folder.streamed(_NAME)
        warn(
            f"{folder.path}: release {release} made {count:,} of its finished runs. They are kept, "
            "without the corrections made since; pass --force (force=True) to run them again"
            for release, count in Counter(self.releases.values()).items()
        )

    def add(self, key: str, outcome: Outcome) -> dict[str, Any]:
        """Returns the row as it is kept."""
        row = outcome.row | ({"folder": f"runs/{key}"} if outcome.files else {})
        for name, content in outcome.files.items():
            self.folder.write(f"{row['folder']}/{name}", content)
        self.releases.pop(key, None)
        if outcome.is_final:
            entry = {"key": key, "release": __version__, "row": row}
            with self._path.open("ab") as file:
                file.write(json.dumps(entry).encode() + b"\n")
        return row

    def _read(self, keys: Mapping[str, str]) -> None:
        content = self._path.read_bytes()
        whole = content[: content.rfind(b"\n") + 1]
        try:
            header, *entries = map(json.loads, whole.splitlines())
            if header["format"] > FORMAT:
                raise InputError(f"{self._path}: a newer release wrote it; upgrade inverter-cosim")
            renamed, releases = {earlier: key for key, earlier in keys.items()}, {}
            for entry in entries:
                key, row = entry["key"], entry["row"]
                key = key if "passed" in row else renamed.get(key, key)
                self.rows[key], releases[key] = row, entry.get("release", RELEASE)
            self.releases = {key: each for key, each in releases.items() if each != __version__}
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self._path}: is damaged; pass --force to start again") from None
        if stale := self.rows.keys() - keys.keys():
            raise InputError(
                f"{self.folder.path}: the inputs have changed, and {len(stale):,} of its "
                f"{len(self.rows):,} finished runs are not part of this study (an imported "
                "feeder can also differ from one release or processor to another); "
                "write elsewhere, or pass --force (force=True) to start again"
            )
        if whole != content:  # a kill or a full disk cut the last line short
            with self._path.open("r+b") as file:
                file.truncate(len(whole))

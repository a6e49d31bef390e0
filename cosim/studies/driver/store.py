"""A study's finished tasks. Each is one appended line, which no later failure can spoil."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from cosim.errors import warn
from cosim.recording.folders.first_folders import RELEASE
from cosim.recording.folders.folder import LEDGER
from cosim.recording.folders.output_folder import OutputFolder
from cosim.version import __version__
from feeders.errors import InputError

FORMAT = 1
START_AGAIN = "write elsewhere, or pass --force (force=True) to start again"
Row = dict[str, Any]


class Outcome(NamedTuple):
    row: Row
    files: dict[str, bytes]
    is_final: bool = True
    """False where another try could end otherwise."""


class Store:
    """Without a folder, it keeps all in memory."""

    def __init__(self, folder: OutputFolder | None) -> None:
        self.folder = folder
        self.rows: dict[str, Row] = {}
        self.releases: dict[str, str] = {}
        """Of each row that another release has made."""
        self._files: dict[str, dict[str, bytes]] = {}

    def open(
        self, own_key: Callable[[str], str | None], files: Sequence[str], is_scratch: bool = False
    ) -> None:
        """Claim the `files`. `own_key` gives the study's key for a stored one, if it has one.

        Scratch rows are only a means to a result: `force` keeps them, and a new release does not.
        """
        if (folder := self.folder) is None:
            return
        try:
            if resumes := folder.holds(LEDGER) and (is_scratch or not folder.force):
                self._read(folder, own_key)
        except InputError:
            if not folder.force:
                raise
            resumes = False
        if resumes:
            folder.claim(files, resumed=lambda name: name == LEDGER or name.startswith("runs/"))
        else:
            folder.claim([LEDGER, *files])
        if is_scratch and self.releases:
            release = min(self.releases.values())
            warn([f"{folder.path}: release {release} made its spans, so they are run again"])
            self.clear()
        if not (resumes and self.rows):
            folder.write(LEDGER, json.dumps({"format": FORMAT}) + "\n")
        folder.streamed(LEDGER)
        warn(
            f"{folder.path}: release {release} made {count:,} of its finished runs. They are kept, "
            "without the corrections made since; pass --force (force=True) to run them again"
            for release, count in Counter(self.releases.values()).items()
        )

    def add(self, key: str, outcome: Outcome) -> None:
        self.releases.pop(key, None)
        if self.folder is None:
            self.rows[key], self._files[key] = outcome.row, outcome.files
            return
        row = outcome.row | ({"folder": f"runs/{key}"} if outcome.files else {})
        for name, content in outcome.files.items():
            self.folder.write(f"runs/{key}/{name}", content)
        if outcome.is_final:
            entry = {"key": key, "release": __version__, "row": row}
            with (self.folder.path / LEDGER).open("ab") as file:
                file.write(json.dumps(entry).encode() + b"\n")
        self.rows[key] = row

    def keep_those_with(self, name: str) -> None:
        """Forget the rows whose file of this name is missing or changed."""
        for key, row in list(self.rows.items()):
            if self.folder and not self.folder.is_unchanged(f"{row.get('folder')}/{name}"):
                del self.rows[key]

    def file(self, key: str, name: str) -> bytes:
        if self.folder is None:
            return self._files[key][name]
        return (self.folder.path / "runs" / key / name).read_bytes()

    def drop(self, key: str) -> None:
        """With its files. Its line stays, and `keep_those_with` passes over it."""
        for table in (self.rows, self.releases, self._files):
            table.pop(key, None)
        if folder := self.folder:
            names = (f"runs/{key}/{path.name}" for path in folder.path.glob(f"runs/{key}/*"))
            folder.remove(list(filter(folder.holds, names)))

    def clear(self) -> None:
        for key in list(self.rows):
            self.drop(key)
        if self.folder:
            self.folder.remove([LEDGER])

    def _read(self, folder: OutputFolder, own_key: Callable[[str], str | None]) -> None:
        content = (path := folder.path / LEDGER).read_bytes()
        whole = content[: content.rfind(b"\n") + 1]
        try:
            header, *entries = map(json.loads, whole.splitlines())
            if header["format"] > FORMAT:
                raise InputError(f"{path}: a newer release wrote it; upgrade inverter-cosim")
            found = {own_key(x["key"]) or x["key"]: x for x in entries}
            rows = {key: dict(entry["row"]) for key, entry in found.items()}
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path}: is damaged; pass --force to start again") from None
        if stale := [key for key in rows if not own_key(key)]:
            raise InputError(
                f"{folder.path}: the inputs have changed, and {len(stale):,} of its {len(rows):,} "
                "finished runs are not part of this study (your own rules count, and an imported "
                f"feeder can differ from one release or processor to another); {START_AGAIN}"
            )
        releases = {key: entry.get("release", RELEASE) for key, entry in found.items()}
        self.rows, self.releases = rows, {k: x for k, x in releases.items() if x != __version__}
        if whole != content:  # a kill or a full disk cut the last line short
            with path.open("r+b") as file:
                file.truncate(len(whole))

"""The one way in which a command writes: under a lock, and with a list of what it wrote.

A file is a command's own only while it is on that list and unchanged. Any other is the user's.
"""

import hashlib
import json
import os
import secrets
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path, PurePath

from cosim.errors import RunError, warn
from cosim.recording.folders import open_files
from cosim.recording.folders.first_folders import RELEASE, STUDY, files_of_first_releases
from cosim.recording.folders.open_files import LIST
from feeders.errors import InputError, some

FORMAT = 1
_PARTIAL = ".cosim.partial"
_STREAMED, _INHERITED = "streamed", "inherited"
"""In place of a digest: a file that grew while it was written, and one from before the list."""
_MARKS = ("summary.json", "finished.jsonl", "spans.json", "claims.json")
"""They make a folder a result, so they are the first to go."""
_EXCLUSIVE = {"run", "sweep", "hosting", "tune", "impact", STUDY}
"""A folder holds the result of only one of these, whose report it has."""
_FORCE = "write elsewhere, or pass --force (force=True) to replace"

Content = str | bytes | Iterable[str | bytes]


class OutputFolder:
    """Get one from `owned`. `claim` comes before any writing."""

    def __init__(self, path: Path, command: str, force: bool, inputs: Iterable[Path]) -> None:
        self.path, self.force, self._command = path, force, command
        self._kin = {command, command if command == "run" else STUDY}
        self._inputs = {_identity(each): each for each in inputs if each.exists()}
        self._owners: dict[str, str] = {}
        self._digests: dict[str, set[str]] = defaultdict(set)
        for entry in _read_list(path):
            self._owners[entry["file"]] = entry["by"]
            self._digests[entry["file"]].add(entry["sha256"])

    def holds(self, name: str) -> bool:
        """Whether this command, given earlier, has left that file."""
        return self._owners.get(name) in self._kin and (self.path / name).exists()

    def is_users(self, name: str) -> bool:
        """Whether a file is there that this command may not replace."""
        if not (path := self.path / name).exists():
            return False
        return _identity(path) in self._inputs or not (self.force or self.is_unchanged(name))

    def claim(self, names: Sequence[str], resumed: Callable[[str], object] | None = None) -> None:
        """Make room for these files, or raise `InputError` and touch nothing.

        An earlier result goes as a whole if it is this command's, or is in its way. Where the
        command goes on with its work, the `resumed` files stay and the rest are made anew.
        """
        wanted = set(names)
        there = [name for name in self._owners if (self.path / name).is_file()]
        rivals = _EXCLUSIVE if self._command in _EXCLUSIVE else {self._command}
        rivals = rivals | {self._owners[name] for name in wanted.intersection(there)}
        mine = self._kin if resumed else set()
        old = [name for name in there if self._owners[name] in rivals]
        kept = {name for name in old if resumed and self._owners[name] in mine and resumed(name)}
        ours = [name for name in old if name not in kept and self.is_unchanged(name)]
        self._check([name for name in names if name not in kept], set(ours))
        if not self.force and (lost := [x for x in ours if self._owners[x] not in mine]):
            raise InputError(f"{self.path}: already holds {some(lost)}; {_FORCE}")

        self._save_list()
        self._owners |= dict.fromkeys(kept, self._command)
        ours = [name for name in ours if _identity(self.path / name) not in self._inputs]
        if not self.force:
            self._set_aside([name for name in ours if _INHERITED in self._digests[name]])
        self.remove(sorted(ours, key=lambda name: name not in _MARKS))
        if left := [
            x for x in old if x not in kept and x not in wanted and (self.path / x).exists()
        ]:
            warn([f"{self.path}: kept {some(left)} of the earlier result, as edited or as input"])
        self._owners = {
            x: self._owners[x] for x in there if x in kept or self._owners[x] not in rivals
        }
        self._save_list()

    def write(self, name: str, content: Content) -> None:
        path, is_unchanged = self.path / name, self.is_unchanged(name)
        if self.holds(name) and not is_unchanged:  # edited while this command is at work
            free = (path.with_stem(f"{path.stem}-edited-{k}") for k in count(1))
            aside = path.replace(next(each for each in free if not each.exists()))
            warn([f"{path} was edited meanwhile, and is kept as {aside.name}"])
        self._check([name], {name} if is_unchanged else set())
        partial = PurePath(name).with_name(_PARTIAL).as_posix()
        if partial not in self._owners and partial != _PARTIAL:  # a kill would leave it there
            self._note(partial, _STREAMED)
        path.parent.mkdir(parents=True, exist_ok=True)
        with _replacing(path, self.path / partial, content):
            self._note(name, _digest(self.path / partial))

    def streamed(self, name: str) -> Path:
        """The path of a claimed file that the caller writes bit by bit."""
        self._note(name, _STREAMED)
        return self.path / name

    def remove(self, names: Iterable[str]) -> None:
        """With any folders that this leaves empty."""
        for name in names:
            open_files.remove(self.path / name)
            self._digests.pop(name, None)
            for parent in PurePath(name).parents[:-1]:
                with suppress(OSError):
                    (self.path / parent).rmdir()

    def _check(self, names: Iterable[str], ours: set[str]) -> None:
        present = [name for name in names if (self.path / name).exists()]
        _spare_inputs([self.path / name for name in present], self._inputs)
        if not self.force and (theirs := [name for name in present if name not in ours]):
            if edited := [name for name in theirs if self._owners.get(name) == self._command]:
                raise InputError(
                    f"{self.path}: {some(edited)} has been edited; rename it, or pass --force "
                    "(force=True) to discard the whole result"
                )
            raise InputError(f"{self.path}: already holds {some(theirs)}; {_FORCE}")

    def is_unchanged(self, name: str) -> bool:
        if name not in self._owners or not (self.path / name).is_file():
            return False
        digests = self._digests[name]
        return bool(digests & {_STREAMED, _INHERITED}) or _digest(self.path / name) in digests

    def _set_aside(self, names: Sequence[str]) -> None:
        """Nothing tells whether the user has edited these."""
        aside = self.path / f"from-{RELEASE}"
        for name in names:
            (aside / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).replace(aside / name)
        if names:
            warn([f"{some(names)}, of release {RELEASE}, moved to {aside} to make room"])

    def _note(self, name: str, digest: str) -> None:
        """Before the file appears, so that no kill can leave one that is not listed."""
        self._owners[name] = self._command
        self._digests[name].add(digest)
        with (self.path / LIST).open("a", encoding="utf-8", newline="\n") as file:
            file.write(self._line(name, digest))

    def _line(self, name: str, digest: str) -> str:
        return json.dumps({"file": name, "by": self._owners[name], "sha256": digest}) + "\n"

    def _save_list(self) -> None:
        lines = [self._line(x, digest) for x in self._owners for digest in sorted(self._digests[x])]
        content = [json.dumps({"format": FORMAT, "claim": secrets.token_hex(8)}) + "\n", *lines]
        with _replacing(self.path / LIST, self.path / _PARTIAL, content):
            pass


@contextmanager
def owned(
    out: str | os.PathLike[str] | None, command: str, force: bool, inputs: Iterable[Path] = ()
) -> Iterator[OutputFolder | None]:
    """The folder `out`, if there is one, which no other command can write to meanwhile."""
    with _naming_failures(out):
        if out is None:
            yield None
        else:
            with _locked(Path(out, ".cosim.lock"), out):
                yield OutputFolder(Path(out), command, force, inputs)


def write_file(path: Path, content: Content, force: bool, inputs: Iterable[Path] = ()) -> None:
    """For a command whose result is one file, which is the user's from then on."""
    with _naming_failures(path), _locked(path.parent / f".{path.name}.lock", path):
        if path.exists():
            _spare_inputs([path], {_identity(each): each for each in inputs if each.exists()})
            if not force:
                raise InputError(f"{path.parent}: already holds {path.name}; {_FORCE}")
        with _replacing(path, path.with_name(f".{path.name}.partial"), content):
            pass


@contextmanager
def _locked(path: Path, place: object) -> Iterator[None]:
    """The system releases the lock of a process that is killed."""
    from filelock import FileLock, Timeout

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        (lock := FileLock(path)).acquire(blocking=False)
    except Timeout:
        message = "another command is writing here; wait for it to end, or write elsewhere"
        raise InputError(f"{place}: {message}") from None
    except OSError as error:
        message = f"{place}: cannot write here ({error.strerror}); write elsewhere"
        raise InputError(message) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows refuses, and there the release removes it
            path.unlink()
        lock.release()


@contextmanager
def _naming_failures(place: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise RunError(
            f"{error.filename or place}: cannot write ({reason}); free some space there or close "
            "what has it open, and repeat the command"
        ) from None


@contextmanager
def _replacing(path: Path, partial: Path, content: Content) -> Iterator[None]:
    """A reader sees the old file or the new one, never a part."""
    parts = [content] if isinstance(content, str | bytes) else content
    try:
        with partial.open("wb") as file:
            file.writelines(x.encode() if isinstance(x, str) else x for x in parts)
        yield
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _spare_inputs(paths: Iterable[Path], inputs: dict[tuple[int, int], Path]) -> None:
    for path in paths:
        if source := inputs.get(_identity(path)):
            raise InputError(f"{source}: this input would be overwritten; write elsewhere")
        if path.is_dir():
            raise InputError(f"{path}: is a folder, where a file is to go; write elsewhere")


def _identity(path: Path) -> tuple[int, int]:
    return (status := path.stat()).st_dev, status.st_ino


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_list(folder: Path) -> Iterator[dict[str, str]]:
    """A line that is damaged is passed over, which leaves its file to the user."""
    if not (folder / LIST).exists():
        for name, command in files_of_first_releases(folder):
            yield {"file": name, "by": command, "sha256": _INHERITED}
        return
    for line in (folder / LIST).read_bytes().splitlines():
        entry = {}
        with suppress(ValueError, TypeError):
            entry = {key: str(value) for key, value in dict(json.loads(line)).items()}
        if entry.get("format", str(FORMAT)) != str(FORMAT):
            raise InputError(f"{folder}: a newer release wrote here; upgrade inverter-cosim")
        place = PurePath(entry.get("file", ".."))
        if {"by", "sha256"} <= entry.keys() and not place.anchor and ".." not in place.parts:
            yield entry

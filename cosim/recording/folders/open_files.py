"""Large files that results read bit by bit. They are not held open, so a folder can be replaced."""

import shutil
import tempfile
from pathlib import Path
from weakref import WeakSet

from feeders.errors import InputError

LIST = ".cosim-files.jsonl"
"""Of what commands wrote in a folder. Its first line changes whenever one claims the folder."""


class FileInUse:
    def __init__(self, path: Path, is_growing: bool = False) -> None:
        self._path, self._name, self._is_growing = path.resolve(), path, is_growing
        self._stamp = self._stamp_now()
        self._refuge: tempfile.TemporaryDirectory[str] | None = None
        _IN_USE.add(self)

    @property
    def path(self) -> Path:
        """Never that of another file, which has taken its place."""
        if not self._path.exists() or self._stamp_now() != self._stamp:
            raise InputError(
                f"{self._name}: was replaced or moved after it was opened; open it anew"
            )
        return self._path

    def _stamp_now(self) -> object:
        if self._is_growing and (listing := self._path.with_name(LIST)).exists():
            with listing.open("rb") as file:
                return file.readline()
        return (status := self._path.stat()).st_size, status.st_mtime_ns

    def __reduce__(self) -> tuple[type, tuple[Path, bool]]:
        return FileInUse, (self.path, self._is_growing)


_IN_USE = WeakSet[FileInUse]()


def remove(path: Path) -> None:
    """If results of this process still read it, it lives on elsewhere for as long as they do."""
    users = [each for each in _IN_USE if each._path == path.resolve() and path.exists()]
    if users := [each for each in users if each._stamp_now() == each._stamp]:
        refuge = tempfile.TemporaryDirectory(prefix="cosim-")
        moved = Path(shutil.move(path, refuge.name))
        for each in users:
            each._path, each._refuge = moved, refuge
            each._stamp = each._stamp_now()
    path.unlink(missing_ok=True)

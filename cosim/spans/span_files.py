"""Finished spans wait in the run's folder until the run is whole, so that a kill loses none."""

import json
import pickle
import zlib
from pathlib import Path

from cosim.results.folder import RunFolder, span_files, write_whole
from cosim.setup.resolved import Setup
from cosim.spans.cuts import Cuts
from cosim.spans.parcels import unpacked
from cosim.spans.span import Span
from feeders.errors import InputError

FORMAT = 1
_PLAN = "spans.json"
_START_AGAIN = "write elsewhere, or pass --force (force=True) to start again"


class SpanFiles:
    """Without a folder, they wait in memory."""

    def __init__(
        self, folder: Path | None, setup: Setup, key: str, cuts: Cuts, force: bool
    ) -> None:
        """An unfinished run of the same inputs goes on with its own cuts, even under `force`."""
        self._folder, self._setup, self.cuts = folder, setup, cuts
        self._held: dict[int, bytes] = {}
        if folder is None:
            return
        try:
            if (folder / _PLAN).exists():
                self.cuts = _read_plan(folder / _PLAN, key)
                return
        except InputError:
            if not force:
                raise
        RunFolder(folder, setup, force)
        write_whole(folder / _PLAN, json.dumps({"format": FORMAT, "key": key, **cuts._asdict()}))

    def _path(self, number: int) -> Path:
        assert self._folder
        return self._folder / f"span-{number:04}.bin"

    def save(self, number: int, parcel: bytes) -> None:
        if self._folder is None:
            self._held[number] = parcel
            return
        partial = self._folder / ".span.partial"
        try:
            with partial.open("wb") as file:
                file.writelines([zlib.crc32(parcel).to_bytes(4), parcel])
            partial.replace(self._path(number))
        finally:
            partial.unlink(missing_ok=True)

    def has(self, number: int) -> bool:
        return self._path(number).exists() if self._folder else number in self._held

    def load(self, number: int) -> Span:
        if self._folder is None:
            span: Span = unpacked(self._setup, self._held[number])
            return span
        content = self._path(number).read_bytes()
        try:
            if zlib.crc32(parcel := content[4:]).to_bytes(4) != content[:4]:
                raise pickle.UnpicklingError("its checksum is wrong")
            span = unpacked(self._setup, parcel)
        except (pickle.UnpicklingError, EOFError, ImportError, AttributeError, TypeError) as error:
            raise InputError(
                f"{self._path(number)}: is damaged ({error}); delete it, and repeat the command"
            ) from None
        return span

    def drop(self, number: int) -> None:
        if self._folder:
            self._path(number).unlink(missing_ok=True)
        self._held.pop(number, None)

    def run_folder(self) -> RunFolder | None:
        if self._folder is None:
            return None
        return RunFolder(self._folder, self._setup, force=True, keeps_spans=True)

    def clear(self) -> None:
        if self._folder:
            for name in span_files(self._folder):
                (self._folder / name).unlink()


def _read_plan(path: Path, key: str) -> Cuts:
    try:
        plan = json.loads(path.read_bytes())
        is_ours = (plan["format"], plan["key"]) == (FORMAT, key)
        cuts = Cuts([int(tick) for tick in plan["joins"]], int(plan["lead"]))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is damaged; {_START_AGAIN}") from None
    if not is_ours:
        raise InputError(
            f"{path.parent}: holds an unfinished run of other inputs, or from another release; "
            f"{_START_AGAIN}"
        )
    return cuts

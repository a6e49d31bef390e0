"""Finished spans wait in the run's folder until the run is whole, so that a kill loses none."""

import json
import pickle
import zlib
from pathlib import Path

from cosim.errors import warn
from cosim.recording.folders.first_folders import RELEASE
from cosim.recording.folders.folder import SPAN_PLAN, claim_for_run
from cosim.recording.folders.output_folder import OutputFolder
from cosim.scenario.setup.resolved import Setup
from cosim.studies.spans.cuts import Cuts
from cosim.studies.spans.parcels import unpacked
from cosim.studies.spans.span import Span
from cosim.version import __version__
from feeders.errors import InputError

FORMAT = 2
_START_AGAIN = "write elsewhere, or pass --force (force=True) to start again"


class SpanFiles:
    """Without a folder, they wait in memory."""

    def __init__(
        self, folder: OutputFolder | None, setup: Setup, key: str, cuts: Cuts, report: bool
    ) -> None:
        """An unfinished run of the same inputs goes on with its own cuts, even under `force`."""
        self._folder, self._setup, self.cuts = folder, setup, cuts
        self._held: dict[int, bytes] = {}
        if folder is None:
            return
        plan = None
        try:
            plan = _read_plan(folder.path / SPAN_PLAN, key) if folder.holds(SPAN_PLAN) else None
        except InputError:
            if not folder.force:
                raise
        claim_for_run(folder, setup, report, resumes=plan is not None)
        if plan and plan[1] == __version__:
            self.cuts = plan[0]
            return
        if plan:  # a span is the engine's own state, which no other release can take up
            warn([f"{folder.path}: release {plan[1]} made its spans, so they are run again"])
            folder.remove(self._saved())
        header = {"format": FORMAT, "release": __version__, "key": key}
        folder.write(SPAN_PLAN, json.dumps(header | cuts._asdict()))

    def _path(self, number: int) -> Path:
        assert self._folder
        return self._folder.path / f"span-{number:04}.bin"

    def _saved(self) -> list[str]:
        assert self._folder
        return list(filter(self._folder.holds, (x.name for x in self._folder.path.glob("span-*"))))

    def save(self, number: int, parcel: bytes) -> None:
        if self._folder is None:
            self._held[number] = parcel
        else:
            self._folder.write(self._path(number).name, [zlib.crc32(parcel).to_bytes(4), parcel])

    def has(self, number: int) -> bool:
        return self._folder.holds(self._path(number).name) if self._folder else number in self._held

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

    def clear(self) -> None:
        if self._folder:
            self._folder.remove([*self._saved(), SPAN_PLAN])


def _read_plan(path: Path, key: str) -> tuple[Cuts, str]:
    """With the release that made it."""
    try:
        plan = json.loads(path.read_bytes())
        is_ours = plan["format"] <= FORMAT and plan["key"] == key
        cuts = Cuts([int(tick) for tick in plan["joins"]], int(plan["lead"]))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is damaged; {_START_AGAIN}") from None
    if not is_ours:
        raise InputError(f"{path.parent}: holds an unfinished run of other inputs; {_START_AGAIN}")
    return cuts, plan.get("release", RELEASE)

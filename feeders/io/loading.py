"""Open a feeder in any format that we read. Unchanged files are read once."""

import hashlib
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from feeders.errors import InputError
from feeders.flow.meters import with_metered_regulators
from feeders.flow.network import Circuit
from feeders.io.branch_tables import read_tables
from feeders.io.catalog import builtin_feeders
from feeders.io.document import Document
from feeders.io.plausibility import doubts
from feeders.io.reader import build_feeder
from feeders.io.text import read_text_without_nuls
from feeders.io.writer import feeder_text
from feeders.opendss.agreement import check_agreement
from feeders.opendss.engine import PARTLY_OPEN
from feeders.opendss.importer import run_engine
from feeders.reduction import single_phase_equivalent

_OPENDSS_COMMAND = re.compile(r"^\s*(new|redirect|compile)\s+[^\s=]", re.IGNORECASE | re.MULTILINE)
_MOST_KEPT = 8


@dataclass
class LoadedFeeder:
    path: Path
    whole: Circuit
    document: Document
    notes: list[str] = field(default_factory=list)
    """What the user should know about how it was read."""
    files: list[Path] = field(default_factory=list)
    _metered: dict[bool, Circuit] = field(default_factory=dict)

    @cached_property
    def single_phase(self) -> Circuit:
        if self.whole.feeder.single_phase:
            return self.whole
        return Circuit(single_phase_equivalent(self.whole))

    def circuit(self, single_phase: bool, metered: bool = False) -> Circuit:
        """With `metered`, regulators under control have a current that can be measured."""
        circuit = self.single_phase if single_phase else self.whole
        if not (metered and any(r.control and not r.winding for r in circuit.feeder.regulators)):
            return circuit
        if single_phase not in self._metered:
            self._metered[single_phase] = Circuit(with_metered_regulators(circuit.feeder))
        return self._metered[single_phase]

    @cached_property
    def text(self) -> str:
        """In the project's own format."""
        return self.document.text or feeder_text(self.document.data, self.notes)

    @cached_property
    def digest(self) -> str:
        """Of `text` without its comment lines, which can name paths."""
        return digest(re.sub(r"(?m)^#.*\n", "", self.text))

    @property
    def is_builtin(self) -> bool:
        return self.path in builtin_feeders().values()


_kept: dict[Path, tuple[Any, LoadedFeeder]] = {}


def load_feeder(path: Path) -> LoadedFeeder:
    key = path.resolve()
    stamp, loaded = _kept.pop(key, (None, None))
    if loaded is None or stamp != _stamp(loaded.files):
        loaded = _read(path)
    _kept[key] = _stamp(loaded.files), loaded
    if len(_kept) > _MOST_KEPT:
        del _kept[next(iter(_kept))]
    return loaded


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def feeder_format(path: Path) -> str:
    """tables, opendss or toml: by the suffix, or failing that by the content."""
    if path.is_dir() or path.suffix.lower() in (".csv", ".tsv"):
        return "tables"
    if path.suffix.lower() in (".toml", ".dss"):
        return "toml" if path.suffix.lower() == ".toml" else "opendss"
    return "opendss" if _OPENDSS_COMMAND.search(read_text_without_nuls(path)[0].content) else "toml"


def _read(path: Path) -> LoadedFeeder:
    kind = feeder_format(path)
    notes: list[str] = []
    files = [path]
    if kind == "opendss":
        answer = run_engine(path)
        document = Document(f"{path}, as imported", answer["data"])
        notes, files = answer["notes"], list(map(Path, answer["files"]))
    elif kind == "tables":
        document, notes, files = read_tables(path)
    else:
        document = Document.read(path)
        if "feeder" in document.data:
            raise InputError(f"{path}: this is a scenario; name a feeder")
    circuit = Circuit(build_feeder(document, path.stem))
    if kind == "opendss":
        try:
            notes += check_agreement(circuit, answer["voltages"], str(path))
        except InputError as error:
            causes = [f"{path}: {note}" for note in notes if note.startswith(PARTLY_OPEN)]
            rows = (
                row
                for row in circuit.feeder.unmodelled
                if row.when == "always" or "LoadModel" in row.setting
            )
            hints = [f"{path}: not modelled on {row.element}: {row.setting}" for row in rows]
            raise InputError(*causes or (*error.problems, *hints[:5])) from None
    notes += doubts(circuit)
    notes = [note if re.search(r", line \d+:", note) else f"{path}: {note}" for note in notes]
    return LoadedFeeder(path, circuit, document, notes, [file.resolve() for file in files])


def _stamp(files: list[Path]) -> Any:
    """Contents for small files, whose times can be too coarse to show a quick rewrite."""

    def stamp(path: Path) -> Any:
        if path.is_dir():
            return sorted(path.iterdir())
        status = path.stat()
        return (
            hash(path.read_bytes())
            if status.st_size < 1e6
            else (status.st_size, status.st_mtime_ns)
        )

    try:
        return list(map(stamp, files))
    except OSError:
        return object()

"""Open a feeder in any format that we read. Unchanged files are read once."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from feeders.errors import InputError, Note, OfRunsOnly
from feeders.flow.meters import with_metered_regulators
from feeders.flow.network import Circuit
from feeders.io.branch_tables import read_tables
from feeders.io.catalog import builtin_feeders
from feeders.io.document import Document, parse_toml
from feeders.io.other_formats import not_read
from feeders.io.reader import build_feeder
from feeders.io.reading import Reading
from feeders.io.table_files import is_table_of_lines
from feeders.io.text import read_bytes, read_text_without_nuls
from feeders.io.workbook import is_workbook
from feeders.io.writer import feeder_text
from feeders.matpower.importer import is_matpower, read_matpower
from feeders.opendss.agreement import check_agreement
from feeders.opendss.importer import run_engine
from feeders.pandapower.importer import read_pandapower
from feeders.pandapower.json_file import REFUSED_SUFFIXES, is_pandapower
from feeders.plausibility import doubts
from feeders.reduction import single_phase_equivalent

_OPENDSS_COMMAND = re.compile(
    r"^[^\S\n]*(new\s+(object\b|[^\s=.]+\.\S)|(redirect|compile)\s+[^\s=])",
    re.IGNORECASE | re.MULTILINE,
)
_OWN_KEY = re.compile(
    r"^[^\S\n]*((format|source|lines|feeder)[ .\w]*=|\[+(feeder|source|lines|inverters)\])",
    re.MULTILINE,
)
_MOST_KEPT = 8


class Format(NamedTuple):
    title: str
    read: Callable[[Path], Reading]
    suffixes: tuple[str, ...] = ()
    """Those that settle the format, whatever the file holds."""
    recognises: Callable[[str], object] = lambda content: False


@dataclass
class LoadedFeeder:
    path: Path
    whole: Circuit
    document: Document
    notes: list[str]
    """What the user should know about how it was read."""
    files: list[Path]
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


def _read_own(path: Path) -> Reading:
    document = Document.read(path)
    if "feeder" in document.data:
        raise InputError(f"{path}: this is a scenario; name a feeder")
    return Reading(document)


def _read_opendss(path: Path) -> Reading:
    answer = run_engine(path)
    notes = [Note(*note) for note in answer["notes"]]

    def check(circuit: Circuit) -> list[str]:
        try:
            return check_agreement(circuit, answer["voltages"], str(path))
        except InputError as error:
            causes = [f"{path}: {note.text}" for note in notes if note.changes_voltages]
            rows = (
                row
                for row in circuit.feeder.unmodelled
                if row.when == "always" or "LoadModel" in row.setting
            )
            hints = [f"{path}: not modelled on {row.element}: {row.setting}" for row in rows]
            raise InputError(*causes or (*error.problems, *hints[:5])) from None

    document = Document(f"{path}, as imported", answer["data"])
    return Reading(document, notes, list(map(Path, answer["files"])), check)


_FORMATS = {
    "toml": Format("a TOML file of our own", _read_own, (".toml",)),
    "opendss": Format("an OpenDSS script", _read_opendss, (".dss",), _OPENDSS_COMMAND.search),
    "matpower": Format("a MATPOWER case (.m or .mat)", read_matpower, (".m", ".mat"), is_matpower),
    "pandapower": Format("pandapower's JSON", read_pandapower, REFUSED_SUFFIXES, is_pandapower),
    "tables": Format(
        "branch tables (CSV or .xlsx)", read_tables, (".csv", ".tsv"), is_table_of_lines
    ),
}
FOREIGN_SUFFIXES = {suffix for kind in _FORMATS.values() for suffix in kind.suffixes} - {".toml"}


def feeder_format(path: Path) -> str:
    """A key of `_FORMATS`: by the suffix, or failing that by the content."""
    if path.is_dir():
        return "tables"
    for name, kind in _FORMATS.items():
        if path.suffix.lower() in kind.suffixes:
            return name
    if is_workbook(path):
        return "tables"
    titles = [kind.title for kind in _FORMATS.values()]
    try:
        content = read_text_without_nuls(path)[0].content
    except InputError:
        read_bytes(path)  # which raises again, unless the file is merely not text
        raise not_read(path, titles) from None
    if _is_toml(content):  # whatever its comments and texts look like
        return "toml"
    if found := next((name for name, kind in _FORMATS.items() if kind.recognises(content)), None):
        return found
    if not _OWN_KEY.search(content):  # one of our files with a slip in it is told of the slip
        raise not_read(path, titles)
    return "toml"


def _is_toml(content: str) -> bool:
    try:
        return bool(parse_toml(content))
    except ValueError:
        return False


def _read(path: Path) -> LoadedFeeder:
    reading = _FORMATS[feeder_format(path)].read(path)
    return built(reading._replace(files=reading.files or [path]), path, str(path))


def built(reading: Reading, path: Path, label: str) -> LoadedFeeder:
    """Build and check what was read. `label` heads each note that names no line."""
    document, given, files, check = reading
    circuit = Circuit(build_feeder(document, path.stem))
    given = [*given, *(check(circuit) if check else ()), *doubts(circuit)]
    notes = [Note(note) if isinstance(note, str) else note for note in given]
    texts = [note.text if note.names_line else f"{label}: {note.text}" for note in notes]
    texts = [OfRunsOnly(x) if k.of_runs_only else x for x, k in zip(texts, notes, strict=True)]
    return LoadedFeeder(path, circuit, document, texts, [file.resolve() for file in files])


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

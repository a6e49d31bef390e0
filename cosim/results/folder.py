"""The folder that a run writes, with copies of all that it reads. Nobody's files are lost."""

import re
from collections.abc import Iterable, Sequence
from contextvars import copy_context
from pathlib import Path

from cosim.scenario.files import map_profiles, scenario_text
from cosim.scenario.profile import Profile
from cosim.scenario.schema import ANY_NAME, Scenario
from cosim.setup.resolved import Setup
from feeders.errors import InputError, some
from feeders.io.catalog import builtin_feeders
from feeders.io.document import Document, Place

RUN_FILES = (
    "summary.json",
    "scenario.toml",
    "feeder.toml",
    "trace.nc",
    "events.csv",
    "actions.csv",
    "inverters.csv",
    "devices.csv",
    "branches.csv",
    "links.csv",
    "report.html",
)
_BINARY_PROFILES = (".xlsx", ".xlsm", ".parquet")


def check_free(folder: Path, names: Iterable[str], force: bool) -> None:
    present = [name for name in names if (folder / name).exists()]
    if present and not force:
        raise InputError(
            f"{folder}: already holds {some(present)}; "
            "write elsewhere, or pass --force (force=True) to replace"
        )


def claim(folder: Path, names: Sequence[str], force: bool, inputs: Iterable[Path] = ()) -> None:
    """Make room for these files, or raise `InputError` and touch nothing."""
    try:
        present = [folder / name for name in names if (folder / name).exists()]
        for source in inputs:
            if any(path.samefile(source) for path in present):
                raise InputError(f"{source}: this input would be overwritten; write elsewhere")
        check_free(folder, names, force)
        folder.mkdir(parents=True, exist_ok=True)
        for path in present:
            path.unlink()
    except OSError as error:
        message = f"{folder}: cannot write here ({error.strerror}); write elsewhere"
        raise InputError(message) from None


def write_whole(path: Path, text: str | Iterable[str]) -> None:
    """A reader sees the old file or the new one, never a part."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w", encoding="utf-8", newline="\n") as file:
            file.writelines([text] if isinstance(text, str) else text)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def span_files(folder: Path) -> list[str]:
    """Those of an unfinished run in spans."""
    names = (file.name for file in folder.glob("span*"))
    return sorted(name for name in names if re.fullmatch(r"spans\.json|span-\d+\.bin", name))


class RunFolder:
    def __init__(self, path: Path, setup: Setup, force: bool, keeps_spans: bool = False) -> None:
        copies = [
            file.name
            for file in path.glob("profile-*")
            if file.stem[8:].isdigit() and file.suffix in (".csv", *_BINARY_PROFILES)
        ]
        spans = [] if keeps_spans else span_files(path)
        if spans and not force:
            raise InputError(
                f"{path}: holds an unfinished run in spans; resume it with --jobs, write "
                "elsewhere, or pass --force (force=True) to discard it"
            )
        claim(path, [*RUN_FILES, *copies, *spans], force, setup.inputs)
        self.path = path

    def write(self, name: str, text: str) -> None:
        write_whole(self.path / name, text)


FEEDER_COPY = "feeder.toml"


def stored_form(scenario: Scenario) -> tuple[str, dict[str, Profile]]:
    """The text of scenario.toml, and the profile whose data each other file is to hold."""
    names: dict[str | None, str] = {}
    copies: dict[str, Profile] = {}

    def as_copy(_: Place, profile: Profile) -> Profile:
        if profile.file is None and profile.csv is None:
            return profile
        suffix = Path(profile.file or "").suffix.lower()
        name = f"profile-{len(names) + 1}{suffix if suffix in _BINARY_PROFILES else '.csv'}"
        name = names.setdefault(profile.file or profile.csv, name)
        copies[name] = profile
        return profile.model_copy(update={"file": name, "csv": None})

    scenario = map_profiles(scenario, as_copy)
    if scenario.feeder.source not in builtin_feeders():
        feeder = scenario.feeder.model_copy(update={"source": FEEDER_COPY})
        scenario = scenario.model_copy(update={"feeder": feeder})
    return scenario_text(scenario), copies


def profile_bytes(profile: Profile) -> bytes:
    return Path(profile.file).read_bytes() if profile.file else (profile.csv or "").encode()


def read_stored(folder: Path) -> Scenario:
    document = Document.read(folder / "scenario.toml")
    if document.data["feeder"]["source"] == FEEDER_COPY:
        document.data["feeder"]["source"] = str((folder / FEEDER_COPY).resolve())
    context = copy_context()
    context.run(ANY_NAME.set, True)
    scenario = context.run(document.validate, Scenario)
    document.raise_faults()
    assert scenario is not None

    def located(_: Place, profile: Profile) -> Profile:
        full = profile.file and str((folder / profile.file).resolve())
        return profile.model_copy(update={"file": full})

    return map_profiles(scenario, located)

"""The folder that a run writes, with copies of all that it reads."""

from contextvars import copy_context
from pathlib import Path

from cosim.profiles.keys import Profile
from cosim.recording.folders.first_folders import SPAN_PLAN
from cosim.recording.folders.output_folder import OutputFolder
from cosim.scenario.files import map_profiles, scenario_text
from cosim.scenario.inverter_keys import ANY_NAME
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.resolved import Setup
from feeders.errors import InputError
from feeders.io.catalog import builtin_feeders
from feeders.io.document import Document, Place

FEEDER_COPY, LEDGER, SPAN = "feeder.toml", "finished.jsonl", "span.bin"
_ALWAYS = ("summary.json", "scenario.toml", "trace.nc")
_TABLES = ("events", "actions", "inverters", "devices", "branches")
_BINARY_PROFILES = (".xlsx", ".xlsm", ".parquet")


def run_files(setup: Setup, report: bool) -> list[str]:
    names = [*_ALWAYS, *(f"{name}.csv" for name in _TABLES), *input_copies(setup)]
    names += ["links.csv"] * any(unit.declaration.has_links for unit in setup.all_units)
    return names + ["report.html"] * report


def claim_for_run(folder: OutputFolder, setup: Setup, report: bool) -> None:
    if (folder.holds(LEDGER) or folder.holds(SPAN_PLAN)) and not folder.force:
        raise InputError(
            f"{folder.path}: holds an unfinished run in spans; resume it with --jobs, write "
            "elsewhere, or pass --force (force=True) to discard it"
        )
    folder.claim(names := run_files(setup, report))
    folder.remove(names)  # or a run that is killed would seem to have written them


def input_copies(setup: Setup) -> dict[str, str | bytes]:
    """The files that the stored scenario names."""
    profiles = {name: profile_bytes(each) for name, each in stored_form(setup.scenario)[1].items()}
    return {**profiles, **({} if setup.loaded.is_builtin else {FEEDER_COPY: setup.loaded.text})}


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

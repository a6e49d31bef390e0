"""A scenario as a run folder holds it: beside copies of everything that it reads."""

from contextvars import copy_context
from pathlib import Path

from cosim.scenario.files import map_profiles, scenario_text
from cosim.scenario.profile import Profile
from cosim.scenario.schema import ANY_NAME, Scenario
from feeders.io.catalog import builtin_feeders
from feeders.io.document import Document, Place

FEEDER_COPY = "feeder.toml"


def stored_form(scenario: Scenario) -> tuple[str, dict[str, Profile]]:
    """The text of scenario.toml, and the profile whose data each other file is to hold."""
    names: dict[str | None, str] = {}
    copies: dict[str, Profile] = {}

    def as_copy(_: Place, profile: Profile) -> Profile:
        if profile.file is None and profile.csv is None:
            return profile
        name = names.setdefault(profile.file or profile.csv, f"profile-{len(names) + 1}.csv")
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

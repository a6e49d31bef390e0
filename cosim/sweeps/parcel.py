"""What a worker needs beyond a scenario, so that it shares no disk with the sweep."""

import hashlib
import inspect
import json
import pickle
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from agents.clocks import OWN_CLOCKS
from agents.control import BUILT_IN, RULES
from cosim import __version__
from cosim.extensions import fingerprint
from cosim.results.stored import profile_bytes
from cosim.scenario.files import map_profiles
from cosim.scenario.profile import Profile
from cosim.study.study import Study
from feeders.errors import InputError
from feeders.io.document import Place
from feeders.io.loading import digest


@dataclass
class Parcel:
    version: str = __version__
    files: dict[str, bytes] = field(default_factory=dict)
    """By relative path, in a folder named after the digest of their content."""
    rules: dict[str, bytes] = field(default_factory=dict)
    clocks: dict[str, bytes] = field(default_factory=dict)
    """Pickled apart, so that each run can start from a fresh copy of whatever they remember."""


class Packer:
    def __init__(self) -> None:
        self.parcel = Parcel()
        self._places: dict[str, str] = {}

    def add(self, study: Study) -> tuple[str, dict[str, Any]]:
        """The run's key, and its scenario with the parcel's files in place of the user's."""
        loaded, parcel = study.loaded, self.parcel
        scenario = map_profiles(study.scenario, self._packed)
        data = scenario.model_dump(exclude_none=True)
        if not loaded.is_builtin:
            place = data["feeder"]["source"] = f"{loaded.digest[:16]}/{loaded.path.stem}.toml"
            if place not in parcel.files:
                parcel.files[place] = loaded.text.encode()

        named = {group.rule for group in scenario.inverters}
        named |= {event.set.rule for event in scenario.events if event.set}
        rules = {name: RULES[name] for name in RULES if name in named and name not in BUILT_IN}
        clocks = {g.clock: OWN_CLOCKS[g.clock] for g in scenario.inverters if g.clock in OWN_CLOCKS}
        parcel.rules |= {k: _pickled(k, f) for k, f in rules.items() if k not in parcel.rules}
        parcel.clocks |= {k: _pickled(k, f) for k, f in clocks.items() if k not in parcel.clocks}
        code = sorted(map(fingerprint, [*rules.values(), *clocks.values()]))
        identity = [__version__, loaded.digest, data | {"title": None}, code]
        return digest(json.dumps(identity, sort_keys=True))[:16], data

    def _packed(self, _: Place, profile: Profile) -> Profile:
        source = profile.file or profile.csv
        if source is None:
            return profile
        if source not in self._places:
            content, name = profile_bytes(profile), Path(profile.file or "values.csv").name
            self._places[source] = f"{hashlib.sha256(content).hexdigest()[:16]}/{name}"
            self.parcel.files[self._places[source]] = content
        return profile.model_copy(update={"file": self._places[source], "csv": None})


def _pickled(name: str, function: object) -> bytes:
    """With its own module's code, which a worker may be unable to import."""
    module = inspect.getmodule(getattr(function, "func", function))
    sent = {module.__name__} - cloudpickle.list_registry_pickle_by_value() if module else set()
    try:
        if sent:
            cloudpickle.register_pickle_by_value(module)
        return bytes(cloudpickle.dumps(function))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"{name!r} cannot be sent to a worker ({error}); keep it to plain data"
        ) from None
    finally:
        if sent:
            cloudpickle.unregister_pickle_by_value(module)

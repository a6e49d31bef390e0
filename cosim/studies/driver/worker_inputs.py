"""What a worker needs beyond a scenario, so that it shares no disk with the sweep."""

import hashlib
import inspect
import json
import pickle
import re
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from agents.parts.clock import OWN_CLOCKS
from agents.rules import RULES
from cosim.errors import warn
from cosim.profiles.keys import Profile
from cosim.recording.folders.folder import profile_bytes
from cosim.scenario.extensions import fingerprint
from cosim.scenario.files import map_profiles
from cosim.scenario.limits import Limits
from cosim.scenario.setup.resolved import Setup
from cosim.version import __version__
from feeders.errors import InputError
from feeders.io.document import Place
from feeders.io.writer import feeder_text
from feeders.loading import LoadedFeeder, digest

_KEY_FORMAT = "0.1.0"
"""A run keeps its key from release to release. Its folder says which one made it."""
_RATINGS = ("amps", "amps_is_default", "rated_conductors", "length_km")


@dataclass
class WorkerInputs:
    version: str = __version__
    files: dict[str, bytes] = field(default_factory=dict)
    """By relative path, in a folder named after the digest of their content."""
    rules: dict[str, tuple[bytes, Any]] = field(default_factory=dict)
    clocks: dict[str, bytes] = field(default_factory=dict)
    """Pickled apart, so that each run can start from a fresh copy of whatever they remember."""
    installed: dict[tuple[str, str], str] = field(default_factory=dict)
    """What they read from installed modules, which a worker imports by itself."""


class Packer:
    def __init__(self) -> None:
        self.payload = WorkerInputs()
        self._places: dict[str, str] = {}
        self._unrated: dict[str, str] = {}

    def add(self, setup: Setup) -> tuple[str, str, dict[str, Any]]:
        """The run's key, its earlier key, and its scenario with the worker's files in it."""
        loaded, payload = setup.loaded, self.payload
        scenario = map_profiles(setup.scenario, self._packed)
        data = scenario.model_dump(exclude_none=True)
        if not loaded.is_builtin:
            place = data["feeder"]["source"] = f"{loaded.digest[:16]}/{loaded.path.stem}.toml"
            if place not in payload.files:
                payload.files[place] = loaded.text.encode()

        named = {group.rule for group in scenario.inverters}
        named |= {each.rule for each in scenario.coordinators or ()}
        named |= {event.set.rule for event in scenario.events if event.set}
        rules = {k: x for k, x in RULES.items() if k in named and not x.is_built_in}
        clocks = {g.clock: OWN_CLOCKS[g.clock] for g in scenario.inverters if g.clock in OWN_CLOCKS}
        for name in rules.keys() - payload.rules.keys():
            payload.rules[name] = (
                pickled_by_value(name, rules[name].agent or rules[name].law),
                rules[name].given,
            )
        payload.clocks |= {
            k: pickled_by_value(k, f) for k, f in clocks.items() if k not in payload.clocks
        }
        functions = (*(x.agent or x.law for x in rules.values()), *clocks.values())
        code = sorted(fingerprint(each, installed=payload.installed) for each in functions)
        code += sorted(f"{name} {x.given}" for name, x in rules.items() if x.given)
        if loaded.digest not in self._unrated:
            self._unrated[loaded.digest] = _unrated_digest(loaded)
        key, earlier_key = (
            digest(json.dumps([_KEY_FORMAT, each, _identity(data, each), code], sort_keys=True))
            for each in (loaded.digest, self._unrated[loaded.digest])
        )
        return key[:16], earlier_key[:16], data

    def _packed(self, _: Place, profile: Profile) -> Profile:
        source = profile.file or profile.csv
        if source is None:
            return profile
        if source not in self._places:
            content, name = profile_bytes(profile), Path(profile.file or "values.csv").name
            self._places[source] = f"{hashlib.sha256(content).hexdigest()[:16]}/{name}"
            self.payload.files[self._places[source]] = content
        return profile.model_copy(update={"file": self._places[source], "csv": None})


def _unrated_digest(loaded: LoadedFeeder) -> str:
    """Of an imported feeder as the releases that read no ratings or lengths wrote it."""
    if loaded.document.text:
        return loaded.digest
    data = dict(loaded.document.data)
    for table in data.keys() & {"lines", "switches", "elements"}:
        data[table] = [{k: v for k, v in row.items() if k not in _RATINGS} for row in data[table]]
    if "buses" not in data:  # from tables, which were then read into the first format
        data["format"] = 1
    return digest(feeder_text(data, []))


def _identity(data: dict[str, Any], feeder_digest: str) -> dict[str, Any]:
    """Later keys count only off their defaults, so that earlier sweeps' runs keep their keys."""
    source = re.sub(r"^\w+/", f"{feeder_digest[:16]}/", data["feeder"]["source"])
    feeder = data["feeder"] | {"source": source}
    data = data | {"title": None, "feeder": feeder, "run": dict(data["run"])}
    if data["run"]["start"] == "cold":
        del data["run"]["start"]
    if data["limits"] == Limits().model_dump(exclude_none=True):
        del data["limits"]
    return data


def pickled_by_value(name: str, function: object) -> bytes:
    """With the user's modules as they are now. A worker would import other values, or none."""
    own = set(filter(None, [inspect.getmodule(getattr(function, "func", function))]))
    fingerprint(function, read := set(own))
    with suppress(pickle.PicklingError, TypeError):
        return _dumped(function, read)
    try:
        pickled = _dumped(function, own)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"{name!r} cannot be sent to a worker ({error}); keep it to plain data"
        ) from None
    others = ", ".join(sorted(module.__name__ for module in read - own))
    warn([f"{name!r} reads {others}, which workers must import, without any change made since"])
    return pickled


def _dumped(function: object, modules: set[ModuleType]) -> bytes:
    sent = [m for m in modules if m.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    sent = [module for module in sent if sys.modules.get(module.__name__) is module]
    try:
        for module in sent:
            cloudpickle.register_pickle_by_value(module)
        return bytes(cloudpickle.dumps(function))
    finally:
        for module in sent:
            cloudpickle.unregister_pickle_by_value(module)

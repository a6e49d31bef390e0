"""Give a task its files and the user's own rules, in whichever process it lands."""

import pickle
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from agents.parts.clock import OWN_CLOCKS
from agents.rules import RULES
from cosim.errors import TIPS, CosimWarning, RunError
from cosim.profiles.keys import Profile
from cosim.scenario.extensions import as_rule
from cosim.scenario.files import map_profiles
from cosim.scenario.inverter_keys import FRAMED
from cosim.scenario.schema import Scenario
from cosim.studies.driver.worker_inputs import WorkerInputs
from cosim.version import __version__
from feeders.io.catalog import builtin_feeders
from feeders.io.document import Place

_ONE_AT_A_TIME = threading.Lock()  # runs share a feeder's caches, and the warning filters


@contextmanager
def at_work(payload: bytes) -> Iterator[Path]:
    """Yields the folder of the task's files."""
    with (
        _ONE_AT_A_TIME,
        _thread_pools().limit(limits=1),
        warnings.catch_warnings(),
        _without_tips(),
        _at_home(payload) as home,
    ):
        warnings.simplefilter("ignore", CosimWarning)
        yield home


@contextmanager
def _without_tips() -> Iterator[None]:
    was_disabled, TIPS.disabled = TIPS.disabled, True
    try:
        yield
    finally:
        TIPS.disabled = was_disabled


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _at_home(packed: bytes) -> Iterator[Path]:
    """The functions sent are copies, which must not displace the user's for good."""
    payload, home = _unpacked(packed)
    for (module, name), value in payload.installed.items():
        if (found := repr(getattr(import_module(module), name, None))) != value:
            raise RunError(
                f"{module}.{name} is {value} here, but {found} where a worker imports it; "
                "give the value in `parameters`, or keep it in your own script"
            )
    rules, clocks = dict(RULES), dict(OWN_CLOCKS)
    RULES.update({k: as_rule(k, pickle.loads(x), y) for k, (x, y) in payload.rules.items()})
    if FRAMED not in payload.clocks:  # one left by another sweep would hide the built-in clock
        OWN_CLOCKS.pop(FRAMED, None)
    OWN_CLOCKS.update({name: pickle.loads(clock) for name, clock in payload.clocks.items()})
    try:
        yield Path(home.name)
    finally:
        RULES.update(rules)
        OWN_CLOCKS.update(clocks)


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> tuple[WorkerInputs, tempfile.TemporaryDirectory[str]]:
    payload = pickle.loads(packed)
    if payload.version != __version__:
        raise RunError(
            f"a worker has inverter-cosim {__version__}; install {payload.version} there"
        )
    home = tempfile.TemporaryDirectory(prefix="cosim-", dir=Path(tempfile.gettempdir()).resolve())
    for place, content in payload.files.items():
        Path(home.name, place).parent.mkdir(exist_ok=True)
        Path(home.name, place).write_bytes(content)
    return payload, home


def located(data: dict[str, Any], home: Path) -> Scenario:
    def at_home(_: Place, profile: Profile) -> Profile:
        return profile.model_copy(update={"file": profile.file and str(home / profile.file)})

    if (source := data["feeder"]["source"]) not in builtin_feeders():
        data = data | {"feeder": data["feeder"] | {"source": str(home / source)}}
    return map_profiles(Scenario.model_validate(data), at_home)

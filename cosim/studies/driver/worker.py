"""One run of a sweep, in whichever process it lands."""

import errno
import os
import pickle
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from agents.parts.clock import OWN_CLOCKS
from agents.rules import RULES
from cosim.errors import TIPS, CosimWarning, RunError, in_words
from cosim.profiles.keys import Profile
from cosim.recording.findings import FAIL
from cosim.recording.folders.csv_tables import as_row
from cosim.scenario.extensions import as_rule
from cosim.scenario.files import map_profiles
from cosim.scenario.schema import FRAMED, Scenario
from cosim.simulation import Simulation
from cosim.studies.driver.worker_inputs import WorkerInputs
from cosim.version import __version__
from feeders.io.catalog import builtin_feeders
from feeders.io.document import Place

_NO_TRACE = {"nodes": [], "every": 2**31, "actions": 0}
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
_ONE_AT_A_TIME = threading.Lock()  # runs share a feeder's caches, and the warning filters


class Outcome(NamedTuple):
    row: dict[str, Any]
    files: dict[str, bytes]
    is_final: bool = True
    """False where another try could end otherwise."""


def failure(reason: str, is_final: bool = True) -> Outcome:
    row = {"verdict": "failed", "reason": reason, "passed": False}
    return Outcome(row | {"failed_on": "failure"}, {}, is_final)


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


def run_case(payload: bytes, data: dict[str, Any], traces: bool) -> Outcome:
    with at_work(payload) as home:
        scenario = located(data if traces else data | {"record": _NO_TRACE}, home)
        with tempfile.TemporaryDirectory() as out:
            try:
                result = Simulation(scenario).run(out if traces else None, report=False)
            except RunError as error:
                if error.result is None:
                    raise
                result = error.result
            except MemoryError:
                return failure("out of memory; use fewer jobs", is_final=False)
            except Exception as error:
                if getattr(error, "errno", None) in _NO_ROOM:
                    raise
                return failure(_plain(in_words(error), home))
            files = {path.name: path.read_bytes() for path in Path(out).glob("[!.]*")}
    row = as_row(result.summary)
    row |= {key: _plain(row[key], home) for key in ("warnings", "findings")}
    broken = (each["kind"] for each in result.summary["findings"] if each["severity"] == FAIL)
    return Outcome(row | {"failed_on": " ".join(dict.fromkeys(broken))}, files)


def _plain(text: str, home: Path) -> str:
    """Without the worker's own paths, so that a row is the same wherever it was made."""
    return re.sub(re.escape(f"{home}{os.sep}") + r"\w+.", "", text)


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
    RULES.update({name: as_rule(name, pickle.loads(law)) for name, law in payload.rules.items()})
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

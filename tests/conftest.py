import gc
import logging
import os
import subprocess
from functools import cache
from pathlib import Path

import pytest
import tomli_w
from hypothesis import HealthCheck, settings

from feeders.flow import compiling
from tests.support.engine_forks import engine_in_forks

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
compiling.patience_s = 0  # test_first_run.py tests what runs uncompiled
logging.getLogger("cosim.compiling").disabled = True  # any test may be the first
gc.set_threshold(50_000)  # as in the command line: most objects are the libraries', and last


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _engine_in_forks():
    with engine_in_forks():
        yield


@pytest.fixture
def new_engine_process(monkeypatch):
    """Starts OpenDSS as users do, for tests in which its process is the point."""
    monkeypatch.setattr("feeders.opendss.importer.subprocess", subprocess)


@pytest.fixture(scope="session")
def data():
    """Third-party feeders, published results and profiles. No test edits them."""
    from feeders import loading

    if not os.environ.get("COSIM_TEST_DATA"):
        pytest.skip("COSIM_TEST_DATA does not name a folder of third-party data")
    folder, read = Path(os.environ["COSIM_TEST_DATA"]), loading._read
    once = cache(read)  # the loader keeps too few for a large feeder to last until its next test
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loading, "_read", lambda x: (once if folder in x.parents else read)(x))
        yield folder


@pytest.fixture
def spans_here(monkeypatch):
    """Does the workers' part of a run in spans here, and lists whether each task was a guess."""
    from cosim.studies.driver import dispatch, study
    from cosim.studies.spans import span

    done, real = [], span.SpanWork.__call__

    def call(task, payload):
        done.append((task.number, task.start < task.join))
        return real(task, payload)

    def here(waiting, payload, jobs, client):
        return dispatch.outcomes(waiting, payload, 1, None)

    monkeypatch.setattr(span.SpanWork, "__call__", call)
    monkeypatch.setattr(study, "outcomes", here)
    return done


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """Writes a table as a TOML file in a folder of its own, and returns the path."""

    def save(table, name="feeder.toml"):
        path = tmp_path_factory.mktemp("input") / name
        path.write_text(table if isinstance(table, str) else tomli_w.dumps(table), encoding="utf-8")
        return str(path)

    return save

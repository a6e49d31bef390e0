import logging
import os
from pathlib import Path

import pytest
import tomli_w
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
logging.getLogger("cosim.compiling").disabled = True  # any test may be the first


@pytest.fixture(scope="session")
def data():
    """Third-party feeders, published results and profiles."""
    if not os.environ.get("COSIM_TEST_DATA"):
        pytest.skip("COSIM_TEST_DATA does not name a folder of third-party data")
    return Path(os.environ["COSIM_TEST_DATA"])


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

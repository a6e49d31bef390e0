"""What earlier releases wrote must still open. Add a fixture for a new format; never edit one."""

from itertools import product
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import cosim
from tests.support.runs import run
from tests.test_releases import assert_same_values

EXTREME_NODES = ("voltage_min_node", "voltage_max_node")
STORED = sorted((Path(__file__).parents[1] / "fixtures").iterdir())


@pytest.mark.parametrize("folder", STORED, ids=lambda path: path.name)
def test_a_stored_run_opens_and_repeats(folder, tmp_path):
    stored, again = cosim.load_result(folder), run(folder / "scenario.toml")
    xr.testing.assert_allclose(stored.trace, again.trace, rtol=1e-6, atol=1e-6)
    pd.testing.assert_frame_equal(stored.events, again.events, check_dtype=False)
    assert cosim.compare([stored, again], tmp_path / "page.html").loc["verdict"].nunique() == 1
    if stored.summary["unbalance_max_percent"] < 1e-9:  # rounding alone chose the phases
        del stored.summary["unbalance_max_bus"], stored.summary["unbalance_max_time_s"]
        for summary, key in product((stored.summary, again.summary), EXTREME_NODES):
            summary[key] = summary[key].rpartition(".")[0]
    assert_same_values(stored.summary, again.summary)
    assert list(cosim.flow(folder / "feeder.toml").index) == list(stored.trace["node"].values)

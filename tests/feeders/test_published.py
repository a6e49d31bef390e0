"""The built-in feeders against the figures that they were entered from."""

import numpy as np
import pandas as pd
import pytest

import cosim
from tests.support import paper
from tests.support.runs import run, scenario


@pytest.mark.parametrize(("name", "within_pu"), [("ieee13", 0.0002), ("ieee123", 0.0006)])
def test_ac_voltages_match_the_ieee_solution(data, name, within_pu):
    published = pd.read_csv(data / "ieee_published" / f"{name}_voltages.csv", dtype={"node": str})
    published = published[published["node"].str.isdigit() & (published["node"] != "610")]
    nodes = published["node"] + "." + published["phase"].map({"A": "1", "B": "2", "C": "3"})
    ours = cosim.flow(name).loc[nodes]
    assert abs(ours["voltage_pu"].to_numpy() - published["v_pu"]).max() < within_pu
    assert abs(ours["angle_deg"].to_numpy() - published["angle_deg"]).max() < 0.06


@pytest.mark.parametrize(("name", "published_kw"), [("ieee13", 111.063), ("ieee123", 95.611)])
def test_losses_match_the_ieee_solution(name, published_kw):
    hour = run(scenario(name, duration=3600, model="ac", grid={"period": 3600}))
    assert hour.summary["losses_kwh"] == pytest.approx(published_kw, rel=1e-3)


@pytest.mark.parametrize("name", ["sce47", "sce56"])
def test_sce_feeders_hold_the_published_tables(data, name):
    table, folder = paper.builtin(name), data / "feeders" / name
    lines = [[int(r["from"]), int(r["to"]), r["r_ohm"], r["x_ohm"]] for r in table["lines"]]
    np.testing.assert_array_equal(lines, pd.read_csv(folder / "lines.csv"))
    loads = [[int(r["bus"]), r["kw"] / 800, r["kvar"] / 600] for r in table["loads"]]
    peaks = pd.read_csv(folder / "loads.csv").query("bus != 1")
    np.testing.assert_allclose(loads, peaks[["bus", "peak_mva", "peak_mva"]])
    capacitors = [[int(r["bus"]), r["kvar"] / 1000] for r in table["capacitors"]]
    np.testing.assert_allclose(capacitors, pd.read_csv(folder / "capacitors.csv").query("bus != 1"))


def test_buses_joined_by_zero_impedance_keep_their_names():
    voltage = cosim.flow("sce47")["voltage_pu"]
    assert len(voltage) == 47
    for a, b in ((2, 13), (16, 17), (18, 19), (21, 24), (22, 23)):
        assert voltage[f"{a}.1"] == voltage[f"{b}.1"] < 1

"""`cosim verify` agrees where it should, and names the culprit where it should not."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from tests.support.opendss import day_in_opendss

CASES = Path(__file__).parents[1] / "cases" / "opendss"
MODEL = """new circuit.c basekv=12.47 bus1=s pu=1.02
new transformer.t buses=[s r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=1
new regcontrol.t transformer=t winding=2 vreg=122 band=2 bus=b
new line.l bus1=r bus2=b r1=2 x1=4 r0=4 x0=9
new loadshape.use npts=4 interval=6 mult=[0.2 0.6 1 0.4]
new loadshape.sun npts=4 interval=6 mult=[0.1 0.9 0.4 0]
new load.town bus1=b kw=2000 daily=use
new pvsystem.field bus1=b kva=1000 pmpp=1000 daily=sun
{}
set voltagebases=[12.47]
calcvoltagebases
"""
pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


def test_the_figures_are_those_of_opendss_and_of_a_hand_sum(saved):
    path = saved(MODEL.format("set mode=daily stepsize=6h number=4\nsolve"), "m.dss")
    found = cosim.verify(path)
    assert (found["agrees"], found["suspect"], found["steps"]) == (True, None, 4)
    assert list(found["pv_kwh"].values()) == pytest.approx([6 * 1300] * 2)

    def tap(dss):
        dss.RegControls.First()
        return [dss.RegControls.TapNumber()]

    taps = day_in_opendss(path, "daily", 21600, 5, controls="static", read=tap)[0][0].to_numpy()
    assert (
        found["tap_operations"]["ours"]
        == found["tap_operations"]["opendss"]
        >= abs(np.diff(taps[:4])).sum()
        > 3
    )


@pytest.mark.parametrize(
    ("edit", "element", "setting"),
    [
        (
            "new generator.mill bus1=b kw=500 model=3 maxkvar=900 minkvar=-900 vpu=1.017",
            "generator.mill",
            "Model=3",
        ),
        (
            "new expcontrol.e pvsystemlist=[field] vreg=1 slope=10",
            "expcontrol.e",
            "all that it does",
        ),
    ],
)
def test_the_element_at_fault_is_named(saved, edit, element, setting):
    found = cosim.verify(saved(MODEL.format(edit), "m.dss"))
    assert not found["agrees"]
    assert found["suspect"]["element"] == element
    assert setting in found["suspect"]["unmodelled"][0]


def test_a_fault_of_our_own_would_be_found(saved, monkeypatch):
    from cosim.study import resources

    honest = resources.panel_state
    monkeypatch.setattr(
        resources, "panel_state", lambda pv: honest(pv.model_copy(update={"cut_out_kw": 0}))
    )
    found = cosim.verify(saved(MODEL.format(""), "m.dss"))
    assert (found["agrees"], found["suspect"]["element"]) == (False, "pvsystem.field")
    assert found["pv_kwh"]["ours"] > found["pv_kwh"]["opendss"]


def test_the_command_takes_another_span_and_tells_by_its_status(saved):
    options = [
        "--start",
        "0:02",
        "--duration",
        "480",
        "--step",
        "1",
        "--controls",
        "time",
        "--json",
    ]
    done = CliRunner().invoke(app, ["verify", str(CASES / "utility-controls" / "m.dss"), *options])
    found = json.loads(done.stdout)
    assert (done.exit_code, found["start_s"], found["steps"]) == (0, 120, 480)
    assert found["capacitor_operations"]["ours"] == found["capacitor_operations"]["opendss"] > 0

    path = saved(MODEL.format("new expcontrol.e pvsystemlist=[field] vreg=1 slope=10"), "m.dss")
    done = CliRunner().invoke(app, ["verify", path])
    assert (done.exit_code, done.stdout[:7]) == (1, "DIFFERS")


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        ("ieee13", {}, "not an OpenDSS model"),
        ("ieee13", {"mode": "dayly"}, "did you mean 'daily'"),
        ("ieee13", {"step": 0}, "at least 0.001"),
        (CASES / "invcontrol" / "m.dss", {"duration": 1e9, "step": 1}, "shorter duration"),
    ],
)
def test_bad_input_is_refused(model, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.verify(model, **keys)


@pytest.mark.parametrize(
    "name",
    [
        "epri_days/Daily_VVVW_varMax_PMPPPU_kVAlimitation_Ppriority-2.dss",
        "epri_days/Daily_voltwatt_PMPPPU_PFP_kVAlimitation-2.dss",
        "epri_days/PVSystemTest.dss",
        "epri_days/Storage_follow.dss",
        "european_lv/Master.dss",
    ],
)
def test_public_days_agree(data, name):
    found = cosim.verify(data / "feeders" / name)
    assert found["agrees"]
    assert found["shapes"]
    assert found["steps"] * found["step_s"] == 86400


def test_the_public_day_that_differs_says_why(data):
    found = cosim.verify(data / "feeders" / "epri_days" / "Daily_voltvar_ravg-2.dss")
    assert found["suspect"]["unmodelled"] == ["Voltage_CurveX_Ref=RAvg"]

"""`cosim verify` agrees where it should, and names the culprit where it should not."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from cosim.studies.verification.comparison_text import verification_text
from tests.support.opendss import day_in_opendss, solved

CASES = Path(__file__).parents[1] / "cases" / "opendss"
INPUTS = CASES.parent / "inputs"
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


def test_the_energy_of_each_kind_is_a_hand_sum(saved):
    """With no impedance to speak of, all is at 1.02 pu and nothing is lost."""
    model = """new circuit.c basekv=12.47 bus1=s pu=1.02 mvasc3=1e8 mvasc1=1e8
    new loadshape.use npts=2 interval=1 mult=[1 0.5]
    new load.town bus1=s kw=200 kvar=80 daily=use
    new generator.mill bus1=s kw=50 kvar=10
    new capacitor.on bus1=s kvar=100
    new capacitor.off bus1=s kvar=700 enabled=no
    set voltagebases=[12.47]
    calcvoltagebases
    solve mode=daily stepsize=1h number=2"""
    found = cosim.verify(saved(model, "m.dss"))
    assert (found["agrees"], found["moved"]) == (True, True)
    right = {"load": -300 - 120j, "generator": 100 + 20j, "capacitor": 200j * 1.02**2}
    right["vsource"] = -sum(right.values())
    for side in ("ours", "opendss"):
        energies = {k: x["kwh"][side] + 1j * x["kvarh"][side] for k, x in found["powers"].items()}
        assert energies == pytest.approx(right, abs=1e-3)


def test_a_store_that_moves_no_voltage_is_seen():
    found = cosim.verify(INPUTS / "verify-blind-to-storage" / "model.dss")
    assert found["difference_pu"] < 1e-5
    assert (found["agrees"], found["suspect"]["element"]) == (False, "storage.bank")
    store = found["powers"]["storage"]
    assert store["difference_kw"] == pytest.approx(50 + 0.5, abs=1e-3)  # it idles here
    assert (store["differing_kw"], store["differing_kvar"]) == (["storage.bank"], [])


def test_so_are_kvar_alone(saved):
    model = (INPUTS / "verify-blind-to-storage" / "model.dss").read_text()
    farm = "new pvsystem.farm bus1=src kva=90 pmpp=50 kvarmaxabs=-30 pf=-0.8 daily=flat\n"
    model = model.replace("dispmode=price", f"enabled=no\n{farm}!")
    found = cosim.verify(saved(model, "m.dss"))
    assert found["difference_pu"] < 1e-4
    assert found["powers"]["pvsystem"]["differing_kw"] == []
    assert (found["agrees"], found["suspect"]["element"]) == (False, "pvsystem.farm")


TIED = (INPUTS / "verify-wrong-suspect" / "model.dss").read_text()
DROOP = "New ExpControl.droop derlist=[PVSystem.farm] vreg=1 slope=10 vregtau=0 deltaq_factor=0.5"
UNSORTED = "npts=5 interval=0 hour=[0 3 1 2 4] mult=(1 1.04 1.02 0.98 1)"


@pytest.mark.parametrize(
    ("old", "new", "element"),
    [
        # The ExpControl is warned of each time, and only answers the voltage.
        ("npts=4 interval=1 mult=(1.04 1.02 0.98 1)", UNSORTED, "vsource.tie"),
        (
            "daily=swing",
            "\nnew generator.g bus1=b kw=900 pf=1 dispmode=loadlevel dispvalue=1.01 daily=swing"
            "\nset defaultdaily=swing",
            "generator.g",
        ),
    ],
)
def test_a_control_that_answers_the_difference_is_not_blamed(saved, old, new, element):
    found = cosim.verify(saved(TIED.replace(old, new), "m.dss"))
    assert found["powers"]["pvsystem"]["differing_kvar"] == ["pvsystem.farm"]
    assert found["suspect"]["element"] == element


def test_a_control_is_blamed_only_for_its_own_elements(saved):
    idle = "new pvsystem.roof bus1=s kva=9 pmpp=0\nnew expcontrol.a pvsystemlist=[roof] slope=1e-6"
    found = cosim.verify(
        saved(MODEL.format(f"{idle}\nnew expcontrol.b pvsystemlist=[field] slope=10"), "m.dss")
    )
    assert found["suspect"]["element"] == "expcontrol.b"


def test_it_says_when_nothing_moved(saved):
    flat = "batchedit loadshape..* mult=[1 1 1 1]"
    for edit, moved in ((flat, False), ("", True)):
        found = cosim.verify(saved(MODEL.format(edit), "m.dss"))
        assert (found["agrees"], found["shapes"], found["moved"]) == (True, 2, moved)
        assert ("Nothing moved" in verification_text(found)) != moved


def test_an_edit_in_the_middle_of_the_day_is_named():
    folder, named = INPUTS / "script-edits-mid-day", "%pmpp=20` (model.dss, line 11)"
    assert named in "".join(cosim.run(folder / "s.toml").summary["warnings"])
    found = cosim.verify(folder / "model.dss")
    assert (found["agrees"], found["suspect"]["element"]) == (False, "pvsystem.farm")
    assert named in verification_text(found)


@pytest.mark.parametrize(
    ("script", "between", "is_named"),
    [
        ("solve\ndisable pvsystem.field\nset loadmult=2\nload.town.kw=5\n~ pf=1\nsolve", 4, True),
        ("solve\nbatchedit load..* kw=5", 0, True),
        ("solve\nnew monitor.m load.town\n~ mode=1\nset number=2\nshow taps\nsolve", 0, False),
        ("solve mode=faultstudy\nload.town.kw=5\nsolve mode=daily", 0, False),
        (f"solve\nload.town.kw=5\nclear\n{MODEL.format('')}solve mode=daily", 0, False),
    ],
)
def test_only_what_changes_the_circuit_after_a_solve_in_time_is(saved, script, between, is_named):
    found = cosim.verify(saved(f"{MODEL.format('')}set mode=daily\n{script}", "m.dss"))
    assert (len(found["edits"]), found["agrees"]) == (between, not between)
    assert ("after a solve in time" in "".join(found["warnings"])) == is_named


def test_monbus_counts_along_the_nodes_of_its_bus():
    folder = CASES.parent / "outside" / "monbus-order"
    trace, dss = cosim.run(folder / "s.toml").trace, solved(folder / "Master.dss")
    dss.Circuit.SetActiveElement("pvsystem.p")
    kvar = -dss.CktElement.TotalPowers()[1]
    assert [trace["q_kvar"].item(), kvar] == pytest.approx([-55.6] * 2, abs=0.05)


def test_and_is_named_where_it_runs_out_of_them(saved):
    lateral = "new line.one bus1=b.3 bus2=one.3 phases=1\n"
    control = "mode=voltvar vvc_curve1=c monbus=[one.3] monbusesvbase=[7200]"
    edit = lateral + CURVE.format([0, 1, 2], [0.5, 0, -0.5], control)
    found = cosim.verify(saved(MODEL.format(edit), "m.dss"))
    assert found["suspect"]["unmodelled"][0].startswith("MonBus=one.3")


STRAIGHT = np.linspace(0, 1, 21)
ODD_MODELS = f"""new loadshape.a.5 npts=5 interval=0 hour=[0 3 3 8 24] mult=[1 1 0.2 0.5 1]
new xycurve.eff.2 npts=2 xarray=[0 1] yarray=[0.9 0.95]
new load.step bus1=b kw=800 daily=a.5
new xycurve.long npts=21 xarray={STRAIGHT.tolist()} yarray={(1 - STRAIGHT / 10).tolist()}
new "pvsystem.my roof" bus1=b daily=sun effcurve=eff.2
new storage.keen bus1=b %effcharge=110 %stored=30 state=charging enabled=no
new invcontrol.all mode=wattpf wattpf_curve=long
edit storage.keen enabled=yes
new capacitor.floating bus1=b bus2=b.4.4.4 kvar=600
new capcontrol.floating capacitor=floating element=line.l type=time on=6.5 off=12.5
new capacitor.steps bus1=b conn=delta numsteps=2 kvar=[100 100]"""


def test_odd_names_curves_and_banks_agree(saved):
    found = cosim.verify(saved(MODEL.format(ODD_MODELS), "m.dss"))
    assert found["difference_pu"] < 1e-6
    assert found["capacitor_operations"] == {"ours": 2, "opendss": 2}


CURVE = "new xycurve.c npts=3 xarray={} yarray={}\nnew invcontrol.i deltaq_factor=0.2 {}"


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        (
            "new capacitor.c bus1=b bus2=n.1.1.1 kvar=600\n"
            "new capcontrol.c capacitor=c element=line.l type=time on=6.5 off=12.5",
            "capacitor.c: its CapControl",
        ),
        ("new generator.g bus1=b.1.2 phases=1 conn=delta kw=90 vminpu=1.017", "Conn=delta"),
        ("set loadmodel=admittance", "LoadModel=Admittance"),
        ("edit pvsystem.field kvarmaxabs=-300 pf=-0.8", "kvarMaxAbs=-300"),
        (
            CURVE.format([1.1, 1.05, 0.9], [-0.5, -0.5, 0.5], "mode=voltvar vvc_curve1=c"),
            "not in rising",
        ),
        (CURVE.format([0.5, 0.9, 1], [1, 1, 0], "mode=voltwatt voltwatt_curve=c"), "stops at 0 kW"),
    ],
)
def test_a_day_that_differs_has_a_warning_of_the_cause(saved, edit, said):
    found = cosim.verify(saved(MODEL.format(edit), "m.dss"), step=3600)
    assert not found["agrees"]
    assert said in "\n".join(found["warnings"])


def test_a_fuse_that_blows_only_in_opendss_is_blamed(saved):
    fuse = "edit loadshape.use mult=[1 1 4 1]\nnew fuse.f monitoredobj=line.l ratedcurrent=90"
    assert cosim.verify(saved(MODEL.format(fuse), "m.dss"))["suspect"]["element"] == "fuse.f"


def test_controls_that_the_script_turns_off_stay_off_or_are_named(saved):
    path = saved(MODEL.format("set controlmode=off"), "m.dss")
    found = cosim.verify(path)
    assert (found["agrees"], found["tap_operations"]) == (True, {"ours": 0, "opendss": 0})
    result = cosim.run({"feeder": {"source": path, "regulators": "auto"}})
    assert any("ControlMode=Off" in text for text in result.summary["warnings"])


def test_a_pv_system_behind_an_open_switch_is_dead(saved):
    edit = "new line.tap bus1=b bus2=far\nnew pvsystem.far bus1=far\nnew load.far bus1=far kw=400"
    voltage = cosim.flow(saved(MODEL.format(f"{edit}\nopen line.tap 1"), "m.dss"))["voltage_pu"]
    assert voltage["far.1"] == 0 < voltage["b.1"]


def test_an_element_that_is_partly_open_is_the_one_refused(saved):
    with pytest.raises(cosim.InputError, match=r"open in some phases only.*load\.town"):
        cosim.verify(saved(MODEL.format("open load.town 1 2"), "m.dss"))


def test_a_fault_of_our_own_would_be_found(saved, monkeypatch):
    from cosim.scenario.setup import pv_and_storage

    honest = pv_and_storage.panel_state
    monkeypatch.setattr(
        pv_and_storage, "panel_state", lambda pv: honest(pv.model_copy(update={"cut_out_kw": 0}))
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

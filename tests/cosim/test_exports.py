"""What `tune` exports, in the programs that it is for."""

import html
import re
import warnings
from pathlib import Path

import opender
import pytest

import cosim
from cosim.scenario.inverter_keys import BATTERY_KEYS, Group
from cosim.scenario.setup.resolving import prepare
from cosim.studies.tuning import exports, invcontrols, tune
from cosim.studies.tuning.accounting import CANNOT_MATTER
from cosim.studies.tuning.exports import SCRIPT, SETTINGS
from tests.support import random_designs as designs
from tests.support.random_designs import designed, in_opender, in_opendss, named, our_rest
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
CASES = Path(__file__).parents[1] / "cases"
SUN = {"values": [0.5, 1], "step": 60}
MODEL = """new circuit.c bus1=s basekv=12.47 pu=1.04
new line.a bus1=s.3.1.2 bus2=a.3.1.2 r1=4 x1=4 r0=8 x0=9 c1=0 c0=0
new load.a bus1=a.1 phases=1 kv=7.2 kw=200
{}
set voltagebases=[12.47] maxcontroliter=500
calcv
solve"""
SYSTEMS = """new pvsystem.one bus1=a kv=12.47 kva=900 pmpp=800
new pvsystem.two bus1=a.2 phases=1 kv=7.2 kva=300 pmpp=250
new xycurve.var npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[0.3 0.3 -0.3 -0.3]
new xycurve.watt npts=4 xarray=[0.5 1.02 1.09 1.5] yarray=[0.9 0.9 0.2 0.2]
new invcontrol.one derlist=[pvsystem.one] combimode=vv_vw vvc_curve1=var voltwatt_curve=watt
~ deltaq_factor=0.2 deltap_factor=0.2 monvoltagecalc=max
new invcontrol.two derlist=[pvsystem.two] mode=voltvar vvc_curve1=var deltaq_factor=0.2"""


def case(source, *groups, **feeder):
    common = {"buses": ["a"], "kva": 900, "kw": 850, "rule": "volt_var", "profile": SUN}
    groups = [{k: x for k, x in (common | g).items() if x is not None} for g in groups or [{}]]
    return scenario(source, *groups, model="ac", duration=60, **feeder)


def said(exported):
    return "\n".join(map(str, exported.warnings))


@pytest.fixture
def quick_engine():
    with designs.engine_in_this_process():
        yield


@pytest.fixture
def tuned(tmp_path, monkeypatch):
    """Tunes a case, and gives the setup with its design, and the warnings."""

    def tune_case(name):
        monkeypatch.setattr(tune, "RESPONSE_TIMES_S", (10.0,))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = cosim.tune(CASES / name / "s.toml", tmp_path, jobs=1).scenario
        return prepare(found), [str(x.message) for x in caught if x.category is cosim.CosimWarning]

    return tune_case


def test_an_inverter_on_a_lateral_absorbs_in_opendss_as_designed(tuned, tmp_path):
    setup, _ = tuned("outside/tune-monbus")
    dss = in_opendss(setup.loaded.path, tmp_path / SCRIPT)
    dss.PVsystems.First()
    assert dss.PVsystems.kvar() == pytest.approx(-220, abs=0.5)
    assert designs.script_error_pu(setup, tmp_path, our_rest(setup)) < 1e-4
    assert "was solved in OpenDSS" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_opender_curtails_as_designed(tuned, tmp_path, quick_engine):
    setup, _ = tuned("outside/tune-settings")
    rest = our_rest(setup)
    volts = [abs(rest.phasors_pu[f"a.{k}"]) for k in (1, 2, 3)]
    theirs = in_opender(tmp_path / "settings/inverter-a.1.csv", False, 1000, volts)
    assert theirs == pytest.approx(sum(rest.power_kva.values()), abs=1e-3)
    assert theirs.real == pytest.approx(1000 * (1.1 - volts[0]) / 0.04, abs=0.01)
    assert theirs.real < 800


def test_odd_names_are_the_models_own_buses(tuned, tmp_path, quick_engine):
    setup, _ = tuned("stress/exported-bus-names")
    dss = in_opendss(setup.loaded.path, tmp_path / SCRIPT)
    assert dss.Circuit.AllBusNames() == ["sub", "mill road", "o'neil", "pole@12"]
    assert dss.Circuit.TotalPower()[0] > 700
    assert designs.script_error_pu(setup, tmp_path, our_rest(setup)) < 1e-4


def test_a_battery_is_storage_that_can_charge(tuned, tmp_path):
    _, warned = tuned("stress/exported-battery")
    model = tmp_path / "model.dss"
    model.write_text("new circuit.c bus1=652 basekv=4.16")
    dss = in_opendss(model, tmp_path / SCRIPT)
    assert (dss.PVsystems.Count(), dss.Storages.Count()) == (0, 1)
    assert dss.Circuit.TotalPower()[0] == pytest.approx(0, abs=0.1)
    file = tmp_path / "settings/inverter-652.1.csv"
    assert opender.DERCommonFileFormatBESS(file).NP_BESS_CAPACITY == 500e3
    file.write_text(file.read_text().replace("500000", "5e9"))  # to last through a long step
    assert in_opender(file, True, -300, 1.0).real == pytest.approx(-300)
    assert any("was not checked in OpenDSS" in each for each in warned)


def test_the_file_has_volt_watt_and_a_warning_has_the_priority(tuned, tmp_path):
    setup, warned = tuned("stress/exported-settings")
    file = str(tmp_path / "settings/inverter-652.1.csv")
    changes = {"inverters.settings": file, "inverters.priority": "active"}
    read = run(cosim.load_scenario(CASES / "stress/exported-settings/from-settings.toml", changes))
    ours = run(setup.scenario)
    assert read.summary["curtailed_kwh"] == pytest.approx(ours.summary["curtailed_kwh"], rel=1e-9)
    assert ours.summary["curtailed_kwh"] > 1
    assert any(SETTINGS in each and "652.1: priority" in each for each in warned)
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert all(each in page for each in warned if SCRIPT in each or SETTINGS in each)


@pytest.mark.parametrize("seed", [1, 3, 9])
def test_random_models(seed, tmp_path, quick_engine):
    script, *files = designs.try_out(seed, tmp_path)[0]
    assert script == "agrees" and "agrees" in files and "WRONG" not in files


@pytest.mark.parametrize(
    "group",
    [
        {"rule": "volt_var"},  # the old volt-watt must let go
        {"rule": "volt_var_watt"},
        {"rule": "model"},
        {"kw": 500},
        {"connection": "delta"},
        {"kva": 700, "priority": "active"},
    ],
    ids=str,
)
def test_a_system_that_is_taken_over(group, saved, tmp_path, quick_engine):
    both = {"buses": "pvsystems", "kva": None, "kw": None} | group
    both |= {"kw": [500, 200], "buses": ["pvsystem.one", "pvsystem.two"]} if "kw" in group else {}
    setup, _, exported = designed(case(saved(MODEL.format(SYSTEMS), "Master.dss"), both))
    designs.write(exported.texts, tmp_path)
    assert designs.script_error_pu(setup, tmp_path, our_rest(setup)) < 1e-4
    assert exported.agreement, said(exported)


def exported_for(source, group):
    return designed(case(source, {"buses": "pvsystems", "kva": None, "kw": None} | group))[2]


def test_a_metered_system_keeps_its_panels_and_shapes(saved, quick_engine):
    profile = {"values": [100, 200], "step": 60, "in_kw": True}
    exported = exported_for(saved(MODEL.format(SYSTEMS), "m.dss"), {"profile": profile})
    assert "new pvsystem" not in exported.texts[SCRIPT] and exported.agreement


def test_a_model_that_holds_an_export_can_be_tuned_again(saved, quick_engine):
    model = MODEL.format(SYSTEMS)
    for _ in range(3):
        path = saved(model, "m.dss")
        model += "\n" + exported_for(path, {}).texts[SCRIPT]
    names = re.findall(r"^new (\S+)", model, re.MULTILINE)
    assert len(names) == len(set(names))


def test_what_is_not_designed_is_named_and_does_not_upset_the_check(saved, quick_engine):
    own = {"buses": ["pvsystem.one"], "kva": None, "kw": None}
    path = saved(MODEL.format(SYSTEMS), "Master.dss")
    exported = designed(case(path, own, {"rule": "pgd", "buses": ["a.3"]}, load_scale=0.3))[2]
    assert exported.agreement, said(exported)
    assert "not on volt-var: a.3#2" in said(exported) and "feeder.load_scale" in said(exported)


def test_the_check_names_the_inverter_that_differs(saved, monkeypatch, quick_engine):
    groups = {"buses": ["a.1.2"], "connection": "delta"}, {"buses": ["a.3"], "kva": 90, "kw": 80}
    data = case(saved(MODEL.format(""), "Master.dss"), *groups)
    assert designed(data)[2].agreement
    monkeypatch.setattr(invcontrols.InvControls, "_order", {"a": [9, 8, 1, 2]})  # it reads a.2
    exported = designed(data)[2]
    assert not exported.agreement
    assert exported.warnings[0].startswith(f"in OpenDSS, {SCRIPT} differs from the design at a.1.2")


def test_the_check_sees_a_model_whose_controls_are_off(saved, quick_engine):
    exported = designed(case(saved(MODEL.format("set controlmode=off"), "Master.dss")))[2]
    assert "differs from the design at a." in said(exported) and not exported.agreement


def test_a_name_that_opendss_cannot_spell_is_left_out_and_named(saved):
    name = """x"')]} clear"""
    lines = [{"from": "s", "to": bus, "r_ohm": 3, "x_ohm": 8} for bus in ("a", name)]
    feeder = {"format": 1, "source": {"bus": "s", "kv": 12.47}, "lines": lines}
    exported = designed(case(saved(feeder), {"buses": ["a", name]}))[2]
    assert "clear" not in exported.texts[SCRIPT] and "bus1=a.1" in exported.texts[SCRIPT]
    assert "cannot spell" in said(exported)


OTHER_VALUES = {
    "connection": "delta",
    **{"kva": 800, "kw": 700, "rated_power": 0.8, "three_phase": False, "profile": SUN},
    **{"kwh": 50, "state_of_charge": 0.6, "reserve": 0.1, "rule": "volt_var_watt"},
    **{"charge_efficiency": 0.8, "discharge_efficiency": 0.8, "category": "a"},
    **{"volt_watt": [[1.03, 1], [1.08, 0]], "watt_response_time": 3, "reaction_time": 0.5},
    **{"inject_limit": 0.3, "absorb_limit": 0.3, "low_power_limit": False, "priority": "active"},
    **{"trips": False, "trip_category": "i", "trip_levels": [[0.8, 3], [1.09, 2]]},
    **{"ten_minute_trip": 1.08, "return_range": [0.9, 1.06], "return_delay": 9, "return_ramp": 9},
    **{"clock": "poisson", "clock_error": 0.1, "period": 2, "offset": 0.5, "jitter": 0.1},
    **{"times": [1, 2], "update_probability": 0, "delay": 1, "delay_spread": 1, "bias": 0.01},
    **{"loss_probability": 0.1, "noise": 0.001, "resolution": 0.001, "filter_time": 1},
    **{"actuation_delay": 1, "ramp_kvar_per_s": 5, "v_ref": 1.01, "response_time": 7},
    **{"volt_var": [[0.9, 0.2], [0.99, 0], [1.01, 0], [1.1, -0.2]], "v_ref_time": 300},
    **{"vars_available": True, "export_limit_kw": 10, "self_consumption": True},
}
NEEDS = {
    **{key: {"kwh": 40} for key in BATTERY_KEYS},
    "self_consumption": {"kwh": 40, "profile": None, "kw": None},
    "watt_response_time": {"rule": "volt_var_watt"},
    "clock_error": {"clock": "framed"},
    "times": {"clock": "times", "times": [1, 3]},
}
IS_AN_INPUT_TO_OPENDER = {"kw", "profile"}


@pytest.mark.parametrize("key", sorted(Group.model_fields.keys() - CANNOT_MATTER))
def test_each_key_is_written_or_named(key):
    """A new key needs a value here, or a place among those that cannot matter."""

    def exported(**keys):
        group = {"buses": ["675"], "three_phase": True}
        group["volt_var"] = [[0.92, 0.2], [0.98, 0], [1.02, 0], [1.08, -0.2]]
        setup = prepare(case("ieee13", group | NEEDS.get(key, {}) | keys))
        return exports.export(setup, exports.units_of(setup, range(3)))

    before, after = exported(), exported(**{key: OTHER_VALUES[key]})
    scripts = [each.texts.pop(SCRIPT) for each in (before, after)]
    is_named = key in named(before, SCRIPT) | named(after, SCRIPT)
    assert scripts[0] != scripts[1] or is_named
    if key not in IS_AN_INPUT_TO_OPENDER:
        assert before.texts != after.texts or key in named(after, SETTINGS)


def test_phases_that_differ_are_named():
    group = {"buses": ["675"], "three_phase": True, "rated_power": {"675.2": 0.5, "*": 1}}
    exported = designed(case("ieee13", group))[2]
    assert "rated_power" in named(exported, SCRIPT) & named(exported, SETTINGS)

"""Changes to the controls of regulators and capacitors, against OpenDSS and the feeder's file."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import cosim
from tests.support.feeders import two_bus
from tests.support.opendss import solved, voltages
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
MODEL = Path(__file__).parents[1] / "cases/planning/hosting-depends-on-starting-taps/m.dss"
CONTROL = {"set_volts": 122, "band_volts": 2, "pt_ratio": 60, "delay_s": 5}
BANK = {"kind": "voltage", "on": 110, "off": 130, "delay_on_s": 3}


def regulated(saved, control=CONTROL, bank=BANK):
    feeder = two_bus(3, 4, kw=900, single_phase=False) | {"source": {"bus": "top", "kv": 12.47}}
    feeder["loads"].append({"bus": "a.2", "kw": 300, "kvar": 0})
    feeder["regulators"] = [
        {"name": "reg", "from": "top", "to": "s"} | ({"control": control} if control else {})
    ]
    feeder["capacitors"] = [{"name": "bank", "bus": "a", "kvar": 300, "on": False, "control": bank}]
    return scenario(saved(feeder), model="ac", duration=200, regulators="auto", capacitors="auto")


def with_controls(case, controls):
    return case | {"feeder": case["feeder"] | {"controls": controls}}


@pytest.mark.parametrize(
    "keys",
    [
        {"set_volts": 125},
        {"set_volts": [118, 121, 125], "band_volts": 1.6},
        {"r_volts": 5, "x_volts": 3, "ct_amps": 100},
        {"bus": "a"},
        {"ganged": True, "phase": "2", "r_volts": 6, "ct_amps": 50},
        {"logic": "opendss", "set_volts": 117},
    ],
)
def test_a_changed_key_acts_as_it_does_in_the_feeders_file(keys, saved):
    changed = run(with_controls(regulated(saved), {"REG": keys, "bank": {"on": 119}}))
    written = run(regulated(saved, CONTROL | keys, BANK | {"on": 119}))
    np.testing.assert_allclose(changed.trace["voltage"], written.trace["voltage"], atol=1e-9)
    assert abs(changed.trace["voltage"] - run(regulated(saved)).trace["voltage"]).max() > 0.004


def test_a_regulator_can_be_given_a_control(saved):
    given = run(with_controls(regulated(saved, None), {"reg": CONTROL}))
    np.testing.assert_allclose(
        given.trace["voltage"], run(regulated(saved)).trace["voltage"], atol=1e-9
    )


def test_one_phase_prevails_over_its_regulator_in_any_order(saved):
    controls = {"reg.2": {"set_volts": 126}, "all": {"set_volts": 116}, "reg": {"set_volts": 120}}
    last = run(with_controls(regulated(saved), controls)).trace["voltage"][-1]
    assert last.sel(node=["s.1", "s.2", "s.3"]).values * 120 == pytest.approx(
        [120, 126, 120], abs=1
    )


def test_an_imported_model_against_opendss(tmp_path):
    changes = {"feeder.controls.reg.set_volts": 118, "feeder.controls.regcontrol.reg.band_volts": 1}
    case = scenario(str(MODEL), model="ac", regulators="auto", duration=100)
    result = run(cosim.load_scenario(case, changes), tmp_path, report=False)
    theirs = voltages(solved(MODEL, "edit regcontrol.reg vreg=118 band=1"))
    np.testing.assert_allclose(
        result.trace["voltage"][-1].sel(node=theirs.index.values), theirs, atol=1e-6
    )
    assert (
        run(tmp_path / "scenario.toml").summary["voltage_min_pu"]
        == result.summary["voltage_min_pu"]
    )


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
@pytest.mark.parametrize("keys", [{"set_volts": 126}, {"bus": "a", "set_volts": 123}])
def test_an_event_changes_a_control_and_a_snapshot_keeps_that(engine, keys, saved):
    case = regulated(saved) | {"events": [{"at": 100, "controls": {"reg": keys}}]}
    case["run"]["engine"] = engine
    whole, plain = run(case).trace["voltage"], run(regulated(saved)).trace["voltage"]
    np.testing.assert_allclose(whole[:105], plain[:105], atol=1e-9)  # it then waits its 5 s
    place = "a.2" if "bus" in keys else "s.2"
    assert 120 * whole.sel(node=place)[-1] == pytest.approx(keys["set_volts"], abs=1)
    first, second = cosim.Simulation(case), cosim.Simulation(case)
    first.step(50)
    early = first.snapshot()
    first.step(53)
    second.restore(pickle.loads(pickle.dumps(first.snapshot())))
    first.restore(early)
    for each in (first, second):
        np.testing.assert_allclose(each.run().trace["voltage"], whole, atol=1e-9)


def test_a_sweep_varies_a_set_point(saved):
    variants = {"narrow": {"feeder": {"controls": {"reg": {"band_volts": 1}}}}}
    table = cosim.sweep(
        regulated(saved), {"feeder.controls.reg.set_volts": [121, 125]}, variants=variants, jobs=1
    )
    assert (120 * table["voltage_max_pu"]).tolist() == pytest.approx([121, 125], abs=0.55)


@pytest.mark.parametrize(
    ("controls", "words"),
    [
        ({"rig": {"set_volts": 120}}, "unknown regulator or capacitor 'rig'; did you mean 'reg'"),
        ({"reg": {"setvolts": 120}}, "did you mean 'set_volts'"),
        ({"reg": {"set_volts": "high"}}, "set_volts: must be a number"),
        ({"reg": {"set_volts": [120, 121]}}, "one for each of its 3"),
        ({"reg": {"bus": "nowhere"}}, "unknown bus 'nowhere'"),
        ({"reg": {"2": {"set_volts": 120}}}, 'in quotes, as in "reg.2"'),
        ({"reg": {}}, "changes nothing"),
        ({"bank": {"set_volts": 120}}, "unknown key 'set_volts'"),
        ({"reg": 120}, "give each device its own table"),
    ],
)
def test_bad_controls_are_refused(controls, words, saved):
    case = regulated(saved)
    for wrong in (
        with_controls(case, controls),
        case | {"events": [{"at": 5, "controls": controls}]},
    ):
        with pytest.raises(cosim.InputError, match=re.escape(words)):
            cosim.load_scenario(wrong)


def test_controls_of_devices_that_stand_still_are_said_to_have_no_effect(saved):
    case = with_controls(regulated(saved), {"reg": {"set_volts": 126}})
    case["feeder"]["regulators"] = "fixed"
    with pytest.warns(cosim.CosimWarning, match='no effect without regulators = "auto"'):
        cosim.run(case)

"""The impact study, against hand calculations, ordinary runs and a script in OpenDSS."""

import re

import numpy as np
import pandas as pd
import pytest

import cosim
from tests.support.feeders import two_bus, two_bus_voltage
from tests.support.opendss import branch_flows, solved
from tests.support.pages import body_of, sections_of
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
PLANT = {"name": "candidate", "buses": ["a"], "kw": 2500, "kva": 2800, "rule": "none"}
ABSORBING = {"inverters.candidate.rule": "constant_pf", "inverters.candidate.power_factor": -0.95}


def on_a_line(saved, *others, **keys):
    return scenario(saved(two_bus(3, 4, kw=1000)), PLANT | keys, *others, model="ac", duration=600)


def study(case, *out, **options):
    table = cosim.impact(case, *out, jobs=1, **options)
    return table.set_index(["case", "variant", "criterion"]).sort_index()


def by_hand(kw, kvar=0.0):
    return two_bus_voltage(3e-5, 4e-5, -kw, -kvar)


def test_every_case_by_hand(saved, tmp_path):
    table = study(on_a_line(saved), tmp_path, variants={"absorbing": ABSORBING}, light_load=0.2)
    kvar = -2500 * np.tan(np.arccos(0.95))
    for case, load_kw in (("light load", 200), ("peak load", 1000)):
        levels = [by_hand(-load_kw), by_hand(2500 - load_kw), by_hand(2500 - load_kw, kvar)]
        for variant, pu in zip(("before", "after", "absorbing"), levels, strict=True):
            assert table["result"][case, variant, "customer_voltage_max"] == pytest.approx(pu)
            step = table["result"][f"trip at {case}", variant, "voltage_change"]
            assert step == pytest.approx(100 * abs(pu - levels[0]), abs=1e-5)
    effects = table["effect"].xs("voltage_max", level="criterion")
    assert effects["light load"].to_dict() == {
        "absorbing": "worse",
        "after": "newly broken",
        "before": "",
    }
    assert len(pd.read_csv(tmp_path / "impact.csv")) == len(table)
    page = sections_of(tmp_path)
    assert next(iter(page)) == "Criteria, each in its worst case"
    assert ["Highest voltage", "light load"] in [
        row[:2] for row in page["What the plant makes worse"].rows
    ]
    assert re.search("Fault.*Grounding.*Flicker.*no profile", str(page["Not assessed"].rows))
    again = cosim.impact(tmp_path / "scenario.toml", light_load=0.2, jobs=1)
    assert again["result"].tolist() == pd.read_csv(tmp_path / "impact.csv").query(
        "variant != 'absorbing'"
    )["result"].pipe(pytest.approx)


def test_profiles_give_the_loads_and_a_case_of_their_own(saved):
    case = on_a_line(saved, profile={"values": [0, 0.9, 1, 0.7, 0], "step": 150})
    case["feeder"]["load_profile"] = {"values": [0.1, 0.5, 0.3, 0.6, 0.8], "step": 150}
    case["events"] = [
        {"at": 400, "trip": "candidate"},
        {"at": 450, "set": {"kw": 900}, "reconnect": "all"},
    ]
    table = study(case)["result"]
    assert table["peak load", "after", "customer_voltage_max"] == pytest.approx(by_hand(1700))
    assert table["light load", "after", "customer_voltage_max"] == pytest.approx(
        by_hand(2200)
    )  # not the night's
    assert table["through the profiles", "before", "voltage_min"] == pytest.approx(by_hand(-800))
    for row in run(case).summary["criteria"]:
        assert table["through the profiles", "after", row["criterion"]] == pytest.approx(
            row["result"]
        )


def test_an_old_violation_hides_no_new_one(saved, tmp_path):
    feeder = two_bus(0.1, 0.1)
    feeder["lines"] = [feeder["lines"][0] | {"to": bus, "amps": 100} for bus in "ab"]
    feeder["loads"] = [{"bus": "b", "kw": 4000, "kvar": 0}]
    for kw, effect, lead in ((500, "broken already", "passes"), (2000, "broken further", "fails")):
        case = scenario(saved(feeder), PLANT | {"kw": kw}, model="ac")
        row = study(case, tmp_path / lead).loc["peak load", "after", "loading"]
        assert (row["effect"], row["newly_broken_at"]) == (effect, "s-a" * (kw > 500))
        assert f"The plant {lead}" in body_of(tmp_path / lead)


def test_a_collapse_is_a_result(saved):
    table = study(on_a_line(saved, kw=40_000, kva=40_000))
    assert table["effect"]["light load", "after", "failure"] == "newly broken"


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"inverters.name": "plant"}, {}, 'no group with name = "candidate"'),
        ({"inverters.kw": None}, {}, "has no kw"),
        ({"inverters.profile": "synthetic"}, {}, "no sun"),
        ({"events": [{"at": 5, "trip": "a"}]}, {}, "name it as candidate"),
        ({}, {"light_load": 30}, "a share of the nominal load"),
        ({}, {"light_load": 0.9, "peak_load": 0.5}, "swap them"),
        ({}, {"variants": {"after": {}}}, "rename that variant"),
        ({}, {"variants": {"x": {"inverters.kv": 1}}}, "(in the variant 'x')"),
    ],
)
def test_bad_input_is_refused_before_the_start(changes, options, words, saved, tmp_path):
    with pytest.raises(cosim.InputError, match=re.escape(words)):
        cosim.impact(on_a_line(saved), tmp_path / "out", changes=changes, **options)
    assert not (tmp_path / "out").exists()


class Script:
    """One case in OpenDSS alone, with a generator for the plant."""

    def __init__(self, path, bus, edits):
        self.dss = dss = solved(path)
        dss(f"new generator.plant bus1={bus} kv=12.47 kw=0 kvar=0 vminpu=0.5 vmaxpu=2")
        for edit in ("batchedit load..* status=variable", *edits):
            dss(edit)

    def solve(self, load, kw, kvar_per_kw):
        self.dss(
            f"set loadmult={load}\nedit generator.plant kw={kw} kvar={kw * kvar_per_kw}\nsolve"
        )
        return np.array(self.dss.Circuit.AllBusMagPu())

    def taps(self):
        controls = self.dss.RegControls
        return np.array(
            [controls.Name(name) or controls.TapNumber() for name in controls.AllNames()]
        )


def test_two_megawatts_on_the_ieee_8500_against_opendss(data):
    path, bus, sun = data / "feeders/ieee/8500-Node/Master.dss", "m1026920", [0.2, 1, 0.3, 1, 0.1]
    plant = PLANT | {
        "buses": [bus],
        "kw": 2000,
        "kva": 2200,
        "profile": {"values": sun, "step": 150},
    }
    case = scenario(str(path), plant, model="ac", duration=600, grid={"period": 5}, load_scale=0.5)
    case["feeder"] |= {"regulators": "auto", "capacitors": "auto"}
    case["limits"] = {"loading_percent": 100}
    lower = {"feeder.controls.all.set_volts": 123}
    table = study(case, variants={"absorbing": ABSORBING, "lower": lower}, light_load=0.3)["result"]
    for variant, kw, ratio, edits in (
        ("before", 0, 0, ()),
        ("after", 2000, 0, ()),
        ("absorbing", 2000, -np.tan(np.arccos(0.95)), ()),
        ("lower", 2000, 0, ["batchedit regcontrol..* vreg=123"]),
    ):
        for name, load in (("light load", 0.3), ("peak load", 1)):
            script = Script(path, bus, edits)
            pu = script.solve(load, kw, ratio)
            ours = [table[name, variant, f"voltage_{end}"] for end in ("min", "max")]
            assert ours == pytest.approx([pu.min(), pu.max()], abs=1e-4), (name, variant)
            loading = branch_flows(script.dss)["loading_percent"].filter(
                regex="^(?!capacitor|reactor)"
            )
            assert table[name, variant, "loading"] == pytest.approx(loading.max(), abs=0.1)
            script.dss("set controlmode=off")
            step = 100 * abs(script.solve(load, 0, 0) - pu).max()
            if kw:
                assert table[f"trip at {name}", variant, "voltage_change"] == pytest.approx(
                    step, abs=0.01
                )

        script = Script(path, bus, edits)
        seen, taps = [script.solve(0.5, kw * sun[0], ratio)], [script.taps()]
        banks = script.dss.Capacitors
        states = {name: banks.Name(name) or banks.States() for name in banks.AllNames()}
        script.dss("set mode=time stepsize=5 number=1 controlmode=time")
        for name, state in states.items():  # a new mode resets them
            script.dss(f"{'close' if state[0] else 'open'} capacitor.{name} 1")
        for time in range(5, 601, 5):
            seen.append(script.solve(0.5, kw * np.interp(time, range(0, 601, 150), sun), ratio))
            taps.append(script.taps())
        if not ratio:  # at a power factor our inverter follows the sun with its 5 s of lag
            own = table["through the profiles", variant]
            assert (
                own["all_tap_operations"] == abs(np.diff(taps, axis=0)).sum()
                and own["all_tap_operations"] >= kw / 200
            )
            assert [own["voltage_min"], own["voltage_max"]] == pytest.approx(
                [np.min(seen), np.max(seen)], abs=1e-4
            )


def test_an_event_at_the_start_cannot_undo_a_case(saved):
    events = [{"at": 0, "trip": "candidate", "load_scale": 1}, {"at": 10, "reconnect": "candidate"}]
    table = study(on_a_line(saved) | {"events": events}, light_load=0.2)["result"]
    assert table["light load", "after", "voltage_max"] == pytest.approx(by_hand(2300))


def test_an_old_violation_excuses_no_longer_one(saved):
    def steps(*values):
        return {"values": values, "step": 200, "interpolation": "steps"}

    case = on_a_line(saved, kw=2000, profile=steps(0, 1, 1, 1))
    case["feeder"]["source_profile"] = steps(1.1, 1.04, 1.04, 1.04)
    table = study(case | {"limits": {"voltage_duration": 30}}, light_load=1)
    assert table["effect"]["through the profiles", "after", "time_above"] == "broken further"


def test_an_old_violation_excuses_none_elsewhere(saved):
    feeder = two_bus(4, 8, single_phase=False)
    feeder["lines"].append(feeder["lines"][0] | {"to": "b"})
    feeder["loads"] = [{"bus": "b.1", "kw": 500, "kvar": 0}]
    case = scenario(saved(feeder), PLANT | {"buses": ["a.1"], "kw": 350}, model="ac")
    row = study(case | {"limits": {"unbalance_percent": 2}}, light_load=1).loc[
        "light load", "after", "unbalance"
    ]
    assert (row["place"], row["newly_broken_at"]) == ("b", "a")

"""Hosting capacity against hand calculations, OpenDSS, and ordinary runs."""

import re

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from scipy.optimize import brentq

import cosim
from cosim.studies.hosting import assessment, hosting
from tests.support import random_hosting
from tests.support.bisection import LEAST_STEP_KW, LIMITS, Bisection, study
from tests.support.feeders import two_bus, two_bus_voltage
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
PLANT = {"name": "candidate", "buses": ["a"], "kw": 100, "kva": 110, "rule": "none"}


def capacity(case, **options):
    return cosim.hosting(case, jobs=1, **options).iloc[0]


def on_a_line(saved, feeder=None, limits=(), **group):
    case = scenario(saved(feeder or two_bus(3, 4)), PLANT | group, model="ac", duration=600)
    return case | {"limits": dict(limits)}


def with_plant(case, kw, bus=None):
    plant = cosim.load_scenario(case).inverters[-1]
    changes = {"kw": kw, "kva": kw * plant.kva / plant.kw} | ({"buses": [bus]} if bus else {})
    return cosim.load_scenario(case, {f"inverters.candidate.{k}": v for k, v in changes.items()})


def failures(case):
    return {x["kind"] for x in run(case).summary["findings"] if x["severity"] == "fail"}


def by_hand(target_pu, load_kw=0.0):
    """On 10 kV and 1 kVA, an ohm is 1e-5 pu."""
    return brentq(lambda kw: two_bus_voltage(3e-5, 4e-5, load_kw - kw, 0) - target_pu, 0, 9000)


def test_each_limit_against_a_hand_calculation(saved):
    feeder = two_bus(3, 4)
    feeder["lines"][0]["amps"] = 150
    row = capacity(on_a_line(saved, feeder, {"voltage_change_percent": 3}))
    assert row["voltage_kw"] == pytest.approx(by_hand(1.05005), rel=0.003)
    assert row["voltage_change_kw"] == pytest.approx(by_hand(1.03), rel=0.003)
    amps = lambda kw: kw / two_bus_voltage(3e-5, 4e-5, -kw, 0) / 10 / 3**0.5  # noqa: E731
    assert row["loading_kw"] == pytest.approx(brentq(lambda kw: amps(kw) - 150, 0, 9000), rel=0.003)
    assert (row["kw"], row["limit"], row["where"]) == (
        row["voltage_change_kw"],
        "voltage_change",
        "a.1",
    )
    assert np.isnan(row["oscillation_kw"]) and np.isnan(row["curtailment_kw"])


@pytest.mark.parametrize(
    ("file", "source_pu", "floating", "count"),
    [("ieee/123Bus/IEEE123Master.dss", 0.97, ("610",), None), ("smartds/Master.dss", 1.03, (), 30)],
)
def test_against_a_bisection_in_opendss(file, source_pu, floating, count, data):
    path = data / "feeders" / file
    buses = "all"
    if count:
        phases = cosim.flow(str(path)).index.str.rpartition(".").get_level_values(0).value_counts()
        buses = phases[phases == 3].sort_index().sample(count, random_state=1).index.tolist()
    table = cosim.hosting(study(path, buses, source_pu), jobs=1)
    table, peer = table[table["phases"].str.count(" ") == 2], Bisection(path, source_pu, floating)
    theirs = pd.DataFrame([peer.capacities(row.bus, row.phases) for row in table.itertuples()])
    assert len(table) >= 30
    ours = table[[f"{limit}_kw" for limit in LIMITS]]
    np.testing.assert_allclose(ours, theirs, rtol=0.01, atol=LEAST_STEP_KW)


def test_a_larger_plant_that_passes_hides_no_breach(saved):
    """With more reactance than resistance, the voltage rises and then falls again."""
    row = capacity(on_a_line(saved, two_bus(1.3, 4)), up_to_kw=14_000)
    voltage = lambda kw: two_bus_voltage(1.3e-5, 4e-5, -kw, 0)  # noqa: E731
    assert voltage(7000) > 1.0501 > voltage(14_000) > 0.95
    assert row["kw"] == pytest.approx(brentq(lambda kw: voltage(kw) - 1.05005, 0, 7000), rel=0.003)


def test_an_existing_violation_counts_only_if_it_is_worsened(saved):
    low = on_a_line(saved, two_bus(3, 4, kw=2000))
    with pytest.warns(
        cosim.CosimWarning, match=r"without the candidate, the lowest voltage is 0.93\d+ pu at a.1"
    ):
        assert capacity(low)["kw"] == pytest.approx(by_hand(1.05005, 2000), rel=0.003)
    high = on_a_line(saved)
    high["feeder"]["source_pu"] = 1.06
    row = capacity(high)
    assert row["kw"] < 0.01 and row["tolerant_kw"] == pytest.approx(0.001 * 1.06 / 3e-5, rel=0.01)


def test_every_topology_counts(saved):
    feeder = two_bus(3, 4)
    feeder["lines"].append(feeder["lines"][0] | {"name": "second"})
    case = on_a_line(saved, feeder)
    assert capacity(case)["kw"] == pytest.approx(2 * by_hand(1.05005), rel=0.003)
    row = capacity(case | {"events": [{"at": 40, "open": "second"}]})
    assert row["kw"] == pytest.approx(by_hand(1.05005), rel=0.003) and row["stage_s"] == 40


def test_the_critical_moment_need_not_be_the_sunniest(saved):
    case = on_a_line(saved, two_bus(3, 4, kw=1500), profile={"values": [1, 0.8, 0.1], "step": 300})
    case["feeder"]["load_profile"] = {"values": [1, 0.1, 0.1], "step": 300}
    row = capacity(case)
    assert (
        row["kw"] == pytest.approx(by_hand(1.05005, 150) / 0.8, rel=0.003) and row["time_s"] == 300
    )
    assert not failures(with_plant(case, row["kw"]))
    assert failures(with_plant(case, 1.01 * row["kw"])) == {"voltage"}


@pytest.mark.parametrize("keys", [{"rule": "volt_var"}, {"rule": "pgd", "step": 0.5, "cost": 0.05}])
def test_other_groups_and_controls_are_at_rest(keys):
    others = {"buses": ["680"], "kva": 900, "kw": 800, "rule": "volt_var"}
    plant = PLANT | {"buses": ["675", "652"], "kva": 101} | keys
    case = scenario(
        "ieee13", plant, others, model="ac", duration=1200, regulators="auto", load_scale=0.4
    )
    case["run"] |= {"start": "rest", "engine": "compiled"}
    case["inverters"].reverse()
    for row in cosim.hosting(case, jobs=1).itertuples():  # a run nudges its rest by 5e-5 pu
        assert not failures(with_plant(case, 0.97 * row.kw, row.bus))
        kind = "hunting" if row.limit == "oscillation" else row.limit
        assert kind in failures(with_plant(case, 1.015 * row.kw, row.bus))


@pytest.mark.parametrize("source", [None, {"values": [1, 1.0001], "step": 200}])
def test_the_critical_moment_can_lie_between_the_extremes(source, saved):
    repeating = {"step": 100, "after_end": "repeat"}
    case = on_a_line(saved, two_bus(3, 4, kw=2500), profile={"values": [1, 0.9, 0.6]} | repeating)
    case["feeder"] |= {"load_profile": {"values": [1, 0.45, 0]} | repeating}
    case["feeder"] |= {"source_profile": source | {"after_end": "repeat"}} if source else {}
    case["run"] |= {"duration": 30_000, "engine": "compiled"}
    highest_pu = run(with_plant(case, capacity(case)["kw"])).summary["voltage_max_pu"]
    assert highest_pu == pytest.approx(1.05, abs=2e-4)


def test_each_bus_is_tried_under_its_own_sun(saved):
    feeder = two_bus(3, 4)
    feeder["lines"].append(feeder["lines"][0] | {"to": "b"})
    sun = {"file": saved("seconds,a,b\n0,1,0\n300,0,0.5\n600,0,1\n", "sun.csv"), "match": "name"}
    table = cosim.hosting(on_a_line(saved, feeder, buses=["a", "b"], profile=sun), jobs=1)
    assert table["kw"].tolist() == pytest.approx([by_hand(1.05005)] * 2, rel=0.003)


def test_an_oscillation_far_below_the_other_limits(saved):
    steep = {"volt_var": [[0.999, 0.44], [1.001, -0.44]], "response_time": 0, "delay": 1}
    case = on_a_line(saved, two_bus(0.1, 4), rule="volt_var", trips=False, kw=10, **steep)
    row = capacity(case)
    assert row["limit"] == "oscillation" and row["kw"] < 10
    assert run(with_plant(case, 1.2 * row["kw"])).verdict == "oscillating"
    assert run(with_plant(case, 0.9 * row["kw"])).verdict == "settled"


def test_with_live_taps_a_whole_run_confirms_the_capacity(saved):
    """The sun climbs slowly, and the voltage peaks just before each tap down."""
    control = {"set_volts": 122, "band_volts": 2, "pt_ratio": 60, "r_volts": 4, "ct_amps": 100}
    feeder = two_bus(3, 4, kw=300, single_phase=False) | {"source": {"bus": "top", "kv": 12.47}}
    feeder["regulators"] = [{"name": "reg", "from": "top", "to": "s", "control": control}]
    case = on_a_line(saved, feeder, profile={"values": [0, 1, 0], "step": 1500})
    case["feeder"]["regulators"] = "auto"
    case["run"] |= {"duration": 3000, "start": "rest", "engine": "compiled"}
    row = capacity(case)
    assert row["limit"] == "voltage" and not failures(with_plant(case, row["kw"]))
    assert failures(with_plant(case, 1.011 * row["kw"])) == {"voltage"}


@pytest.mark.parametrize("seed", range(6))
def test_a_random_capacity_passes_a_run_and_more_fails_or_is_explained(seed, saved):
    assert "WRONG" not in str([*random_hosting.outcomes(seed, saved)])


def test_unbalance_and_tap_operations_against_runs(saved):
    case = on_a_line(
        saved, two_bus(3, 4, single_phase=False), {"unbalance_percent": 1}, buses=["a.1"]
    )
    row = capacity(case)
    assert row["limit"] == "unbalance" and not failures(with_plant(case, row["kw"]))
    assert failures(with_plant(case, 1.01 * row["kw"])) == {"unbalance"}
    control = {"set_volts": 120, "band_volts": 2, "pt_ratio": 60, "bus": "a"}
    feeder = two_bus(3, 4, single_phase=False) | {"source": {"bus": "top", "kv": 12.47}}
    feeder["regulators"] = [{"name": "reg", "from": "top", "to": "s", "control": control}]
    case = on_a_line(
        saved, feeder, {"tap_operations": 2}, profile={"values": [0, 1, 0], "step": 300}
    )
    case["feeder"]["regulators"] = "auto"
    row = capacity(case)
    assert row["limit"] == "tap_operations" and not failures(with_plant(case, row["kw"]))
    assert failures(with_plant(case, 1.03 * row["kw"])) == {"tap_operations"}


def test_primary_buses_and_a_sample_of_them():
    case = scenario(
        "ieee13", PLANT | {"buses": "primary"}, model="ac", regulators="bypass", load_scale=0.3
    )
    every = cosim.hosting(case, jobs=1).set_index("bus")["kw"]
    assert {"632", "671", "675", "680"} <= set(every.index) and every.index.intersection(
        ["634", "645", "611"]
    ).empty
    sample = cosim.hosting(case, changes={"inverters.sample": 3}, jobs=1).set_index("bus")["kw"]
    assert len(sample) == 3 and sample.tolist() == pytest.approx(every[sample.index].tolist())
    assert set(run(cosim.load_scenario(case, {"inverters.sample": 3})).inverters["bus"]) == set(
        sample.index
    )


def test_in_the_example_oscillation_binds_first():
    table = cosim.hosting("weak-feeder", changes={"inverters.buses": ["83"]}, jobs=1)
    (row,) = table.itertuples()
    assert row.limit == "oscillation" and not row.voltage_kw < 1.1 * row.kw
    assert run(with_plant("weak-feeder", 0.95 * row.kw, "83")).verdict == "settled"
    assert run(with_plant("weak-feeder", 1.1 * row.kw, "83")).verdict == "oscillating"


def test_curtailment_against_a_run(saved):
    sun = {"values": np.sin(np.linspace(0, np.pi, 25)).tolist(), "step": 300}
    limits = {"curtailment_percent": 5, "voltage": [0.9, 1.1]}
    case = on_a_line(saved, limits=limits, rule="volt_watt", profile=sun)
    case["run"] |= {"duration": 7200, "engine": "compiled"}
    row = capacity(case)
    assert row["limit"] == "curtailment"
    assert run(with_plant(case, row["kw"])).inverters["curtailed_percent"][0] == pytest.approx(
        5, abs=0.3
    )
    assert failures(with_plant(case, 1.05 * row["kw"])) == {"curtailment"}
    assert not failures(with_plant(case, 0.95 * row["kw"]))


def test_the_ends_of_the_search_are_named(saved):
    assert tuple(capacity(on_a_line(saved), up_to_kw=50)[["kw", "limit"]]) == (50, "up_to")
    wide = capacity(on_a_line(saved, two_bus(0.1, 20), {"voltage": [0.1, 2]}))
    most_kw = 1e5 / 2 / (np.hypot(0.1, 20) - 0.1)
    assert wide["limit"] == "power_flow" and wide["kw"] == pytest.approx(most_kw, rel=0.01)
    dead = on_a_line(saved) | {"events": [{"at": 0, "open": "s-a"}]}
    assert tuple(capacity(dead)[["kw", "limit"]]) == (0, "no_supply")


def test_random_placements_pass_as_often_as_they_miss_the_weak_bus(saved, tmp_path):
    lines = [
        {"from": "s", "to": f"b{k}", "r_ohm": 0.1 if k else 30, "x_ohm": 0.1} for k in range(4)
    ]
    feeder = two_bus() | {
        "lines": lines,
        "loads": [{"bus": f"b{k}", "kw": 100, "kvar": 0} for k in range(4)],
    }
    case = on_a_line(saved, feeder, buses="loads", kw=400, kva=400)
    table = cosim.hosting(case, tmp_path, placements=200, penetrations=[0.5, 1, 2, 3, 4], jobs=1)
    assert table["share_passing"].tolist() == pytest.approx([1, 0.75, 0.5, 0.25, 0], abs=0.1)
    assert (table["share_voltage"] + table["share_passing"]).tolist() == pytest.approx([1] * 5)
    each = pd.read_csv(tmp_path / "placements.csv")
    assert set(each["where"].dropna()) == {"b0.1"} and each["systems"].max() == 4


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"inverters.name": "plant"}, {}, 'no group with name = "candidate"'),
        ({"inverters.kw": None}, {}, "has no kw"),
        ({"inverters.sample": 0}, {}, "has an empty sample"),
        ({"inverters.rule": "dual_ascent"}, {}, "does not have a rest"),
        ({"events": [{"at": 5, "trip": "a"}]}, {}, "event 1 names 'a'"),
        ({"events": [{"at": 5, "set": {"kw": 9}}]}, {}, "an event sets the size"),
        ({"inverters.profile": "synthetic"}, {}, "no sun"),
        ({}, {"up_to_kw": -1}, "above 0"),
        ({}, {"penetrations": [0.5]}, "also give placements"),
        ({}, {"placements": 3, "penetrations": [9]}, "cannot be reached"),
    ],
)
def test_bad_input_is_refused_before_the_start(changes, options, words, saved, tmp_path):
    case = on_a_line(saved, two_bus(3, 4, kw=100))
    with pytest.raises(cosim.InputError, match=re.escape(words)):
        cosim.hosting(case, tmp_path / "out", changes=changes, **options)
    assert not (tmp_path / "out").exists()


def test_it_resumes_and_is_the_same_on_cores_and_on_a_cluster(tmp_path, monkeypatch):
    monkeypatch.setattr(hosting, "_PASSIVE_IN_A_TASK", 4)
    case, done, real = (
        scenario("ieee13", PLANT | {"buses": "all"}),
        [],
        assessment.BusesTask.__call__,
    )
    whole = cosim.hosting(case, jobs=2)
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        pd.testing.assert_frame_equal(
            cosim.hosting(case, scheduler=cluster.scheduler_address), whole
        )

    def mortal(task, payload):
        done.append(task.entries[0])
        if len(done) == 2:
            raise KeyboardInterrupt
        return real(task, payload)

    monkeypatch.setattr(assessment.BusesTask, "__call__", mortal)
    with pytest.raises(KeyboardInterrupt):
        cosim.hosting(case, tmp_path, jobs=1)
    pd.testing.assert_frame_equal(cosim.hosting(case, tmp_path, jobs=1), whole)
    assert done == [0, 4, 4, 8, 12]
    with pytest.raises(cosim.InputError, match="the inputs have changed"):
        cosim.hosting(case, tmp_path, up_to_kw=100, jobs=1)


def test_an_overload_excuses_none_in_the_other_direction(saved):
    feeder = two_bus(0.01, 0.01, kw=1500)
    feeder["lines"][0]["amps"] = 50
    assert capacity(on_a_line(saved, feeder))["kw"] == pytest.approx(1500 + 500 * 3**0.5, rel=0.003)


def test_the_headroom_covers_the_night_and_is_in_volts_where_the_limits_are(saved, tmp_path):
    def steps(*values):
        return {"values": values, "step": 300, "interpolation": "steps"}

    feeder = two_bus(0.01, 0.01, kw=1000) | {"source": {"bus": "s", "kv": 0.4}}
    case = on_a_line(saved, feeder, {"voltage_volts": [380, 420]}, profile=steps(0, 1, 1))
    case["feeder"]["load_profile"] = steps(1, 0.2, 0.2)
    rows = {x["criterion"]: x for x in cosim.hosting(case, tmp_path, jobs=1).attrs["headroom"]}
    lowest = 400 * two_bus_voltage(0.01 / 160, 0.01 / 160, 1000, 0)
    assert [rows["voltage_min"][key] for key in ("result", "passed")] == [
        pytest.approx(lowest),
        False,
    ]

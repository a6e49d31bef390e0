"""Export limits and self-consumption, by hand and against a loop around OpenDSS."""

import re

import numpy as np
import pytest

import cosim
from tests.support.feeders import two_bus
from tests.support.opendss import solved, voltages
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
PV = {"name": "pv", "buses": ["a"], "kw": 8, "kva": 8, "rule": "none", "export_limit_kw": 5}
BATTERY = {"name": "battery", "buses": ["a"], "kva": 2, "kwh": 10, "rule": "none"}
BATTERY |= {"self_consumption": True}
CAUSES = [
    f"curtailed_by_{x}_kwh" for x in ("export_limit", "control", "reactive_priority", "trips")
]
both_engines = pytest.mark.parametrize("engine", ["simpy", "compiled"])


def home(saved, *groups, engine="simpy", load_kw=1.0, r_ohm=1.0, **keys):
    case = scenario(saved(two_bus(r_ohm, 2, kw=load_kw)), *groups, model="ac", **keys)
    case["run"]["engine"] = engine
    return case


@both_engines
@pytest.mark.parametrize(("keys", "lag"), [({}, 1), ({"delay": 3}, 4), ({"actuation_delay": 2}, 3)])
def test_the_limit_holds_after_the_loops_own_lag(engine, keys, lag, saved):
    case = home(saved, PV | keys, engine=engine, events=[{"at": 10, "load_scale": 0.25}])
    case["run"]["start"] = "rest"
    result = run(case)
    assert result.trace["p_kw"][:, 0].values == pytest.approx(
        [6] * (10 + lag) + [5.25] * (11 - lag)
    )
    (row,) = result.inverters.to_dict("records")
    assert 3600 * row["export_kwh"] == pytest.approx(5 * 20 + 0.75 * lag) and not row["import_kwh"]
    assert row[CAUSES[0]] == pytest.approx(row["curtailed_kwh"])


@both_engines
def test_a_limit_follows_its_profile_until_an_event_sets_one(engine, saved, tmp_path):
    limit = {
        "file": saved("time,limit (W)\n0,4000\n10,1500\n20,1500\n", "limit.csv"),
        "interpolation": "steps",
    }
    events = [{"at": 15, "set": {"export_limit_kw": 0}}]
    run(
        home(saved, PV | {"export_limit_kw": limit}, engine=engine, events=events),
        tmp_path,
        report=False,
    )
    p_kw = run(tmp_path / "scenario.toml").trace["p_kw"][:, 0].values
    assert p_kw[[0, 1, 9, 12, 15, 16, 20]] == pytest.approx([8, 5, 5, 2.5, 2.5, 1, 1])


@both_engines
def test_two_roofs_share_one_meter_without_ringing(engine, saved):
    late = {"delay": 2}
    east, west = PV | late, PV | late | {"name": "west", "kw": 4, "offset": 0.5}
    old = {"buses": ["a"], "kw": 1.5, "kva": 2, "rule": "none"}
    result = run(home(saved, east, west, old, engine=engine))
    np.testing.assert_allclose(result.trace["p_kw"][4:], [[3, 1.5, 1.5]] * 17)
    assert result.inverters["export_kwh"].tolist()[1:] == [0, 0]


@both_engines
@pytest.mark.parametrize("update", ["periodic", "rest"])
@pytest.mark.parametrize(
    ("sun", "limit_kw", "powers"),
    [(1, 0, [3, -2]), (1, 4, [7, -2]), (0.25, 0, [2, -1]), (0.05, 5, [0.4, 0.6]), (0, 5, [0, 1])],
)
def test_a_battery_takes_the_surplus_and_covers_the_load(
    engine, update, sun, limit_kw, powers, saved
):
    pv = PV | {"kw": 8 * sun, "export_limit_kw": limit_kw, "delay": 1}
    case = home(saved, pv, BATTERY | {"delay": 2}, engine=engine, grid={"update": update})
    np.testing.assert_allclose(
        run(case).trace["p_kw"][0 if update == "rest" else 8 :],
        np.array([powers]).repeat(21 if update == "rest" else 13, 0),
        atol=1e-7,
    )


def test_a_full_battery_hands_the_surplus_back(saved):
    result = run(home(saved, PV, BATTERY | {"kwh": 0.01}, duration=60))
    assert result.trace["p_kw"][-1].values == pytest.approx([6, 0])
    assert result.summary["stored_kwh"] == pytest.approx(0.01)


def test_curtailment_by_cause_by_hand(saved):
    """The limit would withhold 2 kW; the curve's cap of 4 kW takes 2 more, and 7 kvar a little."""
    keys = {"volt_watt": [[0.5, 0.5], [1.5, 0.5]], "rule": "constant_q", "constant_q": -0.875}
    keys |= {"absorb_limit": 1, "trips": False}
    case = home(saved, PV | keys, duration=3600, grid={"update": "rest", "period": 600})
    (row,) = run(case).inverters[CAUSES].to_numpy()
    assert row == pytest.approx([2, 2, 4 - 15**0.5, 0], abs=1e-6)
    trip = {"trips": True, "trip_levels": [[1.02, 0]], "return_delay": 1e4}
    case = home(saved, PV | trip, duration=3600, grid={"period": 600}, source_pu=1.03)
    assert run(case).inverters[CAUSES].to_numpy()[0] == pytest.approx([0, 0, 0, 8 * 5 / 6])


def test_how_evenly_curtailment_falls(saved):
    feeder = two_bus(1, 2)
    feeder["lines"].append(feeder["lines"][0] | {"to": "b"})
    group = PV | {"buses": ["a", "b"], "export_limit_kw": {"a": 4, "b": 9}}
    summary = run(scenario(saved(feeder), group, grid={"update": "rest"})).summary
    assert summary["curtailment_fairness"] == pytest.approx(1.5**2 / (2 * 1.25))
    assert (summary["plants_curtailed"], summary["plants_with_sun"]) == (1, 2)


def test_hosting_of_a_plant_that_limits_its_export(saved):
    plant = PV | {"name": "candidate", "export_limit_kw": 900}
    case = home(saved, plant, r_ohm=3, load_kw=200) | {"limits": {"curtailment_percent": 20}}
    (row,) = cosim.hosting(case, jobs=1).itertuples()
    assert (row.limit, row.kw) == ("curtailment", pytest.approx(1100 / 0.8, rel=0.003))


@pytest.mark.parametrize(
    ("group", "words"),
    [
        (PV | {"export_limit_kw": -1}, "must be at least 0"),
        (PV | {"export_limit_kw": "5 kW"}, "must be a number, not the text"),
        (PV | {"export_limit_kw": "nowhere.csv"}, "nowhere.csv"),
        (PV | {"export_limit_kw": {"values": [1, -2], "step": 100}}, "below 0"),
        (PV | {"self_consumption": True}, "is a battery's; add kwh"),
        (
            BATTERY | {"kw": 1, "profile": {"values": [1, 1], "step": 100}},
            "and so does its profile",
        ),
    ],
)
def test_bad_limits_are_refused(group, words, saved):
    with pytest.raises(cosim.InputError, match=re.escape(words)):
        cosim.load_scenario(home(saved, group))


def european_homes(data, **grid):
    path = data / "feeders" / "european_lv" / "Master.dss"
    pv = {"name": "pv", "buses": "loads", "kw": 8, "kva": 8, "rule": "none", "export_limit_kw": 5}
    pv |= {"volt_watt": [[1.053, 1], [1.082, 0.2]]}
    batteries = BATTERY | {"buses": "loads", "sample": 15, "kva": 2.5, "kwh": 8}
    return path, scenario(str(path), pv, batteries, model="ac", source_pu=1.0, grid=grid)


def test_55_homes_balance_and_keep_their_limit_but_for_the_lag(data):
    _, case = european_homes(data, period=5)
    case["feeder"]["load_profile"] = {"shape": "yearly"}
    case["run"] |= {
        "start_time": "09:00",
        "duration": 14_400,
        "engine": "compiled",
        "start": "rest",
    }
    case["inverters"][0] |= {"profile": "synthetic", "delay": 5}
    case["record"] = {"nodes": "inverters"}
    result = run(case)
    table, p_kw = result.inverters, result.trace["p_kw"].values
    homes = table.groupby("customer").sum(numeric_only=True)
    given = homes["import_kwh"] + homes["generated_kwh"] + homes["discharged_kwh"]
    taken = homes["export_kwh"] + homes["load_kwh"] + homes["charged_kwh"]
    assert len(homes) == 55 and homes[CAUSES[:2]].sum().all() and homes["charged_kwh"].any()
    np.testing.assert_allclose(given, taken, rtol=0, atol=1e-9)
    np.testing.assert_allclose(homes[CAUSES].sum(axis=1), homes["curtailed_kwh"], rtol=0, atol=1e-9)

    dss = solved(case["feeder"]["source"])  # each home's load, from the model's shape and its law
    times = 9 * 3600 + result.trace["time"].values
    for k, row in table[table["group"] == "pv"].iterrows():
        dss.Loads.Name(row["customer"])
        dss.LoadShape.Name(dss.Loads.Yearly())
        shape = dss.LoadShape.PMult()
        pu = result.trace["voltage"].sel(node=row["inverter"]).values * 416 / 3**0.5 / 230
        load_kw = (
            np.interp(times, 60 * np.arange(1, len(shape) + 1), shape)
            * np.maximum(pu / 1.05, 1) ** 2
        )
        assert row["load_kwh"] == pytest.approx(load_kw[:-1].sum() * 5 / 3600, rel=1e-6)
        stored_kw = np.minimum(
            p_kw[:, (table["customer"] == row["customer"]) & (table.index != k)], 0
        ).sum(axis=1)
        # What it delivers now answers the meter of two solves ago.
        assert (p_kw[2:, k] + stored_kw[:-2] - load_kw[:-2] <= 5 + 1e-6).all()


def test_55_homes_at_rest_against_a_loop_around_opendss(data):
    path, case = european_homes(data, update="rest")
    case["run"]["duration"] = 0
    result = run(case)
    table, dss = result.inverters, solved(path, "edit vsource.source pu=1")
    homes, is_battery = table[table["group"] == "pv"], table["group"] == "battery"
    has_battery = homes["customer"].isin(table["customer"][is_battery]).to_numpy()
    for k, node in enumerate(homes["inverter"]):
        dss(f"new generator.h{k} bus1={node} phases=1 kv=0.24 kw=0 kvar=0 vminpu=0.5 vmaxpu=2")

    def load_kw(name):
        dss.Circuit.SetActiveElement(f"load.{name}")
        return sum(dss.CktElement.Powers()[::2])

    pv_kw = battery_kw = np.zeros(len(homes))
    for _ in range(150):
        for k, kw in enumerate(pv_kw + battery_kw):
            dss(f"edit generator.h{k} kw={kw} kvar=0")
        dss("solve")
        pu, loads = (
            voltages(dss)[homes["inverter"]].to_numpy(),
            np.array([*map(load_kw, homes["customer"])]),
        )
        wanted = 8 * np.interp(pu, [1.053, 1.082], [1, 0.2])
        battery = has_battery * np.clip(loads - wanted, -2.5, 2.5)
        steps = np.minimum(wanted, 5 + loads - np.minimum(battery, 0)) - pv_kw, battery - battery_kw
        pv_kw, battery_kw = pv_kw + 0.12 * steps[0], battery_kw + 0.12 * steps[1]
    assert abs(np.array(steps)).max() < 1e-6
    ours = result.trace["p_kw"][0].values
    np.testing.assert_allclose(ours[~is_battery], pv_kw, atol=1e-4)
    np.testing.assert_allclose(ours[is_battery], battery_kw[has_battery], atol=1e-4)
    np.testing.assert_allclose(
        result.trace["voltage"][0].sel(node=homes["inverter"].values), pu, atol=1e-6
    )
    assert (wanted < 5).any() and (pv_kw < wanted - 0.1).any()  # both the curve and the limit bind

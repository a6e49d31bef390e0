"""Starting at rest, resting at each solve, and the findings that blame the study."""

import tomllib
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import cosim
from agents.rules import BUILT_IN, RULES
from cosim.engine.rest.inverters import Relaxation
from cosim.engine.rest.strides import Pull
from cosim.scenario.extensions import as_rule
from tests.cosim.test_engines import ENGINES, assert_same, random_study
from tests.support.feeders import two_bus, two_bus_voltage
from tests.support.opendss import PUBLIC, day_in_opendss, solved
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

CASES = Path(__file__).parents[1] / "cases" / "verdicts"
COARSE = CASES / "coarse-period" / "s.toml"
RESTING = {"update": "rest", "period": 60}
PV = {"buses": "loads", "penetration": 0.8}


def rested(case, **run_keys):
    return case | {"run": case["run"] | {"start": "rest", **run_keys}}


def finding(result, kind):
    return next((each for each in result.summary["findings"] if each["kind"] == kind), None)


def warnings_of(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return "\n".join(cosim.run(case).summary["warnings"])


def drift_pu(result):
    return np.ptp(result.trace["voltage"].to_numpy(), axis=0).max()


def regulated(band_volts=2.0, delay_s=45, **more):
    control = {"set_volts": 120.4, "band_volts": band_volts, "pt_ratio": 60, "delay_s": delay_s}
    return {
        "format": 1,
        "source": {"bus": "s", "kv": 12.47},
        "regulators": [{"name": "reg", "from": "s", "to": "h", "control": control}],
        "lines": [{"from": "h", "to": "b", "r_ohm": 1, "x_ohm": 2}],
        "loads": [{"bus": "b", "kw": 500, "kvar": 100}],
        **more,
    }


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "group",
    [
        {"rule": "volt_var_watt", "volt_watt": [[1.02, 1], [1.08, 0]], "delay": 1, "bias": 0.003},
        {"rule": "volt_var", "category": "a", "v_ref_time": 30, "filter_time": 3},
        {"rule": "constant_pf", "power_factor": -0.9, "ramp_kvar_per_s": 1, "three_phase": True},
        {"rule": "pgd", "cost": 0.06, "actuation_delay": 1.5, "offset": "random"},
        {"rule": "dpgd", "v_ref": 1.03, "volt_watt": [[1.02, 1], [1.08, 0]], "absorb_limit": 0.2},
        {"rule": "apgd", "cost": 0.06, "reset_every": 10},
        {"rule": "droop", "cost": 0.02},
    ],
    ids=lambda group: group["rule"],
)
def test_a_run_from_rest_is_flat_and_counts_no_operation(group, engine):
    feeder = {"regulators": "auto", "capacitors": "auto", "load_scale": 0.4}
    case = scenario("ieee13", PV | group, model="ac", duration=100, **feeder)
    result = run(rested(case, engine=engine))
    assert drift_pu(result) < 1e-7 < 1e-3 < drift_pu(run(case))
    assert result.summary["verdict"] == "settled"
    assert result.summary["tap_operations"] == result.summary["capacitor_operations"] == 0
    assert result.events["detail"].str.fullmatch(r"(step -?\d+, )?at rest").all()


@pytest.mark.parametrize("model", ["ac", "linear"])
@pytest.mark.parametrize("single_phase", [True, False])
@pytest.mark.parametrize("group", [{"cost": 0.02}, {"oversize": 3}, {"rule": "droop"}])
def test_the_papers_rules_start_at_the_central_benchmark(group, single_phase, model):
    feeder = {"single_phase": single_phase, "regulators": "bypass"}
    case = rested(scenario("ieee123", PV | group, model=model, duration=0, **feeder))
    assert run(case).convergence()["distance_kvar"].iloc[0] < 0.05


def test_volt_var_starts_where_its_curve_crosses_the_lines(saved):
    def mismatch(q):
        return q + 0.44 * (two_bus_voltage(0.1, 0.2, -0.8, -q) - 1.02) / 0.06

    group = {"buses": ["a"], "kva": 1000, "kw": 800, "rule": "volt_var"}
    case = scenario(saved(two_bus(10, 20)), group, model="ac", duration=0)
    q_kvar = run(rested(case)).trace["q_kvar"].item()
    assert q_kvar == pytest.approx(1000 * brentq(mismatch, -0.4, 0), abs=1e-4)


def test_the_start_follows_events_hooks_and_profiles_at_time_0(saved):
    profile = {"values": [0.95, 0.95, 1], "step": 100}
    case = scenario(saved(regulated()), model="ac", regulators="auto", source_profile=profile)
    late = run(case | {"events": [{"at": 0, "source_pu": 0.99}], "run": {"duration": 99}})
    simulation = cosim.Simulation(rested(case))
    simulation.at(0, lambda simulation: simulation.apply(source_pu=0.99))
    voltage = run(simulation).trace["voltage"]
    assert late.summary["tap_operations"] > 20
    np.testing.assert_allclose(voltage[0], late.trace["voltage"][-1], atol=1e-7)


def test_imported_regulators_start_where_opendss_puts_them(data):
    path = str(data / "feeders" / PUBLIC["ieee123"])
    dss = solved(path, "solve", "set loadmult=0.3")  # a model is read as its snapshot leaves it
    case = scenario(path, model="ac", duration=0, regulators="auto", load_scale=0.3)
    ours = run(rested(case)).trace["voltage"][0].to_series()
    np.testing.assert_allclose(
        ours[dss.Circuit.AllNodeNames()], dss.Circuit.AllBusMagPu(), atol=1e-5
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("stable", "unstable"),
    [
        ({"step": 1.7}, {"step": 2.01}),
        ({"step": 0.5, "delay": 2}, {"step": 0.63, "delay": 2}),
        ({"rule": "volt_var"}, {"rule": "volt_var", "response_time": 0}),
    ],
)
def test_an_unstable_rest_is_not_called_settled(saved, engine, stable, unstable):
    source, group = saved(two_bus(5, 20, kw=1000)), {"buses": ["a"], "kva": 1000, "kw": 100}
    calm, wild = (
        run(rested(scenario(source, group | keys, duration=200), engine=engine))
        for keys in (stable, unstable)
    )
    assert calm.summary["verdict"] == "settled" and drift_pu(calm) < 1e-8
    assert wild.summary["verdict"] == "oscillating"


def test_a_loop_near_its_margin_is_nudged_and_says_so(saved):
    group = {"buses": ["a"], "kva": 1000, "step": 1.9}
    result = run(rested(scenario(saved(two_bus(kw=1000)), group, duration=200)))
    assert result.events["event"].tolist() == ["nudge"]
    assert 1e-6 < drift_pu(result) < 2e-6 and result.summary["verdict"] == "settled"


def test_a_delayed_reading_from_before_the_start_is_that_of_the_rest(saved):
    group = {"buses": ["a"], "kva": 1000, "rule": "droop", "mu": 1000, "delay": 5}
    actions = run(rested(scenario(saved(two_bus(kw=500)), group))).actions
    assert actions["time_s"].iloc[0] == 0


@pytest.mark.parametrize("update", ["periodic", "rest"])
@pytest.mark.parametrize("seed", [1, 4, 8])
def test_engines_and_forks_agree(seed, update):
    rules = [name for name, rule in BUILT_IN.items() if update != "rest" or not rule.talks]
    cases = [rested(random_study(seed, engine, rules)) for engine in ENGINES]
    for case in cases:
        case["grid"] |= {"update": "rest", "period": 7} if update == "rest" else {}
    simulation = cosim.Simulation(cases[0])
    early = simulation.fork()
    simulation.step(33.25)
    straight = run(cases[0])
    assert_same(straight, run(cases[1]), within=1e-9)
    for twin in (early, simulation.fork()):
        assert_same(straight, run(twin), within=0)


@pytest.mark.parametrize("grid", [{}, RESTING])
def test_a_hunting_regulator_has_no_rest(saved, grid):
    case = scenario(saved(regulated(0.5)), duration=600, grid=grid, regulators="auto")
    result = run(rested(case))
    assert "hunts" in finding(result, "no_rest")["sentence"]
    assert result.summary["tap_operations"] > 9


def test_a_hunters_move_at_time_0_is_no_operation(saved):
    result = run(scenario(saved(regulated(0.5)), duration=600, grid=RESTING, regulators="auto"))
    assert result.summary["tap_operations"] == 3 * 10  # each phase, at each later solve


@pytest.mark.parametrize("period", [60, 300])
@pytest.mark.parametrize(("off_volts", "hunts"), [(120, True), (126, False)])
def test_a_dead_time_does_not_hide_a_hunting_capacitor(saved, period, off_volts, hunts):
    model = f"""new circuit.t basekv=12.47 bus1=s mvasc3=1e5 mvasc1=1e5
    new line.b bus1=s bus2=e r1=3.5 x1=7 r0=3.5 x0=7 c1=0 c0=0
    new load.l bus1=e kv=12.47 kw=1000 kvar=300
    new capacitor.c bus1=e kv=12.47 kvar=1200
    new capcontrol.c capacitor=c element=line.b terminal=2 type=voltage ptratio=60 on=117
    ~ off={off_volts} delay=30 delayoff=30 deadtime=300
    set voltagebases=[12.47]
    calcv"""
    grid = RESTING | {"period": period}
    result = run(scenario(saved(model, "m.dss"), duration=1800, grid=grid, capacitors="auto"))
    assert bool(finding(result, "no_rest")) == bool(finding(result, "hunting")) == hunts


def test_an_inverter_whose_rest_is_beyond_its_trip_level_starts_connected(saved):
    group = {"buses": ["a"], "kva": 1500, "kw": 1500, "rule": "none", "trips": True}
    result = run(rested(scenario(saved(two_bus(10, 2)), group)))
    assert "trip level" in finding(result, "no_rest")["sentence"]
    assert result.events.query("event == 'voltage_trip'")["time_s"].tolist() == [12]


def test_a_users_rule_rests_unless_it_keeps_a_memory(saved, monkeypatch):
    def leaky(voltage_pu, inverter):
        return 0.5 * inverter.q_kvar - 2500 * (voltage_pu**2 - 1)

    def counting(voltage_pu, inverter):
        inverter.memory[0] += 1
        return inverter.memory[0]

    monkeypatch.setitem(RULES, "leaky", as_rule("leaky", leaky, {}))
    monkeypatch.setitem(RULES, "counting", as_rule("counting", counting, {}))
    source, group = saved(two_bus(kw=1000)), {"buses": ["a"], "kva": 1000}
    q_kvar = run(rested(scenario(source, group | {"rule": "leaky"}))).trace["q_kvar"]
    assert q_kvar[-1].item() == pytest.approx(100 / 1.2)  # q = 5000·(0.02 − 4e-5·q)
    assert q_kvar[0].item() == pytest.approx(100 / 1.2, abs=3)
    result = run(rested(scenario(source, group | {"rule": "counting"})))
    assert result.trace["q_kvar"][:3, 0].to_numpy().tolist() == [0, 1, 2]
    assert "memory" in finding(result, "no_rest")["sentence"]
    with pytest.raises(cosim.RunError, match="memory"):
        run(scenario(source, group | {"rule": "counting"}, grid=RESTING))


def test_resting_at_each_solve_gives_what_a_fine_period_settles_to():
    fine, resting = (
        run(cosim.load_scenario(COARSE, changes))
        for changes in ({"grid.period": 1, "run.start": "rest"}, {"grid.update": "rest"})
    )
    assert resting.summary["curtailed_kwh"] == pytest.approx(fine.summary["curtailed_kwh"], 1e-4)
    cold = run(cosim.load_scenario(COARSE, {"grid.period": 1, "run.duration": 100}))
    np.testing.assert_allclose(resting.trace["voltage"][0], cold.trace["voltage"][-1], atol=1e-7)


def test_resting_at_each_solve_is_opendss_static_mode(tmp_path):
    path = tmp_path / "m.dss"
    path.write_text(
        """new circuit.c bus1=s basekv=12.47
        new transformer.t buses=[s h] kvs=[12.47 12.47] kvas=[9000 9000] xhl=1
        new regcontrol.t transformer=t winding=2 vreg=122 band=2 ptratio=60 bus=b.1 delay=30
        new line.l bus1=h bus2=b r1=2 x1=4 r0=2 x0=4 c1=0 c0=0
        new capacitor.c bus1=b kv=12.47 kvar=600
        new capcontrol.c capacitor=c element=line.l type=current ctratio=1 on=90 off=50 deadtime=0
        new loadshape.day npts=8 minterval=5 mult=[0.2 1 0.9 0.1 0.6 1.2 0.3 0.2]
        new loadshape.sun npts=8 minterval=5 mult=[0.3 0.4 1 0.9 0.3 0.3 1 0.3]
        new load.l bus1=b kv=12.47 kw=3000 pf=0.9 daily=day
        new pvsystem.pv bus1=b kv=12.47 kva=1000 pmpp=800 daily=sun
        new xycurve.vv npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[0.5 0.5 -0.5 -0.5]
        new invcontrol.i mode=voltvar vvc_curve1=vv refreactivepower=varmax deltaq_factor=0.3
        set voltagebases=[12.47]
        calcvoltagebases
        set maxcontroliter=200
        solve"""
    )
    theirs, has_settled = day_in_opendss(path, "daily", 300, 8, controls="static")
    shape = {"shape": "daily", "interpolation": "opendss"}
    feeder = {"regulators": "auto", "capacitors": "auto", "load_profile": shape}
    group, grid = {"buses": "pvsystems", "rule": "model"}, {"update": "rest", "period": 300}
    case = scenario(str(path), group, model="ac", grid=grid, **feeder)
    result = run(case | {"run": {"start_time": 300, "duration": 2100}})
    assert has_settled.all() and result.summary["capacitor_operations"] > 1
    assert result.summary["tap_operations"] > 30
    np.testing.assert_allclose(
        result.trace["voltage"].to_pandas()[theirs.columns], theirs, atol=1e-5
    )


def test_a_device_slower_than_the_period_still_waits(saved):
    events, grid = [{"at": 100, "source_pu": 0.95}], {"update": "rest", "period": 10}
    case = scenario(saved(regulated()), events=events, duration=200, regulators="auto")
    fine, coarse = run(case), run(case | {"grid": case["grid"] | grid})
    assert set(coarse.events.query("event == 'tap'")["time_s"]) == {0, 140}
    assert coarse.summary["tap_operations"] == fine.summary["tap_operations"] > 0


def test_at_rest_only_as_many_trip_as_need_to_and_they_return(saved):
    sun = {"values": [0.5, 1, 1, 0.1, 0.1], "step": 600}
    group = {"buses": ["a", "b"], "kva": 500, "kw": 500, "rule": "none", "trips": True}
    table = two_bus(12, 1)
    table["lines"].append({"from": "a", "to": "b", "r_ohm": 0.2, "x_ohm": 0.1})
    case = scenario(saved(table), group | {"profile": sun}, duration=2400)
    fine, coarse = run(case), run(case | {"grid": case["grid"] | RESTING})
    assert coarse.events[["event", "target"]].to_numpy().tolist() == [
        ["voltage_trip", "b.1"],
        ["return_to_service", "b.1"],
    ]
    assert coarse.summary["generated_kwh"] < 0.9 * 470
    assert fine.events["target"].iloc[0] == "b.1"


def test_resting_names_what_it_leaves_out(saved):
    source, group = saved(two_bus(5, 20)), {"buses": ["a"], "kva": 1000, "rule": "volt_var"}
    assert not warnings_of(scenario(source, group, grid=RESTING))
    text = warnings_of(scenario(source, group | {"delay": 5, "noise": 0.01}, grid=RESTING))
    assert "no effect: delay, noise" in text and "may oscillate" in text


def test_the_case_coarse_period():
    result = run(COARSE)
    found = finding(result, "coarse_period")
    assert result.summary["verdict"] == "oscillating" and found["place"] == "grid.period"
    assert 'grid.period = 1, or grid.update = "rest"' in found["sentence"]
    assert not finding(result, "cold_start")
    assert "too coarse" in result.summary["warnings"][0]
    assert "curves" not in "".join(result.summary["warnings"])
    fine = run(cosim.load_scenario(COARSE, {"grid.period": 1, "run.engine": "compiled"}))
    assert fine.summary["verdict"] == "settled" and not finding(fine, "coarse_period")
    assert round(fine.summary["curtailed_kwh"]) == 23


def test_a_loop_that_oscillates_at_any_period_is_not_blamed_on_the_period():
    result = run(cosim.load_scenario(COARSE, {"inverters.delay": 20}))
    assert result.summary["verdict"] == "oscillating"
    assert finding(result, "coarse_period")["place"] == ""


def test_a_period_that_holds_a_regulator_back_is_named(saved):
    case = scenario(saved(regulated()), duration=3000, grid={"period": 300}, regulators="auto")
    assert not finding(run(case), "coarse_period")
    case["events"] = [{"at": 300, "source_pu": 0.96}]
    assert "delays of reg" in finding(run(case), "coarse_period")["sentence"]


def test_the_case_cold_start(data):
    case = tomllib.loads((CASES / "cold-start" / "s.toml").read_text())
    case["feeder"]["source"] = str(data / case["feeder"]["source"])
    case["run"] |= {"duration": 14, "engine": "compiled"}
    cold, warm = run(case), run(rested(case))
    assert cold.summary["voltage_max_pu"] > 1.25 and cold.summary["trips"] > 500
    sentence = finding(cold, "cold_start")["sentence"]
    assert f"{cold.summary['trips']} trips" in sentence and 'run.start = "rest"' in sentence
    assert warm.summary["voltage_max_pu"] < 1.1 and warm.summary["trips"] == 0
    assert drift_pu(warm) < 1e-6 and not finding(warm, "cold_start")


@pytest.mark.parametrize(
    ("kw", "kva", "is_blamed"), [(1000, 900, 0), (6000, 90, 0), (6000, 4000, 1)]
)
def test_the_start_is_blamed_only_for_a_broken_limit_that_rest_mends(saved, kw, kva, is_blamed):
    result = run(scenario(saved(two_bus(kw=kw)), {"buses": ["a"], "kva": kva}))
    assert bool(finding(result, "cold_start")) == is_blamed


def test_a_sweep_and_the_analysis_know_the_start(saved):
    group = {"buses": ["b"], "kva": 500, "rule": "volt_var"}
    case = scenario(saved(regulated()), group, duration=90, regulators="auto", source_pu=0.94)
    table = cosim.sweep(case, {"run.start": ["cold", "rest"]}, jobs=1)
    assert [count > 0 for count in table["tap_operations"]] == [True, False]
    assert cosim.analyze(rested(case))["groups"][0]["standing"] == "expected stable"


def test_inverters_that_an_event_cuts_off_rest_at_zero():
    """Those beyond the switch have no controller in that stage, and so no rating to divide by."""
    study = {"feeder": {"source": "ieee13"}, "run": {"duration": 100}}
    study["inverters"] = [{"buses": ["675.1", "634.1"], "kva": 100, "rule": "volt_var"}]
    study["events"] = [{"at": 10, "open": "671-692"}]
    result = cosim.run(study)
    resting = cosim.equilibrium(study).to_numpy().ravel()[-2:]
    assert resting == pytest.approx(result.trace.q_kvar[-1].values, abs=1e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_the_longest_stride_keeps_a_small_move(side):
    q_kvar, error, cost, step = 100.0 * side, (1e-8 - 0.06) * side, 0.06, 5e12
    left = Fraction(error) + side * Fraction(cost)
    change = float(side * Fraction(1e-5) / Fraction(step) - left)
    pull = Pull(*(np.array([each]) for each in (q_kvar, error, cost, -200.0, 200.0)))
    moved, is_free = pull.turn(np.array([step]), change)
    assert is_free.all()
    assert moved[0] == pytest.approx(q_kvar - side * 1e-5, abs=1e-9)


@pytest.fixture
def passes(monkeypatch):
    """Has an entry for each pass of the search."""
    made, go = [], Relaxation._go
    monkeypatch.setattr(Relaxation, "_go", lambda *given: made.append(go(*given)))
    return made


def large_plant():
    plant = {"buses": ["76"], "kw": 11_300, "kva": 12_430}
    return scenario("ieee123", plant, model="ac", load_scale=0.3, regulators="bypass")


@pytest.mark.parametrize(
    "case",
    [
        tomllib.loads((CASES.parent / "stress/rest-reactive-priority/s.toml").read_text()),
        large_plant(),
    ],
    ids=["reactive priority", "large plant"],
)
def test_the_search_finds_the_rest_of_a_loop_that_is_far_from_linear(case, passes):
    at_rest = run(case | {"grid": {"update": "rest"}, "run": {"duration": 10}})
    assert not finding(at_rest, "no_rest") and len(passes) < 100
    cold = run(case | {"grid": {}, "run": {"duration": 2000, "engine": "compiled"}})
    assert cold.verdict == "settled"
    for name in ("q_kvar", "p_kw"):
        np.testing.assert_allclose(at_rest.trace[name][-1], cold.trace[name][-1], atol=0.01)


@pytest.fixture
def restless(saved, monkeypatch):
    """A relay has no rest between its two outputs. Its guesses lie near 1.06 pu."""

    def relay(voltage_pu, inverter):
        return inverter.limit_kvar * (voltage_pu < 1.06)

    monkeypatch.setitem(RULES, "relay", as_rule("relay", relay, {}))
    feeder = two_bus() | {"lines": [two_bus()["lines"][0] | {"amps": 100}]}
    group = {"buses": ["a"], "kva": 5000, "rule": "relay", "trip_levels": [[1.055, 0]]}
    return scenario(saved(feeder), group, model="ac", duration=3)


def test_a_search_that_goes_in_circles_gives_up_and_its_guess_is_not_judged(restless, passes):
    events = [{"at": 2, "trip": "all"}]
    restless["inverters"][0] |= {"kw": 100, "volt_watt": [[1.0, 1], [1.1, 0]], "rated_power": 0.02}
    limits = {"curtailment_percent": 0}
    result = run(restless | {"grid": {"update": "rest"}, "events": events, "limits": limits})
    assert result.summary["curtailed_kwh"]
    assert result.trace["voltage"][:2].max("node").values == pytest.approx(1.06, abs=1e-3)
    assert len(passes) < 1000
    assert finding(result, "no_rest") and result.summary["passed"]
    assert result.summary["voltage_max_pu"] == pytest.approx(1) and not result.summary["trips"]


def test_a_run_of_nothing_but_guesses_has_no_extremes_and_a_report(restless, tmp_path):
    result = run(restless | {"grid": {"update": "rest"}}, tmp_path)
    assert result.summary["voltage_max_pu"] is result.summary["loading_max_percent"] is None
    assert [each["kind"] for each in result.summary["findings"]] == ["no_rest"]
    assert not result.summary["passed"]
    assert "no limit is judged" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_start_that_finds_no_rest_is_cold(restless, engine):
    result = run(rested(restless, engine=engine))
    assert "starts cold" in finding(result, "no_rest")["sentence"]
    assert result.trace.equals(run(restless).trace)


@pytest.mark.parametrize(("rating_amps", "is_blamed"), [(300, True), (100, False)])
def test_an_overload_is_blamed_on_the_start_only_if_it_passes(saved, rating_amps, is_blamed):
    """The line carries 380 A until the inverter supplies the load's kvar, and 240 A then."""
    feeder = two_bus(kw=4000, kvar=4000)
    feeder["lines"][0]["amps"] = rating_amps
    case = scenario(saved(feeder), {"buses": ["a"], "kva": 4000}, duration=3000, model="ac")
    case["inverters"][0]["step"] = 0.0003  # which takes a quarter of an hour
    result = run(case | {"limits": {"voltage": [0.5, 1.5]}})
    assert finding(result, "loading") and bool(finding(result, "cold_start")) == is_blamed

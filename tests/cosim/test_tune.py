"""Designed curves against differences, ordinary runs, OpenDSS and OpenDER."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
from opender import DER_PV, DERCommonFileFormat
from scipy.optimize import lsq_linear

import cosim
from cosim.studies.tuning import designing, linearised, observing, tune
from cosim.studies.tuning.layout import LEAST, MOST, Layout
from cosim.studies.tuning.optimising import Problem
from cosim.studies.tuning.report import tally
from tests.support.feeders import two_bus
from tests.support.opendss import solved, voltages
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
MODEL = """new circuit.c bus1=s basekv=12.47 pu=1.02
new line.a bus1=s bus2=a r1=2 x1=4 r0=4 x0=9 c1=0 c0=0
new line.b bus1=a bus2=b r1=2 x1=4 r0=4 x0=9 c1=0 c0=0
new load.a bus1=a.1 phases=1 kv=7.2 kw=300 kvar=100
new load.b bus1=b kv=12.47 kw=600 kvar=200
new pvsystem.old bus1=a kv=12.47 kva=900 pmpp=800 irradiance=1 vmaxpu=2
new xycurve.old npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[0.3 0.3 -0.3 -0.3]
new invcontrol.old mode=voltvar vvc_curve1=old
set voltagebases=[12.47] maxcontroliter=200
calcv
solve"""


def sunshine(seed):
    return {"values": np.random.default_rng(seed).uniform(0.1, 1, 41).tolist(), "step": 60}


@pytest.fixture(autouse=True, scope="module")
def fewer_response_times_and_looks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tune, "RESPONSE_TIMES_S", (2.0, 10.0))
        patch.setattr(observing, "_LOOKS", 240)
        yield


@pytest.fixture(scope="module")
def case(saved):
    common = {"rule": "volt_var", "profile": sunshine(0), "delay": 1}
    groups = [
        {"name": "wye", "buses": ["b"], "kw": 1200, "kva": 1400},
        {"name": "delta", "buses": ["b.1.2"], "connection": "delta", "kw": 200, "kva": 250},
        {"name": "own", "buses": "pvsystems"},
    ]
    path = saved(MODEL, "Master.dss")
    return scenario(path, *(group | common for group in groups), model="ac", duration=2400)


@pytest.fixture(scope="module")
def tuned(case, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuned")
    return cosim.tune(case, folder, check={"inverters.profile": sunshine(1)}, jobs=1), folder


def test_the_design_lies_between_its_rivals_and_the_best_dispatch(tuned):
    table = tuned[0].comparison
    order = ["best dispatch", "design", "published bound", "default curve", "no control"]
    assert table.loc[order, "deviation_pu2"].is_monotonic_increasing
    assert not table.loc["design", "hunts"] and table.loc["design", "margin_used"] <= 0.7
    assert tally(table)[0].startswith("The design is better")


def test_its_figure_is_that_of_an_ordinary_run_of_the_written_scenario(tuned):
    result, folder = tuned
    other_day = run(
        cosim.load_scenario(folder / "scenario.toml", {"inverters.profile": sunshine(1)})
    )
    deviation = float(((other_day.trace["voltage"] - 1) ** 2).mean())
    assert deviation == pytest.approx(result.comparison.loc["design", "deviation_pu2"], rel=0.03)
    assert other_day.verdict != "oscillating"


def test_opender_reads_the_settings_without_complaint_and_follows_the_curve(tuned, caplog):
    result, folder = tuned
    assert len(result.curves) == 5
    for row in result.curves.to_dict("records"):
        is_single = row["inverter"] != "a.1"
        model = [folder / "settings" / "single-phase.csv"] * is_single
        nominal = 12_470 if row["inverter"] == "b.1.2" else 12_470 / 3**0.5
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            settings = DERCommonFileFormat(folder / row["file"], *model)
        assert not caplog.text and row["response_time_s"] == settings.QV_OLRT
        volts, shares = ([row[key.format(k)] for k in range(1, 5)] for key in ("v{}_pu", "q{}"))
        for voltage_pu in (np.mean(volts[:2]), np.mean(volts[2:])):
            der = DER_PV(settings)
            DER_PV.t_s = 1000
            der.update_der_input(p_dc_kw=0.5 * row["kva"], v=float(voltage_pu * nominal), f=60)
            der.run()
            assert der.q_out_kvar / row["kva"] == pytest.approx(
                np.interp(voltage_pu, volts, shares), abs=1e-6
            )


def test_we_read_our_own_settings_files(tuned, case):
    result, folder = tuned
    row = result.curves.iloc[0]
    group = {"buses": [row["inverter"]], "settings": str(folder / row["file"])}
    (read,) = cosim.load_scenario(case | {"inverters": [group]}).inverters
    assert read.v_ref == row["v_ref"] and read.volt_var[3][0] + read.v_ref - 1 == pytest.approx(
        row["v4_pu"]
    )


@pytest.mark.parametrize("load_scale", [0.3, 2.0])
def test_opendss_finds_our_rest_with_the_exported_script(tuned, case, load_scale):
    folder = tuned[1]
    changes = {"inverters.profile": None, "run.start": "rest", "run.duration": 0}
    ours = run(
        cosim.load_scenario(folder / "scenario.toml", changes | {"feeder.load_scale": load_scale})
    )
    commands = f'redirect "{folder / "invcontrols.dss"}"', f"set loadmult={load_scale}"
    theirs = voltages(solved(case["feeder"]["source"], *commands))
    found = ours.trace["voltage"][-1].to_pandas()
    np.testing.assert_allclose(found, theirs[found.index], rtol=0, atol=1e-4)
    assert abs(ours.trace["q_kvar"]).max() > 10


def test_opendss_takes_volt_watt_along(case, tmp_path):
    changes = {"inverters.rule": "volt_var_watt", "inverters.volt_watt": [[1.0, 1], [1.05, 0]]}
    designed = cosim.tune(case, tmp_path, changes=changes, per_group=True, jobs=1).scenario
    at_rest = {"inverters.profile": None, "run.start": "rest", "run.duration": 0}
    ours = run(cosim.load_scenario(designed, at_rest))
    theirs = voltages(
        solved(case["feeder"]["source"], f'redirect "{tmp_path / "invcontrols.dss"}"')
    )
    found = ours.trace["voltage"][-1].to_pandas()
    np.testing.assert_allclose(found, theirs[found.index], rtol=0, atol=1e-4)
    assert ours.trace["p_kw"].sum() < 2150


def random_points(rng, count=5, moments=7):
    out = rng.uniform(0, 1e-4, (9, count))
    errors, kva = rng.normal(0, 0.02, (moments, 9)), np.full((moments, count), 100.0)
    gain = 1e-4 * (np.eye(count) + rng.uniform(0, 0.5, (count, count)))
    model = out.T @ out / 9, errors @ out / 9, np.mean(errors**2, axis=1)
    sensed = 1 + rng.normal(0, 0.03, (moments, count))
    return (
        linearised.Points(gain, sensed, *model, 0 * kva, -0.2 * kva, 0.44 * kva, kva),
        out,
        errors,
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_gradients_against_differences(seed, monkeypatch):
    monkeypatch.setattr("cosim.studies.tuning.optimising._AT_REST", 1e-13)
    rng = np.random.default_rng(seed)
    layout = Layout([(0, None)] * 3, [*range(5)], [0, 1, 1, 2, 0], [(0.44, 0.25)] * 3)
    problem = Problem(layout, [random_points(rng)[0] for _ in "ab"], var_weight=1e-4)
    design = LEAST + (MOST - LEAST) * rng.uniform([0.4, 0, 0, 0.7], [0.6, 0.3, 0.1, 1], (3, 4))
    steep = design * [1, 1, 0.05, 1]
    for at, function in (
        (design, problem.cost),
        (design, lambda x: problem.penalty(x, 0.1)),
        (steep, lambda x: problem.penalty(x, None)),
    ):
        nudges = 1e-7 * np.eye(12).reshape(12, 3, 4)
        differences = [(function(at + d)[0] - function(at - d)[0]) / 2e-7 for d in nudges]
        gradient = function(at)[1].ravel()
        assert gradient.any()
        np.testing.assert_allclose(gradient, differences, atol=2e-3 * abs(gradient).max())


def test_the_best_dispatch_against_bounded_least_squares():
    points, out, errors = random_points(np.random.default_rng(0))
    for q_kvar, error in zip(linearised._least_error(points), errors, strict=True):
        wanted = lsq_linear(out, -error, (-20, 44), method="bvls", tol=1e-14).x
        assert np.sum((error + out @ q_kvar) ** 2) == pytest.approx(
            np.sum((error + out @ wanted) ** 2), rel=1e-5
        )


@pytest.fixture
def line(saved):
    group = {"buses": ["a"], "kw": 1000, "kva": 1200, "rule": "volt_var", "profile": sunshine(0)}
    return scenario(saved(two_bus(3, 8, kw=300)), group, model="ac", duration=2400)


def test_the_design_is_stable_in_every_topology_and_under_delay(line, saved):
    feeder = two_bus(6, 24, kw=300)
    feeder["lines"].append({"name": "tie", "from": "s", "to": "a", "r_ohm": 3, "x_ohm": 4})
    changes = {"feeder.source": saved(feeder), "inverters.delay": 3}
    alone = cosim.tune(line, changes=changes, jobs=1).scenario
    both = cosim.tune(
        line, changes=changes | {"events": [{"at": 2399, "open": "tie"}]}, jobs=1
    ).scenario
    opened = {"events": [{"at": 0, "open": "tie"}]}
    assert run(cosim.load_scenario(alone, opened)).verdict == "oscillating"
    assert run(cosim.load_scenario(both, opened)).verdict != "oscillating"


def test_a_weight_saves_reactive_power_and_a_target_moves_the_voltage(line):
    free, priced, higher = (
        cosim.tune(line, per_group=True, jobs=1, **options)
        for options in ({}, {"var_weight": 3e-4}, {"target_pu": 1.02})
    )
    shares = [each.comparison.loc["design", "reactive_share"] for each in (free, priced)]
    assert shares[1] < 0.8 * shares[0]
    mean_pu = [
        float(run(x.scenario).trace["voltage"].sel(node="a.1").mean()) for x in (free, higher)
    ]
    assert mean_pu == pytest.approx([1.0, 1.02], abs=0.004)


def test_a_design_that_is_no_better_says_so(line):
    again = cosim.tune(cosim.tune(line, jobs=1).scenario, jobs=1)
    assert tally(again.comparison)[0] == (
        "The design is no better than the scenario's own settings. The present settings are kept."
    )


def test_it_resumes(line, tmp_path, monkeypatch):
    line["run"]["duration"] = 100  # every solve is looked at, here and in the unpatched workers
    done, real = [], designing.CurvesTask.__call__

    def mortal(task, payload):
        done.append((task.kind, task.response_s))
        if len(done) == 3:
            raise KeyboardInterrupt
        return real(task, payload)

    monkeypatch.setattr(designing.CurvesTask, "__call__", mortal)
    with pytest.raises(KeyboardInterrupt):
        cosim.tune(line, tmp_path, jobs=1)
    resumed = cosim.tune(line, tmp_path, jobs=1)
    assert len(done) == len(set(done)) + 1
    pd.testing.assert_frame_equal(resumed.comparison, cosim.tune(line, jobs=2).comparison)


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"inverters.rule": "pgd"}, {}, "no inverter follows a volt-var curve"),
        ({"inverters.profile": None}, {}, "no profile moves"),
        ({"grid.update": "rest"}, {}, "cannot show whether a design is stable"),
        ({"events": [{"at": 9, "set": {"response_time": 1}}]}, {}, "an event changes the curve"),
        ({"run.duration": 9}, {}, "raise run.duration"),
        ({}, {"target_pu": 230}, "from 0.9 to 1.1 pu"),
        ({}, {"check": {"run.seed": 1}}, "changes only a synthetic sun"),
        ({}, {"var_weight": -1}, "0 or more"),
        ({}, {"check": {"run.seed": 0}}, "the check changes nothing"),
    ],
)
def test_bad_input_is_refused_before_the_start(changes, options, words, line, tmp_path):
    with pytest.raises(cosim.InputError, match=re.escape(words)):
        cosim.tune(line, tmp_path / "out", changes=changes, **options)
    assert not (tmp_path / "out").exists()


def test_each_node_can_have_its_own_curve():
    curves = {"675.1": [[0.5, 0.1], [1.5, 0.1]], "*": [[0.5, -0.2], [1.5, -0.2]]}
    group = {"buses": ["675"], "kw": 150, "kva": 300, "rule": "volt_var", "volt_var": curves}
    q_kvar = run(scenario("ieee13", group, duration=60)).trace["q_kvar"][-1]
    np.testing.assert_allclose(q_kvar, [10, -20, -20], atol=1e-6)
    for wrong, words in (
        ({"675.1": [[1, 0]]}, "two or more"),
        ({"675": [[0.9, 44], [1, 0]]}, "per unit"),
    ):
        with pytest.raises(cosim.InputError, match=words):
            cosim.load_scenario(scenario("ieee13", group | {"volt_var": wrong}))


def with_a_regulator(saved, set_volts):
    feeder = two_bus(2, 4, kw=600, single_phase=False) | {"source": {"bus": "top", "kv": 12.47}}
    control = {"set_volts": set_volts, "band_volts": 1, "pt_ratio": 60, "delay_s": 30}
    feeder["regulators"] = [{"name": "reg", "from": "top", "to": "s", "control": control}]
    group = {"buses": ["a"], "kw": 900, "kva": 1000, "rule": "volt_var", "profile": sunshine(0)}
    case = scenario(saved(feeder), group, model="ac", duration=2400, regulators="auto")
    case["run"]["start"] = "rest"
    return case


def test_a_set_point_is_chosen_within_its_range(saved, tmp_path):
    def deviation(source):
        return float(((run(source).trace["voltage"] - 1) ** 2).mean())

    case = with_a_regulator(saved, 125)
    free = cosim.tune(case, tmp_path, regulators=True, jobs=1)
    held = cosim.tune(case, regulators=True, set_volts=(123, 126), jobs=1)
    (volts,), (bounded,) = (
        {row["set_volts"] for row in each.comparison.attrs["set_points"]} for each in (free, held)
    )
    assert (volts, bounded) == (pytest.approx(120, abs=0.7), 123)
    assert deviation(tmp_path / "scenario.toml") < 0.05 * deviation(case)
    assert pd.read_csv(tmp_path / "set_points.csv")["given_volts"].tolist() == [125] * 3


def test_a_tap_step_has_its_price(saved):
    case = with_a_regulator(saved, 120)
    case["feeder"]["controls"] = {"reg": {"bus": "a"}}
    table = cosim.tune(case, tap_weight=1e-6, jobs=1).comparison.drop(
        "best dispatch", errors="ignore"
    )
    assert table.loc["no control", "tap_operations"] > 5
    priced = table["deviation_pu2"] + 1e-6 * table["tap_operations"]
    assert table["cost"].to_numpy() == pytest.approx(priced.to_numpy())


def test_a_design_may_not_overload_a_line_because_another_is_overloaded(saved):
    feeder = two_bus(2, 8)
    feeder["lines"][0]["amps"] = 64.5
    feeder["lines"].append({"from": "s", "to": "b", "r_ohm": 0.01, "x_ohm": 0.01, "amps": 10})
    feeder["loads"] = [{"bus": "b", "kw": 2000, "kvar": 0}]
    sun = {"values": [0.5, 1, 0.5, 1], "step": 100}
    group = {"buses": ["a"], "kw": 1125, "kva": 1300, "rule": "volt_var", "profile": sun}
    table = cosim.tune(scenario(saved(feeder), group, model="ac", duration=300), jobs=1).comparison
    assert "a limit that the present settings keep (loading at s-a)" in table.attrs["refusal"]

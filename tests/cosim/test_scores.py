"""Scores under moving profiles, against solvers that share nothing with them but the power flow."""

import numpy as np
import pytest
from scipy import optimize, stats

import cosim
from tests.support import controllers
from tests.support.feeders import buses_of, random_feeder, two_bus
from tests.support.pages import sections_of
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
SUN, LOAD, SOURCE = [0.2, 1.1, 0.6, 0.9], [1, 0.3, 0.8, 0.5], [1, 1.01, 0.99, 1]


class Frozen:
    """One moment as a steady scenario, in which an agent injects whatever it is told."""

    def __init__(self, feeder, group, model, k):
        self.q_kvar = {}

        class Told(cosim.Agent):
            def on_turn(agent):
                agent.set(q_kvar=self.q_kvar.get(agent.name, 0))

        cosim.register_rule("told", Told)
        told = {"buses": group["buses"], "kva": 1e5, "rule": "told"}
        told["kw"] = min(group["kw"] * SUN[k], group["kva"])
        keys = {"load_scale": LOAD[k], "source_pu": SOURCE[k], "grid": {"tolerance": 1e-12}}
        self.simulation = cosim.Simulation(
            scenario(feeder, told, model=model, duration=1e5, **keys) | {"record": {"every": 10**6}}
        )
        self.simulation.step(0)
        self.names, share = self.simulation.p_kw.index, self.simulation.p_kw.values / told["kw"]
        self.limits = share * np.sqrt(group["kva"] ** 2 - told["kw"] ** 2)

    def voltages(self, q_kvar):
        self.q_kvar = dict(zip(self.names, q_kvar, strict=True))
        self.simulation.step(2)
        return self.simulation.voltages

    def rest(self, cost):
        """The root of q − S(q − μ·g)."""

        def gap(q):
            y = q - 1000 * (self.voltages(q)[self.names].values ** 2 - 1)
            shrunk = np.sign(y) * np.maximum(abs(y) - 1000 * cost, 0)
            return q - np.clip(shrunk, -self.limits, self.limits)

        q = np.zeros(len(self.names))
        for _ in range(300):
            q -= gap(q)
        q = optimize.root(gap, q, options={"eps": 1e-10}).x
        assert abs(gap(q)).max() < 1e-6
        return q

    def least_deviation(self):
        def errors(shares):
            return self.voltages(shares * self.limits).values - 1

        found = optimize.least_squares(errors, 0 * self.limits, bounds=(-1, 1), gtol=1e-13)
        return np.mean(found.fun**2)


@pytest.mark.parametrize("seed", range(6))
def test_the_benchmark_of_each_moment_is_an_independent_solvers(seed, saved):
    table, model = (
        random_feeder(seed, single_phase=seed < 2, plain=True),
        ("linear", "ac")[seed % 2],
    )
    group = {"buses": buses_of(table)[-2:], "kva": 500, "kw": 440, "cost": 0.002, "delay": 1}
    profiles = {"load_profile": {"values": LOAD, "step": 10}, "source_pu": 1.0}
    profiles["source_profile"] = {"values": SOURCE, "step": 10}
    moving = group | {"profile": {"values": SUN, "step": 10}}
    result = run(scenario(feeder := saved(table), moving, model=model, duration=30, **profiles))
    scores = result.convergence()
    for k in range(4):
        frozen, ours = Frozen(feeder, group, model, k), scores.loc[10 * k]
        q_kvar, rest = result.trace["q_kvar"].sel(time=10 * k).values, frozen.rest(0.002)
        voltage = frozen.voltages(q_kvar)
        assert ours["distance_kvar"] == pytest.approx(np.linalg.norm(q_kvar - rest), abs=1e-3)
        away_pu = abs(voltage - frozen.voltages(rest))[frozen.names].max()
        assert ours["distance_pu"] == pytest.approx(away_pu, abs=1e-8)
        assert ours["distance_kw"] < 1e-9
        deviation = np.mean((voltage - 1) ** 2)
        assert ours["deviation_pu2"] == pytest.approx(deviation, rel=1e-6)
        least = ours["deviation_pu2"] - ours["regret_pu2"]
        assert least == pytest.approx(frozen.least_deviation(), rel=0.01)


def test_curves_are_held_to_their_own_rest(saved):
    sun = {"values": [0, 0.8, 0.8], "step": 200}
    group = {"buses": ["a"], "kva": 9000, "kw": 9000, "rule": "volt_var_watt", "profile": sun}
    scores = run(scenario(saved(two_bus(1.5, 0.5)), group, model="ac", duration=400)).convergence(
        rows=5
    )
    assert scores.index.tolist() == [0, 100, 200, 300, 400]
    assert scores["distance_kvar"][100] > 1 and scores.iloc[-1, [0, 3]].max() < 1e-3


@pytest.mark.parametrize(
    ("changes", "column", "words"),
    [
        ({}, "cost_error", "single-phase linear"),
        ({"feeder.regulators": "auto"}, "distance_kvar", "move with the taps"),
        ({"inverters.kwh": 10}, "regret_pu2", "batteries"),
        ({"inverters.rule": "integral"}, "distance_pu", "name one"),
    ],
)
def test_a_missing_figure_comes_with_its_reason(changes, column, words):
    controllers.register()
    result = run(cosim.load_scenario(scenario("ieee13", {"buses": ["675"], "kva": 300}), changes))
    with pytest.warns(cosim.CosimWarning, match=f"{column}.*{words}"):
        scores = result.convergence()
    assert words in scores.attrs["missing"][column]
    assert scores.attrs["missing"].keys() == set(scores.columns[scores.isna().any()])


@pytest.fixture
def case(saved):
    controllers.register()
    sun = {"values": [0.2, 1], "step": 40}
    group = {"buses": ["a"], "kva": 3000, "kw": 2000, "profile": sun, "clock": "poisson"}
    return scenario(saved(two_bus(kw=1000, kvar=500)), group | {"step": 0.2}, duration=40)


def last_kvar(result):
    return result.trace["q_kvar"][-1, 0]


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_sweep_has_the_scores_and_the_users_measures(case, jobs, tmp_path):
    vary, measures = {"inverters.rule": ["integral", "droop"]}, {"last_kvar": last_kvar}
    options = {"seeds": 4, "benchmark": "pgd", "measures": measures, "out": tmp_path, "jobs": jobs}
    table = cosim.sweep(case, vary, **options)
    alone = run(cosim.load_scenario(case, {"inverters.rule": "droop", "run.seed": 3}))
    scores, last = alone.convergence("pgd"), table.iloc[-1]
    assert last["last_kvar"] == last_kvar(alone) and not last["not_measured"]
    assert last["mean_distance_pu"] == pytest.approx(scores["distance_pu"].mean())
    assert last["final_regret_pu2"] == pytest.approx(scores["regret_pu2"].iloc[-1])
    assert cosim.sweep(case, vary, **options).equals(table)
    with pytest.raises(cosim.InputError, match="--force"):
        cosim.sweep(case, vary, **options | {"measures": {"last_kvar": lambda result: 1}})

    means = sections_of(tmp_path / "report.html")["Across seeds"].figure["data"][1]
    low, high = stats.t.interval(0.95, 3, scale=stats.sem(table["last_kvar"][4:]))
    assert means["y"][1] == pytest.approx(table["last_kvar"][4:].mean(), rel=1e-4)
    assert means["error_y"]["array"][1] == pytest.approx((high - low) / 2, rel=1e-4)


def test_a_measure_that_fails_costs_only_its_cell(case):
    measures = {"broken": lambda result: result.nothing, "text": lambda result: "high"}
    with pytest.warns(
        cosim.CosimWarning, match="broken raised AttributeError.*text returned 'high'"
    ):
        table = cosim.sweep(case, measures=measures, jobs=1)
    assert table[["broken", "text"]].isna().all(axis=None) and table["passed"].notna().all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"benchmark": "pdg"}, "did you mean 'pgd'"),
        ({"measures": [last_kvar]}, "give measures as"),
        ({"measures": {"seed": last_kvar}}, "rename yours"),
        ({"measures": {"losses_kwh": last_kvar}}, "rename yours"),
    ],
)
def test_bad_measures_are_refused(case, options, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.sweep(case, jobs=1, **options)

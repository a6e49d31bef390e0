"""The two rules that talk, against an independent solver and against their recursions."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import cosim
from agents import inverter
from agents.exchange import Exchange, collect, post
from agents.links import Link, launch
from cosim.recording.verdict import judge
from tests.cosim.test_engines import assert_same
from tests.support import paper
from tests.support.cases import random_timing
from tests.support.feeders import buses_of, random_feeder
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
RULES = ("dual_ascent", "primal_dual")


def compiled(table, **links):
    return table | {"run": table["run"] | {"engine": "compiled"}, "links": links}


def chain(count, x_ohm=2.0):
    names = ["s", *"abcdefg"[:count]]
    lines = [
        {"from": a, "to": b, "r_ohm": 1.0, "x_ohm": x_ohm} for a, b in itertools.pairwise(names)
    ]
    return {"format": 1, "single_phase": True, "source": {"bus": "s", "kv": 10.0}, "lines": lines}


def final(result, variable="voltage"):
    return result.trace[variable][-1].to_series()


@pytest.mark.parametrize("links", [{"delay": 0, "loss_probability": 0}, {}])
@pytest.mark.parametrize("rule", RULES)
def test_they_hold_bus_83_where_local_rules_cannot(rule, links):
    changes = {"inverters.rule": rule} | {f"links.{key}": value for key, value in links.items()}
    result = run(cosim.load_scenario("coordination", changes))
    assert result.verdict == "settled"
    assert final(result)["83.1"] == pytest.approx(1.05, abs=1e-5)
    assert result.convergence()["distance_kvar"].iloc[-1] < 1
    lost = result.summary["messages_lost"] / result.summary["messages_sent"]
    assert lost == pytest.approx(0 if links else 0.2, abs=0.03)


@pytest.mark.parametrize("local", [{"rule": "pgd", "cost": 0.1}, {"rule": "volt_var"}])
def test_local_rules_leave_bus_83_too_high(local):
    changes = {f"inverters.{key}": value for key, value in local.items()} | {"run.duration": 200}
    assert final(run(cosim.load_scenario("coordination", changes)))["83.1"] > 1.055


def random_problem(seed, single_phase, curtails):
    """Inverters at three buses, and a range that they can only just keep together."""
    rng, table = (
        np.random.default_rng(seed),
        random_feeder(seed, single_phase=single_phase, plain=True),
    )
    names, r, x = paper.r_and_x(table)
    p, q = paper.injections(table, names)
    buses = rng.choice(buses_of(table), 3, replace=False)
    nodes = [str(rng.choice([n for n in names if n.startswith(f"{bus}.")])) for bus in buses]
    at = [names.index(node) for node in nodes]
    kw = rng.uniform(800, 2000, 3) / (1 if single_phase else 3)
    kva = kw * rng.permutation([1.001, 1.05, 1.6])
    v0 = (1 + r @ p + x @ q)[at] + r[np.ix_(at, at)] @ kw
    r, x, limit = r[np.ix_(at, at)], x[np.ix_(at, at)], np.sqrt(kva**2 - kw**2)
    lowest = v0 - x @ limit * rng.uniform(0.3, 0.8)
    group = {"buses": nodes, "kva": kva.tolist(), "kw": kw.tolist()}
    group["v_range"] = [0.5, float(np.sqrt(lowest.max()))]
    return table, group | ({"curtailment_weight": 20} if curtails else {}), v0, r, x


def independent_optimum(rule, group, v0, r, x):
    """SciPy's SLSQP, on the paper's own R and X. The unknowns are per unit of each rating."""
    kva, kw = np.array(group["kva"]), np.array(group["kw"])
    weight = group.get("curtailment_weight", 0)

    def cost(y):
        q, cut = y[:3] * kva, y[3:] * kva
        if rule == "dual_ascent":
            return q @ x @ q / (kva @ x @ kva)
        return ((q**2 + weight * cut**2) / kva).sum() / kva.sum()

    def slack(y):
        v = v0 + x @ (y[:3] * kva) - r @ (y[3:] * kva)
        rating = 1 - y[:3] ** 2 - (kw / kva - y[3:]) ** 2
        return np.append(10 * (group["v_range"][1] ** 2 - v), rating)

    bounds = [(-1, 1)] * 3 + [(0, share * bool(weight)) for share in kw / kva]
    constraints, options = {"type": "ineq", "fun": slack}, {"ftol": 1e-15, "maxiter": 500}
    y = minimize(cost, np.zeros(6), bounds=bounds, constraints=constraints, options=options).x
    assert slack(y).min() > -1e-8
    return y[:3] * kva, kw - y[3:] * kva


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("rule", "single_phase", "curtails"),
    [
        ("dual_ascent", True, False),
        ("primal_dual", True, False),
        ("primal_dual", True, True),
        ("primal_dual", False, True),
    ],
)
def test_they_rest_at_an_independent_optimum(saved, rule, single_phase, curtails, seed):
    table, group, *model = random_problem(seed, single_phase, curtails)
    q_kvar, p_kw = independent_optimum(rule, group, *model)
    assert abs(q_kvar).max() > 10
    case = scenario(saved(table), group | {"rule": rule}, duration=100_000, seed=seed)
    links = {"delay": 1, "delay_spread": 1.5, "loss_probability": 0.2} if seed % 2 else {}
    result = run(compiled(case, **links) | {"record": {"every": 10_000}})
    within = 1e-4 * max(group["kva"])
    np.testing.assert_allclose(final(result, "q_kvar"), q_kvar, atol=within)
    np.testing.assert_allclose(final(result, "p_kw"), p_kw, atol=within)
    np.testing.assert_allclose(cosim.equilibrium(case).iloc[0], q_kvar, atol=within)
    assert result.convergence()["relative_cost_error"].iloc[-1] < 1e-4


@pytest.mark.parametrize(
    ("rule", "delay", "link_delay"),
    [("dual_ascent", 0, 3), ("dual_ascent", 2, 0), ("primal_dual", 0, 0), ("primal_dual", 1, 1.5)],
)
def test_an_exact_margin_parts_settling_from_oscillation(saved, rule, delay, link_delay):
    feeder = chain(2)
    feeder["lines"].append({"from": "a", "to": "c", "r_ohm": 1.0, "x_ohm": 3.0})
    group = {"buses": ["b", "c"], "kva": 20_000, "kw": 1500, "rule": rule, "delay": delay}
    group["v_range"] = [0.95, 1.01]

    def case(**keys):
        return compiled(scenario(saved(feeder), group | keys, duration=4000), delay=link_delay)

    (predicted,) = cosim.analyze(case())["groups"]
    assert predicted["margin_is_exact"]
    verdicts = [run(case(step=k * predicted["margin_step"])).verdict for k in (0.97, 1.03)]
    assert verdicts == ["settled", "oscillating"]


@pytest.mark.parametrize("rule", RULES)
def test_no_margin_is_called_exact_where_a_limit_binds(rule):
    changes = {"inverters.rule": rule, "grid.model": "linear", "links.loss_probability": 0}
    (group,) = cosim.analyze(cosim.load_scenario("coordination", changes))["groups"]
    assert (group["standing"], group["margin_is_exact"]) == ("expected stable", False)


def test_primal_dual_follows_its_recursion_with_the_round_trip(saved):
    x, kva, v0, top = 4e-5, 9000, 1 + 2e-5 * 3000, 1.01**2
    group = {"buses": ["a"], "kva": kva, "kw": 3000, "rule": "primal_dual", "step": 0.1}
    case = scenario(saved(chain(1)), group | {"v_range": [0.9, 1.01]}, duration=40)
    q, price = np.zeros(47), 0.0
    for k in range(41):  # 2 s up, 2 s down, and then the next solve
        price = max(price + 0.1 / (x * kva * x) * (v0 + x * q[k] - top), 0)
        q[k + 5] = -kva * x * price
    trace = run(case | {"links": {"delay": 2}}).trace
    np.testing.assert_allclose(trace["q_kvar"][:, 0], q[:41], atol=1e-6)


def test_neighbours_are_those_with_no_third_between_them(saved):
    feeder = chain(4)
    feeder["lines"] += [{"from": a, "to": b, "r_ohm": 1, "x_ohm": 1} for a, b in ("bx", "sy")]
    group = {"buses": list("acdxy"), "kva": 100, "rule": "dual_ascent"}
    links = run(scenario(saved(feeder), group, duration=2)).links
    found = {a[0] + b[0] for a, b in zip(links["sender"], links["receiver"], strict=True) if a < b}
    assert found == {"ac", "ax", "cx", "cd"}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("three_phase", [False, True])
def test_on_coupled_phases_and_shared_nodes_they_keep_the_range(rule, three_phase):
    keys = {"rule": rule, "three_phase": three_phase, "v_range": [0.9, 1.0]}
    groups = [
        {"buses": ["675", "671"], "kva": [2402, 3000], "kw": [2400, 500]} | keys,
        {"buses": ["671", "633"], "kva": 900} | keys,
    ]
    feeder = {"regulators": "bypass", "load_scale": 0.3, "model": "ac"}
    case = compiled(scenario("ieee13", *groups, duration=30_000, **feeder))
    result = run(case | {"record": {"every": 1000}})
    at_plant = final(result)[["675.1", "675.2", "675.3"]]
    assert result.verdict == "settled"
    assert (at_plant.mean() if three_phase else at_plant.max()) == pytest.approx(1, abs=1e-4)
    assert result.convergence()["distance_kvar"].iloc[-1] < 5


@pytest.mark.parametrize("rule", RULES)
def test_a_range_that_cannot_be_kept_winds_nothing_up(saved, rule):
    group = {"buses": ["a", "b"], "kva": 1010, "kw": 1000, "rule": rule, "v_range": [0.9, 1.01]}

    def recovery(after):
        events = [{"at": after, "source_pu": 0.96}]
        case = compiled(scenario(saved(chain(2)), group, events=events, duration=after + 200))
        return run(case).trace["q_kvar"][after:].to_numpy()

    soon, late = recovery(1000), recovery(5000)
    np.testing.assert_allclose(soon[0], -np.sqrt(1010**2 - 1000**2))
    np.testing.assert_allclose(soon, late, atol=1e-6)
    assert not late[-1].any()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("timeout", [0, 20])
def test_over_a_cut_link_the_last_message_holds_until_the_timeout(rule, timeout):
    events = [{"at": 3000, "cut": "52"}, {"at": 3100, "restore": "all"}]
    changes = {"inverters.rule": rule, "links.timeout": timeout, "events": events}
    result = run(
        cosim.load_scenario(
            "coordination", changes | {"run.duration": 7000, "run.engine": "compiled"}
        )
    )
    before, during, after = result.trace["q_kvar"].sel(inverter="52.1", time=[3000, 3099, 7000])
    assert before < -500
    assert during == pytest.approx(0 if timeout else float(before), abs=1)
    assert after == pytest.approx(float(before), abs=1)
    assert result.summary["message_age_max_s"] > 100


@pytest.mark.parametrize("rule", RULES)
def test_after_a_switching_they_find_the_new_optimum(saved, rule):
    feeder = chain(3)
    feeder["lines"].append({"from": "a", "to": "c", "r_ohm": 2.5, "x_ohm": 2.0, "closed": False})
    group = {"buses": list("abc"), "kva": [900, 900, 1501], "kw": [0, 0, 1500], "rule": rule}
    events = [{"at": 3000, "open": "b-c", "close": "a-c"}, {"at": 6000, "trip": "b"}]
    case = scenario(saved(feeder), group | {"v_range": [0.9, 1.035]}, events=events, duration=9000)
    result = run(compiled(case, delay=1))
    assert (result.convergence()["distance_kvar"].loc[[2999, 5999, 9000]] < 0.5).all()
    np.testing.assert_allclose(
        result.trace["voltage"].sel(node="c.1")[[2999, 5999, -1]], 1.035, atol=1e-5
    )
    if rule == "dual_ascent":
        sent = result.links.set_index(["sender", "receiver"])["sent"]
        assert (sent["c.1", "b.1"], sent["c.1", "a.1"]) == (3000, 6001)


def random_case(seed):
    rng = np.random.default_rng(seed)
    groups = [
        {
            "name": name,
            "buses": buses,
            "kva": 400,
            "kw": 395,
            "rule": RULES[(seed + k * (seed % 3 == 0)) % 2],
        }
        | {
            "v_range": [0.99, 1.0],
            "three_phase": seed % 4 == 3,
            "curtailment_weight": 5 * (seed % 3),
        }
        | random_timing(rng)
        for k, (name, buses) in enumerate([("first", ["675", "611"]), ("second", ["671", "633"])])
    ]
    events = [{"at": 10.5, "cut": [["first", "all"]]}, {"at": 20, "restore": "all"}]
    events += [{"at": 30, "open": "671-692"}, {"at": 35.25, "close": "671-692"}]
    grid = {"update": "on_change" if seed % 5 == 4 else "periodic"}
    table = scenario("ieee13", *groups, events=events, duration=60, grid=grid, seed=seed)
    links = {"delay": [0, 0.3, 1, 7][seed % 4], "delay_spread": seed % 3, "loss_probability": 0.2}
    return table | {"links": links | {"link": [{"between": ["611", "all"], "timeout": 3}]}}


@pytest.mark.parametrize("seed", range(12))
def test_the_engines_and_their_forks_agree(seed, monkeypatch):
    # The trials for hunting between frequent events would be far longer than the run.
    monkeypatch.setattr(judge, "_can_be_copied", lambda *_: False)
    results = []
    for engine in ("simpy", "compiled"):
        table = random_case(seed)
        table["run"]["engine"] = engine
        simulation = cosim.Simulation(table)
        simulation.step(15 + seed * 1.5)
        results += [run(simulation.fork()), run(simulation)]
    assert results[0].summary["messages_sent"] > 50
    for other in results[1:]:
        assert_same(results[0], other, 1e-9)
        pd.testing.assert_frame_equal(results[0].links, other.links)


def test_links_count_their_messages_and_ages_and_are_stored(saved, tmp_path):
    group = {"buses": ["a", "b"], "kva": 100, "rule": "dual_ascent"}
    one_way = {"between": ["a", "b"], "one_way": True, "delay": 4.5}
    case = scenario(saved(chain(2)), group, events=[{"at": 90, "cut": [["a", "b"]]}], duration=99)
    result = run(case | {"links": {"delay": 2, "link": [one_way]}}, tmp_path)
    links = cosim.load_result(tmp_path).links
    assert links[["sender", "sent", "lost", "age_max_s"]].values.tolist() == [
        ["a.1", 100, 10, 10.0],
        ["b.1", 100, 10, 10.0],
    ]
    ages = [np.mean([max(t - 89, delay) for t in range(delay, 100)]) for delay in (5, 2)]
    np.testing.assert_allclose(links["age_mean_s"], ages)
    assert "Messages" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert_same(result, run(tmp_path / "scenario.toml"), 0)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"links.graph": "ring"}, "neighbours"),
        ({"links.graph": [["52", "84"]]}, "unknown inverter"),
        ({"links.graph": "neighbours", "inverters.rule": "primal_dual"}, "no link to 'coord"),
        ({"links.loss_probability": 20}, "at most 1"),
        ({"links.link": [{"delay": 1}]}, "between: is missing"),
        ({"grid.update": "rest"}, "does not have a rest"),
        ({"inverters.v_range": [216, 253]}, "highest pu"),
        ({"events": [{"at": 1, "cut": "hub"}]}, "unknown inverter"),
        ({"coordinators": [{"name": "hub", "rule": "pgd"}]}, "derived from Coordinator"),
        ({"coordinators": [{"name": "52", "rule": "primal_dual"}]}, "is taken"),
        ({"coordinators": [{"rule": "primal_dual"}]}, "name: is missing"),
    ],
)
def test_faults_are_named(changes, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.load_scenario("coordination", changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"links.graph": "star"}, "leaves out 52.1 and 83.1"),
        ({"inverters.rule": "pgd"}, "no rule talks"),
        ({"inverters.curtailment_weight": 9}, "has no effect"),
        ({"links.timeout": 5}, "a run of losses"),
        ({"run.start": "rest"}, "start from 0 kvar"),
        ({"events": [{"at": 1, "cut": [["52", "coordinator"]]}]}, "their rules use none"),
    ],
)
def test_what_has_no_effect_is_warned_of(changes, words):
    result = run(cosim.load_scenario("coordination", changes | {"run.duration": 2}))
    assert words in " ".join(result.summary["warnings"])


@pytest.mark.parametrize("helper", [{}, {"connection": "delta"}, {"three_phase": True}])
def test_dual_ascent_says_who_cannot_help_whom(helper):
    group = {"buses": ["675"], "kva": 500, "rule": "dual_ascent"}
    result = run(scenario("ieee13", group, group | {"buses": ["671"]} | helper, duration=2))
    assert ("cannot help each other" in " ".join(result.summary["warnings"])) == bool(helper)
    assert result.links.empty == bool(helper)


@pytest.mark.parametrize("rule", RULES)
def test_a_large_plant_with_a_small_effect_is_called_on(saved, rule):
    feeder = chain(2, x_ohm=1.0)
    feeder["lines"][1] |= {"r_ohm": 60.0, "x_ohm": 100.0}
    group = {"buses": ["a", "b"], "kva": [3000, 30.1], "kw": [0, 30], "rule": rule}
    at_limit = -np.sqrt(30.1**2 - 30**2)
    helping = (1.05**2 - 1.04**2) / 2e-5 - 61 * 30 - 101 * at_limit
    rest = cosim.equilibrium(scenario(saved(feeder), group, source_pu=1.04)).iloc[0]
    np.testing.assert_allclose(rest, [helping, at_limit], rtol=1e-4)


def test_inverters_on_one_node_rest_at_their_benchmark(saved):
    group = {"buses": ["b", "b"], "kva": [5000, 500], "kw": [2900, 100], "rule": "dual_ascent"}
    case = scenario(saved(chain(2)), group | {"v_range": [0.9, 1.01]}, duration=3000)
    rest = final(run(compiled(case)), "q_kvar")
    np.testing.assert_allclose(rest, cosim.equilibrium(case).iloc[0], rtol=1e-5)


@pytest.mark.parametrize("clock", [{"offset": 0.5}, {"offset": "random"}])
def test_the_margin_allows_for_a_coordinator_that_is_out_of_step(saved, clock):
    group = {"buses": ["a"], "kva": 20_000, "kw": 3000, "rule": "primal_dual"} | clock
    group["v_range"] = [0.95, 1.01]

    def case(**keys):
        return compiled(scenario(saved(chain(1)), group | keys, duration=4000), delay=1)

    margin = cosim.analyze(case())["groups"][0]["margin_step"]
    assert run(case(step=0.97 * margin)).verdict == "settled"


def test_no_margin_is_called_exact_over_a_cut_link(saved):
    group = {"buses": ["a"], "kva": 20_000, "kw": 3000, "rule": "primal_dual"}
    for events in ([], [{"at": 0, "cut": "a"}]):
        case = scenario(saved(chain(1)), group | {"v_range": [0.95, 1.01]}, events=events)
        assert cosim.analyze(case)["groups"][0]["margin_is_exact"] == (not events)


def test_a_delay_longer_than_the_run_is_named_and_costs_little(monkeypatch):
    turns, listen = [], inverter.listen
    monkeypatch.setattr(inverter, "listen", lambda *given: turns.append(listen(*given)))
    result = run(Path(__file__).parents[1] / "cases/stress/long-link-delay/s.toml")
    assert any("no message arrives within the run" in each for each in result.summary["warnings"])
    assert 0 < len(turns) < 1000


def test_a_link_delivers_the_newest_of_whatever_has_arrived():
    link, rng = Link(delay=3, delay_spread=200, spread_key=1), np.random.default_rng(0)
    exchange = Exchange([link], [0], None, np.zeros((1, 256, 2), int), np.zeros((1, 256, 2)))
    twin, arrivals = replace(link), []
    for tick in range(1000):
        post(exchange, 0, tick, 2.0 * tick, 0.0)
        arrivals.append(launch(twin, tick))
        if rng.random() < 0.5:
            collect(exchange, 0, tick, tick)
            arrived = [sent for sent, at in enumerate(arrivals) if at <= tick]
            assert link.in_flight == tick + 1 - len(arrived)
            assert link.heard[0] == 2.0 * max(arrived, default=0)

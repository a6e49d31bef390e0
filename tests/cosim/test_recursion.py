"""The agents against the paper's vector recursion."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import paper
from tests.support.feeders import buses_of, random_feeder
from tests.support.runs import run, scenario

KVA = {"32": 60, "51": 60, "64": 120, "76": 80, "80": 30, "93": 100, "114": 80}


def plain_ieee123(single_phase):
    """The IEEE 123's lines, with only what the paper's model has."""
    table = paper.builtin("ieee123")
    del table["transformers"], table["buses"]
    table["regulators"] = [
        {key: row[key] for key in row.keys() - {"taps", "control"}} for row in table["regulators"]
    ]
    for code in table["codes"].values():
        del code["b_us"]
    for load in table["loads"]:
        load.pop("connection", None)
        load["bus"] = ".".join(load["bus"].split(".")[: 1 if single_phase else 2])
    if single_phase:
        table["single_phase"] = True
        for code in table["codes"].values():
            code.update(r_ohm=code["r_ohm"][0][0] / 2, x_ohm=code["x_ohm"][0][0] / 2)
        for row in table["lines"] + table["switches"] + table["regulators"]:
            row.pop("phases", None)
        for row in table["capacitors"]:
            row["bus"] = row["bus"].split(".")[0]
    return table


@pytest.mark.parametrize("single_phase", [True, False])
@pytest.mark.parametrize(("rule", "reset"), [("pgd", 0), ("dpgd", 0), ("apgd", 0), ("apgd", 7)])
def test_the_trace_is_the_papers_recursion_across_a_switching(saved, single_phase, rule, reset):
    table = plain_ieee123(single_phase)
    # Ratings five times the paper's, so that only some inverters reach a limit.
    group = {"buses": list(KVA), "kva": [5 * s for s in KVA.values()], "rule": rule}
    group |= {"kw": [3 * s for s in KVA.values()], "step": 0.3, "cost": 0.004, "reset_every": reset}
    event = {"at": 20, "open": "97-197", "close": "151-300"}
    trace = run(scenario(saved(table), group, events=[event], duration=80)).trace

    names = list(trace["inverter"].values)
    buses = [name.split(".")[0] for name in names]
    kva = np.array([5 * KVA[bus] / buses.count(bus) for bus in buses])
    models = []
    for flipped in ((), ("sw5", "sw7")):
        switches = [
            row | {"closed": row.get("closed", True) != (row["name"] in flipped)}
            for row in table["switches"]
        ]
        nodes, r, x = paper.r_and_x(table | {"switches": switches})
        p, q = paper.injections(table, nodes)
        at = [nodes.index(name) for name in names]
        p[at] += 0.6 * kva
        models.append(((r @ p + x @ q + 1)[at], x[np.ix_(at, at)]))
    x = models[0][1]
    d = 1 / x.diagonal() if rule == "dpgd" else np.ones(len(x))
    mu = 0.3 * d / np.linalg.norm(np.sqrt(np.outer(d, d)) * x, 2)
    v, q = paper.recursion(
        lambda k, q: models[k >= 20][0] + models[k >= 20][1] @ q,
        80,
        mu,
        0.004,
        0.8 * kva,
        accelerated=rule == "apgd",
        reset_every=reset,
    )

    assert 0 < np.isclose(abs(q), 0.8 * kva).any(axis=0).sum() < len(kva)
    np.testing.assert_array_equal(trace["time"], np.arange(81))
    np.testing.assert_allclose(trace["voltage"].sel(node=names) ** 2, v, rtol=0, atol=1e-10)
    np.testing.assert_allclose(trace["q_kvar"], q, rtol=0, atol=1e-10 * kva.max())


cases = {
    "seed": st.integers(0, 10**6),
    "loops": st.integers(0, 2),
    "model": st.sampled_from(["ac", "linear"]),
    "rule": st.sampled_from(["pgd", "dpgd", "apgd", "apgd_restart", "droop"]),
}


@given(**cases, step=st.floats(0.1, 6))
def test_limits_hold_at_any_step_and_through_changes(saved, seed, loops, model, rule, step):
    group = {"buses": ["1", "2", "3"], "kva": 50, "kw": 30, "rule": rule, "step": step}
    group |= {"actuation_delay": seed % 3, "ramp_kvar_per_s": [4, None][seed % 2]}
    events = [{"at": 8.5, "set": {"kw": 49}}, {"at": 14, "set": {"kw": 0}}]
    table = random_feeder(seed, loops=loops)
    trace = run(scenario(saved(table), group, events=events, model=model)).trace
    buses = [name.split(".")[0] for name in trace["inverter"].values]
    kva = np.array([50 / buses.count(bus) for bus in buses])
    assert (np.hypot(trace["p_kw"], trace["q_kvar"]) <= kva * (1 + 1e-12)).all()
    assert abs(trace["q_kvar"]).max() > 0


@given(**cases)
def test_the_order_of_buses_and_inverters_changes_nothing(saved, seed, loops, model, rule):
    rng = np.random.default_rng(seed)
    table = random_feeder(seed, loops=loops)
    buses = buses_of(table)
    common = {"kva": {"uniform": [20, 60]}, "kw": 10, "rule": rule, "step": 0.3}
    common |= {"offset": "random", "jitter": 0.2, "noise": 1e-4}
    groups = [common | {"buses": buses[::2]}, common | {"buses": buses[1::2], "delay": 1}]
    first = run(scenario(saved(table), *groups, model=model)).trace

    shuffled = {
        key: [rows[i] for i in rng.permutation(len(rows))] if isinstance(rows, list) else rows
        for key, rows in table.items()
    }
    shuffled["lines"] = [row | {"from": row["to"], "to": row["from"]} for row in shuffled["lines"]]
    groups = [group | {"buses": group["buses"][::-1]} for group in groups[::-1]]
    second = run(scenario(saved(shuffled), *groups, model=model)).trace.reindex_like(first)
    np.testing.assert_allclose(second["voltage"], first["voltage"], rtol=0, atol=1e-9)
    np.testing.assert_allclose(second["q_kvar"], first["q_kvar"], rtol=0, atol=1e-6)

import json
import tomllib

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from cosim.scenario.files import examples
from cosim.studies.replay.runner import EXPERIMENTS
from feeders.io.catalog import builtin_feeders


@pytest.fixture(scope="module")
def replayed(tmp_path_factory, worker_id):
    """On the compiled engine, whose traces are the same. The runs it is held to use SimPy."""

    def compiled(case):
        return cosim.Simulation(cosim.load_scenario(case, {"run.engine": "compiled"}))

    home = tmp_path_factory.getbasetemp()
    out = (home if worker_id == "master" else home.parent) / "replay"  # one for all the workers
    command = ["replay", "all", "--out", str(out)]
    with FileLock(f"{out}.lock"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("cosim.studies.replay.claims.Simulation", compiled)
        if not out.exists():
            assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0
    return out


def read_claims(folder):
    return json.loads((folder / "claims.json").read_text())


def mean_drop(x):
    """Balanced currents in n phases: each mutual reactance counts cos 120° of itself."""
    return 3 * (np.trace(x) - (x.sum() - np.trace(x)) / 2) / len(x) ** 2


def reactance_matrix(name, reduce, switch=0, opened="sw7"):
    """The paper's X in pu²/kvar, from the file: twice the reactance that two buses' paths share."""
    data = tomllib.loads(builtin_feeders()[name].read_text(encoding="utf-8"))
    tree = nx.Graph()
    for row in data["lines"]:
        rows = data["codes"][row["code"]]["x_ohm"]
        lower = np.array([each + [0] * (len(rows) - len(each)) for each in rows])
        ohms = (lower + np.tril(lower, -1).T) * row["length"] / 5280
        tree.add_edge(row["from"], row["to"], x=reduce(ohms))
    least = min(x for *_, x in tree.edges(data="x"))
    for row in data["switches"]:
        if row["name"] not in (opened, "sw8"):
            tree.add_edge(row["from"], row["to"], x=switch * least)
    for row in data["regulators"]:
        tree.add_edge(row["from"], row["to"], x=0)
    for row in data["transformers"]:
        tree.add_edge(row["from"], row["to"], x=row["x_percent"] * 10 * 4.16**2 / row["kva"])
    paths = nx.shortest_path(tree, data["source"]["bus"])
    feeding = {bus: tree.edges[path[-2:]]["x"] for bus, path in paths.items() if path[1:]}
    uses = pd.DataFrame({bus: dict.fromkeys(path[1:], 1.0) for bus, path in paths.items()}).fillna(
        0
    )
    x = (uses.T * pd.Series(feeding) @ uses * 2 / 4.16**2 / 1000).round(15)
    return x.loc[x.any(), x.any()]


def test_replay_all_writes_every_figure_and_claim(replayed):
    claims = read_claims(replayed)
    assert {claim["experiment"] for claim in claims} == set(EXPERIMENTS) <= set(examples())
    assert len(EXPERIMENTS) == 8
    for claim in claims:
        assert claim["ours"] is not None
        assert claim["holds"] or claim["cause"] not in (None, "not known")
    assert all(c["holds"] for c in claims if c["experiment"] in ("coupling", "droop"))
    for name in EXPERIMENTS:
        tables = list((replayed / name).glob("*.csv"))
        assert tables
        for table in tables:
            assert len(pd.read_csv(table)) >= 10
            assert table.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
            assert table.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    assert CliRunner().invoke(app, ["replay", "all", "--out", str(replayed)]).exit_code == 2


def test_the_multiphase_example_steps_at_the_papers_bound():
    example = cosim.load_scenario("multiphase")
    analysis = cosim.analyze({"feeder": example.feeder.model_dump()})
    bound = analysis["bounds"]["multiphase_constrained"] * analysis["lambda_max"]
    assert example.inverters[0].step == pytest.approx(bound, rel=1e-4)


def test_the_reconfiguration_saturates_when_the_papers_recursion_does(replayed):
    """PGD by hand, from the voltages with no control and X from the feeder's reactances."""
    rule = {"inverters.rule": "none", "run.duration": 21}
    idle = cosim.run(cosim.load_scenario("reconfiguration", rule)).trace["voltage"]
    buses = ["32", "51", "64", "76", "80", "93", "114"]
    limit = 0.8 * np.array([60, 60, 120, 80, 30, 100, 80])
    before, after = (
        reactance_matrix("ieee123", mean_drop, opened=switch) for switch in ("sw7", "sw5")
    )
    mu = 0.1 / np.linalg.eigvalsh(before.drop_duplicates().T.drop_duplicates())[-1]
    q, shares = np.zeros(7), []
    for k in range(200):
        shares.append(q / limit)
        x = (before if k < 20 else after).loc[buses, buses].to_numpy()
        v = idle.sel(time=min(k, 20), node=[f"{bus}.1" for bus in buses]).to_numpy() ** 2 + x @ q
        y = q - mu * (v - 1)
        q = np.clip(np.sign(y) * np.maximum(abs(y) - mu * 0.0125, 0), -limit, limit)
    table = pd.read_csv(replayed / "reconfiguration" / "saturation.csv")
    ours = table[[f"PGD, inverter {bus}.1" for bus in buses]][:200]
    assert ours.to_numpy() == pytest.approx(np.array(shares), abs=1e-5)
    claim = next(c for c in read_claims(replayed) if "saturation" in c["claim"])
    assert (claim["ours"], claim["holds"]) == (7, False)
    assert f"{np.argmax(np.min(shares, axis=1) == 1)} under PGD" in claim["cause"]


@pytest.mark.parametrize(
    ("experiment", "feeder"), [("overvoltage", "ieee13"), ("reconfiguration", "ieee123")]
)
def test_each_reductions_condition_number_is_that_of_its_shared_paths(replayed, experiment, feeder):
    by_hand = {
        "Our choices": (mean_drop, 0),
        "No mutual coupling": (lambda x: mean_drop(np.diag(np.diag(x))), 0),
        "Mean of the phases": (lambda x: np.diag(x).mean(), 0),
        "Sum of the phases over 3": (lambda x: np.trace(x) / 3, 0),
        "Sum over 3, switch = least line": (lambda x: np.trace(x) / 3, 1),
        "Sum over 3, switch = a tenth of it": (lambda x: np.trace(x) / 3, 0.1),
    }
    table = pd.read_csv(replayed / experiment / "choices.csv")
    ours = table[table["claim"].str.startswith("κ")].set_index("option")["ours"].astype(float)
    assert set(table.query("choice == 'reduction'")["option"]) < set(by_hand)
    for option, (reduce, switch) in by_hand.items():
        x = reactance_matrix(feeder, reduce, switch).drop_duplicates().T.drop_duplicates()
        assert ours[option] == pytest.approx(np.linalg.cond(x), rel=2e-3), option


def test_the_choices_start_from_the_claims_and_agree_with_a_users_own_runs(replayed):
    claims = read_claims(replayed)
    for path in replayed.glob("*/choices.csv"):
        table = pd.read_csv(path)
        assert not table["ours"].astype(str).str.contains("unsettled").any()
        own = [[c["claim"], c["holds"]] for c in claims if c["experiment"] == path.parent.name]
        assert table.query("choice == 'none'")[["claim", "holds"]].to_numpy().tolist() == own

    def ours(experiment, option, words):
        table = pd.read_csv(replayed / experiment / "choices.csv").query("option == @option")
        return float(table[table["claim"].str.contains(words)]["ours"].item())

    larger = cosim.run(cosim.load_scenario("overvoltage", {"inverters.oversize": 1.2}))
    final = larger.trace["voltage"].sel(node="632.1")[-1].item()
    assert ours("overvoltage", "1.2 kVA per kW", "next to") == pytest.approx(final, abs=1e-4)
    changes = {"inverters.kw": 0, "inverters.rule": "pgd", "run.duration": 400}
    dark = cosim.run(cosim.load_scenario("reconfiguration", changes)).summary
    table = pd.read_csv(replayed / "reconfiguration" / "choices.csv")
    row = table[table["option"].str.contains("Sun at 0%") & table["claim"].str.contains("longer")]
    assert row["ours"].item().startswith(f"{20 + dark['settling_time_s']:g} /")

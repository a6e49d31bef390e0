import numpy as np
import opendssdirect
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from feeders.errors import PowerFlowError
from tests.support import paper
from tests.support.feeders import random_feeder, two_bus, two_bus_voltage
from tests.support.grid_models import model_at_every_node


@pytest.mark.parametrize("kw", [-5000, 0, 3000, 11_000, 11_100])
def test_two_buses_match_the_closed_form_up_to_the_nose(saved, kw):
    ours = cosim.flow(saved(two_bus(kw=kw, kvar=kw / 2))).loc["a.1", "voltage_pu"]
    assert ours == pytest.approx(two_bus_voltage(1e-5, 2e-5, kw, kw / 2), abs=2e-8)


@pytest.mark.parametrize("model", ["ac", "linear"])
def test_an_impossible_load_is_an_error(saved, model):
    with pytest.raises(PowerFlowError, match="cannot carry this much power"):
        cosim.flow(saved(two_bus(kw=50_000, kvar=25_000)), model)


@given(seed=st.integers(0, 10**6), loops=st.integers(0, 3))
def test_power_balances_at_every_node(saved, seed, loops):
    """Kirchhoff's law in volts and amperes, from the file's own figures."""
    table = random_feeder(seed, loops=loops)
    nodes, grid = model_at_every_node(saved(table), "ac")
    p, q = np.random.default_rng(seed).uniform(-20, 40, (2, len(nodes)))
    solution = grid.solve(p, q)
    base = 4160 / (1 if table["single_phase"] else np.sqrt(3))
    phasors = base * solution.voltage_pu * np.exp(1j * np.radians(grid.angles_deg()))
    volts = dict(zip(nodes, phasors, strict=True))
    surplus = dict(zip(nodes, 1000 * (p + 1j * q), strict=True))

    def ends(row):
        return ([f"{row[end]}.{phase}" for phase in row["phases"]] for end in ("from", "to"))

    lost = 0
    for row in table["lines"]:
        z = paper.line_matrix(row, table, "r_ohm") + 1j * paper.line_matrix(row, table, "x_ohm")
        sides = [(names, np.array([volts[name] for name in names])) for names in ends(row)]
        through = np.linalg.solve(z, sides[0][1] - sides[1][1])
        for (names, v), sign in zip(sides, (1, -1), strict=True):
            taken = v * np.conj(sign * through + 0.5e-6j * row["b_us"] * v)
            lost += taken.real.sum()
            for name, power in zip(names, taken, strict=True):
                surplus[name] -= power

    capacitors = [
        c | {"kw": 0, "kvar": -c["kvar"], "model": "impedance"} for c in table["capacitors"]
    ]
    for row in table["loads"] + capacitors:
        at = [node for node in nodes if row["bus"] in (node, node.split(".")[0])]
        pairs = [(node, None) for node in at]
        if row.get("connection") == "delta":
            pairs = [(at[i], at[i - 1]) for i in range(3)] if len(at) == 3 else [tuple(at)]
        for a, b in pairs:
            across = volts[a] - volts.get(b, 0)
            level = abs(across) / base / (np.sqrt(3) if b else 1)
            power = 1000 * complex(row["kw"], row["kvar"]) / len(pairs)
            power *= level ** ["power", "current", "impedance"].index(row["model"])
            surplus[a] -= power * volts[a] / across
            if b:
                surplus[b] += power * volts[b] / across

    # Switches and regulators pass power on without loss; children are numbered after parents.
    for row in sorted(table["switches"] + table["regulators"], key=lambda row: -int(row["to"])):
        for parent, child, tap in zip(*ends(row), row.get("taps", [0] * 3), strict=False):
            assert volts[child] == pytest.approx(volts[parent] * (1 + 0.00625 * tap), rel=1e-12)
            surplus[parent] += surplus.pop(child)
    assert max(abs(s) for node, s in surplus.items() if not node.startswith("0.")) < 1e-3
    assert solution.loss_kw == pytest.approx(lost / 1000, abs=1e-6)


@pytest.mark.parametrize("high", ["wye", "delta"])
@pytest.mark.parametrize("low", ["wye", "delta"])
@pytest.mark.parametrize("step_up", [False, True])
def test_every_transformer_connection_matches_opendss(saved, high, low, step_up):
    kv = (4.16, 12.47) if step_up else (12.47, 4.16)
    table = {
        "format": 1,
        "source": {"bus": "s", "kv": kv[0]},
        "lines": [{"from": "s", "to": "a", "r_ohm": 0.2, "x_ohm": 0.5}],
        "transformers": [
            {"from": "a", "to": "b", "kva": 900, "r_percent": 1, "x_percent": 5}
            | {"from_kv": kv[0], "to_kv": kv[1], "from_connection": high, "to_connection": low}
        ],
        "loads": [{"bus": "b.1.2", "connection": "delta", "kw": 300, "kvar": 100}],
    }
    dss = opendssdirect.NewContext()
    dss(f"""
        new circuit.c bus1=s basekv={kv[0]} r1=0 r0=0 x1=1e-8 x0=1e-8
        new line.l bus1=s bus2=a r1=0.2 r0=0.2 x1=0.5 x0=0.5 c1=0 c0=0
        new transformer.t buses=[a b] conns=[{high} {low}] kvs=[{kv[0]} {kv[1]}] kvas=[900 900]
        ~ xhl=5 %loadloss=1
        new load.x bus1=b.1.2 phases=1 conn=delta kv={kv[1]} kw=300 kvar=100 vminpu=0.5
        set voltagebases=[12.47 4.16] tolerance=1e-10 maxiterations=100
        calcv
        solve
    """)
    theirs = np.array(dss.Circuit.AllBusVolts()).view(complex)
    theirs *= dss.Circuit.AllBusMagPu() / abs(theirs)
    ours = cosim.flow(saved(table)).loc[dss.Circuit.AllNodeNames()]
    phasors = ours["voltage_pu"] * np.exp(1j * np.radians(ours["angle_deg"]))
    np.testing.assert_allclose(phasors, theirs, atol=1e-6)


@pytest.mark.parametrize("model", ["ac", "linear"])
def test_a_loop_acts_as_its_lines_in_parallel(saved, model):
    single = two_bus(kw=2000, kvar=500)
    double = two_bus(2.0, 4.0, kw=2000, kvar=500)
    double["lines"] += [{"from": "s", "to": "m", "r_ohm": 1.5, "x_ohm": 1.0}]
    double["lines"] += [{"from": "a", "to": "m", "r_ohm": 0.5, "x_ohm": 3.0}]
    one, two = (cosim.flow(saved(table), model).loc["a.1"] for table in (single, double))
    np.testing.assert_allclose(one, two, atol=1e-9)


def test_a_wye_load_behind_a_delta_winding_is_named_as_the_cause(saved):
    table = paper.builtin("ieee123")
    table["loads"].append({"name": "pump", "bus": "610.1", "kw": 30, "kvar": 0})
    with pytest.raises(PowerFlowError, match="pump are behind a delta winding"):
        cosim.flow(saved(table))

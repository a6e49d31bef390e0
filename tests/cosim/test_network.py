"""`cosim.Network` against the paper's formulas, finite differences and the feeders' own files."""

import math

import networkx as nx
import numpy as np
import pytest

import cosim
from tests.support import paper
from tests.support.feeders import random_feeder
from tests.support.grid_models import differences, model_at_every_node
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
KM_PER_FT = 0.0003048


@pytest.mark.parametrize("seed", range(6))
def test_r_and_x_are_the_papers_before_and_after_a_switching(saved, seed):
    table = random_feeder(seed, plain=True)
    last = table["lines"][-1]
    last["name"] = "old"
    table["lines"].append(
        last | {"name": "tie", "from": "0", "x_ohm": last["r_ohm"], "closed": False}
    )
    path = saved(table)
    for switched in ({}, {"open": "OLD", "close": ["tie"]}):
        last["closed"], table["lines"][-1]["closed"] = not switched, bool(switched)
        nodes, r, x = paper.r_and_x(table)
        network = cosim.Network(path, **switched)
        assert np.allclose(network.r().loc[nodes, nodes], r, rtol=1e-9, atol=1e-17)
        assert np.allclose(network.x(nodes[::-1]), x[::-1, ::-1], rtol=1e-9, atol=1e-17)


def test_r_and_x_are_the_linear_models_slopes_with_taps_and_a_transformer():
    nodes, grid = model_at_every_node("ieee13", "linear")
    r, x = differences(grid, len(nodes), 10)
    network = cosim.Network("ieee13")
    assert np.allclose(network.r(nodes), r, rtol=1e-6, atol=1e-13)
    assert np.allclose(network.x(nodes), x, rtol=1e-6, atol=1e-13)


def test_among_inverters_they_give_what_a_run_shows_in_each_stage():
    groups = (
        {"name": "pv", "buses": ["114", "76"], "kva": 300, "rule": "none"},
        {"name": "delta", "buses": ["65.1.2"], "connection": "delta", "kva": 90, "rule": "none"},
    )
    events = [
        {"at": 2, "open": "97-197", "close": "151-300"},
        {"at": 3, "set": {"kw": 10}, "inverters": "delta"},
    ]
    source = scenario("ieee123", *groups, events=events, duration=3)
    v = run(source).trace["voltage"].sel(node=["114.1", "76.1", "76.2", "76.3"]) ** 2
    r = cosim.Network(source, time_s=2).r(inverters=["pv", "65"])
    assert list(r.index) == ["114.1", "76.1", "76.2", "76.3", "65.1.2"]
    assert np.allclose(10 * r["65.1.2"][:4], v[3] - v[2], rtol=1e-6, atol=0)
    before = cosim.Network(source, time_s=1.9).r(inverters="all")
    assert before.loc["114.1", "114.1"] != r.loc["114.1", "114.1"]
    back = cosim.Network(source, time_s=2, close="sw5", open="sw7")
    assert back.r(inverters="all").equals(before)


def test_the_graph_has_the_figures_of_the_file():
    graph = cosim.Network("ieee13").graph()
    assert nx.is_tree(graph)
    assert graph.nodes["611"]["distance_km"] == pytest.approx(4600 * KM_PER_FT)
    along = nx.shortest_path_length(graph, "650", weight="length_km")
    assert dict(graph.nodes(data="distance_km")) == pytest.approx(along)
    assert graph.nodes["634"]["nominal_kv"] == pytest.approx(0.48 / math.sqrt(3))
    assert [bus for bus, is_source in graph.nodes(data="is_source") if is_source] == ["650"]
    line = graph.edges["684", "671", "671684"]
    assert (line["kind"], line["phases"], line["from_bus"]) == ("line", (1, 3), "671")
    transformer = graph.edges["633", "634", "xfm1"]
    assert transformer["rating_amps"] == pytest.approx(500 / 4.16 / math.sqrt(3))
    kinds = {name: kind for *_, name, kind in graph.edges(keys=True, data="kind")}
    assert (kinds["reg1"], kinds["671692"], kinds["xfm1"]) == ("regulator", "switch", "transformer")


def test_open_branches_and_dead_buses():
    network = cosim.Network("ieee123", open=["sw5", "sw3.2"])
    graph, whole = network.graph(), network.graph(with_open=True)
    assert {name for *_, name in whole.edges - graph.edges} == {"sw5", "sw7", "sw8"}
    assert not whole.edges["97", "197", "sw5"]["closed"]
    assert graph.edges["18", "135", "sw3"]["open_phases"] == (2,)
    assert (graph.nodes["135"]["live_phases"], graph.nodes["197"]["live_phases"]) == ((1, 3), ())
    assert math.isnan(whole.nodes["197"]["distance_km"])
    assert not network.x([197, 150]).to_numpy().any()


def test_what_the_feeder_lacks_is_nan(saved):
    z = {"r_ohm": 3, "x_ohm": 4}
    lines = [
        {"name": "long", "from": "0", "to": "a", "length_km": 5, **z},
        {"name": "short", "from": "0", "to": "a", "length_km": 2, "amps": 90, **z},
        {"name": "longer", "from": "0", "to": "a", "length_km": 7, **z},
        {"name": "unmeasured", "from": "a", "to": "b", **z},
    ]
    table = {"format": 1, "source": {"bus": "0", "kv": 11}, "lines": lines}
    graph = cosim.Network(saved(table | {"buses": [{"name": "a", "x": 1, "y": 2}]})).graph()
    a, b = graph.nodes["a"], graph.nodes["b"]
    assert (a["distance_km"], a["x"], a["y"], b["distance_ohm"]) == (2, 1, 2, pytest.approx(10))
    assert graph.edges["0", "a", "short"]["rating_amps"] == 90
    line = graph.edges["a", "b", "unmeasured"]
    assert np.isnan([b["distance_km"], b["x"], line["length_km"], line["rating_amps"]]).all()


def test_regulators_that_operate_leave_the_graph_as_it_is():
    fixed, auto = (
        cosim.Network(scenario("ieee123", regulators=mode)).graph() for mode in ("fixed", "auto")
    )
    assert repr(sorted(fixed.edges(keys=True, data="phases"))) == repr(
        sorted(auto.edges(keys=True, data="phases"))
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cosim.Network("ieee13", open="sw9"), "sw9"),
        (lambda: cosim.Network("ieee13", open="671692", close="671-692"), "also under `open`"),
        (lambda: cosim.Network("ieee13", time_s=math.nan), "time_s"),
        (lambda: cosim.Network("ieee13", time_s="noon"), "time_s"),
        (lambda: cosim.Network("ieee13").x("611.1"), "has no phase 1"),
        (lambda: cosim.Network("ieee13").x(inverters="all"), "no inverters"),
        (lambda: cosim.Network("ieee13").x("611", inverters="all"), "not both"),
        (lambda: cosim.Network("ieee123").x("610.1"), "no path to ground"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cosim.InputError, match=message):
        call()


def test_an_imported_service_with_a_centre_tap(saved):
    script = """new circuit.c bus1=s basekv=12.47
        new line.main bus1=s bus2=a length=2 units=km
        new transformer.t phases=1 windings=3 buses=[a.1 b.1.0 b.0.2] kvs=[7.2 .12 .12]
        ~ kvas=[25 25 25] xhl=2 xht=3 xlt=2
        new load.l bus1=b.1.2 phases=1 kv=.24 kw=5
        set voltagebases=[12.47 .208]
        calcv"""
    network = cosim.Network(saved(script, "m.dss"))
    graph, x = network.graph(), network.x("b")
    assert [kind for *_, kind in graph.edges(data="kind")] == ["line", "transformer"]
    assert graph.nodes["b"]["distance_km"] == pytest.approx(2)
    assert list(x.index) == ["b.1", "b.2"]
    # Twice the reactance of each half over the rating; the line adds under 2%.
    assert np.diag(x) == pytest.approx([2 * 0.02 / 25, 2 * 0.03 / 25], rel=0.02)
    opened = cosim.Network(saved(script, "m.dss"), open="t").graph()
    assert (opened.degree["b"], opened.nodes["b"]["live_phases"]) == (0, ())

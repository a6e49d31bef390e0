import numpy as np
import pytest

import cosim
from tests.support import paper
from tests.support.feeders import two_bus
from tests.support.runs import run, scenario

PV = {"name": "pv", "buses": ["76", "105", "114"], "kva": 90, "kw": 30, "rule": "apgd", "step": 0.1}
MODELS = pytest.mark.parametrize("model", ["ac", "linear"])


def with_row(table, key, name, **change):
    return table | {key: [row | change if row["name"] == name else row for row in table[key]]}


@MODELS
@pytest.mark.parametrize(
    ("event", "edit"),
    [
        ({"close": "151-300"}, lambda t: with_row(t, "switches", "sw7", closed=True)),
        ({"close": ["94-54"]}, lambda t: with_row(t, "switches", "sw8", closed=True)),
        ({"open": "L13"}, lambda t: with_row(t, "lines", "l13", closed=False)),
        ({"source_pu": 0.97}, lambda t: t | {"source": t["source"] | {"pu": 0.97}}),
        ({"capacitor_off": "83"}, lambda t: with_row(t, "capacitors", "c83", on=False)),
        ({"tap": {"reg1": -2}}, lambda t: with_row(t, "regulators", "reg1", taps=-2)),
        ({"tap": {"reg4.b": 6}}, lambda t: with_row(t, "regulators", "reg4", taps=[8, 6, 5])),
        (
            {"load_scale": 0, "loads": ["76", "49.B"]},
            lambda t: (
                t | {"loads": [x for x in t["loads"] if not x["bus"].startswith(("76.", "49.2"))]}
            ),
        ),
    ],
)
def test_an_event_gives_the_feeder_that_it_describes_in_its_own_row(saved, model, event, edit):
    voltage = run(scenario("ieee123", events=[{"at": 2, **event}], duration=3, model=model)).trace[
        "voltage"
    ]
    before, after = (
        cosim.flow("ieee123", model),
        cosim.flow(saved(edit(paper.builtin("ieee123"))), model),
    )
    np.testing.assert_allclose(voltage[1], before["voltage_pu"], atol=1e-7)
    np.testing.assert_allclose(voltage[2], after["voltage_pu"], atol=1e-7)
    assert abs(voltage[2] - voltage[1]).max() > 1e-3


@MODELS
def test_a_part_cut_off_is_dead_and_idle_until_it_returns(model):
    events = [{"at": 5, "open": "sw5"}, {"at": 10, "close": "sw5"}]
    result = run(scenario("ieee123", PV | {"delay": 2}, events=events, model=model))
    trace, cut = result.trace, result.trace.sel(node="114.1", inverter="114.1")
    assert all(np.isfinite(variable).all() for variable in trace.values())
    assert np.flatnonzero(cut["voltage"] == 0).tolist() == [5, 6, 7, 8, 9]
    assert np.flatnonzero(cut["p_kw"] == 0).tolist() == [5, 6, 7, 8, 9]
    # It never acts on the dead readings, and starts afresh: its first step is the same again.
    assert cut["q_kvar"][4] != 0
    assert (cut["q_kvar"][5:13] == 0).all()
    steps = [cut["q_kvar"][k + 3] / (1 - cut["voltage"][k] ** 2) for k in (0, 10)]
    assert steps[0] == pytest.approx(steps[1])
    assert (trace["p_kw"].sel(inverter="76.1") == 10).all()
    assert result.summary["voltage_min_pu"] > 0.9
    log = result.events.set_index("event")
    assert (log.loc["de-energised", "time_s"], log.loc["energised", "time_s"]) == (5, 10)
    assert "114.1" in log.loc["de-energised", "target"].split()


@MODELS
def test_a_single_phase_tie_feeds_only_its_phase(model):
    events = [{"at": 0, "open": "91-93", "close": "54-94"}]
    voltage = run(scenario("ieee123", events=events, duration=0, model=model)).trace["voltage"][0]
    assert (voltage.sel(node=["93.1", "95.1"]) > 0.95).all()
    assert (voltage.sel(node=["93.2", "93.3", "96.2"]) == 0).all()


@MODELS
def test_opening_the_head_leaves_only_the_source(model):
    result = run(scenario("ieee123", PV, events=[{"at": 1, "open": "sw1"}], model=model))
    assert np.count_nonzero(result.trace["voltage"][-1]) == 6
    assert result.verdict == "settled"


def test_changes_at_one_instant_are_applied_together():
    events = [{"at": 5, "open": "sw5"}, {"at": 5, "close": "sw7"}]
    apart = run(scenario("ieee123", PV, events=events))
    together = run(scenario("ieee123", PV, events=[{"at": 5, "open": "sw5", "close": "sw7"}]))
    assert apart.trace.equals(together.trace)
    assert list(apart.events["event"]) == ["open", "close"]


def test_inverters_trip_reconnect_and_change():
    events = [
        {"at": 2, "trip": ["76.B", "114"]},
        {"at": 4, "reconnect": "pv"},
        {"at": 6, "inverters": "105", "set": {"kw": 60}},
        {"at": 6, "inverters": "76.1", "set": {"kw": 5}},
        {"at": 8, "set": {"rule": "none"}},
    ]
    trace = run(scenario("ieee123", PV, events=events, duration=10)).trace
    assert list(trace["inverter"].values) == [
        "76.1",
        "76.2",
        "76.3",
        "105.1",
        "105.2",
        "105.3",
        "114.1",
    ]
    assert trace["p_kw"][2].values.tolist() == [10, 0, 10, 10, 10, 10, 0]
    assert trace["p_kw"][4].values.tolist() == [10, 10, 10, 10, 10, 10, 30]
    assert trace["p_kw"][6].values.tolist() == [5, 10, 10, 20, 20, 20, 30]
    assert (trace["q_kvar"][2:5, [1, 6]] == 0).all()
    assert (trace["q_kvar"][8] != 0).all()
    assert (trace["q_kvar"][9] == 0).all()


def test_a_delta_inverter_senses_between_its_phases():
    group = {"buses": ["671.1.2"], "connection": "delta", "kva": 100, "mu": 50}
    trace = run(scenario("ieee13", group, duration=1, model="ac")).trace
    nodes = cosim.flow("ieee13").loc[["671.1", "671.2"]]
    a, b = nodes["voltage_pu"] * np.exp(1j * np.radians(nodes["angle_deg"]))
    assert trace["q_kvar"].sel(inverter="671.1.2")[1] == pytest.approx(
        50 * (1 - abs(a - b) ** 2 / 3)
    )


def test_inverters_on_loads_copy_their_connection_and_size():
    trace = run(scenario("ieee13", {"buses": "loads", "penetration": 0.5}, duration=0)).trace
    p_kw = trace["p_kw"][0].to_series()
    assert p_kw.sum() == pytest.approx(3466 / 2)
    assert (p_kw["646.2.3"], p_kw["611.3"]) == (115, 85)


def test_a_second_inverter_on_a_node_gets_a_number(saved):
    group = {"buses": ["a", "A.a"], "kva": 10}
    trace = run(scenario(saved(two_bus()), group, group, duration=0)).trace
    assert list(trace["inverter"].values) == ["a.1", "a.1#2", "a.1#3", "a.1#4"]

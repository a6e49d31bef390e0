"""Grid codes, and settings in volts."""

import numpy as np
import pandas as pd
import pytest

import cosim
from agents.grid_codes import GRID_CODES
from cosim.scenario.changes import parse_assignment
from cosim.scenario.setup.resolving import prepare
from tests.support.feeders import two_bus
from tests.support.runs import run, scenario

HOME = {"buses": ["a"], "kva": 10, "kw": 7}
VOLTS = {"voltage_unit": "volts"}
SPLIT = """new circuit.c basekv=12.47 bus1=s mvasc3=1e6 mvasc1=1e6
new transformer.t phases=1 windings=3 buses=[s.1 a.1.0 a.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[1e4 1e4 1e4] %rs=[0.01 0.01 0.01] xhl=0.01 xht=0.01 xlt=0.01
set voltagebases=[12.47 0.207846]
calcvoltagebases
"""


@pytest.fixture(scope="module")
def stiff(saved):
    def feeder(kv=0.416, single_phase=True):
        return saved(two_bus(1e-8, 1e-8, source={"bus": "s", "kv": kv}, single_phase=single_phase))

    return feeder


def at_rest(source, group, voltages_pu):
    """Total kW and kvar at each voltage."""
    events = [{"at": 4000 * k, "source_pu": v} for k, v in enumerate(voltages_pu)]
    case = scenario(source, group, events=events, duration=4000 * len(events) - 1)
    trace = run(case | {"grid": {"period": 1000}}).trace
    return (trace[key].values[3::4].sum(axis=1) for key in ("p_kw", "q_kvar"))


def settings(source, group):
    return prepare(scenario(source, HOME | group)).units[0].settings


@pytest.mark.parametrize(
    ("code", "kva", "voltage", "p_share", "q_share"),
    [
        ("ieee1547-a", 10, 1.08, 0.7, -0.2),
        ("ieee1547-b", 10, 1.08, 0.5, -0.44),
        ("rule21", 10, 1.0515, 0.7, -0.15),
        ("hawaii", 10, 0.955, 0.7, 0.22),
        ("as4777-a", 10, 256.5 / 230, 0.6, -0.55),
        ("as4777-b", 10, 255 / 230, 0.6, -0.4),
        ("as4777-c", 10, 222.5 / 230, 0.7, 0.22),
        ("as4777-nz", 10, 246 / 230, 0.6, -0.6),
        ("vde4105", 10, 1.05, 0.7, -0.484322 * 0.9 / 2),
        ("vde4105", 4.6, 1.08, 0.7, -0.328684 * 0.95),
    ],
)
def test_a_code_alone_gives_its_curves(stiff, code, kva, voltage, p_share, q_share):
    group = {"buses": ["a"], "kva": kva, "kw": 0.7 * kva, "grid_code": code}
    p, q = at_rest(stiff(0.23 * 3**0.5), group, [voltage])
    assert (p[0] / kva, q[0] / kva) == pytest.approx((p_share, q_share), abs=1e-4)


@pytest.mark.parametrize(
    ("kv", "single_phase", "keys", "one_pu"),
    [
        (0.416, True, {}, 416 / 3**0.5),
        (0.38, False, {}, 380 / 3**0.5),
        (0.416, False, {"connection": "delta", "three_phase": True}, 416 / 3**0.5),
        (0.24, False, {"connection": "delta"}, 240),
        (None, False, {"connection": "delta"}, 240),
        (11, False, {}, 230),
        (None, False, {}, 230),
    ],
)
def test_volts_hold_whatever_the_base(stiff, saved, kv, single_phase, keys, one_pu):
    source = stiff(kv, single_phase) if kv else saved(SPLIT, "split.dss")
    group = HOME | keys | {"grid_code": "as4777-a"}
    p, q = at_rest(source, group, np.array([213.5, 249, 256.5]) / one_pu)
    assert p == pytest.approx([7, 7, 6], abs=0.03)
    assert q == pytest.approx([2.2, -3, -5.5], abs=0.01)
    notes = prepare(scenario(source, group)).notes
    assert any("1 pu counts as 230 V" in note for note in notes) == (one_pu == 230)


def test_own_volts_become_per_unit(stiff):
    keys = {"rule": "volt_watt", "volt_watt": [[252, 1], [264, 0]], "return_range": [216, 252]}
    keys |= {"trip_levels": [[120, 1], [264, 2]], "ten_minute_trip": 258, "v_ref": {"a": 228}}
    unit = prepare(scenario(stiff(0.24 * 3**0.5), HOME | VOLTS | keys)).units[0]
    got = unit.settings
    assert np.ravel([got.volt_watt, got.trip_levels]) == pytest.approx(
        [1.05, 1, 1.1, 0, 0.5, 1, 1.1, 2]
    )
    assert (*got.return_range, got.ten_minute_trip, unit.v_ref) == pytest.approx(
        (0.9, 1.05, 1.075, 0.95)
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"volt_var": [[220, 0.4], [250, -0.4]]}, "volt_var: looks like volts; add voltage_unit"),
        ({"v_ref": {"uniform": [230, 240]}}, "v_ref: looks like volts"),
        (VOLTS | {"trip_levels": [[0.88, 21], [265, 1]]}, "mixes volts and per unit"),
        (VOLTS | {"volt_watt": [[127, 1], [132, 0]]}, "does not suit a nominal voltage of 240 V"),
        (VOLTS | {"trip_levels": [[106, 21], [132, 13]]}, "does not suit"),
        (VOLTS | {"volt_var": [[180, 0.4], [191, 0], [208, 0], [224, -0.6]]}, "centre is over"),
        (VOLTS | {"volt_watt": [[219, 1], [225, 0.2]]}, "wholly below"),
        (VOLTS | {"trip_levels": [[156, 11], [230, 2]]}, "would trip on undervoltage"),
        (VOLTS | {"ten_minute_trip": 224}, "wholly below"),
        (VOLTS | {"return_range": [178, 219]}, "wholly below"),
        ({"grid_code": "as4777-a", "v_ref": 1.02}, "cannot move a volt-var curve"),
        ({"grid_code": "as4777"}, "did you mean 'as4777-"),
        ({"ten_minute_trip": 0.9}, "must be an overvoltage"),
    ],
)
def test_bad_voltages_are_refused(stiff, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        prepare(scenario(stiff(), HOME | keys))


def test_own_keys_and_a_settings_file_win(stiff, saved):
    source, code = stiff(), {"grid_code": "rule21"}
    path = saved("PARAMETER,VALUE\nQV_CURVE_V4,1.06\nES_DELAY,20\nQV_OLRT,2\n", "s.csv")
    got = settings(source, code | {"settings": path, "response_time": 3})
    assert got.volt_var == ((0.92, 0.3), (0.967, 0), (1.033, 0), (1.06, -0.3))
    assert (got.return_delay, got.return_ramp, got.response_time) == (20, 50, 3)
    assert got.volt_watt == ((1.06, 1), (1.1, 0))
    assert settings(source, code | {"rule": "volt_var"}).volt_watt is None

    code = {"grid_code": "as4777-a"}
    assert settings(source, code | {"trip_category": "i"}).trip_levels[0] == (0.45, 0.16)
    with pytest.raises(cosim.InputError, match="cannot fill its gaps; add QV_CURVE_V1"):
        settings(source, code | {"settings": path})
    path = saved("PARAMETER,VALUE\nNP_REACT_TIME,0.5\n", "s.csv")
    alone = vars(settings(source, code))
    assert vars(settings(source, code | {"settings": path})) == alone | {"reaction_time": 0.5}


def test_a_rule_that_leaves_out_the_curves_is_named(stiff):
    notes = prepare(scenario(stiff(), HOME | {"grid_code": "as4777-a", "rule": "pgd"})).notes
    assert any("replaces the curves of as4777-a" in note for note in notes)


@pytest.mark.parametrize("code", GRID_CODES)
def test_the_saved_scenario_reruns_and_takes_another_code(stiff, tmp_path, code):
    events = [{"at": 2, "source_pu": 1.065}]
    case = scenario(stiff(), HOME | {"grid_code": code}, events=events, duration=8)
    first, path = run(case, tmp_path / "run", report=False), tmp_path / "run" / "scenario.toml"
    assert run(path).trace.equals(first.trace)
    change = {"inverters.grid_code": "hawaii"}
    assert prepare(path, change).units[0].settings == prepare(case, change).units[0].settings


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
@pytest.mark.parametrize("period", [1, 7])
def test_the_ten_minute_mean_trips_when_a_rolling_mean_says(stiff, engine, period):
    volts = {0: 250, 700: 261, 900: 255, 1000: 263, 1600: 245}
    events = [{"at": at, "source_pu": v / 230} for at, v in volts.items()]
    group = HOME | {"grid_code": "as4777-a", "period": period}
    case = scenario(stiff(0.23 * 3**0.5), group, events=events, duration=2000)
    case["run"]["engine"] = engine
    simulation = cosim.Simulation(case)
    simulation.step(650)
    twin = simulation.fork()
    result = run(simulation)
    high = pd.Series(volts).reindex(range(2001)).ffill().rolling(600).mean() > 258
    times = result.events.set_index("event")["time_s"]
    assert times["voltage_trip"] == pytest.approx(high.idxmax(), abs=2 * period)
    assert times["return_to_service"] == pytest.approx(high[::-1].idxmax() + 1, abs=2 * period)
    assert result.summary["trips"] == 1
    assert run(twin).trace.equals(result.trace)


def test_a_mean_needs_ten_minutes(stiff):
    group = HOME | {"rule": "none", "trips": True, "ten_minute_trip": 1.05}
    events = run(scenario(stiff(), group, duration=700, source_pu=1.09)).events
    assert events["time_s"][events["event"] == "voltage_trip"].tolist() == [599]


def test_the_word_default_removes_a_key():
    changes = dict([parse_assignment("inverters.step=default"), parse_assignment("title=default")])
    read = cosim.load_scenario(scenario("ieee13", {"buses": "675", "kva": 9, "step": 1}), changes)
    assert (read.inverters[0].step, read.title) == (None, "default")


@pytest.mark.parametrize("rule", [None, "none", "volt_var", "volt_watt"])
def test_a_file_that_is_silent_on_volt_watt_leaves_it_alone(stiff, saved, rule):
    group = HOME | {"grid_code": "as4777-a"} | ({"rule": rule} if rule else {})
    events = [{"at": 1, "set": {"rule": "none"}}]
    path = saved("PARAMETER,VALUE\nES_DELAY,60\n", "s.csv")
    alone, beside = (
        [stage.units[0].settings for stage in prepare(case).stages.values()]
        for case in (
            scenario(stiff(), group | more, events=events) for more in ({}, {"settings": path})
        )
    )
    assert beside == alone


def test_a_reaction_longer_than_the_response_is_named(stiff):
    def is_named(reaction_s, *events):
        group = HOME | {"rule": "volt_var", "reaction_time": reaction_s}
        notes = prepare(scenario(stiff(), group, events=events)).notes
        return any("reaction_time is longer than response_time" in note for note in notes)

    assert is_named(6) and not is_named(5)
    assert is_named(2, {"at": 1, "set": {"response_time": 1}})

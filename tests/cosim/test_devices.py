"""Regulators, capacitor controls, three-phase units and settings files."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.scenario.epri import read_settings
from tests.support.feeders import two_bus
from tests.support.opendss import PUBLIC, solved
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


def logged(result, *kinds):
    """When each move was decided: it takes effect, and is logged, at the next solve."""
    rows = result.events[result.events["event"].isin(kinds)]
    return list(zip(rows["time_s"] - 1, rows["event"], strict=True))


def following(dss, load_scales):
    """Solves once a second, with OpenDSS's controls on their own timers."""
    dss("set mode=daily stepsize=1s number=1 controlmode=time hour=0 sec=0")
    for scale in load_scales:
        dss.Solution.LoadMult(scale)
        dss.Solution.Solve()
        yield


def their_taps(dss):
    return {dss.RegControls.Transformer(): dss.RegControls.TapNumber() for _ in dss.RegControls}


RAMP = np.interp(np.arange(2401), [0, 1200, 2400], [1, 0.3, 1.1])


def assert_taps_agree(source, dss, names, within=1):
    """`names` gives OpenDSS's transformer for those of our regulators that are named otherwise."""
    theirs = pd.DataFrame([their_taps(dss) for _ in following(dss, RAMP)])
    profile = {"values": RAMP.tolist(), "step": 1}
    result = run(
        scenario(source, model="ac", duration=2400, regulators="auto", load_profile=profile)
    )
    ours = theirs * 0 + theirs.iloc[0]
    for move in result.events.query("event == 'tap'").itertuples():
        name = names.get(move.target, move.target.removeprefix("transformer."))
        ours.loc[move.time_s :, name] = int(move.detail.split()[1].rstrip(","))
    assert abs(ours - theirs).to_numpy().max() <= within
    assert np.ptp(theirs.to_numpy(), axis=0).max() >= 4
    assert result.summary["tap_operations"] == abs(ours.diff()).sum().sum()


@pytest.mark.parametrize("name", ["ieee13", "ieee123"])
def test_imported_regulators_follow_regcontrol_on_a_slow_ramp(data, name):
    path = str(data / "feeders" / PUBLIC[name])
    assert_taps_agree(path, solved(path), {}, within=0)


BUILT_IN = {  # our name, OpenDSS's, the first tap and the delay
    "ieee13": [("reg1.1", "reg1", 10, 30), ("reg1.2", "reg2", 8, 30), ("reg1.3", "reg3", 11, 30)],
    "ieee123": [
        ("reg1", "reg1a", 7, 30),
        ("reg2", "reg2a", -1, 45),
        ("reg3.1", "reg3a", 0, 45),
        ("reg3.3", "reg3c", -1, 45),
        ("reg4.1", "reg4a", 8, 45),
        ("reg4.2", "reg4b", 1, 45),
        ("reg4.3", "reg4c", 5, 45),
    ],
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_regulators_do_likewise(data, name):
    dss = solved(data / "feeders" / PUBLIC[name])
    starts = {theirs: (tap, delay) for _, theirs, tap, delay in BUILT_IN[name]}
    for control in dss.RegControls:
        tap, delay_s = starts[control.Transformer()]
        control.TapNumber(tap)
        control.Delay(delay_s)
    assert_taps_agree(name, dss, {ours: theirs for ours, theirs, *_ in BUILT_IN[name]})


def regulated(saved, *events, duration=60, **keys):
    """120 V is 1 pu, and one step is 0.75 V."""
    control = {"set_volts": 120, "band_volts": 2, "pt_ratio": 60, "delay_s": 10, "tap_delay_s": 3}
    table = {
        "format": 1,
        "source": {"bus": "s", "kv": 7.2 * 3**0.5},
        "regulators": [{"from": "s", "to": "a", "phases": "a", "control": control | keys}],
        "loads": [{"bus": "a.1", "kw": 720, "kvar": 0}],
    }
    steps = [{"at": at, "source_pu": pu} for at, pu in events]
    return run(
        scenario(saved(table), events=steps, duration=duration, model="ac", regulators="auto")
    )


def last_pu(result, node="a.1"):
    return result.trace["voltage"].sel(node=node).values[-1]


def test_a_regulator_waits_and_then_steps_into_its_band(saved):
    result = regulated(saved, (5, 0.975))
    assert logged(result, "tap") == [(15, "tap"), (18, "tap"), (21, "tap")]
    assert last_pu(result) == pytest.approx(0.975 * (1 + 3 * 0.00625), abs=1e-4)
    assert result.summary["tap_operations"] == 3


def test_a_regulators_timer_starts_anew_inside_the_band(saved):
    result = regulated(saved, (5, 1.012), (14, 1.0), (16, 1.012))
    assert logged(result, "tap") == [(26, "tap")]


def test_a_regulator_stops_at_its_last_tap(saved):
    result = regulated(saved, (0, 0.85), duration=100)
    assert result.summary["tap_operations"] == 16
    assert last_pu(result) == pytest.approx(0.85 * 1.1, abs=1e-4)


def test_line_drop_compensation_and_its_voltage_limit(saved):
    """About 96 A of 100 through 6 V asks for 124.8 V or more: seven steps."""
    compensated = {"ct_amps": 100, "r_volts": 6}
    assert regulated(saved, **compensated).summary["tap_operations"] == 7
    assert regulated(saved, **compensated, limit_volts=123.5).summary["tap_operations"] == 4


def switched(saved, control, events, start_time=0):
    """A bank of 100 kvar beside a load of 600 kW and 400 kvar."""
    control = {"delay_on_s": 10, "delay_off_s": 20, "dead_time_s": 0} | control
    table = two_bus(0.1, 0.1, 600, 400, single_phase=False)
    table["lines"][0]["name"] = "feed"
    table["capacitors"] = [{"bus": "a", "kvar": 100, "on": False, "control": control}]
    case = scenario(saved(table), events=events, duration=150, model="ac", capacitors="auto")
    case["run"]["start_time"] = start_time
    result = run(case)
    moves = logged(result, "capacitor_on", "capacitor_off")
    assert result.summary["capacitor_operations"] == len(moves)
    return [(time, word.removeprefix("capacitor_")) for time, word in moves]


def course(key, *values):
    return [{"at": at, key: value} for at, value in zip((0, 5, 50, 80), values, strict=True)]


ON_VOLTS = {"kind": "voltage", "on": 118, "off": 124, "pt_ratio": 1e4 / 3**0.5 / 120}
SAG_AND_SWELL = course("source_pu", 1, 0.97, 1.05, 0.97)
PEAKS = course("load_scale", 0.5, 1, 0.2, 1)
CONTROLS = {
    "voltage": (ON_VOLTS, SAG_AND_SWELL),
    "kvar": ({"kind": "kvar", "on": 390, "off": 0, "branch": "feed"}, PEAKS),
    # 721 kVA at 10 kV is 41.6 A.
    "current": ({"kind": "current", "on": 4.1, "off": 1, "ct_ratio": 10, "branch": "feed"}, PEAKS),
}


@pytest.mark.parametrize("kind", CONTROLS)
def test_a_capacitor_switches_after_its_delays(saved, kind):
    assert switched(saved, *CONTROLS[kind]) == [(15, "on"), (70, "off"), (90, "on")]


def test_a_capacitor_discharges_before_it_closes_again(saved):
    moves = switched(saved, ON_VOLTS | {"dead_time_s": 60}, SAG_AND_SWELL)
    assert moves == [(15, "on"), (70, "off"), (130, "on")]


def test_a_capacitor_on_time_across_midnight(saved):
    control = {"kind": "time", "on": 23.99, "off": 0.01}  # 36 s either side
    assert switched(saved, control, [], "23:59:00") == [(34, "on"), (116, "off")]


def test_voltage_overrides_a_capacitors_own_quantity(saved):
    control = CONTROLS["kvar"][0] | {"pt_ratio": ON_VOLTS["pt_ratio"], "override_volts": [110, 124]}
    moves = switched(saved, control, [{"at": 30, "source_pu": 1.05}])
    assert moves == [(10, "on"), (50, "off")]


def test_capacitors_switch_with_capcontrol(saved):
    settings = {
        "voltage": "on=117 off=120.5",
        "kvar": "on=700 off=100",
        "current": "on=7 off=4 ctratio=10",
    }
    text = "clear\nnew circuit.c bus1=s basekv=12.47 r1=0 x1=1e-4 r0=0 x0=1e-4\n"
    for kind, levels in settings.items():
        text += f"""
new line.{kind} bus1=s bus2={kind} length=4 units=mi r1=0.3 x1=0.6 r0=0.8 x0=1.9
new load.{kind} bus1={kind} kv=12.47 kw=900 kvar=500
new capacitor.{kind} bus1={kind} kv=12.47 kvar=450 states=[0]
new capcontrol.{kind} capacitor={kind} element=line.{kind} terminal={1 + (kind == "voltage")}
~ type={kind} {levels} delay=10 delayoff=20
"""
    path = saved(text + "set voltagebases=[12.47]\ncalcvoltagebases\n", "model.dss")
    scales = np.interp(np.arange(601), [0, 200, 500], [1, 2, 0.1])
    dss = solved(path)
    states = [[dss.Capacitors.States()[0] for _ in dss.Capacitors] for _ in following(dss, scales)]
    profile = {"values": scales.tolist(), "step": 1}
    result = run(scenario(path, model="ac", duration=600, capacitors="auto", load_profile=profile))
    for kind, column in zip(settings, np.transpose(states), strict=True):
        theirs = np.flatnonzero(np.diff(column)) + 1
        ours = result.events[result.events["target"].str.endswith(kind)]["time_s"].to_numpy()
        assert len(theirs) == 2
        assert ours.tolist() == theirs.tolist()


def on_the_ieee_13(**keys):
    group = {"buses": ["675"], "kva": 300, "kw": 150, "rule": "volt_var", **keys}
    return run(scenario("ieee13", group, model="ac", duration=60))


def test_a_three_phase_unit_acts_on_its_mean_voltage():
    curve = {"volt_var": [[0.9, 0.4], [1.1, -0.4]]}
    for as_one in (True, False):
        trace = on_the_ieee_13(three_phase=as_one, **curve).trace
        own = trace["voltage"].sel(node=["675.1", "675.2", "675.3"]).values[-1]
        sensed = np.full(3, own.mean()) if as_one else own
        assert np.ptp(own) > 0.03
        assert trace["q_kvar"].values[-1] == pytest.approx(400 * (1 - sensed), abs=1e-4)


@pytest.mark.parametrize(("as_one", "left_kw"), [(True, [0, 0, 0]), (False, [50, 0, 50])])
def test_a_three_phase_unit_trips_once_on_its_worst_phase(as_one, left_kw):
    result = on_the_ieee_13(three_phase=as_one, trip_levels=[[1.04, 5]])
    assert result.trace["p_kw"].values[-1].tolist() == left_kw
    assert result.summary["trips"] == 1


@pytest.mark.parametrize(("rule", "trips"), [("none", True), ("volt_var", False)])
def test_trips_can_be_chosen_for_any_rule(rule, trips):
    result = on_the_ieee_13(rule=rule, trips=trips, trip_levels=[[1.04, 5]])
    assert result.summary["trips"] == int(trips)


@pytest.mark.parametrize("rule", ["volt_var_watt", "watt_var", "constant_pf"])
def test_an_inverter_of_no_size_injects_nothing(rule):
    group = {"buses": "loads", "penetration": {"675": 0.5, "*": 0}, "power_factor": 0.9}
    trace = run(scenario("ieee13", group | {"rule": rule})).trace
    working = abs(trace["p_kw"] + 1j * trace["q_kvar"])[-1].to_series().loc[lambda kva: kva != 0]
    assert list(working.index) == ["675.1", "675.2", "675.3"]


def test_a_settings_file_gives_times_and_trips(saved):
    path = saved(
        "PARAMETER,VALUE\nNP_VA_MAX,50000\nNP_P_MAX,40000\nNP_ABNORMAL_OP_CAT,CAT_II\n"
        "QV_MODE_ENABLE-SS,Enabled\nQV_OLRT-SS,2\nQV_VREF_AUTO_MODE,ENABLED\nQV_VREF_TIME,600\n"
        "OV1_TRIP_T-AS,1.5\nES_V_HIGH,1.06\nES_DELAY,20\nES_RAMP_RATE,40\n",
        "settings.csv",
    )
    group = {"buses": ["9"], "settings": path, "return_ramp": 7}
    read = cosim.load_scenario(scenario("sce56", group)).inverters[0]
    assert (read.rule, read.kva, read.kw, read.rated_power) == ("volt_var", 50, 40, 0.8)
    assert (read.response_time, read.v_ref_time) == (2, 600)
    assert read.trip_levels == ((0.45, 0.16), (0.7, 10), (1.1, 1.5), (1.2, 0.16))
    assert (read.return_range, read.return_delay, read.return_ramp) == ((0.917, 1.06), 20, 7)


def test_a_misspelt_parameter_is_named(tmp_path):
    path = tmp_path / "settings.csv"
    path.write_text("PARAMETER,VALUE\nQV_MODE_ENABLED,ENABLED\nQV_CURVE_V1,0.9\n")
    (note,) = read_settings(path)[1]
    assert note.endswith(": QV_MODE_ENABLED")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("QV_MODE_ENABLE,ENABLED\nQP_MODE_ENABLE,ENABLED", "exclude each other"),
        ("QV_MODE_ENABLE,maybe", "QV_MODE_ENABLE must be one of"),
        ("QV_OLRT-AS,5\nQV_OLRT-SS,6", "given twice"),
        ("CONST_PF_MODE_ENABLE,ENABLED\nCONST_PF,0.9", "CONST_PF_EXCITATION"),
        ("CONST_PF_MODE_ENABLE,ENABLED\nCONST_PF,-0.9\nCONST_PF_EXCITATION,ABS", "without a sign"),
        ("QV_MODE_ENABLE,ENABLED\nQV_CURVE_Q1,44", "per unit"),
        ("QV_MODE_ENABLE,", "no parameter has a value"),
        ("ES_PERMIT_SERVICE,DISABLED", "does not permit service"),
    ],
)
def test_a_faulty_settings_file_is_refused(saved, rows, message):
    group = {"buses": ["9"], "kva": 10, "settings": saved(f"PARAMETER,VALUE\n{rows}\n", "s.csv")}
    with pytest.raises(cosim.InputError, match=message):
        cosim.Simulation(scenario("sce56", group))


@pytest.mark.parametrize(
    "keys", [{"power_factor": 0.9}, {"volt_var": [[1, 0], [1.1, -0.4]]}, {"return_delay": 5}]
)
def test_a_key_that_the_rule_ignores_is_named(keys):
    case = scenario("ieee13", {"buses": ["675"], "kva": 100} | keys, duration=1)
    assert any(f"{min(keys)} has no effect" in text for text in run(case).summary["warnings"])


def test_an_event_cannot_choose_a_rule_without_its_setting():
    event = {"at": 1, "set": {"rule": "constant_pf"}}
    with pytest.raises(cosim.InputError, match="needs power_factor"):
        run(scenario("ieee13", {"buses": ["675"], "kva": 100}, events=[event]))


def test_live_regulators_do_not_make_an_idle_curve_count():
    group = {"buses": ["675"], "kva": 6000, "kw": 5000, "rule": "volt_var_watt"}
    case = scenario("ieee13", group, duration=600, model="ac", regulators="auto")
    assert run(case).verdict == "settled"
    assert cosim.analyze(case)["groups"][0]["standing"] == "expected stable"

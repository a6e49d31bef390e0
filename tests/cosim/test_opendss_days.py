"""Runs on OpenDSS models, against OpenDSS's own course in the same mode."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cosim
from agents.rules import RULES
from cosim.scenario.extensions import as_rule
from tests.support.opendss import day_in_opendss, solved, voltages
from tests.support.random_models import Writer, gaps_at_rest, gaps_in_a_run, prepared
from tests.support.runs import run

CASES = Path(__file__).parents[1] / "cases" / "opendss"
pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")


def case(name, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return cosim.load_scenario(CASES / name / "s.toml", changes)


def by_bus(result, signal, time):
    values = result.trace[signal].sel(time=time).to_pandas()
    return values.groupby(lambda name: name.partition(".")[0]).sum()


def warnings_of(result):
    return "\n".join(result.summary["warnings"])


def assert_follows_opendss(name, result, mode, step, start=0, within=1e-6):
    ours = result.trace["voltage"].to_pandas()
    ours.index += result.scenario.run.start_time or 0
    steps = round((ours.index[-1] - start) / step)
    theirs, at_rest = day_in_opendss(CASES / name / "m.dss", mode, step, steps, start)
    assert at_rest.all()
    np.testing.assert_allclose(ours.loc[theirs.index, theirs.columns], theirs, rtol=0, atol=within)


@pytest.mark.parametrize(
    ("bus", "time", "kw"),
    [
        ("oversized", 30, 97.5),
        ("hot", 40, 76.5),
        ("pctpmpp", 20, 50),
        ("cutin", 10, 0),
        ("lowirr", 40, 1),
    ],
)
def test_a_shape_scales_the_sunshine(bus, time, kw):
    assert by_bus(run(case("pv-shapes")), "p_kw", time)[bus] == pytest.approx(kw, abs=0.05)


def test_a_profile_of_ones_own_scales_it_too_unless_the_group_gives_the_power():
    profile = {"values": [0.1, 0.75], "step": 40}
    sunlit = run(case("pv-shapes", inverters__profile=profile))
    assert by_bus(sunlit, "p_kw", 0)["cutin"] == 0
    assert by_bus(sunlit, "p_kw", 40)["oversized"] == pytest.approx(0.75 * 130)
    sized = run(case("pv-shapes", inverters__profile=profile, inverters__kw=80))
    assert by_bus(sized, "p_kw", 0).to_numpy() == pytest.approx(8)


@pytest.mark.parametrize(
    ("name", "mode"),
    [("load-shapes", "daily"), ("yearly-generator", "yearly"), ("pv-shapes", "daily")],
)
def test_at_the_points_of_its_shapes_a_run_is_opendss(name, mode):
    assert_follows_opendss(name, run(case(name)), mode, 10)


def test_between_them_too_if_it_is_asked_to_be():
    result = run(
        case("load-shapes", feeder__load_profile={"shape": "daily", "interpolation": "opendss"})
    )
    assert_follows_opendss("load-shapes", result, "daily", 1)
    assert "straight line" not in warnings_of(result)
    assert "straight line" in warnings_of(run(case("load-shapes")))
    assert "straight line" not in warnings_of(run(case("load-shapes", grid__period=10)))


@pytest.mark.parametrize(("name", "lowest"), [("source-shape", 0.9566), ("storage-shape", 0.9844)])
def test_the_source_and_storage_follow_their_shapes(name, lowest):
    result = run(case(name))
    assert result.summary["voltage_min_pu"] == pytest.approx(lowest, abs=5e-5)
    assert_follows_opendss(name, result, "daily", 60, start=3600)


def test_a_system_that_is_off_gives_no_vars_at_night():
    assert run(case("pv-night-vars")).summary["reactive_kvarh"] == 0
    assert run(case("pv-night-vars", inverters__rule="pgd")).summary["reactive_kvarh"] == 0
    assert (
        run(case("pv-night-vars", inverters__low_power_limit=False)).summary["reactive_kvarh"] > 100
    )


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
def test_invcontrols_come_to_opendss_rest(engine):
    own = run(case("invcontrol", run__engine=engine))
    kvar = by_bus(own, "q_kvar", 200)
    right = {
        "twopoint": -250,
        "maxphase": -440,
        "monbus": -332,
        "follow": 0,
        "pminnovars": 0,
        "wattpf": -388,
    }
    assert kvar[list(right)].to_dict() == pytest.approx(right, abs=1)
    assert by_bus(own, "p_kw", 200)["vwpct"] == pytest.approx(404, abs=1)
    assert "invcontrol" not in warnings_of(own)

    model = run(case("invcontrol", run__engine=engine, inverters__rule="model"))
    assert by_bus(model, "q_kvar", 200)["pfonly"] == pytest.approx(-388, abs=1)
    theirs = voltages(solved(CASES / "invcontrol" / "m.dss"))
    np.testing.assert_allclose(
        model.trace["voltage"][-1].to_pandas()[theirs.index], theirs, atol=1e-5
    )


def test_curves_that_no_group_has_taken_over_are_named():
    result = run({"feeder": {"source": str(CASES / "pv-night-vars" / "m.dss")}})
    assert "the curves of invcontrol.c do not act on pvsystem.roof" in warnings_of(result)


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
def test_regulators_and_capacitors_move_in_the_same_second_as_opendss(engine):
    result = run(case("utility-controls", run__engine=engine))
    assert_follows_opendss("utility-controls", result, "daily", 1)
    voltage = result.trace["voltage"].to_pandas()
    assert voltage.at[350, "tapwinding.1"] == pytest.approx(1.008, abs=1e-3)
    assert voltage.at[900, "remotelimit.1"] == pytest.approx(0.998, abs=1e-3)
    assert result.events.query("event == 'capacitor_on' and target == 'capv'")[
        "time_s"
    ].tolist() == [512]


def test_a_booster_whose_taps_can_turn_round_is_read():
    path = CASES / "booster-tap-range" / "m.dss"
    theirs = voltages(solved(path))
    np.testing.assert_allclose(cosim.flow(path)["voltage_pu"][theirs.index], theirs, atol=1e-6)
    assert theirs.max() == pytest.approx(1.0447, abs=5e-5)


@pytest.mark.parametrize("name", ["load-shapes", "utility-controls", "invcontrol"])
def test_a_fork_and_a_stored_run_repeat_the_run(name, tmp_path):
    whole = run(case(name), tmp_path, report=False)
    simulation = cosim.Simulation(case(name))
    simulation.step(whole.scenario.run.duration * 0.21)
    xr.testing.assert_allclose(run(simulation.fork()).trace, whole.trace, atol=1e-7)
    again = run(tmp_path / "scenario.toml")
    xr.testing.assert_allclose(again.trace, whole.trace, atol=1e-9)


BATTERY = """new circuit.c basekv=11 bus1=a
new line.l bus1=a bus2=b r1=2 x1=2 r0=2 x0=2
new storage.s bus1=b kv=11 kwrated=360 kwhrated=100 kwhstored=30 %reserve=20 %effdischarge=80
~ %idlingkw=0 state=discharging
set voltagebases=[11]
calcvoltagebases"""


@pytest.mark.parametrize(("events", "empty_at"), [([], 80), ([(10, "open"), (40, "close")], 110)])
def test_storage_runs_out_without_shapes_but_not_while_it_is_dead(saved, events, empty_at):
    """10 kWh at 80% last 80 s at 360 kW."""
    scenario = {"feeder": {"source": saved(BATTERY, "m.dss")}}
    scenario["events"] = [{"at": at, key: "l"} for at, key in events]
    far = run(scenario).trace["voltage"].sel(node="b.1").to_pandas()
    assert far[far > 1.003].index[-1] == pytest.approx(empty_at, abs=1)


def test_the_rule_needs_systems_of_the_feeder_and_yields_to_a_users_own(monkeypatch):
    scenario = {
        "feeder": {"source": "ieee13"},
        "inverters": [{"buses": "675", "kva": 90, "rule": "model"}],
    }
    with pytest.raises(cosim.InputError, match='set buses = "pvsystems"'):
        cosim.load_scenario(scenario)
    monkeypatch.setitem(RULES, "model", as_rule("model", lambda voltage_pu, inverter: 7.0, {}))
    assert run(scenario).trace["q_kvar"][-1].to_numpy().tolist() == [7, 7, 7]


def test_a_feeder_file_of_format_1_keeps_its_meaning(saved):
    """There a PV system's shape multiplies its output, and actual kW keep the power factor."""
    table = {
        "format": 1,
        "source": {"bus": "s", "kv": 10},
        "lines": [{"from": "s", "to": "b", "r_ohm": 1, "x_ohm": 2}],
        "loads": [{"bus": "b", "kw": 400, "kvar": 100, "shapes": {"daily": "kw"}}],
        "generators": [
            {
                "bus": "b",
                "kw": 300,
                "kvar": 0,
                "shapes": {"daily": "sun"},
                "pv": {"kva": 300, "available_kw": 300},
            }
        ],
        "shapes": {
            "kw": {"values": [200], "step_s": 1, "actual": True},
            "sun": {"values": [0.1], "step_s": 1},
        },
    }
    result = run({"feeder": {"source": saved(table), "load_profile": {"shape": "yearly"}}})
    table["loads"], table["generators"] = [{"bus": "b", "kw": 170, "kvar": 50}], []
    expected = cosim.flow(saved(table))["voltage_pu"]
    np.testing.assert_allclose(result.trace["voltage"][-1], expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_random_days_at_rest_are_opendss(seed, tmp_path):
    """Six models each. `python -m benchmarks days` runs two thousand."""
    compared = 0
    for writer in map(Writer, range(30 + 6 * seed, 36 + 6 * seed)):
        gaps = gaps_at_rest(writer, prepared(writer, tmp_path))
        assert gaps.max(initial=0) < 1e-5, "\n".join(writer.lines)
        compared += len(gaps)
    assert compared > 48


@pytest.mark.parametrize("seed", [143, 246, 442, 20521, 21035, 21960])
def test_random_days_with_rare_settings_are_opendss(seed, tmp_path):
    """Banks that start closed and empty, a clock at 24:00, an exempt load, and two priorities."""
    writer = Writer(seed)
    assert gaps_at_rest(writer, prepared(writer, tmp_path)).max() < 1e-5


@pytest.mark.parametrize("seed", range(6, 15))
def test_random_runs_are_opendss_on_both_engines(seed, tmp_path):
    writer = Writer(seed, reads_voltage=False)
    day = prepared(writer, tmp_path)
    (gaps, one), (_, other) = (gaps_in_a_run(writer, day, e) for e in ("simpy", "compiled"))
    assert gaps.max() < 1e-6
    np.testing.assert_allclose(one, other, rtol=0, atol=1e-9)

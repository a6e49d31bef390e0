"""Batteries keep their books, follow what they are given, and do not fool the verdict."""

import math

import numpy as np
import pytest

import cosim
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
ENGINES = ("simpy", "compiled")
BATTERY = {"buses": ["675.2"], "kva": 100, "kwh": 10, "rule": "none"}
LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8, "reserve": 0.2}
CURVE = [[0.95, 1], [1.0, 0], [1.1, -1]]


def case(*others, duration=20, period=1, update="periodic", engine="simpy", events=(), **keys):
    start, grid = keys.pop("start", "cold"), {"period": period, "update": update}
    table = scenario("ieee13", BATTERY | keys, *others, duration=duration, events=events, grid=grid)
    table["run"] |= {"engine": engine, "start": start}
    return table


def following(*values, step=1e6):
    return {"kw": 100, "profile": {"values": [*values, values[-1]], "step": step}}


def integrated(times, p_kw, first_kwh):
    """Of a LOSSY battery."""
    kwh = np.asarray(p_kw)[:-1] * np.diff(times)[:, None] / 3600
    drawn = np.where(kwh > 0, kwh / 0.8, kwh * 0.9).astype(np.longdouble)
    return first_kwh - np.vstack([0 * drawn[:1], drawn.cumsum(axis=0)]).astype(float)


def power(result):
    return result.trace["p_kw"].to_numpy()[:, 0]


DAY = [
    {"at": 9000.5, "source_pu": 0.93},
    {"at": 9200, "open": "671-692"},
    {"at": 20000, "close": "671-692"},
    {"at": 30000, "source_pu": 1.04},
    {"at": 30300, "trip": "all"},
    {"at": 31000, "reconnect": "all"},
    {"at": 31300, "set": {"kva": 60}},
    {"at": 60000, "source_pu": 0.92},
]
WAVE = following(*np.sin(np.arange(25.0)), step=3600)


@pytest.mark.parametrize(
    "keys",
    [
        WAVE | {"rule": "pgd", "step": 0.1},
        WAVE | {"volt_watt": CURVE, "rule": "volt_var", "trips": False, "start": "rest"},
        {"volt_watt": CURVE, "three_phase": True, "actuation_delay": 400},
        {"volt_watt": CURVE, "update": "rest", "period": 1800},
    ],
)
def test_the_energy_balances_over_a_day(keys):
    keys = {"buses": ["675"], "kwh": 90, "period": 300, "duration": 86400, "events": DAY} | keys
    results = []
    for engine in ENGINES:
        table = case(engine=engine, **LOSSY, **keys)
        table["feeder"]["regulators"] = "auto" if "start" in keys else "fixed"
        results.append(result := run(table))
        times, p_kw, stored = (
            result.trace[key].to_numpy() for key in ("time", "p_kw", "stored_kwh")
        )
        np.testing.assert_allclose(stored, integrated(times, p_kw, 15), atol=1e-9, rtol=0)
        assert (stored.min(), stored.max()) == (6, 30)
        kwh, summary = p_kw[:-1] * keys["period"] / 3600, result.summary
        for key, sign in (("discharged_kwh", 1), ("charged_kwh", -1)):
            expected = np.maximum(sign * kwh, 0).sum(axis=0)
            np.testing.assert_allclose(result.inverters[key], expected, atol=1e-9, rtol=0)
            assert summary[key] == pytest.approx(expected.sum(), abs=1e-9)
        assert summary["stored_kwh"] == pytest.approx(stored[-1].sum(), abs=1e-9)
        for key in ("generated_kwh", "curtailed_kwh", "clipped_kwh"):
            assert summary[key] == 0 and not result.inverters[key].any()
        assert not p_kw[(times >= 9200) & (times < 20000)].any()
    for key in ("p_kw", "q_kvar", "stored_kwh"):
        np.testing.assert_allclose(results[0].trace[key], results[1].trace[key], atol=1e-7)


def test_rounding_does_not_build_up_over_a_day_of_seconds():
    result = run(case(engine="compiled", duration=86400, kwh=400, **WAVE, **LOSSY))
    expected = integrated(result.trace["time"], result.trace["p_kw"], 200)
    np.testing.assert_allclose(result.trace["stored_kwh"], expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("engine", ENGINES)
def test_it_balances_over_the_solves_between_periods(engine):
    keys = {"volt_watt": CURVE, "kwh": 1, "clock": "poisson"} | LOSSY
    events = [{"at": 150.3, "source_pu": 0.9}]
    table = case(duration=295, period=10, update="on_change", engine=engine, events=events, **keys)
    simulation, seen = cosim.Simulation(table), []
    simulation.after_solve(lambda sim: seen.append((sim.time, sim.p_kw.iloc[0])))
    result = run(simulation)
    times, p_kw = np.array(seen).T
    expected = integrated(times, p_kw[:, None], 0.5)
    assert (expected.min(), expected.max()) == pytest.approx((0.2, 1), abs=1e-9)
    rows = np.searchsorted(times, result.trace["time"])
    np.testing.assert_allclose(result.trace["stored_kwh"], expected[rows], atol=1e-9, rtol=0)


def test_the_last_period_before_a_limit_delivers_what_is_left():
    """3 kWh above the reserve give 2.4, and 5 kWh of room take 5.56. A period moves 1 kWh."""
    out, back = (run(case(period=36, duration=252, **following(x), **LOSSY)) for x in (1, -1))
    np.testing.assert_allclose(power(out), [100, 100, 40, 0, 0, 0, 0, 0], atol=1e-9)
    np.testing.assert_allclose(power(back), [*[-100] * 5, -500 / 9, 0, 0], atol=1e-9)
    assert not back.summary["warnings"]


@pytest.mark.parametrize("keys", [{}, {"rule": "volt_var_watt", "trips": False}, {"rule": "pgd"}])
def test_with_nothing_to_follow_it_idles_and_still_gives_kvar(keys):
    result = run(case(events=[{"at": 5, "set": {"kva": 120}}], **keys))
    assert not power(result).any()
    assert (float(result.trace["q_kvar"][-1, 0]) < -5) == bool(keys)


@pytest.mark.parametrize("level", [None, 0.5, -0.2, -0.9])
def test_it_takes_the_lower_of_its_curve_and_its_profile(level):
    result = run(case(duration=100, volt_watt=CURVE, **following(level) if level else {}))
    on_curve = -1000 * (float(result.trace["voltage"].sel(node="675.2")[-1]) - 1)
    assert -90 < on_curve < -20
    assert power(result)[0] == 100 * (level or 0)
    assert power(result)[-1] == pytest.approx(min(on_curve, 100 * (level or 1)), abs=1e-6)


def test_from_rest_it_starts_on_its_curve_with_its_first_charge():
    cold, warm = (run(case(duration=100, volt_watt=CURVE, start=x)) for x in ("cold", "rest"))
    np.testing.assert_allclose(power(warm), power(cold)[-1], atol=1e-4)
    assert warm.trace["stored_kwh"][0, 0] == 5


@pytest.mark.parametrize("engine", ENGINES)
def test_an_event_neither_jolts_a_curve_nor_starts_one_at_full_power(engine):
    events = [{"at": 5, "set": {"volt_watt": CURVE}}, {"at": 60, "set": {"rule": "volt_watt"}}]
    events += [{"at": 70, "trip": "all"}, {"at": 75, "reconnect": "all"}]
    keys = {"events": events, "trips": False, "actuation_delay": 2}
    p_kw = power(run(case(duration=140, engine=engine, **keys)))
    assert p_kw.max() == 0 and np.ptp(p_kw[55:70]) < 0.01 and p_kw[60] < -20
    np.testing.assert_allclose(p_kw[75:], [*p_kw[5:70], p_kw[69]], atol=0.01)


@pytest.mark.parametrize(
    ("priority", "p_kw", "q_kvar"), [("active", -96, -28), ("reactive", -60, -80)]
)
def test_it_keeps_within_its_rating_while_charging(priority, p_kw, q_kvar):
    keys = {"rule": "constant_q", "constant_q": -0.8, "absorb_limit": 1, "response_time": 0}
    trace = run(case(priority=priority, **keys, **following(-0.96))).trace
    assert (trace["p_kw"][-1, 0], trace["q_kvar"][-1, 0]) == pytest.approx((p_kw, q_kvar))


TRIP = {"trips": True, "trip_levels": [[1.1, 1]], "return_range": [0.5, 1.09], "return_delay": 2}
SWELL = [{"at": 5, "source_pu": 1.1}, {"at": 8, "source_pu": 1.0}]


@pytest.mark.parametrize("engine", ENGINES)
def test_the_ramp_after_a_trip_limits_charging(engine):
    p_kw = power(run(case(engine=engine, events=SWELL, return_ramp=10, **TRIP, **following(-1))))
    np.testing.assert_allclose(
        p_kw[5:], [-100, 0, 0, 0, 0, *range(-10, -101, -10), -100], atol=1e-9
    )


class Once(cosim.Agent):
    defaults = {"p_kw": -60.0}  # noqa: RUF012
    signals = ("share",)

    def on_turn(self):
        self.record(share=self.stored_kwh / self.kwh)
        if self.now == 2:
            self.set(p_kw=self.parameters["p_kw"], q_kvar=-500)


def test_an_agent_sets_the_power_of_a_whole_unit_and_reads_its_energy():
    cosim.register_rule("mine", Once)
    events = [{"at": 9, "set": {"cost": 1}}]
    trace = run(case(rule="mine", buses=["675"], three_phase=True, events=events, **LOSSY)).trace
    np.testing.assert_allclose(trace["p_kw"].sum("inverter"), [0] * 3 + [-60] * 18)
    np.testing.assert_allclose(trace["q_kvar"].sum("inverter"), [0] * 3 + [-80] * 18)
    stored = 5 + 0.9 * 60 * np.maximum(np.arange(21) - 3, 0) / 3600
    np.testing.assert_allclose(trace["stored_kwh"].sum("battery"), stored)
    np.testing.assert_allclose(trace["share"][1:, 0], stored[:-1] / 10)


@pytest.mark.parametrize(
    "keys",
    [
        {"events": SWELL, "return_ramp": 0, **TRIP},
        {"events": [{"at": 6, "open": "671-692"}, {"at": 9, "close": "671-692"}]},
    ],
)
def test_an_agents_battery_comes_back_idle(keys):
    cosim.register_rule("mine", type("Hard", (Once,), {"defaults": {"p_kw": -math.inf}}))
    result = run(case(rule="mine", **keys))
    assert power(result).tolist() == [0] * 3 + [-100] * 3 + [0] * 15
    assert result.events["event"].isin(["return_to_service", "energised"]).any()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_fork_has_its_own_energy(engine):
    table = case(duration=90, engine=engine, kwh=1, volt_watt=CURVE)
    simulation, whole = cosim.Simulation(table), run(table)
    simulation.step(20.5)
    for result in (run(simulation.fork()), run(simulation)):
        assert result.trace.equals(whole.trace)
        assert result.summary["charged_kwh"] == pytest.approx(0.5 / 0.95)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("kwh", "verdict"), [(2, "settled"), (500, "moving")])
@pytest.mark.parametrize("keys", [{"volt_watt": CURVE}, following(1)])
def test_it_is_settled_only_once_no_energy_moves(engine, kwh, verdict, keys):
    result = run(case(duration=700, engine=engine, kwh=kwh, **keys))
    assert result.verdict == verdict and not result.summary["earlier_oscillations"]
    assert "batter" in result.summary["reason"] or verdict == "settled"


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("middle", [1.03, 1.045, 1.06])
def test_a_curve_that_is_too_steep_is_found_to_hunt(engine, middle):
    curve = [[middle - 0.002, 1], [middle + 0.002, -1]]
    keys = {"kva": 1000, "kwh": 5000, "volt_watt": curve, "watt_response_time": 0}
    result = run(case(duration=600, engine=engine, **keys))
    assert np.ptp(power(result)[-4:]) > 1000
    assert result.verdict == "oscillating"
    assert result.summary["oscillation_culprits"] == ["675.2"]


@pytest.mark.parametrize(("share", "verdict"), [(0.98, "settled"), (1.03, "oscillating")])
def test_a_battery_that_fills_up_neither_hides_nor_fakes_hunting(share, verdict):
    """It is full at 398 s. Before that, the judge tries copies of the run."""
    pv = {"buses": ["675.1"], "kva": 1500, "rule": "pgd"}
    pv["step"] = share * cosim.analyze(case(pv))["groups"][0]["margin_step"]
    result = run(case(pv, duration=1500, kwh=21, **following(-1)))
    assert (result.verdict, result.summary["stored_kwh"]) == (verdict, pytest.approx(21))
    assert result.summary["charged_kwh"] == pytest.approx(10.5 / 0.95)


@pytest.mark.parametrize("engine", ENGINES)
def test_hunting_is_found_although_the_battery_soon_runs_out(engine):
    """A copy whose charge went on falling would come to rest, and clear it."""
    curve = [[1.063, 1], [1.067, 0], [1.2, 0], [1.3, -1]]
    keys = {"kva": 1000, "kwh": 80, "volt_watt": curve, "watt_response_time": 0}
    result = run(case(duration=1000, engine=engine, **keys))
    assert np.ptp(power(result)[250:256]) == 1000 and not power(result)[290:].any()
    assert "hunting" in [each["kind"] for each in result.summary["findings"]]


def test_analysis_says_what_it_cannot_know():
    (group,) = cosim.analyze(case(volt_watt=CURVE))["groups"]
    assert group["standing"] == "expected stable" and "charge held" in group["condition"]
    assert group["margin_step"] is None and group["max_delay_s"] is None
    for rule in ("pgd", "primal_dual"):
        with pytest.warns(cosim.CosimWarning, match="batteries"):
            assert cosim.equilibrium(case(rule=rule)).isna().all(axis=None)
    result = run(case(rule="primal_dual", duration=60, **following(-0.1)))
    assert (power(result) == -10).all() and result.trace["q_kvar"][-1, 0] < 0
    with pytest.warns(cosim.CosimWarning, match="batteries"):
        assert result.convergence().isna().all(axis=None)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"kwh": None, "reserve": 0.1}, "reserve.*add kwh"),
        ({"kwh": 0}, "kwh"),
        ({"reserve": 0.6}, "above the state of charge at 675.2"),
        ({"state_of_charge": 50}, "state_of_charge"),
        ({"charge_efficiency": 0}, "charge_efficiency"),
        ({"kw": 50}, "has none; remove kw"),
        (following(1) | {"kw": None}, "kw.*is missing"),
        ({"kw": 50, "profile": "synthetic"}, "group of its own"),
        ({"buses": "pvsystems"}, "feeder's own PV"),
        ({"rule": "primal_dual", "curtailment_weight": 1}, "only its kvar"),
        ({"events": [{"at": 1, "set": {"kwh": 5}}]}, "cannot change during a run"),
        ({"events": [{"at": 1, "set": {"kw": 5}}]}, "has none; remove kw"),
        ({"events": [{"at": 1, "set": {"curtailment_weight": 5}}]}, "only its kvar"),
    ],
)
def test_what_makes_no_sense_is_refused(keys, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.load_scenario(case(**keys))


def test_a_curve_that_cannot_move_it_is_pointed_out():
    result = run(case(volt_watt=[[1.06, 1], [1.1, 0]]))
    assert any("the battery idles" in text for text in result.summary["warnings"])


def test_its_folder_can_be_run_again_and_pv_keeps_its_own_figures(tmp_path):
    pv = {"buses": ["671.1"], "kva": 100, "kw": 90, "rule": "none"}
    keys = {"rule": "volt_var", "volt_watt": CURVE, "buses": ["675"], "kwh": {"uniform": [5, 9]}}
    result = run(case(pv, duration=40, **keys), tmp_path / "a")
    assert result.trace["battery"].to_numpy().tolist() == ["675.1", "675.2", "675.3"]
    assert np.ptp(result.trace["stored_kwh"][0].to_numpy()) == 0
    assert result.summary["generated_kwh"] == pytest.approx(1)
    assert result.inverters["generated_kwh"].tolist() == pytest.approx([0, 0, 0, 1])
    assert "State of charge" in (tmp_path / "a" / "report.html").read_text(encoding="utf-8")
    assert run(tmp_path / "a" / "scenario.toml").trace.equals(result.trace)

    plain = run(scenario("ieee13", pv))
    assert "stored_kwh" not in {*plain.trace, *plain.summary, *plain.inverters}

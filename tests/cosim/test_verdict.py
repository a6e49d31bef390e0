"""The verdict, on signals whose nature is known and on runs."""

import numpy as np
import pytest

from agents.ticks import to_ticks
from cosim.recording.metering import history
from cosim.recording.verdict.settling import Actors, judge
from cosim.scenario.setup.resolving import prepare
from tests.support.feeders import two_bus
from tests.support.runs import run, scenario

T = np.arange(4000.0)
NOISE = np.random.default_rng(0).normal(0, 3e-4, len(T))


@pytest.fixture(params=["whole", "in blocks"])
def verdict(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(history, "_VALUES", 1)

    def of(signal, noise=0.0):
        units = prepare(scenario("sce56", {"buses": ["9"], "kva": 9, "noise": noise})).units
        record = history.new_history(2, 1)
        for time, value in zip(T, signal, strict=True):
            voltage_pu, q_kvar = 1 + value * np.array([0.5, 1]), np.array([1e4 * value])
            history.remember(record, to_ticks(time), voltage_pu, q_kvar, 0.0)
        return judge(record, ["near", "far"], Actors.of(units), 1e-8)

    return of


@pytest.mark.parametrize("period", [2, 6, 37.3, 400, 900])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_an_oscillation_is_measured(verdict, period, noise):
    found = verdict(0.02 * np.cos(2 * np.pi * T / period) + NOISE * bool(noise), noise)
    assert found.verdict == "oscillating"
    assert found.oscillation_period_s == pytest.approx(period, rel=0.05)
    assert found.oscillation_amplitude_pu == pytest.approx(0.02, rel=0.06)
    assert found.oscillation_nodes == ("far", "near")


def test_a_regular_oscillation_smaller_than_the_sensors_noise_is_still_seen(verdict):
    assert verdict(0.002 * np.cos(T) + NOISE, noise=0.002).verdict == "oscillating"


@pytest.mark.parametrize(
    ("signal", "noise", "expected"),
    [
        (0.02 * np.exp(-T / 100), 0, "settled"),
        (0.02 * np.exp(-T / 100) * np.cos(T), 0, "settled"),
        (0.02 * np.exp(-T / 100) + NOISE, 1e-3, "settled"),
        (0.02 * np.exp(-T / 2000), 0, "moving"),
        (0.02 * np.exp(-T / 2000) + NOISE, 1e-3, "moving"),
        (0.02 * np.exp(-T / 2000) * np.cos(T), 0, "moving"),
        (0.02 * np.exp(-T / 50_000) * np.cos(T), 0, "moving"),
        (1e-9 * T, 0, "moving"),
        (1e-4 * (T // 50), 0, "moving"),
        (1e-6 * np.exp(T / 500) * np.cos(T), 0, "oscillating"),
    ],
)
def test_settled_moving_and_oscillating_are_told_apart(verdict, signal, noise, expected):
    assert verdict(signal, noise).verdict == expected


def test_the_settling_time_is_the_last_exit_from_the_band(verdict):
    assert 0 <= verdict(0.02 * np.exp(-T / 100)).settling_time_s - 100 * np.log(200) < 64


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("step", "expected"), [(0.1, "settled"), (0.5, "settled"), (0.8, "oscillating")]
)
def test_runs_with_noisy_sensors(seed, step, expected):
    group = {"buses": ["632", "675"], "kva": 2000, "step": step, "delay": 2, "noise": 0.002}
    result = run(scenario("ieee13", group, single_phase=True, duration=1500, seed=seed))
    assert result.verdict == expected


def test_an_oscillation_that_an_event_ends_is_remembered(saved):
    group = {"buses": ["a"], "kva": 1000, "step": 1.05, "delay": 1}
    events = [{"at": 100, "set": {"step": 0.3}}]
    result = run(scenario(saved(two_bus(kw=500)), group, events=events, duration=200))
    (earlier,) = result.summary["earlier_oscillations"]
    assert (result.verdict, earlier["to_s"]) == ("settled", 100)
    assert earlier["period_s"] == pytest.approx(6, abs=0.3)


def test_a_volt_watt_curve_that_swings_with_no_kvar_oscillates(saved):
    curve = {"volt_watt": [[1.01, 1], [1.02, 0]], "watt_response_time": 0}
    group = {"buses": ["a"], "kva": 3000, "kw": 3000, "rule": "none"} | curve
    result = run(scenario(saved(two_bus()), group, duration=60))
    assert abs(result.trace["p_kw"][-1] - result.trace["p_kw"][-2]) == 3000
    assert (result.verdict, result.summary["oscillation_cause"]) == ("oscillating", "inverters")

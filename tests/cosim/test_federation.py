"""Federations of the real HELICS, all within this process."""

import re
import sys
import threading
import time
import uuid
from contextlib import contextmanager, suppress

import helics as h
import numpy as np
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from tests.support.feeders import two_bus
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
PLANT = {"buses": ["a"], "kva": 900, "kw": 800, "rule": "volt_var", "response_time": 2}
KEYS = {"publish": {"load": "load"}, "subscribe": {"source_voltage": "volts"}}
VOLTS, OHMS = 1.02e4 / 3**0.5, 1 + 3j


@contextmanager
def federation(partner, **keys):
    """Yields our configuration. The partner gets its federate, in a thread of its own."""
    name, failures = uuid.uuid4().hex, []
    broker = h.helicsCreateBroker("inproc", name, "--federates=2")

    def live():
        info = h.helicsCreateFederateInfo()
        info.core_type, info.core_name, info.broker = "inproc", f"{name}-core", name
        info.property[h.HELICS_PROPERTY_TIME_PERIOD] = 1
        info.flag[h.HELICS_FLAG_UNINTERRUPTIBLE] = True
        federate = h.helicsCreateValueFederate("partner", info)
        try:
            with suppress(h.HelicsException):
                partner(federate)
        except Exception as error:
            failures.append(error)
        finally:
            federate.disconnect()

    thread = threading.Thread(target=live if partner else None, daemon=True)
    thread.start()
    try:
        yield {"core": "inproc", "broker": name, "timeout": 20} | KEYS | keys
    finally:
        thread.join(20)
        broker.disconnect()
    assert not failures and not thread.is_alive()


def behind_an_impedance(until=100, unit="V", then=lambda: None, key="volts"):
    def partner(federate):
        out = federate.register_global_publication(key, "complex", unit)
        load, volts = federate.register_subscription("load", ""), complex(VOLTS)
        federate.enter_executing_mode()
        for t in range(1, until + 1):
            out.publish(volts / 1000 ** (unit == "kV"))
            federate.request_time(t)
            volts = VOLTS - OHMS * (load.complex / 3 / volts).conjugate()
        then()

    return partner


def feeder(saved, *groups, single_phase=False, duration=100, engine="simpy"):
    table = two_bus(3, 4, kw=300, single_phase=single_phase)
    case = scenario(saved(table), *groups or [PLANT], model="ac", duration=duration)
    case["run"]["engine"] = engine
    return case


@pytest.mark.parametrize(
    ("single_phase", "unit", "engine"), [(False, "V", "simpy"), (True, "kV", "compiled")]
)
def test_a_source_behind_an_impedance(single_phase, unit, engine, saved, tmp_path):
    with federation(behind_an_impedance(unit=unit)) as config:
        case = feeder(saved, single_phase=single_phase, engine=engine)
        case["run"]["start_time"] = "08:00"
        flat = {"values": [1, 1], "step": 100, "start": 0}  # as the source's is, until it is filled
        case["inverters"] = [PLANT | {"profile": flat}]
        ours = (result := cosim.federate(case, config, tmp_path)).trace["voltage"]
    table = two_bus(3, 4, kw=300, single_phase=single_phase)
    table["lines"].append(table["lines"][0] | {"from": "top", "to": "s", "r_ohm": 1, "x_ohm": 3})
    table["source"] |= {"bus": "top", "pu": 1.02}
    whole = run(scenario(saved(table), PLANT, model="ac", duration=100)).trace["voltage"][-1]
    np.testing.assert_allclose(ours[-1], whole.sel(node=ours["node"]), atol=1e-6, rtol=0)
    assert abs(ours[-1].sel(node="s.1") - 1.02) > 1e-3 and (tmp_path / "report.html").exists()
    for again in (tmp_path / "scenario.toml", result.scenario):
        np.testing.assert_allclose(run(again).trace["voltage"], ours, atol=1e-9)


@pytest.mark.parametrize(("waits", "lag"), [(False, 2), (True, 1)])
def test_a_controller_reads_and_commands(waits, lag, saved):
    heard = []

    def partner(federate):
        out = federate.register_global_publication("q", "double_vector", "var")
        keys = [federate.register_subscription(key, "") for key in ("read", "v")]
        federate.enter_executing_mode()
        for t in range(1, 6):
            federate.request_time(t)
            heard.append((*keys[0].vector, keys[1].double))
            out.publish([1000.0 * t])

    keys = {"publish": {"readings": "read", "voltages": {"a": "v"}}, "subscribe": {"q_kvar": "q"}}
    case = feeder(saved, PLANT | {"rule": "external", "bias": 0.01}, single_phase=True, duration=5)
    with federation(partner, wait_for_current_time_update=waits, **keys) as config:
        trace = cosim.federate(case, config).trace
    assert trace["q_kvar"][:, 0].values == pytest.approx(np.arange(1 - lag, 7 - lag).clip(0))
    true = trace["voltage"].sel(node="a.1").values[:5]
    np.testing.assert_allclose(heard, np.column_stack([true + 0.01, true]))


@pytest.mark.parametrize(
    ("partner", "words", "solves"),
    [
        (behind_an_impedance(7), "a partner has left", (7, 8, 9)),
        (
            behind_an_impedance(7, then=lambda: time.sleep(2.5)),
            "has not answered within 1 s",
            (7, 8, 9),
        ),
        (None, "not every federate has joined within 1 s", (0,)),
        (behind_an_impedance(3, key="other"), "no federate publishes 'volts'", (0,)),
        (behind_an_impedance(3, unit="mV"), "'volts' is in 'mV'", (0,)),
    ],
)
def test_a_fault_of_the_federation_keeps_the_run_so_far(partner, words, solves, saved, tmp_path):
    with (
        federation(partner, timeout=1) as config,
        pytest.raises(cosim.RunError, match=re.escape(words)),
    ):
        cosim.federate(feeder(saved), config, tmp_path, report=False)
    result = cosim.load_result(tmp_path)
    assert result.verdict == "failed" and result.trace.sizes["time"] in solves


def test_a_missing_broker_from_the_command_line(saved, tmp_path):
    config = saved({"core": "inproc", "broker": "nobody", "timeout": 0.3} | KEYS, "helics.toml")
    words = [
        "federate",
        saved(feeder(saved), "s.toml"),
        "--config",
        config,
        "--out",
        tmp_path / "o",
    ]
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 1 and "could not join a broker at nobody" in done.output


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({}, "nothing is exchanged"),
        ({"publish": {"voltages": {"a": "v"}}}, "has several phases"),
        ({"publish": {"voltages": {"b.1": "v"}}}, "'b"),
        ({"publish": {"load": "v", "voltages": {"a.1": "v"}}}, "used twice"),
        ({"subscribe": {"q_kvar": "q"}}, 'rule = "external"'),
        (KEYS | {"time_out": 3}, "timeout"),
    ],
)
def test_a_bad_configuration_is_refused(config, words, saved):
    with pytest.raises(cosim.InputError, match=re.escape(words)):
        cosim.federate(feeder(saved), {"core": "inproc"} | config)


def test_without_the_extra_it_says_what_to_install(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "helics", None)
    with pytest.raises(cosim.CosimError, match=re.escape("inverter-cosim[helics]")):
        cosim.federate(feeder(saved), KEYS)


def test_only_one_thing_sets_the_source(saved):
    case = feeder(saved) | {"events": [{"at": 5, "source_pu": 1.04}]}
    with pytest.raises(cosim.InputError, match="source_pu sets it too"):
        cosim.federate(case, {"core": "inproc"} | KEYS)

"""Imported models against OpenDSS's own solutions."""

from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from tests.support.opendss import PUBLIC, assert_agree, flow, solved, voltages
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
MODELS = Path(__file__).parent / "models"
SMALL = sorted(path.stem for path in MODELS.glob("*.dss"))


def model(name):
    return str(MODELS / f"{name}.dss")


def last_row(case):
    return run(case).trace["voltage"][-1].to_series()


@pytest.mark.parametrize("name", SMALL)
def test_small_models_agree_and_convert_without_loss(tmp_path, name):
    ours, dss = flow(model(name))[0], solved(model(name))
    live = voltages(dss) if name != "switches" else voltages(dss)[lambda v: v > 0.1]
    np.testing.assert_allclose(ours[live.index], live, rtol=0, atol=1e-6)
    assert abs(flow(model(name), "linear")[0] - ours).max() < 0.015
    hour = scenario(model(name), model="ac", duration=3600, grid={"period": 3600})
    # The engine's total leaves out shunt reactors and capacitors.
    if name not in ("neutrals", "regulators"):
        assert run(hour).summary["losses_kwh"] == pytest.approx(
            dss.Circuit.Losses()[0] / 1e3, rel=1e-3
        )
    saved = tmp_path / "converted.toml"
    assert CliRunner().invoke(app, ["convert", model(name), "--out", str(saved)]).exit_code == 0
    assert flow(saved)[0].equals(ours)


@pytest.mark.parametrize("name", ["loads", "generators"])
@pytest.mark.parametrize("source_pu", [0.55, 0.9, 1.15])
def test_loads_and_generators_follow_the_voltage_as_in_opendss(name, source_pu):
    ours = last_row(scenario(model(name), model="ac", duration=0, source_pu=source_pu))
    assert_agree(ours, solved(model(name), f"vsource.source.pu={source_pu}"), 1e-6)


@pytest.mark.parametrize(
    ("name", "event", "commands"),
    [
        ("switches", {"close": "cable"}, ["close line.cable term=2"]),
        ("switches", {"close": "K1"}, ["swtcontrol.k1.enabled=no", "close line.tie term=1"]),
        ("switches", {"close": "Line.spare"}, ["line.spare.enabled=yes", "calcv"]),
        ("switches", {"open": "f1", "close": "b-c"}, ["line.ac.enabled=no", "close line.cable 2"]),
        (
            "regulators",
            {"tap": {"ltc": -3, "cb": 9}},
            ["transformer.ltc.wdg=2 tap=0.98125", "transformer.cb.wdg=2 tap=1.05625"],
        ),
        (
            "regulators",
            {"capacitor_on": ["steps", "off"]},
            ["capacitor.steps.states=[1 1 1]", "capacitor.off.enabled=yes"],
        ),
        ("regulators", {"capacitor_off": "steps/1"}, ["capacitor.steps.states=[0 1 0]"]),
        ("generators", {"load_scale": 3}, ["set loadmult=3"]),
    ],
)
def test_events_agree(name, event, commands):
    ours = last_row(scenario(model(name), events=[{"at": 1, **event}], model="ac", duration=1))
    dss = solved(model(name), "solve", "set controlmode=off", *commands)
    volts = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))
    expected = [v * 3**0.5 / (480 if node.startswith("e.") else 12470) for node, v in volts.items()]
    np.testing.assert_allclose(ours[list(volts)], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "group", "inverter", "terminals", "kv"),
    [
        ("neutrals", {"buses": ["h.2"]}, "h.2", "h.2.4", 0.416 / 3**0.5),
        ("neutrals", {"buses": ["h.2.0"]}, "h.2", "h.2.0", 0.416 / 3**0.5),
        (
            "transformers",
            {"buses": ["house"], "connection": "delta"},
            "house.1.2",
            "house.1.2",
            0.416 / 3**0.5,
        ),
        ("transformers", {"buses": ["oe.3.1"], "connection": "delta"}, "oe.3.1", "oe.3.1", 4.16),
    ],
)
def test_inverters_inject_and_sense_across_their_own_terminals(
    name, group, inverter, terminals, kv
):
    group = group | {"kva": 20, "kw": 8, "rule": "droop", "mu": 10}
    result = run(scenario(model(name), group, model="ac", duration=20))
    q_kvar = float(result.trace["q_kvar"].sel(inverter=inverter)[-1])
    dss = solved(
        model(name),
        f"new generator.g phases=1 bus1={terminals} kv={kv} kw=8 kvar={q_kvar} vminpu=0.5",
    )
    assert_agree(result.trace["voltage"][-1].to_series(), dss)
    dss.Circuit.SetActiveElement("generator.g")
    a, b = np.array(dss.CktElement.Voltages()).view(complex)
    assert q_kvar == pytest.approx(10 * (1 - abs((a - b) / 1000 / kv) ** 2), abs=1e-6)
    assert result.summary["voltage_min_pu"] > 0.5  # neutrals do not count


def test_an_inverter_with_no_return_path_is_refused():
    with pytest.raises(cosim.InputError, match=r'dd\.1, dd\.2, dd\.3: .* connection = "delta"'):
        cosim.load_scenario(scenario(model("transformers"), {"buses": ["dd"], "kva": 9}))


@pytest.mark.parametrize("buses", ["pvsystems", ["PVSystem.roof"]])
def test_a_group_takes_over_pv_systems(buses):
    result = run(scenario(model("generators"), {"buses": buses, "rule": "none"}, model="ac"))
    unity = ["pvsystem.farm.pf=1"] if buses == "pvsystems" else []
    assert_agree(result.trace["voltage"][0].to_series(), solved(model("generators"), *unity))
    assert result.trace["p_kw"][0, 0] == pytest.approx(240 * (0.9 + 0.07 * 240 / 330))
    assert run(result.scenario).trace.equals(result.trace)


def test_the_single_phase_equivalent_of_a_balanced_model_is_exact(tmp_path):
    path = tmp_path / "balanced.dss"
    path.write_text(
        f'redirect "{MODELS / "head.inc"}"\n'
        "load.base.enabled=no\n"
        "new transformer.t buses=[a b] conns=[delta wye] kvs=[12.47 4.16] kvas=[900 900] xhl=6\n"
        "new regcontrol.t transformer=t winding=2 vreg=124 ptratio=20\n"
        "new load.b bus1=b kv=4.16 kw=700 kvar=300\n"
        "new capacitor.b bus1=b kv=4.16 kvar=150 conn=delta\n"
        "set voltagebases=[12.47 4.16]\ncalcv"
    )
    reduced = flow(path, single_phase=True)[0]
    np.testing.assert_allclose(reduced, voltages(solved(path))[reduced.index], atol=1e-6)


@pytest.mark.parametrize("name", PUBLIC)
def test_public_feeders_agree_and_their_inverters_settle(data, tmp_path, name):
    path = data / "feeders" / PUBLIC[name]
    assert_agree(flow(path)[0], solved(path))
    case = scenario(str(path), {"buses": "loads", "penetration": 0.3}, model="ac", duration=300)
    case["run"]["engine"] = "compiled"
    assert run(case | {"record": {"nodes": [], "every": 10}}, tmp_path).verdict == "settled"


def test_a_closed_loop_run_agrees_with_opendss_as_the_plant(data):
    path = data / "feeders" / PUBLIC["ieee123"]
    group = {"buses": ["32", "51", "64", "76", "80", "93", "114"], "kva": 200, "kw": 90}
    group |= {"rule": "apgd", "mu": 150, "cost": 0.002}
    events = [{"at": 20, "open": "97-197", "close": "151-300"}]
    trace = run(scenario(str(path), group, events=events, model="ac", duration=50)).trace

    dss = solved(path, "solve", "set controlmode=off")
    nodes = list(trace["inverter"].values)
    share = np.array(
        [1 / sum(n.split(".")[0] == node.split(".")[0] for n in nodes) for node in nodes]
    )
    for i, node in enumerate(nodes):
        dss(f"new generator.g{i} bus1={node} phases=1 kv=2.4 kw={90 * share[i]} kvar=0 vminpu=0.5")
    q = before = np.zeros(len(nodes))
    for k in range(51):
        if k == 20:
            dss("open line.sw5 term=1\nclose line.sw7 term=2")
        for i, value in enumerate(q):
            dss(f"generator.g{i}.kvar={value}")
        dss("solve")
        assert_agree(trace["voltage"][k].to_series(), dss, 2e-5)
        y = q - 150 * (voltages(dss)[nodes].to_numpy() ** 2 - 1)
        ahead = y + k / (k + 3) * (y - before)
        size = np.clip(abs(ahead) - 150 * 0.002, 0, share * np.sqrt(200**2 - 90**2))
        q, before = np.sign(ahead) * size, y
    assert abs(q).max() > 50

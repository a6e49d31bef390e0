"""Nets against pandapower's own runpp. `make test` runs these in an environment that has it."""

import copy
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim

if not os.environ.get("COSIM_NEEDS_PANDAPOWER"):
    pytest.importorskip("pandapower", reason="pandapower is only in .venv-pandapower")

import pandapower as pp
from pandapower import networks, toolbox

from tests.support.random_nets import RandomNet

pytestmark = pytest.mark.filterwarnings(
    "ignore::cosim.CosimWarning", "ignore:::pandapower", "ignore:::pandas"
)

PUBLISHED = {
    "case33bw": networks.case33bw,
    "cigre_mv": lambda: networks.create_cigre_network_mv("all"),
    "cigre_lv": networks.create_cigre_network_lv,
    "oberrhein": networks.mv_oberrhein,
}


@pytest.fixture(scope="module", autouse=True)
def without_compiling():
    """pandapower would spend longer compiling than solving, even where it calls runpp itself."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pandapower.auxiliary._check_if_numba_is_installed", lambda *_: False)
        yield


@pytest.fixture(scope="module")
def cigre():
    return networks.create_cigre_network_mv("pv_wind")


def solved(net):
    net = copy.deepcopy(net)
    pp.runpp(net, tolerance_mva=1e-9, max_iteration=30)
    return net


def runpp_voltages(net):
    """By our names for the nodes, with 0 at a dead one."""
    bus = net.bus[net.bus.in_service]
    names = bus.index if bus.name.isna().any() else bus.name
    result = net.res_bus.loc[bus.index].fillna(0)
    phasors = result.vm_pu * np.exp(1j * np.radians(result.va_degree))
    return pd.Series(phasors.to_numpy(), [f"{name}.1".lower() for name in names])


def voltage_error(source, net):
    theirs = runpp_voltages(net)
    ours = cosim.flow(source).loc[theirs.index].fillna(0)
    return abs(ours.voltage_pu * np.exp(1j * np.radians(ours.angle_deg)) - theirs).max()


def assert_loadings_agree(source, net):
    """Ours are at a branch's first end, where runpp takes the higher of its two."""
    line, trafo, three = net.line, net.trafo, net.trafo3w
    rated = trafo.sn_mva * trafo.parallel * trafo.df / (3**0.5 * trafo.vn_hv_kv)
    expected = [
        ("line", "", net.res_line.i_from_ka / (line.max_i_ka * line.df * line.parallel)),
        ("trafo", "", net.res_trafo.i_hv_ka / rated),
    ]
    for side in ("hv", "mv", "lv"):
        rated = three[f"sn_{side}_mva"] / (3**0.5 * three[f"vn_{side}_kv"])
        expected.append(("trafo3w", f"/{side}", net.res_trafo3w[f"i_{side}_ka"] / rated))
    ours = cosim.flow(source, branches=True).loading_percent
    for table, winding, shares in expected:
        for index, share in shares.fillna(0).items():
            name = (net[table].name[index] or f"{table}[{index}]").lower() + winding
            assert ours.get(name, 0) == pytest.approx(100 * share, abs=1e-4), name


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_net_agrees(name, tmp_path):
    net = solved(PUBLISHED[name]())
    pp.to_json(net, str(path := tmp_path / "net.json"))
    assert voltage_error(path, net) < 1e-6
    assert voltage_error(net, net) < 1e-6
    assert_loadings_agree(path, net)


def test_case33bw_has_its_published_voltage_and_losses():
    net = networks.case33bw()
    assert cosim.flow(net).voltage_pu.min() == pytest.approx(0.91309, abs=5e-6)
    head_kw = cosim.flow(net, branches=True).p_kw["line[0]"]
    assert head_kw - 3715 == pytest.approx(202.68, abs=5e-3)


@pytest.mark.parametrize("seed", range(int(os.environ.get("COSIM_RANDOM_NETS", 8))))
def test_a_random_net_agrees_before_and_after_switching(seed, tmp_path):
    drawn = RandomNet(seed)
    net = solved(drawn.net)
    pp.to_json(drawn.net, str(path := tmp_path / "net.json"))
    assert voltage_error(path, net) < 1e-6
    assert_loadings_agree(drawn.net, net)

    # Those that touch a bus out of service are left out.
    switch, gone = net.switch, net.bus.index[~net.bus.in_service]
    there = ~switch.bus.isin(gone) & ~((switch.et == "b") & switch.element.isin(gone))
    events = []
    for i in (i for i in switch.index[there] if drawn.chance(0.3)):
        switch.loc[i, "closed"] = closed = not switch.closed[i]
        events.append({"at": 1, "close" if closed else "open": f"switch[{i}]"})
    run = cosim.run({"feeder": {"source": path}, "run": {"duration": 1}, "events": events})
    theirs = abs(runpp_voltages(solved(net)))
    ours = run.trace.voltage.sel(time=1, node=theirs.index.tolist()).fillna(0)
    assert ours.values == pytest.approx(theirs.to_numpy(), abs=1e-6)


def study(net):
    return {
        "feeder": {"source": net},
        "run": {"duration": 20},
        "inverters": [{"buses": "pvsystems", "kva": 1600, "rule": "volt_var"}],
        "events": [{"at": 10, "close": "S1", "open": "Bus 3-Bus 8"}],
    }


def test_a_run_with_inverters_and_switching_ends_where_runpp_does(cigre, tmp_path):
    result = cosim.run(study(cigre), tmp_path / "run", report=False)
    end = result.trace.isel(time=-1)
    assert abs(end.q_kvar).max() > 10

    net = copy.deepcopy(cigre)
    net.switch.loc[net.switch.name == "S1", "closed"] = True
    net.line.loc[net.line.name == "Line 3-8", "in_service"] = False
    net.sgen["q_mvar"] = end.q_kvar.values / 1000
    theirs = abs(runpp_voltages(solved(net)))
    ours = end.voltage.sel(node=theirs.index.tolist()).values
    assert ours == pytest.approx(theirs.to_numpy(), abs=1e-6)

    for again in (result.scenario, tmp_path / "run" / "scenario.toml"):
        assert np.array_equal(cosim.run(again).trace.voltage, result.trace.voltage, equal_nan=True)


def test_a_sweep_takes_nets(cigre, tmp_path):
    light = copy.deepcopy(cigre)
    light.load.scaling = 0.5
    nets = [cigre, light]
    table = cosim.sweep(study(cigre), {"feeder.source": nets}, out=tmp_path / "sweep", jobs=2)
    alone = [cosim.run(study(net)).summary["losses_kwh"] for net in nets]
    assert table.losses_kwh.tolist() == pytest.approx(alone)
    assert alone[1] < alone[0]
    assert table["feeder.source"].str.fullmatch(r"pandapower net \w{8}").all()


def test_a_scenario_keeps_the_net_as_it_was(cigre):
    net = copy.deepcopy(cigre)
    scenario = cosim.load_scenario(study(net))
    net.load.scaling = 0.5
    assert scenario == cosim.load_scenario(study(cigre)) != cosim.load_scenario(study(net))


def test_a_net_is_analysed_as_its_file_is(cigre, tmp_path):
    pp.to_json(cigre, str(path := tmp_path / "net.json"))
    assert cosim.analyze(cigre) == cosim.analyze(path)
    with pytest.raises(cosim.InputError, match="a feeder, not a scenario"):
        cosim.run(cigre)


def test_the_advice_on_what_holds_a_voltage_leads_to_runpps_voltages(cigre):
    net = copy.deepcopy(cigre)
    pp.create_gen(net, 9, 0.5, 0.96)
    pp.create_xward(net, 13, 0.1, 0.05, 0.1, 0.05, r_ohm=1, x_ohm=20, vm_pu=1)
    before = solved(net)
    with pytest.raises(cosim.InputError, match=r"(?s)replace_xward_by_int.*replace_gen_by_sgen"):
        cosim.flow(net)
    toolbox.replace_xward_by_internal_elements(net)
    net.bus["name"] = net.bus.name.fillna("within")
    pp.runpp(net, tolerance_mva=1e-9)
    toolbox.replace_gen_by_sgen(net, net.gen.index[~net.gen.slack])
    assert voltage_error(net, before) < 1e-6


def test_a_shunt_follows_its_table_of_steps(cigre):
    net = copy.deepcopy(cigre)
    steps = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.2, -0.9], "p_mw": [0, 0.01]}
    net["shunt_characteristic_table"] = pd.DataFrame(steps)
    pp.create_shunt(
        net, 9, -0.1, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    assert voltage_error(net, solved(net)) < 1e-6


def test_the_manuals_example_runs(capsys):
    page = Path(__file__).parents[2] / "docs" / "reference" / "matpower-and-pandapower.md"
    (code,) = re.findall(r"^```py\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    exec(code, {})
    assert capsys.readouterr().out.split() == re.findall(r"^# (.*)", code, re.MULTILINE)


def test_a_transmission_grid_that_finds_another_solution_is_doubted(tmp_path):
    net = networks.create_cigre_network_hv()
    pp.runpp(net, numba=False)
    toolbox.replace_gen_by_sgen(net)
    pp.to_json(net, str(tmp_path / "net.json"))
    for source in (net, tmp_path / "net.json"):
        with pytest.warns(cosim.CosimWarning) as said:
            cosim.flow(source)
        assert any("several solutions" in str(each.message) for each in said)

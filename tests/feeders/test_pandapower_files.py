"""pandapower's JSON, written out here so that these tests need no pandapower."""

import copy
import json
import math
import pickle
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest

import cosim
from feeders.loading import load_feeder

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

LINE = {"from_bus": 1, "to_bus": 2, "length_km": 4, "parallel": 2, "max_i_ka": 0.1}
LINE |= {"r_ohm_per_km": 0.5, "x_ohm_per_km": 0.4, "c_nf_per_km": 0}
TRAFO = {"hv_bus": 0, "lv_bus": 1, "vn_hv_kv": 110, "vn_lv_kv": 20, "pfe_kw": 0, "i0_percent": 0}
NET = {
    "bus": [
        {"name": name, "vn_kv": kv, "in_service": True}
        for name, kv in (("Grid", 110), ("Head", 20), ("Mühle", 20))
    ],
    "ext_grid": [{"bus": 0, "vm_pu": 1.02}],
    "line": [LINE],
    "trafo": [
        TRAFO
        | {"sn_mva": 20, "vk_percent": 13, "vkr_percent": 5, "shift_degree": 150}
        | {"tap_side": "hv", "tap_neutral": 1, "tap_pos": -1, "tap_step_percent": 1.5}
        | {"tap_changer_type": "Ratio"}
    ],
    "load": [{"bus": 2, "p_mw": 10, "q_mvar": 2, "scaling": 0.5, "const_z_p_percent": 0}],
    "sgen": [{"bus": 2, "p_mw": 1, "q_mvar": 0, "sn_mva": 2}],
}
RELEASE_1 = NET | {
    "trafo": [
        TRAFO
        | {"sn_kva": 20_000, "vsc_percent": 13, "vscr_percent": 5, "shift_degree": 150}
        | {"tp_side": "hv", "tp_mid": 1, "tp_pos": -1, "tp_st_percent": 1.5}
    ],
    "load": [{"bus": 2, "p_kw": 10_000, "q_kvar": 2000, "scaling": 0.5, "const_z_percent": 0}],
    "sgen": [{"bus": 2, "p_kw": -1000, "q_kvar": 0, "sn_kva": 2000}],
}


def by_hand(ratio=0.97):
    """4 MW and 1 Mvar through the transformer's 1 + 2.4j ohm and the line's 1 + 0.8j."""
    r, x, p, q, source_kv = 2.0, 3.2, 4, 1, 20 * 1.02 / ratio
    half = source_kv**2 / 2 - (r * p + x * q)
    return math.sqrt(half + math.sqrt(half**2 - (r * r + x * x) * (p * p + q * q))) / 20


def frames(net):
    def frame(rows):
        inner = pd.DataFrame(rows).to_json(orient="split")
        return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": inner}

    return {key: frame(part) if isinstance(part, list) else part for key, part in net.items()}


def labelled(inner):
    return {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": inner}


def by_columns(net):
    tables = {key: json.loads(pd.DataFrame(rows).to_json()) for key, rows in net.items()}
    return tables | {"parameters": {"parameter": {"f_hz": 50, "version": 1.4}}}


def changed(table, row=0, **cells):
    net = copy.deepcopy(NET)
    net.setdefault(table, [{}])[row].update(cells)
    return net


@pytest.fixture
def stored(saved):
    return lambda net: saved(json.dumps(labelled(frames(net))), "net.json")


def notes(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cosim.flow(path)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    "content",
    [
        labelled(frames(NET)),
        labelled(json.dumps(frames(NET))),
        labelled(json.dumps(frames(RELEASE_1))),
        frames(NET),
        by_columns(RELEASE_1),
    ],
    ids=["3", "2.0", "1.6", "unlabelled", "1.4"],
)
def test_each_layout_gives_the_voltage_found_by_hand(content, saved):
    path = saved(json.dumps(content), "net.json")
    assert cosim.flow(path).voltage_pu["mühle.1"] == pytest.approx(by_hand(), abs=1e-8)
    assert notes(path) == []
    line = cosim.flow(path, branches=True).loc["line[0]"]
    amps = 1000 * math.hypot(4, 1) / (math.sqrt(3) * 20 * by_hand())
    assert line.loading_percent == pytest.approx(100 * amps / 200)


def test_a_tap_event_counts_steps_from_neutral(stored):
    path = stored(changed("trafo", tap_min=-3, tap_max=5))
    events = [{"at": 1, "tap": {"trafo[0]": 3}}]
    trace = cosim.run({"feeder": {"source": path}, "run": {"duration": 2}, "events": events}).trace
    assert trace.voltage.sel(node="mühle.1")[-1] == pytest.approx(by_hand(1.045), abs=1e-7)


@pytest.mark.parametrize("model", ["ac", "linear"])
def test_a_phase_shift_changes_nothing_on_a_radial_feeder(model, stored):
    def outcome(degrees):
        scenario = {
            "feeder": {"source": stored(changed("trafo", shift_degree=degrees))},
            "grid": {"model": model},
            "run": {"duration": 5},
            "inverters": [{"buses": "pvsystems"}],
        }
        return cosim.run(scenario).trace.q_kvar.values.ravel()

    assert outcome(0).any()
    assert outcome(150) == pytest.approx(outcome(0), rel=1e-5)


def test_nothing_that_a_file_names_is_imported(stored, tmp_path, monkeypatch):
    (tmp_path / "a_users_module.py").write_text("class Control: pass")
    monkeypatch.syspath_prepend(tmp_path)
    named = {"_module": "a_users_module", "_class": "Control", "_object": "{}"}
    told = " ".join(
        notes(stored(NET | {"controller": [{"object": named}], "extra": named | {"_object": "1"}}))
    )
    assert "a_users_module" not in sys.modules
    assert "controllers do not run" in told
    assert "controller[0] (Control)" in told
    assert "are not read: extra" in told


def test_a_pickle_is_refused_with_the_remedy(tmp_path):
    (path := tmp_path / "net.p").write_bytes(pickle.dumps(NET))
    with pytest.raises(cosim.InputError, match=r"net\.p: pickles.*to_json"):
        cosim.flow(path)


@pytest.mark.parametrize(
    ("net", "told"),
    [
        (changed("line", ice_mm=3), "columns are not read: line.ice_mm"),
        (changed("heat_pump", bus=2), "not read: heat_pump"),
        (NET | {"user_pf_options": {"tdpf": True, "numba": True}}, "not followed: tdpf=True"),
        (changed("trafo", tap_changer_type=None), "tap_pos has no effect on trafo[0]"),
        (changed("load", const_z_p_percent=40), "differ from runpp's: at mühle"),
        (changed("sgen", sn_mva=None), "sn_mva is missing or below the power of sgen[0]"),
        (changed("bus", 1, name="GRID"), "every bus goes by its index"),
        (changed("bus", 1, geo="here"), "coordinates of bus[1]"),
        (NET | {"line": [LINE | {"name": "a"}] * 2}, "table and index: line[0], line[1]"),
    ],
)
def test_what_is_not_carried_over_is_named(net, told, stored):
    (note,) = notes(stored(net))
    assert told in note


@pytest.mark.parametrize(
    ("net", "told"),
    [
        (changed("gen", bus=2, vm_pu=1), "gen[0]: a generator that holds its voltage"),
        (changed("svc", bus=2), "svc[0]: a static compensator"),
        (changed("load", bus=9), "load[0]: bus is 9, and net.bus has no such row"),
        (changed("load", p_mw=None), "load[0]: p_mw has no value"),
        (changed("load", p_mw="1,5"), "load[0]: p_mw must be a number"),
        (changed("load", in_service="no"), "load[0]: in_service must be true or false"),
        (changed("trafo", vkr_percent=20), "trafo[0]: vkr_percent is above vk_percent"),
        (changed("trafo", tap_side="top"), "trafo[0]: tap_side must be 'hv' or 'lv'"),
        (changed("ext_grid", in_service=False), "the net has no source"),
        (changed("switch", bus=0, element=0, et="l", closed=True), "switch[0]: bus[0] is not an"),
        (NET | {"ext_grid": [{"bus": 0, "vm_pu": v} for v in (1, 1.1)]}, "ext_grid[1]: no imped"),
        (NET | {"line": {"_object": "lines.json"}}, "line: not valid JSON"),
        (NET | {"line": 3}, "line: this is not a table"),
        (NET | {"user_pf_options": {"trafo_model": "x"}}, "user_pf_options: trafo_model must be"),
    ],
)
def test_a_fault_is_told_with_its_place(net, told, stored):
    with pytest.raises(cosim.InputError) as error:
        cosim.flow(stored(net))
    assert f"net.json: {told}" in str(error.value)


def test_a_file_cut_short_is_told_so(saved):
    with pytest.raises(cosim.InputError, match="not valid JSON"):
        cosim.flow(saved(json.dumps(labelled(frames(NET)))[:300], "net.json"))


def test_coordinates_are_read_in_both_forms(stored):
    point = json.dumps({"type": "Point", "coordinates": [7.5, 48.25]})
    for net in (changed("bus", geo=point), changed("bus_geodata", x=7.5, y=48.25)):
        assert load_feeder(Path(stored(net))).whole.feeder.buses["grid"].xy == (7.5, 48.25)


def test_shunts_are_switched_by_their_labels(stored):
    def voltage(shunts, **event):
        scenario = {"feeder": {"source": stored(NET | {"shunt": shunts})}, "run": {"duration": 1}}
        trace = cosim.run(scenario | {"events": [{"at": 1, **event}] if event else []}).trace
        return trace.voltage.sel(node="mühle.1", time=1).item()

    bank = {"bus": 2, "p_mw": 0, "q_mvar": -0.5, "step": 1, "max_step": 3}
    switched = voltage([bank, bank | {"q_mvar": 1}], capacitor_on="shunt[0]/2", open="shunt[1]")
    assert switched == pytest.approx(voltage([bank | {"step": 2}]), abs=1e-7)
    assert switched > by_hand() + 0.005


def test_a_static_generator_is_taken_over_by_its_label(stored):
    group = {"buses": ["pvsystem.sgen[0]"], "rule": "none"}
    scenario = {"feeder": {"source": stored(NET)}, "run": {"duration": 1}, "inverters": [group]}
    end = cosim.run(scenario).trace.isel(time=-1)
    assert end.voltage.sel(node="mühle.1").item() == pytest.approx(by_hand(), abs=1e-7)

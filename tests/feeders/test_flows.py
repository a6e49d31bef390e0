"""Ratings, currents and loadings, against OpenDSS and by hand."""

from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from feeders.loading import load_feeder
from tests.support.feeders import random_feeder, two_bus, two_bus_voltage
from tests.support.opendss import PUBLIC, flow_errors, solved
from tests.support.random_models import Writer

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
MODELS = Path(__file__).parent / "models"
ROOT_3 = 3**0.5


def flows(source, model="ac", **options):
    return cosim.flow(source, model, branches=True, **options)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_feeders_agree_with_opendss(data, name):
    path = data / "feeders" / PUBLIC[name]
    assert max(flow_errors(flows(path), solved(path)).values()) < 1e-3


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.dss")), ids=lambda path: path.stem)
def test_small_models_agree_and_keep_their_ratings_when_converted(path, saved):
    ours = flows(path)
    assert max(flow_errors(ours, solved(path)).values()) < 1e-3
    assert flows(saved(load_feeder(path).text)).equals(ours)


@pytest.mark.parametrize("seed", range(4))
def test_random_models_agree(seed, saved):
    path = saved(
        "\n".join(Writer(seed, reads_voltage=False).lines) + "\nset controlmode=off", "m.dss"
    )
    assert max(flow_errors(flows(path), solved(path)).values()) < 1e-3


WIRE = "gmrac=0.02 diam=0.7 rac=0.3 runits=mi radunits=in gmrunits=ft"
CODES = f"""new circuit.c bus1=s basekv=12.47
new linecode.bare r1=1 x1=1 units=kft
new linecode.rated r1=1 x1=1 normamps=400
new wiredata.bare {WIRE}
new wiredata.rated {WIRE} normamps=400
new linegeometry.bare nconds=1 nphases=1 cond=1 wire=bare x=0 h=20
new linegeometry.rated nconds=1 nphases=1 cond=1 wire=rated x=0 h=20
new xfmrcode.bare xhl=3
new linecode.thick r1=0.01 normamps=400
new xfmrcode.rated kvas=[1000 1000]
"""
NORMAL = 1100 / ROOT_3 / 12.47
RATINGS = {
    "line": [
        ("", 400, True),
        ("normamps=400", 400, False),
        ("switch=yes", 400, True),
        ("linecode=bare length=2", 400, True),
        ("linecode=bare normamps=400", 400, False),
        ("normamps=90 linecode=bare", 400, True),
        ("linecode=bare normamps=90 length=3 units=m", 90, False),
        ("linecode=rated", 400, False),
        ("normamps=0", np.nan, False),
        ("geometry=bare", np.nan, False),
        ("geometry=rated", 400, False),
        ("linecode=bare seasons=2 ratings=[200 250]", 400, True),
        ("linecode=bare phases=3 emergamps=500", 400, True),
        ("linecode=bare ratings=[200] emergamps=500", 400, True),
        ("linecode=bare ratings=[200] normamps=400", 400, False),
        ("normamps=400 emergamps=500 ratings=[200]", 400, False),
        ("linecode=thick", 400, False),
        ("like=x16 bus2=copy", 400, False),
        ("like=x11 bus2=barecopy", 400, True),
    ],
    "transformer": [
        ("", NORMAL, True),
        ("xfmrcode=bare", NORMAL, True),
        ("xfmrcode=rated", NORMAL, False),
        ("kvas=[1000 1000]", NORMAL, False),
        ("kvas=[500 500]", NORMAL / 2, False),
        ("normhkva=550", NORMAL / 2, False),
    ],
    "reactor": [("x=1", np.nan, False), ("x=1 normamps=50", 50, False)],
    "capacitor": [("cuf=900", np.nan, False)],
}


def test_a_rating_that_nobody_set_is_known_as_a_default(saved):
    text, expected = CODES, {}
    for kind, cases in RATINGS.items():
        for k, (keys, *rating) in enumerate(cases):
            ends = f"buses=[s t{k}]" if kind == "transformer" else f"bus1=s bus2={kind}{k}"
            text += f"new {kind}.x{k} {ends} {keys}\n"
            expected[f"{kind}.x{k}".removeprefix("line.")] = rating
    path = saved(text + "new reactor.shunt bus1=s kvar=300\nset voltagebases=12.47\ncalcv", "m.dss")
    ours = flows(path)
    assert set(ours.index) == set(expected)
    for name, (amps, is_default) in expected.items():
        assert ours.loc[name, "rating_amps"] == pytest.approx(amps, nan_ok=True), name
        assert ours.loc[name, "rating_is_default"] == is_default, name
    lengths = {
        x.name: x.length_km for x in load_feeder(Path(path)).whole.feeder.lines if x.length_km
    }
    one_kft = dict.fromkeys(("x4", "x5", "x11", "x12", "x13", "x14"), 0.3048)
    assert lengths == pytest.approx(one_kft | {"x3": 0.6096, "x6": 0.003})


def test_two_buses_by_hand(saved):
    table = two_bus(kw=2000, kvar=1000)
    table["lines"][0]["amps"] = 200
    amps = np.hypot(2000, 1000) / (ROOT_3 * 10 * two_bus_voltage(0.01, 0.02, 2, 1))
    loss = 3 * amps**2 / 1000
    columns = ["amps", "loading_percent", "p_kw", "q_kvar"]
    expected = [amps, amps / 2, 2000 + loss, 1000 + 2 * loss]
    assert list(flows(saved(table)).loc["s-a", columns]) == pytest.approx(expected)
    lossless = np.hypot(2000, 1000) / (ROOT_3 * 10)
    expected = [lossless, lossless / 2, 2000, 1000]
    assert list(flows(saved(table), "linear").loc["s-a", columns]) == pytest.approx(expected)


@pytest.mark.parametrize("model", ["ac", "linear"])
@pytest.mark.parametrize("seed", range(6))
def test_a_switch_carries_what_a_very_short_line_would(seed, model, saved):
    """Also in parallel with another, at the source, and beside ideal regulators."""
    table = random_feeder(seed, loops=2)
    ties = [{"name": "in", "from": "s", "to": "0"}, {"name": "twin", "from": "0", "to": "s"}]
    table |= {"switches": table["switches"] + ties, "source": {"bus": "s", "kv": 4.16}}
    table["source"]["x_ohm"] = 0.1 * (seed % 2)
    table["loads"].append({"bus": "s", "kw": 50, "kvar": 9})
    table["capacitors"].append({"bus": "0", "kvar": 90})
    ideal = flows(saved(table), model)
    short = [row | {"r_ohm": 1e-7, "x_ohm": 0} for row in table["switches"]]
    real = flows(saved(table | {"switches": [], "lines": table["lines"] + short}), model)
    columns = ["amps", "p_kw", "q_kvar"]
    assert ideal.loc["in", "amps"] > 5
    np.testing.assert_allclose(ideal[columns], real.loc[ideal.index, columns], 1e-4, 1e-3)


def test_an_ideal_regulator_passes_on_its_power_and_changes_the_current():
    ours = flows("ieee13")
    ratios = 1 + 0.00625 * np.array([10, 8, 11])
    phases = ["amps_1", "amps_2", "amps_3"]
    regulator, line = (ours.loc[name, phases].to_numpy(float) for name in ("reg1", "650632"))
    np.testing.assert_allclose(regulator, ratios * line)
    assert ours.loc["reg1", "p_kw"] == pytest.approx(ours.loc["650632", "p_kw"])
    assert list(ours["loading_percent"].dropna().index) == ["xfm1"]


@pytest.mark.parametrize("single_phase", [False, True])
@pytest.mark.parametrize(
    ("phases", "connection", "bus"),
    [("abc", "wye", "b"), ("abc", "delta", "b"), ("b", "wye", "b.2"), ("ab", "delta", "b.1.2")],
)
def test_a_transformer_is_fully_loaded_at_its_kva(phases, connection, bus, single_phase, saved):
    bank = {"from": "a", "to": "b", "phases": phases, "kva": 50, "from_kv": 10, "to_kv": 0.4}
    bank |= {"r_percent": 0, "x_percent": 0.001}
    bank |= {"from_connection": connection, "to_connection": connection}
    line = {"from": "s", "to": "a", "phases": phases, "r_ohm": 0.001, "x_ohm": 0, "amps": 10}
    load = {"bus": bus, "kw": 40, "kvar": 30, "connection": connection}
    table = {"format": 2, "source": {"bus": "s", "kv": 10}, "lines": [line], "loads": [load]}
    ours = flows(saved(table | {"transformers": [bank]}), single_phase=single_phase)
    assert ours.loc["a-b", "loading_percent"] == pytest.approx(100, rel=1e-4)
    if phases != "ab":
        amps = 50 / len(phases) / (10 / ROOT_3)
        assert ours.loc["s-a", "loading_percent"] == pytest.approx(10 * amps, rel=1e-4)


def test_an_element_with_only_its_kva_is_rated_by_that(saved):
    path = MODELS / "transformers.dss"
    table = dict(load_feeder(path).document.data)
    table["elements"] = [{k: x for k, x in row.items() if k != "amps"} for row in table["elements"]]
    ratios = (flows(path)["rating_amps"] / flows(saved(table))["rating_amps"]).filter(like="trans")
    assert ratios.notna().all()
    assert ratios.median() == pytest.approx(1.1, rel=1e-3)


def tables(folder, header, *cells):
    rows = [f"{k},{k + 1},1,2,{cell}" for k, cell in enumerate(cells, 1)]
    (folder / "lines.csv").write_text("\n".join([f"from,to,r_ohm,x_ohm,{header}", *rows]))
    (folder / "bases.csv").write_text("v_base_kv,substation_bus\n10,1")
    return folder


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("rating_a", 200),
        ("Ampacity", 200),
        ("Imax (A)", 200),
        ("normamps", 200),
        ("max_i_ka", 0.2),
        ("Rating [MVA]", 2 * ROOT_3),
        ("rateA", 2 * ROOT_3),
        ("s_max_kva", 2000 * ROOT_3),
    ],
)
def test_tables_give_ratings(tmp_path, header, cell):
    ours = flows(tables(tmp_path, header, cell, 0, "", "n/a"))["rating_amps"]
    assert list(ours) == pytest.approx([200, np.nan, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize("header", ["rating", "rate_a"])
def test_a_rating_with_no_unit_is_not_guessed(tmp_path, header):
    with pytest.warns(cosim.CosimWarning) as caught:
        assert flows(tables(tmp_path, header, 200))["rating_amps"].isna().all()
    assert any("states no unit" in str(each.message) for each in caught)


def test_a_negative_rating_is_refused(tmp_path):
    with pytest.raises(cosim.InputError, match=r"lines\.csv, line 2: .* negative"):
        flows(tables(tmp_path, "rating_a", -5))


def test_the_command_gives_volts_bases_and_flows():
    nodes = cosim.flow("ieee13", volts=True)
    assert nodes.loc["634.1", "base_volts"] == pytest.approx(480 / ROOT_3)
    assert nodes.loc["634.1", "voltage_volts"] == pytest.approx(0.9940 * 480 / ROOT_3, rel=5e-4)
    lines = CliRunner().invoke(app, ["flow", "ieee13", "--branches"]).stdout.splitlines()
    assert lines[0].startswith("branch,kind,from_bus,to_bus,")
    assert len(lines) == 1 + 11 + 3

import numpy as np
import pytest

import cosim
from feeders import limits
from feeders.io import buses, text
from tests.support.opendss import flow
from tests.support.runs import run, scenario

TABLES = {
    "bases.csv": "v_base_kv,s_base_mva,substation_bus\n10,1,1\n",
    "lines.csv": "from_bus,to_bus,r_ohm,x_ohm\n1,007,0.5,1.25\n007,671.10,1.5,0.75\n",
    "loads.csv": "bus,p_kw,q_kvar\n007,1200,400.5\n671.10,300,100\n",
}


def folder(tmp_path, encoding="utf-8", **changed):
    for name, content in (TABLES | {f"{k}.csv": v for k, v in changed.items()}).items():
        (tmp_path / name).write_bytes(content.encode(encoding))
    return tmp_path


@pytest.fixture
def expected(saved):
    lines = [("1", "007", 0.5, 1.25), ("007", "671.10", 1.5, 0.75)]
    table = {"format": 1, "single_phase": True, "source": {"bus": "1", "kv": 10}}
    table["lines"] = [
        dict(zip(("from", "to", "r_ohm", "x_ohm"), row, strict=True)) for row in lines
    ]
    table["loads"] = [
        {"bus": "007", "kw": 1200, "kvar": 400.5},
        {"bus": "671.10", "kw": 300, "kvar": 100},
    ]
    return flow(saved(table))[0]


@pytest.mark.parametrize(
    "changed",
    [
        {},
        {
            "encoding": "utf-16",
            "lines": TABLES["lines.csv"].replace(",", "\t").replace("\n", "\r\n"),
        },
        {
            "lines": "Réseau nord;;;\n;;;\nFROM;To;R (Ω);X [ohm]\n"
            "1;007;0,5;1,25\n;;;\n007;671.10;1,5;0,75\n"
        },
        {"lines": 'sep=|\nto|from|x_pu|r_pu\n="007"|1|0.0125|0.005\n671.10|007|0.0075|0.015'},
        {
            "lines": "From Bus,To Bus,Length (m),R (ohm/km),X (ohm/km)\n"
            "1,007,500,1,2.5\n007,671.10,1500,1,0.5"
        },
        {"loads": 'Bus,P (MW),Q (kvar),\n007,"1,2","400,5",\n671.10,"0,3",100,\n'},
        {"loads": "bus;kW;kvar\n007;1.200;400,5\n671.10;300;100\n"},
        {"loads": 'bus,kW,kvar\n007,"1,200",400.5\n671.10,300,100\n'},
        {"loads": "bus,kW,kVA\n007,1200,1265.0692668783001\n671.10,300,316.22776601683796\n"},
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, expected, changed):
    ours, said = flow(folder(tmp_path, **changed))
    assert list(ours.index) == ["1.1", "007.1", "671.10.1"]
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-12)
    assert not said


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"lines": "from,to,r,x\n1,007,1,1\n"}, "lines.csv, line 1: r: states no unit"),
        ({"loads": "bus,p,q\n007,1,1\n"}, "loads.csv, line 1: p: states no unit"),
        ({"loads": "bus;kw;kvar\n007;1.200;400\n"}, "line 2: kw: 1.200 could be 1.2 or 1200"),
        ({"loads": "bus,kw,kvar\n007,1,2,400\n"}, "line 2: has more cells than the header"),
        ({"loads": "bus,kw,kvar\n\n007,n/a,4\n"}, "line 3: kw: 'n/a' is not a number"),
        ({"loads": "bus,kw,kva\n007,5,4\n"}, "line 2: 5 kW is more than its 4 kVA"),
        ({"loads": "bus,kw,kvar\n007,,4\n"}, "line 2: kw is empty"),
        (
            {"loads": "bus,kw,kvar\n7,1,4\n"},
            "loads.csv, line 2: unknown bus '7'; did you mean '007'",
        ),
        ({"loads": "bus,kw,kvar\né,1,4\n", "encoding": "cp1252"}, "save it as UTF-8"),
        ({"lines": "1,007,1,1\n"}, "found no header row"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(tmp_path, changed, message):
    with pytest.raises(cosim.InputError) as caught:
        cosim.flow(folder(tmp_path, **changed))
    assert message in str(caught.value)


@pytest.mark.parametrize("name", ["sce47", "sce56"])
def test_the_published_tables_give_the_builtin_feeder(data, name):
    ours, said = flow(data / "feeders" / name)
    np.testing.assert_allclose(ours, flow(name)[0], atol=1e-10)
    assert "0.8 lagging is used" in said


def test_an_inverter_list_is_the_group_written_out(tmp_path):
    listing = tmp_path / "pv.csv"
    listing.write_text(
        "Roofs\nBus;Phase;Rating (kVA);P (W);Delay (ms)\n76;;90;30000;1500\n32;C;7,5;5000;\n"
    )
    ours = run(scenario("ieee123", {"buses": str(listing), "delay": 2}))
    group = {"buses": ["76", "32.3"], "kva": [90, 7.5], "kw": [30, 5], "delay": [1.5, 2]}
    assert ours.trace.equals(run(scenario("ieee123", group)).trace)
    listing.write_text("bus,kva\n76,90\n7600,5\n")
    with pytest.raises(cosim.InputError, match=r"pv\.csv, line 3: unknown bus '7600'"):
        cosim.load_scenario(scenario("ieee123", {"buses": str(listing)}))


def test_input_past_the_limits_is_refused(tmp_path, monkeypatch):
    with pytest.raises(cosim.InputError, match=f"over {limits.MOST_SOLVES:,} solves"):
        cosim.run(scenario("sce56", duration=1e9, grid={"period": 0.01}))
    with pytest.raises(cosim.InputError, match="GB of memory; run it into a folder"):
        cosim.run(scenario("ieee123", duration=1e8))
    monkeypatch.setattr(buses, "MOST_NODES", 2)
    with pytest.raises(cosim.InputError, match="3 nodes are over the limit"):
        cosim.flow(folder(tmp_path))
    monkeypatch.setattr(text, "MOST_FILE_BYTES", 10)
    with pytest.raises(cosim.InputError, match="over the limit of"):
        cosim.flow(tmp_path)


def test_a_row_of_units_counts_and_an_error_cell_is_no_comment(tmp_path, expected):
    loads = "bus,P,Q\n-,MW,(kvar)\n# from the 2019 survey\n007,1.2,400.5\n671.10,0.3,100\n"
    np.testing.assert_allclose(flow(folder(tmp_path, loads=loads))[0], expected)
    with pytest.raises(cosim.InputError, match="line 6: unknown bus '#ref!'"):
        cosim.flow(folder(tmp_path, loads=loads + "#REF!,1,1\n"))

"""Branch tables as papers print them."""

from pathlib import Path

import openpyxl
import pytest

import cosim
from feeders.loading import load_feeder
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

CASES = Path(__file__).parents[1] / "cases/files/branch-table-columns"
BASES = "v_base_kv,substation_bus,s_base_mva\n11,1,10"
LINES = "from,to,r_ohm,x_ohm\n1,2,1,1"
LOADS = "bus,p_kw,q_kvar\n2,500,200"
# 500 kW and 200 kvar behind 1 + 1j ohm at 11 kV, by the two-bus formula.
HALF = 0.5 - 0.7 / 121
FAR_PU = (HALF + (HALF**2 - 2 * 0.29 / 121**2) ** 0.5) ** 0.5


def folder(tmp_path, **changed):
    for name, text in ({"bases": BASES, "lines": LINES, "loads": LOADS} | changed).items():
        if text:
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
    return tmp_path


def workbook(tmp_path, sheets):
    book = openpyxl.Workbook()
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for line in text.split("\n"):
            sheet.append([float(cell) if cell[0].isdigit() else cell for cell in line.split(",")])
    book.save(tmp_path / "feeder.xlsx")
    return tmp_path / "feeder.xlsx"


def far_pu(path):
    return cosim.flow(path).voltage_pu["2.1"]


@pytest.mark.parametrize("case", "abcd")
def test_the_cases(case):
    assert far_pu(CASES / case) == pytest.approx(FAR_PU, abs=1e-8)
    assert round(FAR_PU, 4) == 0.9942


@pytest.mark.parametrize(
    "changed",
    [
        {"lines": "from,to,Length,r_ohm,x_ohm\n1,2,7,1,1"},
        {"lines": "from,to,length,unit,R (ohm/km),X (ohm/km)\n1,2,500,m,2,2"},
        {"lines": "from,to,R (pu),X (pu),R (ohm),X (ohm)\n1,2,0.08,0.08,1,1"},
        {"lines": "from,to,length_km,r_ohm_km,x_ohm_km,r_ohm,x_ohm\n1,2,3,0.33,0.33,1,1"},
        {"lines": "from,to,r_pu,x_pu,r_ohm,x_ohm\n1,2,9,9,1,1", "bases": "v_base_kv\n11"},
        {"lines": "from,to,r_ohm,x_ohm,status\n1.0,2.0,1,1,1.0\n1,2.00,5,5,0.0"},
        {"lines": "from;to;r_ohm;x_ohm;status\n1,0;2,0;1;1;1,0"},
        {"loads": "bus,p_pu,q_pu,p_kw,q_kvar\n2.0,0.05,0.02,500,200"},
        {"lines": "from,to,r_ohm,x_ohm,p_kw,q_kvar\n1,2,1,1,7,7"},
        {"loads": None, "lines": "from,to,r_ohm,x_ohm,P (K W),Q (k VAr)\n1,2,1,1,500,200"},
        {"loads": "Bus number,PL (kW),QL (kvar)\n2,500,200"},
        {"loads": "bus number,PL (kW),QL,bus,kw,kvar\n7,7,7,2,500,200"},
        {"lines": "sending end,from,to,receiving end,r_ohm,x_ohm\nsub,1,2,mill,1,1"},
        {"loads": None, "buses": "Bus No.,Pd (kW),Qd (kvar)\n1,0,0\n2,500,200"},
        {"loads": None, "lines": "from,to,r_ohm,x_ohm,load bus,kW,kvar\n2,1,1,1,2,500,200"},
        {
            "loads": None,
            "lines": "No.,Sending bus,Receiving bus,R (Ω),X (Ω),PL (MW),QL (Mvar),Status\n"
            "1,1,2,1,1,0.5,0.2,1\n2,1,2,3,3,-,-,0",
        },
    ],
)
def test_other_ways_to_print_that_feeder(tmp_path, changed):
    assert far_pu(folder(tmp_path, **changed)) == pytest.approx(FAR_PU, abs=1e-8)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"lines": "from,to,r_ohm,x_ohm,r_pu,x_pu\n1,2,1,1,0.826,0.826"}, "r_pu makes that 9.995"),
        ({"lines": "from,to,r_ohm,x_ohm,R (ohm)\n1,2,1,1,1"}, "a second column for r"),
        ({"lines": "from,to,length,r_ohm_km,x_ohm_km\n1,2,1,1,1"}, "needs a length with its unit"),
        ({"lines": "from,to,length_m,length_unit,r_ohm,x_ohm\n1,2,1,km,1,1"}, "unlike its header"),
        ({"lines": "from,to,r_ohm,x_ohm,status\n1,2,1,1,0.5"}, "'0.5' is unclear"),
        (
            {"loads": None, "lines": "from,to,r_ohm,x_ohm,kW,kvar\n1,2,1,1,5,2\n3,2,1,1,5,2"},
            "line 3: bus 2 is the source or has a load already",
        ),
        (
            {"bases": None, "loads": "bus,kW,kvar,base kV\n1,0,0,33\n2,5,2,11"},
            "give 2 voltage levels",
        ),
    ],
)
def test_what_could_be_read_two_ways_is_refused(tmp_path, changed, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.flow(folder(tmp_path, **changed))


def test_buses_that_differ_by_their_decimals_stay_apart(tmp_path):
    lines = f"{LINES}\n2,2.1,1,1\n2.1,2.0,1,1"
    assert len(cosim.flow(folder(tmp_path, lines=lines))) == 4


@pytest.mark.parametrize("far", [["999", "1,000"], ["999", "1.000"], ["1,000", "1,001"]])
def test_bus_one_thousand_is_not_bus_one(tmp_path, far):
    lines = f'{LINES}\n2,"{far[0]}",1,1\n"{far[0]}","{far[1]}",1,1'
    voltages = cosim.flow(folder(tmp_path, lines=lines)).voltage_pu
    assert sorted(voltages) == pytest.approx([FAR_PU, FAR_PU, FAR_PU, 1], abs=1e-8)


@pytest.mark.parametrize(
    ("changed", "note"),
    [
        ({"lines": f"{LINES}\n2,3,1,1\n3,1.0,1,1"}, "both 1.0 and 1, and such names are taken"),
        ({"loads": None, "buses": "bus,capacity_kw\n2,5"}, "buses.csv are taken to be loads"),
        ({"bases": None, "loads": "bus,kw,kvar,V\n2,1,1,230"}, "'V' is taken as the feeder's"),
        (
            {"loads": None, "lines": "from,to,r_ohm,x_ohm,P (kWw),Q (kvar)\n1,2,1,1,5,2"},
            "P (kWw): states no unit that is known",
        ),
    ],
)
def test_what_is_inferred_or_left_out_is_said(tmp_path, changed, note):
    assert note in "\n".join(load_feeder(folder(tmp_path, **changed)).notes)


def test_pandapowers_workbook_does_not_pass_for_branch_tables(tmp_path):
    sheets = {"bus": "vn_kv\n11", "line": LINES, "load": LOADS, "dtypes": "element,column,dtype"}
    with pytest.raises(cosim.InputError, match=r"pandapower's Excel export .*to_json"):
        cosim.flow(workbook(folder(tmp_path), sheets))


def test_a_table_of_lines_is_known_by_its_header(tmp_path):
    (folder(tmp_path, lines=None) / "lines.txt").write_text(LINES.replace(",", "\t"))
    assert far_pu(tmp_path / "lines.txt") == pytest.approx(FAR_PU, abs=1e-8)


@pytest.mark.parametrize(
    "sheets",
    [
        {"Branch data": LINES, "Load data": LOADS, "Bases": BASES},
        {"Sheet1": LOADS, "Sheet2": LINES, "Sheet3": BASES},
        {"Buses": "bus,p_kw,q_kvar,baseKV\n2,500,200,11"} | {"11 kV feeder": LINES},
        {"lines": "from,to,r_ohm,x_ohm,P (kW),Q (kvar)\n1,2,1,1,500,200", "base": BASES},
    ],
)
def test_a_workbook(tmp_path, sheets):
    assert far_pu(workbook(tmp_path, sheets)) == pytest.approx(FAR_PU, abs=1e-8)


def test_a_workbook_asks_for_its_voltage_and_takes_no_other_sheet_for_loads(tmp_path):
    path = workbook(tmp_path, {"lines": LINES, "Generators": LOADS})
    with pytest.raises(cosim.InputError, match="add a sheet named bases"):
        cosim.flow(path)
    (tmp_path / "bases.csv").write_text(BASES)
    assert far_pu(path) == pytest.approx(1)
    assert "these sheets are not used: Generators" in load_feeder(path).notes[0]
    with pytest.raises(cosim.InputError, match="sheet loads, line 2: unknown bus '3"):
        cosim.flow(workbook(tmp_path, {"lines": LINES, "loads": "bus,kw,kvar\n3,1,1"}))


def test_an_inverter_list_may_write_its_buses_as_floats(tmp_path):
    (path := tmp_path / "pv.csv").write_text("bus,phase,kva\n675.0,,90\n671.0,2.0,30\n")
    listed = run(scenario("ieee13", {"buses": str(path)}), tmp_path / "out")
    group = {"buses": ["675", "671.2"], "kva": [90, 30]}
    assert listed.trace.equals(run(scenario("ieee13", group)).trace)
    assert listed.trace.equals(run(tmp_path / "out" / "scenario.toml").trace)

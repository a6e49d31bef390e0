"""Unusual elements give OpenDSS's voltages, or a refusal that names them."""

from pathlib import Path

import pytest

from feeders.errors import InputError
from feeders.flow.network import Circuit
from feeders.io.document import Document
from feeders.io.reader import build_feeder
from feeders.loading import load_feeder
from feeders.opendss.agreement import check_agreement
from feeders.opendss.importer import run_engine
from tests.feeders.test_opendss_scripts import HEAD, PARTS, TAIL, write
from tests.support.opendss import assert_agree, flow, solved

CASES = Path(__file__).parents[1] / "cases" / "opendss"
UNBALANCE = "new load.u phases=1 bus1=b.1 kv=0.277 kw=60\n"


@pytest.mark.parametrize(
    ("case", "node", "voltage_pu"),
    [
        ("positive-sequence", "mill.1", 0.9910),
        ("induction-machine", "pit.2", 0.9984),
        ("unequal-sequence-z", "mill.2", 1.0037),
        ("stiff-impedance-load", "mill.1", 0.4290),
        ("huge-source-x0", "mill.1", 0.9856),
    ],
)
def test_the_cases_agree_and_survive_conversion(saved, case, node, voltage_pu):
    path = CASES / case / "m.dss"
    ours = flow(path)[0]
    assert ours[node] == pytest.approx(voltage_pu, abs=5e-5)
    assert_agree(ours, solved(path))
    assert_agree(flow(saved(load_feeder(path).text))[0], solved(path))


@pytest.mark.parametrize(
    "extra",
    [
        "new indmach012.m bus1=b kv=0.48 kw=80 kva=120 conn=wye",
        "new indmach012.m bus1=b kv=0.48 kw=-80 kva=120 slip=-0.007",
        "new reactor.r bus1=b bus2=b.4.4.4 z1=[2 1.3] z2=[0.1 0.4] z0=[1 0]",
        "new reactor.r bus1=b bus2=m z1=[.01 .03] z2=[.05 .1] z0=[.1 0]\nnew load.m bus1=m kv=0.48",
        "new vsource.v bus1=b basekv=0.48 angle=-30 z1=[0.01 0.1] z0=[0 1e12]",
        "new load.stiff bus1=b kv=0.48 kw=90000 model=2",
        "new load.stiff bus1=b kv=0.48 kw=9000 model=1",
    ],
)
def test_their_relatives(tmp_path, extra):
    path = write(tmp_path, {"m.dss": f"{HEAD}{PARTS}{UNBALANCE}{extra}\n{TAIL}"})
    assert_agree(flow(path)[0], solved(path))


@pytest.mark.parametrize(
    ("table", "name", "key", "wrong", "expected"),
    [
        ("loads", "u", "kw", 90, "so load.u uses"),
        ("loads", "x", "kw", 300, "so load.x uses"),
        ("loads", "x", "kw", 1e9, "so load.x uses"),
        ("lines", "l", "r_ohm", 3.0, "so line.l uses"),
        ("lines", "l", "closed", False, "check the phases of line.l"),
    ],
)
def test_a_disagreement_names_the_element(tmp_path, table, name, key, wrong, expected):
    answer = run_engine(write(tmp_path, {"m.dss": HEAD + PARTS + UNBALANCE + TAIL}))
    next(row for row in answer["data"][table] if row["name"] == name)[key] = wrong
    circuit = Circuit(build_feeder(Document("m", answer["data"]), "m"))
    with pytest.raises(InputError, match=expected):
        check_agreement(circuit, answer["voltages"], "m")

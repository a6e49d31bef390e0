"""Small files that ask for much time or memory."""

import io
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from feeders.errors import InputError
from feeders.loading import load_feeder
from feeders.matpower import script
from feeders.matpower.script import read_script
from feeders.pandapower.json_file import rows_of

CASES = Path(__file__).parents[1] / "cases/stress"
BOOK = CASES / "workbook-thousands/feeder.xlsx"
CASE = "".join((CASES / "matpower-memory/many.m").read_text().splitlines(keepends=True)[:5])
FEEDER = 'format = 2\nsingle_phase = true\n[source]\nbus = "0"\nkv = 11\n'


def refusal(path, content=None):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(InputError) as caught:
        load_feeder(path)
    return str(caught.value)


@pytest.mark.parametrize(("name", "line"), [("many.m", 7), ("text.m", 28)])
def test_a_case_has_one_budget_for_all_its_statements(name, line):
    said = refusal(CASES / "matpower-memory" / name)
    assert f"{name}, line {line}:" in said
    assert "the file makes over" in said


@pytest.mark.parametrize(
    "statements",
    [
        "a = ones(100);" + "b = tan(a);" * 100,
        "a = ones(100); a = " + "-" * 100 + "a;",
        "a = " + "[" * 40 + "ones(1e4, 1)" + "]" * 40,
        "a = ones(1e4, 1);" + "b = a(a, 1);" * 20,
        "a = ones(100);" + "b = a; b(1, 1) = 0;" * 100,
        "a = zeros(1e15, 0); a(:, :) = 1;",
        "a = 1:1e15;",
        "a = 1; a(1e9, 1e9) = 1;",
        "a" + ".a" * 2000 + " = 1;",
        "".join(f"a.a{k} = 1;" for k in range(1000)),
    ],
    ids=lambda statements: statements[:30],
)
def test_every_kind_of_statement_draws_on_it(tmp_path, monkeypatch, statements):
    monkeypatch.setattr(script, "_ENTRIES", 200_000)
    assert "the file makes over" in refusal(tmp_path / "a.m", CASE + statements)


def test_many_small_edits_of_a_large_matrix_are_within_it():
    edits = "".join(f"mpc.a({k}, 1) = mpc.a({k}, 2) + {k};" for k in range(1, 1001))
    fields, _ = read_script(Path("a.m"), "mpc.a = ones(1000);" + edits)
    assert fields["a"][:, 0].tolist() == list(range(2, 1002))


@pytest.mark.parametrize(
    ("copy", "back"), [("b = mpc.a", "b"), ("b = mpc", "b.a"), ("b = mpc.a'", "b'")]
)
def test_an_edit_leaves_an_earlier_copy_alone(copy, back):
    text = f"mpc.a = [1 2]; mpc.a(1) = 3; {copy}; mpc.a(2) = 4; mpc.b = {back};"
    fields, _ = read_script(Path("a.m"), text)
    assert (fields["a"].tolist(), fields["b"].tolist()) == ([[3, 4]], [[3, 2]])


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("a = {1};" + "a = {a a};" * 60 + "mpc.version = a;", "version 'list'"),
        ("mpc.branch = ones(1e5, 1) .* mpc.branch;", "branch is 100000 by 13"),
        ("mpc.bus(1, 1e6) = 1;", "bus is 2 by 1000000"),
        ("a = [" + "1" * 60_000 + "x];", "line 6"),
    ],
    ids=["lists", "rows", "columns", "digits"],
)
def test_a_case_that_is_cheap_to_state_and_dear_to_use(tmp_path, statements, message):
    assert message in refusal(tmp_path / "a.m", CASE + statements)


def mat(value, **options):
    file = io.BytesIO()
    savemat(file, {"mpc": value}, **options)
    return file.getvalue()


def test_a_mat_file_is_not_trusted_for_its_sizes_and_types(tmp_path):
    path, tag = tmp_path / "a.mat", struct.Struct("=II").pack
    packed = mat(np.zeros((3000, 3000), np.uint8), do_compression=True)
    assert "unpacks into far more" in refusal(path, packed)
    cells = mat(np.array([["a", "b", "c"]], dtype=object))
    assert "unpacks into far more" in refusal(path, cells.replace(tag(1, 3), tag(40_000, 40_000)))
    numbers = mat({"a": np.ones((1, 3)), "b": 1.0})
    for kind in (0, 14, 200):
        assert "damaged" in refusal(path, numbers.replace(tag(9, 24), tag(kind, 24)))
    assert "damaged" in refusal(path, numbers.replace(tag(6, 0), tag(0x806, 0)))  # as if complex


def with_rows(rows):
    file = io.BytesIO()
    with zipfile.ZipFile(BOOK) as old, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            more = rows.encode() if name.endswith("sheet1.xml") else b""
            new.writestr(name, old.read(name).replace(b"</sheetData>", more + b"</sheetData>"))
    return file.getvalue()


@pytest.mark.parametrize(
    "rows",
    [
        '<row r="2000000000"><c><v>1</v></c></row>',
        "".join(f'<row r="{k}"><c r="XFD{k}"><v>1</v></c></row>' for k in range(4, 1000)),
        '<row r="4"><c r="XFD4"><v>1</v></c></row>' + "<row><c><v>1</v></c></row>" * 1000,
        "<row/>" * 2_000_000,
    ],
    ids=["far row", "far columns", "one wide row", "packed"],
)
def test_a_workbook_has_one_budget(tmp_path, rows):
    assert "unpacks into far more" in refusal(tmp_path / "a.xlsx", with_rows(rows))


def kw(path):
    return [load["kw"] for load in load_feeder(path).document.data["loads"]]


def with_loads(tmp_path, first, second):
    book = openpyxl.load_workbook(BOOK)
    book.worksheets[1]["B2"], book.worksheets[1]["B3"] = first, second
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


def test_a_text_cell_is_read_with_the_mark_of_the_other_text_cells(tmp_path):
    assert kw(BOOK) == [1200.5, 1500]
    assert kw(with_loads(tmp_path, "1200.5", "1.500")) == [1200.5, 1.5]


def test_a_number_cell_is_itself_and_says_nothing_of_text_cells(tmp_path):
    assert kw(with_loads(tmp_path, "1.200,5", 1.234)) == [1200.5, 1.234]
    said = refusal(with_loads(tmp_path, 1200.5, "1.500"))
    assert "line 3: p_kw: 1.500 could be 1.5 or 1500; the cell holds text" in said


@pytest.mark.parametrize(("first", "second"), [('"1.200,5"', 1500), ("1200", 1.5)])
def test_decimal_commas_in_quotes_count_between_commas_too(tmp_path, first, second):
    (tmp_path / "bases.csv").write_text("v_base_kv,substation_bus\n11,0\n")
    (tmp_path / "lines.csv").write_text("from,to,r_ohm,x_ohm\n0,1,1,1\n1,2,1,1\n")
    (tmp_path / "loads.csv").write_text(f"bus,kw,kvar\n1,{first},0\n2,1.500,0\n")
    assert kw(tmp_path)[1] == second


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.toml", "a" + ".a" * 40_000 + " = 1", "nested too deeply"),
        ("a.toml", "a = " + "[" * 200 + "]" * 200, "nested too deeply"),
        ("a.toml", FEEDER + "[[lines]]\nswitch = 0x" + "f" * 9000, "far too long"),
        ("a.toml", 'name = """' + "\n" * 20_000 + '"""\nbad = 1', "bad: unknown key"),
        ("a.toml", FEEDER + f"[[lines]]\nphases = {[1] + [0] * 20_000}", "20,001 conductors"),
        ("a.xyz", "\n" * 100_000 + "?", "A feeder can be"),
        (
            "lines.csv",
            "from,to,r_ohm,x_ohm,base_kv\n0,1," + "1" * 100_000 + "x,1,11",
            "not a number",
        ),
    ],
    ids=["key", "lists", "number", "text", "phases", "blank", "digits"],
)
def test_a_long_or_deep_value(tmp_path, name, content, message):
    assert message in refusal(tmp_path / name, content)


def test_a_pandapower_table_whose_columns_share_no_rows():
    with pytest.raises(InputError, match="not a table as pandapower writes one"):
        rows_of({f"c{k}": {str(k): 1} for k in range(8000)})


def test_checking_stops_at_the_faults_that_are_shown(tmp_path):
    loads = "".join(f'[[loads]]\nbus = "x{k}"\nkw = 1\nkvar = 1\n' for k in range(60))
    problems = refusal(tmp_path / "a.toml", FEEDER + loads).splitlines()
    assert len(problems) == 51
    assert "line 202: loads[50]: unknown bus 'x49'" in problems[49]
    assert problems[50].endswith("and more problems")

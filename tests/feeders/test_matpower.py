import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import cosim
from feeders.loading import load_feeder
from feeders.matpower.columns import INDEX_FUNCTIONS
from feeders.matpower.script import read_script
from tests.support.grid_models import model_at_every_node
from tests.support.matpower import published, read_published, solve, written
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

TINY = Path(__file__).parents[1] / "cases/files/other-feeder-formats/tiny3.m"
DISTRIBUTION = (
    "4_dist 10ba 12da 15da 15nbr 16am 16ci 17me 18 18nbr 22 28da 33bw 33mg 34sa 38si 51ga 51he 69 "
    "70da 74ds 85 94pi 118zh 136ma 141 533mt_hi 533mt_lo 1197"
)


def phasors(path):
    table = cosim.flow(path)
    voltages = table.voltage_pu * np.exp(1j * np.radians(table.angle_deg))
    return {int(node.removesuffix(".1")): v for node, v in voltages.items()}


def assert_solves(path, case):
    assert phasors(path) == pytest.approx(solve(case), abs=1e-7, rel=0)


def notes(path):
    return "\n".join(load_feeder(path).notes)


def bus(number, kind=1, p=0.0, q=0.0, g=0.0, b=0.0, kv=11, angle=0.0):
    return [number, kind, p, q, g, b, 1, 1, angle, kv, 1, 1.1, 0.9]


def gen(at, p=0.0, q=0.0, v=1.0, status=1, limit=9):
    return [at, p, q, limit, -limit, v, 100, status, 2, 0]


def branch(f, t, r=0.03, x=0.05, b=0.0, mva=0.0, tap=0.0, shift=0.0, status=1):
    return [f, t, r, x, b, mva, 0, 0, tap, shift, status, -360, 360]


def small(**changed):
    buses = [bus(1, 3), bus(2, p=0.4, q=0.1), bus(3, p=0.9, q=0.3)]
    case = {"baseMVA": 10, "bus": buses, "gen": [gen(1)], "branch": [branch(1, 2), branch(2, 3)]}
    return case | changed


@pytest.fixture
def path(tmp_path):
    return tmp_path / "made.m"


@pytest.mark.parametrize("name", DISTRIBUTION.split())
def test_a_distribution_case_agrees_with_an_independent_solver(name):
    assert_solves(published(f"case{name}"), read_published(f"case{name}"))


@pytest.mark.parametrize(
    ("name", "lowest_pu", "loss_kw"),
    [("case33bw", (0.91309, 5e-6), (202.68, 5e-3)), ("case69", (0.9092, 5e-5), (225.0, 0.05))],
)
def test_ohms_and_kilowatts_give_the_published_figures(name, lowest_pu, loss_kw):
    nodes, grid = model_at_every_node(str(published(name)), "ac")
    solution = grid.solve(np.zeros(len(nodes)), np.zeros(len(nodes)))
    assert solution.voltage_pu.min() == pytest.approx(lowest_pu[0], abs=lowest_pu[1])
    assert solution.loss_kw == pytest.approx(loss_kw[0], abs=loss_kw[1])
    assert not notes(published(name))


def test_column_names_are_those_of_matpowers_own_functions():
    for function, ours in INDEX_FUNCTIONS.items():
        file = published("case9").parents[1] / "lib" / f"{function}.m"
        head, _, body = file.read_text().partition(f"= {function}")
        values = dict(
            line.split(";")[0].split("=") for line in body.split("\n") if line[:1].isupper()
        )
        values = {name.strip(): int(value) for name, value in values.items()}
        order = head.partition("[")[2].replace("...", "").replace(",", " ").strip("] ").split()
        assert list(ours.items()) == [(name, values[name]) for name in order]


def test_the_smallest_case_matches_the_two_bus_formula():
    z, s = 0.03 + 0.05j, 0.04 + 0.01j
    half = 0.5 - (z * s.conjugate()).real
    assert abs(phasors(TINY)[2]) == pytest.approx(
        (half + (half**2 - abs(z * s) ** 2) ** 0.5) ** 0.5
    )
    assert not notes(TINY)


def random_case(seed):
    """Two sources, three levels, taps, shifts, charging, shunts, generators, ties and a PV bus."""
    rng = np.random.default_rng(seed)
    numbers = rng.permutation(900)[:12] + 1
    buses = [
        bus(n, 1, *rng.uniform(-0.1, 0.4, 3), rng.uniform(-0.3, 0.3), kv=rng.choice([0.4, 11, 11]))
        for n in numbers
    ]
    buses[0][1], buses[0][8], buses[5][1], buses[7][1], buses[11][1] = 3, 10, 2, 3, 4
    buses[7][8] = 9
    gens = [gen(numbers[0], v=1.03), gen(numbers[7], v=1.01), gen(numbers[5], 0.3, v=1.02)]
    gens += [gen(numbers[5], 0.1, v=1.02, limit=1), gen(numbers[3], 0.5, -0.2, v=1.3)]
    gens += [gen(numbers[4], 5, status=0), gen(numbers[2], -0.2, -0.1), gen(numbers[11], 3)]
    pairs = [(k, rng.integers(k)) for k in range(1, 12)] + [(2, 9), (2, 9), (4, 10)]
    branches = [
        branch(
            *rng.permutation(numbers[list(pair)]),
            *rng.uniform([-0.002, 0.02, 0], [0.03, 0.06, 0.02]),
            tap=rng.choice([0, 0, 1, 0.98, 1.02]),
            shift=rng.choice([0, 0, 0, 1.5]),
            status=int(pair != (4, 10) or k < 11),
        )
        for k, pair in enumerate(pairs)
    ]
    return {"baseMVA": 10, "bus": buses, "gen": gens, "branch": branches}


@pytest.mark.parametrize("seed", range(12))
def test_random_cases_agree_and_so_do_their_conversions(seed, path):
    assert_solves(written(path, case := random_case(seed)), case)
    path.with_suffix(".toml").write_text(load_feeder(path).text)
    assert phasors(path.with_suffix(".toml")) == phasors(path)


def test_a_vector_groups_shift_reaches_a_pv_bus(path):
    case = small(branch=[branch(1, 2, tap=0.99, shift=150), branch(2, 3)])
    case["bus"][2][1] = 2
    case["gen"].append(gen(3, 0.2, v=1.01, limit=0.01))
    assert_solves(written(path, case), case)
    assert np.angle(phasors(path)[2], deg=True) == pytest.approx(-150, abs=1)
    assert "do not adjust them" in notes(path)
    assert "outside QMIN to QMAX" in notes(path)


def test_a_transmission_grid_is_refused_with_the_cause():
    with pytest.raises(cosim.InputError, match="needs its 53 PV buses to hold their voltage"):
        cosim.flow(published("case118"))


def test_version_1_and_mat_files(tmp_path, path):
    case = small(branch=[branch(1, 2)[:11], branch(2, 3, tap=1.02)[:11]])
    text = written(path, case).read_text().replace("mpc.version = '2';", "").replace("mpc.", "")
    path.write_text(text.replace("mpc =", "[baseMVA, bus, g, branch] =").replace("gen =", "g ="))
    assert_solves(path, case)
    names = np.array(["Sub", "Mill", "Farm"], dtype=object)
    for k, stored in enumerate((case, {"mpc": case | {"bus_name": names}}, {"results": case})):
        savemat(file := tmp_path / f"{k}.mat", stored, do_compression=bool(k))
        assert_solves(file, case)
    assert "'Sub' is bus 1" in notes(tmp_path / "1.mat")
    for raw, message in (
        (file.read_bytes()[:200], "cannot be read"),
        (b"MATLAB 7.3 MAT-file" + bytes(600), "version 7.3"),
    ):
        file.write_bytes(raw)
        with pytest.raises(cosim.InputError, match=message):
            cosim.flow(file)
    savemat(file, {"a": case, "b": case})
    with pytest.raises(cosim.InputError, match="several cases"):
        cosim.flow(file)


def test_a_case_is_known_by_its_content(tmp_path):
    assert_solves(written(tmp_path / "case.txt", small()), small())


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x = [1 -2, 1 - 2, 1-2 +3]", [[1, -2, -1, -1, 3]]),
        ("x = [-2^2 2^-1 2^3^2 1/2/4 2*-3 1d2 .5 5.]", [[-4, 0.5, 64, 0.125, -6, 100, 0.5, 5]]),
        ("a = 3; x = [a (1) (a -1) a' 6/sqrt(9)]", [[3, 1, 2, 3, 2]]),
        ("x = [1 2 ... it's % here\n 3 % ] no\n\n 4,5,6;;]", [[1, 2, 3], [4, 5, 6]]),
        ("x = [1 2...\n -3]", [[1, 2, -3]]),
        ("x = 1;\n%{\nx = 2;\n %{\n %}\nx = 3;\n%}\n%{ no block\nx = x + 4", [[5]]),
        ("s = 'it''s 5% ]'; x = 1./[2 4]", [[0.5, 0.25]]),
        ("x = [1 2; 3 4]'; x(end, :) = x(1, end:-1:1) .* [2 3]", [[1, 3], [6, 3]]),
        ("x = [1 2]; x(end + 1, :) = [3; 4]; x(:, 3) = 9", [[1, 2, 9], [3, 4, 9]]),
        ("a.b = [1 2]; c = a; c.b(2) = 5; x = [a.b; c.b]", [[1, 2], [1, 5]]),
        ("x = [ones(2, 1) (1:2)']; x = x * size(x, 1)", [[2, 2], [2, 4]]),
        ("[~, QD] = idx_brch; x = QD; define_constants; x = [x QD]", [[2, 4]]),
        ("x = 1; return\nx = 2", [[1]]),
    ],
)
def test_expressions_mean_what_they_do_in_matlab(text, value, path):
    fields, _ = read_script(path, re.sub(r"\bx\b", "mpc.x", text))
    assert fields["x"].tolist() == value


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "if 0, mpc.baseMVA = 1; end",
        "for k = 1:3",
        "system('touch ran');",
        "!touch ran",
        "convert_units",
        "mpc.bus(:, PD) = 0;",
        "mpc.bus(mpc.bus(:, 2) == 1, 3) = 0;",
        "mpc.branch(2, :) = [];",
        "mpc.bus(:, 3) /= 1000;",
        "mpc.bus(:, 3:4) = mpc.bus(:, 3:4) * [1 2; 3 4];",
        "mpc.bus(:, 3) = [1 2];",
        "mpc.bus(0, 3) = 1;",
        "mpc.bus(end) = 1;",
        "x = mpc.bus(9, 1);",
        "x = [1 2",
        "x = [1.5.2];",
        "x = 3i;",
        "x = 'a' + 1;",
        "x = zeros(1e6);",
        "x = " + "(" * 2000,
        "end, mpc.baseMVA = 1;",
        "function y = sqrt(x)",
    ],
    ids=lambda text: text[:40],
)
def test_any_other_statement_is_refused_by_its_line(statement, path):
    with pytest.raises(cosim.InputError, match=r"made\.m, line 16: .* is not understood"):
        cosim.flow(written(path, small(), statement))


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("mpc.bus(3, 1) = 2;", "line 7: row 3 of bus: BUS_I is 2"),
        ("mpc.branch(2, 2) = 7;", "line 14: row 2 of branch: T_BUS is 7; there is no such bus"),
        ("mpc.branch(:, 3) = mpc.branch(:, 3) / 0;", "line 13: row 1 of branch: BR_R is inf"),
        ("mpc.branch(1, 11) = 2;", "BR_STATUS is 2"),
        ("mpc.branch(1, [3 4 9]) = [0 0 1.1];", "a transformer with no impedance"),
        ("mpc.bus(1, 2) = 1;", "has no slack bus"),
        ("mpc.bus(:, 10) = 12660;", "give it in kV"),
        ("mpc.gen(1, 6) = 11;", "VG is 11"),
        ("mpc.gen = [1 0 0];", "has 3 columns"),
        ("mpc.gen = [1 2\n1 2 3\n1 2];", "line 17: this row has 3 entries"),
        ("mpc.gen = 'none';", "gen is not a matrix"),
        ("mpc.version = '3';", "version '3'"),
        ("mpc.baseMVA = 0;", "baseMVA must be"),
        ("mpc.bus3p = [1 3];", "three-phase"),
        ("mpc = 1;", "not a MATPOWER case"),
        ("mpc.bus(3, 2:3) = [2 900]; mpc.gen(2, :) = [3 0 0 0 0 1 1 1 0 0];", "no power flow"),
    ],
)
def test_a_faulty_case_is_told_its_fault(statement, message, path):
    with pytest.raises(cosim.InputError, match=message):
        cosim.flow(written(path, small(), statement))


@pytest.mark.parametrize(
    ("statement", "note"),
    [
        ("mpc.dcline = [1 2 1]; mpc.mine.x = 1;", "not used: dcline, mine"),
        ("mpc.branch(1, 7) = 5; mpc.branch(1, 14) = 2;", "RATE_B of branch, column 14 of branch"),
        ("mpc.gen(1, 12) = 5;", "PC2 of gen"),
        ("mpc.bus_name = {'a''s'; 'b'; 'c'};", '"a\'s" is bus 1'),
        ("mpc.bus(:, 10) = 0;", "taken as 10 kV"),
        ("mpc.bus(3, 10) = 0;", "taken as that of their neighbours"),
        ("mpc.bus(:, 10) = 12 / sqrt(3);", "line-to-neutral"),
        ("mpc.gen = [];", "held at its own VM"),
        ("mpc.bus(1, 2) = 2;", "the first PV bus, 1, is the slack"),
        ("mpc.bus(3, 2) = 3;", "it is not a source"),
        ("mpc.gen = [mpc.gen; mpc.gen]; mpc.gen(1, 6) = 1.05;", "the last one counts"),
        ("mpc.gen(2, 1:2) = [3 5];", "out of service, and left out: gen2"),
        ("mpc.bus(4, 1:3) = [9 4 0.2];", "isolated buses 9 are left out"),
        ("mpc.gencost = [2 0 0 2 1 0]; mpc.branch(:, 14:17) = 1; mpc.bus(:, 7) = 4;", ""),
    ],
)
def test_what_is_not_modelled_is_named_and_changes_no_voltage(statement, note, path):
    assert_solves(written(path, small(), statement), small())
    assert note in notes(path) and len(load_feeder(path).notes) == bool(note)


def test_a_bus_that_nothing_feeds_is_dead_and_said_to_be(path):
    written(path, small(), "mpc.bus(4, [1:3 10]) = [9 1 0.2 11];")
    assert phasors(path) == pytest.approx(solve(small()) | {9: 0}, abs=1e-7)
    assert "200 kW of the load" in notes(path)


def test_ratings_are_currents_at_the_first_end(path):
    case = small(branch=[branch(1, 2, mva=2), branch(2, 3, mva=1, tap=1)])
    case["bus"][2][9] = 0.4
    v = solve(case)
    currents_pu = [abs((v[k] - v[k + 1]) / (0.03 + 0.05j)) for k in (1, 2)]
    loading = cosim.flow(written(path, case), branches=True).loading_percent
    assert loading.tolist() == pytest.approx([500 * currents_pu[0], 1000 * currents_pu[1]])


def last_voltages(result):
    voltages = result.trace["voltage"].isel(time=-1).to_series()
    return {int(node.removesuffix(".1")): v for node, v in voltages.items()}


def magnitudes(case):
    return pytest.approx({k: abs(v) for k, v in solve(case).items()}, abs=1e-6)


def test_a_run_with_inverters_and_switching_runs_again_from_its_folder(tmp_path):
    source = tmp_path / "case33bw.m"
    source.write_bytes(published("case33bw").read_bytes())
    group = {"buses": ["18", "33"], "kw": 300, "kva": 500, "rule": "constant_q", "constant_q": 0.2}
    events = [{"at": 5, "close": "branch35"}, {"at": 5, "open": "9-10"}]
    result = run(
        scenario(str(source), group, events=events, model="ac", duration=90), tmp_path / "a"
    )
    case = read_published("case33bw")
    case["branch"][[34, 8], 10] = 1, 0
    case["bus"][[17, 32], 2:4] -= 0.3, 0.1
    assert last_voltages(result) == magnitudes(case)
    source.unlink()
    assert run(tmp_path / "a" / "scenario.toml").trace.equals(result.trace)


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
def test_a_group_takes_a_generator_over_and_an_event_closes_a_transformer(path, engine):
    case = small(gen=[gen(1), gen(3, 0.5, 0.2, limit=1.5)])
    case["branch"] += [branch(1, 3, tap=0.98, shift=2, status=0)]
    source, events = str(written(path, case)), [{"at": 2, "close": "1-3"}]
    case["branch"][2][10] = 1
    as_given = {"buses": ["pvsystem.gen2"], "rule": "model"}
    taken = {"buses": "pvsystems", "rule": "constant_q", "constant_q": -0.4}
    # Its rating spans 2 MW and 1.5 Mvar, and so is 2.5 MVA.
    for groups, mvar in (([], 0.2), ([as_given], 0.2), ([taken], -1.0)):
        study = scenario(source, *groups, events=events, model="ac", duration=90)
        study["run"]["engine"] = engine
        case["gen"][1][2] = mvar
        assert last_voltages(run(study)) == magnitudes(case)


def test_parallel_branches_open_together_by_their_buses(path):
    case = small(branch=[branch(1, 2), branch(2, 3), branch(2, 3), branch(1, 3)])
    source = str(written(path, case))
    for name, left in (("2-3#2", [0, 1, 3]), ("2-3", [0, 3])):
        result = run(scenario(source, events=[{"at": 1, "open": name}], model="ac", duration=3))
        assert last_voltages(result) == magnitudes(small(branch=[case["branch"][k] for k in left]))


def test_a_converted_case_still_warns_of_its_pv_bus(tmp_path):
    (file := tmp_path / "f.toml").write_text(load_feeder(published("case4_dist")).text)
    with warnings.catch_warnings(record=True, action="always") as said:
        cosim.run(scenario(str(file), duration=2))
    assert any("gen2: the voltage control of a PV bus" in str(each.message) for each in said)


def test_a_branch_without_impedance_is_an_ideal_switch(path):
    written(path, small(branch=[branch(1, 2), branch(2, 3, r=0, x=0)]))
    merged = solve(small(bus=[bus(1, 3), bus(2, p=1.3, q=0.4)], branch=[branch(1, 2)]))
    assert phasors(path) == pytest.approx(merged | {3: merged[2]}, abs=1e-7)


def test_a_case_is_not_taken_for_a_scenario():
    with pytest.raises(cosim.InputError, match="name it as `source`"):
        cosim.run(TINY)


def test_turning_capacitors_off_leaves_reactors_and_resistors_on(path):
    def case(mvar):
        return small(bus=[bus(1, 3), bus(2, g=0.8), bus(3, b=mvar), bus(4, b=-0.5)]) | {
            "branch": [branch(1, 2), branch(2, 3), branch(3, 4)]
        }

    source, settings = str(written(path, case(0.7))), {"model": "ac", "capacitors": "off"}
    assert last_voltages(run(scenario(source, **settings))) == magnitudes(case(0))
    without = case(0)
    without["bus"][3][5] = 0
    events = [{"at": 1, "open": "shunt4"}]
    assert last_voltages(run(scenario(source, events=events, **settings))) == magnitudes(without)


def test_a_voltage_that_charging_rules_is_doubted(path):
    case = small(bus=[bus(1, 3), bus(2)], branch=[branch(1, 2, r=0, x=1, b=1)])
    assert "has node 2.1 at 2 pu" in notes(written(path, case))  # 1 / (1 - x b / 2)

import numpy as np
import pytest

import cosim
from feeders.io.catalog import find_feeder
from feeders.layout import bus_positions
from feeders.loading import load_feeder
from tests.support.feeders import two_bus

TEXT = """\
# Réseau d'essai
format = 1
source = { bus = "S", kv = 4.16 }
lines = [
  { from = "s", to = "007", r_ohm = 0.2, x_ohm = 0.4 },
  { from = "007", to = "671.10", phases = "ac", r_ohm = [[0.3], [0.1, 0.3]], x_ohm = 0.5 },
]
loads = [{ bus = "671.10.C", kw = 100, kvar = 40 }]
"""


def problems(path):
    with pytest.raises(cosim.InputError) as caught:
        cosim.flow(path)
    return str(caught.value)


def test_bus_names_stay_text(saved):
    voltage = cosim.flow(saved(TEXT))["voltage_pu"]
    assert {"007.1", "671.10.1", "671.10.3"} <= set(voltage.index)
    assert voltage.idxmin() == "671.10.3"


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(saved, tmp_path, encoding, newline):
    path = tmp_path / "f.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert cosim.flow(path).equals(cosim.flow(saved(TEXT)))


def test_a_name_in_an_unknown_code_page_is_not_guessed(tmp_path):
    path = tmp_path / "f.toml"
    path.write_bytes(TEXT.replace("007", "é").encode("cp1252"))
    assert "line 5: lines[1].to: the file's encoding is unknown; save it as UTF-8" in problems(path)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("format = 1", "format = 99", "line 2: format: format 99 is newer"),
        ("format = 1\n", "", "format: is missing"),
        ("x_ohm = 0.4", "xohm = 0.4", "line 5: lines[1].xohm: unknown key 'xohm'; did you mean"),
        ("r_ohm = 0.2", "r_ohm = nan", "line 5: lines[1].r_ohm: must be a finite number"),
        ("r_ohm = 0.2", "r_ohm = -0.2", "line 5: lines[1]: the resistance is negative"),
        ("kv = 4.16 }", "kv = 4,16 }", "decimal point"),
        ('"S"', "“S”", "curly quotes"),
        ('"671.10.C"', '"671.10.B"', "line 8: loads[1]: bus '671.10' has no phase 2"),
        ('"671.10.C"', '"671.1O"', "did you mean '671.10'"),
        ('to = "671.10"', "to = 671.10", "must be in quotes"),
        ('from = "007"', 'from = "07"', "line 6: lines[2]: nothing joins this to the source"),
        ('phases = "ac", ', "", "matrices are for 2 phases and this has 3"),
        ('to = "007",', 'to = "007", phases = "a",', "no branch brings the source to 007.3"),
        ("r_ohm = 0.2, x_ohm = 0.4", 'code = "x", length = 3', "unknown line code 'x'"),
        ("[[0.3], [0.1, 0.3]]", "[[0.3, 0.2], [0.1, 0.3]]", "must be a symmetric matrix"),
    ],
)
def test_a_fault_is_reported_with_its_place(saved, old, new, expected):
    path = saved(TEXT.replace(old, new))
    assert expected in problems(path)
    assert problems(path).startswith(path)


def test_lengths_convert_between_units(saved):
    table = two_bus(kw=1000, kvar=300)
    coded = table | {"length_unit": "ft", "codes": {"c": {"per": "mi", "r_ohm": 2, "x_ohm": 4}}}
    coded["lines"] = [{"from": "s", "to": "a", "code": "c", "length": 2640}]
    np.testing.assert_allclose(cosim.flow(saved(coded)), cosim.flow(saved(table)), atol=1e-12)


def test_a_switch_across_a_tapped_regulator_is_refused(saved):
    table = two_bus(regulators=[{"from": "a", "to": "b", "taps": 3}])
    table["switches"] = [{"from": "a", "to": "b"}]
    assert "shorts a regulator" in problems(saved(table))


def test_a_feeder_without_coordinates_gives_each_bus_its_own_place():
    positions = bus_positions(load_feeder(find_feeder("sce56")).whole.feeder)
    assert len(set(positions.values())) == 56
    assert min(positions, key=positions.get) == "1"

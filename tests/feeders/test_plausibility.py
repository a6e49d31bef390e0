"""Warnings of dead loads, of devices rated for another voltage, and of wrong bases."""

from pathlib import Path

import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from tests.support.opendss import PUBLIC, assert_agree, flow, solved

CASES = Path(__file__).parents[1] / "cases" / "opendss"
FEEDER = {
    "format": 2,
    "source": {"bus": "s", "kv": 10},
    "lines": [{"from": "s", "to": "a", "r_ohm": 0, "x_ohm": 1}],
}


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("dead-loads", "900 kW of the load (50%) is dead at the start: kiln at mil; no branch"),
        ("pv-wrong-kv", "3.666 kV on 6.351 kV (pvsystem.roof). Correct their kV"),
        ("near-miss-base", "0.24 kV at cottage, where the ratings give 0.2078 kV (legs of 120 V)"),
    ],
)
def test_a_model_and_its_conversion_give_the_same_warning(tmp_path, case, expected):
    path, converted = CASES / case / "m.dss", tmp_path / "feeder.toml"
    assert CliRunner().invoke(app, ["convert", str(path), "--out", str(converted)]).exit_code == 0
    for source in (path, converted):
        ours, said = flow(source)
        assert expected in said
        assert len(said.splitlines()) == 1
        assert_agree(ours, solved(path))


def test_an_open_switch_is_told_from_a_missing_phase(saved):
    feeder = FEEDER | {
        "switches": [
            {"from": "a", "to": "b", "closed": False},
            {"from": "a", "to": "c", "phases": "a"},
        ],
        "buses": [{"name": "c", "kv": 10, "phases": "abc"}],
        "loads": [
            {"bus": bus, "kw": kw, "kvar": 0} for bus, kw in zip("abc", (60, 10, 30), strict=True)
        ],
        "generators": [{"name": "mill", "bus": "b", "kw": 5, "kvar": 0}],
    }
    said = flow(saved(feeder))[1]
    assert "10 kW of the load (10%) is dead at the start: b at b; an open branch" in said
    assert "20 kW of the load (20%) is dead at the start: c at c.2.3; no branch" in said
    assert "5 kW of the generation (100%) is dead at the start: mill at b" in said


@pytest.mark.parametrize(("kv", "warns"), [(10, True), (6.35, False)])
def test_a_capacitor_gives_its_kvar_at_its_own_rating(saved, kv, warns):
    ours, said = flow(saved(FEEDER | {"capacitors": [{"bus": "a", "kvar": 900, "kv": kv}]}))
    siemens = 300 / (1000 * kv**2)
    assert ours["a.1"] == pytest.approx(1 / (1 - siemens), abs=1e-8)
    assert ("10 kV on 5.774 kV (capacitor.a)" in said) == warns


@pytest.mark.parametrize(("kw", "warns"), [(5, False), (50, True)])
def test_misrated_loads_are_named_unless_they_are_too_small_to_matter(saved, kw, warns):
    loads = [{"bus": "a", "kw": 900, "kvar": 0}, {"bus": "a.1", "kw": kw, "kvar": 0, "kv": 10}]
    assert ("(load.a.1)" in flow(saved(FEEDER | {"loads": loads}))[1]) == warns


@pytest.mark.parametrize(
    ("bus", "expected"),
    [
        ({"name": "a", "nominal_kv": 11}, "give both, or kv alone"),
        ({"name": "a", "phase_kv": [5, 5]}, "each of the bus's 3 phases"),
        ({"name": "s", "kv": 10, "nominal_kv": 11}, "an ideal source needs"),
    ],
)
def test_a_nominal_voltage_that_cannot_hold_is_refused(saved, bus, expected):
    with pytest.raises(cosim.InputError, match=rf"buses\[1\]: .*{expected}"):
        flow(saved(FEEDER | {"buses": [bus]}))


@pytest.mark.parametrize("master", [*PUBLIC.values(), "european_lv/Master.dss"])
def test_public_feeders_raise_no_doubts(data, master):
    said = flow(data / "feeders" / master)[1]
    assert not [word for word in ("base", "dead", "rated") if word in said]

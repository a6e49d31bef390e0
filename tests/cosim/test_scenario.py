import pytest

import cosim
from cosim.scenario.changes import parse_assignment
from tests.support.runs import scenario

BAD = """\
[feeder]
source = "ieee123"
lode_scale = 0.8

[run]
duration = 50

[[inverters]]
buses = ["76", "1140", "32.1"]
kva = 60
kw = 70
rule = "apdg"
cost = -1
v_ref = nan

[[events]]
at = 60
open = "97-179"
"""
GROUP = {"buses": ["76", "32"], "kva": 60}


def problems(source, changes=None):
    with pytest.raises(cosim.InputError) as caught:
        cosim.load_scenario(source, changes)
    return caught.value.problems


def test_all_faults_come_together_each_with_its_line(saved):
    path = saved(BAD, "bad.toml")
    expected = [
        "line 3: feeder.lode_scale: unknown key 'lode_scale'; did you mean 'load_scale'",
        "line 9: inverters[1].buses[2]: unknown bus '1140'; did you mean '114'",
        "line 9: inverters[1].buses[3]: bus '32' has no phase 1; its nodes are 32.3",
        "line 11: inverters[1].kw: 70 is above kva = 60",
        "line 12: inverters[1].rule: unknown rule 'apdg'; did you mean 'apgd'",
        "line 13: inverters[1].cost: must be at least 0, not -1",
        "line 14: inverters[1].v_ref: must be a finite number",
        "line 17: events[1].at: 60 s is after the end of the run",
        "line 18: events[1].open: unknown switch or line '97-179'; did you mean '97-197'",
    ]
    for problem, start in zip(problems(path), expected, strict=True):
        assert problem.startswith(f"{path}, {start}")


def test_a_missing_feeder_does_not_hide_other_faults(saved):
    found = "\n".join(problems(saved(BAD.replace("ieee123", "mine.toml"))))
    assert "line 2: feeder.source: no such feeder file" in found
    assert "above kva" in found
    assert "after the end" in found


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"buses": ["610"]}, 'use connection = "delta"'),
        ({"connection": "delta"}, "needs two or three phases"),
        ({"buses": [32.3]}, "must be in quotes"),
        ({"buses": []}, "is empty"),
        ({"kva": None}, "kva: is missing"),
        ({"kva": "60"}, "without quotes"),
        ({"kva": True}, "must be a number"),
        ({"kva": [1, 2, 3]}, "3 values for 2 buses"),
        ({"kw": [10, 70]}, "kw above kva at 32.3"),
        ({"delay": {"76": 1}}, "no value for 32.3"),
        ({"delay": {"77": 1, "*": 0}}, "no inverter at '77'"),
        ({"delay": {"uniform": [2, 1]}}, "lowest, highest"),
        ({"step": 1, "mu": 5}, "keep one of the two"),
        ({"period": 0}, "at least 1e-06"),
        ({"times": [1, 2]}, 'only by clock = "times"'),
        ({"clock": "times"}, "needs a list"),
        ({"clock": "poisson", "jitter": 0.1}, "only by clock"),
        ({"clock": "round_robin", "offset": "random"}, "one number"),
    ],
)
def test_a_faulty_group_gets_one_message(change, expected):
    (problem,) = problems(scenario("ieee123", GROUP | change))
    assert expected in problem


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        ({}, "does nothing"),
        ({"open": "sw5", "close": "97-197"}, "also under `open`"),
        ({"trip": "77"}, "unknown inverter or group '77'"),
        ({"set": {"kw": 100}}, "kw above kva"),
        ({"set": {"kvar": 1}}, "did you mean 'kva'"),
        ({"inverters": "76", "trip": "76"}, "only says where `set` applies"),
        ({"tap": {"reg1": 17}}, "at most 16"),
        ({"tap": {"reg2.b": 1}}, "has no phase 2"),
        ({"capacitor_on": "c38"}, "'c83'"),
    ],
)
def test_a_faulty_event_gets_one_message(event, expected):
    (problem,) = problems(scenario("ieee123", GROUP, events=[{"at": 1, **event}]))
    assert expected in problem


@pytest.mark.parametrize("section", ["feeder", "grid", "run", "record", "inverters", "events"])
@pytest.mark.parametrize(
    "junk", [3, "x", [1], [[]], {"x": {}}, [{"x": 1}], [{"set": 1, "buses": {}}]]
)
def test_any_wrong_shape_is_an_input_error(section, junk):
    assert section in problems(scenario("ieee13") | {section: junk})[0]


def test_changes_reach_sections_groups_and_events():
    base = scenario(
        "ieee123", GROUP | {"mu": 5}, GROUP | {"name": "B"}, events=[{"at": 1, "open": "sw5"}]
    )
    texts = ("grid.model=AC", "inverters.step=0.2", "inverters.b.delay=2", "events.1.at=3")
    changed = cosim.load_scenario(
        base, dict(map(parse_assignment, (*texts, "inverters.1.buses=32.3")))
    )
    assert (changed.grid.model, changed.events[0].at) == ("ac", 3)
    assert [(g.step, g.mu, g.delay) for g in changed.inverters] == [(0.2, None, 0), (0.2, None, 2)]
    assert changed.inverters[0].buses == ("32.3",)
    assert base["inverters"][0]["mu"] == 5


def test_a_faulty_change_is_blamed_and_not_the_file():
    found = problems("reconfiguration", {"inverters.px.delay": 1, "grid.period": -1})
    assert any("the change to grid.period: must be at least" in problem for problem in found)
    assert any("unknown group 'px'; did you mean 'pv'" in problem for problem in found)

"""Short scenarios, changes and sweeps that ask for much time or memory."""

from itertools import count

import pytest

import cosim
from cosim.scenario import includes
from cosim.scenario.changes import parse_assignment
from cosim.studies.sweeps import plan

STUDY = {"feeder": {"source": "ieee13"}, "inverters": [{"buses": ["671"], "kva": 10}]}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["run.seed=" + "[" * 5000], "must be a number"),
        (["run.seed=" + "1" * 5000], "must be a number"),
        (["a." * 5000 + "a=1"], "no key has so many parts"),
        (["run=[1]", "run.seed=1"], "run holds a value"),
        (["grid=[]", "grid.a.b=1"], "grid holds"),
    ],
    ids=["lists", "digits", "key", "list for a table", "list above a table"],
)
def test_a_change_that_cannot_be(settings, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.load_scenario(STUDY, dict(map(parse_assignment, settings)))


def test_a_range_is_measured_before_it_is_listed():
    with pytest.raises(cosim.InputError, match="at most 2,000,000 entries"):
        cosim.load_scenario(STUDY, {"inverters.buses": range(10**11)})


@pytest.mark.parametrize(
    "vary",
    [{"run.seed": range(10**11)}, {"run.seed": count()}, {f"a{k}": range(10) for k in range(5000)}],
    ids=["long", "endless", "many"],
)
def test_a_sweep_of_too_many_runs(vary):
    with pytest.raises(cosim.InputError, match="too many runs, over the limit of 100,000"):
        plan.make_plan(STUDY, {}, vary, {}, 1, False)


def test_a_slip_that_fails_every_run_is_not_tried_on_them_all(monkeypatch):
    tried, prepare = [], plan.prepare
    monkeypatch.setattr(plan, "prepare", lambda *given: tried.append(given) or prepare(*given))
    with pytest.raises(cosim.InputError, match="unknown key 'kvaa'"):
        plan.make_plan(STUDY, {"inverters.kvaa": 1}, {"run.seed": range(90_000)}, {}, 1, False)
    assert len(tried) == 100


def test_the_lists_of_all_groups_count_together(tmp_path, monkeypatch):
    monkeypatch.setattr(includes, "MOST_INVERTERS", 100)
    (path := tmp_path / "roofs.csv").write_text("bus,kva\n" + "671,1\n" * 60)
    with pytest.raises(cosim.InputError, match="list over 100 inverters"):
        cosim.load_scenario(STUDY | {"inverters": [{"buses": str(path)} for _ in range(2)]})

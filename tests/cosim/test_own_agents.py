"""What a user's agent can count on."""

import re
import threading

import networkx as nx
import numpy as np
import pytest
from distributed import LocalCluster

import cosim
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
PV = {"buses": ["675.1", "671.1"], "kva": 500, "kw": 300, "rule": "mine"}


def case(kind, duration=10, events=(), links=None, hub=None, **keys):
    cosim.register_rule("mine", kind)
    table = scenario("ieee13", PV | keys, duration=duration, events=events)
    if hub:
        cosim.register_rule("hub", hub)
        table["coordinators"] = [{"name": "hub", "rule": "hub"}]
    return table | {"links": links or {}}


class Gradient(cosim.Agent):
    def on_turn(self):
        self.set(q_kvar=self.q_kvar - self.mu * (self.read() ** 2 - 1))


class Gossip(cosim.Agent):
    defaults = {"gain": 100.0}  # noqa: RUF012
    signals = ("mean_pu",)

    def start(self):
        self.seen = []

    def on_turn(self):
        self.send({"pu": self.read() + self.random.normal(0, 1e-3)})
        self.seen.append(np.mean([self.read(), *(each["pu"] for each in self.heard.values())]))
        self.set(q_kvar=self.parameters["gain"] * np.sum(1 - np.array(self.seen)))
        self.record(mean_pu=self.seen[-1])


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"three_phase": True, "buses": ["675", "671"]},
        {"delay": 1, "noise": 0.002, "loss_probability": 0.3, "jitter": 0.3, "actuation_delay": 1},
        {"trips": True, "trip_levels": [[0.999, 3]], "return_delay": 2, "return_range": [0.5, 2]},
        {"volt_watt": [[0.9, 1], [1.1, 0.2]], "priority": "reactive", "update_probability": 0.6},
    ],
)
def test_an_agent_that_does_what_pgd_does_gives_its_trace(keys):
    ours = run(case(Gradient, 30, step=0.3, **keys))
    theirs = run(case(Gradient, 30, step=0.3, **keys | {"rule": "pgd"}))
    assert abs(theirs.trace["q_kvar"]).max() > 5
    for name in ("q_kvar", "p_kw"):
        np.testing.assert_allclose(ours.trace[name], theirs.trace[name], atol=1e-9)
    np.testing.assert_allclose(ours.convergence("pgd"), theirs.convergence(), atol=1e-6)


def test_it_waits_for_a_time_a_turn_or_a_message():
    seen = []

    class Relay(cosim.Agent):
        def live(self):
            if self.name == "675.1":
                yield self.sleep(0.25)
                self.send(content := [self.read()], to="671.1")
                content.clear()
                return
            while True:
                yield self.turn() | self.message()
                seen.append((self.now, self.inbox()))

    voltage = run(case(Relay, 2, links={"delay": 1.5})).trace["voltage"].sel(node="675.1", time=0)
    assert seen == [(0, []), (1, []), (1.75, [("675.1", [voltage.item()], 0.25)]), (2, [])]


def test_a_coordinator_knows_only_what_it_is_sent_and_can_curtail():
    class Hub(cosim.Coordinator):
        signals = ("total_kw",)

        def on_turn(self):
            self.record(total_kw=(total := sum(self.heard.values())))
            self.send(400 / total)

    class Plant(cosim.Agent):
        def live(self):
            yield self.turn()
            self.send(self.available_kw)
            yield self.message()
            self.set(p_kw=self.heard["hub"] * self.available_kw, q_kvar=1e6)

    result = run(case(Plant, hub=Hub, links={"graph": "star"}, kw=[300, 500]))
    np.testing.assert_allclose(result.trace["p_kw"][[0, 1, -1]], [[300, 500], *[[150, 250]] * 2])
    np.testing.assert_allclose(
        result.trace["q_kvar"][1], np.sqrt(500**2 - np.array([150, 250]) ** 2)
    )
    assert result.trace["total_kw"].sel(agent="hub", time=1) == 800
    assert not hasattr(Hub, "read")


def test_parameters_differ_by_inverter_and_events_change_them():
    class Fixed(cosim.Agent):
        defaults = {"kvar": 0, "sign": 1}  # noqa: RUF012

        def on_turn(self):
            self.set(q_kvar=self.parameters["kvar"] * self.parameters["sign"])

    events = [{"at": 5, "inverters": "671", "set": {"parameters": {"sign": -1}}}]
    result = run(case(Fixed, events=events, parameters={"kvar": {"675": 10, "*": 20}}))
    assert result.trace["q_kvar"].sel(time=[5, 6]).values.tolist() == [[10, 20], [10, -20]]


def test_the_newest_message_wins_and_losses_follow_the_seed():
    heard, arrived = [], []

    class Counter(cosim.Agent):
        def on_turn(self):
            self.send(self.now)
            if self.name == "671.1":
                arrived.extend(message.content for message in self.inbox())
                heard.append((self.heard.get("675.1"), max(arrived, default=None)))

    result = run(case(Counter, 400, links={"delay_spread": 5, "loss_probability": 0.25}))
    assert arrived != sorted(arrived) and all(a == b for a, b in heard)
    link = result.links.set_index("sender").loc["675.1"]
    assert link["lost"] == pytest.approx(100, abs=25)
    assert 0 <= link["sent"] - link["lost"] - len(arrived) <= 5


LOSSY = {"delay": 1.5, "delay_spread": 2, "loss_probability": 0.2}


def test_a_fork_copies_state_and_messages_in_flight():
    simulation = cosim.Simulation(case(Gossip, 30, links=LOSSY))
    simulation.step(10.5)
    changed, twin = simulation.fork(), simulation.fork()
    changed.apply(set={"parameters": {"gain": 1.0}})
    assert not run(changed).trace.equals((whole := run(case(Gossip, 30, links=LOSSY))).trace)
    for each in (run(twin), run(simulation)):
        assert each.trace.equals(whole.trace) and each.links.equals(whole.links)


def test_what_cannot_be_forked_is_refused_with_the_reason():
    class Own(cosim.Agent):
        def live(self):
            yield self.sleep(100)

    class Locked(Gradient):
        def start(self):
            self.lock = threading.Lock()

    class Closed(Gradient):
        def start(self):
            self.laws = {"first": lambda: self.q_kvar}

    for kind, words in ((Own, "live"), (Locked, "plain data"), (Closed, "make that a method")):
        simulation = cosim.Simulation(case(kind))
        simulation.step(1)
        with pytest.raises(cosim.CosimError, match=words):
            simulation.fork()


def test_signals_are_stored_and_exported_and_need_no_plugin_to_read(tmp_path):
    result = run(case(Gossip, links=LOSSY, parameters={"gain": [50, 60]}), tmp_path / "run")
    assert run(tmp_path / "run" / "scenario.toml").trace.equals(result.trace)
    cosim.register_rule("mine", lambda v, inverter: 0.0)
    stored = cosim.load_result(tmp_path / "run")
    first = stored.trace["voltage"].sel(node="675.1", time=0)
    assert stored.trace["mean_pu"].sel(agent="675.1", time=1) == first
    stored.export(tmp_path / "csv")
    assert {"mean_pu.csv", "links.csv"} <= {path.name for path in (tmp_path / "csv").iterdir()}
    assert stored.convergence("dual_ascent")["distance_kvar"].notna().all()


@pytest.mark.parametrize("where", ["here", "workers", "dask"])
def test_a_sweep_sends_the_class_as_it_stands(where, tmp_path):
    class Scaled(Gossip):
        factor = 1.0

        def on_turn(self):
            self.parameters["gain"] *= self.factor
            super().on_turn()

    def sweep(**options):
        vary = {"inverters.parameters.gain": [50, 500]}
        return cosim.sweep(case(Scaled, links=LOSSY), vary, **options)["reactive_kvarh"].tolist()

    def direct():
        cases = (case(Scaled, links=LOSSY, parameters={"gain": gain}) for gain in (50, 500))
        return [run(each).summary["reactive_kvarh"] for each in cases]

    if where == "dask":
        options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
        with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
            assert sweep(scheduler=cluster.scheduler_address) == pytest.approx(direct())
        return
    jobs = 1 + (where == "workers")
    assert sweep(jobs=jobs, out=tmp_path) == pytest.approx(direct())
    Scaled.factor = 0.5
    with pytest.raises(cosim.InputError, match="inputs have changed"):
        sweep(jobs=jobs, out=tmp_path)
    assert sweep(jobs=jobs) == pytest.approx(direct())


def faulty(action):
    return type("Faulty", (cosim.Agent,), {"on_turn": action})


def spinning(self):
    self.send(1)
    while True:
        yield self.message()


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (faulty(lambda self: 1 / 0), r"agent 675.1 \(Faulty\) raised ZeroDivisionError.*line \d+"),
        (faulty(lambda self: self.set(q_kvar=float("nan"))), "q_kvar must be a number"),
        (faulty(lambda self: self.set(p_kw=-1)), "battery"),
        (faulty(lambda self: self.send(1, to="632.1")), "unknown neighbour"),
        (faulty(lambda self: self.send(1, to=["671.1"])), "takes one name"),
        (faulty(lambda self: self.send(1, to=self.name)), "no link to '675.1'"),
        (faulty(lambda self: -5), "returned -5"),
        (faulty(spinning), "cannot yield"),
        (faulty(lambda self: self.sleep(5)), "is for live"),
        (type("Faulty", (Gradient,), {"start": lambda self: self.available_kw}), "first solve"),
        (faulty(lambda self: self.record(price=1)), "signals"),
        (type("Faulty", (cosim.Agent,), {"live": lambda self: None}), "must yield"),
        (type("Faulty", (cosim.Agent,), {"live": lambda self: (x for x in [1])}), "yielded 1"),
        (type("Faulty", (cosim.Agent,), {"live": spinning}), "never lets time pass"),
    ],
)
def test_a_faulty_agent_is_named_and_the_run_so_far_is_kept(kind, words, tmp_path):
    with pytest.raises((ValueError, ZeroDivisionError, cosim.RunError)):
        run(case(kind), tmp_path, report=False)
    assert cosim.load_result(tmp_path).verdict == "failed"
    assert re.search(words, cosim.load_result(tmp_path).summary["reason"])


class Silent(cosim.Coordinator):
    def on_turn(self):
        pass


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"run.engine": "compiled"}, "does not compile"),
        ({"grid.update": "rest"}, "does not have a rest"),
        ({"inverters.parameters": [1]}, "given by name"),
        ({"inverters.parameters.gian": 1}, "gain"),
        ({"inverters.parameters.gain": [1, 2, 3]}, "3 values for 2 buses"),
        ({"inverters.parameters.gain": "high"}, "must be a number"),
        ({"links.graph": nx.DiGraph([("675", "671")])}, "is directed"),
        ({"inverters.rule": "hub"}, "no terminal"),
        ({"coordinators.rule": "mine"}, "derived from Coordinator"),
        ({"events": [{"at": 1, "set": {"rule": "pgd"}}]}, "cannot start or end it"),
    ],
)
def test_what_an_agent_cannot_do_is_refused(changes, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.load_scenario(case(Gossip, hub=Silent), changes)


def test_an_event_does_not_lift_its_curtailment():
    kind = faulty(lambda self: self.set(p_kw=100))
    result = run(case(kind, events=[{"at": 5, "set": {"kva": 600}}]))
    assert (result.trace["p_kw"][1:] == 100).all()


def once(*commands):
    def live(self):
        yield self.turn()
        for command in commands:
            self.set(**command)

    return type("Once", (cosim.Agent,), {"live": live})


def test_curtailment_outlasts_a_trip_and_the_kvar_does_not():
    events = [{"at": 3, "trip": "all"}, {"at": 5, "reconnect": "all"}]
    trace = run(case(once({"p_kw": 100, "q_kvar": -50}), 12, events, period=10)).trace
    assert trace["p_kw"][1:, 0].values.tolist() == [100] * 2 + [0] * 2 + [100] * 8
    assert trace["q_kvar"][1:, 0].values.tolist() == [-50] * 2 + [0] * 10


def test_a_command_beyond_the_limit_stands_until_there_is_room():
    events = [{"at": 5, "set": {"kw": 0}}]
    alone = run(case(once({"q_kvar": -450}), events=events)).trace["q_kvar"][:, 0]
    assert alone[[4, 6]].values == pytest.approx([-400, -450])
    in_two_calls = run(case(once({"q_kvar": -450}, {"p_kw": 100}))).trace["q_kvar"][1:]
    assert (in_two_calls == -450).all()


def test_it_reads_its_own_power_and_counts_stay_whole():
    seen = []

    class Counting(cosim.Agent):
        defaults = {"rounds": 1, "is_on": True}  # noqa: RUF012

        def on_turn(self):
            seen.extend(self.p_kw for _ in range(self.parameters["rounds"]))
            self.set(p_kw=120)

    run(case(Counting, 1, buses=["675"], three_phase=True, parameters={"rounds": 2}))
    assert seen == pytest.approx([300, 300, 120, 120])
    with pytest.raises(cosim.InputError, match="true or false"):
        run(case(Counting, parameters={"is_on": "False"}))


def test_a_misspelt_on_turn_is_refused():
    with pytest.raises(cosim.InputError, match="would do nothing"):
        run(case(type("Slip", (cosim.Agent,), {"on_trun": Gradient.on_turn})))


@pytest.mark.parametrize(
    ("links", "words"),
    [
        ({"graph": "star"}, "has no link to anyone"),
        ({"delay": 3, "timeout": 2}, "raise it to 4 s"),
        ({"delay": 3, "timeout": 4}, None),
        ({"graph": nx.MultiGraph([("675", "671")])}, None),
    ],
)
def test_messages_that_cannot_be_heard_are_warned_of(links, words):
    notes = run(case(Gossip, links=links, v_range=[0.96, 1.04])).summary["warnings"]
    notes = [note for note in notes if "no proof covers" not in note]
    assert len(notes) == bool(words) and all(words in note for note in notes)

"""Who has a link to whom in each stage, and how good it is."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

from agents.links import Channel
from agents.rules import Feedback, Rule, declared
from agents.ticks import to_seconds, to_ticks
from cosim.scenario.links import NEIGHBOURS, STAR, Links
from cosim.scenario.schema import CoordinatorSettings, Scenario
from cosim.scenario.setup.equipment_names import Names
from cosim.scenario.setup.events import LinkSettings, Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.neighbours import by_phase, neighbours
from feeders.errors import InputError, some
from feeders.flow.admittance import energised_ports, incidence
from feeders.flow.network import Circuit
from feeders.io.document import Document
from feeders.limits import MOST_TALKING
from feeders.state import Switching

Pair = tuple[int, int]
"""A sender and a receiver."""
_RARE = 0.01
"""A chance in a whole run that is not worth a warning."""
_KEYS: dict[str, Any] = {
    "delay": to_ticks,
    "delay_spread": to_ticks,
    "timeout": to_ticks,
    "loss_probability": float,
}


class Members(NamedTuple):
    """The inverters that talk in one stage, by the number of each unit's first phase."""

    own: tuple[int, ...]
    """Users' agents, which talk even while their inverters are disconnected."""
    dual_ascent: tuple[int, ...]
    primal_dual: tuple[int, ...]


def _coordinators(scenario: Scenario) -> list[CoordinatorSettings]:
    """That of `primal_dual` is always among them, since a hook may call for it."""
    listed = list(scenario.coordinators or ())
    if not any(declared(each.rule).talks for each in listed):
        name = "coordinator"
        while name in [each.name for each in listed] + [g.name for g in scenario.inverters]:
            name = f"primal_dual_{name}"
        listed.append(CoordinatorSettings(name=name, rule="primal_dual"))
    return listed


def coordinator_rules(scenario: Scenario) -> list[tuple[str, str]]:
    """Each with its name first."""
    return [(each.name, each.rule) for each in _coordinators(scenario)]


class LinkPlan:
    def __init__(
        self,
        document: Document,
        scenario: Scenario,
        circuit: Circuit,
        units: Sequence[Unit],
        names: Names,
    ) -> None:
        self._scenario, self._circuit, self._units = scenario, circuit, units
        self._settings = settings = scenario.links or Links()
        self.coordinators = dict(enumerate(_coordinators(scenario), len(units)))
        self.names = [*(unit.name for unit in units), *(x.name for x in self.coordinators.values())]
        self.pricer = next(k for k, c in self.coordinators.items() if declared(c.rule).talks)
        """The number of the coordinator of `primal_dual`."""
        self.own_coordinators = [k for k, c in self.coordinators.items() if declared(c.rule).agent]
        self._usual = _channel(Channel(), ((key, getattr(settings, key)) for key in _KEYS))
        self._given: list[tuple[frozenset[int], frozenset[int]]] = []
        self._special: list[LinkSettings] = []
        for one, other in settings.graph if isinstance(settings.graph, tuple) else ():
            with document.at("links", "graph"):
                self._given.append((names.agents(one), names.agents(other)))
        for k, link in enumerate(settings.link):
            with document.at("links", "link", k, "between"):
                self._special.append(LinkSettings.of(link, names))
        self._neighbours = lru_cache(maxsize=16)(self._find_neighbours)

    def members(self, stage: Stage) -> Members:
        leaders = [i for i, u in enumerate(stage.units) if u.declaration.has_links]
        leaders = [i for i in leaders if stage.units[i].leader == stage.units[i].name]
        if not leaders:
            return Members((), (), ())
        ports = incidence(self._circuit.feeder, [stage.units[i].port for i in leaders])
        fed = energised_ports(ports, self._circuit.network(stage.feeder.switching).live)
        acting = [i for i, on in zip(leaders, fed, strict=True) if on and stage.units[i].acts]

        def under(feedback: Feedback) -> tuple[int, ...]:
            return tuple(i for i in acting if stage.units[i].declaration.feedback is feedback)

        own = tuple(i for i in leaders if stage.units[i].declaration.agent)
        return Members(own, under(Feedback.DUAL_ASCENT), under(Feedback.PRIMAL_DUAL))

    def _untapped(self, stage: Stage) -> Switching:
        """Its topology alone."""
        closed, taps, capacitors_on = stage.feeder.switching
        return Switching(
            closed, tuple((0.0,) * len(t) for t in taps), (False,) * len(capacitors_on)
        )

    def neighbours(self, stage: Stage, members: tuple[int, ...]) -> list[Pair]:
        return self._neighbours(self._untapped(stage), members) if len(members) > 1 else []

    def _find_neighbours(self, switching: Switching, members: tuple[int, ...]) -> list[Pair]:
        if len(members) > MOST_TALKING:
            raise InputError(f"over {MOST_TALKING:,} inverters talk, which is the limit; use fewer")
        return list(neighbours(self._circuit, switching, self._units, members))

    def pairs(self, stage: Stage) -> list[Pair]:
        """Every link of this stage, in the order of the receivers. Only like talks to like."""
        members, graph = self.members(stage), self._settings.graph
        needed = [*self.neighbours(stage, members.dual_ascent)] if graph != STAR else []
        if graph != NEIGHBOURS:
            needed += product(members.primal_dual, [self.pricer])
        found: set[Pair] = set()
        if isinstance(graph, tuple):
            own = {*members.own, *self.own_coordinators}
            for one, other in self._given:
                found.update(pair for pair in needed if _joins(one, other, pair))
                found.update(product(one & own, other & own))
        else:
            found.update(needed, self.neighbours(stage, members.own) if graph != STAR else ())
            found.update(product(members.own, self.own_coordinators) if graph != NEIGHBOURS else ())
        both_ways = {pair for a, b in found if a != b for pair in ((a, b), (b, a))}
        return sorted(both_ways, key=lambda pair: pair[::-1])

    def channel(self, stage: Stage, pair: Pair) -> Channel:
        channel = self._usual
        for one, other, one_way, values in (*self._special, *stage.links):
            if _joins(one, other, pair, one_way):
                channel = _channel(channel, values)
        return channel

    @staticmethod
    def is_cut(stage: Stage, pair: Pair) -> bool:
        covering = (cut for cut in reversed(stage.cuts) if _joins(cut.one, cut.other, pair))
        return next((cut.is_cut for cut in covering), False)

    def are_all_whole(self, stage: Stage) -> bool:
        return not any(self.is_cut(stage, pair) for pair in self.pairs(stage))

    def clock(self, number: int, stage: Stage) -> tuple[int, int]:
        """A coordinator's period and offset. By default it keeps up with its quickest agent."""
        settings = self.coordinators[number]
        members = self.members(stage)
        served = members.primal_dual if number == self.pricer else members.own
        periods = [stage.units[i].hardware.clock.period for i in served]
        usual = min(periods, default=to_ticks(self._scenario.grid.period))
        return to_ticks(settings.period or 0) or usual, to_ticks(settings.offset)

    def longest_delay(self, stage: Stage) -> int:
        changes = (each.values for each in (*self._special, *stage.links))
        channels = [self._usual, *(_channel(self._usual, values) for values in changes)]
        return max(each.delay + each.delay_spread for each in channels)

    def check_stage(self, stage: Stage) -> None:
        members, pairs = self.members(stage), set(self.pairs(stage))
        if len(members.primal_dual) > MOST_TALKING:
            raise InputError(f"over {MOST_TALKING:,} inverters talk, which is the limit; use fewer")
        if deaf := [self.names[i] for i in members.primal_dual if (i, self.pricer) not in pairs]:
            raise InputError(
                f"{some(deaf, 3)} would have no link to {self.names[self.pricer]!r}, which "
                'primal_dual needs; leave `graph` out, or write "star"'
            )

    def _hasty_timeouts(self, stage: Stage, pairs: set[Pair]) -> Iterator[tuple[Pair, int]]:
        """Each with the age that a message may well reach before a newer one arrives."""
        periods = [unit.hardware.clock.period for unit in stage.units]
        periods += [self.clock(number, stage)[0] for number in self.coordinators]
        for pair in pairs:
            channel, period, turns = self.channel(stage, pair), periods[pair[0]], 1
            if 0 < (loss := channel.loss_probability) < 1:
                messages = max(to_ticks(self._scenario.run.duration) / period, 1)
                turns = math.ceil(math.log(_RARE / messages, loss))
            if 0 < channel.timeout < (age := channel.delay + channel.delay_spread + turns * period):
                yield pair, age

    def _strangers(self, stage: Stage) -> list[str]:
        """One inverter of `dual_ascent` for each way of being connected, if there are several."""
        if len(members := self.members(stage).dual_ascent) < 2:
            return []
        sets = by_phase(self._circuit, self._untapped(stage), self._units, members)
        kinds = {(phases, angle % 2): each[0] for (phases, angle), each in sets.items() if phases}
        return [self.names[i] for i in kinds.values()] if len(kinds) > 1 else []

    def check(self, document: Document, stages: Sequence[Stage]) -> Iterator[str]:
        """Note the faults, and yield what the user should know."""
        scenario, ever = self._scenario, set[Pair]()
        missing: set[Pair] = set()
        hasty: dict[Pair, int] = {}
        for stage in stages:
            with document.at("links", "graph"):
                self.check_stage(stage)
                ever.update(pairs := set(self.pairs(stage)))
                hasty.update(self._hasty_timeouts(stage, pairs))
                missing |= {*self.neighbours(stage, self.members(stage).dual_ascent)} - pairs
        if document.faults:
            return
        if missing:
            named = [f"{self.names[a]} and {self.names[b]}" for a, b in sorted(missing)]
            yield f"links.graph leaves out {some(named, 3)}, so those neighbours give no help"
        if hasty:
            named = [f"{self.names[a]} to {self.names[b]}" for a, b in sorted(hasty)]
            yield (
                f"links.timeout can forget a message before the next arrives, from {some(named, 3)}"
                f"; raise it to {to_seconds(max(hasty.values())):g} s or more, which allows for "
                "the delay, the sender's period and a run of losses"
            )
        end = to_ticks(scenario.run.duration)
        if late := sorted(pair for pair in ever if self.channel(stages[0], pair).delay > end > 0):
            named = [f"{self.names[a]} to {self.names[b]}" for a, b in late]
            yield (
                f"no message arrives within the run from {some(named, 3)}, since the link's delay "
                f"is longer than run.duration; delays are in seconds"
            )
        if strangers := self._strangers(
            max(stages, key=lambda s: len(self.members(s).dual_ascent))
        ):
            yield (
                f"under dual_ascent {some(strangers, 3)} cannot help each other, since they are "
                "connected in different ways, such as wye, delta or three-phase; primal_dual can"
            )
        rules: set[Rule] = {unit.declaration for stage in stages for unit in stage.units}
        if not any(rule.has_links for rule in rules) and not self.own_coordinators:
            if scenario.links or scenario.coordinators or any(x.cuts or x.links for x in stages):
                yield "no rule talks, so the links and the coordinators have no effect"
            return
        if scenario.run.start == "rest" and any(rule.has_links for rule in rules):
            yield 'run.start = "rest" leaves out the inverters that talk, which start from 0 kvar'
        sets = [("links.graph", *ends) for ends in self._given]
        sets += [("links.link", one, other) for one, other, *_ in self._special]
        changes = (each for stage in stages for part in (stage.cuts, stage.links) for each in part)
        sets += dict.fromkeys(("an event", *each[:2]) for each in changes)
        for key, one, other in sets:
            if not any(_joins(one, other, pair) for pair in ever):
                ends = (some([self.names[i] for i in sorted(end)], 3) for end in (one, other))
                yield f"{key} names a link between {' and '.join(ends)}, but their rules use none"


def _joins(one: frozenset[int], other: frozenset[int], pair: Pair, one_way: bool = False) -> bool:
    a, b = pair
    return (a in one and b in other) or (not one_way and b in one and a in other)


def _channel(channel: Channel, values: Iterable[tuple[str, float]]) -> Channel:
    return replace(channel, **{key: _KEYS[key](value) for key, value in values})

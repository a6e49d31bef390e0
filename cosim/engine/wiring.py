"""Lay the links of each stage, and keep what they hold from one stage to the next."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from agents.coordinator import (
    ACCOUNT_COLUMNS,
    HIGH_V,
    LOW_V,
    MOST,
    MULTIPLIER,
    STEP,
    Pricing,
)
from agents.exchange import FIRST_IN, FIRST_OUT, LAST_IN, LAST_OUT, Exchange
from agents.links import Link
from agents.streams import stream_key
from agents.ticks import NEVER, NEVER_AGAIN
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.link_plan import Pair
from cosim.scenario.setup.resolved import Setup
from cosim.stability.coordination import Teams

Settings = dict[str, float]
"""Fields of an inverter's `Coordination`."""


class Wiring:
    """`ever` has every link that has existed, and `exchange` those that exist now."""

    def __init__(self, setup: Setup, ever: dict[Pair, Link], seed: int) -> None:
        self._setup, self.ever, self._seed = setup, ever, seed
        self.exchange = self._exchange_of([], np.zeros((0, 2, 2), np.int64), np.zeros((0, 2, 2)))
        clock = np.array([setup.links.pricer, NEVER_AGAIN, 1])
        self.pricing = Pricing(clock, np.zeros((0, ACCOUNT_COLUMNS)), *np.zeros((2, 0, 0)))
        self._priced: Sequence[int] = ()

    def snapshot(self) -> tuple[Any, ...]:
        return _copied((dict(self.ever), self.exchange, self.pricing, self._priced))

    def take_up(self, snapshot: tuple[Any, ...], seed: int) -> None:
        (ever, self.exchange, self.pricing, self._priced), self._seed = _copied(snapshot), seed
        self.ever.clear()
        self.ever.update((pair, self._drawing_by_seed(link)) for pair, link in ever.items())

    def lay(self, stage: Stage, mu: Sequence[float], tick: int) -> dict[int, Settings]:
        """Returns what each inverter that talks is to be told."""
        plan, teams = self._setup.links, Teams(self._setup, stage)
        if not (any(teams.members) or self.ever or plan.own_coordinators):
            return {}
        plan.check_stage(stage)
        old, pairs = self.exchange, plan.pairs(stage)
        rows = {(link.sender, link.receiver): k for k, link in enumerate(old.links)}
        ticks = np.zeros((len(pairs), *old.ticks.shape[1:]), np.int64)
        contents, links = np.zeros(ticks.shape), [self._link(pair) for pair in pairs]
        for k, (pair, link) in enumerate(zip(pairs, links, strict=True)):
            link.is_cut, link.weight = plan.is_cut(stage, pair), 1.0
            for key, value in vars(plan.channel(stage, pair)).items():
                setattr(link, key, value)
            if pair in rows:
                ticks[k], contents[k] = old.ticks[rows[pair]], old.contents[rows[pair]]
            else:
                link.newest, link.in_flight = NEVER, 0
        self.exchange = self._exchange_of(links, ticks, contents)
        self._tell_coordinator(teams, stage, mu, tick)
        told = self._tell_neighbours(teams)
        return {i: told[lead] for i, lead in enumerate(self._setup.gangs.tolist()) if lead in told}

    def enlarge(self) -> None:
        """Make room for more messages in flight."""
        old = self.exchange
        ticks, contents = (np.tile(each, (1, 2, 1)) for each in (old.ticks, old.contents))
        self.exchange = old._replace(ticks=ticks, contents=contents)

    def _link(self, pair: Pair) -> Link:
        if pair not in self.ever:
            self.ever[pair] = self._drawing_by_seed(Link(*pair))
        return self.ever[pair]

    def _drawing_by_seed(self, link: Link) -> Link:
        name = "\0".join(self._setup.links.names[i] for i in (link.sender, link.receiver))
        link.spread_key, link.loss_key = (
            int(stream_key(self._seed, name, purpose)) for purpose in ("link_spread", "link_loss")
        )
        return link

    def _exchange_of(self, links: list[Link], ticks: np.ndarray, contents: np.ndarray) -> Exchange:
        senders = np.array([link.sender for link in links], np.int64)
        receivers = np.array([link.receiver for link in links], np.int64)
        outgoing, agents = (
            np.argsort(senders, kind="stable"),
            np.arange(len(self._setup.links.names)),
        )
        # Every phase of a three-phase unit listens, and the first one speaks.
        listeners = (
            np.append(self._setup.gangs, agents[len(self._setup.units) :]) if links else agents
        )
        spans = np.zeros((len(agents), 4), np.int64)
        spans[:, FIRST_IN] = np.searchsorted(receivers, listeners)
        spans[:, LAST_IN] = np.searchsorted(receivers, listeners, "right")
        spans[:, FIRST_OUT] = np.searchsorted(senders[outgoing], agents)
        spans[:, LAST_OUT] = np.searchsorted(senders[outgoing], agents, "right")
        return Exchange(links, outgoing, spans, ticks, contents)

    def _tell_neighbours(self, teams: Teams) -> dict[int, Settings]:
        """G is for whole units, and an inverter counts in its own phase's kvar."""
        if not (members := teams.members.dual_ascent):
            return {}
        team, place = teams.dual_ascent, {i: k for k, i in enumerate(members)}
        g = team.g / team.phases[:, None]
        for link in self.exchange.links:
            if link.receiver in place:
                link.weight = float(g[place[link.receiver], place[link.sender]])
        return {
            i: {
                "low_v": float(team.low_v[k]),
                "high_v": float(team.high_v[k]),
                "own_reactance": 1 / float(g[k, k]),
                "most_multiplier": float(team.most[k] / team.phases[k]),
            }
            for i, k in place.items()
        }

    def _tell_coordinator(self, teams: Teams, stage: Stage, mu: Sequence[float], tick: int) -> None:
        plan, members = self._setup.links, teams.members.primal_dual
        known = dict(zip(self._priced, self.pricing.accounts[:, MULTIPLIER], strict=True))
        accounts, self._priced = np.zeros((len(members), ACCOUNT_COLUMNS)), members
        if not members:
            clock = np.array([plan.pricer, NEVER_AGAIN, 1])
            self.pricing = Pricing(clock, accounts, *np.zeros((2, 0, 0)))
            return
        team, (period, offset) = teams.primal_dual, plan.clock(plan.pricer, stage)
        accounts[:, MULTIPLIER] = [known.get(i, 0.0) for i in members]
        accounts[:, [STEP, LOW_V, HIGH_V, MOST]] = np.column_stack(
            [team.steps(mu), team.low_v, team.high_v, team.most]
        )
        clock = np.array([plan.pricer, max(tick + (offset - tick) % period, offset), period])
        self.pricing = Pricing(clock, accounts, team.x, team.r)


def _copied(snapshot: tuple[Any, ...]) -> tuple[Any, ...]:
    """With no link and no account, nothing in it ever changes."""
    return deepcopy(snapshot) if snapshot[0] or snapshot[3] else snapshot

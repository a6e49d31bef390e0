"""How the built-in rules talk: each message is two numbers, and only the newest one counts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from agents.links import Link, is_heard, launch, note_age
from agents.parts.controller import Controller
from agents.parts.power_stage import PowerStage, within_rating
from agents.rules.coordinated import Coordination
from agents.terminal import AVAILABLE_KW, LIMIT_KVAR, Terminal
from agents.ticks import NEVER

FIRST_IN, LAST_IN, FIRST_OUT, LAST_OUT = range(4)
SENT, ARRIVAL = range(2)


class Exchange(NamedTuple):
    links: Sequence[Link]
    """In the order of their receivers."""
    outgoing: Any
    """Their numbers, in the order of their senders."""
    spans: Any
    """For each agent: where its own lie in those two lists."""
    ticks: Any
    contents: Any
    """Both by link. Its messages in flight form a heap, with the next to arrive on top."""


def _precedes(ticks: Any, k: int, one: int, other: int) -> bool:
    sooner = ticks[k, other, ARRIVAL] - ticks[k, one, ARRIVAL]
    return bool(sooner > 0 or (not sooner and ticks[k, one, SENT] < ticks[k, other, SENT]))


def _swap(exchange: Exchange, k: int, one: int, other: int) -> None:
    ticks, contents = exchange.ticks, exchange.contents
    for c in range(2):
        ticks[k, one, c], ticks[k, other, c] = ticks[k, other, c], ticks[k, one, c]
        contents[k, one, c], contents[k, other, c] = contents[k, other, c], contents[k, one, c]


def collect(exchange: Exchange, k: int, tick: int, sent_before: int) -> bool:
    """Take what has arrived on a link. Returns whether any of it is newer than what was known."""
    link, ticks, contents = exchange.links[k], exchange.ticks, exchange.contents
    known = link.newest
    while link.in_flight and ticks[k, 0, ARRIVAL] <= tick and ticks[k, 0, SENT] < sent_before:
        if ticks[k, 0, SENT] > link.newest:
            link.newest = ticks[k, 0, SENT]
            link.heard[0], link.heard[1] = contents[k, 0, 0], contents[k, 0, 1]
        link.in_flight, m, child = link.in_flight - 1, 0, 1
        if link.in_flight:
            _swap(exchange, k, 0, link.in_flight)
        while child < link.in_flight:
            child += child + 1 < link.in_flight and _precedes(ticks, k, child + 1, child)
            if not _precedes(ticks, k, child, m):
                break
            _swap(exchange, k, m, child)
            m, child = child, 2 * child + 1
    return link.newest > known


def post(exchange: Exchange, k: int, tick: int, first: float, second: float) -> None:
    link = exchange.links[k]
    arrival, m = launch(link, tick), link.in_flight
    if arrival != NEVER:
        exchange.ticks[k, m, SENT], exchange.ticks[k, m, ARRIVAL] = tick, arrival
        exchange.contents[k, m, 0], exchange.contents[k, m, 1] = first, second
        link.in_flight = m + 1
        while m and _precedes(exchange.ticks, k, m, (m - 1) // 2):
            _swap(exchange, k, m, (m - 1) // 2)
            m = (m - 1) // 2


def has_room(exchange: Exchange, i: int) -> bool:
    """Whether this agent can send. If not, the engine makes the arrays larger."""
    for n in range(exchange.spans[i, FIRST_OUT], exchange.spans[i, LAST_OUT]):
        if exchange.links[exchange.outgoing[n]].in_flight == exchange.ticks.shape[1]:
            return False
    return True


def listen(exchange: Exchange, i: int, controller: Controller, tick: int) -> None:
    """Before a turn: give the rule the weighted sum of the newest messages.

    What was sent at this very instant waits, so that the order of the turns cannot matter.
    """
    first = second = 0.0
    for k in range(exchange.spans[i, FIRST_IN], exchange.spans[i, LAST_IN]):
        link = exchange.links[k]
        collect(exchange, k, tick, tick)
        if link.receiver == i:  # and not another phase of the same three-phase unit
            note_age(link, tick)
        if is_heard(link, tick):
            first += link.weight * link.heard[0]
            second += link.weight * link.heard[1]
    part = Coordination(controller)
    part.heard, part.heard_second = first, second


def find_reach(controller: Controller, stage: PowerStage, terminal: Terminal) -> None:
    """The kvar that it can really deliver, since beyond that it needs help."""
    part, p_kw = Coordination(controller), min(terminal[AVAILABLE_KW], controller.cap_kw)
    limit_kvar = terminal[LIMIT_KVAR]
    if part.curtailment_weight:
        p_kw, limit_kvar = terminal[AVAILABLE_KW], stage.kva
    part.least_kvar = within_rating(stage, p_kw, -limit_kvar)[1]
    part.most_kvar = within_rating(stage, p_kw, limit_kvar)[1]


def speak(exchange: Exchange, i: int, controller: Controller, tick: int) -> None:
    """After a decision: send what the rule has to say over each of the inverter's links."""
    for n in range(exchange.spans[i, FIRST_OUT], exchange.spans[i, LAST_OUT]):
        post(exchange, exchange.outgoing[n], tick, Coordination(controller).said, 0.0)

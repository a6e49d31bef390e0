"""The compiled engine's loop: every turn, solve and device check between two of Python's."""

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import lower_builtin, register_jitable, type_callable

from agents.coordinator import NEXT_TICK, NUMBER, Pricing, set_prices
from agents.equipment.control_rounds import MOST_ROUNDS, take_round
from agents.equipment.device_control import LOCAL_VOLTS, MAIN, operate
from agents.exchange import Exchange, has_room, listen, speak
from agents.inverter import DECIDES, INJECTS, decide_again, take_turn
from agents.parts.actuator import inject
from agents.parts.clock import wind
from agents.parts.controller import Law
from agents.parts.export_control import read_meter
from agents.parts.protection import RETURNS, TRIPS
from agents.parts.sensor import Past
from agents.rules import BUILT_IN
from cosim.engine import compiled_moves, grid, prefetch
from feeders.flow.compiling import compiler
from feeders.model import Integers

MODULES = (*grid.MODULES, grid, compiled_moves)
compiled, inlined = compiler(*MODULES), compiler(*MODULES, inline=True)

# What the loop can ask for, beyond what a solve can.
MOVES, MOVES_NOW, LOG_FULL, QUEUE_FULL, PAUSED, RULE_FAILED = (1 << k for k in range(8, 14))
LINK_FULL, START_AFRESH, NEWS = (1 << k for k in range(14, 17))

POST = np.dtype([(name, np.int64) for name in ("due", "queued", "head")])
"""An inverter's next turn or arrival of a command, and where its queued commands lie."""
LOOP = np.dtype(
    [(name, np.int64) for name in ("now", "next_solve", "period", "on_change", "changed_at")]
    + [(name, np.int64) for name in ("solves_left", "logged", "logged_flags", "trials")]
    + [(name, np.int64) for name in ("has_prompt_devices", "unheard_for", "has_moves")]
)
"""`unheard_for` is 0 without links, and else the least time in which a message can be of use."""


class Agents(NamedTuple):
    loop: np.ndarray
    posts: np.ndarray
    times: Any
    queues: np.ndarray
    """Each inverter's delayed commands, as a ring."""
    log: Integers
    """Tick, inverter, and what happened."""
    devices: np.ndarray
    moves: Integers
    """The steps that each device has decided on."""
    movers: compiled_moves.Movers
    exchange: Exchange
    pricing: Pricing


def _choose_among(rules: Sequence[Law]) -> Callable[[int, float, Any], float]:
    """A chain of tests over the built-in rules, which the compiler flattens into a jump."""
    first = rules[0]
    if len(rules) == 1:

        def choose(number: int, voltage_pu: float, inverter: Any) -> float:
            return first(voltage_pu, inverter)
    else:
        rest = _choose_among(rules[1:])

        def choose(number: int, voltage_pu: float, inverter: Any) -> float:
            return rest(number - 1, voltage_pu, inverter) if number else first(voltage_pu, inverter)

    choose.__qualname__ += str(len(rules))
    return register_jitable(error_model="numpy", _nrt=False, forceinline=True)(choose)


built_in = _choose_among([rule.decide for rule in BUILT_IN.values()])
BUILT_IN_COUNT = len(BUILT_IN)


def _call(address: int, voltage_pu: float, controller: Any) -> float:
    """Where Numba is disabled, the address is that of a Python function."""
    return float(ctypes.cast(address, ctypes.py_object).value(voltage_pu, controller))


type_callable(_call)(lambda _: lambda address, voltage_pu, controller: types.float64)


@lower_builtin(_call, types.int64, types.float64, types.Record)
def _call_compiled(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(ir.DoubleType(), [argument.type for argument in arguments[1:]])
    return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])


@register_jitable(error_model="numpy", _nrt=False, forceinline=True)
def any_law(voltage_pu: float, controller: Any) -> float:
    """Users' rules are compiled apart, so that this loop can stay cached."""
    if controller.rule < BUILT_IN_COUNT:
        return built_in(controller.rule, voltage_pu, controller)
    return _call(controller.address, voltage_pu, controller)


@inlined
def _send(agents: Agents, inverter: Any, i: int, tick: int) -> None:
    post = agents.posts[i]
    sent = agents.queues[i, (post.head + post.queued) % agents.queues.shape[1]]
    sent.tick, post.queued = tick + inverter.actuator.delay, post.queued + 1
    sent.q_kvar, sent.cap_kw = inverter.controller.q_kvar, inverter.controller.cap_kw


@inlined
def _follow_up(agents: Agents, inverter: Any, i: int, tick: int, done: int) -> None:
    """Keep the queue of commands, and the log."""
    loop, post = agents.loop[0], agents.posts[i]
    if done & (TRIPS | RETURNS | INJECTS):
        loop.changed_at = tick
    if done & TRIPS:
        post.queued = 0
    if done & DECIDES and not done & INJECTS:
        _send(agents, inverter, i, tick)
    if done & loop.logged_flags:
        row, loop.logged = agents.log[loop.logged], loop.logged + 1
        row[0], row[1], row[2] = tick, i, done & loop.logged_flags


# These four are kept out of line, so that a run without meters or links pays nothing for them.
@compiled
def _read_meter(core: grid.Core, i: int, tick: int) -> None:
    ring, inverter, terminal = core.past, core.fleet[i], core.terminals[i]
    past = Past(ring.ticks, ring.voltage_pu[:, len(core.fleet) + i], ring.counts)
    read_meter(inverter.export, inverter.sensor, terminal, past, tick, inverter.clock.turn)


@compiled
def _get_ready(exchange: Exchange, i: int, controller: Any, tick: int) -> bool:
    if not has_room(exchange, i):
        return False
    listen(exchange, i, controller, tick)
    return True


@compiled
def _speak(exchange: Exchange, i: int, controller: Any, tick: int) -> None:
    speak(exchange, i, controller, tick)


@compiled
def _price_before(pricing: Pricing, exchange: Exchange, limit: int) -> int:
    while pricing.clock[NEXT_TICK] < limit:
        if not has_room(exchange, pricing.clock[NUMBER]):
            return LINK_FULL
        set_prices(pricing, exchange, pricing.clock[NEXT_TICK])
    return 0


@inlined
def _act_before(core: grid.Core, agents: Agents, limit: int) -> int:
    """Before this limit no inverter can affect another, so each in turn does all that is due."""
    loop, queues, ring, times = agents.loop[0], agents.queues, core.past, agents.times
    for i in range(len(agents.posts)):
        post = agents.posts[i]
        prefetch.for_turn(core.fleet[i])
        while post.due < limit:
            inverter, terminal, tick = core.fleet[i], core.terminals[i], post.due
            if post.queued and queues[i, post.head].tick == tick:
                sent = queues[i, post.head]
                inject(inverter.actuator, terminal, sent.q_kvar, sent.cap_kw, tick)
                post.head, post.queued = (post.head + 1) % queues.shape[1], post.queued - 1
                loop.changed_at = tick
            elif loop.logged == len(agents.log):
                return LOG_FULL
            elif post.queued == queues.shape[1]:
                return QUEUE_FULL
            elif inverter.talks and not _get_ready(agents.exchange, i, inverter.controller, tick):
                return LINK_FULL
            else:
                if inverter.reads_meter:
                    _read_meter(core, i, tick)
                past = Past(ring.ticks, ring.voltage_pu[:, i], ring.counts)
                done = take_turn(inverter, any_law, terminal, past, tick)
                controller = inverter.controller
                if math.isnan(controller.q_kvar) and controller.rule >= BUILT_IN_COUNT:
                    core.pace[0].culprit = i
                    return RULE_FAILED
                if inverter.talks and done & DECIDES:
                    _speak(agents.exchange, i, controller, tick)
                wind(inverter.clock, times)
                _follow_up(agents, inverter, i, tick, done)
            turn = inverter.clock.next_tick
            post.due = min(turn, queues[i, post.head].tick) if post.queued else turn
    return 0


@inlined
def _check_devices(core: grid.Core, agents: Agents, tick: int, is_trial: bool) -> bool:
    """Those with OpenDSS's logic read the trials, and the others the solution that stands."""
    has_moved, readings = False, core.meters.readings
    for k in range(len(agents.devices)):
        device, agents.moves[k] = agents.devices[k], 0
        if device.as_opendss and is_trial:
            agents.moves[k] = take_round(device, readings[k], tick)
        elif not (device.as_opendss or is_trial):
            agents.moves[k] = operate(device, readings[k, MAIN], readings[k, LOCAL_VOLTS], tick)
        has_moved = has_moved or agents.moves[k] != 0
    return has_moved


@compiler(*MODULES, entry=True)
def advance(core: grid.Core, agents: Agents, until: int) -> int:
    """Do everything before the tick `until`. Returns what it needs first, or else 0."""
    loop, movers = agents.loop[0], agents.movers
    moves_here = len(movers.reaches) > 0
    while True:
        limit = min(loop.next_solve, until)
        if loop.on_change or loop.unheard_for:
            soonest = loop.changed_at if loop.on_change and loop.changed_at >= 0 else limit
            soonest = min(soonest, agents.pricing.clock[NEXT_TICK])
            for i in range(len(agents.posts)):
                soonest = min(soonest, agents.posts[i].due)
            limit = min(limit, soonest + (1 if loop.on_change else loop.unheard_for))
        needs = 0 if loop.trials else _act_before(core, agents, limit)
        if loop.unheard_for and not needs:
            needs = _price_before(agents.pricing, agents.exchange, limit)
        if needs:
            return needs
        if loop.on_change and loop.changed_at >= 0:
            periodic, loop.now, loop.changed_at = False, loop.changed_at, -1
        elif limit < min(loop.next_solve, until):
            continue
        elif loop.next_solve < until:
            periodic, loop.now = True, loop.next_solve
        else:
            return NEWS * (loop.logged + movers.filled[0] + loop.has_moves > 0)
        if periodic and loop.has_moves:
            loop.has_moves = 0
            if compiled_moves.move(core, movers, agents.devices, agents.moves, loop.now):
                needs = grid.try_solve(core, core.tally.totals[0].tick)
                if needs:  # with no solution, the solve that counts will say so if it fails too
                    return START_AFRESH if needs == grid.NO_SOLUTION else needs
                compiled_moves.measure(core, movers)
            if compiled_moves.is_full(movers):
                return LOG_FULL
        needs = grid.try_solve(core, loop.now)
        if needs:
            return needs
        is_trial = periodic and loop.has_prompt_devices != 0 and loop.trials < MOST_ROUNDS
        if is_trial and _check_devices(core, agents, loop.now, True):
            if not moves_here:
                loop.trials += 1
                return MOVES_NOW
            loop.trials, loop.has_moves = loop.trials + 1, 1
            continue
        # Storage reads its own last solution, so it gets the second look that SimPy gives it.
        if is_trial and len(core.resources.stores):
            loop.trials = MOST_ROUNDS
            continue
        needs = grid.keep(core, loop.now, periodic)
        if periodic:
            loop.has_moves = _check_devices(core, agents, loop.now, False)
            loop.next_solve, loop.trials = loop.next_solve + loop.period, 0
        loop.solves_left -= 1
        if needs or loop.solves_left <= 0 or (loop.has_moves and not moves_here):
            return needs | PAUSED


@compiler(*MODULES, entry=True)
def obey(core: grid.Core, agents: Agents, since: int, tick: int) -> int:
    """See `Engine.obey`. Returns QUEUE_FULL before it has done anything, or else 0."""
    for i in range(len(agents.posts)):
        if agents.posts[i].queued == agents.queues.shape[1]:
            return QUEUE_FULL
    for i in range(len(agents.posts)):
        inverter, terminal, post = core.fleet[i], core.terminals[i], agents.posts[i]
        if decide_again(inverter, terminal, since):
            controller, actuator = inverter.controller, inverter.actuator
            if actuator.delay:
                _send(agents, inverter, i, tick)
                post.due = min(post.due, tick + actuator.delay)
            else:
                inject(actuator, terminal, controller.q_kvar, controller.cap_kw, tick)
    return 0

"""Give each of the user's agents its turns, its inverter and its links."""

import math
from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from functools import partial
from inspect import getclosurevars, isgenerator
from numbers import Real
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import simpy

from agents.agent import Coordinator, Message, signal_lengths
from agents.environment import Alarm, Life, Order
from agents.inverter import Inverter
from agents.links import Link, is_heard, launch, note_age
from agents.parts.battery import stored_at, under_cap
from agents.parts.controller import Controller
from agents.parts.curves import clip, headroom
from agents.parts.power_stage import ACTIVE
from agents.parts.sensor import COUNT, sense
from agents.streams import stream_key
from agents.terminal import AVAILABLE_KW, CAP_KW, LIMIT_KVAR, ONLINE
from agents.ticks import NEVER, to_seconds, to_ticks
from cosim.engine.base import Engine
from cosim.engine.own_rules import described
from cosim.errors import RuleError, RuleNote, warn
from feeders.errors import CosimError, unknown
from feeders.model import Floats

_MOST_STEPS_IN_AN_INSTANT = 100_000
_FIRST_EXTRA_READING = 2**40


class Letter(NamedTuple):
    """A message on its way."""

    arrival: int
    sender: int
    sent: int
    content: Any


class Memory:
    """All of a host's state that a snapshot keeps, beside the agent itself."""

    def __init__(self, phases: int, random: np.random.Generator) -> None:
        self.random = random
        self.inbox: list[Message] = []
        self.newest: dict[int, Any] = {}
        self.letters: dict[int, Letter] = {}
        self.posted = self.readings = 0
        self.reading = [(NEVER, 0.0)] * phases
        self.q_kvar, self.p_kw = [0.0] * phases, [math.inf] * phases
        """Its standing commands, as they were given."""
        self.caps_kw = [math.inf] * phases
        """What each phase's own curve and protection allow."""


class Host:
    def __init__(
        self,
        engine: Engine,
        hosts: Mapping[int, "Host"],
        number: int,
        kind: type[Coordinator],
        phases: list[Inverter],
    ) -> None:
        self.engine, self.env, self._number, self._phases = engine, engine.env, number, phases
        self._hosts, self._kind, self._names = hosts, kind, engine.setup.links.names
        self._name = self._names[number]
        self._memory = Memory(len(phases), self._seeded())
        self.phase_names = self._names[number : number + len(phases)]
        self._sensors = len(phases) if getattr(kind, "by_phase", False) else 1
        self.longest_sleep = 0
        self._unwaited: set[simpy.Event] = set()
        """Sleeps that nothing has waited for yet."""
        self._batteries = range(
            *np.searchsorted(engine.core.batteries["inverter"], [number, number + len(phases)])
        )
        self._has_set_point = bool(self._batteries) and not engine.setup.units[number].has_profile
        self.go_idle()
        self._turn: simpy.Event | None = None
        self._news: simpy.Event | None = None
        self.outgoing: dict[str, Link] = {}
        self.incoming: list[Link] = []
        self.agent: Coordinator
        self.parameters = dict(deepcopy(kind.defaults))
        self.has_begun = self._has_started = False

    def go_idle(self) -> None:
        """Disconnection clears the kvar and a battery's set point. Curtailment stays."""
        self._memory.q_kvar = [0.0] * len(self._phases)
        if self._has_set_point:
            self._memory.p_kw = [0.0] * len(self._phases)

    def reconnect(self, inverter: Inverter) -> None:
        """It returns curtailed, however far off its next decision is."""
        if not self._has_set_point:
            cap_kw = self._phase_kw(self._phases.index(inverter))
            inverter.terminal[CAP_KW] = min(inverter.terminal[CAP_KW], cap_kw)

    def give(self, parameters: Iterable[tuple[str, Any]]) -> None:
        """A scenario's numbers are floats, but a count stays a count."""
        for key, value in parameters:
            is_count = type(self._kind.defaults[key]) is int and value == int(value)
            self.parameters[key] = int(value) if is_count else value

    def begin(self) -> None:
        """Once the first stage stands, and before any turn."""
        self.has_begun = True
        self.env.start(self._guarded())
        if not self._phases:
            self.env.start(self._clock())

    def _story(self) -> Life:
        if not self._has_started:
            self._has_started, agent = True, self._kind()
            agent.name, agent.parameters, agent._host = self._name, self.parameters, self
            agent.random, self.agent = self._memory.random, agent
            self.call("start")
        if not hasattr(life := self.agent.live(), "send"):
            raise ValueError("live() must yield, such as self.turn()")
        return life

    def _seeded(self) -> np.random.Generator:
        return np.random.default_rng(stream_key(self.engine.seed, self._name, "agent"))

    def call(self, method: str) -> None:
        """A result would be lost, and a generator's body would never run."""
        if isgenerator(result := getattr(self.agent, method)()):
            raise ValueError(f"{method}() cannot yield; only live() can wait")
        if result is not None:
            raise ValueError(f"{method}() returned {result!r}; command an inverter with self.set()")

    def _guarded(self) -> Life:
        """Its life, with its name on any error, and a stop to a loop in which no time passes."""
        tick, steps, resume = self.env.tick, 0, None
        try:
            life = self._story()
            resume = partial(life.send, None)
            while steps < _MOST_STEPS_IN_AN_INSTANT:
                if not isinstance(event := resume(), simpy.Event):
                    raise ValueError(f"live() yielded {event!r}, and not an event like self.turn()")
                if self._unwaited:
                    self._unwaited = {x for x in self._unwaited if not (x is event or x.callbacks)}
                    self._note_unwaited(self.engine.end)
                try:
                    resume = partial(life.send, (yield event))
                except Exception as error:
                    resume = partial(life.throw, error)
                tick, steps = self.env.tick, (steps + 1) * (self.env.tick == tick)
        except StopIteration:
            self._note_unwaited(-1)
            return
        except Exception as error:
            error.add_note(RuleNote(f"{self._title} raised {described(error, 'agent')}"))
            raise
        raise RuleError(
            f"{self._title} never lets time pass; empty its inbox() after message(), and give "
            "links that answer each other a delay"
        )

    def _note_unwaited(self, last_tick: int) -> None:
        """An agent may keep a timer for later, so this waits until it is too late for that."""
        timers: Any = self._unwaited
        if any(timer.processed or timer.tick > last_tick for timer in timers):
            self._unwaited = set()
            self._warn_once(
                f"sleep in {self._kind.__name__}",
                f"{self._title} calls sleep() but never yields it, so it does not wait; "
                "write yield self.sleep(…)",
            )

    def _warn_once(self, fault: str, text: str) -> None:
        if fault not in (journal := self.engine.recorder.journal).warned_of:
            journal.warned_of.append(fault)
            journal.warnings.append(text)
            warn([text])

    @property
    def _title(self) -> str:
        return f"the agent {self._name} ({self._kind.__name__})"

    def _clock(self) -> Life:
        """A coordinator's."""
        period, offset = self.engine.setup.links.clock(self._number, self.engine.setup.initial)
        start = self.engine.start
        tick = max(start + (offset - start) % period, offset)
        while True:
            yield Alarm(self.env, tick, Order.COORDINATE + self._number)
            self._give_turn()
            tick += period

    def hold(self, phase: int, voltage_pu: float, controller: Controller) -> float:
        """The law of its inverter: keep to the last command, and wake the agent."""
        memory = self._memory
        memory.caps_kw[phase] = controller.cap_kw
        controller.cap_kw = min(controller.cap_kw, self._phase_kw(phase))
        controller.q_kvar = self._phase_kvar(phase)
        memory.reading[phase] = self.env.tick, voltage_pu
        if phase == self._sensors - 1:
            self._give_turn()
        return controller.q_kvar

    def _phase_kw(self, phase: int) -> float:
        return max(self._memory.p_kw[phase], -self._phases[phase].state.power_stage.kva)

    def _phase_kvar(self, phase: int) -> float:
        """As much of the standing command as there is room for."""
        inverter = self._phases[phase]
        stage, cap_kw = inverter.state.power_stage, inverter.state.controller.cap_kw
        if stage.priority != ACTIVE:
            p_kw = 0.0
        elif self._batteries:
            p_kw = under_cap(stage, inverter.terminal, cap_kw)
        else:
            p_kw = min(inverter.terminal[AVAILABLE_KW], cap_kw)
        return clip(self._memory.q_kvar[phase], headroom(stage.kva, p_kw))

    def _give_turn(self) -> None:
        for link in self.incoming:
            note_age(link, self.env.tick)
        turn, self._turn = self._turn, None
        if turn is not None:
            turn.succeed()

    def next_turn(self) -> simpy.Event:
        self._turn = self._turn or self.env.event()
        return self._turn

    def sleep(self, seconds: float) -> simpy.Event:
        if self._kind.live is Coordinator.live:
            raise ValueError("sleep() is for live() to yield, and would do nothing here")
        if not 0 <= seconds < 1e10:
            raise ValueError(f"sleep() needs a finite number of seconds, at least 0, not {seconds}")
        timer = Alarm(self.env, self.env.tick + to_ticks(float(seconds)), Order.ARRIVE)
        self._unwaited.add(timer)
        self.longest_sleep = max(self.longest_sleep, timer.tick - self.env.tick)
        return timer

    def next_message(self) -> simpy.Event:
        if self._memory.inbox:
            return self.env.event().succeed()
        self._news = self._news or self.env.event()
        return self._news

    def send(self, content: Any, to: str | None) -> None:
        if not isinstance(to, str | None):
            raise ValueError(f"`to` takes one name, not {to!r}; call send() for each")
        if to is not None and to not in self.outgoing:
            if to in self._names:
                raise ValueError(f"it has no link to {to!r}; see its neighbours, and links.graph")
            raise ValueError(f"{unknown('neighbour', to, self.outgoing)} (see links.graph)")
        if not self.outgoing:
            fact = f"at {self.env.now:g} s {self._title} sends, but has no link to anyone"
            self._warn_once("unheard", f"{fact}; see links.graph")
        for link in self.outgoing.values() if to is None else [self.outgoing[to]]:
            if (arrival := launch(link, self.env.tick)) != NEVER:
                letter = Letter(arrival, self._number, self.env.tick, deepcopy(content))
                self._hosts[link.receiver].expect(letter)

    def expect(self, letter: Letter, number: int | None = None) -> None:
        memory = self._memory
        if number is None:
            number, memory.posted = memory.posted, memory.posted + 1
        memory.letters[number] = letter
        order = Order.ARRIVE if letter.arrival > letter.sent else Order.HEAR
        self.engine.call_at(letter.arrival, order, partial(self._receive, number))

    def _receive(self, number: int) -> None:
        memory = self._memory
        _, sender, sent, content = memory.letters.pop(number)
        memory.inbox.append(Message(self._names[sender], content, to_seconds(sent)))
        if sent >= (link := self.engine.wiring.ever[sender, self._number]).newest:
            link.newest, memory.newest[sender] = sent, content
        news, self._news = self._news, None
        if news is not None:
            news.succeed()

    def take_messages(self) -> list[Message]:
        messages, self._memory.inbox = self._memory.inbox, []
        return messages

    def newest_contents(self) -> Iterator[tuple[str, Any]]:
        for link in self.incoming:
            if is_heard(link, self.env.tick):
                yield self._names[link.sender], self._memory.newest[link.sender]

    def record(self, signals: Mapping[str, Any]) -> None:
        for name, value in signals.items():
            if name not in self._kind.signals:
                raise ValueError(f"{name!r} is not among the class's `signals`; add it there")
            length = signal_lengths(self._kind)[name]
            values = _numbers(name, value, length) if length > 1 else [float(value)]
            if len(values) < length:
                raise ValueError(f"{name} must be {length} numbers, as `signals` says")
            self.engine.recorder.note_signal(name, self._number, values)

    def read(self) -> float:
        readings = list(map(self._sensed, range(self._sensors)))
        return sum(readings) / len(readings) * all(readings)

    def read_phases(self) -> Floats:
        return np.array(list(map(self._sensed, range(self._sensors))))

    def _sensed(self, phase: int) -> float:
        memory, inverter, tick = self._memory, self._phases[phase], self.env.tick
        if memory.reading[phase][0] != tick:
            memory.readings += 1
            draw = _FIRST_EXTRA_READING + memory.readings
            return float(sense(inverter.state.sensor, inverter.terminal, inverter.past, tick, draw))
        return memory.reading[phase][1]

    def _shared_out(self, key: str, value: Any) -> list[float]:
        values, count = _numbers(key, value, len(self._phases)), len(self._phases)
        if any(map(math.isnan, values)):
            raise ValueError(f"{key} must be a number, not {value!r}")
        return values if len(values) == count else [values[0] / count] * count

    def command(self, q_kvar: Any, p_kw: Any) -> None:
        memory = self._memory
        q_kvar = memory.q_kvar if q_kvar is None else self._shared_out("q_kvar", q_kvar)
        caps_kw = memory.p_kw if p_kw is None else self._shared_out("p_kw", p_kw)
        if min(caps_kw) < 0 and not self._batteries:
            raise ValueError(f"p_kw = {p_kw} would draw power, which needs a battery's kwh")
        memory.q_kvar, memory.p_kw = q_kvar, caps_kw
        if not any(inverter.terminal[ONLINE] for inverter in self._phases):
            self.go_idle()
        for k, inverter in enumerate(self._phases):
            state, controller = inverter.state, inverter.state.controller
            if state.running and not state.protection.tripped:
                most_kw = state.protection.returned * state.power_stage.most_kw
                controller.cap_kw = min(memory.caps_kw[k], most_kw, max(memory.p_kw[k], -most_kw))
                controller.q_kvar = self._phase_kvar(k)
                inverter.command()

    def by_phase(self, key: str) -> list[float]:
        return [getattr(inverter.state.controller, key) for inverter in self._phases]

    def total(self, key: str) -> float:
        return float(sum(self.by_phase(key)))

    def solved(self, key: str) -> float:
        """A total from the last solve."""
        core = self.engine.core
        if not core.past.counts[COUNT]:
            raise ValueError(f"{key} is not known before the first solve; read it at a turn")
        column = {"limit_kvar": LIMIT_KVAR, "available_kw": AVAILABLE_KW}.get(key)
        values = core.p_kw if column is None else core.terminals[:, column]
        return float(values[self._number : self._number + len(self._phases)].sum())

    def stored_kwh(self) -> float:
        records = self.engine.core.batteries.view(np.recarray)
        return sum(stored_at(records[k], self.env.tick) for k in self._batteries)

    def capacity_kwh(self) -> float:
        return float(self.engine.core.batteries["kwh"][self._batteries].sum())

    def snapshot(self) -> Any:
        if self._kind.live is not Coordinator.live:
            raise CosimError(
                f"{self._title} has a live() of its own, and Python cannot copy a running "
                "generator; write on_turn() instead, or run the alternatives from the start"
            )
        try:
            memo: dict[int, Any] = {id(self): None}
            copy = deepcopy((self.agent, self.parameters, self._memory), memo)
        except Exception as error:
            message = f"{self._title} cannot be copied ({error}); keep plain data in its attributes"
            raise CosimError(message) from None
        if any(id(value) in memo for value in _captured(vars(self.agent))):
            raise CosimError(
                f"{self._title} cannot be copied, since it keeps a lambda or an inner function "
                "that would go on reading the original; make that a method"
            )
        return copy

    def take_up(self, snapshot: Any, is_reseeded: bool) -> None:
        self.agent, self.parameters, self._memory = deepcopy(snapshot)
        self.agent._host, self._has_started = self, True
        if is_reseeded:  # in place, since the agent may hold its generator under other names too
            self._memory.random.bit_generator.state = self._seeded().bit_generator.state
        for number, letter in self._memory.letters.items():
            self.expect(letter, number)


def _captured(attributes: dict[str, Any]) -> Iterator[object]:
    """What the functions among these, or within their lists and dicts, have closed over."""
    waiting, seen = list(attributes.values()), set()
    while waiting:
        if id(value := waiting.pop()) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, FunctionType):
            yield from getclosurevars(value).nonlocals.values()
            yield from value.__defaults__ or ()
        elif isinstance(value, list | tuple | dict):
            waiting += value.values() if isinstance(value, dict) else value


def _numbers(key: str, value: Any, count: int) -> list[float]:
    """One, or this many."""
    value = value.tolist() if hasattr(value, "tolist") else value
    values = value if isinstance(value, list | tuple) else [value]
    while len(values) == 1 and isinstance(values[0], list):
        values = values[0]
    if len(values) not in (1, count) or not all(isinstance(each, Real) for each in values):
        wanted = "a number" + f", or {count} numbers" * (count > 1)
        raise ValueError(f"{key} must be {wanted}, not {value!r}")
    return list(map(float, values))
